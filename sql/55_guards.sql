-- What protects the extension itself. The triggers are made in 95_guards.sql, once all tables exist.

CREATE FUNCTION audit.on_ddl() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'audit_on_ddl';
COMMENT ON FUNCTION audit.on_ddl IS 'The function of the event triggers, which follow DDL.';

CREATE FUNCTION audit.protect() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'audit_protect';
COMMENT ON FUNCTION audit.protect IS 'Refuses a write to the trail, unless it is the extension''s own or a restore.';

CREATE FUNCTION audit.install() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_install';
COMMENT ON FUNCTION audit.install IS 'Creates the guards and audits the mandatory tables. Only for install scripts.';

CREATE FUNCTION audit.put_up_guards() RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    fault record;
    faults jsonb := '[]';
BEGIN
    FOR fault IN
        SELECT c.oid::regclass AS tbl, wanted.*
        FROM pg_class c, (VALUES
            -- tgtype is a set of bits: row 1, before 2, insert 4, delete 8, update 16, truncate 32.
            ('audit_guard', 62, 'A'::"char"), ('audit_subscriber', 31, 'R')
        ) wanted (name, type, enabled)
        WHERE relnamespace = 'audit'::regnamespace AND relkind = 'r' AND NOT (relhastriggers AND EXISTS (
            SELECT FROM pg_trigger
            WHERE (tgrelid, tgname, tgtype, tgenabled) = (c.oid, name::name, type, enabled)
                AND tgfoid = 'audit.protect'::regproc AND tgqual IS NULL AND tgattr = ''
        ))
    LOOP
        PERFORM audit.put_trigger(fault.tbl, fault.name, 'audit.protect', fault.type, fault.enabled);
        faults := faults || jsonb_build_object('table', fault.tbl, 'trigger', fault.name);
    END LOOP;

    FOR fault IN
        SELECT wanted.*
        FROM (VALUES
            ('audit_ddl_command_start', 'ddl_command_start', 'on_ddl'),
            ('audit_table_rewrite', 'table_rewrite', 'on_ddl'),
            ('audit_ddl_command_end', 'ddl_command_end', 'on_ddl'),
            ('audit_locate_functions', 'ddl_command_start', 'on_function_ddl'),
            ('audit_follow_functions', 'ddl_command_end', 'on_function_ddl')
        ) wanted (name, event, fn) LEFT JOIN pg_event_trigger ON evtname = name::name
        WHERE (evtevent, evtfoid, evtenabled, evttags)
            IS DISTINCT FROM (event::name, to_regproc('audit.' || fn), 'A', NULL)
    LOOP
        PERFORM audit.put_event_trigger(fault.name, fault.event, fault.fn);
        faults := faults || jsonb_build_object('trigger', fault.name);
    END LOOP;
    RETURN faults;
END $$;
COMMENT ON FUNCTION audit.put_up_guards IS 'Creates or repairs the extension''s own triggers, and lists those it did.';

CREATE FUNCTION audit.is_changing_settings() RETURNS bool LANGUAGE sql AS $$
    SELECT EXISTS (
        SELECT FROM ONLY audit.pending
        WHERE model = 'audit.setting' AND txid = pg_current_xact_id_if_assigned()::text::bigint
    )
$$;
COMMENT ON FUNCTION audit.is_changing_settings IS 'Whether this transaction has changed a setting.';

CREATE FUNCTION audit.deliver_all() RETURNS bool LANGUAGE sql AS $$ SELECT @extschema@.audit_flush('10 s') $$;
COMMENT ON FUNCTION audit.deliver_all IS 'Gives the backends a short while to catch up, and says whether they have.';
