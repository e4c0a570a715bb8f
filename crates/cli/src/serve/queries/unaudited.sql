-- The tables that this role could give a rule.
SELECT c.oid::bigint, format('%I.%I', nspname, relname) AS model
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind IN ('r', 'p') AND NOT relispartition AND relpersistence <> 't'
    AND nspname NOT IN ('audit', 'pg_catalog', 'information_schema')
    AND has_table_privilege(c.oid, 'SELECT') AND NOT EXISTS (SELECT FROM audit.rules WHERE tbl = c.oid)
ORDER BY model
