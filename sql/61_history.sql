-- A record's history. The id that names the record is either a key of the table as it is now, or a row of audit.log,
-- which identifies its record even if the key has changed since.

CREATE FUNCTION audit.find_key(tbl regclass, key jsonb) RETURNS json STABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_find_key';
COMMENT ON FUNCTION audit.find_key IS 'The stored key that equals this one, if the caller may read it. Plans no query.';

CREATE FUNCTION audit.live_key(tbl regclass, key json) RETURNS json STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    columns CONSTANT pg_catalog.text[] := ARRAY(
        SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
        WHERE conrelid = tbl AND contype = 'p'
    );
BEGIN
    RETURN audit.key_of(tbl, CASE cardinality(columns)
        WHEN 0 THEN NULL
        WHEN 1 THEN audit.find_key(tbl, jsonb_build_object(columns[1], key))::jsonb -> columns[1]
        ELSE audit.find_key(tbl, key::jsonb)::jsonb
    END);
END $$;
COMMENT ON FUNCTION audit.live_key IS 'A key as its row spells it (3.0 for 3), if the caller may read such a row.';

CREATE FUNCTION audit.places_of(tbl regclass, res_id anycompatible) RETURNS bigint[] STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    subject CONSTANT integer := audit.table_id_of(tbl);
    entry audit.placed;
    key pg_catalog.json;
BEGIN
    IF pg_typeof(res_id) <> 'audit.log'::regtype THEN
        key := audit.key_of(tbl, res_id);
        RETURN ARRAY(
            SELECT DISTINCT place
            FROM (SELECT key::text UNION SELECT audit.live_key(tbl, key)::text) spellings (spelling),
                audit.trace(subject, spelling::json) place
            ORDER BY place
        );
    END IF;

    SELECT * INTO entry FROM audit.placed WHERE place = (places_of.res_id).seq;
    IF entry.table_id IS DISTINCT FROM subject OR entry.model IN ('audit', 'audit.rule')
        OR entry.method IN ('ddl', 'truncate')
    THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('the entry is not a sealed one about a record of table "%s"', tbl),
            HINT = 'Pass a row of audit.log that has a seq. audit_flush waits until each has.';
    END IF;
    RETURN CASE
        WHEN entry.res_id IS NULL THEN ARRAY[entry.place]
        ELSE ARRAY(SELECT audit.trace(subject, entry.res_id, entry.place))
    END;
END $$;
COMMENT ON FUNCTION audit.places_of IS 'The places of the entries of the record that an id names, oldest first.';

CREATE FUNCTION audit.open_ends(places bigint[], OUT before bigint, OUT after bigint) STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    first CONSTANT bigint := places[1];
    last CONSTANT bigint := places[cardinality(places)];
BEGIN
    IF first IS NULL THEN
        before := audit.last_place() + 1;
        RETURN;
    END IF;
    SELECT min(place) FILTER (WHERE place = first AND method IS DISTINCT FROM 'create'),
        min(place) FILTER (WHERE place = last AND method IS DISTINCT FROM 'unlink')
    INTO before, after
    FROM (
        SELECT place, method FROM audit.placed WHERE place IN (first, last)
        UNION ALL
        SELECT place, method FROM audit.queued
        WHERE place IN (first, last) AND last > (SELECT coalesce(max(seq), 0) FROM audit.head)
    ) ends;
END $$;
COMMENT ON FUNCTION audit.open_ends IS 'A record''s first place unless a create, and its last place unless an unlink.';

CREATE FUNCTION audit.warn_unreached(tbl regclass, side text, cause text) RETURNS void STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE WARNING USING
        MESSAGE = format('%s entries of this record of table "%s" may not have been reached', side, tbl),
        DETAIL = format('It may have had another key, since %s.', cause),
        HINT = 'Find such an entry in audit.log, and pass that row as the id. '
            'If the key kept its values, call audit_continue_history.';
END $$;
COMMENT ON FUNCTION audit.warn_unreached IS 'Raises the warning that a record may have earlier or later entries.';

CREATE FUNCTION audit.warn_of_rekeying(tbl regclass, places bigint[]) RETURNS void STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rekeyings CONSTANT bigint[] := ARRAY(SELECT audit.rekeyings(audit.table_id_of(tbl)));
BEGIN
    IF rekeyings <> '{}' THEN
        PERFORM audit.warn_unreached(tbl, side, format('entry %s redefined or rewrote the primary key', place))
        FROM audit.open_ends(places), LATERAL (
            SELECT 'earlier', max(place) FROM unnest(rekeyings) place WHERE place < before
            UNION ALL
            SELECT 'later', min(place) FROM unnest(rekeyings) place WHERE place > after
        ) cuts (side, place)
        WHERE place IS NOT NULL;
    END IF;
END $$;
COMMENT ON FUNCTION audit.warn_of_rekeying IS 'Warns if a record existed when its table''s key was redefined.';

CREATE FUNCTION audit_history(tbl regclass, res_id anycompatible) RETURNS SETOF audit.log STABLE STRICT ROWS 10
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    subject CONSTANT integer := audit.table_id_of(tbl);
    places CONSTANT bigint[] := audit.places_of(tbl, res_id);
BEGIN
    PERFORM audit.warn_of_rekeying(tbl, places);
    RETURN QUERY
    SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id, method, action, user_id,
        user_login, db_user, db_role, client_addr, application, context, old_values, new_values, extra_data, hash,
        old_res_id, withheld
    FROM audit.sealed WHERE seq = ANY (places) ORDER BY seq;

    IF places[cardinality(places)] > (SELECT coalesce(max(seq), 0) FROM audit.head) THEN
        RETURN QUERY
        WITH own AS MATERIALIZED (
            SELECT place, origin, txid, lsn, rank, line_number FROM audit.queued
            WHERE table_id = subject AND place = ANY (places)
        )
        SELECT seq, ts, node, database, txid, statement, tx_ts, table_id, model, res_id, method, action, user_id,
            user_login, db_user, db_role, client_addr, application, context, old_values, new_values, extra_data, hash,
            old_res_id, withheld
        FROM audit.unsealed JOIN own USING (origin, txid, lsn, rank, line_number)
        WHERE table_id = subject AND lsn = ANY (ARRAY(SELECT lsn FROM own)) ORDER BY place;
    END IF;
END $$;
COMMENT ON FUNCTION audit_history IS 'One record''s entries, oldest first, across renames and key changes.';
