-- Sealed entries are rows of audit.entry, or are packed in audit.segment. These relations show both alike.

CREATE FUNCTION audit.packed_handler() RETURNS fdw_handler LANGUAGE c AS 'MODULE_PATHNAME', 'audit_packed_handler';
COMMENT ON FUNCTION audit.packed_handler IS 'Reads audit.packed. src/api/packed.rs knows its columns by position.';

CREATE FOREIGN DATA WRAPPER audit_packed HANDLER audit.packed_handler;
CREATE SERVER audit_packed FOREIGN DATA WRAPPER audit_packed;
CREATE FOREIGN TABLE audit.packed (
    seq bigint, ts timestamptz, tx_ts timestamptz, txid bigint, table_id integer, statement integer, run smallint,
    record bigint, old_record bigint, key_hash bigint, old_key_hash bigint, erased bool, hash bytea,
    node text, database text, model text, method text, action text, kind text, role text,
    user_id text, user_login text, db_user text, db_role text, client_addr text, application text,
    res_id json, old_res_id json, context json, old_values json, new_values json, extra_data json
) SERVER audit_packed;
COMMENT ON FOREIGN TABLE audit.packed IS
    'The entries in audit.segment. Conditions on seq, time, txid, table, model, kind, user and record use its indexes.';

CREATE FUNCTION audit.key_hash(res_id json) RETURNS bigint IMMUTABLE STRICT PARALLEL SAFE
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_key_hash';
COMMENT ON FUNCTION audit.key_hash IS 'The key_hash of audit.packed. It ignores names, quotes and trailing zeros.';

CREATE VIEW audit.unpacked AS
SELECT seq, ts, tx_ts, txid, table_id, statement, run, record, old_record, salt IS NULL AS erased, hash, node, database,
    model, method, action, coalesce(method, action) AS kind, user_id, coalesce(user_login, db_user) AS user_login,
    db_user, db_role, client_addr, application, res_id, old_res_id, context, old_values, new_values, extra_data
FROM ONLY audit.entry;
COMMENT ON VIEW audit.unpacked IS 'The entries in audit.entry.';

CREATE VIEW audit.stored AS
TABLE audit.unpacked
UNION ALL
SELECT seq, ts, tx_ts, txid, table_id, statement, run, record, old_record, erased, hash, node, database, model, method,
    action, kind, user_id, user_login, db_user, db_role, client_addr, application, res_id, old_res_id, context,
    old_values, new_values, extra_data
FROM audit.packed;
COMMENT ON VIEW audit.stored IS 'Every sealed entry, with keys and values exactly as stored.';

CREATE VIEW audit.segments AS SELECT first_seq, last_seq, min_ts, max_ts FROM ONLY audit.segment;
COMMENT ON VIEW audit.segments IS 'What each segment spans. This can be read even if the segment is damaged.';

CREATE VIEW audit.extent AS
SELECT least((SELECT min(seq) FROM ONLY audit.entry), (SELECT first_seq FROM audit.segments ORDER BY last_seq LIMIT 1))
        AS first_seq,
    greatest((SELECT max(seq) FROM ONLY audit.entry), (SELECT max(last_seq) FROM audit.segments)) AS last_seq;
COMMENT ON VIEW audit.extent IS 'The first and the last seq that are stored, or NULL.';

CREATE FUNCTION audit.lock_sealed() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_lock_sealed';
COMMENT ON FUNCTION audit.lock_sealed IS 'Holds off packing, purges and erasures until the transaction ends.';

CREATE FUNCTION audit.rewrite_packed(first_seq bigint, erase json) RETURNS SETOF bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_rewrite_packed';
COMMENT ON FUNCTION audit.rewrite_packed IS
    'Makes the segment that holds first_seq begin there, and erases these entries. Returns those that had a body.';
