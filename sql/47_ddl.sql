-- Following DDL. src/guard/events.rs calls these functions, for commands that touch more than temporary objects.

CREATE TYPE audit.command AS (
    tag text, target oid, touched oid[], rewritten oid[], recomputed oid[], silenced oid[], respelled text[],
    detached_after bigint
);
COMMENT ON TYPE audit.command IS 'What a DDL command did. src/guard/command.rs describes the fields.';

CREATE FUNCTION audit.follow_ddl(command audit.command) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- Removed rules go first, because following a parent's rule may resume that of a detached partition.
    PERFORM audit.follow_table(tbl, command) FROM unnest(ARRAY(
        SELECT tbl FROM ONLY audit.rule WHERE shape -> 'oids' ?| command.touched::text[]
        ORDER BY state <> 'removed', table_id
    )) tbl;

    IF audit.mandatory_items() <> '{}' THEN
        PERFORM audit.apply_mandatory(command.touched, command.tag IN ('CREATE TABLE AS', 'SELECT INTO'));
        PERFORM audit.refuse_temporary_ties(command.touched);
    END IF;
END $$;
COMMENT ON FUNCTION audit.follow_ddl IS 'Brings the rules in line with what a command has done, or refuses it.';

CREATE FUNCTION audit.follow_table(tbl regclass, command audit.command) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    was audit.rule_row := audit.rule_of(tbl);
    shape jsonb := audit.shape_of(tbl);
    tree oid[] := tbl::oid || ARRAY(SELECT jsonb_object_keys(shape -> 'partitions')::oid);
    -- A table that the command named, recomputed or silenced gets an entry even if its shape is unchanged.
    concerned bool := tree && (command.target || command.recomputed || command.silenced);
    rule audit.rule_row;
    changes jsonb;
BEGIN
    IF was.shape IS DISTINCT FROM shape THEN
        was := audit.rule_for_update(tbl);
        shape := audit.shape_of(tbl);
    ELSIF NOT concerned THEN
        RETURN;
    END IF;
    IF was.state IS NULL THEN
        RETURN;
    ELSIF was.state = 'removed' THEN
        PERFORM audit.store_rule(audit.reshaped(was, shape));
        -- Record key changes even without a rule: the history stays, and an old key may now name another record.
        changes := jsonb_path_query_array(
            audit.shape_changes(was.shape, shape), '$[*] ? (@.change == "key" || @.change == "rewrite_key")'
        ) || audit.respelled_key(tbl, was.shape, shape, command);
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
    IF rule.listed_as IS NOT NULL AND was.shape -> 'partitions' <> shape -> 'partitions' THEN
        rule.listed_as := CASE WHEN audit.may_name(rule.listed_as, tree) THEN rule.listed_as END;
    END IF;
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
    )) || audit.respelled_key(tbl, was.shape, shape, command);
    -- A concurrent detach got an entry when it began. It needs another only if the table was written since.
    IF command.detached_after IS NOT NULL AND NOT changes @? '$[*] ? (@.change != "detach_partition")' THEN
        PERFORM FROM audit.changes(
            rule.table_id, command.detached_after, audit.last_place(), '{create,write,unlink,truncate,baseline}'
        ) LIMIT 1;
        IF NOT FOUND THEN
            RETURN;
        END IF;
    END IF;
    IF concerned OR changes <> '[]' THEN
        PERFORM audit.emit(rule.model, 'ddl', table_id => rule.table_id,
            extra_data => jsonb_build_object('command', command.tag, 'changes', changes) || CASE
                WHEN shape IS NULL THEN '{}'
                ELSE jsonb_strip_nulls(jsonb_build_object('break', audit.break_reason(command, tree, changes)))
            END);
    END IF;
END $$;
COMMENT ON FUNCTION audit.follow_table IS 'Brings one rule in line with its table, and writes the ddl entry.';

CREATE FUNCTION audit.follow_partitions(was audit.rule_row, shape jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    detached oid[] := ARRAY(
        SELECT jsonb_object_keys(was.shape -> 'partitions') EXCEPT SELECT jsonb_object_keys(shape -> 'partitions')
    );
    fault record;
BEGIN
    IF detached <> '{}' THEN
        PERFORM audit.drop_triggers(part) FROM unnest(detached) part;
        PERFORM audit.resume_rules(detached, audit.mask_of(was));
        -- A detached partition that is mandatory itself keeps the parent's mask.
        PERFORM audit.apply_mandatory(detached, mask => audit.mask_of(was));
    END IF;

    PERFORM audit.warn_of_foreign(ARRAY(
        SELECT jsonb_object_keys(shape -> 'partitions') EXCEPT SELECT jsonb_object_keys(was.shape -> 'partitions')
    )::oid[]);

    -- A new partition lacks audit_truncate, and ENABLE TRIGGER leaves ours idle in replica mode. What was switched
    -- off on purpose stays off until the patrol comes.
    FOR fault IN
        SELECT part::oid, name
        FROM jsonb_each_text(shape -> 'triggers'), split_part(key, '/', 1) part, split_part(key, '/', 2) name
        WHERE key ~ '^[0-9]+/audit_(capture|truncate)$'
            AND (value = 'enabled' OR value = 'dropped' AND NOT was.shape -> 'triggers' ? key)
    LOOP
        -- The server copies audit_capture down from the top, so it can only be set there.
        IF fault.name = 'audit_truncate' THEN
            PERFORM audit.put_capture_trigger(fault.part, fault.name);
        ELSIF audit.faulty_triggers(was.tbl) @> '[{"trigger": "audit_capture", "state": "enabled"}]' THEN
            PERFORM audit.put_capture_trigger(was.tbl, fault.name);
        END IF;
    END LOOP;
    RETURN CASE WHEN FOUND THEN audit.shape_of(was.tbl) ELSE shape END;
END $$;
COMMENT ON FUNCTION audit.follow_partitions IS 'Adds our triggers to new partitions, and drops those of detached ones.';

CREATE FUNCTION audit.added_value(rule audit.rule_row, name text) RETURNS jsonb LANGUAGE sql AS $$
    SELECT jsonb_build_object('value', audit.encode(attmissingval)::jsonb -> 0)
    FROM audit.tree(rule.tbl) part JOIN pg_attribute ON attrelid = part
    WHERE attname = name::name AND atthasmissing
        AND rule.options -> 'fields' = 'null' AND audit.tracks(rule, name) AND name <> ALL (audit.mask_of(rule))
    LIMIT 1
$$;
COMMENT ON FUNCTION audit.added_value IS '{"value": ...}: the constant that existing rows got in a new tracked column.';

CREATE FUNCTION audit.respelled_key(tbl oid, was jsonb, shape jsonb, command audit.command) RETURNS jsonb LANGUAGE sql
AS $$
    SELECT CASE WHEN was -> 'key_numbers' = shape -> 'key_numbers' AND EXISTS (
        SELECT FROM jsonb_array_elements_text(shape -> 'key_numbers') number
        WHERE tbl || '/' || number = ANY (command.respelled)
    ) THEN '[{"change": "rewrite_key"}]' ELSE '[]' END::jsonb
$$;
COMMENT ON FUNCTION audit.respelled_key IS 'A rewrite_key change if a command may have changed key values, else [].';

CREATE FUNCTION audit.break_reason(command audit.command, tree oid[], changes jsonb) RETURNS text LANGUAGE sql AS $$
    SELECT CASE
        WHEN tree && command.silenced
            OR changes @? '$[*] ? (@.trigger like_regex "^audit_(capture|truncate)$" && @.state != "always")'
            THEN 'an audit trigger was switched off'
        -- Any rewrite stores a new column's default in the rows, and leaves no trace of it in the catalog.
        WHEN tree && command.recomputed OR tree && command.rewritten AND changes @> '[{"change": "add_column"}]'
            THEN 'the table was rewritten'
        -- For example integer to oid, which needs no rewrite but prints the same bits differently.
        WHEN EXISTS (SELECT FROM unnest(command.respelled) c WHERE split_part(c, '/', 1)::oid = tree[1]) AND EXISTS (
            SELECT FROM jsonb_array_elements(changes) c
            WHERE c ->> 'change' = 'retype_column'
                AND regexp_replace(c ->> 'from', '[(].*[)]', '') <> regexp_replace(c ->> 'to', '[(].*[)]', '')
        ) THEN 'a column took a type that spells its values differently'
        WHEN changes @> '[{"change": "attach_partition"}]' THEN 'a partition was attached'
        WHEN command.tag = 'CREATE FOREIGN TABLE' AND changes @> '[{"change": "create_partition"}]'
            THEN 'a foreign table became a partition'
        WHEN changes @> '[{"change": "detach_partition"}]' THEN 'a partition was detached'
        WHEN changes @> '[{"change": "drop_partition"}]' THEN 'a partition was dropped'
        WHEN changes @> '[{"change": "rename_value"}]' THEN 'a value of a type was renamed'
        WHEN changes @> '[{"change": "drop_attribute"}]' THEN 'an attribute of a type was dropped'
        WHEN changes @> '[{"change": "add_attribute"}]' THEN 'an attribute was added to a type'
    END
$$;
COMMENT ON FUNCTION audit.break_reason IS 'Why a rebuild cannot cross a command, or NULL.';
