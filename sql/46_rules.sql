-- Adding, changing and removing rules. A rule changes only while its table is locked against writers, so that no
-- transaction is recorded partly under one rule and partly under another.

CREATE FUNCTION audit_add_rule(
    tbl regclass, log_create bool = true, log_write bool = true, log_unlink bool = true, fields text[] = NULL,
    exclude text[] = NULL, mask text[] = NULL, actions text[] = NULL, post_to_chatter bool = false
) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_add_rule IS 'Audits a table, or replaces its rule. Returns its table_id.';

CREATE FUNCTION audit_alter_rule(tbl regclass, option text, value anycompatible) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_alter_rule IS 'Changes one option of a table''s rule, and keeps the rest. NULL resets it.';

CREATE FUNCTION audit_remove_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_remove_rule IS 'Removes a table''s rule and triggers. Its history stays.';

CREATE FUNCTION audit_disable_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_disable_rule IS 'Stops recording a table''s rows and actions, and keeps its rule.';

CREATE FUNCTION audit_enable_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_enable_rule IS 'Resumes recording after audit_disable_rule.';

CREATE FUNCTION audit.add_rule(
    tbl regclass, log_create bool, log_write bool, log_unlink bool, fields text[], exclude text[], mask text[],
    actions text[], post_to_chatter bool
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule_row := audit.open_rule(tbl);
    relative regclass := (audit.ruled_relatives(tbl))[1];
    old_mask CONSTANT text[] := audit.mask_of(rule) || audit.inherited_mask(tbl);
    namesake jsonb := jsonb_path_query_first(audit.faulty_triggers(tbl), '$[*] ? (@.state == "replaced")');
BEGIN
    IF num_nulls(log_create, log_write, log_unlink, post_to_chatter) > 0 THEN
        RAISE null_value_not_allowed USING
            MESSAGE = format('a switch of the rule for table "%s" is null', tbl),
            HINT = 'Pass true or false for log_create, log_write, log_unlink and post_to_chatter, or leave them out.';
    ELSIF relative IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('table "%s" shares its rows with table "%s", which has a rule', tbl, relative),
            DETAIL = 'The rule of a partitioned table covers all of its partitions.',
            HINT = format('Change that rule, or first remove it with audit_remove_rule(%L).', relative);
    ELSIF namesake IS NOT NULL THEN
        RAISE duplicate_object USING
            MESSAGE = format('table "%s" already has a trigger "%s"', namesake ->> 'table', namesake ->> 'trigger'),
            DETAIL = 'The rule needs that name for a trigger of its own.',
            HINT = 'Rename the trigger with ALTER TRIGGER.';
    END IF;

    DELETE FROM ONLY audit.rule_note WHERE table_id = rule.table_id AND kind = 'by schema';
    rule.options := CASE rule.state WHEN 'removed' THEN '{}' ELSE rule.options END;
    rule.state := 'enabled';
    rule := audit.with_options(rule, jsonb_build_object(
        'log_create', log_create, 'log_write', log_write, 'log_unlink', log_unlink, 'fields', fields,
        'exclude', exclude, 'mask', mask, 'actions', actions, 'post_to_chatter', post_to_chatter
    ));
    IF audit.inheritance_note(tbl) IS NOT NULL THEN
        RAISE WARNING USING
            MESSAGE = format('the rule for table "%s" does not cover the tables that inherit from it', tbl),
            HINT = 'Give each child a rule of its own.';
    END IF;
    PERFORM audit.warn_of_derived(rule);
    PERFORM audit.warn_of_foreign(ARRAY(SELECT audit.tree(tbl)));
    PERFORM audit.warn_of_lost_mask(audit.with_mask_columns(rule), old_mask) WHERE mask IS DISTINCT FROM '{}';
    RETURN audit.put_rule(rule);
END $$;
COMMENT ON FUNCTION audit.add_rule IS 'The body of audit_add_rule.';

CREATE FUNCTION audit.alter_rule(tbl regclass, option text, value anycompatible) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule_row := audit.open_rule(tbl);
    given jsonb := audit.encode(value);
BEGIN
    PERFORM audit.require_rule(rule);
    IF option IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the option must not be null';
    -- A literal such as '{email,phone}' arrives as text.
    ELSIF jsonb_typeof(given) = 'string' AND starts_with(ltrim(given #>> '{}'), '{') THEN
        given := to_jsonb((given #>> '{}')::text[]);
    END IF;
    rule := audit.with_options(rule, jsonb_build_object(lower(btrim(option)), given));
    PERFORM audit.warn_of_derived(rule);
    PERFORM audit.put_rule(rule);
END $$;
COMMENT ON FUNCTION audit.alter_rule IS 'The body of audit_alter_rule.';

CREATE FUNCTION audit.with_options(rule audit.rule_row, changes jsonb) RETURNS audit.rule_row LANGUAGE plpgsql AS $$
DECLARE
    tbl regclass := rule.tbl;
BEGIN
    PERFORM audit.require_all_rows(tbl);
    rule.options := audit.changed_options(rule.options, changes, tbl, rule.shape -> 'columns');
    IF audit.masked_key(rule) IS NOT NULL THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('cannot mask column "%s" of table "%s"', audit.masked_key(rule), tbl),
            DETAIL = 'It is part of the primary key, by which entries name their record.',
            HINT = 'Leave it out of mask, or give the table a key that is no secret.';
    END IF;
    PERFORM audit.refuse_weakening(rule);
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.with_options IS 'A rule with changes to its options, if the caller may make them.';

CREATE FUNCTION audit.require_rule(rule audit.rule_row) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF rule.state = 'removed' THEN
        RAISE undefined_object USING
            MESSAGE = format('table "%s" has no audit rule', rule.tbl::regclass),
            HINT = 'The view audit.rules lists the rules, and audit_add_rule makes one.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.require_rule IS 'Raises an error for a rule that is removed, or was never made.';

CREATE FUNCTION audit.warn_of_derived(rule audit.rule_row) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    leak record;
BEGIN
    FOR leak IN
        SELECT derived.attname AS derived, min(source.attname::text) AS source
        FROM pg_attrdef d
            JOIN pg_attribute derived ON (derived.attrelid, derived.attnum) = (adrelid, adnum)
            JOIN pg_depend
                ON (classid, objid, refclassid, refobjid) = (d.tableoid, d.oid, 'pg_class'::regclass, adrelid)
            JOIN pg_attribute source ON (source.attrelid, source.attnum) = (adrelid, refobjsubid)
        WHERE adrelid = rule.tbl AND derived.attgenerated = 's' AND source.attname = ANY (audit.mask_of(rule))
            AND derived.attname <> ALL (audit.mask_of(rule))
            AND (audit.tracks(rule, derived.attname) OR rule.shape -> 'key' ? derived.attname)
        GROUP BY 1 ORDER BY 1
    LOOP
        RAISE WARNING USING
            MESSAGE = format('column "%s" of table "%s" is recorded in clear', leak.derived, rule.tbl::regclass),
            DETAIL = format('It is generated from masked column "%s".', leak.source),
            HINT = 'Mask or exclude it too.';
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.warn_of_derived IS 'Warns of each recorded column that is generated from a masked one.';

CREATE FUNCTION audit.remove_rule(tbl regclass) RETURNS void LANGUAGE sql AS $$
    SELECT audit.switch_rule(tbl, 'removed')
$$;
COMMENT ON FUNCTION audit.remove_rule IS 'The body of audit_remove_rule.';

CREATE FUNCTION audit.disable_rule(tbl regclass) RETURNS void LANGUAGE sql AS $$
    SELECT audit.switch_rule(tbl, 'disabled')
$$;
COMMENT ON FUNCTION audit.disable_rule IS 'The body of audit_disable_rule.';

CREATE FUNCTION audit.switch_rule(tbl regclass, state text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule_row := audit.open_rule(tbl);
BEGIN
    IF rule.state = 'removed' AND state = 'removed' THEN
        DELETE FROM ONLY audit.suspended WHERE table_id = rule.table_id;
        IF FOUND OR audit.leave_unaudited(rule) THEN
            RETURN;
        END IF;
    END IF;
    PERFORM audit.require_rule(rule);
    rule.state := state;
    PERFORM audit.refuse_weakening(rule);
    PERFORM audit.put_rule(rule);
    IF state = 'removed' THEN
        PERFORM audit.add_note(rule.table_id, 'opted out');
        DELETE FROM ONLY audit.rule_note WHERE kind = 'former name' AND name = rule.model;
        PERFORM audit.resume_rules(ARRAY(SELECT audit.tree(tbl)), audit.mask_of(rule));
    END IF;
END $$;
COMMENT ON FUNCTION audit.switch_rule IS 'Enables, disables or removes a rule.';

CREATE FUNCTION audit.leave_unaudited(rule audit.rule_row) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    has_triggers CONSTANT bool := audit.ruled_relatives(rule.tbl) = '{}'
        AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = rule.tbl AND tgfoid = 'audit.capture'::regproc);
BEGIN
    PERFORM audit.drop_triggers(rule.tbl) WHERE has_triggers;
    DELETE FROM ONLY audit.rule_note WHERE kind = 'former name' AND name = rule.model;
    RETURN FOUND OR has_triggers;
END $$;
COMMENT ON FUNCTION audit.leave_unaudited IS 'Removes what suggests that a table should have a rule. True if any did.';

CREATE FUNCTION audit.apply_masks() RETURNS void LANGUAGE sql AS $$
    SELECT audit.put_rule(audit.lock_rule(tbl)) FROM audit.lacking_masks()
$$;
COMMENT ON FUNCTION audit.apply_masks IS 'Makes every rule mask what mask_columns names.';
