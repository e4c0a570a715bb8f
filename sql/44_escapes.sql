-- The ways in which DDL could take a mandatory table out of the trail.

CREATE FUNCTION audit.refuse_escape(was audit.rule_row, rule audit.rule_row, tag text, silenced bool) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    item text := audit.mandatory_item_of(was);
    shape jsonb := CASE WHEN rule.tbl IS NOT NULL THEN rule.shape END;
    attempt text := CASE
        WHEN shape IS NULL THEN 'drop'
        WHEN shape -> 'schema' <> was.shape -> 'schema' THEN 'move'
        WHEN shape -> 'name' <> was.shape -> 'name' THEN 'rename'
    END;
    named text[];
    part record;
BEGIN
    IF item IS NULL THEN
        RETURN;
    ELSIF silenced AND shape IS NOT NULL THEN
        PERFORM audit.refuse_for_mandate('switch off the audit triggers of', was.model, item);
    ELSIF attempt IS NULL AND was.shape -> 'partitions' <@ (shape -> 'partitions') THEN
        RETURN;
    END IF;

    named := ARRAY(SELECT i FROM unnest(audit.mandatory_items()) i WHERE i NOT LIKE '%*' OR starts_with(i, '!'));
    IF attempt IS NOT NULL AND NOT (CASE
        WHEN tag = 'ALTER SCHEMA' THEN audit.item_for(rule) IS NOT NULL
        -- A child or a detached partition may go as a partition may.
        ELSE audit.has_note(was.table_id, 'loose')
            AND NOT EXISTS (SELECT FROM audit.listed(named, ARRAY[was.shape ->> 'schema'], ARRAY[was.shape ->> 'name']))
    END) THEN
        PERFORM audit.refuse_for_mandate(attempt, was.model, item);
    END IF;

    -- A partition may be dropped or renamed, unless mandatory_models lists it by its own name.
    FOR part IN
        SELECT value AS model, listed.item, new_shape
        FROM (
            SELECT * FROM jsonb_each_text(was.shape -> 'partitions')
            EXCEPT SELECT * FROM jsonb_each_text(shape -> 'partitions')
        ) gone, parse_ident(value) name, audit.listed(named, name[1:1], name[2:2]),
            audit.shape_of(key::oid, '{}') new_shape
        WHERE new_shape ->> 'model' IS DISTINCT FROM value AND NOT (tag = 'ALTER SCHEMA' AND EXISTS (
            SELECT FROM audit.listed(
                audit.mandatory_items(), ARRAY[new_shape ->> 'schema'], ARRAY[new_shape ->> 'name']
            )
        ))
    LOOP
        PERFORM audit.refuse_for_mandate(
            CASE WHEN part.new_shape IS NULL THEN 'drop' ELSE 'rename' END, part.model, part.item
        );
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.refuse_escape IS 'Refuses a change that would take a mandatory table out of the trail.';

CREATE FUNCTION audit.refuse_temporary_ties(touched oid[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.refuse_for_mandate('tie a temporary object to', r.model, item)
    FROM audit.temporary_ties(), audit.rules_on(ARRAY[relation]) tied, audit.rule_of(tied.tbl) r,
        audit.mandatory_item_of(r) item
    -- A dependency from before the table was listed must not block unrelated commands.
    WHERE (is_recent OR relation = ANY (touched)) AND r.state <> 'removed' AND item IS NOT NULL;
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.refuse_temporary_ties IS
    'Refuses to let a mandatory table, or its columns, key or triggers, depend on a temporary object.';
