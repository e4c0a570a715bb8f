-- Snapshots, from which time travel can start.

CREATE FUNCTION audit.snapshot(tbl regclass) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule_row;
BEGIN
    PERFORM audit.table_id_of(tbl);
    IF NOT has_table_privilege(audit.caller(), tbl, 'SELECT') OR audit.hides_rows(tbl, audit.caller()) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', tbl),
            DETAIL = 'A snapshot puts all its rows in the log.', HINT = 'Use a role that may read all of them.';
    END IF;
    -- Under the lock, every change is either in the snapshot or after it in the trail.
    rule := audit.lock_rule(tbl);
    IF rule.state <> 'enabled' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('the rule of table "%s" is %s', tbl, rule.state),
            HINT = 'Call audit_enable_rule or audit_add_rule first.';
    END IF;
    -- Rows that a running statement has yet to write would precede the snapshot in the trail, but be missing from it.
    IF EXISTS (
        SELECT FROM audit.tree(tbl) part WHERE audit.is_being_written(part) OR audit.has_pending_triggers(part)
    ) THEN
        RAISE object_in_use USING
            MESSAGE = format('cannot take a snapshot of table "%s" while a change to it is under way', tbl),
            HINT = 'Call audit_snapshot in a statement of its own, after any deferred triggers have fired.';
    END IF;
    -- This entry marks the baseline, even of an empty table. It comes first, so a partly purged snapshot has no mark.
    PERFORM audit.emit('audit.rule', action => 'snapshot', table_id => rule.table_id,
        extra_data => jsonb_build_object('model', rule.model));
    RETURN audit.snapshot_rows(tbl);
END $$;
COMMENT ON FUNCTION audit.snapshot IS 'The body of audit_snapshot.';

CREATE FUNCTION audit_snapshot(tbl regclass) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_snapshot IS 'Records each present row of a table, as a baseline. Returns how many.';
