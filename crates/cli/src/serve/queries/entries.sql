-- The entries $1 for a page: at most $2 columns each, values cut after $3 characters, and with chatter if $4.
-- A value is its JSON type and its text, so that no number is parsed on the way and NULL differs from "null".
SELECT seq, table_id, e.model, method, action, user_login, user_id, db_user, db_role, client_addr, application,
    node, txid, statement, hash, withheld,
    (SELECT model FROM audit.subjects s WHERE s.table_id = e.table_id) AS subject,
    to_char(ts, 'YYYY-MM-DD') AS day, to_char(ts, 'HH24:MI:SS') AS time, to_char(ts, '.US TZH:TZM') AS fraction,
    stored_id #>> '{}' AS id, old_res_id #>> '{}' AS old_id,
    CASE WHEN jsonb_typeof(res_id) = 'object' THEN
        (SELECT string_agg(key || ' ' || value, ', ') FROM json_each_text(stored_id))
    END AS id_in_words,
    EXISTS (SELECT FROM audit.sealed n WHERE n.seq IN (e.seq - 1, e.seq + 1) AND n.txid = e.txid AND n.tx_ts = e.tx_ts) AS has_company,
    CASE WHEN $4 THEN (SELECT left(summary, 1000) FROM audit.chatter c WHERE c.seq = e.seq) END AS chatter,
    (
        SELECT json_object_agg(part, (
            SELECT json_build_object('more', max(total) - count(*), 'rows', json_agg(json_build_object(
                'name', name,
                'old', CASE WHEN old IS NOT NULL THEN json_build_object(
                    'type', jsonb_typeof(old), 'text', left(old #>> '{}', $3), 'cut', length(old #>> '{}') > $3) END,
                'new', CASE WHEN new IS NOT NULL THEN json_build_object(
                    'type', jsonb_typeof(new), 'text', left(new #>> '{}', $3), 'cut', length(new #>> '{}') > $3) END
            )))
            FROM (
                SELECT coalesce(key, '') AS name, o.value AS old, n.value AS new, count(*) OVER () AS total
                FROM jsonb_each(before) o FULL JOIN jsonb_each(
                    CASE WHEN jsonb_typeof(after) <> 'object' THEN jsonb_build_object('value', after) ELSE after END
                ) n USING (key)
                -- A rule's entry holds the whole rule twice.
                WHERE e.model <> 'audit.rule' OR coalesce(o.value, 'null') <> coalesce(n.value, 'null')
                -- The record's key is shown anyway, so it goes last.
                ORDER BY coalesce(res_id ? key OR res_id = coalesce(n.value, o.value), false), key
                LIMIT $2::integer
            ) shown
        ))
        FROM (VALUES ('changes', old_values, new_values), ('extra_data', NULL, extra_data), ('context', NULL, context))
            parts (part, before, after)
    ) AS parts
FROM audit.sealed e, LATERAL (SELECT res_id AS stored_id FROM audit.placed WHERE place = e.seq OFFSET 0) stored
WHERE seq = ANY ($1)
ORDER BY seq DESC
