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

CREATE FUNCTION audit_as_of(tbl anyelement, at timestamptz) RETURNS SETOF anyelement STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation CONSTANT pg_catalog.regclass := (SELECT nullif(typrelid, 0) FROM pg_type WHERE oid = pg_typeof(tbl));
    blank ALIAS FOR $0;
    cut bigint;
    eras audit.era[];
    era audit.era;
    columns pg_catalog.text[];
    dropped_key pg_catalog.text[];
    route pg_catalog.record;
    cause pg_catalog.text;
    row_values pg_catalog.jsonb;
BEGIN
    IF relation IS NULL THEN
        RAISE wrong_object_type USING
            MESSAGE = format('type "%s" is not a table', pg_typeof(tbl)),
            HINT = 'Name the table by its row type: audit_as_of(NULL::person, ...).';
    ELSIF at IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the time must not be null';
    END IF;
    eras := audit.eras(relation);
    -- Start from a row of nulls. Unlike NULL it skips domain checks, so a masked column may have a NOT NULL domain.
    EXECUTE format('SELECT ($1::%s).*', pg_typeof(tbl)) INTO blank USING blank;
    IF NOT audit.encode(blank)::jsonb ?& ARRAY(SELECT jsonb_object_keys((eras[1]).names)) THEN
        RAISE serialization_failure USING
            MESSAGE = format('table "%s" was altered by a concurrent transaction', relation), HINT = 'Try again.';
    END IF;

    cut := audit.last_place(at);
    SELECT * INTO era FROM unnest(eras) WHERE cut BETWEEN after AND through;
    columns := ARRAY(SELECT DISTINCT name FROM unnest(era.tracked) name WHERE NOT audit.is_dropped(name));
    dropped_key := ARRAY(SELECT unnest(era.key) EXCEPT SELECT unnest(columns));
    cause := audit.why_rows_unknown(relation, at, cut, eras);
    IF cause IS NULL THEN
        route := audit.route(relation, eras, cut, columns);
        cause := route.cause;
    END IF;
    IF cause IS NULL THEN
        FOR row_values IN
            SELECT audit.rebuild(relation, eras, cut, columns, route.start, route.forwards, era.key <> '{}')
        LOOP
            IF row_values IS NULL THEN
                cause := 'its entries contradict each other, so some change has none';
                EXIT;
            END IF;
            RETURN NEXT audit.row_of(blank, row_values - dropped_key);
        END LOOP;
    END IF;
    IF cause IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('cannot tell what table "%s" held at %s: %s', relation, at, cause),
            HINT = 'Choose another time. audit_snapshot gives later times a baseline.';
    END IF;
END $$;
COMMENT ON FUNCTION audit_as_of IS 'A table''s rows at a past time, or an error that says why they are not known.';
