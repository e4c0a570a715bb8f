-- Table $1 with its rule, or with the defaults if it has none. $2 lists every action.
WITH form AS (
    SELECT c.oid::bigint, format('%I.%I', nspname, relname) AS model, r.table_id, r.enabled, r.mandatory, r.note,
        array_remove(ARRAY[
            CASE WHEN log_create IS NOT false THEN 'create' END,
            CASE WHEN log_write IS NOT false THEN 'write' END,
            CASE WHEN log_unlink IS NOT false THEN 'unlink' END
        ], NULL) AS operations,
        r.fields IS NULL AS later_columns, coalesce(r.mask, '{}') AS mask, coalesce(r.actions, $2) AS actions,
        coalesce(r.post_to_chatter, false) AS post_to_chatter, columns, tracked
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace LEFT JOIN audit.rules r ON r.tbl = c.oid, LATERAL (
        SELECT coalesce(json_agg(json_build_object(
                'name', attname, 'type', format_type(atttypid, atttypmod),
                'key', EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p' AND attnum = ANY (conkey))
            ) ORDER BY attnum), '[]') AS columns,
            coalesce(array_agg(attname ORDER BY attnum) FILTER (
                WHERE attname::text = ANY (r.fields) IS NOT false AND attname::text = ANY (r.exclude) IS NOT true
            ), '{}') AS tracked
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
    ) a
    WHERE c.oid = $1 AND relkind IN ('r', 'p')
)
SELECT *, encode(sha256(convert_to(form::text, 'UTF8')), 'hex') AS version FROM form
