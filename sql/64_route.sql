-- Where a rebuild of a table's past rows starts: forwards from the last time that all its rows were known, or else
-- backwards from the next such time, which may be now.

CREATE FUNCTION audit.gap_since(place bigint) RETURNS text STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off
    SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (
        SELECT 'backend_db has been off since, so the database lacks entries'
        FROM (SELECT kept, lead(since) OVER (ORDER BY since) AS next FROM audit.keeping) stretches
        WHERE NOT kept AND coalesce(next > place + 1, true) LIMIT 1
    );
END $$;
COMMENT ON FUNCTION audit.gap_since IS 'Why entries after a place that is still stored may have been pruned, or NULL.';

CREATE FUNCTION audit.why_rows_unknown(tbl regclass, at timestamptz, cut bigint, eras audit.era[]) RETURNS text STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off
    SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
DECLARE
    -- As a variable, so that audit.triggers is planned once with the query below.
    tree CONSTANT pg_catalog.oid[] := ARRAY(SELECT audit.tree(tbl));
BEGIN
    RETURN coalesce(
        (
            SELECT format('the entries up to %s have been purged', max((extra_data ->> 'through_tx_ts')::timestamptz))
            FROM audit.entries_of_kind('purge') WHERE model = 'audit'
            HAVING at < max((extra_data ->> 'through_tx_ts')::timestamptz)
        ),
        audit.gap_since(cut),
        (SELECT blind FROM unnest(eras) WHERE cut BETWEEN after AND through),
        -- The worker checks at each checkpoint, so tampering may date from two checkpoints before it was found.
        (
            SELECT cause FROM (
                SELECT after, barrier FROM unnest(eras) WHERE tampered AND after > cut
                UNION ALL
                SELECT (eras[1]).through, 'its triggers have been tampered with'
                FROM audit.triggers(tree)
                WHERE ours AND state <> 'always' AND (eras[1]).blind IS NULL
            ) findings (found_at, cause)
            WHERE 2 > (
                SELECT count(*) FROM audit.entries_of_kind('checkpoint')
                WHERE model = 'audit' AND place BETWEEN cut + 1 AND found_at
            )
            ORDER BY found_at LIMIT 1
        )
    );
END $$;
COMMENT ON FUNCTION audit.why_rows_unknown IS 'Why no rebuild, in either direction, gives the rows at a time, or NULL.';

CREATE FUNCTION audit.why_no_rebuild(
    table_id integer, eras audit.era[], after bigint, through bigint, columns text[], minds_erasures bool
) RETURNS text STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off
    SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN coalesce(
        (
            SELECT cause FROM unnest(eras) era, coalesce(
                CASE WHEN era.after > why_no_rebuild.after THEN era.barrier END,
                era.blind,
                (
                    SELECT format('column "%s" was masked or not tracked', name) FROM unnest(columns) name
                    WHERE name <> ALL (era.tracked) AND NOT era.added ? name LIMIT 1
                )
            ) cause
            WHERE era.through >= why_no_rebuild.after AND era.after <= why_no_rebuild.through AND cause IS NOT NULL
            ORDER BY era.after LIMIT 1
        ),
        (
            SELECT format('entry %s has been erased', place)
            FROM audit.changes_among(ARRAY(
                SELECT jsonb_array_elements_text(extra_data -> 'seqs')::bigint
                FROM audit.changes(table_id, after, (eras[1]).through, '{erase}')
            ), table_id, after, through, '{create,write,unlink,snapshot}')
            WHERE minds_erasures LIMIT 1
        )
    );
END $$;
COMMENT ON FUNCTION audit.why_no_rebuild IS 'Why some columns cannot be rebuilt between two places, or NULL.';

CREATE FUNCTION audit.open_rows(tbl regclass) RETURNS bool STABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_open_rows';
COMMENT ON FUNCTION audit.open_rows IS 'Locks a table as a query would. True if audit.present_rows can read it.';

CREATE FUNCTION audit.is_changing(tbl regclass) RETURNS bool STABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_is_changing';
COMMENT ON FUNCTION audit.is_changing IS 'Whether this connection has changed rows that have no entry yet.';

CREATE FUNCTION audit.unreadable(tbl regclass) RETURNS text STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tree CONSTANT pg_catalog.oid[] := ARRAY(SELECT audit.tree(tbl));
BEGIN
    IF NOT has_table_privilege(tbl, 'SELECT') OR row_security_active(tbl) THEN
        RETURN 'you may not read all its present rows';
    END IF;
    -- TRUNCATE and rewrites hide the old rows even from older snapshots. open_rows keeps locks that block both.
    IF NOT audit.open_rows(tbl) THEN
        RETURN 'not all its present rows can be read here';
    ELSIF audit.is_changing(tbl) THEN
        RETURN 'a statement that is still running has changed its rows';
    ELSIF EXISTS (
        SELECT FROM pg_class WHERE oid = ANY (tree) AND relkind = 'r' AND relfilenode <> pg_relation_filenode(oid)
    ) THEN
        RAISE serialization_failure USING
            MESSAGE = format('table "%s" was truncated or rewritten by a concurrent transaction', tbl),
            HINT = 'Try again.';
    -- Rows are read with their present columns, and the catalogs in the transaction's snapshot.
    ELSIF has_column_privilege(tbl, (SELECT relnatts + 1 FROM pg_class WHERE oid = tbl)::int2, 'SELECT') OR EXISTS (
        SELECT FROM pg_attribute, pg_identify_object_as_address('pg_class'::regclass, tbl, attnum)
        WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped AND object_names[3] IS DISTINCT FROM attname
    ) THEN
        RAISE serialization_failure USING
            MESSAGE = format('table "%s" was altered by a concurrent transaction', tbl), HINT = 'Try again.';
    END IF;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION audit.unreadable IS 'Why the caller cannot read all of a table''s present rows, or NULL.';

CREATE FUNCTION audit.why_not_from_now(tbl regclass, eras audit.era[], cut bigint, columns text[], minds_erasures bool)
    RETURNS text STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN coalesce(
        audit.why_no_rebuild(audit.table_id_of(tbl), eras, cut, (eras[1]).through, columns, minds_erasures),
        audit.unreadable(tbl),
        (
            SELECT 'its triggers are off' FROM audit.triggers(ARRAY(SELECT audit.tree(why_not_from_now.tbl)))
            WHERE ours AND state <> 'always' LIMIT 1
        )
    );
END $$;
COMMENT ON FUNCTION audit.why_not_from_now IS 'Why no rebuild can go back from the table''s present rows, or NULL.';

CREATE FUNCTION audit.route(
    tbl regclass, eras audit.era[], cut bigint, columns text[], minds_erasures bool,
    OUT start audit.era, OUT forwards bool, OUT cause text
) STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    table_id CONSTANT integer := audit.table_id_of(tbl);
    earlier pg_catalog.text;
    later pg_catalog.text;
BEGIN
    SELECT * INTO start FROM unnest(eras) WHERE after <= cut AND baseline IS NOT NULL ORDER BY after DESC LIMIT 1;
    earlier := CASE
        WHEN NOT FOUND THEN 'it had rows that the log never saw, or no longer has'
        WHEN audit.gap_since(start.after) IS NOT NULL THEN 'backend_db was off'
        ELSE audit.why_no_rebuild(table_id, eras, start.after, cut, columns, minds_erasures)
    END;
    forwards := earlier IS NULL;
    IF forwards THEN
        RETURN;
    END IF;

    SELECT * INTO start FROM unnest(eras)
    WHERE after > cut AND baseline IN ('empty', 'snapshot') ORDER BY after LIMIT 1;
    later := CASE
        WHEN NOT FOUND THEN audit.why_not_from_now(tbl, eras, cut, columns, minds_erasures)
        ELSE audit.why_no_rebuild(
            table_id, eras, cut, CASE start.baseline WHEN 'snapshot' THEN start.through ELSE start.after - 1 END,
            columns, minds_erasures
        )
    END;
    cause := 'before then ' || earlier || '; since then ' || later;
END $$;
COMMENT ON FUNCTION audit.route IS 'The era where a rebuild starts (NULL: now) and its direction, or why none can.';
