-- One record's entries. A record may change its key, and a key may pass to another record, so a key's entries fall
-- into stays: each is the time that one record held it. A key change ends one stay and begins another.
-- A rekeying (DDL that changes the key's columns or rewrites its values) ends every stay.

CREATE FUNCTION audit.key_parts(key json, exact bool) RETURNS text[] IMMUTABLE STRICT PARALLEL SAFE LANGUAGE sql
RETURN CASE
    WHEN exact THEN ARRAY[key::text]
    WHEN pg_catalog.json_typeof(key) = 'object' THEN ARRAY(SELECT value FROM pg_catalog.json_each_text(key))
    ELSE ARRAY[key #>> '{}']
END;
COMMENT ON FUNCTION audit.key_parts IS 'A key''s values, to compare keys whatever their column names and types were.';

CREATE FUNCTION audit.rekeyings(table_id integer) RETURNS SETOF bigint STABLE ROWS 1 LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off
    SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    WITH marks AS (
        SELECT place, changes @> '[{"change": "same_key"}]' AS is_lifting,
            changes @? '$[*] ? (@.change == "rewrite_key" || @.change == "key" && @.from.size() > 0)' AS ends_a_key
        FROM (
            SELECT seq, extra_data FROM audit.packed p
            WHERE p.table_id = rekeyings.table_id AND role IN ('ddl', 'tamper')
            UNION ALL
            -- "+ 0" keeps the planner from using the index on table_id.
            SELECT e.seq, e.extra_data FROM audit.unpacked last, LATERAL (
                SELECT * FROM audit.unpacked WHERE seq > last.seq - last.run AND seq <= last.seq OFFSET 0
            ) e
            WHERE last.kind IN ('ddl', 'tamper') AND last.run IS NOT NULL AND last.table_id + 0 = rekeyings.table_id
                AND audit.role_of(last.model, last.method, last.action) IN ('ddl', 'tamper')
            UNION ALL
            SELECT place, extra_data FROM audit.queued q
            WHERE q.table_id = rekeyings.table_id AND audit.role_of(model, method, action) IN ('ddl', 'tamper')
            OFFSET 0
        ) own (place, extra_data), LATERAL (SELECT extra_data::jsonb -> 'changes' OFFSET 0) data (changes)
        WHERE changes @? '$[*] ? (@.change == "key" || @.change == "rewrite_key" || @.change == "same_key")'
            AND NOT changes @> '[{"change": "replace_table"}]'
    )
    -- audit_continue_history lifts the rekeyings before it, back to the last that ended a key.
    SELECT place FROM marks m WHERE NOT is_lifting AND (
        SELECT is_lifting FROM marks WHERE place > m.place AND (is_lifting OR ends_a_key) ORDER BY place LIMIT 1
    ) IS NOT TRUE;
END $$;
COMMENT ON FUNCTION audit.rekeyings IS 'The places of the entries that redefined or rewrote a table''s primary key.';

CREATE FUNCTION audit.stay(
    table_id integer, key json, exact bool, span int8range, via bigint, OUT place bigint, OUT other_key text
) RETURNS SETOF record STABLE ROWS 10 LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off
    SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_column
DECLARE
    indexed CONSTANT bigint := audit.record_key(table_id, key);
    hashed CONSTANT bigint := audit.key_hash(key);
    parts CONSTANT pg_catalog.text[] := audit.key_parts(key, exact);
BEGIN
    RETURN QUERY
    WITH candidates AS (
        SELECT seq AS place, txid, statement, tx_ts, method, res_id, old_res_id
        FROM audit.packed WHERE table_id = stay.table_id AND (key_hash = hashed OR old_key_hash = hashed)
        UNION ALL
        SELECT seq, txid, statement, tx_ts, method, res_id, old_res_id
        FROM audit.unpacked WHERE (record = indexed OR old_record = indexed)
            -- Two records may share a record_key. "+ 0" keeps the planner from using the index on table_id.
            AND table_id + 0 = stay.table_id
        UNION ALL
        SELECT place, txid, statement, tx_ts, method, res_id, old_res_id
        FROM audit.queued WHERE table_id = stay.table_id
            AND indexed IN (audit.record_key(table_id, res_id), audit.record_key(table_id, old_res_id))
    ), touches AS (
        SELECT place, method, min(place) OVER (PARTITION BY txid, statement, tx_ts) AS step,
            CASE WHEN has_it THEN old_res_id ELSE res_id END::text AS other_key,
            CASE
                WHEN method = 'unlink' OR NOT has_it THEN 'leaves'
                WHEN method = 'create' OR old_res_id IS NOT NULL THEN 'arrives'
                ELSE 'stays'
            END AS move
        FROM candidates, LATERAL (SELECT audit.key_parts(res_id, exact) = parts) now (has_it)
        WHERE place <@ span AND (has_it OR audit.key_parts(old_res_id, exact) = parts)
    ), stays AS (
        -- Within a statement, leaving a key sorts before taking it. A row deleted and inserted again is one record.
        SELECT *, count(other_key) OVER (ORDER BY step, move = 'arrives', move = 'leaves', place)
            - (move = 'leaves' AND other_key IS NOT NULL)::integer AS number
        FROM touches
    ), wanted AS (
        SELECT number FROM stays GROUP BY number
        HAVING CASE
            WHEN via IS NOT NULL THEN bool_or(place = via)
            ELSE NOT bool_or(move = 'leaves' AND other_key IS NOT NULL)
                OR number = (SELECT max(number) FROM stays WHERE method IS NOT NULL)
        END
    )
    SELECT place, other_key FROM stays WHERE number = ANY (TABLE wanted);
END $$;
COMMENT ON FUNCTION audit.stay IS
    'The entries of one stay of a key: that with entry `via`, or if NULL the last and each that no key change ended.';

CREATE FUNCTION audit.trace(table_id integer, key json, via bigint = NULL) RETURNS SETOF bigint STABLE ROWS 10
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    -- In a key that is one jsonb or composite value, names and quotes are part of the value.
    exact CONSTANT pg_catalog.bool := EXISTS (
        SELECT FROM audit.last_rules r
            JOIN pg_constraint ON conrelid = r.tbl AND contype = 'p'
            JOIN pg_attribute ON attrelid = conrelid AND conkey = ARRAY[attnum]
        WHERE r.table_id = trace.table_id AND (json_typeof(key) = 'object' OR atttypid = 'jsonb'::regtype)
    );
    span pg_catalog.int8range;
BEGIN
    IF key IS NULL THEN
        RETURN;
    END IF;
    SELECT int8range(max(place) FILTER (WHERE via IS NULL OR place < via), min(place) FILTER (WHERE place > via))
    INTO span FROM audit.rekeyings(table_id) place;
    RETURN QUERY
    WITH RECURSIVE walk AS (
        SELECT * FROM audit.stay(table_id, key, exact, span, via)
        UNION
        SELECT onward.*
        FROM walk, audit.stay(table_id, walk.other_key::json, exact, span, walk.place) onward
        WHERE walk.other_key IS NOT NULL
    )
    SELECT DISTINCT place FROM walk ORDER BY place;
END $$;
COMMENT ON FUNCTION audit.trace IS 'A record''s places under all its keys, oldest first. `via` may give one of them.';

CREATE FUNCTION audit.last_trace(table_id integer, key json) RETURNS SETOF bigint STABLE STRICT ROWS 10
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY SELECT audit.trace(table_id, key);
    IF NOT FOUND THEN
        RETURN QUERY
        SELECT audit.trace(table_id, key, (SELECT max(place) FROM audit.stay(table_id, key, false, '(,)', NULL)));
    END IF;
END $$;
COMMENT ON FUNCTION audit.last_trace IS 'audit.trace for the last record that had a key, even before a rekeying.';
