-- Reading and writing the rows of audit.rule.

CREATE FUNCTION audit.rule_of(tbl regclass) RETURNS audit.rule_row LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT r FROM audit.rule_row r WHERE r.tbl = $1);
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.rule_of IS 'A table''s row of audit.rule, in any state, or NULL.';

CREATE FUNCTION audit.rule_for_update(tbl regclass) RETURNS audit.rule_row LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM ONLY audit.rule r WHERE r.tbl = $1 FOR UPDATE;
    RETURN audit.rule_of(tbl);
END $$;
COMMENT ON FUNCTION audit.rule_for_update IS 'rule_of with a row lock: DDL on two partitions shares no other lock.';

CREATE FUNCTION audit.is_covered(tbl regclass) RETURNS bool STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN EXISTS (SELECT FROM ONLY audit.rule r WHERE r.tbl = ANY (audit.lineage($1)) AND state <> 'removed');
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.is_covered IS 'Whether a table has a rule, or is a partition of one that has.';

CREATE FUNCTION audit.ruled_relatives(tbl regclass) RETURNS regclass[] LANGUAGE sql AS $$
    SELECT ARRAY(
        SELECT r.tbl::regclass FROM ONLY audit.rule r
        WHERE r.tbl = ANY (audit.lineage($1) || ARRAY(SELECT audit.tree($1))) AND r.tbl <> $1 AND state <> 'removed'
        ORDER BY table_id
    )
$$;
COMMENT ON FUNCTION audit.ruled_relatives IS 'The tables above and below one in its partition tree that have a rule.';

CREATE FUNCTION audit.reshaped(rule audit.rule_row, shape jsonb) RETURNS audit.rule_row IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    IF shape IS NULL THEN
        -- What stays is for audit_continue_history.
        rule.shape := rule.shape - '{schema,name,oids,triggers,partitions,detaching}'::text[]
            || jsonb_build_object('state', rule.state);
        rule.tbl := NULL;
        rule.state := 'removed';
        rule.listed_as := NULL;
    ELSE
        IF rule.options @? 'strict $.* ? (@.type() == "array")' THEN
            rule.options := audit.renamed_options(rule.options, rule.shape -> 'columns', shape -> 'columns');
        END IF;
        rule.model := shape ->> 'model';
        rule.shape := shape;
    END IF;
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.reshaped IS 'A rule updated for its table''s new shape. A NULL shape removes the rule.';

CREATE FUNCTION audit.store_rule(rule audit.rule_row, parts oid[] = NULL) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    later jsonb := rule.options - ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = 'audit.rule'::regclass);
BEGIN
    rule.shape := audit.store_partitions(rule.table_id, rule.shape, parts);
    IF rule.state = 'removed' THEN
        DELETE FROM ONLY audit.rule_partition WHERE table_id = rule.table_id;
    ELSE
        PERFORM audit.put_trigger_argument(rule.tbl, audit.argument_of(rule));
    END IF;
    INSERT INTO audit.rule SELECT * FROM jsonb_populate_record(NULL::audit.rule, to_jsonb($1) || $1.options)
    ON CONFLICT (table_id) DO UPDATE SET (
        table_id, tbl, state, log_create, log_write, log_unlink, fields, exclude, mask, actions, post_to_chatter,
        model, shape, listed_as
    ) = ROW (excluded.*);
    DELETE FROM ONLY audit.rule_options WHERE table_id = rule.table_id;
    INSERT INTO audit.rule_options SELECT rule.table_id, later WHERE later <> '{}';
    PERFORM audit.invalidate(rule.tbl);
END $$;
COMMENT ON FUNCTION audit.store_rule IS 'Stores a rule with no entry. parts: as given to shape_of for its shape.';

CREATE FUNCTION audit.rule_values(rule audit.rule_row) RETURNS jsonb STABLE LANGUAGE sql AS $$
    SELECT rule.options || jsonb_build_object('model', rule.model, 'enabled', rule.state = 'enabled')
    WHERE rule.state <> 'removed'
$$;
COMMENT ON FUNCTION audit.rule_values IS 'A rule as its entries show it, or NULL if it is removed.';

CREATE FUNCTION audit.emit_rule(table_id integer, old_values jsonb, new_values jsonb, extra_data jsonb = NULL)
    RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.begin_trail();
    PERFORM audit.emit(
        'audit.rule', CASE WHEN old_values IS NULL THEN 'create' WHEN new_values IS NULL THEN 'unlink' ELSE 'write' END,
        table_id => table_id, old_values => old_values, new_values => new_values, extra_data => extra_data
    );
END $$;
COMMENT ON FUNCTION audit.emit_rule IS 'Writes the entry for a change of a rule. NULL values mean no rule.';

-- A rule cannot change mid-statement: the statement keeps its old triggers, and its entries all precede the rule's.
CREATE FUNCTION audit.refuse_within_write(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (
        SELECT FROM (
            SELECT audit.tree(tbl)
            UNION ALL
            -- Check only the ancestors that we have already locked: opening any other could deadlock.
            SELECT relid FROM unnest(audit.lineage(tbl)) relid
            WHERE CASE WHEN relid <> tbl THEN relid IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid()) END
            OFFSET 0
        ) relatives (part)
        WHERE audit.is_being_written(part)
    ) THEN
        RAISE object_in_use USING
            MESSAGE = format('cannot change the rule of table "%s" while a change to its rows is under way', tbl),
            HINT = 'Change the rule in a statement of its own.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.refuse_within_write IS 'Raises an error inside a statement that writes a table''s rows.';

CREATE FUNCTION audit.put_rule(rule audit.rule_row) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    old_values jsonb := audit.rule_values(audit.rule_of(rule.tbl));
    new_values jsonb;
BEGIN
    PERFORM audit.begin_trail();
    -- Skip ids in use: setval can turn the sequence back, and this rule must not overwrite another table's.
    WHILE rule.table_id IS NULL LOOP
        rule.table_id := (
            SELECT id FROM nextval('audit.table_id') id
            WHERE NOT EXISTS (SELECT FROM ONLY audit.rule r WHERE r.table_id = id)
        );
    END LOOP;
    IF rule.state = 'removed' THEN
        PERFORM audit.drop_triggers(rule.tbl);
        rule.listed_as := NULL;
    ELSE
        PERFORM audit.repair_triggers(rule.tbl);
        DELETE FROM ONLY audit.suspended WHERE table_id = rule.table_id;
        DELETE FROM ONLY audit.rule_note WHERE table_id = rule.table_id AND kind = 'opted out';
        rule := audit.with_mask_columns(rule);
    END IF;
    rule.shape := audit.shape_of(rule.tbl);
    PERFORM audit.store_rule(rule);

    new_values := audit.rule_values(rule);
    IF new_values IS DISTINCT FROM old_values THEN
        PERFORM audit.refuse_within_write(rule.tbl);
        PERFORM audit.warn_of_former_mask(rule) WHERE old_values IS NULL;
        IF new_values IS NOT NULL AND rule.shape -> 'key' ?| audit.mask_of(rule) THEN
            RAISE WARNING USING
                MESSAGE = format('the primary key of table "%s" is masked', rule.model),
                DETAIL = 'Its entries do not name their record, so it has no history, time travel or revert.';
        END IF;
        PERFORM audit.emit_rule(rule.table_id, old_values, new_values, jsonb_build_object(
            'columns', ARRAY(SELECT c FROM jsonb_to_recordset(rule.shape -> 'columns') c (name text, type text)),
            'key', rule.shape -> 'key', 'empty', audit.is_empty(rule.tbl)
        ));
    END IF;
    RETURN rule.table_id;
END $$;
COMMENT ON FUNCTION audit.put_rule IS 'Puts a locked table''s rule in force, and records that. Returns its table_id.';
