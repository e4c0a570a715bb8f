-- Rules in a copy of the database, whose tables may have other OIDs, or be missing. src/lifecycle/restore.rs says
-- when these functions run.

CREATE FUNCTION audit.table_without_triggers() RETURNS text STABLE LANGUAGE sql AS $$
    SELECT r.model
    FROM ONLY audit.rule r JOIN audit.located here USING (table_id),
        unnest('{audit_capture,audit_truncate}'::name[]) name
    WHERE r.state <> 'removed' AND r.shape ->> 'home' <> (SELECT audit.home()) AND here.tbl IS NOT NULL
        AND r.shape -> 'triggers' ->> (r.tbl || '/' || name) <> 'dropped'
        AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = here.tbl AND tgname = name)
    LIMIT 1
$$ SET jit = off;
COMMENT ON FUNCTION audit.table_without_triggers IS 'A table in a copy that lacks an audit trigger it used to have.';

CREATE FUNCTION audit.keep_triggers(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.put_up_guards() FROM pg_class WHERE oid = tbl AND relnamespace = 'audit'::regnamespace;
    PERFORM audit.enable_trigger(oid) FROM pg_trigger
    WHERE tgrelid = ANY (ARRAY(SELECT audit.tree(tbl))) AND tgenabled <> 'A'
        AND tgfoid IN ('audit.capture'::regproc, 'audit.function_rule_changed'::regproc);
END $$;
COMMENT ON FUNCTION audit.keep_triggers IS 'Exempts our triggers from a restore''s DISABLE or ENABLE TRIGGER ALL.';

CREATE FUNCTION audit.rebase_rule(rule audit.rule_row) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- Set the shape first, so columns are matched by name: their numbers may differ in a copy.
    rule.shape := CASE WHEN rule.tbl IS NOT NULL THEN audit.shape_of(rule.tbl) END;
    PERFORM audit.store_rule(audit.reshaped(rule, rule.shape));
END $$;
COMMENT ON FUNCTION audit.rebase_rule IS 'Stores a rule with its table''s present shape, without writing an entry.';

CREATE FUNCTION audit.rebase() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rules audit.rule_row[];
    rule audit.rule_row;
BEGIN
    -- Clear every rule's OID first, since one table's old OID may be another's new one.
    WITH freed AS (
        UPDATE audit.rule_row r SET tbl = NULL
        WHERE tbl IS NOT NULL AND shape ->> 'home' <> (SELECT audit.home()) RETURNING r
    )
    SELECT ARRAY(SELECT r FROM freed ORDER BY (r).state = 'removed', (r).table_id) INTO rules;
    FOREACH rule IN ARRAY rules LOOP
        rule.tbl := (
            SELECT tbl FROM audit.located here
            WHERE table_id = rule.table_id AND NOT EXISTS (SELECT FROM ONLY audit.rule r WHERE r.tbl = here.tbl)
        );
        IF rule.tbl IS NULL AND rule.state <> 'removed' THEN
            PERFORM audit.emit_rule(
                rule.table_id, audit.rule_values(rule), NULL, '{"reason": "the table is not in this copy"}'
            );
        END IF;
        PERFORM audit.rebase_rule(rule);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.rebase IS 'Binds rules copied from another database to their tables here, or removes them.';
