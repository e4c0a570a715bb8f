-- The files in this folder, joined in the order of their names, are the extension's install script.
\echo Use "CREATE EXTENSION audit" to load this file. \quit

DO $$
DECLARE
    role record;
BEGIN
    IF pg_catalog.to_regnamespace('audit') IS NOT NULL AND (
        -- A dump creates the schema before the extension, so we accept an empty one that a superuser owns.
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
