-- Searching the log. The cost depends on the size of a page, not of the log. Runs with the caller's rights.

CREATE VIEW audit.subjects AS
SELECT table_id, tbl, model, tbl IS NULL AS dropped FROM audit.located
UNION ALL
SELECT table_id, NULL, model, fn IS NULL FROM ONLY audit.function_rule;
COMMENT ON VIEW audit.subjects IS 'What each table_id stands for, by its latest name. tbl is NULL unless a table now.';

CREATE VIEW audit.kinds AS
WITH RECURSIVE kinds (kind) AS (
    SELECT min(coalesce(method, action)) FROM ONLY audit.entry WHERE run IS NOT NULL
    UNION ALL
    SELECT (
        SELECT min(coalesce(method, action)) FROM ONLY audit.entry
        WHERE run IS NOT NULL AND coalesce(method, action) > kind
    )
    FROM kinds WHERE kind IS NOT NULL
), lists (list) AS (
    SELECT min(kinds) FROM ONLY audit.segment
    UNION ALL
    SELECT (SELECT min(kinds) FROM ONLY audit.segment WHERE kinds > list) FROM lists WHERE list IS NOT NULL
)
SELECT kind FROM kinds WHERE kind IS NOT NULL
UNION
SELECT kind COLLATE pg_catalog."default" FROM lists, pg_catalog.json_array_elements_text(list::json) kind
ORDER BY 1;
COMMENT ON VIEW audit.kinds IS 'Each method and action that the log holds.';

CREATE FUNCTION audit.literal_keys(res_id text) RETURNS SETOF json STABLE STRICT ROWS 2
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN NEXT to_json(res_id);
    RETURN QUERY SELECT res_id::json WHERE json_typeof(res_id::json) <> 'string';
EXCEPTION WHEN invalid_text_representation THEN
    RETURN;
END $$;
COMMENT ON FUNCTION audit.literal_keys IS 'An id as a text key and as a JSON key, for when its type is not known.';

CREATE FUNCTION audit.record_seqs(table_id integer, res_id text) RETURNS SETOF bigint STABLE STRICT ROWS 10
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tbl CONSTANT pg_catalog.regclass := (SELECT s.tbl FROM audit.subjects s WHERE s.table_id = record_seqs.table_id);
BEGIN
    BEGIN
        RETURN QUERY SELECT audit.trace(table_id, audit.key_of(tbl, res_id));
    EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR object_not_in_prerequisite_state THEN
        -- An entry may hold a key that its table no longer has. If none does, the id is mistyped.
        RETURN QUERY SELECT audit.last_trace(table_id, key) FROM audit.literal_keys(res_id) key;
        IF NOT FOUND THEN
            RAISE;
        END IF;
    END;
    IF NOT FOUND THEN
        RETURN QUERY SELECT audit.last_trace(table_id, key) FROM audit.literal_keys(res_id) key;
    END IF;
END $$;
COMMENT ON FUNCTION audit.record_seqs IS 'The seqs of audit_history, even if the table was dropped or has a new key.';

-- For rows of audit.entry: left to itself the planner walks the primary key and filters, which reads them all for a
-- value that is rare now. So each query on runs asks for an order that only one index has, and sorting is ruled out.
-- With a plain "=" the planner would drop the first column from that order: hence "= ANY".
CREATE FUNCTION audit.find(
    table_id integer = NULL, res_id text = NULL, user_login text = NULL, user_id text = NULL, kind text = NULL,
    since timestamptz = NULL, until timestamptz = NULL, from_seq bigint = NULL, to_seq bigint = NULL,
    checkpoints bool = true, oldest_first bool = false, max_rows bigint = 50
) RETURNS SETOF bigint STABLE ROWS 50 LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_sort = off SET enable_incremental_sort = off SET jit = off
    SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
    longest_run CONSTANT integer := 1000;
    low CONSTANT bigint := greatest(from_seq, audit.seq_from(since), 1);
    high CONSTANT bigint :=
        least(to_seq, audit.seq_from(until) - 1, (SELECT coalesce(last_seq, 0) FROM audit.extent));
    direction CONSTANT pg_catalog.text := CASE WHEN oldest_first THEN 'ASC' ELSE 'DESC' END;
    expressions CONSTANT pg_catalog.text[] := ARRAY['user_id', 'user_login', 'table_id', 'kind'];
    wanted CONSTANT pg_catalog.text[] :=
        ARRAY[quote_literal(user_id), quote_literal(user_login), table_id::text, quote_literal(kind)];
    conditions pg_catalog.text :=
        CASE WHEN checkpoints THEN 'true' ELSE $c$(model <> 'audit' OR action IS DISTINCT FROM 'checkpoint')$c$ END;
    runs pg_catalog.text;
    chosen pg_catalog.text;
    reach bigint;
    farthest bigint := -1;
BEGIN
    IF res_id IS NOT NULL AND table_id IS NULL THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('record "%s" needs a table', res_id), HINT = 'Choose the table that the record is in.';
    END IF;
    FOR i IN 1 .. cardinality(wanted) LOOP
        conditions := concat(conditions, ' AND ' || expressions[i] || ' = ANY (ARRAY[' || wanted[i] || '])');
    END LOOP;

    IF res_id IS NOT NULL THEN
        RETURN QUERY EXECUTE format(
            'SELECT DISTINCT hit FROM audit.record_seqs($4, $5) hit
             WHERE hit BETWEEN $1 AND $2 AND (SELECT %s FROM audit.stored WHERE seq = hit) ORDER BY hit %s LIMIT $3',
            conditions, direction
        ) USING low, high, max_rows, table_id, res_id;
        RETURN;
    ELSIF low > high THEN
        RETURN;
    ELSIF num_nonnulls(VARIADIC wanted) = 0 THEN
        RETURN QUERY EXECUTE format(
            'SELECT seq FROM audit.sealed WHERE seq BETWEEN $1 AND $2 AND %s ORDER BY seq %s LIMIT $3',
            conditions, direction
        ) USING low, high, max_rows;
        RETURN;
    END IF;

    -- With several filters, scan the index of the rarest: the one whose first 200 runs span the most seqs.
    FOR i IN 1 .. cardinality(wanted) LOOP
        CONTINUE WHEN wanted[i] IS NULL;
        runs := format(
            'SELECT * FROM audit.unpacked WHERE run IS NOT NULL AND %1$s = ANY (ARRAY[%2$s])
             AND seq BETWEEN $1 AND $2 + %3$s ORDER BY %1$s %4$s, seq %4$s OFFSET 0',
            expressions[i], wanted[i], longest_run - 1, direction
        );
        IF num_nonnulls(VARIADIC wanted) > 1 THEN
            EXECUTE format('SELECT abs(seq - $3) FROM (%s) runs OFFSET 200 LIMIT 1', runs)
            INTO reach USING low, high, CASE WHEN oldest_first THEN low ELSE high END;
        END IF;
        IF reach IS NULL OR reach > farthest THEN
            chosen := runs;
            farthest := reach;
        END IF;
        EXIT WHEN reach IS NULL;
    END LOOP;

    -- A lateral join can only be a nested loop, which keeps the order of both sides and stops at the limit.
    RETURN QUERY EXECUTE format(
        '(
             SELECT member.seq FROM (SELECT seq, run FROM (%1$s) runs WHERE %2$s AND seq - run < $2) runs, LATERAL (
                 SELECT seq FROM audit.unpacked
                 WHERE seq BETWEEN greatest(runs.seq - runs.run + 1, $1) AND least(runs.seq, $2)
                 ORDER BY seq %3$s LIMIT $3
             ) member LIMIT $3
         )
         UNION ALL (SELECT seq FROM audit.packed WHERE seq BETWEEN $1 AND $2 AND %2$s ORDER BY seq %3$s LIMIT $3)
         ORDER BY seq %3$s LIMIT $3',
        chosen, conditions, direction
    ) USING low, high, max_rows;
END $$;
COMMENT ON FUNCTION audit.find IS 'The seq of each entry that audit.search gives, for a table_id.';

CREATE FUNCTION audit.search(
    tbl regclass = NULL, res_id text = NULL, user_login text = NULL, user_id text = NULL, kind text = NULL,
    since timestamptz = NULL, until timestamptz = NULL, from_seq bigint = NULL, to_seq bigint = NULL,
    checkpoints bool = true, oldest_first bool = false, max_rows bigint = 50
) RETURNS SETOF audit.log STABLE ROWS 50 LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    subject CONSTANT integer := (SELECT table_id FROM audit.subjects s WHERE s.tbl = search.tbl);
BEGIN
    IF tbl IS NOT NULL AND subject IS NULL THEN
        RAISE undefined_object USING
            MESSAGE = format('table "%s" has never had a rule', tbl),
            HINT = 'audit.subjects lists the tables that have entries. A partition''s are under its parent.';
    END IF;
    RETURN QUERY
    SELECT e.seq, e.ts, e.node, e.database, e.txid, e.statement, e.tx_ts, e.table_id, e.model, e.res_id, e.method,
        e.action, e.user_id, e.user_login, e.db_user, e.db_role, e.client_addr, e.application, e.context, e.old_values,
        e.new_values, e.extra_data, e.hash, e.old_res_id, e.withheld
    FROM audit.find(
        subject, res_id, user_login, user_id, kind, since, until, from_seq, to_seq, checkpoints, oldest_first, max_rows
    ) WITH ORDINALITY hits (hit, place), LATERAL (SELECT * FROM audit.sealed WHERE seq = hit OFFSET 0) e
    ORDER BY place;
END $$;
COMMENT ON FUNCTION audit.search IS 'A page of sealed entries, newest first. kind: a method or action. Page by to_seq.';

CREATE FUNCTION audit.activity(
    since timestamptz, until timestamptz, step interval, OUT start timestamptz, OUT entries bigint
) RETURNS SETOF record STABLE STRICT ROWS 50 LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    low bigint := audit.seq_from(since);
    high bigint;
BEGIN
    IF since + step <= since OR since + step * 1000 < until THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('a step of "%s" does not divide the period into 1000 parts or fewer', step),
            HINT = 'Choose a longer step or a shorter period.';
    END IF;
    start := since;
    WHILE start < until LOOP
        high := audit.seq_from(least(start + step, until));
        -- seq has no gap, so a difference counts entries without reading them.
        entries := high - low - (
            SELECT count(*)
            FROM audit.find(kind => 'checkpoint', from_seq => low, to_seq => high - 1, max_rows => NULL) hit
            WHERE (SELECT model FROM audit.sealed WHERE seq = hit) = 'audit'
        );
        RETURN NEXT;
        start := start + step;
        low := high;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.activity IS 'How many entries other than checkpoints each step of a period has.';
