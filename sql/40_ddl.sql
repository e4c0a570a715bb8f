-- Following DDL. src/guard/events.rs calls these functions, for commands that touch more than temporary objects.

CREATE TYPE audit.command AS (tag text, target oid, touched oid[], rewritten oid[], recomputed oid[], silenced oid[]);
COMMENT ON TYPE audit.command IS 'What a DDL command did. src/guard/command.rs describes the fields.';

CREATE FUNCTION audit.follow_ddl(command audit.command) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- Removed rules go first, since following another may bring one back, for a partition that was detached.
    PERFORM audit.follow_table(tbl, command) FROM unnest(audit.latest(NULL::oid[], $query$
        SELECT ARRAY(SELECT tbl FROM ONLY audit.rule WHERE shape -> 'oids' ?| $1 ORDER BY state <> 'removed', table_id)
    $query$, command.touched::text[])) tbl;

    IF audit.mandatory_items() <> '{}' THEN
        PERFORM audit.apply_mandatory(command.touched, command.tag IN ('CREATE TABLE AS', 'SELECT INTO'));
    END IF;
END $$;
COMMENT ON FUNCTION audit.follow_ddl IS 'Brings the rules in line with what a command has done, or refuses it.';

CREATE FUNCTION audit.follow_table(tbl regclass, command audit.command) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    was audit.rule := audit.rule_of(tbl);
    shape jsonb := audit.shape_of(tbl);
    tree oid[] := tbl::oid || ARRAY(SELECT jsonb_object_keys(shape -> 'partitions')::oid);
    -- These get an entry even if the shape is as it was.
    concerned bool := tree && (command.target || command.recomputed || command.silenced);
    rule audit.rule;
    changes jsonb;
BEGIN
    IF was.shape IS DISTINCT FROM shape THEN
        was := audit.hold_rule(tbl);
        shape := audit.shape_of(tbl);
    ELSIF NOT concerned THEN
        RETURN;
    END IF;
    IF was.state IS NULL THEN
        RETURN;
    ELSIF was.state = 'removed' THEN
        PERFORM audit.store_rule(audit.reshaped(was, shape));
        -- Its history stays, and must not be read by a key that has taken another meaning.
        changes := jsonb_path_query_array(
            audit.shape_changes(was.shape, shape), '$[*] ? (@.change == "key" || @.change == "rewrite_key")'
        ) || audit.key_rewrite(was.shape, shape, tree && command.recomputed);
        IF changes <> '[]' THEN
            PERFORM audit.emit(shape ->> 'model', 'ddl', table_id => was.table_id,
                extra_data => jsonb_build_object('command', command.tag, 'changes', changes));
        END IF;
        RETURN;
    END IF;

    PERFORM audit.refuse_escape(was, shape, tree && command.silenced);
    IF shape IS NOT NULL THEN
        shape := audit.follow_partitions(was, shape);
    END IF;
    rule := audit.reshaped(was, shape);
    IF audit.masked_key(rule) IS NOT NULL AND audit.masked_key(was) IS NULL THEN
        RAISE invalid_table_definition USING
            MESSAGE = format(
                'masked column "%s" cannot be in the primary key of table "%s"', audit.masked_key(rule), tbl
            ),
            DETAIL = 'Audit entries name their record by its key.',
            HINT = 'Use a unique constraint, or first take the column out of the rule''s mask.';
    END IF;
    IF rule IS DISTINCT FROM was THEN
        PERFORM audit.store_rule(rule);
    END IF;

    changes := to_jsonb(ARRAY(
        SELECT CASE
            WHEN change ->> 'change' = 'add_column'
                THEN change || coalesce(audit.added_value(rule, change ->> 'column'), '{}')
            WHEN change ->> 'change' = 'attach_partition' AND command.tag LIKE 'CREATE %'
                THEN change || '{"change": "create_partition"}'
            ELSE change
        END
        FROM jsonb_array_elements(audit.shape_changes(was.shape, shape)) change
    )) || audit.key_rewrite(was.shape, shape, tree && command.recomputed);
    IF concerned OR changes <> '[]' THEN
        PERFORM audit.emit(rule.model, 'ddl', table_id => rule.table_id, extra_data => (
            SELECT jsonb_object_agg(key, value) FROM jsonb_each(jsonb_build_object(
                'command', command.tag, 'changes', changes,
                'break', CASE WHEN shape IS NOT NULL THEN audit.break_reason(command, tree, changes) END
            ))
            WHERE value <> 'null'
        ));
    END IF;
END $$;
COMMENT ON FUNCTION audit.follow_table IS 'Brings one rule in line with its table, and writes the ddl entry.';

CREATE FUNCTION audit.follow_partitions(was audit.rule, shape jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    detached oid[] := ARRAY(
        SELECT jsonb_object_keys(was.shape -> 'partitions') EXCEPT SELECT jsonb_object_keys(shape -> 'partitions')
    );
    fault record;
BEGIN
    IF detached <> '{}' THEN
        PERFORM audit.drop_triggers(part) FROM unnest(detached) part;
        -- One that is mandatory by itself keeps its secrets.
        PERFORM audit.apply_mandatory(detached, mask => was.mask);
    END IF;

    -- A new partition lacks audit_truncate, and ENABLE TRIGGER leaves ours idle in replica mode. What was switched
    -- off on purpose stays off until the patrol comes.
    FOR fault IN
        SELECT part::oid, name
        FROM jsonb_each_text(shape -> 'triggers'), split_part(key, '/', 1) part, split_part(key, '/', 2) name
        WHERE key ~ '^\d+/audit_(capture|truncate)$'
            AND (value = 'enabled' OR value = 'dropped' AND NOT was.shape -> 'triggers' ? key)
    LOOP
        -- The server copies audit_capture down from the top, so it can only be set there.
        IF fault.name = 'audit_truncate' THEN
            PERFORM audit.arm(fault.part, fault.name);
        ELSIF audit.faulty_triggers(was.tbl) @> '[{"trigger": "audit_capture", "state": "enabled"}]' THEN
            PERFORM audit.arm(was.tbl, fault.name);
        END IF;
    END LOOP;
    RETURN CASE WHEN FOUND THEN audit.shape_of(was.tbl) ELSE shape END;
END $$;
COMMENT ON FUNCTION audit.follow_partitions IS
    'Gives our triggers to tables that join a tree, and takes them from others.';

CREATE FUNCTION audit.added_value(rule audit.rule, name text) RETURNS jsonb LANGUAGE sql AS $$
    SELECT audit.latest(NULL::jsonb, $query$
        SELECT jsonb_build_object('value', audit.encode(attmissingval)::jsonb -> 0)
        FROM audit.tree(($1 ->> 0)::oid) part JOIN pg_attribute ON attrelid = part
        WHERE attname = ($1 ->> 1)::name AND atthasmissing LIMIT 1
    $query$, jsonb_build_array(rule.tbl::oid, name))
    WHERE rule.fields IS NULL AND name <> ALL (coalesce(rule.exclude || rule.mask, '{}'))
$$;
COMMENT ON FUNCTION audit.added_value IS 'As {value}, the constant that the existing rows got in a new tracked column.';

CREATE FUNCTION audit.break_reason(command audit.command, tree oid[], changes jsonb) RETURNS text LANGUAGE sql AS $$
    SELECT CASE
        WHEN tree && command.silenced
            OR changes @? '$[*] ? (@.trigger like_regex "^audit_(capture|truncate)$" && @.state != "always")'
            THEN 'an audit trigger was switched off'
        -- Any rewrite stores a new column's default in the rows, and leaves no trace of it in the catalog.
        WHEN tree && command.recomputed OR tree && command.rewritten AND changes @> '[{"change": "add_column"}]'
            THEN 'the table was rewritten'
        WHEN changes @> '[{"change": "attach_partition"}]' THEN 'a partition was attached'
        WHEN changes @> '[{"change": "detach_partition"}]' THEN 'a partition was detached'
        WHEN changes @> '[{"change": "drop_partition"}]' THEN 'a partition was dropped'
        WHEN changes @> '[{"change": "rename_value"}]' THEN 'a value of a type was renamed'
    END
$$;
COMMENT ON FUNCTION audit.break_reason IS 'Why the entries before a command do not lead to the rows after it, or NULL.';

CREATE FUNCTION audit.refuse_escape(was audit.rule, shape jsonb, silenced bool) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    item text := audit.mandate(was);
    attempt text := CASE
        WHEN shape IS NULL THEN 'drop'
        WHEN shape -> 'schema' <> was.shape -> 'schema' THEN 'move'
        WHEN shape -> 'name' <> was.shape -> 'name' THEN 'rename'
        WHEN silenced THEN 'switch off the audit triggers of'
    END;
    part record;
BEGIN
    IF item IS NULL THEN
        RETURN;
    ELSIF attempt IS NOT NULL THEN
        PERFORM audit.refuse_for_mandate(attempt, was.model, item);
    END IF;

    -- Partitions may come and go, apart from one that is listed by its own name.
    FOR part IN
        SELECT value AS model, listed.item, audit.shape_of(key::oid) ->> 'model' AS new_model
        FROM (
            SELECT * FROM jsonb_each_text(was.shape -> 'partitions')
            EXCEPT SELECT * FROM jsonb_each_text(shape -> 'partitions')
        ) gone, parse_ident(value) name,
            audit.listed(
                ARRAY(SELECT i FROM unnest(audit.mandatory_items()) i WHERE i NOT LIKE '%*'), name[1:1], name[2:2]
            )
    LOOP
        IF part.new_model IS DISTINCT FROM part.model THEN
            PERFORM audit.refuse_for_mandate(
                CASE WHEN part.new_model IS NULL THEN 'drop' ELSE 'rename' END, part.model, part.item
            );
        END IF;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.refuse_escape IS 'Refuses a change that would take a mandatory table out of the trail.';

CREATE FUNCTION audit.prepare_attach(parent regclass, child regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    above audit.rule := audit.latest(NULL::audit.rule, $query$
        SELECT r FROM ONLY audit.rule r
        WHERE tbl = ANY (ARRAY(SELECT pg_partition_ancestors($1))) AND state <> 'removed'
    $query$, parent);
    below audit.rule;
BEGIN
    -- The server has not checked the command yet. Where it will refuse, we lock nothing.
    IF above.tbl IS NULL OR NOT audit.latest(NULL::bool, $query$
        SELECT bool_and(pg_has_role(audit.caller(), relowner, 'USAGE')) AND bool_or(oid = $1[2] AND NOT relispartition)
        FROM pg_class WHERE oid = ANY ($1)
    $query$, ARRAY[parent, child]) OR child = above.tbl THEN
        RETURN;
    END IF;

    PERFORM audit.lock_tree(child);
    FOR below IN
        SELECT r.* FROM unnest(child || audit.ruled_relatives(child)) part, audit.rule_of(part) r
        WHERE state <> 'removed'
    LOOP
        -- Where a whole schema is mandatory, a table has a rule before it can be attached. It loses nothing by this.
        IF audit.mandate(above) IS NULL OR NOT coalesce(below.mask, '{}') <@ coalesce(above.mask, '{}') THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('cannot attach table "%s", which has an audit rule of its own', below.tbl::regclass),
                DETAIL = format('The rule of table "%s" covers all of its partitions.', above.tbl::regclass),
                HINT = format('First remove the rule with audit_remove_rule(%L).', below.tbl::regclass);
        END IF;
        below := audit.lock_rule(below.tbl);
        below.state := 'removed';
        PERFORM audit.put_rule(below);
    END LOOP;
    -- A table that was restored by itself has the triggers and no rule.
    PERFORM audit.drop_triggers(child);
END $$;
COMMENT ON FUNCTION audit.prepare_attach IS
    'Makes way for the rule of the table that another is about to be attached to.';
