-- A rule travels in the argument of its table's trigger, so a dump of the table alone carries it.

CREATE FUNCTION audit.travelling_rule(rule audit.rule_row) RETURNS audit.rule_row STABLE LANGUAGE plpgsql AS $$
DECLARE
    given jsonb;
BEGIN
    BEGIN
        given := audit.trigger_argument(rule.tbl);
    EXCEPTION WHEN invalid_text_representation THEN
        given := 'null';
    END;
    IF given IS NULL THEN
        RETURN NULL;
    ELSIF jsonb_typeof(given) <> 'object' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('the argument of trigger "audit_capture" on table "%s" is not a rule', rule.model),
            HINT = 'Leave it as pg_dump wrote it, or take the trigger out and call audit_add_rule.';
    END IF;
    rule.state := CASE given -> 'enabled' WHEN 'false' THEN 'disabled' ELSE 'enabled' END;
    rule.options := audit.changed_options('{}', given - 'enabled', rule.tbl, rule.shape -> 'columns');
    -- As an argument of audit_add_rule this would mean every column.
    IF given -> 'fields' = '[]' THEN
        rule.options['fields'] := '[]';
    END IF;
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.travelling_rule IS 'The rule that a table''s trigger carries. NULL for a trigger of 0.1.0.';

CREATE FUNCTION audit.load_rule(tbl regclass, is_restored bool) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    own audit.rule_row := audit.rule_of(tbl);
    rule audit.rule_row;
BEGIN
    IF audit.obstacle(tbl) IS NOT NULL OR audit.ruled_relatives(tbl) <> '{}' THEN
        RETURN;
    ELSIF own.state IS NULL OR own.state = 'removed' THEN
        rule := audit.travelling_rule(audit.lock_rule(tbl));
        IF rule.tbl IS NOT NULL AND audit.may_audit(audit.caller(), tbl) THEN
            PERFORM audit.add_note(audit.put_rule(rule), 'loaded');
        END IF;
        RETURN;
    END IF;

    PERFORM audit.add_note(own.table_id, 'loaded');
    rule := audit.travelling_rule(own);
    -- Once a mandatory table is in use, a new mask would weaken it.
    IF is_restored AND own.listed_as IS NOT NULL AND NOT audit.is_superuser(audit.caller()) THEN
        is_restored := NOT own.shape -> 'key' ?| audit.mask_of(rule)
            AND NOT EXISTS (SELECT FROM audit.changes(own.table_id, 0, audit.last_place(), '{create}'));
    END IF;
    -- The table got its rule when the same dump made it. The dump's rule is the one that was meant.
    IF rule.tbl IS NOT NULL AND is_restored AND audit.may_audit(audit.caller(), tbl) THEN
        rule := CASE
            WHEN own.listed_as IS NOT NULL THEN audit.widened(rule)
            WHEN audit.has_note(own.table_id, 'by schema') THEN rule
            ELSE audit.with_mask(own, audit.mask_of(rule))
        END;
        rule := audit.also_masking(rule, audit.mask_of(own));
        IF NOT audit.mask_of(rule) <@ audit.mask_of(own) THEN
            -- Its rows came before its trigger. While their entries are provisional, they can still be taken back.
            DELETE FROM ONLY audit.pending WHERE table_id = own.table_id AND command >> 32 = 1
                AND NOT EXISTS (SELECT FROM ONLY audit.trail);
            own.state := 'removed';
            IF FOUND THEN
                PERFORM audit.store_rule(own);
            ELSIF NOT audit.is_empty(tbl) THEN
                RAISE WARNING USING
                    MESSAGE = format('the rows of table "%s" were recorded before its mask arrived', own.model),
                    HINT = 'Erase those entries. To avoid this, list the columns in mask_columns before the load.';
            END IF;
        END IF;
        PERFORM audit.put_rule(rule);
        RETURN;
    END IF;
    IF audit.argument_of(own) <> audit.argument_of(rule) AND rule.tbl IS NOT NULL THEN
        RAISE WARNING USING
            MESSAGE = format('table "%s" keeps the audit rule that it has', own.model),
            DETAIL = format('Its trigger brought another: %s.', audit.argument_of(rule)),
            HINT = 'Change the rule with audit_alter_rule.';
    END IF;
    PERFORM audit.put_trigger_argument(tbl, audit.argument_of(own));
END $$;
COMMENT ON FUNCTION audit.load_rule IS
    'After CREATE TRIGGER, takes the rule that it carries, with the caller''s rights.';

CREATE FUNCTION audit.enable_rule(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- The trigger may carry a rule that whoever loaded it had no right to add.
    PERFORM audit.load_rule(tbl, false) WHERE (audit.open_rule(tbl)).state = 'removed';
    PERFORM audit.switch_rule(tbl, 'enabled');
END $$;
COMMENT ON FUNCTION audit.enable_rule IS 'The body of audit_enable_rule.';
