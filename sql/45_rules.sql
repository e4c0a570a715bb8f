-- Adding, changing and removing rules. A rule changes only while its table is locked against writers, so that no
-- transaction is recorded partly under one rule and partly under another.

CREATE FUNCTION audit_add_rule(
    tbl regclass, log_create bool = true, log_write bool = true, log_unlink bool = true, fields text[] = NULL,
    exclude text[] = NULL, mask text[] = NULL, actions text[] = NULL, post_to_chatter bool = false
) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_add_rule IS 'Audits a table, or replaces its rule. Returns its table_id.';

CREATE FUNCTION audit_remove_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_remove_rule IS 'Takes a table''s rule and triggers away. Its history stays.';

CREATE FUNCTION audit_disable_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_disable_rule IS 'Stops recording a table''s rows and actions, and keeps its rule.';

CREATE FUNCTION audit_enable_rule(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_enable_rule IS 'Takes back audit_disable_rule.';

CREATE FUNCTION audit.add_rule(
    tbl regclass, log_create bool, log_write bool, log_unlink bool, fields text[], exclude text[], mask text[],
    actions text[], post_to_chatter bool
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule := audit.open_rule(tbl);
    relative regclass := (audit.ruled_relatives(tbl))[1];
    namesake jsonb := jsonb_path_query_first(audit.faulty_triggers(tbl), '$[*] ? (@.state == "replaced")');
    masked_key text;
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
    ELSIF audit.hides_rows(tbl, audit.caller()) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', tbl),
            DETAIL = 'Row-level security hides rows from you that the log would show.',
            HINT = 'Add the rule as a role that can read every row.';
    END IF;

    rule.state := 'enabled';
    rule.log_create := log_create;
    rule.log_write := log_write;
    rule.log_unlink := log_unlink;
    rule.fields := audit.checked_columns(rule, fields);
    rule.exclude := audit.checked_columns(rule, exclude);
    rule.mask := audit.checked_columns(rule, mask);
    rule.actions := audit.checked_actions(actions);
    rule.post_to_chatter := post_to_chatter;
    masked_key := audit.masked_key(rule);
    IF masked_key IS NOT NULL THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('cannot mask column "%s" of table "%s"', masked_key, tbl),
            DETAIL = 'It is part of the primary key, by which entries name their record.',
            HINT = 'Leave it out of mask, or give the table a key that is no secret.';
    END IF;

    PERFORM audit.refuse_weakening(rule);
    IF audit.inheritance_note(tbl) IS NOT NULL THEN
        RAISE WARNING USING
            MESSAGE = format('the rule for table "%s" does not cover the tables that inherit from it', tbl),
            HINT = 'Give each child a rule of its own.';
    END IF;
    PERFORM audit.warn_of_derived(rule);
    PERFORM audit.warn_of_foreign(ARRAY(SELECT audit.tree(tbl)));
    RETURN audit.put_rule(rule);
END $$;
COMMENT ON FUNCTION audit.add_rule IS 'The body of audit_add_rule.';

CREATE FUNCTION audit.warn_of_derived(rule audit.rule) RETURNS void LANGUAGE plpgsql AS $$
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
        WHERE adrelid = rule.tbl AND derived.attgenerated = 's' AND source.attname = ANY (rule.mask)
            AND derived.attname <> ALL (rule.mask || rule.exclude)
            AND (rule.fields IS NULL OR derived.attname = ANY (rule.fields) OR rule.shape -> 'key' ? derived.attname)
        GROUP BY 1 ORDER BY 1
    LOOP
        RAISE WARNING USING
            MESSAGE = format('column "%s" of table "%s" is recorded in clear', leak.derived, rule.tbl::regclass),
            DETAIL = format('It is generated from masked column "%s".', leak.source),
            HINT = 'Mask or exclude it too.';
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.warn_of_derived IS 'Warns of each recorded column that is generated from a masked one.';

CREATE FUNCTION audit.warn_of_foreign(partitions oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    part regclass;
BEGIN
    FOR part IN SELECT oid FROM pg_class WHERE oid = ANY (partitions) AND relkind = 'f' ORDER BY oid LOOP
        RAISE WARNING USING
            MESSAGE = format('partition "%s" is a foreign table', part),
            DETAIL = 'Only what this database writes to it is recorded, and its table can have no snapshot.',
            HINT = 'Audit its rows where they are stored.';
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.warn_of_foreign IS 'Warns of each of these partitions whose rows are stored elsewhere.';

CREATE FUNCTION audit.remove_rule(tbl regclass) RETURNS void LANGUAGE sql AS $$
    SELECT audit.switch_rule(tbl, 'removed')
$$;
COMMENT ON FUNCTION audit.remove_rule IS 'The body of audit_remove_rule.';

CREATE FUNCTION audit.disable_rule(tbl regclass) RETURNS void LANGUAGE sql AS $$
    SELECT audit.switch_rule(tbl, 'disabled')
$$;
COMMENT ON FUNCTION audit.disable_rule IS 'The body of audit_disable_rule.';

CREATE FUNCTION audit.enable_rule(tbl regclass) RETURNS void LANGUAGE sql AS $$
    SELECT audit.switch_rule(tbl, 'enabled')
$$;
COMMENT ON FUNCTION audit.enable_rule IS 'The body of audit_enable_rule.';

CREATE FUNCTION audit.switch_rule(tbl regclass, state text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule := audit.open_rule(tbl);
BEGIN
    IF rule.state = 'removed' AND state = 'removed' THEN
        DELETE FROM ONLY audit.suspended WHERE table_id = rule.table_id;
        IF FOUND THEN
            RETURN;
        END IF;
    END IF;
    IF rule.state = 'removed' THEN
        RAISE undefined_object USING
            MESSAGE = format('table "%s" has no audit rule', tbl),
            HINT = 'The view audit.rules lists the rules, and audit_add_rule makes one.';
    END IF;
    rule.state := state;
    PERFORM audit.refuse_weakening(rule);
    PERFORM audit.put_rule(rule);
    PERFORM audit.resume_rules(ARRAY(SELECT audit.tree(tbl)), rule.mask) WHERE state = 'removed';
END $$;
COMMENT ON FUNCTION audit.switch_rule IS 'Gives a rule another state.';

CREATE FUNCTION audit.open_rule(tbl regclass) RETURNS audit.rule LANGUAGE plpgsql AS $$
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
COMMENT ON FUNCTION audit.obstacle IS 'Why a relation can have no rule, or NULL.';

CREATE FUNCTION audit.hides_rows(tbl regclass, reader regrole) RETURNS bool STABLE LANGUAGE sql AS $$
    SELECT relrowsecurity AND NOT (rolsuper OR rolbypassrls)
        AND (relforcerowsecurity OR NOT pg_has_role(reader, relowner, 'USAGE'))
    FROM pg_class c, pg_roles r WHERE c.oid = tbl AND r.oid = reader
$$;
COMMENT ON FUNCTION audit.hides_rows IS 'Whether row-level security applies to a role.';

CREATE FUNCTION audit.checked_columns(rule audit.rule, names text[]) RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
    known text[] := ARRAY(SELECT c ->> 'name' FROM jsonb_array_elements(rule.shape -> 'columns') c);
    name text;
BEGIN
    FOREACH name IN ARRAY coalesce(names, '{}') LOOP
        IF name IS NULL THEN
            RAISE null_value_not_allowed USING
                MESSAGE = format('a column name in the rule for table "%s" is null', rule.tbl::regclass),
                HINT = 'Take the null out of fields, exclude or mask.';
        ELSIF name <> ALL (known) THEN
            RAISE undefined_column USING
                MESSAGE = format('column "%s" of table "%s" does not exist', name, rule.tbl::regclass),
                HINT = audit.suggestion(name, known);
        END IF;
    END LOOP;
    RETURN nullif(ARRAY(SELECT n FROM unnest(names) WITH ORDINALITY u (n, place) GROUP BY n ORDER BY min(place)), '{}');
END $$;
COMMENT ON FUNCTION audit.checked_columns IS 'A list of a table''s columns without repeats, or NULL if it is empty.';

CREATE FUNCTION audit.checked_actions(actions text[]) RETURNS text[] STRICT LANGUAGE plpgsql AS $$
DECLARE
    known constant text[] := '{enroll,pause,unpause,exit,approve,reject,submit,upload,download,preview}';
    action text;
BEGIN
    FOREACH action IN ARRAY actions LOOP
        IF action IS NULL OR action <> ALL (known) THEN
            RAISE invalid_parameter_value USING
                MESSAGE = format('"%s" is not an action that a rule switches', coalesce(action, 'NULL')),
                DETAIL = 'An application''s own actions are always recorded.',
                HINT = audit.suggestion(action, known);
        END IF;
    END LOOP;
    RETURN ARRAY(SELECT a FROM unnest(actions) WITH ORDINALITY u (a, place) GROUP BY a ORDER BY min(place));
END $$;
COMMENT ON FUNCTION audit.checked_actions IS 'A list of actions without repeats.';

CREATE FUNCTION audit.suggestion(wrong text, choices text[]) RETURNS text IMMUTABLE LANGUAGE sql AS $$
    SELECT coalesce(
        (
            SELECT format('Perhaps you meant "%s".', choice)
            FROM unnest(choices) choice, abs(length(choice) - length(wrong)) slip
            WHERE slip <= 2 AND translate(lower(choice), lower(wrong), '') = ''
                AND translate(lower(wrong), lower(choice) || ' "', '') = ''
            ORDER BY slip LIMIT 1
        ),
        format('Choose from: %s.', array_to_string(choices, ', '))
    )
$$;
COMMENT ON FUNCTION audit.suggestion IS 'A hint for a mistyped name: one with the same letters, or else all.';

CREATE FUNCTION audit.inheritance_note(tbl regclass) RETURNS text STABLE LANGUAGE sql AS $$
    SELECT 'Not recorded, since they inherit from it and have no rule: '
        || string_agg(format('%s.%I', relnamespace::regnamespace, relname), ', ' ORDER BY relname)
    FROM pg_catalog.pg_inherits JOIN pg_catalog.pg_class c ON c.oid = inhrelid
    WHERE inhparent = $1 AND NOT relispartition
        AND NOT EXISTS (SELECT FROM audit.last_rules r WHERE r.tbl = inhrelid AND state <> 'removed')
$$ SET search_path = pg_catalog, pg_temp;
COMMENT ON FUNCTION audit.inheritance_note IS 'Names the children of a table whose rows no rule records, or is NULL.';

CREATE VIEW audit.rules AS
SELECT table_id, tbl, model, state = 'enabled' AS enabled, log_create, log_write, log_unlink, fields, exclude, mask,
    actions, post_to_chatter, listed_as IS NOT NULL AS mandatory, audit.inheritance_note(tbl) AS note
FROM audit.located WHERE tbl IS NOT NULL AND state <> 'removed';
COMMENT ON VIEW audit.rules IS 'The rule of each audited table.';
