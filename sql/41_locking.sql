-- What comes before any change of a rule: who may make it, the lock, and a check for tampering.

CREATE FUNCTION audit.inspect(tbl regclass, repair bool = true) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule_row := audit.rule_for_update(tbl);
    shape jsonb := audit.shape_of(tbl);
    faults jsonb := audit.faulty_triggers(tbl);
    changes jsonb;
BEGIN
    IF rule.state IS NULL OR rule.state = 'removed' THEN
        RETURN;
    END IF;
    rule.shape := audit.with_partitions(rule.table_id, rule.shape);
    IF rule.shape = shape AND faults = '[]' AND audit.trigger_argument(tbl) = audit.argument_of(rule) THEN
        RETURN;
    END IF;
    changes := audit.shape_changes(rule.shape, shape);
    IF repair AND faults <> '[]' THEN
        PERFORM audit.repair_triggers(tbl);
        shape := audit.shape_of(tbl);
    END IF;
    rule := audit.reshaped(rule, shape);
    PERFORM audit.store_rule(rule);
    -- A fault that is in the stored shape has been recorded already. It is recorded again only when it is repaired.
    IF changes <> '[]' OR repair AND faults <> '[]' THEN
        PERFORM audit.emit('audit', action => 'tamper', table_id => rule.table_id, extra_data => jsonb_build_object(
            'table', rule.model, 'changes', changes, 'triggers', faults, 'repaired', repair
        ));
    END IF;
END $$;
COMMENT ON FUNCTION audit.inspect IS 'Writes a tamper entry if a table differs from its stored shape, and repairs it.';

CREATE FUNCTION audit.lock_rule(tbl regclass) RETURNS audit.rule_row LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule_row;
BEGIN
    PERFORM audit.lock_tree(tbl);
    rule := audit.rule_of(tbl);
    IF rule.state <> 'removed' THEN
        -- Record any tampering first, because changing the rule stores a new shape and would hide it.
        PERFORM audit.inspect(tbl);
        RETURN audit.rule_of(tbl);
    END IF;
    rule.tbl := tbl;
    rule.state := 'removed';
    rule.options := coalesce(rule.options, '{}');
    rule.shape := audit.shape_of(tbl, '{}');
    rule.model := rule.shape ->> 'model';
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.lock_rule IS 'Locks a table against writers. Returns its rule, as removed if it has none.';

CREATE FUNCTION audit.obstacle(tbl regclass) RETURNS text STABLE LANGUAGE sql AS $$
    SELECT CASE
        WHEN c.oid IS NULL THEN 'There is no such table.'
        WHEN relkind NOT IN ('r', 'p') THEN 'It is not a table that holds its own rows.'
        WHEN relpersistence = 't' THEN 'It is temporary.'
        WHEN c.oid < 16384 THEN 'It is a system catalog.'
        WHEN relnamespace = 'audit'::regnamespace THEN 'It is part of the audit trail.'
    END
    FROM (SELECT) one LEFT JOIN pg_class c ON c.oid = tbl
$$;
COMMENT ON FUNCTION audit.obstacle IS 'Why a relation cannot have a rule, or NULL.';

CREATE FUNCTION audit.hides_rows(tbl regclass, reader regrole) RETURNS bool STABLE LANGUAGE sql AS $$
    SELECT relrowsecurity AND NOT (rolsuper OR rolbypassrls)
        AND (relforcerowsecurity OR NOT pg_has_role(reader, relowner, 'USAGE'))
    FROM pg_class c, pg_roles r WHERE c.oid = tbl AND r.oid = reader
$$;
COMMENT ON FUNCTION audit.hides_rows IS 'Whether row-level security applies to a role.';

CREATE FUNCTION audit.is_superuser(role regrole) RETURNS bool STABLE LANGUAGE sql AS $$
    SELECT rolsuper FROM pg_roles WHERE oid = role
$$;
COMMENT ON FUNCTION audit.is_superuser IS 'Whether a role is a superuser.';

CREATE FUNCTION audit.may_audit(role regrole, tbl regclass) RETURNS bool STABLE LANGUAGE sql AS $$
    SELECT coalesce(
        pg_has_role(role, 'audit_manager', 'USAGE') AND has_table_privilege(role, tbl, 'SELECT')
            AND NOT audit.hides_rows(tbl, role),
        false
    )
$$;
COMMENT ON FUNCTION audit.may_audit IS 'Whether a role could give a table a rule with audit_add_rule.';

CREATE FUNCTION audit.open_rule(tbl regclass) RETURNS audit.rule_row LANGUAGE plpgsql AS $$
DECLARE
    obstacle text := audit.obstacle(tbl);
BEGIN
    IF tbl IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the table must not be null', HINT = 'Pass the name of a table.';
    ELSIF obstacle IS NOT NULL THEN
        RAISE wrong_object_type USING
            MESSAGE = format('cannot audit "%s"', tbl), DETAIL = obstacle,
            HINT = 'Rules are for ordinary and partitioned tables of your own.';
    ELSIF NOT has_table_privilege(audit.caller(), tbl, 'SELECT') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', tbl),
            HINT = 'To manage the rule of a table, you need the SELECT privilege on it.';
    END IF;
    RETURN audit.lock_rule(tbl);
END $$;
COMMENT ON FUNCTION audit.open_rule IS 'Checks that the caller may manage a table''s rule, and locks it.';

CREATE FUNCTION audit.require_all_rows(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF audit.hides_rows(tbl, audit.caller()) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', tbl),
            DETAIL = 'Row-level security hides rows from you that the log would show.',
            HINT = 'Add or alter the rule as a role that can read every row.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.require_all_rows IS 'Raises an error if row-level security applies to the caller.';
