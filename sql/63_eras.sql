-- A table's past in eras, within which its columns, key and rule stay the same. crates/rules/src/eras.rs finds them.

CREATE TYPE audit.era AS (
    after bigint,   -- the place of the entry that opens it, or 0
    through bigint, -- its last place
    names jsonb,    -- each column's name then, and now; NULL if that cannot be told
    key text[],
    tracked text[], -- the columns whose real values its entries hold
    added jsonb,    -- what its rows got in tracked columns that were added later
    retyped text[], -- the columns that were converted to another type later
    baseline text,  -- 'empty', 'snapshot' or 'truncate', if the table's rows are known where it opens
    barrier text,   -- why no rebuild can cross the entry that opens it
    blind text,     -- why its entries may not be all that happened
    unseen bool,    -- whether a row may have been changed or replaced with no entry
    tampered bool,  -- whether a tamper entry opens it
    dead_end text   -- why its entries say nothing of the present rows, even if none is missing
);
COMMENT ON TYPE audit.era IS 'A stretch of the trail in which a table''s columns, key and rule stay the same.';

CREATE FUNCTION audit.is_dropped(name text) RETURNS bool IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN pg_catalog.length(name) >= 64;
COMMENT ON FUNCTION audit.is_dropped IS 'Whether a column name in an era is the placeholder for a dropped column.';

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

CREATE FUNCTION audit.find_eras(facts json) RETURNS json IMMUTABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_find_eras';
COMMENT ON FUNCTION audit.find_eras IS 'The eras that follow from what audit.eras has gathered.';

CREATE FUNCTION audit.eras(tbl regclass, since bigint = 0) RETURNS audit.era[] STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off
    SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    last CONSTANT bigint := audit.last_place();
    facts CONSTANT pg_catalog.json := json_build_object(
        'since', since, 'through', last,
        'columns', ARRAY(
            SELECT attname FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped ORDER BY attnum
        ),
        'key', ARRAY(
            SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
            WHERE conrelid = tbl AND contype = 'p' ORDER BY array_position(conkey, attnum)
        ),
        'rule', (
            SELECT to_jsonb(r.*) || jsonb_build_object('enabled', state = 'enabled')
            FROM audit.last_rules r WHERE r.tbl = eras.tbl AND state <> 'removed'
        ),
        'entries', ARRAY(
            SELECT json_build_object('place', place, 'role', role, 'old_values', old_values, 'extra_data', data)
            FROM audit.changes(audit.table_id_of(tbl), since, last, '{rule,baseline,ddl,truncate,tamper}'),
                coalesce(extra_data, '{}') data
            ORDER BY place DESC
        )
    );
BEGIN
    RETURN ARRAY(SELECT era FROM jsonb_populate_recordset(NULL::audit.era, audit.find_eras(facts)::jsonb) era);
END $$;
COMMENT ON FUNCTION audit.eras IS 'A table''s eras from now back to a place.';
