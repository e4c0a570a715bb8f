-- Rules in a copy of the database, whose tables may have other OIDs, or be missing. src/lifecycle/restore.rs says
-- when these functions run.

-- A dump has no triggers for another extension's tables.
CREATE FUNCTION audit.is_extensions(tbl oid) RETURNS bool STABLE LANGUAGE sql
RETURN EXISTS (SELECT FROM pg_catalog.pg_depend WHERE (classid, objid, deptype) = ('pg_class'::regclass, tbl, 'e'));
COMMENT ON FUNCTION audit.is_extensions IS 'Whether a table belongs to an extension.';

CREATE FUNCTION audit.table_without_triggers() RETURNS text STABLE LANGUAGE sql AS $$
    SELECT r.model
    FROM ONLY audit.rule r JOIN audit.located here USING (table_id),
        unnest('{audit_capture,audit_truncate}'::name[]) name
    WHERE r.state <> 'removed' AND r.shape ->> 'home' <> (SELECT audit.home()) AND here.tbl IS NOT NULL
        AND r.shape -> 'triggers' ->> (r.tbl || '/' || name) <> 'dropped' AND NOT audit.is_extensions(here.tbl)
        AND (
            NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = here.tbl AND tgname = name)
            OR audit.trigger_argument(here.tbl) = 'awaited'
        )
    LIMIT 1
$$ SET jit = off;
COMMENT ON FUNCTION audit.table_without_triggers IS 'A table in a copy whose audit triggers are still to be restored.';

CREATE FUNCTION audit.await_restore() RETURNS void LANGUAGE sql AS $$
    INSERT INTO audit.awaited VALUES (true) ON CONFLICT DO NOTHING
$$;
COMMENT ON FUNCTION audit.await_restore IS 'Marks the rules as provisional, in place of beginning the trail.';

CREATE FUNCTION audit.has_ordinary_entries() RETURNS bool LANGUAGE sql AS $$
    SELECT EXISTS (SELECT FROM ONLY audit.pending WHERE command >> 32 = 0 AND count > 0)
$$;
COMMENT ON FUNCTION audit.has_ordinary_entries IS 'Whether anything but a dump has made an entry.';

CREATE FUNCTION audit.discard_provisional() RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM ONLY audit.awaited) THEN
        RETURN true;
    -- A writer that has not committed yet, and does not hold the lock of a dump: see src/pg/lock.rs.
    ELSIF EXISTS (
        SELECT FROM pg_locks WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
        GROUP BY virtualtransaction
        HAVING bool_or(relation = 'audit.pending'::regclass AND mode = 'RowExclusiveLock')
            AND bool_or((classid, objid, objsubid) = (1635083380, 4, 3) OR pid = pg_backend_pid()) IS NOT TRUE
    ) THEN
        RETURN false;
    ELSIF audit.has_ordinary_entries() THEN
        RETURN false;
    END IF;
    -- These triggers came with a mandatory table's rule. They record other connections until the dump's own arrive.
    PERFORM audit.put_trigger_argument(tbl, 'awaited') FROM audit.located
    WHERE state <> 'removed' AND NOT audit.has_note(table_id, 'loaded');
    DELETE FROM ONLY audit.awaited;
    DELETE FROM ONLY audit.pending;
    DELETE FROM ONLY audit.rule;
    DELETE FROM ONLY audit.rule_options;
    DELETE FROM ONLY audit.rule_partition;
    DELETE FROM ONLY audit.rule_note;
    DELETE FROM ONLY audit.suspended;
    DELETE FROM ONLY audit.schema_rule;
    DELETE FROM ONLY audit.function_rule;
    DELETE FROM ONLY audit.reported;
    RETURN true;
END $$;
COMMENT ON FUNCTION audit.discard_provisional IS
    'Makes room for a dump''s own trail. False if that would lose an entry.';

CREATE FUNCTION audit.seconds_awaited(is_active bool) RETURNS float8 LANGUAGE sql AS $$
    INSERT INTO audit.awaited AS a VALUES (true, CASE WHEN NOT is_active THEN now() END)
    ON CONFLICT (restore) DO UPDATE SET since = excluded.since WHERE (a.since IS NULL) <> is_active;
    SELECT coalesce(extract(epoch FROM now() - since), 0) FROM ONLY audit.awaited
$$;
COMMENT ON FUNCTION audit.seconds_awaited IS 'For the worker: how long no connection has been running a dump.';

CREATE FUNCTION audit.keep_triggers(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.put_up_guards() FROM pg_class WHERE oid = tbl AND relnamespace = 'audit'::regnamespace;
    IF NOT FOUND THEN
        PERFORM audit.enable_triggers(ARRAY(SELECT audit.tree(tbl)));
    END IF;
END $$;
COMMENT ON FUNCTION audit.keep_triggers IS 'Exempts our triggers from a restore''s DISABLE or ENABLE TRIGGER ALL.';

CREATE FUNCTION audit.rebase_rule(rule audit.rule_row) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    shape jsonb;
BEGIN
    PERFORM audit.repair_triggers(rule.tbl) WHERE rule.state <> 'removed' AND audit.is_extensions(rule.tbl);
    shape := audit.shape_of(rule.tbl);
    -- Set the shape first, so columns are matched by name: their numbers may differ in a copy.
    rule.shape := coalesce(shape, rule.shape);
    PERFORM audit.store_rule(audit.reshaped(rule, shape));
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

CREATE FUNCTION audit.update_rules() RETURNS void LANGUAGE sql AS $$
    SELECT audit.store_rule(r) FROM audit.rule_row r
    WHERE tbl IS NOT NULL AND shape ->> 'home' = (SELECT audit.home())
        AND NOT EXISTS (SELECT FROM ONLY audit.rule_partition WHERE table_id = r.table_id)
$$;
COMMENT ON FUNCTION audit.update_rules IS 'After an upgrade, stores each rule in this release''s form.';
