-- The start of every upgrade script. scripts/sql-script puts the script together.
\echo Use "ALTER EXTENSION audit UPDATE" to load this file. \quit

DO $$
DECLARE
    object text;
BEGIN
    BEGIN
        CREATE FUNCTION audit.library_version() RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'audit_library_version';
        IF audit.library_version() <> '@VERSION@' THEN
            RAISE undefined_function;
        END IF;
        DROP FUNCTION audit.library_version;
    EXCEPTION WHEN undefined_function THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the audit library that is loaded is not that of version @VERSION@',
            HINT = 'Restart the server, and then update the extension.';
    END;

    -- For 90_grants.sql.
    PERFORM pg_catalog.set_config('audit_update.objects', pg_catalog.array_agg(objid)::text, true)
    FROM pg_catalog.pg_depend JOIN pg_catalog.pg_extension e ON (refclassid, refobjid) = (e.tableoid, e.oid)
    WHERE extname = 'audit' AND deptype = 'e';

    -- Each function and view that this version has gets its comment back. after.sql drops the others.
    FOR object IN
        SELECT 'ROUTINE ' || oid::regprocedure FROM pg_catalog.pg_proc WHERE pronamespace = 'audit'::regnamespace
        UNION ALL
        SELECT 'VIEW ' || oid::regclass FROM pg_catalog.pg_class
        WHERE relnamespace = 'audit'::regnamespace AND relkind = 'v'
    LOOP
        EXECUTE pg_catalog.format('COMMENT ON %s IS NULL', object);
    END LOOP;
END $$;
