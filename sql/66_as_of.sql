-- Time travel.

CREATE FUNCTION audit.decode(blank anyelement, row_values jsonb) RETURNS anyelement STABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_decode';
COMMENT ON FUNCTION audit.decode IS 'Makes a table''s row of recorded values. Domain checks run as the table''s owner.';

CREATE FUNCTION audit.row_of(blank anyelement, row_values jsonb) RETURNS anyelement STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    result ALIAS FOR $0;
    name pg_catalog.text;
    read_back pg_catalog.jsonb;
BEGIN
    IF row_values @? 'strict $.* ? (@.withheld == "size" && exists (@.sha256))' THEN
        SELECT min(key) INTO name FROM jsonb_each(row_values) WHERE value ->> 'withheld' = 'size';
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('a value of column "%s" of table "%s" was withheld for its size', name, pg_typeof(blank)),
            HINT = 'Raise max_entry_bytes to record such values from now on.';
    END IF;
    result := audit.decode(blank, row_values);
    -- Read the row back: a type that has changed since may round a value, or ignore a part of it, without an error.
    read_back := audit.encode(result);
    IF NOT read_back @> row_values THEN
        SELECT min(key) INTO name FROM jsonb_each(row_values)
        WHERE NOT read_back -> key @> value AND read_back ->> key IS DISTINCT FROM value #>> '{}';
        IF name IS NOT NULL THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('column "%s" of table "%s" can no longer hold a value it had', name, pg_typeof(blank)),
                DETAIL = 'Its type has changed since.', HINT = 'Read the value in audit_history.';
        END IF;
    END IF;
    RETURN result;
END $$;
COMMENT ON FUNCTION audit.row_of IS 'A table''s row that holds exactly these recorded values, or an error.';

CREATE FUNCTION audit.table_of_row(blank anyelement, at timestamptz) RETURNS regclass STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation CONSTANT pg_catalog.regclass := (SELECT nullif(typrelid, 0) FROM pg_type WHERE oid = pg_typeof(blank));
BEGIN
    IF relation IS NULL THEN
        RAISE wrong_object_type USING
            MESSAGE = format('type "%s" is not a table', pg_typeof(blank)),
            HINT = 'Name the table by its row type: audit_as_of(NULL::person, ...).';
    ELSIF at IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the time must not be null';
    END IF;
    RETURN relation;
END $$;
COMMENT ON FUNCTION audit.table_of_row IS 'Checks the arguments of time travel, and returns the table.';

CREATE FUNCTION audit.has_few_changes(tbl regclass, after bigint, through bigint) RETURNS bool STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    pages CONSTANT bigint := (SELECT sum(relpages) FROM audit.tree(tbl) part JOIN pg_class c ON c.oid = part);
BEGIN
    RETURN pages >= 100 AND NOT EXISTS (
        SELECT FROM audit.changes(audit.table_id_of(tbl), after, through, '{create,write,unlink}') OFFSET 10 * pages
    );
END $$;
COMMENT ON FUNCTION audit.has_few_changes IS 'Whether a large table has had at most ten changes for each page.';

CREATE FUNCTION audit.present_key(tbl regclass, eras audit.era[], places bigint[], given json) RETURNS jsonb STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    last audit.change;
BEGIN
    SELECT * INTO last FROM audit.changes_among(
        places, audit.table_id_of(tbl), 0, places[cardinality(places)], '{create,write,unlink,snapshot}'
    ) ORDER BY place DESC LIMIT 1;
    RETURN (
        SELECT audit.key_values(coalesce(last.res_id, given::jsonb), era) FROM unnest(eras) era
        WHERE last.role IS DISTINCT FROM 'unlink' AND (last.place < era.after) IS NOT TRUE ORDER BY after DESC LIMIT 1
    );
END $$;
COMMENT ON FUNCTION audit.present_key IS 'The key that a record has now, by column. NULL if it has been deleted.';

-- With `places`, it rebuilds one record, which has or had this `key`. With NULL it rebuilds the table, but if few rows
-- have changed since then, only those: the last row that it returns then tells the caller which rows to add.
CREATE FUNCTION audit.past_rows(
    tbl regclass, at timestamptz, places bigint[], key json, OUT row_values jsonb, OUT changed json, OUT columns text[]
) RETURNS SETOF record STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    eras CONSTANT audit.era[] := audit.eras(tbl);
    cut CONSTANT bigint := audit.last_place(at);
    -- An erasure takes all that a record has, so one whose entries go back to the cut has lost none that matters.
    minds_erasures CONSTANT pg_catalog.bool := (places[1] <= cut) IS NOT TRUE;
    era audit.era;
    dropped_key pg_catalog.text[];
    route pg_catalog.record;
    cause pg_catalog.text := audit.why_rows_unknown(tbl, at, cut, eras);
    keys pg_catalog.jsonb[];
    present pg_catalog.json[];
    locations pg_catalog.json;
BEGIN
    SELECT * INTO era FROM unnest(eras) WHERE cut BETWEEN after AND through;
    columns := ARRAY(SELECT DISTINCT name FROM unnest(era.tracked) name WHERE NOT audit.is_dropped(name));
    dropped_key := ARRAY(SELECT unnest(era.key) EXCEPT SELECT unnest(columns));
    IF cause IS NULL AND places IS NULL AND era.key <> '{}' AND audit.has_few_changes(tbl, cut, (eras[1]).through) THEN
        IF audit.why_not_from_now(tbl, eras, cut, columns, true) IS NULL THEN
            SELECT NULL::audit.era AS start, false AS forwards INTO route;
            keys := ARRAY(
                SELECT DISTINCT one FROM audit.moves(tbl, eras, cut, columns, NULL, false, NULL, '{}'),
                    unnest(ARRAY[old_key, new_key]) one
                WHERE one IS NOT NULL
            );
        END IF;
    END IF;
    IF cause IS NULL AND keys IS NULL THEN
        route := audit.route(tbl, eras, cut, columns, minds_erasures);
        cause := CASE WHEN places IS NULL OR era.key <> '{}' THEN route.cause ELSE 'it had no primary key' END;
    END IF;
    IF cause IS NULL THEN
        IF places IS NOT NULL AND (route.start).after IS NULL THEN
            keys := ARRAY[audit.present_key(tbl, eras, places, key)];
        END IF;
        IF keys IS NOT NULL THEN
            SELECT coalesce(array_agg(one::json -> 'row'), '{}'), coalesce(json_agg(one::json -> 'at'), '[]')
            INTO present, locations
            FROM (SELECT DISTINCT audit.find_row(tbl, k)::text FROM unnest(keys) k) hits (one) WHERE one IS NOT NULL;
        END IF;
        FOR row_values IN
            SELECT audit.rebuild(tbl, eras, cut, columns, route.start, route.forwards, era.key <> '{}', places, present)
        LOOP
            IF row_values IS NULL THEN
                cause := 'its entries contradict each other, so some change has none';
                EXIT;
            END IF;
            row_values := row_values - dropped_key;
            RETURN NEXT;
        END LOOP;
    END IF;
    IF cause IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('cannot tell what table "%s" held at %s: %s', tbl, at, cause),
            HINT = 'Choose another time. audit_snapshot gives later times a baseline.';
    ELSIF places IS NULL AND locations IS NOT NULL THEN
        RETURN QUERY SELECT NULL::jsonb, locations, columns;
    END IF;
END $$;
COMMENT ON FUNCTION audit.past_rows IS 'The values of rows at a past time, or an error that says why they are unknown.';

CREATE FUNCTION audit.blank_row(blank anyelement, tbl regclass) RETURNS anyelement STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- Unlike NULL, a row of nulls skips domain checks, so a masked column may have a NOT NULL domain.
    EXECUTE format('SELECT ($1::%s).*', pg_typeof(blank)) INTO blank USING blank;
    IF NOT audit.encode(blank)::jsonb ?& ARRAY(
        SELECT attname::text FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped
    ) THEN
        RAISE serialization_failure USING
            MESSAGE = format('table "%s" was altered by a concurrent transaction', tbl), HINT = 'Try again.';
    END IF;
    RETURN blank;
END $$;
COMMENT ON FUNCTION audit.blank_row IS 'A table''s row whose columns are all NULL.';

CREATE FUNCTION audit.past_table(tbl anyelement, at timestamptz, OUT one anyelement, OUT changed json, OUT columns json)
    RETURNS SETOF record STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation CONSTANT pg_catalog.regclass := audit.table_of_row(tbl, at);
BEGIN
    PERFORM audit.table_id_of(relation);
    one := audit.blank_row(tbl, relation);
    RETURN QUERY SELECT audit.row_of(one, p.row_values), p.changed, to_json(p.columns)
    FROM audit.past_rows(relation, at, NULL, NULL) p;
END $$;
COMMENT ON FUNCTION audit.past_table IS 'audit.past_rows for a whole table, with each row in the table''s own type.';

-- In C, since PL/pgSQL would store the unchanged rows twice.
CREATE FUNCTION audit_as_of(tbl anyelement, at timestamptz) RETURNS SETOF anyelement STABLE
    LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'audit_as_of';
COMMENT ON FUNCTION audit_as_of IS 'A table''s rows at a past time, or an error that says why they are not known.';

CREATE FUNCTION audit_record_as_of(tbl anyelement, res_id anycompatible, at timestamptz) RETURNS SETOF anyelement STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation CONSTANT pg_catalog.regclass := audit.table_of_row(tbl, at);
    places CONSTANT bigint[] := audit.places_of(relation, res_id);
    blank ALIAS FOR $0;
    key pg_catalog.json;
    row_values pg_catalog.jsonb;
BEGIN
    IF places IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the id must not be null';
    ELSIF pg_typeof(res_id) <> 'audit.log'::regtype THEN
        key := audit.key_of(relation, res_id);
    END IF;
    blank := audit.blank_row(blank, relation);
    FOR row_values IN SELECT p.row_values FROM audit.past_rows(relation, at, places, key) p LOOP
        RETURN NEXT audit.row_of(blank, row_values);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit_record_as_of IS 'One record at a past time, by index. No row if it did not exist then.';
