-- The files in this folder, joined in the order of their names, are the extension's install script.
\echo Use "CREATE EXTENSION audit" to load this file. \quit

DO $$
DECLARE
    role record;
BEGIN
    IF pg_catalog.to_regnamespace('audit') IS NOT NULL AND (
        -- A dump makes the schema before the extension, so an empty one of a superuser's is ours to use.
        SELECT NOT rolsuper OR EXISTS (
            SELECT FROM pg_catalog.pg_depend
            WHERE refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass AND refobjid = n.oid
        )
        FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles r ON r.oid = nspowner WHERE nspname = 'audit'
    ) THEN
        RAISE duplicate_schema USING
            MESSAGE = 'schema "audit" already exists',
            DETAIL = 'The extension keeps its trail in a schema of that name, which it cannot share.',
            HINT = 'Rename the schema with ALTER SCHEMA, and create the extension in any other.';
    END IF;

    -- Roles belong to the cluster, so another database may have made them. The comment marks them as ours.
    FOR role IN
        SELECT name, mark, r.oid, pg_catalog.shobj_description(r.oid, 'pg_authid') AS found_mark
        FROM (VALUES
            ('audit_user', 'audit extension: reads the log'),
            ('audit_manager', 'audit extension: manages rules, retention and erasure')
        ) wanted (name, mark) LEFT JOIN pg_catalog.pg_roles r ON rolname = name
        ORDER BY name DESC
    LOOP
        IF role.oid IS NULL THEN
            EXECUTE pg_catalog.format('CREATE ROLE %I NOLOGIN', role.name);
            EXECUTE pg_catalog.format('COMMENT ON ROLE %I IS %L', role.name, role.mark);
        ELSIF role.found_mark IS DISTINCT FROM role.mark THEN
            RAISE duplicate_object USING
                MESSAGE = pg_catalog.format('role "%s" already exists', role.name),
                DETAIL = 'The audit extension did not make it, and its members would gain access to the trail.',
                HINT = pg_catalog.format('Rename it, or adopt it with COMMENT ON ROLE %I IS %L.', role.name, role.mark);
        END IF;
    END LOOP;
    IF NOT pg_catalog.pg_has_role('audit_manager', 'audit_user', 'MEMBER') THEN
        GRANT audit_user TO audit_manager;
    END IF;

    IF pg_catalog.to_regnamespace('audit') IS NULL THEN
        CREATE SCHEMA audit;
    ELSE
        ALTER EXTENSION audit ADD SCHEMA audit;
    END IF;
END $$;

COMMENT ON SCHEMA audit IS 'The audit trail.';
-- What is stored. The library reads these tables by column position: see src/trail/.
--
-- None but `site` has a row until the trail begins, so that a dump can be restored into them. `pending`, `head` and
-- `cursor` have no index and change many times a second; only the library writes them.

-- Servers made from one image share their system identifier, and may hand out the same OIDs.
CREATE TABLE audit.site (id text PRIMARY KEY);
INSERT INTO audit.site VALUES (pg_catalog.gen_random_uuid());
COMMENT ON TABLE audit.site IS 'A random id that no dump holds, by which a restored trail knows that it is a copy.';

CREATE TABLE audit.trail (
    chain text PRIMARY KEY,
    home text NOT NULL,
    place jsonb NOT NULL,
    config jsonb
);
COMMENT ON TABLE audit.trail IS 'One row once the trail has begun: its id, and where it was last sealed.';
COMMENT ON COLUMN audit.trail.home IS 'The cluster, database and site that hold it. A copy differs until it resumes.';
COMMENT ON COLUMN audit.trail.config IS 'The environment''s and config file''s settings as last recorded.';

CREATE TABLE audit.awaited (restore bool PRIMARY KEY);
COMMENT ON TABLE audit.awaited IS 'Has a row while a restore is expected, so that mandatory tables begin no trail.';

CREATE TABLE audit.head (
    seq bigint NOT NULL,
    tx_ts timestamptz NOT NULL,
    checkpoint_at timestamptz NOT NULL,
    kept bool NOT NULL,
    chain text NOT NULL,
    hash bytea NOT NULL
) WITH (vacuum_truncate = off, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
COMMENT ON TABLE audit.head IS 'The last sealed entry.';
COMMENT ON COLUMN audit.head.kept IS 'Whether backend_db was on there.';

CREATE TABLE audit.pending (
    origin bigint NOT NULL,
    txid bigint NOT NULL,
    lsn bigint NOT NULL,
    rank bigint NOT NULL,
    ts timestamptz NOT NULL,
    tx_ts timestamptz NOT NULL,
    command bigint NOT NULL,
    statement integer NOT NULL,
    count integer NOT NULL,
    table_id integer,
    node text NOT NULL,
    database text NOT NULL,
    model text NOT NULL,
    action text,
    user_id text,
    user_login text,
    db_user text,
    db_role text,
    client_addr text,
    application text,
    context text,
    entries text NOT NULL
) WITH (
    -- Truncating takes a lock that would stop writers. The worker does it when there are none.
    vacuum_truncate = off, toast.vacuum_truncate = off, toast_tuple_target = 8160,
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 2000000000
);
ALTER TABLE audit.pending ALTER entries SET STORAGE EXTERNAL, ALTER entries SET STATISTICS 0;
COMMENT ON TABLE audit.pending IS 'Captured entries that await their seq, in blocks of one statement and one table.';
COMMENT ON COLUMN audit.pending.origin IS 'The system identifier that txid and lsn belong to.';
COMMENT ON COLUMN audit.pending.rank IS 'Orders blocks within a transaction, before lsn does.';
COMMENT ON COLUMN audit.pending.entries IS
    'A line an entry, with tabs between: microseconds after ts, method, res_id, old_res_id, old, new, extra_data.';

-- Values are json and not jsonb, because the hash covers their exact bytes.
CREATE TABLE audit.entry (
    seq bigint PRIMARY KEY,
    record bigint,
    ts timestamptz NOT NULL,
    tx_ts timestamptz NOT NULL,
    txid bigint NOT NULL,
    old_record bigint,
    table_id integer,
    statement integer NOT NULL,
    run smallint,
    transient bool,
    node text NOT NULL,
    database text NOT NULL,
    model text NOT NULL,
    method text,
    action text,
    user_id text,
    user_login text,
    db_user text,
    db_role text,
    client_addr text,
    application text,
    prev bytea,
    hash bytea NOT NULL,
    salt bytea,
    key_digest bytea,
    values_digest bytea,
    res_id json,
    old_res_id json,
    context json,
    old_values json,
    new_values json,
    extra_data json
);
COMMENT ON TABLE audit.entry IS 'Sealed entries. Read them through audit.log.';
COMMENT ON COLUMN audit.entry.record IS 'audit.record_key(table_id, res_id). Two records may share one.';
COMMENT ON COLUMN audit.entry.run IS
    'On the last of adjacent entries with one table_id, model, method or action, user_id and login: their number.';
COMMENT ON COLUMN audit.entry.transient IS 'Sealed with backend_db off. False once a backend has had it only in part.';
COMMENT ON COLUMN audit.entry.user_login IS 'NULL stands for db_user.';
COMMENT ON COLUMN audit.entry.prev IS 'NULL stands for the hash of the row with the seq before.';
COMMENT ON COLUMN audit.entry.salt IS 'NULL once erased. Only then are the two digests stored.';

CREATE INDEX entry_record ON audit.entry (record) WHERE record IS NOT NULL;
CREATE INDEX entry_old_record ON audit.entry (old_record) WHERE old_record IS NOT NULL;
CREATE INDEX entry_transient ON audit.entry (transient, seq) WHERE transient IS NOT NULL;
-- These hold one row for each run, so a bulk change costs them almost nothing.
CREATE INDEX entry_table ON audit.entry (table_id, seq) WHERE run IS NOT NULL;
CREATE INDEX entry_kind ON audit.entry (coalesce(method, action), seq) WHERE run IS NOT NULL;
CREATE INDEX entry_login ON audit.entry (coalesce(user_login, db_user), seq) WHERE run IS NOT NULL;
CREATE INDEX entry_user_id ON audit.entry (user_id, seq) WHERE run IS NOT NULL AND user_id IS NOT NULL;

CREATE TABLE audit.cursor (
    delivered_seq bigint NOT NULL,
    until_seq bigint,
    last_success timestamptz,
    stopped_at timestamptz,
    retired_at timestamptz,
    again bool NOT NULL,
    backend text NOT NULL,
    last_error text,
    bookmark text,
    destination text NOT NULL
) WITH (vacuum_truncate = off, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
COMMENT ON TABLE audit.cursor IS 'How far each backend has delivered, and each former destination that is owed entries.';
COMMENT ON COLUMN audit.cursor.until_seq IS 'Where delivery ends: the backend was switched off, or moved.';
COMMENT ON COLUMN audit.cursor.retired_at IS 'Set for a former destination.';
COMMENT ON COLUMN audit.cursor.stopped_at IS 'When until_seq was set.';
COMMENT ON COLUMN audit.cursor.again IS 'Set by a replay: send even what the destination holds.';

CREATE TABLE audit.setting (name text PRIMARY KEY, value text NOT NULL);
COMMENT ON TABLE audit.setting IS 'The settings made with audit_set.';

CREATE SEQUENCE audit.table_id AS integer;
COMMENT ON SEQUENCE audit.table_id IS 'Gives each audited table and function its table_id.';

-- Columns are named and not numbered, because a restore renumbers them. A regclass would not load without its table.
CREATE TABLE audit.rule (
    table_id integer PRIMARY KEY DEFAULT pg_catalog.nextval('audit.table_id'),
    tbl oid UNIQUE,
    state text NOT NULL CHECK (state IN ('enabled', 'disabled', 'removed')),
    log_create bool NOT NULL,
    log_write bool NOT NULL,
    log_unlink bool NOT NULL,
    fields text[],
    exclude text[],
    mask text[],
    actions text[],
    post_to_chatter bool NOT NULL,
    model text NOT NULL,
    shape jsonb NOT NULL,
    listed_as text
);
COMMENT ON TABLE audit.rule IS 'A row for each table that has ever had a rule. Read audit.rules.';
COMMENT ON COLUMN audit.rule.tbl IS
    'NULL once the table is dropped. It holds only in shape''s home: see audit.located.';
COMMENT ON COLUMN audit.rule.fields IS 'NULL is every column. It is empty when all that it named have been dropped.';
COMMENT ON COLUMN audit.rule.model IS 'The table''s last name.';
COMMENT ON COLUMN audit.rule.shape IS 'The table''s definition as last seen, which tells what a DDL command changed.';
COMMENT ON COLUMN audit.rule.listed_as IS 'The item of mandatory_models that the table was found under.';

SELECT pg_catalog.pg_extension_config_dump('audit.trail', '');
SELECT pg_catalog.pg_extension_config_dump('audit.head', '');
SELECT pg_catalog.pg_extension_config_dump('audit.pending', '');
SELECT pg_catalog.pg_extension_config_dump('audit.entry', '');
SELECT pg_catalog.pg_extension_config_dump('audit.cursor', '');
-- Leave to destroy one trail is no leave to destroy its copy.
SELECT pg_catalog.pg_extension_config_dump('audit.setting', $$WHERE name <> 'allow_drop'$$);
SELECT pg_catalog.pg_extension_config_dump('audit.rule', '');
SELECT pg_catalog.pg_extension_config_dump('audit.table_id', '');
-- What the library gives to the SQL in this folder.
--
-- A public function declared AS 'MODULE_PATHNAME', 'audit_manage' checks that its caller is an audit_manager, and
-- passes its arguments to the function in this schema that has its name without "audit_". That one runs as a
-- superuser, with a safe search_path and with the permit, which lets it write the trail's tables. Event triggers and
-- the worker call their SQL in the same way.

CREATE FUNCTION audit.capture() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'audit_capture';
COMMENT ON FUNCTION audit.capture IS 'The function of the triggers audit_capture and audit_truncate.';

CREATE FUNCTION audit.caller() RETURNS regrole STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'audit_caller';
COMMENT ON FUNCTION audit.caller IS 'The role for which a management function is running.';

CREATE FUNCTION audit.begin_trail() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_begin_trail';
COMMENT ON FUNCTION audit.begin_trail IS 'Begins the trail unless it has begun. Needs the permit.';

CREATE FUNCTION audit.emit(
    model text, method text = NULL, action text = NULL, table_id integer = NULL, res_id jsonb = NULL,
    old_values jsonb = NULL, new_values jsonb = NULL, extra_data jsonb = NULL
) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_emit';
COMMENT ON FUNCTION audit.emit IS 'Writes an entry in the caller''s name. Needs the permit.';

CREATE FUNCTION audit.invalidate(tbl regclass) RETURNS void STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'audit_invalidate';
COMMENT ON FUNCTION audit.invalidate IS 'Makes every connection read the rule of a table and its partitions again.';

CREATE FUNCTION audit.snapshot_rows(tbl regclass) RETURNS bigint STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_snapshot_rows';
COMMENT ON FUNCTION audit.snapshot_rows IS 'Writes a snapshot entry for each row of a locked table. Needs the permit.';

CREATE FUNCTION audit.encode(value "any") RETURNS json STABLE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'audit_encode';
COMMENT ON FUNCTION audit.encode IS 'A value as an entry would hold it. No user-defined cast runs.';

CREATE FUNCTION audit.key_of(tbl regclass, res_id anycompatible) RETURNS json STABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_key_of';
COMMENT ON FUNCTION audit.key_of IS 'An id, read as the table''s key, as an entry''s res_id would hold it.';

CREATE FUNCTION audit.record_key(table_id integer, res_id json) RETURNS bigint IMMUTABLE STRICT PARALLEL SAFE
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_record_key';
COMMENT ON FUNCTION audit.record_key IS 'The number under which a record is indexed, from res_id exactly as stored.';

CREATE FUNCTION audit.digests(seq bigint, OUT key_digest bytea, OUT values_digest bytea) RETURNS SETOF record
    STABLE STRICT ROWS 1 LANGUAGE c AS 'MODULE_PATHNAME', 'audit_digests';
COMMENT ON FUNCTION audit.digests IS 'The digests that an entry keeps when it is erased.';

CREATE FUNCTION audit.read_settings(OUT name text, OUT value text, OUT source text, OUT problem text)
    RETURNS SETOF record STABLE ROWS 30 LANGUAGE c AS 'MODULE_PATHNAME', 'audit_read_settings';
COMMENT ON FUNCTION audit.read_settings IS 'Each setting with secrets hidden, and why its value cannot be used.';

CREATE FUNCTION audit.read_backends(OUT backend text, OUT enabled bool, OUT problem text)
    RETURNS SETOF record STABLE ROWS 4 LANGUAGE c AS 'MODULE_PATHNAME', 'audit_read_backends';
COMMENT ON FUNCTION audit.read_backends IS 'Each backend''s switch, and what keeps it from working.';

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

CREATE FUNCTION audit_set(name text, value text) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_set';
COMMENT ON FUNCTION audit_set IS 'Changes a setting for this database.';

CREATE FUNCTION audit_reset(name text) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_reset';
COMMENT ON FUNCTION audit_reset IS 'Takes back what audit_set has set.';

CREATE FUNCTION audit_replay(backend text, from_seq bigint) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_replay';
COMMENT ON FUNCTION audit_replay IS 'Moves a backend''s cursor, so that from_seq is the next entry that it sends.';
-- What people read. ONLY keeps out the rows of any table that was made to inherit from ours.

CREATE VIEW audit.sealed AS
SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id::jsonb, method, action, user_id,
    coalesce(user_login, db_user) AS user_login, db_user, db_role, client_addr, application, context::jsonb,
    old_values::jsonb, new_values::jsonb, extra_data::jsonb, pg_catalog.encode(hash, 'hex') AS hash,
    old_res_id::jsonb, CASE WHEN salt IS NULL THEN 'erased' END AS withheld,
    record, old_record, run
FROM ONLY audit.entry;
COMMENT ON VIEW audit.sealed IS 'The sealed part of audit.log, with the columns that index it.';

CREATE VIEW audit.unsealed AS
SELECT NULL::bigint AS seq, ts + part[1]::bigint * interval '1 microsecond' AS ts, node, database, txid, statement,
    tx_ts, table_id, model, nullif(part[3], '')::jsonb AS res_id, nullif(part[2], '') AS method, action, user_id,
    coalesce(user_login, db_user) AS user_login, db_user, db_role, client_addr, application, context::jsonb,
    nullif(part[5], '')::jsonb AS old_values, nullif(part[6], '')::jsonb AS new_values,
    nullif(part[7], '')::jsonb AS extra_data, NULL::text AS hash, nullif(part[4], '')::jsonb AS old_res_id,
    NULL::text AS withheld,
    origin, lsn, rank, command, line_number
FROM ONLY audit.pending,
    pg_catalog.unnest(pg_catalog.string_to_array(entries, E'\n')) WITH ORDINALITY lines (line, line_number),
    pg_catalog.string_to_array(line, E'\t') part;
COMMENT ON VIEW audit.unsealed IS
    'The rest of audit.log. It is sealed by each transaction''s greatest lsn, then by rank, lsn and line_number.';

CREATE VIEW audit.log AS
SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id, method, action, user_id, user_login,
    db_user, db_role, client_addr, application, context, old_values, new_values, extra_data, hash, old_res_id, withheld
FROM audit.sealed
UNION ALL
SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id, method, action, user_id, user_login,
    db_user, db_role, client_addr, application, context, old_values, new_values, extra_data, hash, old_res_id, withheld
FROM audit.unsealed;
COMMENT ON VIEW audit.log IS 'Every entry. Until one is sealed, seq and hash are NULL, and statement and tx_ts may change.';

CREATE VIEW audit.settings AS SELECT name, value, source FROM audit.read_settings();
COMMENT ON VIEW audit.settings IS 'Each setting in force, and the layer that it comes from.';

CREATE VIEW audit.status AS
WITH trail AS (
    SELECT coalesce((SELECT max(seq) FROM ONLY audit.head), 0) AS head,
        (SELECT max(tx_ts) FROM ONLY audit.head WHERE seq > 0) AS sealed_at,
        (SELECT min(seq) - 1 FROM ONLY audit.entry) AS before_oldest,
        (SELECT coalesce(sum(count), 0) FROM ONLY audit.pending) AS unsealed
)
SELECT b.backend, b.enabled,
    CASE WHEN b.backend = 'db' THEN head ELSE c.delivered_seq END AS delivered_seq,
    CASE
        WHEN b.backend = 'db' THEN unsealed
        WHEN b.enabled THEN head - coalesce(c.delivered_seq, before_oldest, head) + unsealed
        ELSE greatest(c.until_seq - c.delivered_seq, 0)
    END AS backlog,
    CASE WHEN b.backend = 'db' THEN sealed_at ELSE c.last_success END AS last_success,
    nullif(pg_catalog.concat_ws('; ', b.problem, c.last_error, (
        SELECT 'entry ' || min(seq) || ' stays in the database: no file or HTTP backend has had it whole'
        FROM ONLY audit.entry WHERE NOT transient AND b.backend = 'db' AND NOT b.enabled
    ), (
        SELECT pg_catalog.string_agg('a former destination: ' || last_error, '; ')
        FROM ONLY audit.cursor WHERE backend = b.backend AND retired_at IS NOT NULL
    )), '') AS last_error
FROM trail, audit.read_backends() b LEFT JOIN ONLY audit.cursor c ON c.backend = b.backend AND c.retired_at IS NULL;
COMMENT ON VIEW audit.status IS 'How far each backend is, and why it is not further.';
-- Rules in a copy of the database, whose tables may have other OIDs, or be missing. src/trail/restore.rs says when
-- these functions run.

CREATE FUNCTION audit.home() RETURNS text STABLE LANGUAGE sql AS $$
    SELECT concat_ws('/', system_identifier, d.oid, (SELECT min(id) FROM ONLY audit.site))
    FROM pg_control_system(), pg_database d WHERE datname = current_database()
$$ SECURITY DEFINER SET search_path = pg_catalog, pg_temp;
COMMENT ON FUNCTION audit.home IS 'Differs in any copy of the database that may number its objects differently.';

CREATE VIEW audit.located AS
SELECT table_id, CASE WHEN shape ->> 'home' = (SELECT audit.home()) THEN tbl ELSE (
        SELECT c.oid FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
        WHERE nspname = (shape ->> 'schema')::name AND relname = (shape ->> 'name')::name AND relkind IN ('r', 'p')
    ) END::regclass AS tbl,
    state, log_create, log_write, log_unlink, fields, exclude, mask, actions, post_to_chatter, model, shape, listed_as
FROM ONLY audit.rule;
COMMENT ON VIEW audit.located IS 'audit.rule with the table that each row stands for here, also before audit.rebase.';

CREATE FUNCTION audit.table_without_triggers() RETURNS text STABLE LANGUAGE sql AS $$
    SELECT r.model
    FROM ONLY audit.rule r JOIN audit.located here USING (table_id),
        unnest('{audit_capture,audit_truncate}'::name[]) name
    WHERE r.state <> 'removed' AND r.shape ->> 'home' <> (SELECT audit.home()) AND here.tbl IS NOT NULL
        AND r.shape -> 'triggers' ->> (r.tbl || '/' || name) <> 'dropped'
        AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = here.tbl AND tgname = name)
    LIMIT 1
$$ SET jit = off;
COMMENT ON FUNCTION audit.table_without_triggers IS
    'A table of a copy that lacks a trigger of ours that the original had.';

CREATE FUNCTION audit.keep_triggers(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    name name;
BEGIN
    PERFORM audit.put_up_guards() FROM pg_class WHERE oid = tbl AND relnamespace = 'audit'::regnamespace;
    FOR name IN
        SELECT tgname FROM pg_trigger
        WHERE tgrelid = tbl AND tgenabled <> 'A'
            AND tgfoid IN ('audit.capture'::regproc, 'audit.function_rule_changed'::regproc)
    LOOP
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', tbl, name);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.keep_triggers IS 'Exempts our triggers from a restore''s DISABLE or ENABLE TRIGGER ALL.';

CREATE FUNCTION audit.rebase_rule(rule audit.rule) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- The rule names its columns, and names hold in a copy.
    rule.shape := CASE WHEN rule.tbl IS NOT NULL THEN audit.shape_of(rule.tbl) END;
    PERFORM audit.store_rule(audit.reshaped(rule, rule.shape));
END $$;
COMMENT ON FUNCTION audit.rebase_rule IS 'Takes a table''s shape as it is, and writes no entry.';

CREATE FUNCTION audit.rebase() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    -- All give up their OIDs first, since one's old number may be another's new one.
    rules audit.rule[] := audit.latest(NULL::audit.rule[], $query$
        WITH freed AS (
            UPDATE ONLY audit.rule r SET tbl = NULL WHERE tbl IS NOT NULL AND shape ->> 'home' <> $1 RETURNING r
        )
        SELECT ARRAY(SELECT r FROM freed ORDER BY (r).state = 'removed', (r).table_id)
    $query$, audit.home());
    rule audit.rule;
BEGIN
    FOREACH rule IN ARRAY rules LOOP
        rule.tbl := audit.latest(NULL::oid, $query$
            SELECT tbl::oid FROM audit.located here
            WHERE table_id = $1 AND NOT EXISTS (SELECT FROM ONLY audit.rule r WHERE r.tbl = here.tbl)
        $query$, rule.table_id);
        IF rule.tbl IS NULL AND rule.state <> 'removed' THEN
            PERFORM audit.begin_trail();
            PERFORM audit.emit(
                'audit.rule', 'unlink', table_id => rule.table_id, old_values => audit.rule_values(rule),
                extra_data => '{"reason": "the table is not in this copy"}'
            );
        END IF;
        PERFORM audit.rebase_rule(rule);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.rebase IS
    'Binds the rules that came from another database to their tables here, or ends them.';
-- Adding, changing and removing rules. A rule changes only while its table is locked against writers, so that no
-- transaction is recorded partly under one rule and partly under another.

CREATE FUNCTION audit_add_rule(
    tbl regclass, log_create bool = true, log_write bool = true, log_unlink bool = true, fields text[] = NULL,
    exclude text[] = NULL, mask text[] = NULL, actions text[] = NULL, post_to_chatter bool = false
) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_add_rule IS 'Audits a table, or replaces its rule. Returns its table_id.';

CREATE FUNCTION audit_remove_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_remove_rule IS 'Takes a table''s rule and triggers away. Its history stays.';

CREATE FUNCTION audit_disable_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_disable_rule IS 'Stops recording a table''s rows and actions, and keeps its rule.';

CREATE FUNCTION audit_enable_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_enable_rule IS 'Takes back audit_disable_rule.';

CREATE FUNCTION audit.add_rule(
    tbl regclass, log_create bool, log_write bool, log_unlink bool, fields text[], exclude text[], mask text[],
    actions text[], post_to_chatter bool
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule := audit.open_rule(tbl);
    relative regclass := (audit.ruled_relatives(tbl))[1];
    namesake jsonb := jsonb_path_query_first(audit.faulty_triggers(tbl), '$[*] ? (@.state == "replaced")');
    masked_key text;
BEGIN
    IF num_nulls(log_create, log_write, log_unlink, post_to_chatter) > 0 THEN
        RAISE null_value_not_allowed USING
            MESSAGE = format('a switch of the rule for table "%s" is null', tbl),
            HINT = 'Pass true or false for log_create, log_write, log_unlink and post_to_chatter, or leave them out.';
    ELSIF relative IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('table "%s" shares its rows with table "%s", which has a rule', tbl, relative),
            DETAIL = 'The rule of a partitioned table covers all of its partitions.',
            HINT = format('Change that rule, or first remove it with audit_remove_rule(%L).', relative);
    ELSIF namesake IS NOT NULL THEN
        RAISE duplicate_object USING
            MESSAGE = format('table "%s" already has a trigger "%s"', namesake ->> 'table', namesake ->> 'trigger'),
            DETAIL = 'The rule needs that name for a trigger of its own.',
            HINT = 'Rename the trigger with ALTER TRIGGER.';
    ELSIF audit.hides_rows(tbl, audit.caller()) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', tbl),
            DETAIL = 'Row-level security hides rows from you that the log would show.',
            HINT = 'Add the rule as a role that can read every row.';
    END IF;

    rule.state := 'enabled';
    rule.log_create := log_create;
    rule.log_write := log_write;
    rule.log_unlink := log_unlink;
    rule.fields := audit.checked_columns(rule, fields);
    rule.exclude := audit.checked_columns(rule, exclude);
    rule.mask := audit.checked_columns(rule, mask);
    rule.actions := audit.checked_actions(actions);
    rule.post_to_chatter := post_to_chatter;
    masked_key := audit.masked_key(rule);
    IF masked_key IS NOT NULL THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('cannot mask column "%s" of table "%s"', masked_key, tbl),
            DETAIL = 'It is part of the primary key, by which entries name their record.',
            HINT = 'Leave it out of mask, or give the table a key that is no secret.';
    END IF;

    PERFORM audit.refuse_weakening(rule);
    IF audit.inheritance_note(tbl) IS NOT NULL THEN
        RAISE WARNING USING
            MESSAGE = format('the rule for table "%s" does not cover the tables that inherit from it', tbl),
            HINT = 'Give each child a rule of its own.';
    END IF;
    PERFORM audit.warn_of_derived(rule);
    RETURN audit.put_rule(rule);
END $$;
COMMENT ON FUNCTION audit.add_rule IS 'The body of audit_add_rule.';

CREATE FUNCTION audit.warn_of_derived(rule audit.rule) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    leak record;
BEGIN
    FOR leak IN
        SELECT derived.attname AS derived, min(source.attname::text) AS source
        FROM pg_attrdef d
            JOIN pg_attribute derived ON (derived.attrelid, derived.attnum) = (adrelid, adnum)
            JOIN pg_depend
                ON (classid, objid, refclassid, refobjid) = (d.tableoid, d.oid, 'pg_class'::regclass, adrelid)
            JOIN pg_attribute source ON (source.attrelid, source.attnum) = (adrelid, refobjsubid)
        WHERE adrelid = rule.tbl AND derived.attgenerated = 's' AND source.attname = ANY (rule.mask)
            AND derived.attname <> ALL (rule.mask || rule.exclude)
            AND (rule.fields IS NULL OR derived.attname = ANY (rule.fields) OR rule.shape -> 'key' ? derived.attname)
        GROUP BY 1 ORDER BY 1
    LOOP
        RAISE WARNING USING
            MESSAGE = format('column "%s" of table "%s" is recorded in clear', leak.derived, rule.tbl::regclass),
            DETAIL = format('It is generated from masked column "%s".', leak.source),
            HINT = 'Mask or exclude it too.';
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.warn_of_derived IS 'Warns of each recorded column that is generated from a masked one.';

CREATE FUNCTION audit.remove_rule(tbl regclass) RETURNS void LANGUAGE sql AS $$
    SELECT audit.switch_rule(tbl, 'removed')
$$;
COMMENT ON FUNCTION audit.remove_rule IS 'The body of audit_remove_rule.';

CREATE FUNCTION audit.disable_rule(tbl regclass) RETURNS void LANGUAGE sql AS $$
    SELECT audit.switch_rule(tbl, 'disabled')
$$;
COMMENT ON FUNCTION audit.disable_rule IS 'The body of audit_disable_rule.';

CREATE FUNCTION audit.enable_rule(tbl regclass) RETURNS void LANGUAGE sql AS $$
    SELECT audit.switch_rule(tbl, 'enabled')
$$;
COMMENT ON FUNCTION audit.enable_rule IS 'The body of audit_enable_rule.';

CREATE FUNCTION audit.switch_rule(tbl regclass, state text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule := audit.open_rule(tbl);
BEGIN
    IF rule.state = 'removed' THEN
        RAISE undefined_object USING
            MESSAGE = format('table "%s" has no audit rule', tbl),
            HINT = 'The view audit.rules lists the rules, and audit_add_rule makes one.';
    END IF;
    rule.state := state;
    PERFORM audit.refuse_weakening(rule);
    PERFORM audit.put_rule(rule);
END $$;
COMMENT ON FUNCTION audit.switch_rule IS 'Gives a rule another state.';

CREATE FUNCTION audit.open_rule(tbl regclass) RETURNS audit.rule LANGUAGE plpgsql AS $$
DECLARE
    obstacle text := audit.latest(NULL::text, 'SELECT audit.obstacle($1)', tbl);
BEGIN
    IF tbl IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the table must not be null', HINT = 'Pass the name of a table.';
    ELSIF obstacle IS NOT NULL THEN
        RAISE wrong_object_type USING
            MESSAGE = format('cannot audit "%s"', tbl), DETAIL = obstacle,
            HINT = 'Rules are for ordinary and partitioned tables of your own.';
    ELSIF NOT has_table_privilege(audit.caller(), tbl, 'SELECT') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', tbl),
            HINT = 'To manage the rule of a table, you need the SELECT privilege on it.';
    END IF;
    RETURN audit.lock_rule(tbl);
END $$;
COMMENT ON FUNCTION audit.open_rule IS 'Checks that the caller may manage a table''s rule, and locks it.';

CREATE FUNCTION audit.obstacle(tbl regclass) RETURNS text STABLE LANGUAGE sql AS $$
    SELECT CASE
        WHEN c.oid IS NULL THEN 'There is no such table.'
        WHEN relkind NOT IN ('r', 'p') THEN 'It is not a table that holds its own rows.'
        WHEN relpersistence = 't' THEN 'It is temporary.'
        WHEN c.oid < 16384 THEN 'It is a system catalog.'
        WHEN relnamespace = 'audit'::regnamespace THEN 'It is part of the audit trail.'
    END
    FROM (SELECT) one LEFT JOIN pg_class c ON c.oid = tbl
$$;
COMMENT ON FUNCTION audit.obstacle IS 'Why a relation can have no rule, or NULL.';

CREATE FUNCTION audit.hides_rows(tbl regclass, reader regrole) RETURNS bool STABLE LANGUAGE sql AS $$
    SELECT relrowsecurity AND NOT (rolsuper OR rolbypassrls)
        AND (relforcerowsecurity OR NOT pg_has_role(reader, relowner, 'USAGE'))
    FROM pg_class c, pg_roles r WHERE c.oid = tbl AND r.oid = reader
$$;
COMMENT ON FUNCTION audit.hides_rows IS 'Whether row-level security applies to a role.';

CREATE FUNCTION audit.checked_columns(rule audit.rule, names text[]) RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
    known text[] := ARRAY(SELECT c ->> 'name' FROM jsonb_array_elements(rule.shape -> 'columns') c);
    name text;
BEGIN
    FOREACH name IN ARRAY coalesce(names, '{}') LOOP
        IF name IS NULL THEN
            RAISE null_value_not_allowed USING
                MESSAGE = format('a column name in the rule for table "%s" is null', rule.tbl::regclass),
                HINT = 'Take the null out of fields, exclude or mask.';
        ELSIF name <> ALL (known) THEN
            RAISE undefined_column USING
                MESSAGE = format('column "%s" of table "%s" does not exist', name, rule.tbl::regclass),
                HINT = audit.suggestion(name, known);
        END IF;
    END LOOP;
    RETURN nullif(ARRAY(SELECT n FROM unnest(names) WITH ORDINALITY u (n, place) GROUP BY n ORDER BY min(place)), '{}');
END $$;
COMMENT ON FUNCTION audit.checked_columns IS 'A list of a table''s columns without repeats, or NULL if it is empty.';

CREATE FUNCTION audit.checked_actions(actions text[]) RETURNS text[] STRICT LANGUAGE plpgsql AS $$
DECLARE
    known constant text[] := '{enroll,pause,unpause,exit,approve,reject,submit,upload,download,preview}';
    action text;
BEGIN
    FOREACH action IN ARRAY actions LOOP
        IF action IS NULL OR action <> ALL (known) THEN
            RAISE invalid_parameter_value USING
                MESSAGE = format('"%s" is not an action that a rule switches', coalesce(action, 'NULL')),
                DETAIL = 'An application''s own actions are always recorded.',
                HINT = audit.suggestion(action, known);
        END IF;
    END LOOP;
    RETURN ARRAY(SELECT a FROM unnest(actions) WITH ORDINALITY u (a, place) GROUP BY a ORDER BY min(place));
END $$;
COMMENT ON FUNCTION audit.checked_actions IS 'A list of actions without repeats.';

CREATE FUNCTION audit.suggestion(wrong text, choices text[]) RETURNS text IMMUTABLE LANGUAGE sql AS $$
    SELECT coalesce(
        (
            SELECT format('Perhaps you meant "%s".', choice)
            FROM unnest(choices) choice, abs(length(choice) - length(wrong)) slip
            WHERE slip <= 2 AND translate(lower(choice), lower(wrong), '') = ''
                AND translate(lower(wrong), lower(choice) || ' "', '') = ''
            ORDER BY slip LIMIT 1
        ),
        format('Choose from: %s.', array_to_string(choices, ', '))
    )
$$;
COMMENT ON FUNCTION audit.suggestion IS 'A hint for a mistyped name: one with the same letters, or else all.';

CREATE FUNCTION audit.inheritance_note(tbl regclass) RETURNS text STABLE LANGUAGE sql AS $$
    SELECT 'Not recorded, since they inherit from it and have no rule: '
        || string_agg(format('%s.%I', relnamespace::regnamespace, relname), ', ' ORDER BY relname)
    FROM pg_catalog.pg_inherits JOIN pg_catalog.pg_class c ON c.oid = inhrelid
    WHERE inhparent = $1 AND NOT relispartition
        AND NOT EXISTS (SELECT FROM audit.located r WHERE r.tbl = inhrelid AND state <> 'removed')
$$ SECURITY DEFINER SET search_path = pg_catalog, pg_temp;
COMMENT ON FUNCTION audit.inheritance_note IS 'Names the children of a table whose rows no rule records, or is NULL.';

CREATE VIEW audit.rules AS
SELECT table_id, tbl, model, state = 'enabled' AS enabled, log_create, log_write, log_unlink, fields, exclude, mask,
    actions, post_to_chatter, listed_as IS NOT NULL AS mandatory, audit.inheritance_note(tbl) AS note
FROM audit.located WHERE tbl IS NOT NULL AND state <> 'removed';
COMMENT ON VIEW audit.rules IS 'The rule of each audited table.';
-- Reading and writing the rows of audit.rule.
--
-- A transaction's snapshot may be older than a rule or than the catalog, so all that reads or writes either goes
-- through audit.latest. The STABLE functions that it calls share its snapshot.

CREATE FUNCTION audit.rule_of(tbl regclass) RETURNS audit.rule LANGUAGE sql AS $$
    SELECT audit.latest(NULL::audit.rule, 'SELECT r FROM ONLY audit.rule r WHERE tbl = $1', tbl)
$$;
COMMENT ON FUNCTION audit.rule_of IS 'A table''s row of audit.rule, in any state, or NULL.';

CREATE FUNCTION audit.ruled_relatives(tbl regclass) RETURNS regclass[] LANGUAGE sql AS $$
    SELECT audit.latest(NULL::regclass[], $query$
        SELECT ARRAY(
            SELECT tbl::regclass FROM ONLY audit.rule
            WHERE tbl = ANY (ARRAY(SELECT pg_partition_ancestors($1) UNION SELECT audit.tree($1)))
                AND tbl <> $1 AND state <> 'removed'
            ORDER BY table_id
        )
    $query$, tbl)
$$;
COMMENT ON FUNCTION audit.ruled_relatives IS 'The tables above and below one in its partition tree that have a rule.';

CREATE FUNCTION audit.lock_rule(tbl regclass) RETURNS audit.rule LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule;
BEGIN
    PERFORM audit.lock_tree(tbl);
    rule := audit.rule_of(tbl);
    IF rule.state <> 'removed' THEN
        -- Else changing a rule would cover up what was done to its table.
        PERFORM audit.inspect(tbl);
        RETURN audit.rule_of(tbl);
    END IF;
    rule.tbl := tbl;
    rule.state := 'removed';
    rule.shape := audit.shape_of(tbl);
    rule.model := rule.shape ->> 'model';
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.lock_rule IS 'Locks a table against writers. Returns its rule, as removed if it has none.';

CREATE FUNCTION audit.store_rule(rule audit.rule) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.latest(NULL::integer, $query$
        INSERT INTO audit.rule SELECT ($1).* ON CONFLICT (table_id) DO UPDATE
        SET (
            table_id, tbl, state, log_create, log_write, log_unlink, fields, exclude, mask, actions, post_to_chatter,
            model, shape, listed_as
        ) = ROW (excluded.*)
        RETURNING table_id
    $query$, rule);
    PERFORM audit.invalidate(rule.tbl);
END $$;
COMMENT ON FUNCTION audit.store_rule IS 'Writes a row of audit.rule, and no entry.';

CREATE FUNCTION audit.rule_values(rule audit.rule) RETURNS jsonb STABLE LANGUAGE sql AS $$
    SELECT to_jsonb(rule) - '{table_id,tbl,state,shape,listed_as}'::text[]
        || jsonb_build_object('enabled', rule.state = 'enabled')
    WHERE rule.state <> 'removed'
$$;
COMMENT ON FUNCTION audit.rule_values IS 'A rule as its entries show it, or NULL if it is removed.';

-- A running statement keeps the triggers that it began with, and all its entries come before the rule's.
CREATE FUNCTION audit.refuse_within_write(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (
        SELECT FROM (
            SELECT audit.tree(tbl)
            UNION ALL
            -- To open a table above it that we have not locked yet could be a deadlock.
            SELECT relid FROM pg_partition_ancestors(tbl)
            WHERE CASE WHEN relid <> tbl THEN relid IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid()) END
            OFFSET 0
        ) relatives (part)
        WHERE audit.is_being_written(part)
    ) THEN
        RAISE object_in_use USING
            MESSAGE = format('cannot change the rule of table "%s" while a change to its rows is under way', tbl),
            HINT = 'Change the rule in a statement of its own.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.refuse_within_write IS 'Refuses to go on inside a statement that writes a table''s rows.';

CREATE FUNCTION audit.put_rule(rule audit.rule) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    old_values jsonb := audit.rule_values(audit.rule_of(rule.tbl));
    new_values jsonb := audit.rule_values(rule);
BEGIN
    PERFORM audit.begin_trail();
    -- setval can turn the sequence back, which must not hand one table another's rule.
    WHILE rule.table_id IS NULL LOOP
        rule.table_id := audit.latest(NULL::integer, $query$
            SELECT $1 WHERE NOT EXISTS (SELECT FROM ONLY audit.rule WHERE table_id = $1)
        $query$, nextval('audit.table_id')::integer);
    END LOOP;
    IF new_values IS NULL THEN
        PERFORM audit.drop_triggers(rule.tbl);
        rule.listed_as := NULL;
    ELSE
        PERFORM audit.repair_triggers(rule.tbl);
    END IF;
    rule.shape := audit.shape_of(rule.tbl);
    PERFORM audit.store_rule(rule);

    IF new_values IS DISTINCT FROM old_values THEN
        PERFORM audit.refuse_within_write(rule.tbl);
        PERFORM audit.emit(
            'audit.rule',
            CASE WHEN old_values IS NULL THEN 'create' WHEN new_values IS NULL THEN 'unlink' ELSE 'write' END,
            table_id => rule.table_id, old_values => old_values, new_values => new_values,
            extra_data => jsonb_build_object(
                'columns', to_jsonb(ARRAY(
                    SELECT jsonb_build_object('name', c -> 'name', 'type', c -> 'type')
                    FROM jsonb_array_elements(rule.shape -> 'columns') c
                )),
                'key', rule.shape -> 'key',
                'empty', audit.is_empty(rule.tbl)
            )
        );
    END IF;
    RETURN rule.table_id;
END $$;
COMMENT ON FUNCTION audit.put_rule IS
    'Puts the rule of a locked table in force, and records that. Returns its table_id.';

CREATE FUNCTION audit.masked_key(rule audit.rule) RETURNS text IMMUTABLE LANGUAGE sql AS $$
    SELECT min(name) FROM unnest(rule.mask) name WHERE rule.shape -> 'key' ? name
$$;
COMMENT ON FUNCTION audit.masked_key IS 'A column that is both masked and part of the key, or NULL.';

CREATE FUNCTION audit.reshaped(rule audit.rule, shape jsonb) RETURNS audit.rule IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    IF shape IS NULL THEN
        rule.tbl := NULL;
        rule.state := 'removed';
        rule.listed_as := NULL;
        rule.shape := '{}';
    ELSE
        rule.fields := audit.renamed_columns(rule.fields, rule.shape, shape);
        rule.exclude := nullif(audit.renamed_columns(rule.exclude, rule.shape, shape), '{}');
        rule.mask := nullif(audit.renamed_columns(rule.mask, rule.shape, shape), '{}');
        rule.model := shape ->> 'model';
        rule.shape := shape;
    END IF;
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.reshaped IS 'A rule after its table has taken another shape, or none.';

CREATE FUNCTION audit.renamed_columns(names text[], was jsonb, shape jsonb) RETURNS text[] IMMUTABLE STRICT
LANGUAGE sql AS $$
    SELECT ARRAY(
        SELECT coalesce(n.name, u.name)
        FROM unnest(names) WITH ORDINALITY u (name, place)
        LEFT JOIN audit.shape_columns(was) o USING (name)
        LEFT JOIN audit.shape_columns(shape) n USING (number)
        -- A name that the old shape lacks is kept, since capture takes it as a reason to mask everything.
        WHERE n.name IS NOT NULL OR o.name IS NULL
        ORDER BY place
    )
$$;
COMMENT ON FUNCTION audit.renamed_columns IS 'What columns are called in a later shape, without those that are gone.';
-- A shape is what the catalog says of an audited table. The difference between two is what a command changed.
--
--   model, schema, name   the table's name
--   columns               [{number, name, type, type_id}]
--   key, key_numbers      the primary key's columns
--   key_id                its constraint
--   partitions            {oid: name}, at any depth
--   triggers              {"oid/name": state}, of the table and its partitions
--   labels                {id: {type, label}}: the enum labels and composite fields that can appear in a value
--   oids                  every object whose change can alter the shape
--   home                  where these numbers hold: a restore changes them

CREATE INDEX rule_oids ON audit.rule USING gin ((shape -> 'oids')) WITH (fastupdate = off);

-- pg_partition_tree would lock each partition, and so wait for another's DDL.
CREATE FUNCTION audit.tree(tbl regclass) RETURNS SETOF regclass STABLE ROWS 3 LANGUAGE plpgsql AS $$
DECLARE
    level oid[] := ARRAY[tbl];
BEGIN
    WHILE level <> '{}' LOOP
        RETURN QUERY SELECT unnest(level)::regclass;
        level := ARRAY(
            SELECT inhrelid FROM pg_inherits
            WHERE inhparent = ANY (level) AND (SELECT relispartition FROM pg_class WHERE oid = inhrelid)
        );
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.tree IS 'A table and all its partitions, each after its parent.';

CREATE FUNCTION audit.inner_types(types oid[]) RETURNS oid[] STABLE LANGUAGE plpgsql AS $$
DECLARE
    found_types oid[] := '{}';
BEGIN
    LOOP
        types := ARRAY(SELECT DISTINCT t FROM unnest(types) t WHERE t >= 16384 AND t <> ALL (found_types));
        EXIT WHEN types = '{}';
        found_types := found_types || types;
        types := ARRAY(
            SELECT unnest(
                ARRAY[typelem, typbasetype] || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid)
                || ARRAY(SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid))
            )
            FROM pg_type t WHERE t.oid = ANY (types)
        );
    END LOOP;
    RETURN found_types;
END $$;
COMMENT ON FUNCTION audit.inner_types IS 'The user-defined types among these, and all that they are made of.';

-- Planning this costs more than running it, and the catalog's statistics are stale in the middle of a migration.
CREATE FUNCTION audit.read_shape(tbl regclass) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
DECLARE
    tree oid[] := ARRAY(SELECT audit.tree(tbl));
    types oid[] := audit.inner_types(ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = tbl));
BEGIN
    RETURN (
        SELECT jsonb_build_object(
            'model', format('%I.%I', nspname, relname), 'schema', nspname, 'name', relname, 'home', audit.home(),
            'columns', to_jsonb(ARRAY(
                SELECT jsonb_build_object(
                    'number', attnum, 'name', attname, 'type', format_type(atttypid, atttypmod),
                    'type_id', atttypid || '/' || atttypmod
                )
                FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped ORDER BY attnum
            )),
            'key', to_jsonb(ARRAY(
                SELECT (SELECT attname FROM pg_attribute WHERE attrelid = tbl AND attnum = number)
                FROM unnest(conkey) number
            )),
            'key_numbers', coalesce(conkey, '{}'), 'key_id', pg_constraint.oid,
            'partitions', (
                SELECT coalesce(jsonb_object_agg(p.oid, format('%s.%I', p.relnamespace::regnamespace, p.relname)), '{}')
                FROM pg_class p WHERE p.oid = ANY (tree[2:])
            ),
            'triggers', (SELECT jsonb_object_agg(t.tbl::oid || '/' || t.name, t.state) FROM audit.triggers(tree) t),
            'labels', (
                SELECT coalesce(jsonb_object_agg(id, jsonb_build_object('type', type::regtype, 'label', label)), '{}')
                FROM (
                    SELECT e.oid::text, enumtypid, enumlabel FROM pg_enum e WHERE enumtypid = ANY (types)
                    UNION ALL
                    SELECT t.oid || '/' || attnum, t.oid, attname
                    FROM pg_type t JOIN pg_attribute ON attrelid = typrelid
                    WHERE t.oid = ANY (types) AND attnum > 0 AND NOT attisdropped
                ) labels (id, type, label)
            ),
            'oids', ARRAY(
                SELECT unnest(ARRAY[p.oid, p.relnamespace]) FROM pg_class p WHERE p.oid = ANY (tree)
                UNION
                SELECT unnest(array_remove(ARRAY[t.oid, typrelid], 0)) FROM pg_type t WHERE t.oid = ANY (types)
                ORDER BY 1
            )::text[]
        )
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        LEFT JOIN pg_constraint ON conrelid = c.oid AND contype = 'p'
        WHERE c.oid = tbl
    );
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off;
COMMENT ON FUNCTION audit.read_shape IS 'A table''s shape in the caller''s snapshot, or NULL if it is gone.';

CREATE FUNCTION audit.shape_of(tbl regclass) RETURNS jsonb LANGUAGE sql AS $$
    SELECT audit.latest(NULL::jsonb, 'SELECT audit.read_shape($1)', tbl)
$$;
COMMENT ON FUNCTION audit.shape_of IS 'A table''s shape now, or NULL if it is gone.';

CREATE FUNCTION audit.shape_columns(shape jsonb) RETURNS TABLE (number integer, name text, type text, type_id text)
IMMUTABLE LANGUAGE sql AS $$
    SELECT * FROM jsonb_to_recordset(shape -> 'columns') c (number integer, name text, type text, type_id text)
$$;
COMMENT ON FUNCTION audit.shape_columns IS 'The columns of a shape.';

CREATE FUNCTION audit.shape_changes(was jsonb, shape jsonb) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF shape IS NULL THEN
        RETURN '[{"change": "drop_table"}]';
    END IF;
    RETURN to_jsonb(ARRAY(
        WITH columns AS (
            SELECT number, o.name AS old_name, n.name, o.type AS old_type, n.type, o.type_id <> n.type_id AS retyped
            FROM audit.shape_columns(was) o FULL JOIN audit.shape_columns(shape) n USING (number)
        )
        SELECT change FROM (
            SELECT 1, 0, jsonb_build_object('change', 'rename_table', 'from', was -> 'model', 'to', shape -> 'model')
            WHERE was -> 'model' <> shape -> 'model'
            UNION ALL
            SELECT 2, number, jsonb_build_object('change', 'drop_column', 'column', old_name)
            FROM columns WHERE name IS NULL
            UNION ALL
            SELECT 3, number, jsonb_build_object('change', 'rename_column', 'from', old_name, 'to', name)
            FROM columns WHERE name <> old_name
            UNION ALL
            SELECT 4, number, jsonb_build_object(
                'change', 'retype_column', 'column', name, 'from', old_type, 'to', type
            )
            FROM columns WHERE retyped
            UNION ALL
            SELECT 5, number, jsonb_build_object('change', 'add_column', 'column', name, 'type', type)
            FROM columns WHERE old_name IS NULL
            UNION ALL
            SELECT 6, 0, jsonb_build_object('change', 'key', 'from', was -> 'key', 'to', shape -> 'key')
            WHERE was -> 'key_numbers' <> shape -> 'key_numbers'
            UNION ALL
            SELECT 7, 0, jsonb_build_object(
                'change', CASE
                    WHEN o.value IS NULL THEN 'attach_partition'
                    WHEN EXISTS (SELECT FROM pg_class WHERE oid = key::oid) THEN 'detach_partition'
                    ELSE 'drop_partition'
                END,
                'partition', coalesce(n.value, o.value)
            )
            FROM jsonb_each(was -> 'partitions') o FULL JOIN jsonb_each(shape -> 'partitions') n USING (key)
            WHERE o.value IS NULL OR n.value IS NULL
            UNION ALL
            SELECT 7, 1, jsonb_build_object('change', 'rename_partition', 'from', o.value, 'to', n.value)
            FROM jsonb_each(was -> 'partitions') o JOIN jsonb_each(shape -> 'partitions') n USING (key)
            WHERE o.value <> n.value
            UNION ALL
            SELECT 8, 0, jsonb_build_object(
                'change', 'trigger', 'trigger', substr(key, length(owner) + 2),
                'table', coalesce(shape -> 'partitions' -> owner, shape -> 'model'),
                'state', coalesce(n.value, '"dropped"')
            )
            FROM jsonb_each(was -> 'triggers') o FULL JOIN jsonb_each(shape -> 'triggers') n USING (key),
                split_part(key, '/', 1) owner
            -- A partition that came or went took its triggers along.
            WHERE o.value IS DISTINCT FROM n.value AND (was -> 'partitions' ? owner) = (shape -> 'partitions' ? owner)
            UNION ALL
            SELECT 9, 0, jsonb_build_object(
                'change', 'rename_value', 'type', n.value -> 'type',
                'from', o.value -> 'label', 'to', n.value -> 'label'
            )
            FROM jsonb_each(was -> 'labels') o JOIN jsonb_each(shape -> 'labels') n USING (key)
            WHERE o.value -> 'label' <> n.value -> 'label'
            UNION ALL
            -- A key is spelled with the labels of its types.
            SELECT DISTINCT 10, 0, '{"change": "rewrite_key"}'::jsonb
            FROM jsonb_each(was -> 'labels') o JOIN jsonb_each(shape -> 'labels') n USING (key)
            WHERE CASE WHEN o.value -> 'label' <> n.value -> 'label' THEN n.value ->> 'type' = ANY (
                audit.inner_types(ARRAY(
                    SELECT split_part(type_id, '/', 1)::oid FROM audit.shape_columns(shape) WHERE shape -> 'key' ? name
                ))::regtype[]::text[]
            ) END
        ) changes (kind, place, change)
        ORDER BY kind, place, change
    ));
END $$ SET plan_cache_mode = force_generic_plan SET jit = off;
COMMENT ON FUNCTION audit.shape_changes IS 'The difference between two shapes, as a ddl entry lists it.';
-- The two triggers of an audited table. The server copies audit_capture to each partition, but not audit_truncate.

CREATE FUNCTION audit.triggers(tables oid[]) RETURNS TABLE (tbl regclass, name text, state text, ours bool)
STABLE LANGUAGE sql AS $$
    -- tgtype is a set of bits: row 1, insert 4, delete 8, update 16, truncate 32.
    WITH wanted AS (
        SELECT c.oid AS tgrelid, tgname, tgtype, relhastriggers
        FROM pg_class c, (VALUES ('audit_capture'::name, 29), ('audit_truncate', 32)) ours (tgname, tgtype)
        WHERE c.oid = ANY (tables) AND (relkind <> 'f' OR tgname = 'audit_capture')
    )
    SELECT tgrelid, tgname,
        CASE
            WHEN t.oid IS NULL THEN 'dropped'
            WHEN w.tgtype IS NOT NULL AND (
                t.tgtype <> w.tgtype OR tgfoid <> 'audit.capture()'::regprocedure OR tgqual IS NOT NULL
                OR tgattr <> '' OR tgconstraint <> 0 OR tgdeferrable
            ) THEN 'replaced'
            WHEN NOT relhastriggers THEN 'disabled'
            WHEN tgenabled = 'A' THEN 'always'
            WHEN tgenabled = 'O' THEN 'enabled'
            WHEN tgenabled = 'R' THEN 'replica'
            ELSE 'disabled'
        END,
        w.tgtype IS NOT NULL
    FROM wanted w FULL JOIN (SELECT * FROM pg_trigger WHERE tgrelid = ANY (tables)) t USING (tgrelid, tgname)
    WHERE w.tgtype IS NOT NULL OR (NOT tgisinternal AND tgparentid = 0)
$$;
COMMENT ON FUNCTION audit.triggers IS 'The state of the triggers that tables have, and of those that they should have.';

CREATE FUNCTION audit.faulty_triggers(tbl regclass) RETURNS jsonb LANGUAGE sql AS $$
    SELECT audit.latest(NULL::jsonb, $query$
        SELECT coalesce(jsonb_agg(
            jsonb_build_object('table', tbl, 'trigger', name, 'state', state)
            ORDER BY array_position(tree, tbl::oid), name
        ), '[]')
        FROM (SELECT ARRAY(SELECT audit.tree($1))::oid[] AS tree OFFSET 0) tree, audit.triggers(tree)
        WHERE ours AND state <> 'always'
    $query$, tbl)
$$;
COMMENT ON FUNCTION audit.faulty_triggers IS 'Our triggers in a partition tree that do not always fire, parents first.';

CREATE FUNCTION audit.arm(tbl regclass, name text) RETURNS void LANGUAGE sql AS $$
    SELECT audit.put_trigger(tbl, name, 'audit.capture', CASE name WHEN 'audit_capture' THEN 29 ELSE 32 END, 'A')
$$;
COMMENT ON FUNCTION audit.arm IS 'Creates or replaces one of our two triggers, enabled always.';

CREATE FUNCTION audit.repair_triggers(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    faults jsonb := audit.faulty_triggers(tbl);
BEGIN
    -- A constraint trigger that has taken one of our names cannot be replaced.
    PERFORM audit.drop_trigger(unnest(audit.latest(NULL::oid[], $query$
        SELECT ARRAY(
            SELECT t.oid FROM audit.tree($1) part JOIN pg_trigger t ON tgrelid = part
            WHERE tgname IN ('audit_capture', 'audit_truncate') AND tgconstraint <> 0 AND tgparentid = 0
        )
    $query$, tbl)));
    IF faults @> '[{"trigger": "audit_capture"}]' THEN
        PERFORM audit.arm(tbl, 'audit_capture');
    END IF;
    PERFORM audit.arm((fault ->> 'table')::regclass, 'audit_truncate')
    FROM jsonb_array_elements(faults) fault WHERE fault ->> 'trigger' = 'audit_truncate';
END $$;
COMMENT ON FUNCTION audit.repair_triggers IS 'Gives a table and its partitions our triggers, enabled always.';

CREATE FUNCTION audit.drop_triggers(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.drop_trigger(trigger) FROM unnest(audit.latest(NULL::oid[], $query$
        SELECT ARRAY(
            SELECT t.oid FROM audit.tree($1) part JOIN pg_trigger t ON tgrelid = part
            WHERE tgfoid = 'audit.capture()'::regprocedure AND tgparentid = 0
        )
    $query$, tbl)) trigger;
END $$;
COMMENT ON FUNCTION audit.drop_triggers IS 'Takes our triggers off a table and its partitions.';
-- The tables that the setting mandatory_models lists. Each has a rule that records everything, marked by listed_as.

CREATE FUNCTION audit.mandatory_items() RETURNS text[] STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        SELECT item
        FROM audit.read_settings(), regexp_matches(value, '(?:"[^"]*"|[^,"])+', 'g') piece,
            btrim(piece[1], E' \t\r\n''') item
        WHERE name = 'mandatory_models' AND item <> ''
    );
END $$;
COMMENT ON FUNCTION audit.mandatory_items IS 'The items of mandatory_models.';

-- A table that is meant and not matched would go unaudited in silence, so an item is read in every likely way.
CREATE FUNCTION audit.readings(item text) RETURNS SETOF text[] IMMUTABLE ROWS 1 LANGUAGE sql AS $$
    SELECT DISTINCT ARRAY(
        SELECT coalesce(
            replace(part[1], '""', '"'), CASE WHEN fold THEN lower(bare COLLATE "C") ELSE bare END
        )::name::text
        FROM regexp_matches(spelling, '"((?:[^"]|"")*)"|([^."\s][^."]*)', 'g') part, btrim(part[2]) bare
    )
    FROM unnest(ARRAY[item, regexp_replace(item, '^"([^"]*)"$', '\1')]) spelling, unnest(ARRAY[true, false]) fold
$$;
COMMENT ON FUNCTION audit.readings IS 'The names between an item''s dots: as SQL reads them, as written, and unquoted.';

CREATE FUNCTION audit.listed(items text[], schemas text[], names text[]) RETURNS TABLE (place bigint, item text)
STABLE LANGUAGE sql AS $$
    WITH wanted AS MATERIALIZED (
        SELECT item, parts, CASE
            -- An Odoo model or a bare name, which stands for a table in any schema.
            WHEN cardinality(parts) <> 2 OR NOT EXISTS (
                SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                WHERE nspname = parts[1]::name AND relname = parts[2]::name AND relkind IN ('r', 'p')
            ) THEN array_to_string(parts, '_')::name
        END AS model
        FROM unnest(items) item, audit.readings(item) parts
    )
    SELECT place, min(item)
    FROM unnest(schemas, names) WITH ORDINALITY tables (schema, name, place)
    JOIN wanted ON parts IN (ARRAY[schema, name], ARRAY[schema, '*']) OR name = model
    GROUP BY place
$$;
COMMENT ON FUNCTION audit.listed IS 'The places of the tables that items name, each with one such item.';

CREATE FUNCTION audit.listings() RETURNS TABLE (item text, tables regclass[]) STABLE LANGUAGE sql AS $$
    WITH candidates AS MATERIALIZED (
        SELECT array_agg(c.oid::regclass) AS oids, array_agg(nspname::text) AS schemas, array_agg(relname::text) AS names
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relkind IN ('r', 'p') AND audit.obstacle(c.oid) IS NULL
    )
    SELECT DISTINCT given, ARRAY(
        SELECT oids[place]
        FROM candidates, audit.listed(ARRAY[given], schemas COLLATE "default", names COLLATE "default")
        UNION
        SELECT tbl FROM audit.located WHERE listed_as = given AND tbl IS NOT NULL
        ORDER BY 1
    )
    FROM unnest(audit.mandatory_items()) given
$$ SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off;
COMMENT ON FUNCTION audit.listings IS 'The rows of audit.mandatory.';

CREATE VIEW audit.mandatory AS SELECT item, tables FROM audit.listings();
COMMENT ON VIEW audit.mandatory IS 'Each item of mandatory_models, with the tables that it names in this database.';

CREATE FUNCTION audit.note_unmatched() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    items CONSTANT text := (SELECT string_agg(item, ', ' ORDER BY item) FROM audit.listings() WHERE tables = '{}');
BEGIN
    IF items IS NOT NULL THEN
        RAISE NOTICE 'mandatory_models lists what names no table in this database now: %', items
            USING HINT = 'Check the spelling. A table that is made later is audited from its first moment.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.note_unmatched IS 'Tells the caller which items of mandatory_models name no table.';

CREATE FUNCTION audit.mandate(rule audit.rule) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    items text[] := audit.mandatory_items();
BEGIN
    IF items = '{}' THEN
        RETURN NULL;
    -- Else making a table res.partner would release res_partner.
    ELSIF rule.listed_as = ANY (items) THEN
        RETURN rule.listed_as;
    END IF;
    RETURN (SELECT item FROM audit.listed(items, ARRAY[rule.shape ->> 'schema'], ARRAY[rule.shape ->> 'name']));
END $$ SET plan_cache_mode = force_generic_plan;
COMMENT ON FUNCTION audit.mandate IS 'The item of mandatory_models that holds a rule now, or NULL.';

CREATE FUNCTION audit.refuse_for_mandate(attempt text, model text, item text) RETURNS void LANGUAGE sql AS $$
    SELECT audit.refuse(
        format('cannot %s table "%s"', attempt, model),
        format('Its auditing is mandatory: mandatory_models lists it as %s.', item),
        CASE source
            WHEN 'database' THEN 'Take it off the list with audit_set.'
            WHEN 'environment' THEN 'Take it out of OPENSPP_AUDIT_MANDATORY_MODELS in the server''s environment.'
            ELSE 'Take it out of audit.mandatory_models in the server''s config file.'
        END
    )
    FROM audit.read_settings() WHERE name = 'mandatory_models'
$$;
COMMENT ON FUNCTION audit.refuse_for_mandate IS 'Refuses an attempt on a mandatory table.';

CREATE FUNCTION audit.in_full(rule audit.rule) RETURNS audit.rule IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    rule.state := 'enabled';
    rule.log_create := true;
    rule.log_write := true;
    rule.log_unlink := true;
    rule.fields := NULL;
    rule.exclude := NULL;
    rule.actions := NULL;
    rule.post_to_chatter := coalesce(rule.post_to_chatter, false);
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.in_full IS 'A rule widened to record everything. Its mask stays, so that no secret gets out.';

CREATE FUNCTION audit.refuse_weakening(rule audit.rule) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    item text := audit.mandate(rule);
    mask text[] := coalesce((audit.rule_of(rule.tbl)).mask, '{}');
BEGIN
    IF item IS NOT NULL AND (rule IS DISTINCT FROM audit.in_full(rule) OR NOT rule.mask <@ mask) THEN
        PERFORM audit.refuse_for_mandate(
            CASE rule.state WHEN 'removed' THEN 'remove' WHEN 'disabled' THEN 'disable' ELSE 'weaken' END
                || ' the rule of',
            rule.model, item
        );
    END IF;
END $$;
COMMENT ON FUNCTION audit.refuse_weakening IS 'Refuses a rule that records less than a mandatory table must.';

CREATE FUNCTION audit.unadopted(tables oid[]) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
DECLARE
    items text[] := audit.mandatory_items();
BEGIN
    IF items = '{}' OR EXISTS (SELECT FROM ONLY audit.awaited) AND NOT EXISTS (SELECT FROM ONLY audit.trail) THEN
        RETURN '[]';
    -- A renamed schema renames all that is in it.
    ELSIF tables IS NULL OR EXISTS (SELECT FROM pg_namespace WHERE oid = ANY (tables)) THEN
        tables := ARRAY(SELECT oid FROM pg_class WHERE relkind IN ('r', 'p'));
    END IF;
    RETURN to_jsonb(ARRAY(
        SELECT jsonb_build_object('tbl', oids[place], 'item', item)
        FROM (
            SELECT array_agg(c.oid) AS oids, array_agg(nspname::text) AS schemas, array_agg(relname::text) AS names
            FROM unnest(tables) t (oid) JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
            WHERE relkind IN ('r', 'p')
        ) candidates, audit.listed(items, schemas COLLATE "default", names COLLATE "default"),
            LATERAL (SELECT ARRAY(SELECT pg_partition_ancestors(oids[place])) || oids[place]::regclass) above (line)
        WHERE audit.obstacle(oids[place]) IS NULL AND NOT EXISTS (
            SELECT FROM ONLY audit.rule r WHERE tbl = ANY (line) AND listed_as = ANY (items) AND r = audit.in_full(r)
        )
        ORDER BY cardinality(line), oids[place]
    ));
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off;
COMMENT ON FUNCTION audit.unadopted IS 'Those of these tables, or of all, that are listed and lack a mandatory rule.';

CREATE FUNCTION audit.adopt(tbl regclass, item text, mask text[] = NULL) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    relatives regclass[] := audit.ruled_relatives(tbl);
    -- A partition is recorded under the rule above it, so that is the one to hold.
    above regclass := (SELECT relid FROM pg_partition_ancestors(tbl) WHERE relid = ANY (relatives) LIMIT 1);
    rule audit.rule := audit.lock_rule(coalesce(above, tbl));
    below audit.rule;
BEGIN
    IF rule.shape IS NULL THEN
        RETURN;
    ELSIF rule.state = 'removed' THEN
        rule.mask := mask;
    END IF;
    FOR below IN SELECT r.* FROM unnest(audit.ruled_relatives(rule.tbl)) part, audit.lock_rule(part) r LOOP
        rule.mask := nullif(ARRAY(SELECT DISTINCT unnest(rule.mask || below.mask)), '{}');
        below.state := 'removed';
        PERFORM audit.put_rule(below);
    END LOOP;
    rule.listed_as := coalesce(audit.mandate(rule), item);
    PERFORM audit.put_rule(audit.in_full(rule));
END $$;
COMMENT ON FUNCTION audit.adopt IS 'Gives a listed table its mandatory rule, in place of any that its partitions have.';

CREATE FUNCTION audit.apply_mandatory(tables oid[] = NULL, born_with_rows bool = false, mask text[] = NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    listed record;
BEGIN
    FOR listed IN
        SELECT * FROM jsonb_to_recordset(audit.latest(NULL::jsonb, 'SELECT audit.unadopted($1)', tables))
            u (tbl oid, item text)
    LOOP
        PERFORM audit.adopt(listed.tbl, listed.item, mask);
        IF born_with_rows AND NOT audit.is_empty(listed.tbl) THEN
            PERFORM audit.snapshot(listed.tbl);
        END IF;
    END LOOP;
    IF tables IS NULL THEN
        PERFORM audit.release_unlisted();
    END IF;
END $$;
COMMENT ON FUNCTION audit.apply_mandatory IS
    'Brings the rules of these tables, or of all, in line with mandatory_models.';

CREATE FUNCTION audit.release_unlisted() RETURNS void LANGUAGE sql AS $$
    SELECT audit.latest(NULL::integer, $query$
        UPDATE ONLY audit.rule SET listed_as = NULL WHERE listed_as IS NOT NULL AND listed_as <> ALL ($1)
        RETURNING table_id
    $query$, audit.mandatory_items())
$$;
COMMENT ON FUNCTION audit.release_unlisted IS 'Turns the rules of tables that are no longer listed into ordinary ones.';
-- What the rules need of the server, from src/guard/support.rs. All need the permit.

CREATE FUNCTION audit.latest(result anyelement, query text, argument anycompatible) RETURNS anyelement
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_latest';
COMMENT ON FUNCTION audit.latest IS
    'The first value of a query that sees all that has committed, at any isolation level. It has the type of result.';

CREATE FUNCTION audit.lock_tree(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_lock_tree';
COMMENT ON FUNCTION audit.lock_tree IS 'Locks a table and its partitions against writers.';

CREATE FUNCTION audit.is_empty(tbl regclass) RETURNS bool LANGUAGE c AS 'MODULE_PATHNAME', 'audit_is_empty';
COMMENT ON FUNCTION audit.is_empty IS 'Whether a table and its partitions are known to have no rows.';

CREATE FUNCTION audit.is_being_written(tbl regclass) RETURNS bool
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_is_being_written';
COMMENT ON FUNCTION audit.is_being_written IS 'Whether a running statement has a table open that this transaction writes.';

CREATE FUNCTION audit.put_trigger(tbl regclass, name text, fn regproc, tgtype integer, tgenabled "char") RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_put_trigger';
COMMENT ON FUNCTION audit.put_trigger IS 'Creates or replaces a trigger. No event trigger fires.';

CREATE FUNCTION audit.drop_trigger(trigger oid) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_drop_trigger';
COMMENT ON FUNCTION audit.drop_trigger IS 'Drops a trigger. No event trigger fires.';

CREATE FUNCTION audit.refuse(message text, detail text, hint text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_refuse';
COMMENT ON FUNCTION audit.refuse IS 'Raises the error for a forbidden attempt, which becomes a refused entry.';
-- Following DDL. src/guard/events.rs calls these functions, for commands that touch more than temporary objects.

CREATE TYPE audit.command AS (tag text, target oid, touched oid[], rewritten oid[], recomputed oid[], silenced oid[]);
COMMENT ON TYPE audit.command IS 'What a DDL command did. src/guard/command.rs describes the fields.';

CREATE FUNCTION audit.follow_ddl(command audit.command) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- Removed rules go first, since following another may bring one back, for a partition that was detached.
    PERFORM audit.follow_table(tbl, command) FROM unnest(audit.latest(NULL::oid[], $query$
        SELECT ARRAY(SELECT tbl FROM ONLY audit.rule WHERE shape -> 'oids' ?| $1 ORDER BY state <> 'removed', table_id)
    $query$, command.touched::text[])) tbl;

    IF audit.mandatory_items() <> '{}' THEN
        PERFORM audit.apply_mandatory(command.touched, command.tag IN ('CREATE TABLE AS', 'SELECT INTO'));
    END IF;
END $$;
COMMENT ON FUNCTION audit.follow_ddl IS 'Brings the rules in line with what a command has done, or refuses it.';

CREATE FUNCTION audit.follow_table(tbl regclass, command audit.command) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    was audit.rule := audit.rule_of(tbl);
    shape jsonb := audit.shape_of(tbl);
    tree oid[] := tbl::oid || ARRAY(SELECT jsonb_object_keys(shape -> 'partitions')::oid);
    -- These get an entry even if the shape is as it was.
    concerned bool := tree && (command.target || command.recomputed || command.silenced);
    rule audit.rule;
    changes jsonb;
BEGIN
    IF was.shape IS DISTINCT FROM shape THEN
        was := audit.hold_rule(tbl);
        shape := audit.shape_of(tbl);
    ELSIF NOT concerned THEN
        RETURN;
    END IF;
    IF was.state IS NULL THEN
        RETURN;
    ELSIF was.state = 'removed' THEN
        PERFORM audit.store_rule(audit.reshaped(was, shape));
        -- Its history stays, and must not be read by a key that has taken another meaning.
        changes := jsonb_path_query_array(
            audit.shape_changes(was.shape, shape), '$[*] ? (@.change == "key" || @.change == "rewrite_key")'
        ) || audit.key_rewrite(was.shape, shape, tree && command.recomputed);
        IF changes <> '[]' THEN
            PERFORM audit.emit(shape ->> 'model', 'ddl', table_id => was.table_id,
                extra_data => jsonb_build_object('command', command.tag, 'changes', changes));
        END IF;
        RETURN;
    END IF;

    PERFORM audit.refuse_escape(was, shape, tree && command.silenced);
    IF shape IS NOT NULL THEN
        shape := audit.follow_partitions(was, shape);
    END IF;
    rule := audit.reshaped(was, shape);
    IF audit.masked_key(rule) IS NOT NULL AND audit.masked_key(was) IS NULL THEN
        RAISE invalid_table_definition USING
            MESSAGE = format(
                'masked column "%s" cannot be in the primary key of table "%s"', audit.masked_key(rule), tbl
            ),
            DETAIL = 'Audit entries name their record by its key.',
            HINT = 'Use a unique constraint, or first take the column out of the rule''s mask.';
    END IF;
    IF rule IS DISTINCT FROM was THEN
        PERFORM audit.store_rule(rule);
    END IF;

    changes := to_jsonb(ARRAY(
        SELECT CASE
            WHEN change ->> 'change' = 'add_column'
                THEN change || coalesce(audit.added_value(rule, change ->> 'column'), '{}')
            WHEN change ->> 'change' = 'attach_partition' AND command.tag LIKE 'CREATE %'
                THEN change || '{"change": "create_partition"}'
            ELSE change
        END
        FROM jsonb_array_elements(audit.shape_changes(was.shape, shape)) change
    )) || audit.key_rewrite(was.shape, shape, tree && command.recomputed);
    IF concerned OR changes <> '[]' THEN
        PERFORM audit.emit(rule.model, 'ddl', table_id => rule.table_id, extra_data => (
            SELECT jsonb_object_agg(key, value) FROM jsonb_each(jsonb_build_object(
                'command', command.tag, 'changes', changes,
                'break', CASE WHEN shape IS NOT NULL THEN audit.break_reason(command, tree, changes) END
            ))
            WHERE value <> 'null'
        ));
    END IF;
END $$;
COMMENT ON FUNCTION audit.follow_table IS 'Brings one rule in line with its table, and writes the ddl entry.';

CREATE FUNCTION audit.follow_partitions(was audit.rule, shape jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    detached oid[] := ARRAY(
        SELECT jsonb_object_keys(was.shape -> 'partitions') EXCEPT SELECT jsonb_object_keys(shape -> 'partitions')
    );
    fault record;
BEGIN
    IF detached <> '{}' THEN
        PERFORM audit.drop_triggers(part) FROM unnest(detached) part;
        -- One that is mandatory by itself keeps its secrets.
        PERFORM audit.apply_mandatory(detached, mask => was.mask);
    END IF;

    -- A new partition lacks audit_truncate, and ENABLE TRIGGER leaves ours idle in replica mode. What was switched
    -- off on purpose stays off until the patrol comes.
    FOR fault IN
        SELECT part::oid, name
        FROM jsonb_each_text(shape -> 'triggers'), split_part(key, '/', 1) part, split_part(key, '/', 2) name
        WHERE key ~ '^\d+/audit_(capture|truncate)$'
            AND (value = 'enabled' OR value = 'dropped' AND NOT was.shape -> 'triggers' ? key)
    LOOP
        -- The server copies audit_capture down from the top, so it can only be set there.
        IF fault.name = 'audit_truncate' THEN
            PERFORM audit.arm(fault.part, fault.name);
        ELSIF audit.faulty_triggers(was.tbl) @> '[{"trigger": "audit_capture", "state": "enabled"}]' THEN
            PERFORM audit.arm(was.tbl, fault.name);
        END IF;
    END LOOP;
    RETURN CASE WHEN FOUND THEN audit.shape_of(was.tbl) ELSE shape END;
END $$;
COMMENT ON FUNCTION audit.follow_partitions IS
    'Gives our triggers to tables that join a tree, and takes them from others.';

CREATE FUNCTION audit.added_value(rule audit.rule, name text) RETURNS jsonb LANGUAGE sql AS $$
    SELECT audit.latest(NULL::jsonb, $query$
        SELECT jsonb_build_object('value', audit.encode(attmissingval)::jsonb -> 0)
        FROM audit.tree(($1 ->> 0)::oid) part JOIN pg_attribute ON attrelid = part
        WHERE attname = ($1 ->> 1)::name AND atthasmissing LIMIT 1
    $query$, jsonb_build_array(rule.tbl::oid, name))
    WHERE rule.fields IS NULL AND name <> ALL (coalesce(rule.exclude || rule.mask, '{}'))
$$;
COMMENT ON FUNCTION audit.added_value IS 'As {value}, the constant that the existing rows got in a new tracked column.';

CREATE FUNCTION audit.break_reason(command audit.command, tree oid[], changes jsonb) RETURNS text LANGUAGE sql AS $$
    SELECT CASE
        WHEN tree && command.silenced
            OR changes @? '$[*] ? (@.trigger like_regex "^audit_(capture|truncate)$" && @.state != "always")'
            THEN 'an audit trigger was switched off'
        -- Any rewrite stores a new column's default in the rows, and leaves no trace of it in the catalog.
        WHEN tree && command.recomputed OR tree && command.rewritten AND changes @> '[{"change": "add_column"}]'
            THEN 'the table was rewritten'
        WHEN changes @> '[{"change": "attach_partition"}]' THEN 'a partition was attached'
        WHEN changes @> '[{"change": "detach_partition"}]' THEN 'a partition was detached'
        WHEN changes @> '[{"change": "drop_partition"}]' THEN 'a partition was dropped'
        WHEN changes @> '[{"change": "rename_value"}]' THEN 'a value of a type was renamed'
    END
$$;
COMMENT ON FUNCTION audit.break_reason IS 'Why the entries before a command do not lead to the rows after it, or NULL.';

CREATE FUNCTION audit.refuse_escape(was audit.rule, shape jsonb, silenced bool) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    item text := audit.mandate(was);
    attempt text := CASE
        WHEN shape IS NULL THEN 'drop'
        WHEN shape -> 'schema' <> was.shape -> 'schema' THEN 'move'
        WHEN shape -> 'name' <> was.shape -> 'name' THEN 'rename'
        WHEN silenced THEN 'switch off the audit triggers of'
    END;
    part record;
BEGIN
    IF item IS NULL THEN
        RETURN;
    ELSIF attempt IS NOT NULL THEN
        PERFORM audit.refuse_for_mandate(attempt, was.model, item);
    END IF;

    -- Partitions may come and go, apart from one that is listed by its own name.
    FOR part IN
        SELECT value AS model, listed.item, audit.shape_of(key::oid) ->> 'model' AS new_model
        FROM (
            SELECT * FROM jsonb_each_text(was.shape -> 'partitions')
            EXCEPT SELECT * FROM jsonb_each_text(shape -> 'partitions')
        ) gone, parse_ident(value) name,
            audit.listed(
                ARRAY(SELECT i FROM unnest(audit.mandatory_items()) i WHERE i NOT LIKE '%*'), name[1:1], name[2:2]
            )
    LOOP
        IF part.new_model IS DISTINCT FROM part.model THEN
            PERFORM audit.refuse_for_mandate(
                CASE WHEN part.new_model IS NULL THEN 'drop' ELSE 'rename' END, part.model, part.item
            );
        END IF;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.refuse_escape IS 'Refuses a change that would take a mandatory table out of the trail.';

CREATE FUNCTION audit.prepare_attach(parent regclass, child regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    above audit.rule := audit.latest(NULL::audit.rule, $query$
        SELECT r FROM ONLY audit.rule r
        WHERE tbl = ANY (ARRAY(SELECT pg_partition_ancestors($1))) AND state <> 'removed'
    $query$, parent);
    below audit.rule;
BEGIN
    -- The server has not checked the command yet. Where it will refuse, we lock nothing.
    IF above.tbl IS NULL OR NOT audit.latest(NULL::bool, $query$
        SELECT bool_and(pg_has_role(audit.caller(), relowner, 'USAGE')) AND bool_or(oid = $1[2] AND NOT relispartition)
        FROM pg_class WHERE oid = ANY ($1)
    $query$, ARRAY[parent, child]) OR child = above.tbl THEN
        RETURN;
    END IF;

    PERFORM audit.lock_tree(child);
    FOR below IN
        SELECT r.* FROM unnest(child || audit.ruled_relatives(child)) part, audit.rule_of(part) r
        WHERE state <> 'removed'
    LOOP
        -- Where a whole schema is mandatory, a table has a rule before it can be attached. It loses nothing by this.
        IF audit.mandate(above) IS NULL OR NOT coalesce(below.mask, '{}') <@ coalesce(above.mask, '{}') THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('cannot attach table "%s", which has an audit rule of its own', below.tbl::regclass),
                DETAIL = format('The rule of table "%s" covers all of its partitions.', above.tbl::regclass),
                HINT = format('First remove the rule with audit_remove_rule(%L).', below.tbl::regclass);
        END IF;
        below := audit.lock_rule(below.tbl);
        below.state := 'removed';
        PERFORM audit.put_rule(below);
    END LOOP;
    -- A table that was restored by itself has the triggers and no rule.
    PERFORM audit.drop_triggers(child);
END $$;
COMMENT ON FUNCTION audit.prepare_attach IS
    'Makes way for the rule of the table that another is about to be attached to.';
-- The worker's round: it finds what was changed with no DDL command, or was left switched off by one.

CREATE FUNCTION audit.inspect(tbl regclass, repair bool = true) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule := audit.hold_rule(tbl);
    shape jsonb := audit.shape_of(tbl);
    faults jsonb := audit.faulty_triggers(tbl);
    changes jsonb;
BEGIN
    IF rule.state IS NULL OR rule.state = 'removed' THEN
        RETURN;
    ELSIF rule.shape = shape AND faults = '[]' THEN
        RETURN;
    END IF;
    changes := audit.shape_changes(rule.shape, shape);
    IF repair AND faults <> '[]' THEN
        PERFORM audit.repair_triggers(tbl);
        shape := audit.shape_of(tbl);
    END IF;
    rule := audit.reshaped(rule, shape);
    PERFORM audit.store_rule(rule);
    -- A fault that the shape already shows has had its entry, and gets another only with its repair.
    IF changes <> '[]' OR repair AND faults <> '[]' THEN
        PERFORM audit.emit('audit', action => 'tamper', table_id => rule.table_id, extra_data => jsonb_build_object(
            'table', rule.model, 'changes', changes, 'triggers', faults, 'repaired', repair
        ));
    END IF;
END $$;
COMMENT ON FUNCTION audit.inspect IS 'Writes a tamper entry if a table is not as its rule left it, and repairs it.';

CREATE FUNCTION audit.hold_rule(tbl regclass) RETURNS audit.rule LANGUAGE sql AS $$
    SELECT audit.latest(NULL::audit.rule, 'SELECT r FROM ONLY audit.rule r WHERE tbl = $1 FOR UPDATE', tbl)
$$;
COMMENT ON FUNCTION audit.hold_rule IS 'Like rule_of, and locks the row: DDL on two partitions shares no other lock.';

CREATE FUNCTION audit.patrol() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    suspect record;
    unfinished text;
    guards jsonb;
BEGIN
    PERFORM audit.rebase();
    BEGIN
        guards := audit.put_up_guards();
        IF guards <> '[]' THEN
            PERFORM audit.begin_trail();
            PERFORM audit.emit(
                'audit', action => 'tamper', extra_data => jsonb_build_object('triggers', guards, 'repaired', true)
            );
        END IF;
    EXCEPTION WHEN lock_not_available THEN
        unfinished := SQLERRM;
    END;

    FOR suspect IN
        SELECT tbl::regclass FROM ONLY audit.rule
        WHERE tbl IS NOT NULL AND state <> 'removed' AND (shape IS DISTINCT FROM audit.read_shape(tbl) OR EXISTS (
            SELECT FROM jsonb_each_text(shape -> 'triggers')
            WHERE key ~ '^\d+/audit_(capture|truncate)$' AND value <> 'always'
        ))
        ORDER BY table_id
    LOOP
        BEGIN
            PERFORM audit.lock_rule(suspect.tbl);
        EXCEPTION WHEN OTHERS THEN
            -- To keep a table busy, or otherwise beyond repair, must not be a way to keep the finding quiet.
            unfinished := format('table "%s" is not repaired yet: %s', suspect.tbl, SQLERRM);
            BEGIN
                PERFORM audit.inspect(suspect.tbl, repair => false);
            EXCEPTION WHEN lock_not_available THEN
                NULL;
            END;
        END;
    END LOOP;

    FOR suspect IN SELECT * FROM jsonb_to_recordset(audit.unadopted(NULL)) u (tbl oid, item text) LOOP
        BEGIN
            PERFORM audit.adopt(suspect.tbl, suspect.item);
        EXCEPTION WHEN OTHERS THEN
            unfinished := format('mandatory table "%s" is not audited yet: %s', suspect.tbl::regclass, SQLERRM);
        END;
    END LOOP;
    BEGIN
        PERFORM audit.release_unlisted();
        -- Else a later table with the same OID would inherit the table_id.
        PERFORM audit.rebase_rule(r) FROM ONLY audit.rule r
        WHERE state = 'removed' AND tbl IS NOT NULL AND NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl);
    EXCEPTION WHEN lock_not_available THEN
        unfinished := SQLERRM;
    END;
    RETURN unfinished;
END $$;
COMMENT ON FUNCTION audit.patrol IS
    'Checks each rule and mandatory table. Says what it had to leave for another round, or is NULL.';
-- What protects the extension itself. The triggers are made in 95_guards.sql, once all tables exist.

CREATE FUNCTION audit.on_ddl() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'audit_on_ddl';
COMMENT ON FUNCTION audit.on_ddl IS 'The function of the event triggers, which follow DDL.';

CREATE FUNCTION audit.protect() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'audit_protect';
COMMENT ON FUNCTION audit.protect IS 'Refuses a write to the trail, unless it is the extension''s own or a restore.';

CREATE FUNCTION audit.install() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_install';
COMMENT ON FUNCTION audit.install IS 'Puts up the guards and audits the mandatory tables. Only for install scripts.';

CREATE FUNCTION audit.put_up_guards() RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    fault record;
    faults jsonb := '[]';
BEGIN
    FOR fault IN
        SELECT c.oid::regclass AS tbl, wanted.*
        FROM pg_class c, (VALUES
            -- tgtype is a set of bits: row 1, before 2, insert 4, delete 8, update 16, truncate 32.
            ('audit_guard', 62, 'A'::"char"), ('audit_subscriber', 31, 'R')
        ) wanted (name, type, enabled)
        WHERE relnamespace = 'audit'::regnamespace AND relkind = 'r' AND NOT (relhastriggers AND EXISTS (
            SELECT FROM pg_trigger
            WHERE (tgrelid, tgname, tgtype, tgenabled) = (c.oid, name::name, type, enabled)
                AND tgfoid = 'audit.protect'::regproc AND tgqual IS NULL AND tgattr = ''
        ))
    LOOP
        PERFORM audit.put_trigger(fault.tbl, fault.name, 'audit.protect', fault.type, fault.enabled);
        faults := faults || jsonb_build_object('table', fault.tbl, 'trigger', fault.name);
    END LOOP;

    FOR fault IN
        SELECT wanted.*, t.oid, EXISTS (
            SELECT FROM pg_depend WHERE classid = t.tableoid AND objid = t.oid AND deptype = 'e'
        ) AS is_member
        FROM (VALUES
            ('audit_ddl_command_start'::name, 'ddl_command_start'::name, 'audit.on_ddl'::regproc),
            ('audit_table_rewrite', 'table_rewrite', 'audit.on_ddl'),
            ('audit_ddl_command_end', 'ddl_command_end', 'audit.on_ddl'),
            ('audit_locate_functions', 'ddl_command_start', 'audit.on_function_ddl'),
            ('audit_follow_functions', 'ddl_command_end', 'audit.on_function_ddl')
        ) wanted (name, event, fn) LEFT JOIN pg_event_trigger t ON evtname = name
        WHERE (evtevent, evtfoid, evtenabled, evttags) IS DISTINCT FROM (event, fn, 'A', NULL)
    LOOP
        IF fault.is_member THEN
            EXECUTE format('ALTER EXTENSION audit DROP EVENT TRIGGER %I', fault.name);
        END IF;
        IF fault.oid IS NOT NULL THEN
            EXECUTE format('DROP EVENT TRIGGER %I', fault.name);
        END IF;
        EXECUTE format('CREATE EVENT TRIGGER %I ON %s EXECUTE FUNCTION %s()', fault.name, fault.event, fault.fn);
        EXECUTE format('ALTER EVENT TRIGGER %I ENABLE ALWAYS', fault.name);
        IF NOT EXISTS (
            SELECT FROM pg_event_trigger t JOIN pg_depend ON classid = t.tableoid AND objid = t.oid
            WHERE evtname = fault.name AND deptype = 'e'
        ) THEN
            EXECUTE format('ALTER EXTENSION audit ADD EVENT TRIGGER %I', fault.name);
        END IF;
        faults := faults || jsonb_build_object('trigger', fault.name);
    END LOOP;
    RETURN faults;
END $$;
COMMENT ON FUNCTION audit.put_up_guards IS
    'Makes those of the extension''s own triggers that are amiss, and lists them.';

CREATE FUNCTION audit.await_restore() RETURNS void LANGUAGE sql AS $$
    INSERT INTO audit.awaited SELECT true WHERE NOT EXISTS (SELECT FROM ONLY audit.trail) ON CONFLICT DO NOTHING
$$;
COMMENT ON FUNCTION audit.await_restore IS 'Keeps mandatory tables from beginning a trail.';

CREATE FUNCTION audit.is_changing_settings() RETURNS bool LANGUAGE sql AS $$
    SELECT EXISTS (
        SELECT FROM ONLY audit.pending
        WHERE model = 'audit.setting' AND txid = pg_current_xact_id_if_assigned()::text::bigint
    )
$$;
COMMENT ON FUNCTION audit.is_changing_settings IS 'Whether this transaction has changed a setting.';

CREATE FUNCTION audit.deliver_all() RETURNS bool LANGUAGE sql AS $$ SELECT @extschema@.audit_flush('10 s') $$;
COMMENT ON FUNCTION audit.deliver_all IS 'Gives the backends a short while to catch up, and says whether they have.';
-- Whether a command has left each record its key. A record's history is found by key, so it ends where one has not.

-- Only a command's text tells SQL whether it had a USING clause. Text that is out of sight is taken to have one.
CREATE FUNCTION audit.may_compute(key jsonb) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    own_name CONSTANT text := CASE WHEN jsonb_array_length(key) = 1 THEN substring(key ->> 0 FROM '^\w+$') END;
    plain_cast CONSTANT text := '(?!\s+"?' || own_name || '"?\s*(?:::\s*\w+\s*)?(?:[,;"]|$))';
    statements text;
BEGIN
    GET DIAGNOSTICS statements = PG_CONTEXT;
    statements := concat(statements, ';', current_query());
    RETURN statements !~* '\malter\M[^;]*\mtype\M' OR statements ~* concat('\mtype\M[^;]*\musing\M', plain_cast);
END $$;
COMMENT ON FUNCTION audit.may_compute IS 'Whether the running command may do more to a key than cast it.';

CREATE FUNCTION audit.key_rewrite(was jsonb, shape jsonb, recomputed bool) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    -- A cast among these leaves a value spelled as it was.
    alike CONSTANT text := '^(smallint|integer|bigint|numeric|uuid|text|character varying(\(\d+\))?|(.+\.)?citext)$';
BEGIN
    -- The server makes the constraint anew whenever it converts one of its columns, even to the type that it has.
    IF was -> 'key_numbers' = shape -> 'key_numbers' AND was -> 'key_id' <> shape -> 'key_id' AND (
        recomputed AND audit.may_compute(shape -> 'key') OR EXISTS (
            SELECT FROM audit.shape_columns(was) o JOIN audit.shape_columns(shape) n USING (number)
            WHERE shape -> 'key' ? n.name AND o.type_id <> n.type_id AND NOT (o.type ~ alike AND n.type ~ alike)
        )
    ) THEN
        RETURN '[{"change": "rewrite_key"}]';
    END IF;
    RETURN '[]';
END $$;
COMMENT ON FUNCTION audit.key_rewrite IS 'The change to list if a command may have given the key other values.';
-- Sealed and unsealed entries in one order. An entry's place is its seq, or the seq that it would get if all that is
-- visible were sealed now. A place beyond the head therefore means something only within one snapshot.

CREATE VIEW audit.placed AS
SELECT seq AS place, txid, statement, tx_ts, table_id, model, method, action,
    res_id, old_res_id, old_values, new_values, extra_data, salt IS NULL AS erased, record, old_record, run
FROM ONLY audit.entry;
COMMENT ON VIEW audit.placed IS 'Sealed entries, with keys and values exactly as stored.';

CREATE VIEW audit.queued AS
WITH blocks AS (
    SELECT ctid, table_id, origin, txid, rank, lsn, count,
        max(lsn) OVER own AS last_lsn, max(tx_ts) OVER own AS last_change,
        command IS DISTINCT FROM lag(command) OVER (own ORDER BY rank, lsn, ctid) AS opens_statement
    FROM ONLY audit.pending WINDOW own AS (PARTITION BY origin, txid)
), queue AS (
    SELECT ctid, table_id, (SELECT max(seq) FROM ONLY audit.head) + sum(count) OVER earlier - count AS after,
        greatest((SELECT max(tx_ts) FROM ONLY audit.head), max(last_change) OVER earlier) AS tx_ts,
        sum(opens_statement::integer) OVER (PARTITION BY origin, txid ORDER BY rank, lsn, ctid)::integer AS statement
    FROM blocks WINDOW earlier AS (
        ORDER BY origin = (SELECT system_identifier FROM pg_catalog.pg_control_system()), origin, last_lsn, txid, rank,
            lsn, ctid
        ROWS UNBOUNDED PRECEDING
    )
)
SELECT after + line_number AS place, txid, queue.statement, queue.tx_ts, queue.table_id, model,
    nullif(pg_catalog.split_part(line, E'\t', 2), '') AS method, action,
    nullif(pg_catalog.split_part(line, E'\t', 3), '')::json AS res_id,
    nullif(pg_catalog.split_part(line, E'\t', 4), '')::json AS old_res_id,
    nullif(pg_catalog.split_part(line, E'\t', 5), '')::json AS old_values,
    nullif(pg_catalog.split_part(line, E'\t', 6), '')::json AS new_values,
    nullif(pg_catalog.split_part(line, E'\t', 7), '')::json AS extra_data,
    origin, lsn, rank, line_number
-- OFFSET 0 leaves the planner no other join than a fetch by ctid. It has no useful statistics on audit.pending.
FROM queue, LATERAL (SELECT * FROM ONLY audit.pending WHERE ctid = queue.ctid OFFSET 0) block,
    pg_catalog.string_to_table(entries, E'\n') WITH ORDINALITY lines (line, line_number);
COMMENT ON VIEW audit.queued IS 'Unsealed entries, with the place, statement and tx_ts that sealing would give them.';

CREATE FUNCTION audit.role_of(model text, method text, action text) RETURNS text IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN CASE
    WHEN model = 'audit.rule' THEN CASE action WHEN 'snapshot' THEN 'baseline' ELSE 'rule' END
    WHEN model = 'audit' THEN action
    ELSE method
END;
COMMENT ON FUNCTION audit.role_of IS 'What an entry is to its table: a method, an event, "rule" or "baseline".';

CREATE TYPE audit.change AS (
    place bigint, txid bigint, statement integer, tx_ts timestamptz, role text,
    res_id jsonb, old_res_id jsonb, old_values jsonb, new_values jsonb, extra_data jsonb, erased bool
);
COMMENT ON TYPE audit.change IS 'What replaying needs of an entry.';

-- A run has at most 1000 entries, so the one that holds `through` ends before `through` + 1000.
CREATE FUNCTION audit.changes(table_id integer, after bigint, through bigint, roles text[])
    RETURNS SETOF audit.change STABLE LANGUAGE sql
BEGIN ATOMIC
    SELECT e.place, e.txid, e.statement, e.tx_ts, audit.role_of(e.model, e.method, e.action), e.res_id::jsonb,
        e.old_res_id::jsonb, e.old_values::jsonb, e.new_values::jsonb, e.extra_data::jsonb, e.erased
    FROM audit.placed last, LATERAL (
        SELECT * FROM audit.placed
        WHERE place > greatest(last.place - last.run, changes.after) AND place <= least(last.place, through) OFFSET 0
    ) e
    WHERE last.table_id = changes.table_id AND last.run IS NOT NULL
        AND last.place > changes.after AND last.place < through + 1000
        AND audit.role_of(last.model, last.method, last.action) = ANY (roles)
    UNION ALL
    SELECT place, txid, statement, tx_ts, audit.role_of(model, method, action), res_id::jsonb, old_res_id::jsonb,
        old_values::jsonb, new_values::jsonb, extra_data::jsonb, false
    FROM audit.queued q
    WHERE through > (SELECT max(seq) FROM ONLY audit.head) AND q.table_id = changes.table_id
        AND place > changes.after AND place <= through AND audit.role_of(model, method, action) = ANY (roles);
END;
COMMENT ON FUNCTION audit.changes IS 'A table''s entries of some roles between two places, in no order.';

CREATE FUNCTION audit.entries_of_kind(kind text) RETURNS SETOF audit.placed STABLE LANGUAGE sql
BEGIN ATOMIC
    SELECT e.*
    FROM audit.placed last, LATERAL (
        SELECT * FROM audit.placed WHERE place > last.place - last.run AND place <= last.place OFFSET 0
    ) e
    WHERE coalesce(last.method, last.action) = kind AND last.run IS NOT NULL
    UNION ALL
    SELECT place, txid, statement, tx_ts, table_id, model, method, action, res_id, old_res_id, old_values, new_values,
        extra_data, false, NULL, NULL, NULL
    FROM audit.queued WHERE coalesce(method, action) = kind;
END;
COMMENT ON FUNCTION audit.entries_of_kind IS 'Every entry of one method or action, in no order. For the rare kinds.';

CREATE FUNCTION audit.last_place(at timestamptz = 'infinity') RETURNS bigint STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN coalesce(
        (SELECT max(place) FROM audit.queued WHERE tx_ts <= at),
        (SELECT max(seq) FROM audit.head WHERE tx_ts <= at),
        audit.seq_from(at + interval '1 microsecond') - 1
    );
END $$;
COMMENT ON FUNCTION audit.last_place IS 'Where the last transaction whose tx_ts is not after a time ends.';

CREATE VIEW audit.keeping AS
SELECT coalesce((extra_data ->> 'through_seq')::bigint, place) AS since, kept::bool
FROM pg_catalog.unnest('{config,purge}'::text[]) kind, audit.entries_of_kind(kind),
    pg_catalog.json_extract_path_text(CASE model WHEN 'audit' THEN extra_data END, 'kept_in_database') kept
WHERE kept IS NOT NULL;
COMMENT ON VIEW audit.keeping IS 'Whether backend_db was on after each of some places.';

CREATE VIEW audit.last_rules AS
SELECT table_id, tbl, state, log_create, log_write, log_unlink, fields, exclude, mask FROM audit.located;
COMMENT ON VIEW audit.last_rules IS 'What each table''s rule records, removed rules included.';

CREATE FUNCTION audit.table_id_of(tbl regclass) RETURNS integer STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own CONSTANT integer := (SELECT table_id FROM audit.last_rules r WHERE r.tbl = table_id_of.tbl);
    parent regclass;
BEGIN
    IF own IS NOT NULL THEN
        RETURN own;
    ELSIF tbl IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the table must not be null';
    END IF;
    SELECT r.tbl INTO parent FROM pg_partition_ancestors(tbl) JOIN audit.last_rules r ON r.tbl = relid;
    RAISE undefined_object USING
        MESSAGE = format('table "%s" has never had a rule', tbl),
        HINT = coalesce('Its entries are under "' || parent || '".', 'Give it one with audit_add_rule.');
END $$;
COMMENT ON FUNCTION audit.table_id_of IS 'The table_id of a table that has or had a rule. An error for any other.';
-- One record's entries. A record may change its key, and a key may pass to another record, so a key's entries fall
-- into stays: each is the time that one record held it. A key change ends one stay and begins another.
-- No stay outlasts a command that gives the key other columns or other values.

CREATE FUNCTION audit.key_parts(key json, exact bool) RETURNS text[] IMMUTABLE STRICT PARALLEL SAFE LANGUAGE sql
RETURN CASE
    WHEN exact THEN ARRAY[key::text]
    WHEN pg_catalog.json_typeof(key) = 'object' THEN ARRAY(SELECT value FROM pg_catalog.json_each_text(key))
    ELSE ARRAY[key #>> '{}']
END;
COMMENT ON FUNCTION audit.key_parts IS 'What tells a key from others, whatever its columns'' names and types were.';

CREATE FUNCTION audit.rekeyings(table_id integer) RETURNS SETOF bigint STABLE ROWS 1 LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off
    SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT place FROM unnest('{ddl,tamper}'::text[]) kind, audit.entries_of_kind(kind) e
    -- The sum keeps the index on table_id out of the plan.
    WHERE CASE WHEN e.table_id + 0 = rekeyings.table_id AND (method = 'ddl' OR model = 'audit') THEN
        extra_data::jsonb @? '$.changes[*] ? (@.change == "key" || @.change == "rewrite_key")'
    END;
END $$;
COMMENT ON FUNCTION audit.rekeyings IS 'The places after which a key of a table may name another record than before.';

CREATE FUNCTION audit.stay(
    table_id integer, key json, exact bool, span int8range, via bigint, OUT place bigint, OUT other_key text
) RETURNS SETOF record STABLE ROWS 10 LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off
    SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_column
DECLARE
    indexed CONSTANT bigint := audit.record_key(table_id, key);
    parts CONSTANT text[] := audit.key_parts(key, exact);
BEGIN
    RETURN QUERY
    WITH candidates AS (
        SELECT place, txid, statement, tx_ts, method, res_id, old_res_id
        FROM audit.placed WHERE (record = indexed OR old_record = indexed)
            -- Two records may share a number. The sum keeps the index on table_id out of the plan.
            AND table_id + 0 = stay.table_id
        UNION ALL
        SELECT place, txid, statement, tx_ts, method, res_id, old_res_id
        FROM audit.queued WHERE table_id = stay.table_id
            AND indexed IN (audit.record_key(table_id, res_id), audit.record_key(table_id, old_res_id))
    ), touches AS (
        SELECT place, method, min(place) OVER (PARTITION BY txid, statement, tx_ts) AS step,
            CASE WHEN has_it THEN old_res_id ELSE res_id END::text AS other_key,
            CASE
                WHEN method = 'unlink' OR NOT has_it THEN 'leaves'
                WHEN method = 'create' OR old_res_id IS NOT NULL THEN 'arrives'
                ELSE 'stays'
            END AS move
        FROM candidates, LATERAL (SELECT audit.key_parts(res_id, exact) = parts) now (has_it)
        WHERE place <@ span AND (has_it OR audit.key_parts(old_res_id, exact) = parts)
    ), stays AS (
        -- Within a statement, a key is left before it is taken. A record that is deleted and made again is one record.
        SELECT *, count(other_key) OVER (ORDER BY step, move = 'arrives', move = 'leaves', place)
            - (move = 'leaves' AND other_key IS NOT NULL)::integer AS number
        FROM touches
    ), wanted AS (
        SELECT number FROM stays GROUP BY number
        HAVING CASE
            WHEN via IS NOT NULL THEN bool_or(place = via)
            ELSE NOT bool_or(move = 'leaves' AND other_key IS NOT NULL)
                OR number = (SELECT max(number) FROM stays WHERE method IS NOT NULL)
        END
    )
    SELECT place, other_key FROM stays WHERE number = ANY (TABLE wanted);
END $$;
COMMENT ON FUNCTION audit.stay IS
    'The stay under a key that holds the entry `via`. With none: the last stay, and each that no key change ended.';

CREATE FUNCTION audit.trace(table_id integer, key json, via bigint = NULL) RETURNS SETOF bigint STABLE ROWS 10
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    -- In a key that is one jsonb or composite value, names and quotes are part of the value.
    exact CONSTANT bool := EXISTS (
        SELECT FROM audit.last_rules r
            JOIN pg_constraint ON conrelid = r.tbl AND contype = 'p'
            JOIN pg_attribute ON attrelid = conrelid AND conkey = ARRAY[attnum]
        WHERE r.table_id = trace.table_id AND (json_typeof(key) = 'object' OR atttypid = 'jsonb'::regtype)
    );
    span int8range;
BEGIN
    IF key IS NULL THEN
        RETURN;
    END IF;
    SELECT int8range(max(place) FILTER (WHERE via IS NULL OR place < via), min(place) FILTER (WHERE place > via))
    INTO span FROM audit.rekeyings(table_id) place;
    RETURN QUERY
    WITH RECURSIVE walk AS (
        SELECT * FROM audit.stay(table_id, key, exact, span, via)
        UNION
        SELECT onward.*
        FROM walk, audit.stay(table_id, walk.other_key::json, exact, span, walk.place) onward
        WHERE walk.other_key IS NOT NULL
    )
    SELECT DISTINCT place FROM walk ORDER BY place;
END $$;
COMMENT ON FUNCTION audit.trace IS
    'The places of one record''s entries under all its keys, oldest first. `via` is one of them, if given.';

CREATE FUNCTION audit.last_trace(table_id integer, key json) RETURNS SETOF bigint STABLE STRICT ROWS 10
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY SELECT audit.trace(table_id, key);
    IF NOT FOUND THEN
        RETURN QUERY
        SELECT audit.trace(table_id, key, (SELECT max(place) FROM audit.stay(table_id, key, false, '(,)', NULL)));
    END IF;
END $$;
COMMENT ON FUNCTION audit.last_trace IS 'audit.trace for the last record that had a key, whatever the key was then.';

CREATE FUNCTION audit_history(tbl regclass, res_id anycompatible) RETURNS SETOF audit.log STABLE STRICT ROWS 10
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    subject CONSTANT integer := audit.table_id_of(tbl);
    places CONSTANT bigint[] := audit.places_of(tbl, res_id);
BEGIN
    PERFORM audit.warn_of_rekeying(tbl, places);
    RETURN QUERY
    SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id, method, action, user_id,
        user_login, db_user, db_role, client_addr, application, context, old_values, new_values, extra_data, hash,
        old_res_id, withheld
    FROM audit.sealed WHERE seq = ANY (places) ORDER BY seq;

    IF places[cardinality(places)] > (SELECT max(seq) FROM audit.head) THEN
        RETURN QUERY
        WITH own AS MATERIALIZED (
            SELECT place, origin, txid, lsn, rank, line_number FROM audit.queued
            WHERE table_id = subject AND place = ANY (places)
        )
        SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id, method, action, user_id,
            user_login, db_user, db_role, client_addr, application, context, old_values, new_values, extra_data, hash,
            old_res_id, withheld
        FROM audit.unsealed JOIN own USING (origin, txid, lsn, rank, line_number)
        WHERE table_id = subject AND lsn = ANY (ARRAY(SELECT lsn FROM own)) ORDER BY place;
    END IF;
END $$;
COMMENT ON FUNCTION audit_history IS 'One record''s entries, oldest first, across renames and key changes.';
-- Entries in sentences. A value stands as JSON, so that no text in it can pass for a part of the sentence.

CREATE FUNCTION audit.in_words(value jsonb) RETURNS text IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN CASE
    WHEN value = 'null' THEN 'nothing'
    WHEN value @> '{"withheld": "size"}' AND value ? 'sha256' THEN 'a value too large to record'
    WHEN pg_catalog.length(value #>> '{}') <= 200 THEN value::text
    ELSE pg_catalog.to_json(pg_catalog.left(value #>> '{}', 200))::text || '...'
END;
COMMENT ON FUNCTION audit.in_words IS 'A value as chatter shows it.';

CREATE FUNCTION audit.summary(login text, method text, action text, old_values jsonb, new_values jsonb)
    RETURNS text STABLE PARALLEL SAFE LANGUAGE sql
RETURN login || ' ' || CASE method
    WHEN 'create' THEN 'created the record'
    WHEN 'unlink' THEN 'deleted the record'
    WHEN 'write' THEN 'changed ' || coalesce((
        SELECT pg_catalog.string_agg(key || CASE
            WHEN value = '"[masked]"' AND value = old_values -> key THEN ' (masked)'
            WHEN value::text = (old_values -> key)::text THEN ''
            ELSE ' from ' || audit.in_words(old_values -> key) || ' to ' || audit.in_words(value)
        END, ', ' ORDER BY key COLLATE pg_catalog."C")
        FROM pg_catalog.jsonb_each(new_values)
    ), 'the record')
    ELSE coalesce(
        ('{
            "enroll": "enrolled", "pause": "paused", "unpause": "unpaused", "exit": "exited", "approve": "approved",
            "reject": "rejected", "submit": "submitted", "upload": "uploaded a file to",
            "download": "downloaded a file of", "preview": "previewed a file of"
        }'::jsonb ->> action) || ' the record',
        'recorded the action ' || pg_catalog.to_json(action)::text
    )
END;
COMMENT ON FUNCTION audit.summary IS 'An entry of a table in one sentence.';

CREATE VIEW audit.chatter AS
SELECT seq, ts, model, res_id, audit.summary(user_login, method, action, old_values, new_values) AS summary
FROM audit.log
WHERE model NOT IN ('audit', 'audit.rule')
    AND table_id = ANY (ARRAY(SELECT table_id FROM ONLY audit.rule WHERE post_to_chatter AND state <> 'removed'))
    AND res_id IS NOT NULL AND (method IN ('create', 'write', 'unlink') OR action IS NOT NULL);
COMMENT ON VIEW audit.chatter IS 'Each record''s thread in sentences, for the tables whose rule has post_to_chatter.';
-- A table's past in eras. Within one, its columns, its key and its rule stay the same. Eras are worked out backwards
-- from the table as it is now, so they need no entry that has been purged.
--
-- A column is known by its present name in every era. A dropped one gets a name that is too long for any column.

CREATE TYPE audit.era AS (
    after bigint,   -- the place of the entry that opens it, or 0
    through bigint, -- its last place
    names jsonb,    -- each column's name then, and now; NULL if that cannot be told
    key text[],
    tracked text[], -- the columns whose real values its entries hold
    added jsonb,    -- what its rows got in tracked columns that were added later
    retyped text[], -- the columns that were converted to another type later
    baseline text,  -- 'empty', 'snapshot' or 'truncate', if the table's rows are known where it opens
    barrier text,   -- why no replay can pass the entry that opens it
    blind text,     -- why its entries may not be all that happened
    unseen bool,    -- whether a row may have changed, or given way to another, with no entry
    tampered bool   -- whether a tamper entry opens it
);
COMMENT ON TYPE audit.era IS 'A stretch of the trail in which a table''s columns, key and rule stay the same.';

CREATE FUNCTION audit.is_dropped(name text) RETURNS bool IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN pg_catalog.length(name) >= 64;
COMMENT ON FUNCTION audit.is_dropped IS 'Whether an era''s name for a column is that of one that has been dropped.';

CREATE FUNCTION audit.texts(list jsonb) RETURNS text[] IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN ARRAY(SELECT pg_catalog.jsonb_array_elements_text(nullif(list, 'null')));
COMMENT ON FUNCTION audit.texts IS 'The items of a JSON array. None for null.';

CREATE FUNCTION audit.present_names(list jsonb, names jsonb) RETURNS text[] IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN ARRAY(SELECT names ->> name FROM pg_catalog.unnest(audit.texts(list)) name);
COMMENT ON FUNCTION audit.present_names IS 'What some columns of an era are called now.';

CREATE FUNCTION audit.renamed(entry_values jsonb, names jsonb) RETURNS jsonb IMMUTABLE STRICT PARALLEL SAFE LANGUAGE sql
RETURN (
    SELECT coalesce(pg_catalog.jsonb_object_agg(names ->> key, value), '{}')
    FROM pg_catalog.jsonb_each(entry_values) WHERE names ? key
);
COMMENT ON FUNCTION audit.renamed IS 'Values under their columns'' present names, without those that `names` lacks.';

CREATE FUNCTION audit.key_values(res_id jsonb, era audit.era) RETURNS jsonb IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN CASE
    WHEN res_id IS NULL THEN NULL
    WHEN pg_catalog.cardinality((era).key) = 1 THEN pg_catalog.jsonb_set('{}', (era).key, res_id)
    ELSE audit.renamed(res_id, (era).names)
END;
COMMENT ON FUNCTION audit.key_values IS 'A res_id as an object of columns under their present names.';

CREATE FUNCTION audit.under_rule(era audit.era, rule jsonb) RETURNS audit.era IMMUTABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    switch CONSTANT text := (
        SELECT min(name) FROM unnest('{log_create,log_write,log_unlink}'::text[]) name WHERE rule -> name = 'false'
    );
BEGIN
    era.tracked := era.key || ARRAY(
        SELECT now FROM jsonb_each_text(era.names) names (name, now)
        WHERE (coalesce(rule -> 'fields', 'null') = 'null' OR rule -> 'fields' ? name)
            AND name <> ALL (audit.texts(rule -> 'exclude') || audit.texts(rule -> 'mask'))
    );
    era.blind := CASE
        WHEN rule IS NULL THEN 'it had no rule'
        WHEN rule -> 'enabled' = 'false' THEN 'its rule was disabled'
        WHEN era.names IS NULL THEN 'its columns have changed since in a way that the log does not show'
        ELSE 'its rule had ' || switch || ' off'
    END;
    era.unseen := rule IS NULL OR rule @> '{"enabled": false}' OR rule @> '{"log_write": false}'
        OR rule @> '{"log_create": false, "log_unlink": false}';
    RETURN era;
END $$;
COMMENT ON FUNCTION audit.under_rule IS 'An era with what a rule, as an entry holds it, tracks and misses.';

-- One command may drop a column and add another of that name, and its key change names the columns from before both.
CREATE FUNCTION audit.before_ddl(INOUT era audit.era, INOUT rule jsonb, ddl audit.change) IMMUTABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    change jsonb;
    name text;
    list text;
BEGIN
    FOR change IN
        SELECT value FROM jsonb_array_elements(ddl.extra_data -> 'changes')
        ORDER BY array_position('{retype_column,add_column,rename_column,drop_column,key}', value ->> 'change')
    LOOP
        name := coalesce(change ->> 'column', change ->> 'to');
        CASE change ->> 'change'
        WHEN 'retype_column' THEN
            IF ddl.extra_data ? 'break' THEN
                era.retyped := era.retyped || (era.names ->> name);
            END IF;
        WHEN 'add_column' THEN
            IF era.names ->> name = ANY (era.tracked) THEN
                era.added := era.added || jsonb_build_object(era.names ->> name, change -> 'value');
            END IF;
            era.names := era.names - name;
        WHEN 'rename_column' THEN
            era.names := era.names - name || jsonb_build_object(change ->> 'from', era.names -> name);
            FOREACH list IN ARRAY '{fields,exclude,mask}'::text[] LOOP
                CONTINUE WHEN name <> ALL (audit.texts(rule -> list));
                rule := jsonb_set(rule, ARRAY[list], (rule -> list) - name || (change -> 'from'));
            END LOOP;
        WHEN 'drop_column' THEN
            era.names := era.names || jsonb_build_object(name, rpad(name, 64) || ddl.place);
        WHEN 'key' THEN
            era.key := audit.present_names(change -> 'from', era.names);
        WHEN 'rewrite_key' THEN
            era.retyped := era.retyped || era.key;
        ELSE
        END CASE;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.before_ddl IS 'An era and its rule as they were before a ddl entry.';

CREATE FUNCTION audit.present_era(tbl regclass) RETURNS audit.era STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    era audit.era;
BEGIN
    SELECT coalesce(jsonb_object_agg(attname, attname), '{}'), '{}', '{}', audit.last_place()
    INTO era.names, era.added, era.retyped, era.through
    FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped;
    era.key := ARRAY(
        SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
        WHERE conrelid = tbl AND contype = 'p' ORDER BY array_position(conkey, attnum)
    );
    RETURN era;
END $$;
COMMENT ON FUNCTION audit.present_era IS 'A table''s columns and key as they are now.';

CREATE FUNCTION audit.fits(tbl regclass, names jsonb, columns jsonb) RETURNS bool STABLE LANGUAGE sql
RETURN (
    SELECT coalesce(pg_catalog.array_agg(place ORDER BY attnum) = pg_catalog.array_agg(place ORDER BY place), true)
        AND count(place) = count(*)
    FROM pg_catalog.jsonb_each_text(names) JOIN pg_catalog.pg_attribute ON attrelid = tbl AND attname::text = value
        LEFT JOIN pg_catalog.jsonb_array_elements(columns) WITH ORDINALITY listed (col, place) ON col ->> 'name' = key
);
COMMENT ON FUNCTION audit.fits IS 'Whether a rule entry lists the columns that an era expects, in their order.';

CREATE FUNCTION audit.eras(tbl regclass, since bigint = 0) RETURNS audit.era[] STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    era audit.era := audit.present_era(tbl);
    rule jsonb := (
        SELECT to_jsonb(r.*) || jsonb_build_object('enabled', state = 'enabled')
        FROM audit.last_rules r WHERE r.tbl = eras.tbl AND state <> 'removed'
    );
    eras audit.era[] := '{}';
    -- How many of them begin at or after the earliest known time at which the triggers were put right.
    mended integer := 0;
    mark audit.change;
    switched text[];
    earlier record;
BEGIN
    FOR mark IN
        SELECT * FROM audit.changes(audit.table_id_of(tbl), since, era.through, '{rule,baseline,ddl,truncate,tamper}')
        ORDER BY place DESC
    LOOP
        -- While a table has no rule, no ddl entry is written for its columns.
        IF mark.role = 'rule' AND NOT audit.fits(tbl, era.names, mark.extra_data -> 'columns') THEN
            era.names := NULL;
        END IF;
        switched := ARRAY(
            SELECT value ->> 'state' FROM jsonb_array_elements(mark.extra_data -> CASE
                WHEN mark.role = 'ddl' THEN 'changes'
                WHEN mark.extra_data -> 'repaired' = 'false' THEN 'triggers'
            END)
            WHERE value ->> 'trigger' IN ('audit_capture', 'audit_truncate')
        );
        era := audit.under_rule(era, rule);
        era.after := mark.place;
        era.tampered := mark.role = 'tamper';
        era.baseline := CASE
            WHEN mark.role = 'baseline' THEN 'snapshot'
            WHEN mark.role = 'rule' AND mark.extra_data -> 'empty' = 'true' THEN 'empty'
            WHEN mark.role = 'truncate' AND mark.extra_data -> 'partition' IS NULL THEN 'truncate'
        END;
        era.barrier := CASE
            WHEN mark.role = 'truncate' THEN 'TRUNCATE emptied ' || coalesce(mark.extra_data ->> 'partition', 'it')
            WHEN mark.role = 'tamper' THEN 'it had been tampered with'
            WHEN mark.extra_data ? 'break' THEN 'there was a break, ' || (mark.extra_data ->> 'break')
            WHEN switched <> '{}' THEN 'its triggers were switched back on'
            WHEN mark.extra_data -> 'changes' @> '[{"change": "key"}]' THEN 'its primary key was redefined'
        END || format(' (entry %s)', mark.place);
        eras := eras || era;

        IF 'always' <> ANY (switched) THEN
            FOR i IN mended + 1 .. cardinality(eras) LOOP
                eras[i].blind := format('its triggers were off (entry %s)', mark.place);
                eras[i].unseen := true;
            END LOOP;
        END IF;
        IF switched <> '{}' OR mark.role IN ('rule', 'baseline', 'tamper') THEN
            mended := cardinality(eras);
        END IF;

        IF mark.role = 'rule' THEN
            rule := mark.old_values;
            era.key := audit.present_names(mark.extra_data -> 'key', era.names);
        ELSIF mark.role IN ('ddl', 'tamper') THEN
            earlier := audit.before_ddl(era, rule, mark);
            era := earlier.era;
            rule := earlier.rule;
        END IF;
        era.through := mark.place - 1;
    END LOOP;
    era := audit.under_rule(era, rule);
    SELECT since, NULL, NULL, false INTO era.after, era.baseline, era.barrier, era.tampered;
    RETURN eras || era;
END $$;
COMMENT ON FUNCTION audit.eras IS 'A table''s eras from now back to a place.';
-- From where a table's past can be replayed: forwards from the last time that all its rows were known, or else
-- backwards from the next such time, which may be now.

CREATE FUNCTION audit.gap_since(place bigint) RETURNS text STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN (
        SELECT 'backend_db has been off since, so the database lacks entries'
        FROM (SELECT kept, lead(since) OVER (ORDER BY since) AS next FROM audit.keeping) stretches
        WHERE NOT kept AND coalesce(next > place + 1, true) LIMIT 1
    );
END $$;
COMMENT ON FUNCTION audit.gap_since IS 'Why the database may lack entries after a place that it still holds, or NULL.';

CREATE FUNCTION audit.doubt(tbl regclass, at timestamptz, cut bigint, eras audit.era[]) RETURNS text STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
#variable_conflict use_variable
BEGIN
    RETURN coalesce(
        (
            SELECT format('the entries up to %s have been purged', max((extra_data ->> 'through_tx_ts')::timestamptz))
            FROM audit.entries_of_kind('purge') WHERE model = 'audit'
            HAVING at < max((extra_data ->> 'through_tx_ts')::timestamptz)
        ),
        audit.gap_since(cut),
        (SELECT blind FROM unnest(eras) WHERE cut BETWEEN after AND through),
        -- The worker checks at each checkpoint, so tampering began after the last but one before it was found.
        (
            SELECT cause FROM (
                SELECT after, barrier FROM unnest(eras) WHERE tampered AND after > cut
                UNION ALL
                SELECT (eras[1]).through, 'its triggers have been tampered with'
                FROM audit.triggers(ARRAY(SELECT audit.tree(tbl)))
                WHERE ours AND state <> 'always' AND (eras[1]).blind IS NULL
            ) findings (found_at, cause)
            WHERE 2 > (
                SELECT count(*) FROM audit.entries_of_kind('checkpoint')
                WHERE model = 'audit' AND place BETWEEN cut + 1 AND found_at
            )
            ORDER BY found_at LIMIT 1
        )
    );
END $$;
COMMENT ON FUNCTION audit.doubt IS 'Why no replay, from either side, can tell a table''s rows at a time, or NULL.';

CREATE FUNCTION audit.hindrance(table_id integer, eras audit.era[], after bigint, through bigint, columns text[])
    RETURNS text STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN coalesce(
        (
            SELECT cause FROM unnest(eras) era, coalesce(
                CASE WHEN era.after > hindrance.after THEN era.barrier END,
                era.blind,
                (
                    SELECT format('column "%s" was masked or not tracked', name) FROM unnest(columns) name
                    WHERE name <> ALL (era.tracked) AND NOT era.added ? name LIMIT 1
                )
            ) cause
            WHERE era.through >= hindrance.after AND era.after <= hindrance.through AND cause IS NOT NULL
            ORDER BY era.after LIMIT 1
        ),
        (
            SELECT format('entry %s has been erased', place)
            FROM audit.changes(table_id, after, through, '{create,write,unlink,snapshot}') WHERE erased LIMIT 1
        )
    );
END $$;
COMMENT ON FUNCTION audit.hindrance IS 'Why some columns cannot be replayed between two places, or NULL.';

CREATE FUNCTION audit.unreadable(tbl regclass) RETURNS text STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tree CONSTANT oid[] := ARRAY(SELECT audit.tree(tbl));
BEGIN
    IF NOT has_table_privilege(tbl, 'SELECT') OR row_security_active(tbl) THEN
        RETURN 'you may not read all its present rows';
    END IF;
    -- TRUNCATE and rewrites take their old rows from every snapshot. The lock that this query leaves holds them off.
    EXECUTE format('SELECT FROM %s LIMIT 0', tbl);
    IF EXISTS (
        SELECT FROM pg_class WHERE oid = ANY (tree) AND relkind = 'r' AND relfilenode <> pg_relation_filenode(oid)
    ) THEN
        RAISE serialization_failure USING
            MESSAGE = format('table "%s" was truncated or rewritten by a concurrent transaction', tbl),
            HINT = 'Try again.';
    END IF;
    RETURN (SELECT 'its triggers are off' FROM audit.triggers(tree) WHERE ours AND state <> 'always' LIMIT 1);
END $$;
COMMENT ON FUNCTION audit.unreadable IS 'Why the caller cannot replay backwards from a table''s present rows, or NULL.';

CREATE FUNCTION audit.route(
    tbl regclass, eras audit.era[], cut bigint, columns text[], OUT start audit.era, OUT forwards bool, OUT cause text
) STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    table_id CONSTANT integer := audit.table_id_of(tbl);
    earlier text;
    later text;
BEGIN
    SELECT * INTO start FROM unnest(eras) WHERE after <= cut AND baseline IS NOT NULL ORDER BY after DESC LIMIT 1;
    earlier := CASE
        WHEN NOT FOUND THEN 'it had rows that the log never saw, or no longer has'
        WHEN audit.gap_since(start.after) IS NOT NULL THEN 'backend_db was off'
        ELSE audit.hindrance(table_id, eras, start.after, cut, columns)
    END;
    forwards := earlier IS NULL;
    IF forwards THEN
        RETURN;
    END IF;

    SELECT * INTO start FROM unnest(eras)
    WHERE after > cut AND baseline IN ('empty', 'snapshot') ORDER BY after LIMIT 1;
    later := CASE
        WHEN NOT FOUND
            THEN coalesce(audit.hindrance(table_id, eras, cut, (eras[1]).through, columns), audit.unreadable(tbl))
        WHEN start.baseline = 'snapshot' THEN audit.hindrance(table_id, eras, cut, start.through, columns)
        ELSE audit.hindrance(table_id, eras, cut, start.after - 1, columns)
    END;
    cause := 'before then ' || earlier || '; since then ' || later;
END $$;
COMMENT ON FUNCTION audit.route IS
    'The era at whose opening a replay starts (none: the present rows) and its direction, or why there is no way.';
-- Replays entries as a set, with no table to work in, so that it also runs on a standby.

CREATE TYPE audit.move AS (id bigint, step bigint, old_key jsonb, new_key jsonb, old_row jsonb, new_row jsonb);
COMMENT ON TYPE audit.move IS
    'A change to one row, in the replay''s direction. One step''s moves happen at once. A keyed row may be partial.';

CREATE FUNCTION audit.projected(entry_values jsonb, names jsonb, surplus text[]) RETURNS jsonb IMMUTABLE LANGUAGE sql
RETURN CASE WHEN surplus IS NOT NULL THEN entry_values - surplus ELSE audit.renamed(entry_values, names) END;
COMMENT ON FUNCTION audit.projected IS 'audit.renamed, several times faster where it only has to drop known names.';

CREATE FUNCTION audit.moves(
    tbl regclass, eras audit.era[], cut bigint, columns text[], start audit.era, forwards bool
) RETURNS SETOF audit.move STABLE ROWS 100000 LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    table_id CONSTANT integer := audit.table_id_of(tbl);
    first_step CONSTANT bigint := -(2 ^ 62);
    low CONSTANT bigint := CASE WHEN forwards THEN start.after ELSE cut END;
    high CONSTANT bigint := CASE WHEN forwards THEN cut ELSE coalesce(start.after, (eras[1]).through) END;
    sign CONSTANT integer := CASE WHEN forwards THEN 1 ELSE -1 END;
    wanted CONSTANT jsonb := jsonb_object(columns, columns);
    era audit.era;
    names jsonb;
    surplus text[];
    added jsonb;
BEGIN
    IF start.after IS NULL THEN
        -- The rows of a table that inherits from this one have no entries here.
        RETURN QUERY EXECUTE format(
            'SELECT row_number() OVER (), $1, NULL::jsonb, nullif(whole - $2, ''{}''), NULL::jsonb, whole - $3
             FROM (SELECT audit.encode(t.*)::jsonb AS whole FROM %s %s t OFFSET 0) present',
            (SELECT 'ONLY' FROM pg_class WHERE oid = tbl AND relkind <> 'p'), tbl
        ) USING first_step, ARRAY(SELECT jsonb_object_keys((eras[1]).names - (eras[1]).key)),
            ARRAY(SELECT jsonb_object_keys((eras[1]).names - columns));
    END IF;

    FOREACH era IN ARRAY eras LOOP
        CONTINUE WHEN era.through < low OR era.after > high;
        SELECT coalesce(jsonb_object_agg(key, value), '{}') INTO names
        FROM jsonb_each_text(era.names) WHERE wanted ? value;
        surplus := CASE WHEN NOT EXISTS (SELECT FROM jsonb_each_text(names) WHERE key <> value) THEN
            ARRAY(SELECT name FROM jsonb_object_keys(era.names) name WHERE NOT names ? name)
        END;
        added := audit.renamed(era.added, wanted);
        IF era.after = start.after THEN
            RETURN QUERY
            SELECT sign * place, first_step, NULL::jsonb, audit.key_values(res_id, era), NULL::jsonb,
                added || audit.projected(new_values, names, surplus)
            FROM audit.changes(table_id, era.after, era.through, '{snapshot}');
        END IF;
        RETURN QUERY
        SELECT sign * place, sign * min(place) OVER (PARTITION BY txid, statement, tx_ts),
            CASE WHEN forwards THEN old_key ELSE new_key END, CASE WHEN forwards THEN new_key ELSE old_key END,
            CASE WHEN forwards THEN old_row ELSE new_row END, CASE WHEN forwards THEN new_row ELSE old_row END
        FROM audit.changes(table_id, greatest(era.after, low), least(era.through, high), '{create,write,unlink}'),
            LATERAL (
                SELECT CASE
                    WHEN role = 'write' AND res_id IS NOT NULL THEN '{}'
                    ELSE added || coalesce(audit.renamed(extra_data -> 'unchanged', names), '{}')
                END
            ) rest (rest),
            LATERAL (
                SELECT CASE WHEN role <> 'create' THEN audit.key_values(coalesce(old_res_id, res_id), era) END,
                    CASE WHEN role <> 'unlink' THEN audit.key_values(res_id, era) END,
                    rest || audit.projected(old_values, names, surplus),
                    rest || audit.projected(new_values, names, surplus)
            ) sides (old_key, new_key, old_row, new_row);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.moves IS 'The rows where a route starts, and each change on it, under present column names.';

CREATE AGGREGATE audit.merged(jsonb) (SFUNC = pg_catalog.jsonb_concat, STYPE = jsonb);
COMMENT ON AGGREGATE audit.merged(jsonb) IS 'Objects laid one over the other.';

CREATE FUNCTION audit.replay(
    tbl regclass, eras audit.era[], cut bigint, columns text[], start audit.era, forwards bool, keyed bool
) RETURNS SETOF jsonb STABLE LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET jit = off SET enable_mergejoin = off AS $$
BEGIN
    IF NOT keyed THEN
        -- Rows are told apart as text, in which 1.0 is not 1.00.
        RETURN QUERY
        SELECT CASE WHEN copies > 0 THEN whole::jsonb END
        FROM (
            SELECT whole COLLATE "C", sum(weight)
            FROM audit.moves(tbl, eras, cut, columns, start, forwards),
                LATERAL (VALUES (old_row::text, -1), (new_row::text, 1)) sides (whole, weight)
            WHERE whole IS NOT NULL GROUP BY 1
        ) counted (whole, copies), generate_series(1, abs(copies));
        RETURN;
    END IF;

    RETURN QUERY
    WITH RECURSIVE touches AS (
        SELECT id, step, key, phase, patch, old_key IS NOT NULL AS moved
        FROM audit.moves(tbl, eras, cut, columns, start, forwards), LATERAL (VALUES
            (CASE WHEN old_key IS DISTINCT FROM new_key THEN old_key END, -1, NULL),
            (new_key, (old_key IS DISTINCT FROM new_key)::integer, new_row || new_key)
        ) sides (key, phase, patch) -- The phase is -1 for leaving a key, 1 for taking it and 0 for neither.
        WHERE key IS NOT NULL
    ), numbered AS (
        SELECT *, count(*) FILTER (WHERE phase = 1) OVER earlier AS stay, sum(phase) OVER earlier AS holders
        FROM touches WINDOW earlier AS (PARTITION BY key ORDER BY step, abs(phase), phase, id ROWS UNBOUNDED PRECEDING)
    ), stays AS MATERIALIZED (
        SELECT max(id) FILTER (WHERE phase = 1) AS arrival, bool_or(moved AND phase = 1) AS moved,
            max(id) FILTER (WHERE phase = -1) AS departure, audit.merged(patch ORDER BY step, id) AS patch,
            bool_and(holders = (phase >= 0)::integer) AS sound
        FROM numbered GROUP BY key, stay
    ), lineage AS (
        SELECT arrival, moved, patch FROM stays WHERE departure IS NULL
        UNION ALL
        SELECT stays.arrival, stays.moved, stays.patch || lineage.patch
        FROM lineage JOIN stays ON stays.departure = lineage.arrival
    )
    SELECT NULL FROM stays WHERE NOT sound
    UNION ALL
    SELECT patch FROM lineage WHERE NOT moved AND NOT EXISTS (SELECT FROM stays WHERE NOT sound);
END $$;
COMMENT ON FUNCTION audit.replay IS 'The rows where a route ends. A NULL means that the entries contradict each other.';
-- Time travel, and the snapshots that it can start from.

CREATE FUNCTION audit.decode(blank anyelement, row_values jsonb) RETURNS anyelement STABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_decode';
COMMENT ON FUNCTION audit.decode IS
    'A table''s row with recorded values in it. Domain checks run as the table''s owner.';

CREATE FUNCTION audit.row_of(blank anyelement, row_values jsonb) RETURNS anyelement STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    result ALIAS FOR $0;
    name text;
    read_back jsonb;
BEGIN
    IF row_values @? 'strict $.* ? (@.withheld == "size" && exists (@.sha256))' THEN
        SELECT min(key) INTO name FROM jsonb_each(row_values) WHERE value ->> 'withheld' = 'size';
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('a value of column "%s" of table "%s" was withheld for its size', name, pg_typeof(blank)),
            HINT = 'Raise max_entry_bytes to record such values from now on.';
    END IF;
    result := audit.decode(blank, row_values);
    -- A type that has changed since may round a value, or pass over a part of it, without an error.
    read_back := audit.encode(result);
    IF NOT read_back @> row_values THEN
        SELECT min(key) INTO name FROM jsonb_each(row_values)
        WHERE NOT read_back -> key @> value AND read_back ->> key IS DISTINCT FROM value #>> '{}';
        IF name IS NOT NULL THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('column "%s" of table "%s" can no longer hold a value it had', name, pg_typeof(blank)),
                DETAIL = 'Its type has changed since.', HINT = 'Read the value in audit_history.';
        END IF;
    END IF;
    RETURN result;
END $$;
COMMENT ON FUNCTION audit.row_of IS 'A table''s row that holds exactly these recorded values, or an error.';

CREATE FUNCTION audit_as_of(tbl anyelement, at timestamptz) RETURNS SETOF anyelement STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation CONSTANT regclass := (SELECT nullif(typrelid, 0) FROM pg_type WHERE oid = pg_typeof(tbl));
    blank ALIAS FOR $0;
    cut bigint;
    eras audit.era[];
    era audit.era;
    columns text[];
    dropped_key text[];
    route record;
    cause text;
    row_values jsonb;
BEGIN
    IF relation IS NULL THEN
        RAISE wrong_object_type USING
            MESSAGE = format('type "%s" is not a table', pg_typeof(tbl)),
            HINT = 'Name the table by its row type: audit_as_of(NULL::person, ...).';
    ELSIF at IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the time must not be null';
    END IF;
    eras := audit.eras(relation);
    -- Unlike NULL, a row of nulls is not held to its domains, so a masked column may be one that is NOT NULL.
    EXECUTE format('SELECT ($1::%s).*', pg_typeof(tbl)) INTO blank USING blank;
    IF NOT audit.encode(blank)::jsonb ?& ARRAY(SELECT jsonb_object_keys((eras[1]).names)) THEN
        RAISE serialization_failure USING
            MESSAGE = format('table "%s" was altered by a concurrent transaction', relation), HINT = 'Try again.';
    END IF;

    cut := audit.last_place(at);
    SELECT * INTO era FROM unnest(eras) WHERE cut BETWEEN after AND through;
    columns := ARRAY(SELECT DISTINCT name FROM unnest(era.tracked) name WHERE NOT audit.is_dropped(name));
    dropped_key := ARRAY(SELECT unnest(era.key) EXCEPT SELECT unnest(columns));
    cause := audit.doubt(relation, at, cut, eras);
    IF cause IS NULL THEN
        route := audit.route(relation, eras, cut, columns);
        cause := route.cause;
    END IF;
    IF cause IS NULL THEN
        FOR row_values IN
            SELECT audit.replay(relation, eras, cut, columns, route.start, route.forwards, era.key <> '{}')
        LOOP
            IF row_values IS NULL THEN
                cause := 'its entries contradict each other, so some change has none';
                EXIT;
            END IF;
            RETURN NEXT audit.row_of(blank, row_values - dropped_key);
        END LOOP;
    END IF;
    IF cause IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('cannot tell what table "%s" held at %s: %s', relation, at, cause),
            HINT = 'Choose another time. audit_snapshot gives later times a baseline.';
    END IF;
END $$;
COMMENT ON FUNCTION audit_as_of IS
    'A table''s rows as they were at a time, or an error that says why they are not known.';

-- ALTER TABLE is the one way for SQL to ask the server this. It checks that first, and then fails for the name.
CREATE FUNCTION audit.is_in_use(tbl regclass) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('ALTER TABLE ONLY %s VALIDATE CONSTRAINT %I', tbl, gen_random_uuid());
    RETURN false;
EXCEPTION
    WHEN object_in_use THEN RETURN true;
    WHEN undefined_object THEN RETURN false;
END $$;
COMMENT ON FUNCTION audit.is_in_use IS
    'Whether a running statement has a table open, or its triggers are still to fire.';

CREATE FUNCTION audit.snapshot(tbl regclass) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule;
BEGIN
    PERFORM audit.table_id_of(tbl);
    IF NOT has_table_privilege(audit.caller(), tbl, 'SELECT') OR audit.hides_rows(tbl, audit.caller()) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', tbl),
            DETAIL = 'A snapshot puts all its rows in the log.', HINT = 'Use a role that may read all of them.';
    END IF;
    -- Under the lock, every change is either in the snapshot or after it in the trail.
    rule := audit.lock_rule(tbl);
    IF rule.state <> 'enabled' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('the rule of table "%s" is %s', tbl, rule.state),
            HINT = 'Call audit_enable_rule or audit_add_rule first.';
    END IF;
    -- The rows that a running statement is yet to write would come before the baseline, and not be in it.
    IF EXISTS (
        SELECT FROM pg_locks
        WHERE CASE
            WHEN pid = pg_backend_pid() AND mode = 'RowExclusiveLock' AND relation IN (SELECT audit.tree(tbl))
            THEN audit.is_in_use(relation)
        END
    ) THEN
        RAISE object_in_use USING
            MESSAGE = format('cannot take a snapshot of table "%s" while a change to it is under way', tbl),
            HINT = 'Call audit_snapshot in a statement of its own, after any deferred triggers have fired.';
    END IF;
    -- This entry is the baseline of a table with no rows too, and a purge that takes any of the rows takes it first.
    PERFORM audit.emit('audit.rule', action => 'snapshot', table_id => rule.table_id,
        extra_data => jsonb_build_object('model', rule.model));
    RETURN audit.snapshot_rows(tbl);
END $$;
COMMENT ON FUNCTION audit.snapshot IS 'The work of audit_snapshot.';

CREATE FUNCTION audit_snapshot(tbl regclass) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_snapshot IS 'Records each present row of a table, as a baseline. Returns how many.';
-- Undoes one entry with an ordinary statement, which runs with the caller's rights and is recorded like any other.

CREATE FUNCTION audit.refuse_revert(seq bigint, cause text) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = format('cannot revert entry %s: %s', seq, cause),
        HINT = 'Read the record''s entries in audit_history, and make the change by hand.';
END $$;
COMMENT ON FUNCTION audit.refuse_revert IS 'Raises audit_revert''s refusal.';

CREATE TYPE audit.reversal AS (
    seq bigint, tbl regclass, method text, res_id json, eras audit.era[],
    old_row jsonb, -- what to put back
    new_row jsonb, -- what the entry left
    locator jsonb  -- the values that find the row: its key, or with no key all of them
);
COMMENT ON TYPE audit.reversal IS 'An entry that may be reverted, with its values under present column names.';

CREATE FUNCTION audit.reversal_of(seq bigint) RETURNS audit.reversal STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    entry audit.placed;
    undo audit.reversal;
    era audit.era;
    present jsonb;
    listed text[];
BEGIN
    SELECT * INTO entry FROM audit.placed WHERE place = seq;
    IF NOT FOUND THEN
        RAISE undefined_object USING
            MESSAGE = format('entry %s is not in the log', coalesce(seq::text, 'NULL')),
            HINT = 'It may have been purged. A new entry has no seq until it is sealed: audit_flush waits for that.';
    END IF;
    undo := (seq, (SELECT tbl FROM audit.last_rules WHERE table_id = entry.table_id), entry.method, entry.res_id, NULL,
        NULL, NULL, NULL);
    PERFORM audit.refuse_revert(seq, cause) FROM coalesce(CASE
        WHEN (audit.role_of(entry.model, entry.method, NULL) IN ('create', 'write', 'unlink')) IS NOT TRUE
            OR entry.table_id IS NULL THEN 'it is not a create, write or unlink of a row'
        WHEN entry.erased THEN 'it has been erased'
        WHEN undo.tbl IS NULL THEN format('table "%s" has been dropped', entry.model)
    END, audit.gap_since(seq)) cause WHERE cause IS NOT NULL;

    undo.eras := audit.eras(undo.tbl, seq);
    era := undo.eras[cardinality(undo.eras)];
    present := (SELECT jsonb_object_agg(key, value) FROM jsonb_each_text(era.names) WHERE NOT audit.is_dropped(value));
    undo.old_row := audit.renamed(entry.old_values::jsonb, present);
    undo.new_row := audit.renamed(entry.new_values::jsonb, present);
    listed := ARRAY(SELECT jsonb_object_keys(coalesce(undo.old_row, undo.new_row)));
    PERFORM audit.refuse_revert(seq, cause) FROM coalesce(
        CASE
            WHEN era.names IS NULL THEN era.blind
            WHEN era.key IS DISTINCT FROM (undo.eras[1]).key THEN 'the table''s primary key has been redefined since'
            WHEN entry.res_id IS NOT NULL AND era.key = '{}' THEN 'the table lacks the primary key that it had'
            WHEN listed = '{}' AND entry.method = 'write' THEN 'the columns that it changed have been dropped'
        END,
        (SELECT format('column "%s" is masked', name) FROM unnest(listed) name WHERE name <> ALL (era.tracked) LIMIT 1),
        (
            SELECT format('column "%s" has been converted to another type since', name)
            FROM unnest(listed || era.key) name WHERE name = ANY (era.retyped) LIMIT 1
        )
    ) cause WHERE cause IS NOT NULL;

    undo.locator := coalesce(
        audit.key_values(entry.res_id::jsonb, era),
        audit.renamed(coalesce(entry.extra_data::jsonb -> 'unchanged', '{}'), present)
            || coalesce(undo.new_row, undo.old_row)
    );
    IF entry.res_id IS NULL AND NOT (
        SELECT coalesce(bool_and(undo.locator ? name AND name = ANY (era.tracked)), false)
        FROM jsonb_each_text(present) names (_, name)
    ) THEN
        PERFORM audit.refuse_revert(seq, 'the table has no primary key, and a column is masked or not tracked');
    ELSIF entry.method = 'unlink' THEN
        undo.old_row := undo.old_row || undo.locator;
    END IF;
    RETURN undo;
END $$;
COMMENT ON FUNCTION audit.reversal_of IS 'Reads an entry for audit_revert, or refuses it.';

-- The statements take the locator as $1, the old values as $2, and the row that was found as $3 and $4.
CREATE FUNCTION audit.revert_statements(undo audit.reversal, OUT find text, OUT change text) STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target CONSTANT text := audit.own_rows(undo.tbl);
    blank CONSTANT text := audit.blank_row(undo.tbl);
    found_row CONSTANT text := 't.tableoid OPERATOR(pg_catalog.=) $3 AND t.ctid OPERATOR(pg_catalog.=) $4';
    -- With no key, columns are compared as recorded, since they may have no equality.
    located CONSTANT text := audit.key_condition(undo.tbl, format('audit.row_of(%s, $1)', blank));
    columns text;
    old_values text;
BEGIN
    find := format(
        'SELECT t.tableoid, t.ctid, audit.encode(t.*)::pg_catalog.jsonb FROM %s t WHERE %s LIMIT 1',
        target, coalesce(located, 'audit.holds(audit.encode(t.*)::pg_catalog.jsonb, $1)')
    );

    -- In a column that cannot be NULL, a recorded null is JSON's.
    SELECT string_agg(quote_ident(attname), ', '), string_agg(format(CASE
        WHEN attnotnull AND typoutput IN ('json_out'::regproc, 'jsonb_out'::regproc) THEN 'coalesce(%I, ''null'')'
        ELSE '%I'
    END, attname), ', ')
    INTO columns, old_values
    FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
    WHERE attrelid = undo.tbl AND undo.old_row ? attname AND attgenerated = '';
    IF columns IS NULL AND undo.method <> 'create' THEN
        PERFORM audit.refuse_revert(undo.seq, 'it lists only generated columns');
    END IF;
    change := CASE undo.method
        WHEN 'create' THEN format('DELETE FROM %s t WHERE %s', target, found_row)
        WHEN 'write' THEN format(
            'UPDATE %s t SET (%s) = (SELECT %s FROM audit.row_of(%s, $2)) WHERE %s',
            target, columns, old_values, blank, found_row
        )
        ELSE format(
            'INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %s FROM audit.row_of(%s, $2)',
            undo.tbl, columns, old_values, blank
        )
    END;
END $$;
COMMENT ON FUNCTION audit.revert_statements IS 'The statements that find an entry''s row and change it back.';

CREATE FUNCTION audit.holds(whole jsonb, part jsonb) RETURNS bool IMMUTABLE STRICT PARALLEL SAFE LANGUAGE sql
RETURN (whole || part)::text = whole::text;
COMMENT ON FUNCTION audit.holds IS 'Whether a row has exactly these values in these columns.';

CREATE FUNCTION audit.check_unchanged(undo audit.reversal, present_row jsonb) RETURNS void STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    table_id CONSTANT integer := audit.table_id_of(undo.tbl);
    era CONSTANT audit.era := undo.eras[cardinality(undo.eras)];
    places bigint[];
    left_behind jsonb;
    replaced bool;
    lost text;
BEGIN
    IF undo.method = 'unlink' THEN
        IF present_row IS NOT NULL THEN
            PERFORM audit.refuse_revert(undo.seq, 'the row has changed since: it is there again');
        END IF;
        SELECT string_agg(format('"%s"', value), ', ') INTO lost
        FROM jsonb_each_text(era.names) WHERE NOT audit.is_dropped(value) AND NOT undo.old_row ? value;
        IF lost IS NOT NULL THEN
            RAISE WARNING 'entry % has no value for %', undo.seq, lost
                USING DETAIL = 'A column that was not tracked gets its default.';
        END IF;
        RETURN;
    ELSIF present_row IS NULL THEN
        PERFORM audit.refuse_revert(undo.seq, 'the row has changed since: it is gone, or you cannot see it');
    END IF;

    places := ARRAY(SELECT audit.trace(table_id, undo.res_id));
    -- What a column was after the entry is the old value of its next change. A row that was changed back is unchanged.
    SELECT coalesce(audit.merged(audit.renamed(old_values::jsonb, names) ORDER BY place DESC), '{}') || undo.new_row,
        count(*) FILTER (WHERE method = 'create') > count(*) FILTER (WHERE method = 'unlink')
    INTO left_behind, replaced
    FROM (
        SELECT place, method, old_values FROM audit.placed WHERE place = ANY (places)
        UNION ALL
        SELECT place, method, old_values FROM audit.queued WHERE place = ANY (places)
    ) later JOIN unnest(undo.eras) ON place BETWEEN after AND through
    WHERE place > undo.seq;
    left_behind := left_behind
        - ARRAY(SELECT name FROM jsonb_object_keys(left_behind) name WHERE audit.is_dropped(name));
    IF undo.res_id IS NOT NULL AND undo.seq <> ALL (places) OR NOT audit.holds(present_row, left_behind) THEN
        PERFORM audit.refuse_revert(undo.seq, 'the row has changed since');
    ELSIF replaced THEN
        PERFORM audit.refuse_revert(undo.seq, 'the row has changed since: another has taken its key');
    END IF;

    -- A time with no entries leaves no doubt about a row whose every value has just been compared.
    PERFORM audit.refuse_revert(undo.seq, 'the row may have changed since: ' || cause) FROM (
        SELECT coalesce(barrier, blind) FROM unnest(undo.eras)
        WHERE barrier IS NOT NULL OR unseen AND NOT (left_behind || undo.locator) ?& ARRAY(
            SELECT name FROM unnest(era.tracked) name WHERE NOT audit.is_dropped(name)
        )
        ORDER BY after LIMIT 1
    ) doubts (cause);
END $$;
COMMENT ON FUNCTION audit.check_unchanged IS 'Refuses a revert unless the row is as the entry left it.';

CREATE FUNCTION audit.check_exact(undo audit.reversal) RETURNS void STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    col record;
BEGIN
    FOR col IN
        WITH RECURSIVE layers AS (
            SELECT attnum, atttypid AS type, false AS in_array, false AS required
            FROM pg_attribute WHERE attrelid = undo.tbl AND undo.old_row ? attname AND attgenerated = ''
            UNION ALL
            SELECT attnum, greatest(typbasetype, typelem), in_array OR typelem <> 0, required OR typnotnull
            FROM layers JOIN pg_type ON oid = type WHERE greatest(typbasetype, typelem) <> 0
        )
        SELECT attname, attnotnull, attidentity, in_array, required, undo.old_row -> attname::text AS value,
            type IN ('json'::regtype, 'jsonb'::regtype) AS is_json
        FROM layers JOIN pg_attribute USING (attnum) WHERE attrelid = undo.tbl ORDER BY attnum
    LOOP
        PERFORM audit.refuse_revert(undo.seq, format(cause, col.attname)) FROM coalesce(CASE
            WHEN undo.method = 'write' AND col.attidentity = 'a'
                THEN 'column "%s" is GENERATED ALWAYS, so no update can set it'
            WHEN col.value::text = (undo.new_row -> col.attname::text)::text
                THEN 'column "%s" changed in a way that JSON does not show'
            WHEN col.is_json AND col.in_array AND col.value @? 'strict $[*] ? (@.type() == "array")'
                THEN 'column "%s" held either JSON arrays or more dimensions, which are recorded alike'
            WHEN col.is_json AND col.required AND col.value = 'null' AND NOT col.in_array
                THEN 'column "%s" held JSON''s null, which cannot be read back into its domain'
        END) cause WHERE cause IS NOT NULL;
        IF col.is_json AND (CASE
            WHEN col.in_array THEN col.value @> '[null]' ELSE col.value = 'null' AND NOT col.attnotnull
        END) THEN
            RAISE WARNING 'column "%" gets NULL where it may have held JSON''s null', col.attname
                USING DETAIL = format('Entry %s records the two alike.', undo.seq);
        END IF;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.check_exact IS 'Refuses a revert, or warns, where an old value cannot be put back exactly.';

-- This one keeps the caller's search_path, on which the table's triggers and policies may rely.
CREATE FUNCTION audit_revert(seq bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    undo CONSTANT audit.reversal := audit.reversal_of(seq);
    statements CONSTANT record := audit.revert_statements(undo);
    part pg_catalog.oid;
    version pg_catalog.tid;
    present_row pg_catalog.jsonb;
    changed bigint;
BEGIN
    EXECUTE statements.find INTO part, version, present_row USING undo.locator;
    PERFORM audit.check_unchanged(undo, present_row);
    PERFORM audit.check_exact(undo);
    -- A change that commits meanwhile gives the row another ctid, and this then finds none.
    EXECUTE statements.change USING undo.locator, undo.old_row, part, version;
    GET DIAGNOSTICS changed = ROW_COUNT;
    IF changed OPERATOR(pg_catalog.=) 0 THEN
        PERFORM audit.refuse_revert(seq, 'the row has changed since, or a trigger or a policy kept it as it is');
    END IF;
END $$;
COMMENT ON FUNCTION audit_revert IS 'Undoes one create, write or unlink with the caller''s own rights.';
-- Which record an id names. It is a key of the table as it is now, or a row of audit.log, which names its own record
-- whatever has become of the key.

CREATE FUNCTION audit.blank_row(tbl regclass) RETURNS text STABLE LANGUAGE sql
RETURN pg_catalog.format(
    'ROW((NULL::%1$s).*)::%1$s', (SELECT reltype::regtype FROM pg_catalog.pg_class WHERE oid = tbl)
);
COMMENT ON FUNCTION audit.blank_row IS 'SQL for a table''s row of nulls.';

CREATE FUNCTION audit.own_rows(tbl regclass) RETURNS text STABLE LANGUAGE sql
RETURN pg_catalog.concat((SELECT 'ONLY ' FROM pg_catalog.pg_class WHERE oid = tbl AND relkind <> 'p'), tbl);
COMMENT ON FUNCTION audit.own_rows IS
    'SQL for a table with its partitions, and without the tables that inherit from it.';

CREATE FUNCTION audit.key_condition(tbl regclass, source text) RETURNS text STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT string_agg(format(
            't.%1$I OPERATOR(%2$s.%3$s) (SELECT %1$I FROM %4$s)', attname, oprnamespace::regnamespace, oprname, source
        ), ' AND ')
        FROM pg_index, unnest(indkey::int2[], indclass::oid[]) parts (number, class)
            JOIN pg_attribute ON attrelid = tbl AND attnum = number
            JOIN pg_opclass c ON c.oid = class
            JOIN pg_amop
                ON (amopfamily, amoplefttype, amoprighttype, amopstrategy) = (opcfamily, opcintype, opcintype, 3)
            JOIN pg_operator o ON o.oid = amopopr
        WHERE indrelid = tbl AND indisprimary
    );
END $$;
COMMENT ON FUNCTION audit.key_condition IS
    'SQL that compares the keys of "t" and another row as the index does, or NULL.';

CREATE FUNCTION audit.live_key(tbl regclass, key json) RETURNS json STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    columns CONSTANT text[] := ARRAY(
        SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
        WHERE conrelid = tbl AND contype = 'p'
    );
    single CONSTANT bool := cardinality(columns) = 1;
    live jsonb;
BEGIN
    IF columns = '{}' OR row_security_active(tbl) OR EXISTS (
        SELECT FROM pg_class WHERE oid = ANY (ARRAY(SELECT audit.tree(tbl)::oid)) AND (
            relpersistence = 'u' AND pg_is_in_recovery()
            OR oid = tbl AND NOT (has_table_privilege(oid, 'SELECT') AND has_schema_privilege(relnamespace, 'USAGE'))
        )
    ) THEN
        RETURN NULL;
    END IF;
    EXECUTE format(
        'SELECT audit.encode(t.%s) FROM %s t WHERE %s', CASE WHEN single THEN quote_ident(columns[1]) ELSE '*' END,
        audit.own_rows(tbl), audit.key_condition(tbl, format('audit.decode(%s, $1)', audit.blank_row(tbl)))
    ) INTO live USING CASE WHEN single THEN jsonb_build_object(columns[1], key) ELSE key::jsonb END;
    RETURN audit.key_of(tbl, live);
END $$;
COMMENT ON FUNCTION audit.live_key IS
    'A key as its row spells it (3.0 for 3), if there is one that the caller may read.';

CREATE FUNCTION audit.places_of(tbl regclass, res_id anycompatible) RETURNS bigint[] STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    subject CONSTANT integer := audit.table_id_of(tbl);
    entry audit.placed;
    key json;
BEGIN
    IF pg_typeof(res_id) <> 'audit.log'::regtype THEN
        key := audit.key_of(tbl, res_id);
        RETURN ARRAY(
            SELECT DISTINCT place
            FROM (SELECT key::text UNION SELECT audit.live_key(tbl, key)::text) spellings (spelling),
                audit.trace(subject, spelling::json) place
            ORDER BY place
        );
    END IF;

    SELECT * INTO entry FROM audit.placed WHERE place = (places_of.res_id).seq;
    IF entry.table_id IS DISTINCT FROM subject OR entry.model IN ('audit', 'audit.rule')
        OR entry.method IN ('ddl', 'truncate')
    THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('the entry is not a sealed one about a record of table "%s"', tbl),
            HINT = 'Pass a row of audit.log that has a seq. audit_flush waits until each has.';
    END IF;
    RETURN CASE
        WHEN entry.res_id IS NULL THEN ARRAY[entry.place]
        ELSE ARRAY(SELECT audit.trace(subject, entry.res_id, entry.place))
    END;
END $$;
COMMENT ON FUNCTION audit.places_of IS 'The places of the entries of the record that an id names, oldest first.';

CREATE FUNCTION audit.open_ends(places bigint[], OUT before bigint, OUT after bigint) STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    first CONSTANT bigint := places[1];
    last CONSTANT bigint := places[cardinality(places)];
BEGIN
    IF first IS NULL THEN
        before := audit.last_place() + 1;
        RETURN;
    END IF;
    SELECT min(place) FILTER (WHERE place = first AND method IS DISTINCT FROM 'create'),
        min(place) FILTER (WHERE place = last AND method IS DISTINCT FROM 'unlink')
    INTO before, after
    FROM (
        SELECT place, method FROM audit.placed WHERE place IN (first, last)
        UNION ALL
        SELECT place, method FROM audit.queued WHERE place IN (first, last) AND last > (SELECT max(seq) FROM audit.head)
    ) ends;
END $$;
COMMENT ON FUNCTION audit.open_ends IS
    'A record''s first place unless it is a create, and its last unless it is an unlink.';

CREATE FUNCTION audit.warn_unreached(tbl regclass, side text, cause text) RETURNS void STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE WARNING USING
        MESSAGE = format('%s entries of this record of table "%s" may not have been reached', side, tbl),
        DETAIL = format('It may have had another key, since %s.', cause),
        HINT = 'Find such an entry in audit.log, and pass that row as the id.';
END $$;
COMMENT ON FUNCTION audit.warn_unreached IS 'Raises the warning that a record may have earlier or later entries.';

CREATE FUNCTION audit.warn_of_rekeying(tbl regclass, places bigint[]) RETURNS void STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rekeyings CONSTANT bigint[] := ARRAY(SELECT audit.rekeyings(audit.table_id_of(tbl)));
BEGIN
    IF rekeyings <> '{}' THEN
        PERFORM audit.warn_unreached(tbl, side, format('entry %s redefined or rewrote the primary key', place))
        FROM audit.open_ends(places), LATERAL (
            SELECT 'earlier', max(place) FROM unnest(rekeyings) place WHERE place < before
            UNION ALL
            SELECT 'later', min(place) FROM unnest(rekeyings) place WHERE place > after
        ) cuts (side, place)
        WHERE place IS NOT NULL;
    END IF;
END $$;
COMMENT ON FUNCTION audit.warn_of_rekeying IS 'Warns if a record was there when its table''s key took another meaning.';
-- Retention. Only the oldest entries go, so what remains is one chain, and a purge entry accounts for its start.

CREATE VIEW audit.owed AS
SELECT pg_catalog.format(CASE
        WHEN c.retired_at IS NOT NULL THEN 'a former destination of backend "%s"'
        WHEN b.enabled THEN 'backend "%s"'
        ELSE 'switched-off backend "%s"'
    END, backend) AS destination,
    coalesce(c.delivered_seq, 0) AS after,
    CASE WHEN c.retired_at IS NOT NULL OR NOT b.enabled THEN c.until_seq END AS through
FROM (
    SELECT backend, delivered_seq, until_seq, retired_at FROM ONLY audit.cursor
    UNION ALL
    SELECT backend, NULL, 0, NULL FROM audit.read_backends()
    WHERE backend NOT IN (SELECT backend FROM ONLY audit.cursor WHERE retired_at IS NULL)
) c JOIN audit.read_backends() b USING (backend)
-- The worker sets until_seq when it learns of a switch, and lowers it when it gives a destination up.
WHERE backend <> 'db' AND (b.enabled AND c.retired_at IS NULL OR c.until_seq IS NULL OR c.until_seq > c.delivered_seq);
COMMENT ON VIEW audit.owed IS
    'Each destination that is owed the entries after a seq, perhaps up to another. They are neither purged nor erased.';

CREATE FUNCTION audit.remove_oldest(before timestamptz, max_batches integer, OUT removed bigint, OUT more bool)
    LANGUAGE plpgsql AS $$
DECLARE
    batch CONSTANT integer := 10000;
    bound CONSTANT bigint := least(audit.seq_from(before) - 1, (SELECT min(after) FROM audit.owed));
    first bigint := (SELECT min(seq) FROM ONLY audit.entry);
    last record;
    kept bool;
    count bigint;
BEGIN
    removed := 0;
    SELECT seq, hash, tx_ts INTO last FROM ONLY audit.entry
    WHERE seq <= least(bound, first + batch::bigint * max_batches - 1) ORDER BY seq DESC LIMIT 1;
    more := FOUND AND EXISTS (SELECT FROM ONLY audit.entry WHERE seq > last.seq AND seq <= bound);
    IF NOT FOUND THEN
        RETURN;
    END IF;

    SELECT k.kept INTO kept FROM audit.keeping k WHERE since <= last.seq ORDER BY since DESC LIMIT 1;
    WHILE first <= last.seq LOOP
        DELETE FROM ONLY audit.entry WHERE seq BETWEEN first AND least(first + batch - 1, last.seq);
        GET DIAGNOSTICS count = ROW_COUNT;
        removed := removed + count;
        first := (SELECT min(seq) FROM ONLY audit.entry WHERE seq >= first + batch);
    END LOOP;
    -- A concurrent purge may have taken them all.
    IF removed > 0 THEN
        UPDATE ONLY audit.entry SET prev = last.hash WHERE seq = last.seq + 1 AND prev IS NULL;
        PERFORM audit.emit('audit', action => 'purge', extra_data => jsonb_build_object(
            'through_seq', last.seq, 'through_tx_ts', audit.encode(last.tx_ts), 'entries', removed,
            'kept_in_database', coalesce(kept, true)
        ));
    END IF;
END $$;
COMMENT ON FUNCTION audit.remove_oldest IS 'Removes delivered entries from before a time, and writes the purge entry.';

CREATE FUNCTION audit.purge(before timestamptz) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    removed bigint;
    behind text;
BEGIN
    IF before IS NULL THEN
        RAISE null_value_not_allowed USING
            MESSAGE = 'the time must not be null', HINT = 'Give the time before which entries are to be removed.';
    END IF;
    removed := (audit.remove_oldest(before, NULL)).removed;
    SELECT string_agg(DISTINCT destination, ', ') INTO behind FROM audit.owed
    WHERE (SELECT tx_ts FROM ONLY audit.entry WHERE seq > after ORDER BY seq LIMIT 1) < before;
    IF behind IS NOT NULL THEN
        RAISE WARNING 'entries that % has not yet had were kept', behind
            USING HINT = 'audit.status says why it is behind. Purge again when it has caught up.';
    END IF;
    RETURN removed;
END $$;
COMMENT ON FUNCTION audit.purge IS 'The work of audit_purge.';

CREATE FUNCTION audit_purge(before timestamptz) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_purge IS
    'Removes the entries from before a time that every backend has had. Returns how many.';

-- The cap keeps the time within a timestamp's range.
CREATE FUNCTION audit.retain(days integer) RETURNS bool LANGUAGE sql
RETURN (audit.remove_oldest(pg_catalog.now() - least(days, 1000000) * interval '24 hours', 1)).more;
COMMENT ON FUNCTION audit.retain IS 'One batch of retention_days, for the worker. True if more is due.';
-- Erasure. An entry keeps its head and two salted digests, so the chain holds; the salt goes, so they reveal nothing.

-- Being STABLE, this reads the entries and the head in one snapshot.
CREATE FUNCTION audit.erasable(tbl regclass, res_id anycompatible, OUT seqs bigint[], OUT awaited text) STABLE
    LANGUAGE plpgsql AS $$
BEGIN
    seqs := audit.places_of(tbl, res_id);
    SELECT destination INTO awaited
    FROM (TABLE audit.owed UNION ALL SELECT 'backend "db"', max(seq), NULL FROM ONLY audit.head) destinations
    WHERE EXISTS (SELECT FROM unnest(seqs) seq WHERE seq > after AND seq <= coalesce(through, seq))
    ORDER BY after LIMIT 1;
END $$;
COMMENT ON FUNCTION audit.erasable IS 'A record''s entries, and a backend that has not yet had them all.';

CREATE FUNCTION audit.warn_of_remains(tbl regclass, seqs bigint[]) RETURNS void STABLE LANGUAGE plpgsql AS $$
DECLARE
    ends CONSTANT record := audit.open_ends(seqs);
BEGIN
    PERFORM audit.warn_of_rekeying(tbl, seqs);
    IF ends.before IS NULL AND ends.after IS NULL THEN
        RETURN;
    END IF;
    PERFORM audit.warn_unreached(tbl, side, min(blind) || ' for a time')
    FROM unnest(audit.eras(tbl)) era,
        unnest('{earlier,later}'::text[], ARRAY[era.after < ends.before, era.through >= ends.after]) s (side, is_open)
    WHERE unseen AND is_open AND EXISTS (
        SELECT FROM audit.changes(audit.table_id_of(tbl), 0, era.through, '{create,write,unlink,snapshot}')
    )
    GROUP BY side;
END $$;
COMMENT ON FUNCTION audit.warn_of_remains IS 'Warns if a record may have entries under a key that no entry leads to.';

CREATE FUNCTION audit.erase(tbl regclass, res_id anycompatible, reason text) RETURNS bigint LANGUAGE plpgsql AS $$
#variable_conflict use_column
DECLARE
    subject CONSTANT integer := audit.table_id_of(tbl);
    -- Keeps each erase entry small enough for any backend to take it whole.
    batch CONSTANT integer := 300;
    own record;
    erased bigint[];
    total bigint := 0;
BEGIN
    IF num_nulls(res_id) = 1 THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the id must not be null';
    ELSIF coalesce(reason, '') !~ '\S' OR length(reason) > 1000 THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'an erasure needs a reason of at most 1000 characters',
            HINT = 'Give one that does not name the person, such as the number of the request. It stays in the trail.';
    ELSIF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        RAISE invalid_transaction_state USING
            MESSAGE = format('cannot erase at isolation level %s', current_setting('transaction_isolation')),
            DETAIL = 'It would miss the entries that have committed since the transaction began.',
            HINT = 'Call it after BEGIN ISOLATION LEVEL READ COMMITTED.';
    END IF;

    own := audit.erasable(tbl, res_id);
    IF own.awaited IS NOT NULL THEN
        -- Usually the record was deleted a moment ago.
        PERFORM @extschema@.audit_flush('3 s');
        own := audit.erasable(tbl, res_id);
    END IF;
    IF own.awaited IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('%s has not yet had all entries of this record of table "%s"', own.awaited, tbl),
            DETAIL = 'Erasing them now would hide a change from it.',
            HINT = 'Commit any change to the record first. audit.status says why a backend is behind.';
    END IF;

    PERFORM audit.warn_of_remains(tbl, own.seqs);
    FOR low IN 1 .. cardinality(own.seqs) BY batch LOOP
        WITH changed AS (
            UPDATE ONLY audit.entry e
            SET (key_digest, values_digest) = (SELECT d.* FROM audit.digests(e.seq) d),
                salt = NULL, record = NULL, old_record = NULL, res_id = NULL, old_res_id = NULL,
                context = NULL, old_values = NULL, new_values = NULL, extra_data = NULL
            WHERE seq = ANY (own.seqs[low : low + batch - 1]) AND salt IS NOT NULL
            RETURNING seq
        )
        SELECT array_agg(seq ORDER BY seq) INTO erased FROM changed;
        CONTINUE WHEN erased IS NULL;
        PERFORM audit.emit('audit', action => 'erase', table_id => subject,
            extra_data => jsonb_build_object('seqs', erased, 'reason', reason, 'model', tbl));
        total := total + cardinality(erased);
    END LOOP;
    IF total = 0 THEN
        RAISE WARNING USING
            MESSAGE = format('nothing was erased: no entry of table "%s" has this id', tbl),
            HINT = 'If audit.log spells the record''s key in another way, pass one of its rows there as the id.';
    END IF;
    RETURN total;
END $$;
COMMENT ON FUNCTION audit.erase IS 'The work of audit_erase.';

CREATE FUNCTION audit_erase(tbl regclass, res_id anycompatible, reason text) RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_erase IS 'Removes the key and the values from each entry of one record. Returns how many.';
-- Rules for functions and procedures. src/calls/ records the calls.
--
-- A rule names its function by signature, because a function's OID changes in a restore and in pg_upgrade, which
-- also refuses a regprocedure column. The OID is kept beside it only to follow the function through DDL.

CREATE TABLE audit.function_rule (
    table_id integer PRIMARY KEY DEFAULT pg_catalog.nextval('audit.table_id'),
    enabled bool NOT NULL,
    log_arguments bool NOT NULL,
    parallel bool NOT NULL,
    signature text NOT NULL UNIQUE,
    name name NOT NULL,
    model text NOT NULL,
    fn oid,
    home text NOT NULL
);
COMMENT ON TABLE audit.function_rule IS 'A row for each function that has or had a rule. Read audit.functions.';
COMMENT ON COLUMN audit.function_rule.parallel IS 'Whether the function is marked as fit for a parallel query.';
COMMENT ON COLUMN audit.function_rule.fn IS 'NULL while there is no such function, as after a partial restore.';
COMMENT ON COLUMN audit.function_rule.home IS 'The audit.function_home() in which fn has its meaning.';
SELECT pg_catalog.pg_extension_config_dump('audit.function_rule', '');

CREATE FUNCTION audit.signature(fn oid) RETURNS text STABLE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'audit_signature';
COMMENT ON FUNCTION audit.signature IS 'A function''s name and argument types, spelled alike by every server version.';

CREATE FUNCTION audit.watches_calls() RETURNS bool STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'audit_watches_calls';
COMMENT ON FUNCTION audit.watches_calls IS 'Whether the library is preloaded, and so sees every connection''s calls.';

CREATE FUNCTION audit.function_rule_changed() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_function_rule_changed';
COMMENT ON FUNCTION audit.function_rule_changed IS 'Makes every connection read the rules again, and plan afresh.';

CREATE TRIGGER changed AFTER INSERT OR DELETE OR UPDATE OF enabled, log_arguments, parallel, signature
    ON audit.function_rule FOR EACH ROW EXECUTE FUNCTION audit.function_rule_changed();
ALTER TABLE audit.function_rule ENABLE ALWAYS TRIGGER changed;

CREATE FUNCTION audit.function_home() RETURNS text STABLE LANGUAGE sql AS $$
    SELECT system_identifier || '/' || id FROM pg_control_system(), ONLY audit.site
$$;
COMMENT ON FUNCTION audit.function_home IS 'Changes whenever the OIDs of this database''s functions may have.';

CREATE FUNCTION audit.find_function(name name, signature text) RETURNS oid STABLE
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT oid FROM pg_proc WHERE proname = name AND audit.signature(oid) = signature
$$;
COMMENT ON FUNCTION audit.find_function IS 'The function that has this signature now, if any.';

CREATE VIEW audit.functions AS
SELECT table_id, model, audit.find_function(name, signature)::regprocedure AS fn, log_arguments
FROM ONLY audit.function_rule WHERE enabled;
COMMENT ON VIEW audit.functions IS 'The functions and procedures whose calls are recorded.';

CREATE FUNCTION audit.emit_function_rule(old audit.function_rule, new audit.function_rule) RETURNS void
    LANGUAGE plpgsql AS $$
DECLARE
    old_values jsonb := CASE WHEN old.enabled THEN
        jsonb_build_object('model', old.model, 'function', old.signature, 'log_arguments', old.log_arguments) END;
    new_values jsonb := CASE WHEN new.enabled THEN
        jsonb_build_object('model', new.model, 'function', new.signature, 'log_arguments', new.log_arguments) END;
BEGIN
    IF old_values IS DISTINCT FROM new_values THEN
        PERFORM audit.begin_trail();
        PERFORM audit.emit(
            'audit.rule',
            CASE WHEN old_values IS NULL THEN 'create' WHEN new_values IS NULL THEN 'unlink' ELSE 'write' END,
            table_id => coalesce(new.table_id, old.table_id), old_values => old_values, new_values => new_values
        );
    END IF;
END $$;
COMMENT ON FUNCTION audit.emit_function_rule IS 'Writes the entry for a change of a function''s rule, if it is one.';

CREATE FUNCTION audit.locate_functions() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    here text := audit.function_home();
BEGIN
    UPDATE ONLY audit.function_rule SET fn = audit.find_function(name, signature), home = here
    WHERE home <> here OR (fn IS NULL AND audit.find_function(name, signature) IS NOT NULL);
END $$;
COMMENT ON FUNCTION audit.locate_functions IS 'Finds each rule''s function again in a copy, before DDL can rename it.';

CREATE FUNCTION audit.follow_functions() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    old audit.function_rule;
    new audit.function_rule;
BEGIN
    PERFORM audit.locate_functions();
    FOR old IN
        SELECT r.* FROM ONLY audit.function_rule r LEFT JOIN pg_proc p ON p.oid = fn
        WHERE fn IS NOT NULL AND (audit.signature(fn) IS DISTINCT FROM signature OR parallel <> (proparallel <> 'u'))
        ORDER BY table_id FOR UPDATE OF r
    LOOP
        IF audit.signature(old.fn) IS NULL THEN
            DELETE FROM ONLY audit.function_rule WHERE table_id = old.table_id;
            new := NULL;
        ELSE
            -- The function may have taken the name of one that was never restored.
            DELETE FROM ONLY audit.function_rule WHERE fn IS NULL AND signature = audit.signature(old.fn)
            RETURNING * INTO new;
            PERFORM audit.emit_function_rule(new, NULL);

            UPDATE ONLY audit.function_rule
            SET signature = audit.signature(fn), name = proname, model = format('%I.%I', nspname, proname),
                parallel = proparallel <> 'u'
            FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
            WHERE p.oid = fn AND table_id = old.table_id
            RETURNING function_rule.* INTO STRICT new;
        END IF;
        PERFORM audit.emit_function_rule(old, new);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.follow_functions IS 'Carries rules through renames, and ends those of dropped functions.';

-- Any command may matter: one that renames a table renames an argument's type, and most can drop by cascade.
CREATE FUNCTION audit.on_function_ddl() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'audit_on_function_ddl';
COMMENT ON FUNCTION audit.on_function_ddl IS 'Runs locate_functions before DDL and follow_functions after it.';

CREATE EVENT TRIGGER audit_locate_functions ON ddl_command_start EXECUTE FUNCTION audit.on_function_ddl();
CREATE EVENT TRIGGER audit_follow_functions ON ddl_command_end EXECUTE FUNCTION audit.on_function_ddl();
ALTER EVENT TRIGGER audit_locate_functions ENABLE ALWAYS;
ALTER EVENT TRIGGER audit_follow_functions ENABLE ALWAYS;
-- audit_add_function and audit_remove_function.

CREATE FUNCTION audit.lock_function_rule(fn regprocedure) RETURNS audit.function_rule LANGUAGE plpgsql AS $$
DECLARE
    rule audit.function_rule;
BEGIN
    IF fn IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the function must not be null';
    END IF;
    -- This locks the function, so that it keeps its name until the rule is there for DDL to see.
    PERFORM pg_get_object_address(type, object_names, object_args)
    FROM pg_proc p, pg_identify_object_as_address(p.tableoid, p.oid, 0) WHERE p.oid = fn;
    IF NOT FOUND THEN
        RAISE undefined_function USING MESSAGE = format('function %s does not exist', fn);
    ELSIF NOT has_function_privilege(audit.caller(), fn, 'EXECUTE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for function %s', fn),
            HINT = 'To manage a function''s rule, a role needs EXECUTE on it.';
    END IF;

    LOCK TABLE ONLY audit.function_rule IN SHARE ROW EXCLUSIVE MODE;
    PERFORM audit.follow_functions();
    SELECT * INTO rule FROM ONLY audit.function_rule r WHERE r.fn = lock_function_rule.fn;
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.lock_function_rule IS 'Checks that the caller may manage a function, and returns its rule.';

CREATE FUNCTION audit.add_function(fn regprocedure, log_arguments bool) RETURNS bigint LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    old audit.function_rule := audit.lock_function_rule(fn);
    new audit.function_rule;
    routine record;
    obstacle text;
BEGIN
    SELECT p.*, nspname, lanname INTO STRICT routine
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace JOIN pg_language l ON l.oid = prolang WHERE p.oid = fn;
    obstacle := CASE
        WHEN routine.prokind NOT IN ('f', 'p') THEN 'It is an aggregate or a window function.'
        WHEN routine.nspname LIKE 'pg\_temp\_%' THEN 'It is temporary.'
        WHEN routine.oid < 16384 THEN 'It is built into the server.'
        WHEN routine.nspname = 'audit' THEN 'It belongs to the audit extension.'
        WHEN routine.lanname IN ('c', 'internal') THEN 'It is written in C.'
    END;
    IF obstacle IS NOT NULL THEN
        RAISE wrong_object_type USING
            MESSAGE = format('calls of function %s cannot be recorded', fn),
            DETAIL = obstacle,
            HINT = 'Call it from a function of your own in SQL or PL/pgSQL, and add the rule to that one.';
    ELSIF log_arguments IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'log_arguments must not be null';
    ELSIF NOT audit.watches_calls() THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('calls of function %s cannot be recorded', fn),
            DETAIL = 'The library is not preloaded, so most connections would call it unseen.',
            HINT = 'Add audit to shared_preload_libraries, and restart the server.';
    END IF;

    PERFORM audit.begin_trail();
    IF old.table_id IS NULL THEN
        INSERT INTO audit.function_rule (enabled, log_arguments, parallel, signature, name, model, fn, home)
        VALUES (
            true, log_arguments, routine.proparallel <> 'u', audit.signature(fn), routine.proname,
            format('%I.%I', routine.nspname, routine.proname), fn, audit.function_home()
        ) RETURNING * INTO new;
    ELSE
        UPDATE ONLY audit.function_rule SET enabled = true, log_arguments = log_arguments
        WHERE table_id = old.table_id RETURNING * INTO new;
    END IF;
    PERFORM audit.emit_function_rule(old, new);
    RETURN new.table_id;
END $$;
COMMENT ON FUNCTION audit.add_function IS 'The body of audit_add_function.';

CREATE FUNCTION audit.remove_function(fn regprocedure) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    old audit.function_rule := audit.lock_function_rule(fn);
BEGIN
    IF old.enabled IS NOT TRUE THEN
        RAISE undefined_object USING
            MESSAGE = format('function %s has no audit rule', fn),
            HINT = 'The view audit.functions lists those that have one.';
    END IF;
    -- The row stays, so that the function keeps its table_id if it gets a rule again.
    UPDATE ONLY audit.function_rule SET enabled = false WHERE table_id = old.table_id;
    PERFORM audit.emit_function_rule(old, NULL);
END $$;
COMMENT ON FUNCTION audit.remove_function IS 'The body of audit_remove_function.';

CREATE FUNCTION audit_add_function(fn regprocedure, log_arguments bool = false) RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_add_function IS 'Records each committed call of a routine. Returns its table_id.';

CREATE FUNCTION audit_remove_function(fn regprocedure) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_remove_function IS 'Stops recording a function''s calls. Its entries stay.';
-- Times and transactions as ranges of seq. No index holds either: tx_ts never falls as seq rises, and a transaction's
-- entries are adjacent, so a binary search on the primary key finds both. All runs with the caller's rights.

CREATE FUNCTION audit.seq_from(since timestamptz) RETURNS bigint STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    low bigint := coalesce((SELECT min(seq) FROM audit.sealed), 1);
    high bigint := coalesce((SELECT max(seq) FROM audit.sealed), 0) + 1;
    middle bigint;
BEGIN
    WHILE low < high LOOP
        middle := low + (high - low) / 2;
        IF (SELECT tx_ts FROM audit.sealed WHERE seq >= middle ORDER BY seq LIMIT 1) >= since THEN
            high := middle;
        ELSE
            low := middle + 1;
        END IF;
    END LOOP;
    RETURN low;
END $$;
COMMENT ON FUNCTION audit.seq_from IS 'The seq that parts the entries with an earlier tx_ts from the rest, which it opens.';

CREATE FUNCTION audit.transaction_edge(member bigint, direction integer) RETURNS bigint STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own record;
    edge bigint := member;
    step bigint := 1;
    growing bool := true;
BEGIN
    SELECT txid, tx_ts INTO own FROM audit.sealed WHERE seq = member;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    -- The step doubles until it overshoots and then halves, so the cost follows the transaction and not the log.
    WHILE step > 0 LOOP
        IF (SELECT txid = own.txid AND tx_ts = own.tx_ts FROM audit.sealed WHERE seq = edge + direction * step) THEN
            edge := edge + direction * step;
        ELSE
            growing := false;
        END IF;
        step := CASE WHEN growing THEN step * 2 ELSE step / 2 END;
    END LOOP;
    RETURN edge;
END $$;
COMMENT ON FUNCTION audit.transaction_edge IS 'The first (-1) or last (1) seq of an entry''s transaction.';

CREATE FUNCTION audit.transaction_of(seq bigint, OUT from_seq bigint, OUT to_seq bigint) STABLE STRICT
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT audit.transaction_edge(seq, -1), audit.transaction_edge(seq, 1)
$$;
COMMENT ON FUNCTION audit.transaction_of IS 'The range of seq that an entry''s transaction fills.';

CREATE FUNCTION audit.activity(
    since timestamptz, until timestamptz, step interval, OUT start timestamptz, OUT entries bigint
) RETURNS SETOF record STABLE STRICT ROWS 50 LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    low bigint := audit.seq_from(since);
    high bigint;
BEGIN
    IF since + step <= since OR since + step * 1000 < until THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('a step of "%s" does not divide the period into 1000 parts or fewer', step),
            HINT = 'Choose a longer step or a shorter period.';
    END IF;
    start := since;
    WHILE start < until LOOP
        high := audit.seq_from(least(start + step, until));
        -- seq has no gap, so a difference counts entries without reading them.
        entries := high - low - (
            SELECT count(*) FROM audit.find(kind => 'checkpoint', from_seq => low, to_seq => high - 1, max_rows => NULL) hit
            WHERE (SELECT model FROM audit.sealed WHERE seq = hit) = 'audit'
        );
        RETURN NEXT;
        start := start + step;
        low := high;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.activity IS 'How many entries other than checkpoints each step of a period has.';
-- Pages of the log, at a cost that follows the page and not the log. All runs with the caller's rights.

CREATE VIEW audit.subjects AS
SELECT table_id, tbl, model, tbl IS NULL AS dropped FROM audit.located
UNION ALL
SELECT table_id, NULL, model, fn IS NULL FROM ONLY audit.function_rule;
COMMENT ON VIEW audit.subjects IS 'What each table_id stands for, under its last name. tbl is NULL unless it is a table now.';

CREATE VIEW audit.kinds AS
WITH RECURSIVE kinds (kind) AS (
    SELECT min(coalesce(method, action)) FROM ONLY audit.entry WHERE run IS NOT NULL
    UNION ALL
    SELECT (
        SELECT min(coalesce(method, action)) FROM ONLY audit.entry
        WHERE run IS NOT NULL AND coalesce(method, action) > kind
    )
    FROM kinds WHERE kind IS NOT NULL
)
SELECT kind FROM kinds WHERE kind IS NOT NULL;
COMMENT ON VIEW audit.kinds IS 'Each method and action that the log holds.';

CREATE FUNCTION audit.literal_keys(res_id text) RETURNS SETOF json STABLE STRICT ROWS 2
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN NEXT to_json(res_id);
    BEGIN
        RETURN QUERY SELECT res_id::json WHERE json_typeof(res_id::json) <> 'string';
    EXCEPTION WHEN invalid_text_representation THEN
        RETURN;
    END;
END $$;
COMMENT ON FUNCTION audit.literal_keys IS 'The keys that an id can spell with no table to give its type: text, and JSON.';

CREATE FUNCTION audit.record_seqs(table_id integer, res_id text) RETURNS SETOF bigint STABLE STRICT ROWS 10
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tbl CONSTANT regclass := (SELECT s.tbl FROM audit.subjects s WHERE s.table_id = record_seqs.table_id);
BEGIN
    BEGIN
        RETURN QUERY SELECT audit.trace(table_id, audit.key_of(tbl, res_id));
    EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR object_not_in_prerequisite_state THEN
        -- An entry may hold a key that its table no longer has. If none does, the id is mistyped.
        RETURN QUERY SELECT audit.last_trace(table_id, key) FROM audit.literal_keys(res_id) key;
        IF NOT FOUND THEN
            RAISE;
        END IF;
    END;
    IF NOT FOUND THEN
        RETURN QUERY SELECT audit.last_trace(table_id, key) FROM audit.literal_keys(res_id) key;
    END IF;
END $$;
COMMENT ON FUNCTION audit.record_seqs IS 'The seqs of audit_history, also for a table that was dropped or has a new key.';

-- Left to itself the planner walks the primary key and filters, which reads the whole log for a value that was common
-- once and is rare now. So each query on runs asks for an order that only one index has, and sorting is ruled out.
-- With a plain "=" the planner would drop the first column from that order: hence "= ANY".
CREATE FUNCTION audit.find(
    table_id integer = NULL, res_id text = NULL, user_login text = NULL, user_id text = NULL, kind text = NULL,
    since timestamptz = NULL, until timestamptz = NULL, from_seq bigint = NULL, to_seq bigint = NULL,
    checkpoints bool = true, oldest_first bool = false, max_rows bigint = 50
) RETURNS SETOF bigint STABLE ROWS 50 LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_sort = off SET enable_incremental_sort = off SET jit = off
    SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
    longest_run CONSTANT integer := 1000;
    low CONSTANT bigint := greatest(from_seq, audit.seq_from(since), 1);
    high CONSTANT bigint := least(to_seq, audit.seq_from(until) - 1, (SELECT coalesce(max(seq), 0) FROM audit.sealed));
    direction CONSTANT text := CASE WHEN oldest_first THEN 'ASC' ELSE 'DESC' END;
    expressions CONSTANT text[] := ARRAY['user_id', 'user_login', 'table_id', 'coalesce(method, action)'];
    wanted CONSTANT text[] := ARRAY[quote_literal(user_id), quote_literal(user_login), table_id::text, quote_literal(kind)];
    conditions text := CASE WHEN checkpoints THEN 'true' ELSE $c$(model <> 'audit' OR action IS DISTINCT FROM 'checkpoint')$c$ END;
    runs text;
    chosen text;
    reach bigint;
    farthest bigint := -1;
BEGIN
    IF res_id IS NOT NULL AND table_id IS NULL THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('record "%s" needs a table', res_id), HINT = 'Choose the table that the record is in.';
    END IF;
    FOR i IN 1 .. cardinality(wanted) LOOP
        conditions := concat(conditions, ' AND ' || expressions[i] || ' = ANY (ARRAY[' || wanted[i] || '])');
    END LOOP;

    IF res_id IS NOT NULL THEN
        RETURN QUERY EXECUTE format(
            'SELECT DISTINCT hit FROM audit.record_seqs($4, $5) hit
             WHERE hit BETWEEN $1 AND $2 AND (SELECT %s FROM audit.sealed WHERE seq = hit) ORDER BY hit %s LIMIT $3',
            conditions, direction
        ) USING low, high, max_rows, table_id, res_id;
        RETURN;
    ELSIF low > high THEN
        RETURN;
    ELSIF num_nonnulls(VARIADIC wanted) = 0 THEN
        RETURN QUERY EXECUTE format(
            'SELECT seq FROM audit.sealed WHERE seq BETWEEN $1 AND $2 AND %s ORDER BY seq %s LIMIT $3',
            conditions, direction
        ) USING low, high, max_rows;
        RETURN;
    END IF;

    -- Of several filters the rarest leads: the one whose first 200 runs reach farthest.
    FOR i IN 1 .. cardinality(wanted) LOOP
        CONTINUE WHEN wanted[i] IS NULL;
        runs := format(
            'SELECT * FROM audit.sealed WHERE run IS NOT NULL AND %1$s = ANY (ARRAY[%2$s]) AND seq BETWEEN $1 AND $2 + %3$s
             ORDER BY %1$s %4$s, seq %4$s OFFSET 0',
            expressions[i], wanted[i], longest_run - 1, direction
        );
        IF num_nonnulls(VARIADIC wanted) > 1 THEN
            EXECUTE format('SELECT abs(seq - $3) FROM (%s) runs OFFSET 200 LIMIT 1', runs)
            INTO reach USING low, high, CASE WHEN oldest_first THEN low ELSE high END;
        END IF;
        IF reach IS NULL OR reach > farthest THEN
            chosen := runs;
            farthest := reach;
        END IF;
        EXIT WHEN reach IS NULL;
    END LOOP;

    -- A lateral join can only be a nested loop, which keeps the order of both sides and stops at the limit.
    RETURN QUERY EXECUTE format(
        'SELECT member.seq FROM (SELECT seq, run FROM (%s) runs WHERE %s AND seq - run < $2) runs, LATERAL (
             SELECT seq FROM audit.sealed WHERE seq BETWEEN greatest(runs.seq - runs.run + 1, $1) AND least(runs.seq, $2)
             ORDER BY seq %s LIMIT $3
         ) member LIMIT $3',
        chosen, conditions, direction
    ) USING low, high, max_rows;
END $$;
COMMENT ON FUNCTION audit.find IS 'The seq of each entry that audit.search gives, for a table_id.';

CREATE FUNCTION audit.search(
    tbl regclass = NULL, res_id text = NULL, user_login text = NULL, user_id text = NULL, kind text = NULL,
    since timestamptz = NULL, until timestamptz = NULL, from_seq bigint = NULL, to_seq bigint = NULL,
    checkpoints bool = true, oldest_first bool = false, max_rows bigint = 50
) RETURNS SETOF audit.log STABLE ROWS 50 LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    subject CONSTANT integer := (SELECT table_id FROM audit.subjects s WHERE s.tbl = search.tbl);
BEGIN
    IF tbl IS NOT NULL AND subject IS NULL THEN
        RAISE undefined_object USING
            MESSAGE = format('table "%s" has never had a rule', tbl),
            HINT = 'audit.subjects lists the tables that have entries. A partition''s are under its parent.';
    END IF;
    RETURN QUERY
    SELECT e.seq, e.ts, e.node, e.database, e.txid, e.statement, e.tx_ts, e.table_id, e.model, e.res_id, e.method,
        e.action, e.user_id, e.user_login, e.db_user, e.db_role, e.client_addr, e.application, e.context, e.old_values,
        e.new_values, e.extra_data, e.hash, e.old_res_id, e.withheld
    FROM audit.find(
        subject, res_id, user_login, user_id, kind, since, until, from_seq, to_seq, checkpoints, oldest_first, max_rows
    ) WITH ORDINALITY hits (hit, place), LATERAL (SELECT * FROM audit.sealed WHERE seq = hit OFFSET 0) e
    ORDER BY place;
END $$;
COMMENT ON FUNCTION audit.search IS
    'A page of sealed entries, newest first. kind is a method or an action. For the next page, pass to_seq.';
-- Who may use what. First all is taken back, also what ALTER DEFAULT PRIVILEGES has just handed out.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT DISTINCT object, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
        FROM (
            SELECT 'SCHEMA audit', nspacl, nspowner FROM pg_catalog.pg_namespace WHERE nspname = 'audit'
            UNION ALL
            SELECT 'TABLE ' || oid::regclass, relacl, relowner
            FROM pg_catalog.pg_class WHERE relnamespace = 'audit'::regnamespace
            UNION ALL
            SELECT 'ROUTINE ' || oid::regprocedure, coalesce(proacl, pg_catalog.acldefault('f', proowner)), proowner
            FROM pg_catalog.pg_proc WHERE pronamespace = 'audit'::regnamespace
        ) objects (object, acl, owner), pg_catalog.aclexplode(acl)
        WHERE grantee <> owner
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON %s FROM %s', granted.object, granted.grantee);
    END LOOP;
END $$;

-- A table's owner needs it to add a partition. It records nothing for a table that has no rule.
GRANT EXECUTE ON FUNCTION audit.capture TO PUBLIC;

GRANT USAGE ON SCHEMA audit TO audit_user;
GRANT SELECT ON audit.log, audit.sealed, audit.unsealed, audit.head, audit.settings, audit.status TO audit_user;
GRANT EXECUTE ON FUNCTION audit.lines, audit.read_settings, audit.read_backends, audit.key_of, audit.record_key,
    audit.encode TO audit_user;

GRANT SELECT ON audit.rules, audit.mandatory TO audit_user;
GRANT EXECUTE ON FUNCTION audit.inheritance_note, audit.home, audit.listings TO audit_user;

-- History runs with its caller's rights.
GRANT SELECT ON audit.placed, audit.queued, audit.keeping, audit.last_rules, audit.chatter TO audit_user;
GRANT EXECUTE ON FUNCTION
    audit.role_of, audit.changes, audit.entries_of_kind, audit.last_place, audit.table_id_of, audit.key_parts,
    audit.stay, audit.trace, audit.in_words, audit.summary, audit.is_dropped, audit.texts, audit.present_names,
    audit.renamed, audit.key_values, audit.under_rule, audit.before_ddl, audit.present_era, audit.fits, audit.eras,
    audit.gap_since, audit.doubt, audit.hindrance, audit.unreadable, audit.tree, audit.triggers, audit.route,
    audit.projected, audit.moves, audit.merged, audit.replay, audit.decode, audit.row_of, audit.refuse_revert,
    audit.reversal_of, audit.revert_statements, audit.holds, audit.check_unchanged, audit.check_exact,
    audit.rekeyings, audit.last_trace, audit.blank_row, audit.own_rows, audit.key_condition, audit.live_key,
    audit.places_of, audit.open_ends, audit.warn_unreached, audit.warn_of_rekeying
TO audit_user;

GRANT SELECT ON audit.subjects, audit.kinds TO audit_user;
GRANT EXECUTE ON FUNCTION audit.search, audit.find, audit.record_seqs, audit.literal_keys, audit.seq_from,
    audit.transaction_of, audit.transaction_edge, audit.activity TO audit_user;

GRANT SELECT ON audit.functions TO audit_user;
GRANT EXECUTE ON FUNCTION audit.find_function, audit.signature TO audit_user;
-- Last of all, so that the guards cover every table, and a mandatory table's rule finds all that it needs.
SELECT audit.install();
