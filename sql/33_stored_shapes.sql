-- A stored shape is in two places: audit.rule has the table's own part, and audit.rule_partition a row a partition.

CREATE FUNCTION audit.with_partitions(table_id integer, shape jsonb, parts oid[] = NULL) RETURNS jsonb STABLE
LANGUAGE plpgsql AS $$
BEGIN
    IF parts = '{}' THEN
        RETURN shape;
    END IF;
    RETURN shape || (
        WITH stored AS (
            SELECT * FROM ONLY audit.rule_partition p WHERE p.table_id = $1 AND parts IS NULL
            UNION ALL
            SELECT * FROM ONLY audit.rule_partition p WHERE p.table_id + 0 = $1 AND part = ANY (parts)
        )
        SELECT jsonb_strip_nulls(jsonb_build_object(
            'partitions', jsonb_object_agg(part, name),
            'triggers', shape -> 'triggers' || (SELECT jsonb_object_agg(key, value) FROM stored, jsonb_each(triggers)),
            'detaching', jsonb_agg(part::text ORDER BY part) FILTER (WHERE is_detaching)
        ))
        FROM stored
    );
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.with_partitions IS 'A stored shape together with these of its partitions (NULL: all).';

CREATE FUNCTION audit.store_partitions(table_id integer, shape jsonb, parts oid[]) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    IF parts IS NULL THEN
        DELETE FROM ONLY audit.rule_partition p WHERE p.table_id = $1;
    ELSIF parts <> '{}' THEN
        DELETE FROM ONLY audit.rule_partition p WHERE p.table_id + 0 = $1 AND part = ANY (parts);
    END IF;
    IF coalesce(shape -> 'partitions', '{}') = '{}' THEN
        RETURN shape;
    END IF;
    INSERT INTO audit.rule_partition
    SELECT owner::oid, $1, shape -> 'partitions' ->> owner, jsonb_object_agg(key, value),
        (shape -> 'detaching' ? owner) IS TRUE
    FROM jsonb_each(shape -> 'triggers'), split_part(key, '/', 1) owner
    WHERE shape -> 'partitions' ? owner GROUP BY owner;
    RETURN shape - 'detaching' || jsonb_build_object('partitions', '{}'::jsonb, 'triggers', (
        SELECT jsonb_object_agg(key, value) FROM jsonb_each(shape -> 'triggers')
        WHERE NOT shape -> 'partitions' ? split_part(key, '/', 1)
    ));
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.store_partitions IS
    'Replaces these stored partitions (NULL: all). Returns the shape''s rest.';

CREATE FUNCTION audit.rules_on(objects oid[]) RETURNS SETOF audit.rule STABLE ROWS 1 LANGUAGE sql AS $$
    SELECT * FROM ONLY audit.rule WHERE table_id = ANY (ARRAY(
        SELECT table_id FROM ONLY audit.rule WHERE shape -> 'oids' ?| objects::text[]
        UNION ALL
        SELECT table_id FROM ONLY audit.rule_partition WHERE part = ANY (objects)
    ))
$$;
COMMENT ON FUNCTION audit.rules_on IS 'The rules whose shapes can change with one of these tables, schemas or types.';
