-- The ways in which DDL could take a mandatory table out of the trail.

CREATE FUNCTION audit.refuse_escape(was audit.rule_row, shape jsonb, silenced bool) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    item text := audit.mandatory_item_of(was);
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

    -- A partition may be dropped or renamed, unless mandatory_models lists it by its own name.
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

CREATE FUNCTION audit.refuse_temporary_ties(touched oid[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.refuse_for_mandate('tie a temporary object to', r.model, item)
    FROM audit.temporary_ties() JOIN audit.rule_row r ON shape -> 'oids' ? relation::text,
        audit.mandatory_item_of(r) item
    -- A dependency from before the table was listed must not block unrelated commands.
    WHERE (is_recent OR relation = ANY (touched)) AND state <> 'removed' AND item IS NOT NULL;
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.refuse_temporary_ties IS
    'Refuses to let a mandatory table, or its columns, key or triggers, depend on a temporary object.';
