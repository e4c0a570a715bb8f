-- Compares a table with what its entries say it holds. It reads both in one snapshot, and its sorts spill to disk.

CREATE FUNCTION audit.is_stand_in(value jsonb) RETURNS bool IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN value @> '{"withheld": "size"}' AND value ? 'sha256';
COMMENT ON FUNCTION audit.is_stand_in IS 'Whether a recorded value stands in for one that was too large.';

-- Each key's changes are read in order, and the present row counts as a last one that takes the row away. The old
-- values of each must be those that the earlier ones left, so a change shows even if a later write has covered it.
CREATE FUNCTION audit.compare_keyed(
    tbl regclass, eras audit.era[], start audit.era, columns text[], OUT res_id jsonb, OUT problem text, OUT kind text
) RETURNS SETOF record STABLE LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET jit = off SET enable_nestloop = off SET enable_mergejoin = off AS $$
DECLARE
    now CONSTANT bigint := 2 ^ 62;
    -- A key that no recorded value can have been made to hold.
    moved_by CONSTANT pg_catalog.text := gen_random_uuid();
    key_names CONSTANT pg_catalog.text[] := (eras[1]).key;
    not_key CONSTANT pg_catalog.text[] := ARRAY(SELECT jsonb_object_keys((eras[1]).names - key_names));
    unwanted CONSTANT pg_catalog.text[] := ARRAY(SELECT jsonb_object_keys((eras[1]).names - columns));
    is_deferrable CONSTANT pg_catalog.bool :=
        EXISTS (SELECT FROM pg_constraint WHERE conrelid = tbl AND contype = 'p' AND condeferrable);
BEGIN
    RETURN QUERY
    WITH RECURSIVE moves AS (
        SELECT * FROM audit.moves(tbl, eras, (eras[1]).through, columns, start, true)
        UNION ALL
        SELECT now, now, whole - not_key, NULL, whole - unwanted, NULL
        FROM (SELECT present::jsonb AS whole FROM audit.present_rows(tbl) present OFFSET 0) present
    ), touches AS (
        SELECT id, step, key, phase, expected, patch, is_move, CASE
            WHEN cardinality(key_names) = 1 THEN key ->> key_names[1]
            ELSE ARRAY(SELECT value FROM jsonb_each_text(key))::text
        END COLLATE "C" AS spelling
        FROM moves, LATERAL (SELECT old_key::text = new_key::text, old_key::text <> new_key::text) k (stays, is_move),
            -- The phase is -1 for leaving a key, 1 for taking it and 0 for neither.
            LATERAL (VALUES
                (CASE WHEN stays IS NOT TRUE THEN old_key END, -1, old_row, NULL),
                (new_key, (stays IS NOT TRUE)::integer, CASE WHEN stays THEN old_row END, CASE WHEN is_move THEN
                    -- The entry of a key change lacks the other columns, so they point to what the old key left.
                    (
                        SELECT coalesce(jsonb_object_agg(name, jsonb_build_object(moved_by, id)), '{}')
                        FROM unnest(columns) name
                    ) || new_row
                ELSE new_row END)
            ) sides (key, phase, expected, patch)
        WHERE key IS NOT NULL
    ), doubts AS MATERIALIZED (
        SELECT * FROM (
            SELECT id, key, spelling, phase, expected, is_move, audit.merged(patch) OVER earlier AS known,
                coalesce(lag(phase) OVER earlier >= 0, false) AS was_held, lead(phase) OVER earlier IS NULL AS is_last
            FROM touches WINDOW earlier AS (
                PARTITION BY spelling ORDER BY step, abs(phase), phase, id
                ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
            )
        ) seen
        WHERE was_held = (phase = 1) OR is_last AND phase >= 0 OR is_move AND phase = -1
            OR (known || expected)::text <> known::text
    ), shared AS (
        -- Two rows may hold a deferrable key at once, and entries do not say which of them changed.
        SELECT DISTINCT spelling FROM doubts WHERE is_deferrable AND was_held AND phase = 1
    ), findings AS MATERIALIZED (
        SELECT * FROM doubts d WHERE NOT EXISTS (SELECT FROM shared WHERE spelling = d.spelling)
    ), claims AS (
        SELECT key, spelling, id, id AS via, name, value, known -> name AS known
        FROM findings, jsonb_each(expected) e (name, value) WHERE was_held AND (known -> name)::text <> value::text
        UNION ALL
        SELECT c.key, c.spelling, c.id, f.id, name, value, f.known -> name
        FROM claims c JOIN findings f ON c.known = jsonb_build_object(moved_by, f.id) AND f.id < c.via
        WHERE f.is_move AND f.phase = -1 AND f.was_held
    ), problems (key, spelling, id, problem, kind) AS (
        SELECT key, spelling, id, CASE id
            WHEN now THEN 'the row is there, and no entry made it'
            ELSE format('entry %s changed a row that no entry made', id)
        END, 'unmade'
        FROM findings WHERE phase <= 0 AND NOT was_held
        UNION ALL
        SELECT key, spelling, id, format('the row went with no entry before entry %s', id), 'gone'
        FROM findings WHERE phase = 1 AND was_held
        UNION ALL
        SELECT key, spelling, now, 'the row is gone, with no entry', 'gone' FROM findings WHERE is_last AND phase >= 0
        UNION ALL
        SELECT key, spelling, id, CASE
            WHEN is_large THEN format('a value of column "%s" was too large to record', name)
            WHEN id = now THEN format('column "%s" differs from what its entries say', name)
            ELSE format('column "%s" changed with no entry before entry %s', name, id)
        END, CASE WHEN is_large THEN 'unknown' ELSE 'changed' END
        FROM claims, LATERAL (SELECT audit.is_stand_in(known) OR audit.is_stand_in(value)) s (is_large)
        WHERE known::text <> value::text AND NOT (jsonb_typeof(known) = 'object' AND known ? moved_by)
    )
    SELECT CASE WHEN cardinality(key_names) = 1 THEN p.key -> key_names[1] ELSE p.key END, p.problem, p.kind
    FROM problems p
    UNION ALL
    SELECT NULL, 'for a time two rows shared a deferrable key', 'unknown' FROM shared;
END $$;
COMMENT ON FUNCTION audit.compare_keyed IS 'Each disagreement in a table that has a key. kind "unknown": not compared.';

CREATE FUNCTION audit.compare_keyless(
    tbl regclass, eras audit.era[], start audit.era, columns text[], OUT res_id jsonb, OUT problem text, OUT kind text
) RETURNS SETOF record STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    unwanted CONSTANT pg_catalog.text[] := ARRAY(SELECT jsonb_object_keys((eras[1]).names - columns));
BEGIN
    RETURN QUERY
    WITH uneven AS MATERIALIZED (
        SELECT sum(weight) AS copies,
            bool_or(is_recorded) AND EXISTS (SELECT FROM jsonb_each(whole::jsonb) WHERE audit.is_stand_in(value))
                AS is_large
        FROM (
            SELECT whole COLLATE "C", weight, true AS is_recorded
            FROM audit.moves(tbl, eras, (eras[1]).through, columns, start, true),
                LATERAL (VALUES (old_row::text, -1), (new_row::text, 1)) sides (whole, weight)
            WHERE whole IS NOT NULL
            UNION ALL
            SELECT (present::jsonb - unwanted)::text, -1, false FROM audit.present_rows(tbl) present
        ) versions
        GROUP BY whole HAVING sum(weight) <> 0
    ), sides AS (
        -- A row that was recorded with a stand-in accounts for one row on the other side.
        SELECT (copies < 0) <> is_large AS is_extra,
            sum(CASE WHEN is_large THEN -abs(copies) ELSE abs(copies) END) AS count
        FROM uneven GROUP BY 1
    )
    SELECT NULL::jsonb,
        CASE
            WHEN is_extra THEN 'a row is there, and no entry made it'
            ELSE 'a row is gone or has changed, with no entry'
        END,
        CASE WHEN is_extra THEN 'unmade' ELSE 'gone' END
    FROM sides, generate_series(1, count)
    UNION ALL
    SELECT DISTINCT NULL::jsonb, 'a value was too large to record', 'unknown' FROM uneven WHERE is_large;
END $$;
COMMENT ON FUNCTION audit.compare_keyless IS
    'The same for a table with no key, whose rows are counted by their values.';

CREATE FUNCTION audit.compare(tbl regclass, OUT res_id jsonb, OUT problem text, OUT is_compared bool)
    RETURNS SETOF record STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    eras audit.era[] := audit.eras(tbl);
    start audit.era;
    cause pg_catalog.text;
    columns pg_catalog.text[];
    erased bigint;
BEGIN
    SELECT * INTO start FROM unnest(eras) WHERE baseline IS NOT NULL ORDER BY after DESC LIMIT 1;
    eras := ARRAY(SELECT era FROM unnest(eras) era WHERE after >= start.after);
    cause := coalesce(
        audit.unreadable(tbl),
        CASE WHEN start.after IS NULL THEN
            'it has no starting point, since it had rows when it got its rule, or that entry was purged'
        END,
        audit.gap_since(start.after),
        (SELECT dead_end FROM unnest(eras) WHERE dead_end IS NOT NULL LIMIT 1)
    );
    IF cause IS NOT NULL THEN
        RETURN QUERY
        SELECT NULL::jsonb, format('not compared: %s. If that is over, call audit_snapshot', cause), NULL::bool;
        RETURN;
    END IF;

    columns := ARRAY(
        SELECT name FROM jsonb_object_keys((eras[1]).names) name
        WHERE (
            SELECT bool_and((name = ANY (tracked) OR added ? name) AND array_position(retyped, name) IS NULL)
            FROM unnest(eras)
        )
    );
    cause := (
        SELECT string_agg(format('"%s"', name), ', ')
        FROM jsonb_object_keys((eras[1]).names - columns - (eras[1]).key) name
    );
    IF cause IS NOT NULL THEN
        RAISE NOTICE 'these columns of table "%" are not compared: %', tbl, cause
            USING DETAIL = 'They were masked, left out of the rule, or computed by ALTER TABLE.';
    END IF;
    -- An erased entry names no record, so only the number of erased rows is known.
    SELECT count(*) FILTER (WHERE role <> 'unlink') - count(*) FILTER (WHERE role = 'unlink') INTO erased
    FROM audit.changes(audit.table_id_of(tbl), start.after, (eras[1]).through, '{create,unlink,snapshot}') c
    WHERE c.erased AND EXISTS (SELECT FROM audit.entries_of_kind('erase'));

    RETURN QUERY
    WITH found AS MATERIALIZED (
        SELECT * FROM audit.compare_keyed(tbl, eras, start, columns) WHERE (eras[1]).key <> '{}'
        UNION ALL
        SELECT * FROM audit.compare_keyless(tbl, eras, start, columns) WHERE (eras[1]).key = '{}'
    ), unmade AS (
        SELECT count(*) AS count FROM found WHERE kind = 'unmade'
    ), disagreeing AS (
        SELECT f.res_id,
            f.problem || CASE WHEN kind = 'unmade' AND erased > 0 THEN ', or it was erased' ELSE '' END AS text
        FROM found f WHERE kind <> 'unknown' AND (kind <> 'unmade' OR (TABLE unmade) > erased)
    )
    SELECT d.res_id, string_agg(text, '; ' ORDER BY text), true FROM disagreeing d WHERE d.res_id IS NOT NULL GROUP BY 1
    UNION ALL
    SELECT NULL, text, true FROM disagreeing d WHERE d.res_id IS NULL
    UNION ALL
    SELECT NULL, 'an erased record is gone, with no entry', true FROM unmade, generate_series(count + 1, erased)
    UNION ALL
    SELECT NULL, format('not compared: the rows of erased records, %s in all', erased), false WHERE erased > 0
    UNION ALL
    SELECT DISTINCT f.res_id, 'not compared: ' || f.problem, false FROM found f WHERE kind = 'unknown';

    IF FOUND AND ARRAY(SELECT part::oid FROM audit.tree(tbl) part ORDER BY 1)
        <> ARRAY(SELECT relid::oid FROM pg_partition_tree(tbl) UNION SELECT tbl ORDER BY 1)
    THEN
        RAISE serialization_failure USING
            MESSAGE = format('the partitions of table "%s" changed during the check', tbl), HINT = 'Try again.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.compare IS 'The rows of audit_check. is_compared is NULL if nothing at all was compared.';

-- This is not STABLE, so that under READ COMMITTED the snapshot is taken after the lock that holds off DDL.
CREATE FUNCTION audit_check(tbl regclass, OUT res_id jsonb, OUT problem text) RETURNS SETOF record
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM audit.table_id_of(tbl);
    IF NOT has_table_privilege(tbl, 'SELECT') OR row_security_active(tbl) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', tbl), HINT = 'Use a role that may read all its rows.';
    END IF;
    PERFORM audit.open_rows(tbl);
    RETURN QUERY SELECT c.res_id, c.problem FROM audit.compare(tbl) c;
END $$;
COMMENT ON FUNCTION audit_check IS 'Each row in which a table and its entries disagree, and what was not compared.';
