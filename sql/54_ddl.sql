-- Following DDL. src/guard/events.rs calls these functions, for commands that touch more than temporary objects.

CREATE FUNCTION audit.follow_ddl(command audit.command) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    parts oid[];
    tbl oid;
    is_mandatory CONSTANT bool := audit.mandatory_items() <> '{}';
    has_rows CONSTANT bool := command.tag IN ('CREATE TABLE AS', 'SELECT INTO');
    unruled oid[];
    unlisted oid[];
BEGIN
    IF command.tag = 'ALTER SCHEMA' THEN
        command.touched := command.touched || ARRAY(
            SELECT oid FROM pg_class WHERE relnamespace = ANY (command.touched) AND relkind IN ('r', 'p', 'f')
        );
    ELSE
        parts := ARRAY(
            SELECT oid FROM pg_class WHERE oid = ANY (command.touched) AND relispartition AND relkind IN ('r', 'p', 'f')
            UNION ALL
            SELECT part FROM ONLY audit.rule_partition WHERE part = ANY (command.touched)
        );
    END IF;
    IF parts <> '{}' THEN
        parts := ARRAY(
            SELECT DISTINCT unnest((audit.lineage(part))[2:] || ARRAY(SELECT audit.tree(part))) FROM unnest(parts) part
        );
    END IF;

    -- Removed rules go first, because following a parent's rule may resume that of a detached partition.
    FOR tbl IN SELECT r.tbl FROM audit.rules_on(command.touched) r ORDER BY state <> 'removed', table_id LOOP
        PERFORM audit.follow_table(tbl, command, parts);
    END LOOP;
    IF command.loaded IS NOT NULL THEN
        PERFORM audit.load_rule(command.loaded, command.loaded = ANY (command.restored));
    ELSIF command.restored <> '{}' AND command.tag = 'CREATE TABLE' THEN
        PERFORM audit.succeed_dropped(command.restored);
    END IF;

    SELECT array_agg(c.oid) FILTER (WHERE state IS NULL), array_agg(c.oid) FILTER (WHERE listed_as IS NULL)
    INTO unruled, unlisted
    FROM pg_class c LEFT JOIN LATERAL (
        SELECT state, listed_as FROM ONLY audit.rule r WHERE r.tbl = c.oid AND state <> 'removed' OFFSET 0
    ) r ON true
    WHERE c.oid = ANY (command.touched) AND relkind IN ('r', 'p', 'f');
    IF is_mandatory THEN
        PERFORM audit.apply_mandatory(unlisted, has_rows) WHERE unlisted IS NOT NULL;
        PERFORM audit.refuse_temporary_ties(command.touched);
    END IF;
    IF unruled IS NOT NULL THEN
        unruled := ARRAY(SELECT t FROM unnest(unruled) t WHERE NOT audit.is_covered(t));
    END IF;
    IF unruled <> '{}' THEN
        PERFORM audit.apply_schemas(unruled, has_rows);
        PERFORM audit.report(gap, true) FROM audit.unruled_gaps(unruled) gap;
    END IF;
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.follow_ddl IS 'Brings the rules in line with what a command has done, or refuses it.';

CREATE FUNCTION audit.follow_table(tbl regclass, command audit.command, parts oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    was audit.rule_row;
    shape jsonb;
    tree oid[] := ARRAY[tbl];
    concerned bool;
    rule audit.rule_row;
    wanted audit.rule_row;
    changes jsonb;
BEGIN
    -- Lock no rule for a command that only touched something near it, such as a new label of one of its enums.
    IF NOT tbl = ANY (command.touched) AND parts = '{}' THEN
        IF (audit.rule_of(tbl)).shape = audit.shape_of(tbl, parts) THEN
            RETURN;
        END IF;
    END IF;
    was := audit.rule_for_update(tbl);
    IF was.state IS NULL THEN
        RETURN;
    ELSIF was.state = 'removed' THEN
        PERFORM audit.follow_removed(was, command);
        RETURN;
    END IF;

    IF command.spares_ours AND command.silenced <> '{}' THEN
        command.silenced := audit.spare_triggers(was, command);
    END IF;
    was.shape := audit.with_partitions(was.table_id, was.shape, parts);
    shape := audit.shape_of(tbl, parts);
    IF shape -> 'partitions' <> '{}' THEN
        tree := tree || ARRAY(SELECT jsonb_object_keys(shape -> 'partitions')::oid);
    END IF;
    -- A table that the command named, recomputed or silenced gets an entry even if its shape is unchanged.
    concerned := tree && (command.target || command.recomputed || command.silenced);
    changes := CASE WHEN command.inherited = '{}' THEN '[]' ELSE audit.child_changes(tbl, command) END;
    IF was.shape = shape AND NOT concerned AND changes = '[]' THEN
        RETURN;
    END IF;

    rule := audit.reshaped(was, shape);
    PERFORM audit.refuse_escape(was, rule, command.tag, tree && command.silenced);
    IF shape -> 'triggers' <> was.shape -> 'triggers' OR shape -> 'partitions' <> was.shape -> 'partitions' THEN
        shape := audit.follow_partitions(was, shape, parts);
        rule.shape := shape;
    END IF;
    IF rule.listed_as IS NOT NULL AND (
        rule.model <> was.model OR NOT was.shape -> 'partitions' <@ (shape -> 'partitions') OR command.inherited <> '{}'
    ) THEN
        rule.listed_as := audit.item_for(rule);
    END IF;
    IF audit.masked_key(rule) IS NOT NULL AND NOT was.shape -> 'key' ?| audit.mask_of(was) THEN
        RAISE invalid_table_definition USING
            MESSAGE = format(
                'masked column "%s" cannot be in the primary key of table "%s"', audit.masked_key(rule), tbl
            ),
            DETAIL = 'Audit entries name their record by its key.',
            HINT = 'Use a unique constraint, or first take the column out of the rule''s mask.';
    END IF;
    PERFORM audit.store_changed_rule(was, rule, parts);
    wanted := audit.follow_names(was, rule);
    PERFORM audit.emit_ddl(was, wanted, command, tree, changes, concerned);
    PERFORM audit.put_rule(wanted) WHERE wanted.options <> rule.options;
END $$;
COMMENT ON FUNCTION audit.follow_table IS 'Brings one rule in line with its table, and writes the ddl entry.';

CREATE FUNCTION audit.follow_removed(was audit.rule_row, command audit.command) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    shape CONSTANT jsonb := audit.shape_of(was.tbl, '{}');
    -- Record key changes even without a rule: the history stays, and an old key may now name another record.
    changes CONSTANT jsonb := jsonb_path_query_array(
        audit.shape_changes(was.shape, shape), '$[*] ? (@.change == "key" || @.change == "rewrite_key")'
    ) || audit.respelled_key(was.tbl, was.shape, shape, command);
BEGIN
    PERFORM audit.store_changed_rule(was, audit.reshaped(was, shape), '{}');
    IF changes <> '[]' THEN
        PERFORM audit.emit(shape ->> 'model', 'ddl', table_id => was.table_id,
            extra_data => jsonb_build_object('command', command.tag, 'changes', changes));
    END IF;
END $$;
COMMENT ON FUNCTION audit.follow_removed IS 'audit.follow_table for a table whose rule was removed.';

CREATE FUNCTION audit.store_changed_rule(was audit.rule_row, rule audit.rule_row, parts oid[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF (was.tbl, was.model, was.options, was.listed_as)
        IS DISTINCT FROM (rule.tbl, rule.model, rule.options, rule.listed_as)
    THEN
        PERFORM audit.store_rule(rule, parts);
    ELSIF was.shape <> rule.shape THEN
        rule.shape := audit.store_partitions(rule.table_id, rule.shape, parts);
        UPDATE ONLY audit.rule r SET shape = rule.shape WHERE r.table_id = rule.table_id AND r.shape <> rule.shape;
    END IF;
END $$;
COMMENT ON FUNCTION audit.store_changed_rule IS 'audit.store_rule, which makes no writer plan again for a new shape.';

CREATE FUNCTION audit.spare_triggers(rule audit.rule_row, command audit.command) RETURNS oid[] LANGUAGE plpgsql AS $$
DECLARE
    own CONSTANT oid[] :=
        ARRAY(SELECT part FROM unnest(command.silenced) part WHERE rule.tbl = ANY (audit.lineage(part)));
BEGIN
    -- CREATE TRIGGER looks its function up again once it has the lock, and may have found another.
    IF EXISTS (SELECT FROM audit.triggers(own) WHERE state = 'replaced') THEN
        RETURN own;
    ELSIF command.tag = 'ALTER TABLE' THEN
        IF own = '{}' OR audit.mandatory_item_of(rule) IS NULL THEN
            RETURN own;
        END IF;
        RAISE NOTICE 'the audit triggers of table "%" stay on', rule.model USING DETAIL = 'Its auditing is mandatory.';
    END IF;
    PERFORM audit.enable_triggers(own);
    RETURN '{}';
END $$;
COMMENT ON FUNCTION audit.spare_triggers IS
    'Switches ours back on after a command that was not aimed at them. Returns the tables that stay silenced.';

CREATE FUNCTION audit.follow_names(was audit.rule_row, rule audit.rule_row) RETURNS audit.rule_row
LANGUAGE plpgsql AS $$
DECLARE
    arrived text[];
BEGIN
    IF rule.tbl IS NULL OR rule.model <> was.model THEN
        PERFORM audit.add_note(was.table_id, 'former name', was.model);
        PERFORM audit.warn_of_former_mask(rule) WHERE rule.tbl IS NOT NULL;
    END IF;
    IF rule.shape -> 'schema' <> was.shape -> 'schema' THEN
        rule := audit.with_patterns(rule, audit.schema_rule_of(rule));
    END IF;
    IF rule.tbl IS NULL OR rule.shape -> 'columns' = was.shape -> 'columns' THEN
        RETURN rule;
    END IF;
    IF rule.options <> was.options THEN
        PERFORM audit.add_note(was.table_id, 'former mask', name)
        FROM unnest(audit.mask_of(was)) name WHERE name <> ALL (audit.mask_of(rule));
    END IF;
    rule := audit.with_mask_columns(rule);
    IF rule.listed_as IS NOT NULL AND rule.options <> was.options THEN
        -- A mask stays through a rename, so two renames would hide any column.
        PERFORM audit.refuse_for_mandate('rename a recorded column to a masked name in', was.model, item)
        FROM audit.shape_columns(was.shape) old JOIN audit.shape_columns(rule.shape) new USING (number),
            audit.mandatory_item_of(was) item
        WHERE new.name <> old.name AND new.name = ANY (audit.mask_of(rule)) AND old.name <> ALL (audit.mask_of(was))
            AND item IS NOT NULL AND NOT audit.is_superuser(audit.caller());
    END IF;
    IF EXISTS (SELECT FROM ONLY audit.rule_note WHERE table_id = rule.table_id) THEN
        arrived := ARRAY(
            SELECT name FROM (
                SELECT number, name FROM audit.shape_columns(rule.shape)
                EXCEPT SELECT number, name FROM audit.shape_columns(was.shape)
            ) columns
        );
        rule := audit.with_patterns(rule, audit.schema_rule_of(rule), arrived);
        PERFORM audit.warn_of_lost_mask(rule, ARRAY[name]) FROM ONLY audit.rule_note
        WHERE table_id = rule.table_id AND kind = 'former mask' AND name = ANY (arrived);
    END IF;
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.follow_names IS 'Notes the names that a rule has lost, and applies patterns to new columns.';

CREATE FUNCTION audit.follow_partitions(was audit.rule_row, shape jsonb, parts oid[]) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
    detached oid[] := ARRAY(
        SELECT jsonb_object_keys(was.shape -> 'partitions') EXCEPT SELECT jsonb_object_keys(shape -> 'partitions')
    );
    fault record;
BEGIN
    IF detached <> '{}' THEN
        PERFORM audit.drop_triggers(part) FROM unnest(detached) part;
        PERFORM audit.resume_rules(detached, audit.mask_of(was));
        -- A detached partition that gets a rule of its own keeps the parent's mask.
        PERFORM audit.apply_mandatory(detached, mask => audit.mask_of(was));
        PERFORM audit.add_note(table_id, 'loose')
        FROM ONLY audit.rule WHERE tbl = ANY (detached) AND state <> 'removed';
        PERFORM audit.apply_schemas(detached, mask => audit.mask_of(was));
    END IF;

    PERFORM audit.warn_of_foreign(ARRAY(
        SELECT jsonb_object_keys(shape -> 'partitions') EXCEPT SELECT jsonb_object_keys(was.shape -> 'partitions')
    )::oid[]);

    -- A new partition lacks audit_truncate, and ENABLE TRIGGER leaves ours idle in replica mode. What was switched
    -- off on purpose stays off until the patrol comes.
    FOR fault IN
        SELECT part::oid, name, value AS state
        FROM jsonb_each_text(shape -> 'triggers'), split_part(key, '/', 1) part, split_part(key, '/', 2) name
        WHERE key ~ '^[0-9]+/audit_(capture|truncate)$'
            AND (value = 'enabled' OR value = 'dropped' AND NOT was.shape -> 'triggers' ? key)
    LOOP
        IF fault.state = 'dropped' THEN
            PERFORM audit.put_capture_trigger(fault.part, fault.name) WHERE fault.name = 'audit_truncate';
        ELSE
            PERFORM audit.enable_trigger(oid) FROM pg_trigger WHERE tgrelid = fault.part AND tgname = fault.name::name;
        END IF;
    END LOOP;
    RETURN CASE WHEN FOUND THEN audit.shape_of(was.tbl, parts) ELSE shape END;
END $$;
COMMENT ON FUNCTION audit.follow_partitions IS 'Adds our triggers to new partitions, and drops those of detached ones.';
