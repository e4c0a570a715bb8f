-- The end of every upgrade script: drops the functions and views that this version no longer has.
DO $$
DECLARE
    command text;
BEGIN
    FOR command IN
        SELECT 'DROP ' || kind || ' ' || pg_catalog.string_agg(name, ', ')
        FROM (
            SELECT 'VIEW', oid::regclass::text FROM pg_catalog.pg_class
            WHERE relnamespace = 'audit'::regnamespace AND relkind = 'v'
                AND pg_catalog.obj_description(oid, 'pg_class') IS NULL
            UNION ALL
            SELECT 'ROUTINE', oid::regprocedure::text FROM pg_catalog.pg_proc
            WHERE pronamespace = 'audit'::regnamespace AND pg_catalog.obj_description(oid, 'pg_proc') IS NULL
        ) stale (kind, name)
        GROUP BY kind ORDER BY kind DESC
    LOOP
        EXECUTE command;
    END LOOP;
END $$;
