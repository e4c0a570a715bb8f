-- The views that users read. ONLY keeps out the rows of any table that was made to inherit from ours.

CREATE VIEW audit.sealed AS
SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id::jsonb, method, action, user_id,
    user_login, db_user, db_role, client_addr, application, context::jsonb,
    old_values::jsonb, new_values::jsonb, extra_data::jsonb, pg_catalog.encode(hash, 'hex') AS hash,
    old_res_id::jsonb, CASE WHEN erased THEN 'erased' END AS withheld,
    record, old_record, run
FROM audit.stored;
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
    'The unsealed part of audit.log. Sealed in order of each transaction''s greatest lsn, then rank, lsn, line_number.';

CREATE VIEW audit.log AS
SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id, method, action, user_id, user_login,
    db_user, db_role, client_addr, application, context, old_values, new_values, extra_data, hash, old_res_id, withheld
FROM audit.sealed
UNION ALL
SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id, method, action, user_id, user_login,
    db_user, db_role, client_addr, application, context, old_values, new_values, extra_data, hash, old_res_id, withheld
FROM audit.unsealed;
COMMENT ON VIEW audit.log IS 'Every entry. Until sealed, seq and hash are NULL, and statement and tx_ts may change.';

CREATE VIEW audit.settings AS SELECT name, value, source FROM audit.read_settings();
COMMENT ON VIEW audit.settings IS 'Each setting in force, and the layer that it comes from.';
