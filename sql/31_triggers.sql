-- The two triggers of an audited table. The server copies audit_capture to each partition, but not audit_truncate.

CREATE FUNCTION audit.triggers(tables oid[]) RETURNS TABLE (tbl regclass, name text, state text, ours bool)
STABLE LANGUAGE sql AS $$
    -- tgtype is a set of bits: row 1, insert 4, delete 8, update 16, truncate 32.
    SELECT c.oid, tgname,
        CASE
            WHEN tgenabled IS NULL THEN 'dropped'
            WHEN is_replaced THEN 'replaced'
            WHEN ours AND NOT relhastriggers THEN 'disabled'
            WHEN tgenabled = 'A' THEN 'always'
            WHEN tgenabled = 'O' THEN 'enabled'
            WHEN tgenabled = 'R' THEN 'replica'
            ELSE 'disabled'
        END,
        ours
    FROM pg_class c, LATERAL (
        SELECT tgname, tgenabled, true, t.tgtype <> wanted.tgtype OR tgfoid <> 'audit.capture()'::regprocedure
            OR tgqual IS NOT NULL OR tgattr <> '' OR tgconstraint <> 0 OR tgdeferrable
        FROM (VALUES ('audit_capture'::name, 29), ('audit_truncate', 32)) wanted (tgname, tgtype) LEFT JOIN LATERAL (
            SELECT tgenabled, tgtype, tgfoid, tgqual, tgattr, tgconstraint, tgdeferrable
            FROM pg_trigger WHERE tgrelid = c.oid AND tgname = wanted.tgname OFFSET 0
        ) t ON true
        WHERE relkind <> 'f' OR tgname = 'audit_capture'
        UNION ALL
        SELECT tgname, tgenabled, false, false FROM pg_trigger
        WHERE tgrelid = c.oid AND NOT tgisinternal AND tgparentid = 0
            AND tgname <> 'audit_capture' AND (tgname <> 'audit_truncate' OR relkind = 'f')
    ) found (tgname, tgenabled, ours, is_replaced)
    WHERE c.oid = ANY (tables)
$$;
COMMENT ON FUNCTION audit.triggers IS 'The state of the triggers that tables have, and of those that they should have.';

CREATE FUNCTION audit.faulty_triggers(tbl regclass) RETURNS jsonb LANGUAGE sql AS $$
    SELECT coalesce(jsonb_agg(
        jsonb_build_object('table', t.tbl, 'trigger', name, 'state', state)
        ORDER BY array_position(tree, t.tbl::oid), name
    ), '[]')
    FROM (SELECT ARRAY(SELECT audit.tree($1))::oid[] AS tree OFFSET 0) tree, audit.triggers(tree) t
    WHERE ours AND state <> 'always'
$$;
COMMENT ON FUNCTION audit.faulty_triggers IS 'Our triggers in a partition tree not enabled always, parents first.';

CREATE FUNCTION audit.put_capture_trigger(tbl regclass, name text) RETURNS void LANGUAGE sql AS $$
    SELECT audit.put_trigger(tbl, name, 'audit.capture', CASE name WHEN 'audit_capture' THEN 29 ELSE 32 END, 'A')
$$;
COMMENT ON FUNCTION audit.put_capture_trigger IS 'Creates or replaces one of our two triggers, enabled always.';

CREATE FUNCTION audit.repair_triggers(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    faults jsonb := audit.faulty_triggers(tbl);
BEGIN
    -- A constraint trigger that has taken one of our names cannot be replaced.
    PERFORM audit.drop_trigger(t.oid) FROM audit.tree(tbl) part JOIN pg_trigger t ON tgrelid = part
    WHERE tgname IN ('audit_capture', 'audit_truncate') AND tgconstraint <> 0 AND tgparentid = 0;
    IF faults @> '[{"trigger": "audit_capture"}]' THEN
        PERFORM audit.put_capture_trigger(tbl, 'audit_capture');
    END IF;
    PERFORM audit.put_capture_trigger((fault ->> 'table')::regclass, 'audit_truncate')
    FROM jsonb_array_elements(faults) fault WHERE fault ->> 'trigger' = 'audit_truncate';
END $$;
COMMENT ON FUNCTION audit.repair_triggers IS 'Gives a table and its partitions our triggers, enabled always.';

CREATE FUNCTION audit.drop_triggers(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.drop_trigger(t.oid) FROM audit.tree(tbl) part JOIN pg_trigger t ON tgrelid = part
    WHERE tgfoid = 'audit.capture()'::regprocedure AND tgparentid = 0;
END $$;
COMMENT ON FUNCTION audit.drop_triggers IS 'Takes our triggers off a table and its partitions.';

CREATE FUNCTION audit.trigger_argument(tbl regclass) RETURNS text STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        SELECT convert_from(substr(tgargs, 1, position(decode('00', 'hex') IN tgargs) - 1), getdatabaseencoding())
        FROM pg_trigger WHERE tgrelid = tbl AND tgname = 'audit_capture' AND tgnargs > 0
    );
END $$;
COMMENT ON FUNCTION audit.trigger_argument IS 'The argument of a table''s audit_capture, in which its rule travels.';

CREATE FUNCTION audit.put_trigger_argument(tbl regclass, argument text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.set_trigger_argument(oid, argument) FROM pg_trigger
    WHERE tgrelid = tbl AND tgname = 'audit_capture' AND tgfoid = 'audit.capture'::regproc
        AND argument IS DISTINCT FROM audit.trigger_argument(tbl);
END $$;
COMMENT ON FUNCTION audit.put_trigger_argument IS 'Sets that argument. A dump leaves out the copies on partitions.';

CREATE FUNCTION audit.enable_triggers(tables oid[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.enable_trigger(oid) FROM pg_trigger
    WHERE tgrelid = ANY (tables) AND tgenabled <> 'A'
        AND tgfoid IN (SELECT oid FROM pg_proc WHERE oid = tgfoid AND pronamespace = 'audit'::regnamespace);
END $$;
COMMENT ON FUNCTION audit.enable_triggers IS 'Sets our triggers on these tables to ENABLE ALWAYS.';
