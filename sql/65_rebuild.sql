-- Rebuilds a table's past rows from its entries. It uses no work table, so that it also runs on a standby.

CREATE TYPE audit.move AS (id bigint, step bigint, old_key jsonb, new_key jsonb, old_row jsonb, new_row jsonb);
COMMENT ON TYPE audit.move IS
    'One row''s change, in the rebuild''s direction. Moves of one step happen at once. A keyed row may be partial.';

CREATE FUNCTION audit.projected(entry_values jsonb, names jsonb, surplus text[]) RETURNS jsonb IMMUTABLE LANGUAGE sql
RETURN CASE WHEN surplus IS NOT NULL THEN entry_values - surplus ELSE audit.renamed(entry_values, names) END;
COMMENT ON FUNCTION audit.projected IS 'audit.renamed, several times faster where it only has to drop known names.';

CREATE FUNCTION audit.present_rows(tbl regclass) RETURNS SETOF json STABLE STRICT ROWS 100000
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_present_rows';
COMMENT ON FUNCTION audit.present_rows IS 'The rows of a table and its partitions, encoded as entries. Plans no query.';

CREATE FUNCTION audit.find_row(tbl regclass, key jsonb) RETURNS json STABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_find_row';
COMMENT ON FUNCTION audit.find_row IS 'The present row with this key, as {"at": where it is, "row": its values}.';

-- A rebuild of some rows only is given their entries as `places`, or their present values as `present`.
CREATE FUNCTION audit.moves(
    tbl regclass, eras audit.era[], cut bigint, columns text[], start audit.era, forwards bool,
    places bigint[] = NULL, present json[] = NULL
) RETURNS SETOF audit.move STABLE ROWS 100000 LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    table_id CONSTANT integer := audit.table_id_of(tbl);
    first_step CONSTANT bigint := -(2 ^ 62);
    low CONSTANT bigint := CASE WHEN forwards THEN start.after ELSE cut END;
    high CONSTANT bigint := CASE WHEN forwards THEN cut ELSE coalesce(start.after, (eras[1]).through) END;
    sign CONSTANT integer := CASE WHEN forwards THEN 1 ELSE -1 END;
    wanted CONSTANT pg_catalog.jsonb := jsonb_object(columns, columns);
    not_key CONSTANT pg_catalog.text[] := ARRAY(SELECT jsonb_object_keys((eras[1]).names - (eras[1]).key));
    unwanted CONSTANT pg_catalog.text[] := ARRAY(SELECT jsonb_object_keys((eras[1]).names - columns));
    era audit.era;
    names pg_catalog.jsonb;
    surplus pg_catalog.text[];
    added pg_catalog.jsonb;
BEGIN
    IF start.after IS NULL THEN
        RETURN QUERY
        SELECT row_number() OVER (), first_step, NULL::jsonb, nullif(whole - not_key, '{}'), NULL::jsonb,
            whole - unwanted
        FROM (
            SELECT one::jsonb FROM audit.present_rows(tbl) one WHERE present IS NULL
            UNION ALL
            SELECT one::jsonb FROM unnest(present) one OFFSET 0
        ) now (whole);
    END IF;

    FOREACH era IN ARRAY eras LOOP
        CONTINUE WHEN era.through < low OR era.after > high;
        SELECT coalesce(jsonb_object_agg(key, value), '{}') INTO names
        FROM jsonb_each_text(era.names) WHERE wanted ? value;
        surplus := CASE WHEN NOT EXISTS (SELECT FROM jsonb_each_text(names) WHERE key <> value) THEN
            ARRAY(SELECT name FROM jsonb_object_keys(era.names) name WHERE NOT names ? name)
        END;
        added := audit.renamed(era.added, wanted);
        IF era.after = start.after THEN
            RETURN QUERY
            SELECT sign * place, first_step, NULL::jsonb, audit.key_values(res_id, era), NULL::jsonb,
                added || audit.projected(new_values, names, surplus)
            FROM audit.changes_among(places, table_id, era.after, era.through, '{snapshot}');
        END IF;
        RETURN QUERY
        SELECT sign * place, sign * min(place) OVER (PARTITION BY txid, statement, tx_ts),
            CASE WHEN forwards THEN old_key ELSE new_key END, CASE WHEN forwards THEN new_key ELSE old_key END,
            CASE WHEN forwards THEN old_row ELSE new_row END, CASE WHEN forwards THEN new_row ELSE old_row END
        FROM audit.changes_among(
                places, table_id, greatest(era.after, low), least(era.through, high), '{create,write,unlink}'
            ),
            LATERAL (
                SELECT CASE
                    WHEN role = 'write' AND res_id IS NOT NULL THEN '{}'
                    ELSE added || coalesce(audit.renamed(extra_data -> 'unchanged', names), '{}')
                END
            ) rest (rest),
            LATERAL (
                SELECT CASE WHEN role <> 'create' THEN audit.key_values(coalesce(old_res_id, res_id), era) END,
                    CASE WHEN role <> 'unlink' THEN audit.key_values(res_id, era) END,
                    rest || audit.projected(old_values, names, surplus),
                    rest || audit.projected(new_values, names, surplus)
            ) sides (old_key, new_key, old_row, new_row);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.moves IS 'The rows that a rebuild starts from, and each change, under present column names.';

CREATE AGGREGATE audit.merged(jsonb) (SFUNC = pg_catalog.jsonb_concat, STYPE = jsonb);
COMMENT ON AGGREGATE audit.merged(jsonb) IS 'Merges objects. Of two values for one key, the later wins.';

CREATE FUNCTION audit.rebuild(
    tbl regclass, eras audit.era[], cut bigint, columns text[], start audit.era, forwards bool, keyed bool,
    places bigint[], present json[]
) RETURNS SETOF jsonb STABLE LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET jit = off SET enable_mergejoin = off AS $$
BEGIN
    IF NOT keyed THEN
        -- Rows are compared as text, so that 1.0 and 1.00 differ.
        RETURN QUERY
        SELECT CASE WHEN copies > 0 THEN whole::jsonb END
        FROM (
            SELECT whole COLLATE "C", sum(weight)
            FROM audit.moves(tbl, eras, cut, columns, start, forwards),
                LATERAL (VALUES (old_row::text, -1), (new_row::text, 1)) sides (whole, weight)
            WHERE whole IS NOT NULL GROUP BY 1
        ) counted (whole, copies), generate_series(1, abs(copies));
        RETURN;
    END IF;

    RETURN QUERY
    WITH RECURSIVE touches AS (
        SELECT id, step, key, phase, patch, old_key IS NOT NULL AS moved
        FROM audit.moves(tbl, eras, cut, columns, start, forwards, places, present), LATERAL (VALUES
            (CASE WHEN old_key IS DISTINCT FROM new_key THEN old_key END, -1, NULL),
            (new_key, (old_key IS DISTINCT FROM new_key)::integer, new_row || new_key)
        ) sides (key, phase, patch) -- The phase is -1 for leaving a key, 1 for taking it and 0 for neither.
        WHERE key IS NOT NULL
    ), numbered AS (
        SELECT *, count(*) FILTER (WHERE phase = 1) OVER earlier AS stay, sum(phase) OVER earlier AS holders
        FROM touches WINDOW earlier AS (PARTITION BY key ORDER BY step, abs(phase), phase, id ROWS UNBOUNDED PRECEDING)
    ), stays AS MATERIALIZED (
        SELECT max(id) FILTER (WHERE phase = 1) AS arrival, bool_or(moved AND phase = 1) AS moved,
            max(id) FILTER (WHERE phase = -1) AS departure, audit.merged(patch ORDER BY step, id) AS patch,
            bool_and(holders = (phase >= 0)::integer) AS sound
        FROM numbered GROUP BY key, stay
    ), lineage AS (
        SELECT arrival, moved, patch FROM stays WHERE departure IS NULL
        UNION ALL
        SELECT stays.arrival, stays.moved, stays.patch || lineage.patch
        FROM lineage JOIN stays ON stays.departure = lineage.arrival
    )
    SELECT NULL FROM stays WHERE NOT sound
    UNION ALL
    SELECT patch FROM lineage WHERE NOT moved AND NOT EXISTS (SELECT FROM stays WHERE NOT sound);
END $$;
COMMENT ON FUNCTION audit.rebuild IS 'A table''s rows at the place `cut`. A NULL means that the entries contradict.';
