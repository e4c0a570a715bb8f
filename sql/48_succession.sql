-- A table that takes the place of an audited one, and with it that one's rule, table_id and history.

CREATE FUNCTION audit.predecessor(tbl regclass) RETURNS integer STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        SELECT max(table_id) FROM ONLY audit.rule_note JOIN ONLY audit.rule r USING (table_id)
        WHERE kind = 'former name' AND r.tbl IS DISTINCT FROM $1::oid
            AND name = (SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class WHERE oid = $1)
    );
END $$;
COMMENT ON FUNCTION audit.predecessor IS 'The table_id of the last audited table that had this one''s name, or NULL.';

CREATE FUNCTION audit.renumbered(was jsonb, shape jsonb) RETURNS jsonb IMMUTABLE LANGUAGE sql AS $$
    WITH columns AS (
        SELECT coalesce(n.number, -o.number) AS number, name, o.type, o.type_id
        FROM audit.shape_columns(was) o LEFT JOIN audit.shape_columns(shape) n USING (name)
    )
    SELECT shape || jsonb_build_object(
        'columns', ARRAY(SELECT c FROM columns c), 'key', was -> 'key',
        'key_numbers', ARRAY(
            SELECT (SELECT number FROM columns WHERE name = value) FROM jsonb_array_elements_text(was -> 'key')
        )
    )
$$;
COMMENT ON FUNCTION audit.renumbered IS 'A shape with another table''s columns and key, matched by their names.';

CREATE FUNCTION audit.take_over(own audit.rule_row, former_id integer) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    was audit.rule_row := (SELECT r FROM audit.rule_row r WHERE table_id = former_id);
    shape jsonb := audit.shape_of(own.tbl, '{}');
    rule audit.rule_row;
    changes jsonb;
BEGIN
    IF was.tbl IS NOT NULL THEN
        was := audit.open_rule(was.tbl);
        PERFORM audit.require_rule(was);
        PERFORM audit.refuse_for_mandate('take the rule from', was.model, item)
        FROM audit.mandatory_item_of(was) item WHERE item IS NOT NULL;
        PERFORM audit.drop_triggers(was.tbl);
    END IF;
    rule := was;
    rule.tbl := own.tbl;
    rule.state := CASE coalesce(was.shape ->> 'state', was.state) WHEN 'disabled' THEN 'disabled' ELSE 'enabled' END;
    rule.shape := audit.renumbered(was.shape, shape);
    changes := jsonb_build_object(
        'change', 'replace_table', 'from', was.model, 'to', own.model,
        'name_taken', (audit.predecessor(own.tbl) = former_id) IS TRUE
    ) || audit.shape_changes(rule.shape, shape);
    rule := audit.reshaped(rule, shape);
    rule.listed_as := own.listed_as;
    PERFORM audit.add_note(former_id, 'former mask', name)
    FROM unnest(audit.mask_of(was)) name WHERE name <> ALL (audit.mask_of(rule));
    -- Mandatory or not, the table goes on masking what it masks now.
    IF own.state <> 'removed' THEN
        IF audit.mandatory_item_of(own) IS NOT NULL THEN
            PERFORM audit.refuse_weakening(audit.widened(rule));
        END IF;
        PERFORM audit.emit_rule(own.table_id, audit.rule_values(own), NULL);
    END IF;
    PERFORM audit.store_rule(audit.reshaped(own, NULL)), audit.add_note(former_id, 'former id', own.table_id::text)
    WHERE own.table_id IS NOT NULL;
    DELETE FROM ONLY audit.rule_note WHERE kind = 'former name' AND (table_id = former_id OR name = own.model);
    DELETE FROM ONLY audit.rule_note
    WHERE (table_id, kind) = (former_id, 'loose') AND NOT audit.has_note(own.table_id, 'loose');

    PERFORM audit.store_rule(rule);
    PERFORM audit.emit(rule.model, 'ddl', table_id => former_id, extra_data => jsonb_strip_nulls(jsonb_build_object(
        'command', 'audit_continue_history', 'changes', changes, 'break', 'another table took its place',
        'empty', nullif(audit.is_empty(own.tbl), false)
    )));
    rule := audit.also_masking(rule, audit.mask_of(own));
    PERFORM audit.put_rule(CASE WHEN rule.listed_as IS NULL THEN rule ELSE audit.widened(rule) END);
    PERFORM audit.apply_schemas(ARRAY[was.tbl], mask => audit.mask_of(was));
END $$;
COMMENT ON FUNCTION audit.take_over IS 'Gives a locked table another''s rule and table_id, in place of its own.';

CREATE FUNCTION audit.succeed_dropped(tables oid[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.take_over(audit.lock_rule(new), table_id)
    FROM unnest(tables) new JOIN ONLY audit.rule ON table_id = audit.predecessor(new)
    WHERE tbl IS NULL AND audit.obstacle(new) IS NULL AND NOT audit.is_covered(new)
        AND audit.may_audit(audit.caller(), new);
END $$;
COMMENT ON FUNCTION audit.succeed_dropped IS 'Gives each table that a dump makes again the rule that it had.';
