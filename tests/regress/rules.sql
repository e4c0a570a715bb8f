-- Gives each table that the suites make a rule, within the command that makes it.
CREATE SCHEMA audit_suite;
CREATE EXTENSION audit SCHEMA audit_suite;

CREATE FUNCTION audit_suite.audit_new_tables() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET client_min_messages = error AS $$
DECLARE
    tbl regclass;
BEGIN
    FOR tbl IN
        SELECT DISTINCT c.oid
        FROM pg_event_trigger_ddl_commands() JOIN pg_class c ON (c.tableoid, c.oid) = (classid, objid)
        WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND NOT relispartition
            AND NOT EXISTS (SELECT FROM pg_trigger WHERE (tgrelid, tgname) = (c.oid, 'audit_capture'))
    LOOP
        PERFORM audit_suite.audit_add_rule(tbl);
        IF tg_tag IN ('CREATE TABLE AS', 'SELECT INTO') THEN
            PERFORM audit_suite.audit_snapshot(tbl) FROM pg_class WHERE oid = tbl AND relam = 2;
        END IF;
    END LOOP;
END $$;

CREATE EVENT TRIGGER audit_new_tables ON ddl_command_end
    WHEN tag IN ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'CREATE SCHEMA')
    EXECUTE FUNCTION audit_suite.audit_new_tables();
