-- The entry of a DDL command.

CREATE TYPE audit.command AS (
    tag text, target oid, touched oid[], rewritten oid[], recomputed oid[], silenced oid[], respelled text[],
    detached_after bigint, inherited text[], spares_ours bool, loaded oid, restored oid[]
);
COMMENT ON TYPE audit.command IS 'What a DDL command did. src/guard/command.rs describes the fields.';

CREATE FUNCTION audit.added_value(rule audit.rule_row, tree oid[], name text) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        SELECT jsonb_build_object('value', audit.encode(attmissingval)::jsonb -> 0)
        FROM pg_attribute
        WHERE attrelid = ANY (tree) AND attname = name::name AND atthasmissing
            AND rule.options -> 'fields' = 'null' AND audit.tracks(rule, name) AND name <> ALL (audit.mask_of(rule))
        LIMIT 1
    );
END $$ SET plan_cache_mode = force_generic_plan;
COMMENT ON FUNCTION audit.added_value IS '{"value": ...}: the constant that existing rows got in a new tracked column.';

CREATE FUNCTION audit.respelled_key(tbl oid, was jsonb, shape jsonb, command audit.command) RETURNS jsonb
LANGUAGE plpgsql AS $$
BEGIN
    IF command.respelled = '{}' OR was -> 'key_numbers' <> shape -> 'key_numbers' THEN
        RETURN '[]';
    END IF;
    RETURN CASE WHEN EXISTS (
        SELECT FROM jsonb_array_elements_text(shape -> 'key_numbers') number
        WHERE tbl || '/' || number = ANY (command.respelled)
    ) THEN '[{"change": "rewrite_key"}]' ELSE '[]' END;
END $$;
COMMENT ON FUNCTION audit.respelled_key IS 'A rewrite_key change if a command may have changed key values, else [].';

CREATE FUNCTION audit.child_changes(tbl oid, command audit.command) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    RETURN to_jsonb(ARRAY(
        SELECT jsonb_build_object('table', oid::regclass, 'change', CASE
            WHEN EXISTS (SELECT FROM pg_inherits WHERE (inhrelid, inhparent) = (oid, tbl)) THEN 'add_child'
            ELSE 'remove_child'
        END)
        FROM pg_class
        WHERE oid = ANY (command.touched) AND oid || '/' || tbl = ANY (command.inherited) ORDER BY oid
    ));
END $$;
COMMENT ON FUNCTION audit.child_changes IS 'The tables that a command made inherit from this one, or stop doing so.';

CREATE FUNCTION audit.break_reason(command audit.command, tree oid[], changes jsonb, is_empty bool) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    is_respelled bool;
BEGIN
    IF command.respelled <> '{}' AND changes @> '[{"change": "retype_column"}]' THEN
        -- For example integer to oid, which needs no rewrite but prints the same bits differently.
        is_respelled := EXISTS (SELECT FROM unnest(command.respelled) c WHERE split_part(c, '/', 1)::oid = tree[1])
            AND EXISTS (
                SELECT FROM jsonb_array_elements(changes) c
                WHERE c ->> 'change' = 'retype_column'
                    AND regexp_replace(c ->> 'from', '[(].*[)]', '') <> regexp_replace(c ->> 'to', '[(].*[)]', '')
            );
    END IF;
    RETURN CASE
        WHEN tree && command.silenced
            OR changes @? '$[*] ? (@.trigger like_regex "^audit_(capture|truncate)$" && @.state != "always")'
            THEN 'an audit trigger was switched off'
        WHEN is_empty THEN NULL
        -- Any rewrite stores a new column's default in the rows, and leaves no trace of it in the catalog.
        WHEN tree && command.recomputed OR tree && command.rewritten AND changes @> '[{"change": "add_column"}]'
            THEN 'the table was rewritten'
        WHEN is_respelled THEN 'a column took a type that spells its values differently'
        WHEN changes @? '$[*] ? (@.change == "attach_partition" && !exists(@.empty))' THEN 'a partition was attached'
        WHEN command.tag = 'CREATE FOREIGN TABLE' AND changes @> '[{"change": "create_partition"}]'
            THEN 'a foreign table became a partition'
        WHEN changes @> '[{"change": "detach_partition"}]' THEN 'a partition was detached'
        WHEN changes @> '[{"change": "drop_partition"}]' THEN 'a partition was dropped'
        WHEN changes @> '[{"change": "rename_value"}]' THEN 'a value of a type was renamed'
        WHEN changes @> '[{"change": "drop_attribute"}]' THEN 'an attribute of a type was dropped'
        WHEN changes @> '[{"change": "add_attribute"}]' THEN 'an attribute was added to a type'
    END;
END $$;
COMMENT ON FUNCTION audit.break_reason IS 'Why a rebuild cannot cross a command, or NULL.';

CREATE FUNCTION audit.emit_ddl(
    was audit.rule_row, rule audit.rule_row, command audit.command, tree oid[], changes jsonb, even_if_none bool
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    shape CONSTANT jsonb := CASE WHEN rule.tbl IS NOT NULL THEN rule.shape END;
    found_changes CONSTANT jsonb :=
        CASE WHEN was.shape = shape THEN '[]' ELSE audit.shape_changes(was.shape, shape) END;
    change jsonb;
    break text;
    is_empty bool;
BEGIN
    FOR at IN 0 .. jsonb_array_length(found_changes) - 1 LOOP
        change := found_changes -> at;
        changes := changes || (change || CASE
            WHEN change ->> 'change' = 'add_column'
                THEN coalesce(audit.added_value(rule, tree, change ->> 'column'), '{}')
            WHEN change ->> 'change' = 'attach_partition' AND command.tag LIKE 'CREATE %'
                THEN '{"change": "create_partition"}'
            WHEN change ->> 'change' = 'attach_partition' THEN
                CASE WHEN audit.is_empty((change ->> 'partition')::regclass) THEN '{"empty": true}' ELSE '{}' END::jsonb
            ELSE '{}'
        END);
    END LOOP;
    changes := changes || audit.respelled_key(was.tbl, was.shape, shape, command);
    IF changes = '[]' AND NOT even_if_none THEN
        RETURN;
    -- A concurrent detach got an entry when it began. It needs another only if the table was written since.
    ELSIF command.detached_after IS NOT NULL AND NOT changes @? '$[*] ? (@.change != "detach_partition")' THEN
        PERFORM FROM audit.changes(
            rule.table_id, command.detached_after, audit.last_place(), '{create,write,unlink,truncate,baseline}'
        ) LIMIT 1;
        IF NOT FOUND THEN
            RETURN;
        END IF;
    END IF;

    IF shape IS NOT NULL THEN
        break := audit.break_reason(command, tree, changes, false);
    END IF;
    -- A table with no rows loses nothing, and time travel can start from there. ALTER TABLE has locked its writers out.
    IF command.target = was.tbl AND (break IS NOT NULL OR changes @> '[{"change": "key"}]') THEN
        IF was.shape -> 'partitions' = '{}' AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = was.tbl) THEN
            is_empty := nullif(audit.is_empty(was.tbl), false);
            break := audit.break_reason(command, tree, changes, is_empty);
        END IF;
    END IF;
    PERFORM audit.emit(rule.model, 'ddl', table_id => rule.table_id,
        extra_data => jsonb_build_object('command', command.tag, 'changes', changes)
            || jsonb_strip_nulls(jsonb_build_object('break', break, 'empty', is_empty)));
END $$;
COMMENT ON FUNCTION audit.emit_ddl IS 'Writes the ddl entry, with these changes and those between two shapes.';
