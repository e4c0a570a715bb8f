-- A table's past in eras. Within one, its columns, its key and its rule stay the same. Eras are worked out backwards
-- from the table as it is now, so they need no entry that has been purged.
--
-- A column is known by its present name in every era. A dropped one gets a name that is too long for any column.

CREATE TYPE audit.era AS (
    after bigint,   -- the place of the entry that opens it, or 0
    through bigint, -- its last place
    names jsonb,    -- each column's name then, and now; NULL if that cannot be told
    key text[],
    tracked text[], -- the columns whose real values its entries hold
    added jsonb,    -- what its rows got in tracked columns that were added later
    retyped text[], -- the columns that were converted to another type later
    baseline text,  -- 'empty', 'snapshot' or 'truncate', if the table's rows are known where it opens
    barrier text,   -- why no replay can pass the entry that opens it
    blind text,     -- why its entries may not be all that happened
    unseen bool,    -- whether a row may have changed, or given way to another, with no entry
    tampered bool   -- whether a tamper entry opens it
);
COMMENT ON TYPE audit.era IS 'A stretch of the trail in which a table''s columns, key and rule stay the same.';

CREATE FUNCTION audit.is_dropped(name text) RETURNS bool IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN pg_catalog.length(name) >= 64;
COMMENT ON FUNCTION audit.is_dropped IS 'Whether an era''s name for a column is that of one that has been dropped.';

CREATE FUNCTION audit.texts(list jsonb) RETURNS text[] IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN ARRAY(SELECT pg_catalog.jsonb_array_elements_text(nullif(list, 'null')));
COMMENT ON FUNCTION audit.texts IS 'The items of a JSON array. None for null.';

CREATE FUNCTION audit.present_names(list jsonb, names jsonb) RETURNS text[] IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN ARRAY(SELECT names ->> name FROM pg_catalog.unnest(audit.texts(list)) name);
COMMENT ON FUNCTION audit.present_names IS 'What some columns of an era are called now.';

CREATE FUNCTION audit.renamed(entry_values jsonb, names jsonb) RETURNS jsonb IMMUTABLE STRICT PARALLEL SAFE LANGUAGE sql
RETURN (
    SELECT coalesce(pg_catalog.jsonb_object_agg(names ->> key, value), '{}')
    FROM pg_catalog.jsonb_each(entry_values) WHERE names ? key
);
COMMENT ON FUNCTION audit.renamed IS 'Values under their columns'' present names, without those that `names` lacks.';

CREATE FUNCTION audit.key_values(res_id jsonb, era audit.era) RETURNS jsonb IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN CASE
    WHEN res_id IS NULL THEN NULL
    WHEN pg_catalog.cardinality((era).key) = 1 THEN pg_catalog.jsonb_set('{}', (era).key, res_id)
    ELSE audit.renamed(res_id, (era).names)
END;
COMMENT ON FUNCTION audit.key_values IS 'A res_id as an object of columns under their present names.';

CREATE FUNCTION audit.under_rule(era audit.era, rule jsonb) RETURNS audit.era IMMUTABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    switch CONSTANT pg_catalog.text := (
        SELECT min(name) FROM unnest('{log_create,log_write,log_unlink}'::text[]) name WHERE rule -> name = 'false'
    );
BEGIN
    era.tracked := era.key || ARRAY(
        SELECT now FROM jsonb_each_text(era.names) names (name, now)
        WHERE (coalesce(rule -> 'fields', 'null') = 'null' OR rule -> 'fields' ? name)
            AND name <> ALL (audit.texts(rule -> 'exclude') || audit.texts(rule -> 'mask'))
    );
    era.blind := CASE
        WHEN rule IS NULL THEN 'it had no rule'
        WHEN rule -> 'enabled' = 'false' THEN 'its rule was disabled'
        WHEN era.names IS NULL THEN 'its columns have changed since in a way that the log does not show'
        ELSE 'its rule had ' || switch || ' off'
    END;
    era.unseen := rule IS NULL OR rule @> '{"enabled": false}' OR rule @> '{"log_write": false}'
        OR rule @> '{"log_create": false, "log_unlink": false}';
    RETURN era;
END $$;
COMMENT ON FUNCTION audit.under_rule IS 'An era with what a rule, as an entry holds it, tracks and misses.';

-- One command may drop a column and add another of that name, and its key change names the columns from before both.
CREATE FUNCTION audit.before_ddl(INOUT era audit.era, INOUT rule jsonb, ddl audit.change) IMMUTABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    change pg_catalog.jsonb;
    name pg_catalog.text;
    list pg_catalog.text;
BEGIN
    FOR change IN
        SELECT value FROM jsonb_array_elements(ddl.extra_data -> 'changes')
        ORDER BY array_position('{retype_column,add_column,rename_column,drop_column,key}', value ->> 'change')
    LOOP
        name := coalesce(change ->> 'column', change ->> 'to');
        CASE change ->> 'change'
        WHEN 'retype_column' THEN
            IF ddl.extra_data ? 'break' THEN
                era.retyped := era.retyped || (era.names ->> name);
            END IF;
        WHEN 'add_column' THEN
            IF era.names ->> name = ANY (era.tracked) THEN
                era.added := era.added || jsonb_build_object(era.names ->> name, change -> 'value');
            END IF;
            era.names := era.names - name;
        WHEN 'rename_column' THEN
            era.names := era.names - name || jsonb_build_object(change ->> 'from', era.names -> name);
            FOREACH list IN ARRAY '{fields,exclude,mask}'::text[] LOOP
                CONTINUE WHEN name <> ALL (audit.texts(rule -> list));
                rule := jsonb_set(rule, ARRAY[list], (rule -> list) - name || (change -> 'from'));
            END LOOP;
        WHEN 'drop_column' THEN
            era.names := era.names || jsonb_build_object(name, rpad(name, 64) || ddl.place);
        WHEN 'key' THEN
            era.key := audit.present_names(change -> 'from', era.names);
        WHEN 'rewrite_key' THEN
            era.retyped := era.retyped || era.key;
        ELSE
        END CASE;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.before_ddl IS 'An era and its rule as they were before a ddl entry.';

CREATE FUNCTION audit.present_era(tbl regclass) RETURNS audit.era STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    era audit.era;
BEGIN
    SELECT coalesce(jsonb_object_agg(attname, attname), '{}'), '{}', '{}', audit.last_place()
    INTO era.names, era.added, era.retyped, era.through
    FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped;
    era.key := ARRAY(
        SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
        WHERE conrelid = tbl AND contype = 'p' ORDER BY array_position(conkey, attnum)
    );
    RETURN era;
END $$;
COMMENT ON FUNCTION audit.present_era IS 'A table''s columns and key as they are now.';

CREATE FUNCTION audit.fits(tbl regclass, names jsonb, columns jsonb) RETURNS bool STABLE LANGUAGE sql
RETURN (
    SELECT coalesce(pg_catalog.array_agg(place ORDER BY attnum) = pg_catalog.array_agg(place ORDER BY place), true)
        AND count(place) = count(*)
    FROM pg_catalog.jsonb_each_text(names) JOIN pg_catalog.pg_attribute ON attrelid = tbl AND attname::text = value
        LEFT JOIN pg_catalog.jsonb_array_elements(columns) WITH ORDINALITY listed (col, place) ON col ->> 'name' = key
);
COMMENT ON FUNCTION audit.fits IS 'Whether a rule entry lists the columns that an era expects, in their order.';

CREATE FUNCTION audit.eras(tbl regclass, since bigint = 0) RETURNS audit.era[] STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    era audit.era := audit.present_era(tbl);
    rule pg_catalog.jsonb := (
        SELECT to_jsonb(r.*) || jsonb_build_object('enabled', state = 'enabled')
        FROM audit.last_rules r WHERE r.tbl = eras.tbl AND state <> 'removed'
    );
    eras audit.era[] := '{}';
    -- How many of them begin at or after the earliest known time at which the triggers were put right.
    mended integer := 0;
    mark audit.change;
    switched pg_catalog.text[];
    earlier pg_catalog.record;
BEGIN
    FOR mark IN
        SELECT * FROM audit.changes(audit.table_id_of(tbl), since, era.through, '{rule,baseline,ddl,truncate,tamper}')
        ORDER BY place DESC
    LOOP
        -- While a table has no rule, no ddl entry is written for its columns.
        IF mark.role = 'rule' AND NOT audit.fits(tbl, era.names, mark.extra_data -> 'columns') THEN
            era.names := NULL;
        END IF;
        switched := ARRAY(
            SELECT value ->> 'state' FROM jsonb_array_elements(mark.extra_data -> CASE
                WHEN mark.role = 'ddl' THEN 'changes'
                WHEN mark.extra_data -> 'repaired' = 'false' THEN 'triggers'
            END)
            WHERE value ->> 'trigger' IN ('audit_capture', 'audit_truncate')
        );
        era := audit.under_rule(era, rule);
        era.after := mark.place;
        era.tampered := mark.role = 'tamper';
        era.baseline := CASE
            WHEN mark.role = 'baseline' THEN 'snapshot'
            WHEN mark.role = 'rule' AND mark.extra_data -> 'empty' = 'true' THEN 'empty'
            WHEN mark.role = 'truncate' AND mark.extra_data -> 'partition' IS NULL THEN 'truncate'
        END;
        era.barrier := CASE
            WHEN mark.role = 'truncate' THEN 'TRUNCATE emptied ' || coalesce(mark.extra_data ->> 'partition', 'it')
            WHEN mark.role = 'tamper' THEN 'it had been tampered with'
            WHEN mark.extra_data ? 'break' THEN 'there was a break, ' || (mark.extra_data ->> 'break')
            WHEN switched <> '{}' THEN 'its triggers were switched back on'
            WHEN mark.extra_data -> 'changes' @> '[{"change": "key"}]' THEN 'its primary key was redefined'
        END || format(' (entry %s)', mark.place);
        eras := eras || era;

        IF 'always' <> ANY (switched) THEN
            FOR i IN mended + 1 .. cardinality(eras) LOOP
                eras[i].blind := format('its triggers were off (entry %s)', mark.place);
                eras[i].unseen := true;
            END LOOP;
        END IF;
        IF switched <> '{}' OR mark.role IN ('rule', 'baseline', 'tamper') THEN
            mended := cardinality(eras);
        END IF;

        IF mark.role = 'rule' THEN
            rule := mark.old_values;
            era.key := audit.present_names(mark.extra_data -> 'key', era.names);
        ELSIF mark.role IN ('ddl', 'tamper') THEN
            earlier := audit.before_ddl(era, rule, mark);
            era := earlier.era;
            rule := earlier.rule;
        END IF;
        era.through := mark.place - 1;
    END LOOP;
    era := audit.under_rule(era, rule);
    SELECT since, NULL, NULL, false INTO era.after, era.baseline, era.barrier, era.tampered;
    RETURN eras || era;
END $$;
COMMENT ON FUNCTION audit.eras IS 'A table''s eras from now back to a place.';
