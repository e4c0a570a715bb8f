-- The functions that the shared library implements.
--
-- A public function declared AS 'MODULE_PATHNAME', 'audit_manage' checks that its caller is an audit_manager, and
-- passes its arguments to the function in this schema that has its name without "audit_". That one runs with the
-- permit, as does the SQL that event triggers and the worker call. src/permit.rs says what it may do.
--
-- A function that was compiled for a reader is later reused with the permit, and SET clauses do not apply when a reader
-- has it validated. So SQL that a reader may run must parse the same under any settings: a string with a backslash is
-- an E string, and a variable's type is schema-qualified.

CREATE FUNCTION audit.capture() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'audit_capture';
COMMENT ON FUNCTION audit.capture IS 'The function of the triggers audit_capture and audit_truncate.';

CREATE FUNCTION audit.caller() RETURNS regrole STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'audit_caller';
COMMENT ON FUNCTION audit.caller IS 'The role that called the running management function.';

CREATE FUNCTION audit.begin_trail() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_begin_trail';
COMMENT ON FUNCTION audit.begin_trail IS 'Begins the trail unless it has begun. Needs the permit.';

CREATE FUNCTION audit.emit(
    model text, method text = NULL, action text = NULL, table_id integer = NULL, res_id jsonb = NULL,
    old_values jsonb = NULL, new_values jsonb = NULL, extra_data jsonb = NULL
) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_emit';
COMMENT ON FUNCTION audit.emit IS 'Writes an entry with the caller as its author. Needs the permit.';

CREATE FUNCTION audit.invalidate(tbl regclass) RETURNS void STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'audit_invalidate';
COMMENT ON FUNCTION audit.invalidate IS 'Makes every connection read the rule of a table and its partitions again.';

CREATE FUNCTION audit.snapshot_rows(tbl regclass) RETURNS bigint STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_snapshot_rows';
COMMENT ON FUNCTION audit.snapshot_rows IS 'Writes a snapshot entry for each row of a locked table. Needs the permit.';

CREATE FUNCTION audit.encode(value "any") RETURNS json STABLE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'audit_encode';
COMMENT ON FUNCTION audit.encode IS 'A value as an entry would hold it. No user-defined cast runs.';

CREATE FUNCTION audit.key_of(tbl regclass, res_id anycompatible) RETURNS json STABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_key_of';
COMMENT ON FUNCTION audit.key_of IS 'An id cast to the table''s key type, and encoded as an entry''s res_id.';

CREATE FUNCTION audit.record_key(table_id integer, res_id json) RETURNS bigint IMMUTABLE STRICT PARALLEL SAFE
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_record_key';
COMMENT ON FUNCTION audit.record_key IS 'The number that indexes a record, computed from res_id exactly as stored.';

CREATE FUNCTION audit.digests(seq bigint, OUT key_digest bytea, OUT values_digest bytea) RETURNS SETOF record
    STABLE STRICT ROWS 1 LANGUAGE c AS 'MODULE_PATHNAME', 'audit_digests';
COMMENT ON FUNCTION audit.digests IS 'The digests that an entry keeps when it is erased.';

CREATE FUNCTION audit.read_settings(OUT name text, OUT value text, OUT source text, OUT problem text)
    RETURNS SETOF record STABLE ROWS 30 LANGUAGE c AS 'MODULE_PATHNAME', 'audit_read_settings';
COMMENT ON FUNCTION audit.read_settings IS 'Each setting with secrets hidden, and why its value cannot be used.';

CREATE FUNCTION audit.read_backends(OUT backend text, OUT enabled bool, OUT problem text)
    RETURNS SETOF record STABLE ROWS 4 LANGUAGE c AS 'MODULE_PATHNAME', 'audit_read_backends';
COMMENT ON FUNCTION audit.read_backends IS 'Whether each backend is on, and what keeps it from working.';

CREATE FUNCTION audit.lines(from_seq bigint, to_seq bigint, max_rows integer = 1000, OUT seq bigint, OUT line bytea)
    RETURNS SETOF record STABLE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'audit_lines';
COMMENT ON FUNCTION audit.lines IS 'Sealed entries as the backends send them, in UTF-8. A call ends early after 16 MB.';

CREATE FUNCTION audit_log_action(action text, tbl regclass, res_id anycompatible, extra_data jsonb = NULL)
    RETURNS integer LANGUAGE c AS 'MODULE_PATHNAME', 'audit_log_action';
COMMENT ON FUNCTION audit_log_action IS 'Records an action on a record, or on each of an array. Returns how many.';

CREATE FUNCTION audit_flush(timeout interval = '30 s') RETURNS bool LANGUAGE c AS 'MODULE_PATHNAME', 'audit_flush';
COMMENT ON FUNCTION audit_flush IS 'Waits until all that has committed is sealed and delivered. False on timeout.';

CREATE FUNCTION audit_verify(
    from_seq bigint = NULL, to_seq bigint = NULL,
    OUT ok bool, OUT entries bigint, OUT first_bad_seq bigint, OUT problem text
) RETURNS SETOF record STABLE ROWS 1 LANGUAGE c AS 'MODULE_PATHNAME', 'audit_verify';
COMMENT ON FUNCTION audit_verify IS 'Checks the stored chain, and names the first damage.';

CREATE FUNCTION audit.last_verification(OUT verified_at timestamptz, OUT ok bool) RETURNS SETOF record ROWS 1
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_last_verification';
COMMENT ON FUNCTION audit.last_verification IS 'What audit_verify last found since the server started, if it has run.';

CREATE FUNCTION audit_set(name text, value text) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_set';
COMMENT ON FUNCTION audit_set(text, text) IS 'Changes a setting for this database.';

CREATE FUNCTION audit_set(name text, value anyelement) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_set';
COMMENT ON FUNCTION audit_set(text, anyelement) IS 'The same for a number, a boolean, an interval or an array.';

CREATE FUNCTION audit_reset(name text) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_reset';
COMMENT ON FUNCTION audit_reset IS 'Removes a setting made with audit_set.';

CREATE FUNCTION audit_replay(backend text, from_seq bigint) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_replay';
COMMENT ON FUNCTION audit_replay IS 'Moves a backend''s cursor, so that from_seq is the next entry that it sends.';
