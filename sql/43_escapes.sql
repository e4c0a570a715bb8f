-- The ways in which DDL could take a mandatory table out of the trail.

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

-- The server drops all that depends on a temporary object when its connection ends, and nothing can refuse that.
CREATE FUNCTION audit.temporary_ties() RETURNS TABLE (relation oid, is_recent bool) STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE doomed (class, object, part, is_new) AS (
        SELECT tableoid, oid, 0, false FROM pg_namespace WHERE starts_with(nspname, 'pg_temp_')
        UNION
        SELECT next.class, next.object, next.part, is_new OR age(next.xmin) <= 0
        FROM doomed, LATERAL (
            SELECT classid, objid, objsubid, xmin FROM pg_depend
            WHERE (refclassid, refobjid) = (class, object) AND part IN (0, refobjsubid)
            UNION ALL
            -- An inner part, such as a column's expression or a partition key, takes the whole along.
            SELECT refclassid, refobjid, refobjsubid, xmin FROM pg_depend
            WHERE (classid, objid, deptype) = (class, object, 'i') AND part IN (0, objsubid)
        ) next (class, object, part, xmin)
    )
    SELECT loser, bool_or(is_new)
    FROM doomed, LATERAL (
        SELECT object WHERE class = 'pg_class'::regclass
        UNION ALL
        SELECT conrelid FROM pg_constraint WHERE (tableoid, oid, contype) = (class, object, 'p')
        UNION ALL
        SELECT tgrelid FROM pg_trigger WHERE (tableoid, oid, tgfoid) = (class, object, 'audit.capture'::regproc)
    ) losers (loser)
    GROUP BY loser;
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.temporary_ties IS
    'The relations that would lose a column, their key or our trigger, and whether only since this transaction began.';

CREATE FUNCTION audit.refuse_temporary_ties(touched oid[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.refuse_for_mandate('tie a temporary object to', r.model, item)
    FROM audit.temporary_ties() JOIN ONLY audit.rule r ON shape -> 'oids' ? relation::text, audit.mandate(r) item
    -- A tie from before the table was listed must not hold up other commands.
    WHERE (is_recent OR relation = ANY (touched)) AND state <> 'removed' AND item IS NOT NULL;
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.refuse_temporary_ties IS
    'Refuses to let a mandatory table, or its columns, key or triggers, depend on a temporary object.';
