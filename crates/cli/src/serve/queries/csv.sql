-- The spreadsheet's row for the entry whose seq is `hit`.
SELECT seq::text, to_json(ts) #>> '{}' AS ts, model, res_id #>> '{}' AS res_id, old_res_id #>> '{}' AS old_res_id,
    method, action, user_id, user_login, old_values::text, new_values::text, extra_data::text, context::text, withheld,
    db_user, db_role, client_addr, application, node, database, txid::text, statement::text,
    to_json(tx_ts) #>> '{}' AS tx_ts, table_id::text, hash
FROM audit.sealed WHERE seq = hit
