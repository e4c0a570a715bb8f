-- A shape is what the catalog says of an audited table. The difference between two is what a command changed.
--
--   model, schema, name   the table's name
--   columns               [{number, name, type, type_id}]
--   key, key_numbers      the primary key's columns
--   key_id                its constraint
--   partitions            {oid: name}, at any depth
--   detaching             those whose concurrent detach has begun; absent if there are none
--   triggers              {"oid/name": state}, of the table and its partitions
--   labels                {id: {type, label}}: the enum labels and composite fields that can appear in a value
--   oids                  the table, its schema and its types: a change to one can alter the shape
--   home                  the audit.home() in which these OIDs and column numbers are valid: a restore changes them
--
-- A command is followed with a shape that has only the partitions which it touched, so the others cost it nothing.

CREATE INDEX rule_oids ON audit.rule USING gin ((shape -> 'oids')) WITH (fastupdate = off);

CREATE FUNCTION audit.inner_types(types oid[]) RETURNS oid[] STABLE LANGUAGE plpgsql AS $$
DECLARE
    found_types oid[] := '{}';
BEGIN
    LOOP
        types := ARRAY(SELECT DISTINCT t FROM unnest(types) t WHERE t >= 16384 AND t <> ALL (found_types));
        EXIT WHEN types = '{}';
        found_types := found_types || types;
        types := ARRAY(
            SELECT unnest(
                ARRAY[typelem, typbasetype] || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid)
                || ARRAY(SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid))
            )
            FROM pg_type t WHERE t.oid = ANY (types)
        );
    END LOOP;
    RETURN found_types;
END $$;
COMMENT ON FUNCTION audit.inner_types IS 'The user-defined types among these, and all that they are made of.';

-- The SET clauses fix the plan: planning costs more than running, and catalog statistics are stale during a migration.
CREATE FUNCTION audit.shape_of(tbl regclass, parts oid[] = NULL) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
DECLARE
    shape jsonb;
    types oid[];
    below oid[];
BEGIN
    SELECT jsonb_build_object(
        'model', format('%I.%I', nspname, relname), 'schema', nspname, 'name', relname, 'home', audit.home(),
        'columns', coalesce(columns, '[]'),
        'key', to_jsonb(ARRAY(
            SELECT (SELECT attname FROM pg_attribute WHERE attrelid = tbl AND attnum = number)
            FROM unnest(conkey) number
        )),
        'key_numbers', coalesce(conkey, '{}'), 'key_id', pg_constraint.oid, 'partitions', '{}'::jsonb,
        'triggers', (SELECT jsonb_object_agg(t.tbl::oid || '/' || t.name, t.state) FROM audit.triggers(ARRAY[c.oid]) t),
        'labels', '{}'::jsonb, 'oids', ARRAY[c.oid, n.oid]::text[]
    ), own_types, CASE relkind WHEN 'p' THEN '{}'::oid[] END
    INTO shape, types, below
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        LEFT JOIN pg_constraint ON conrelid = c.oid AND contype = 'p',
        (
            SELECT jsonb_agg(jsonb_build_object(
                'number', attnum, 'name', attname, 'type', format_type(atttypid, atttypmod),
                'type_id', atttypid || '/' || atttypmod
            ) ORDER BY attnum), array_agg(atttypid) FILTER (WHERE atttypid >= 16384)
            FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped
        ) a (columns, own_types)
    WHERE c.oid = tbl;

    IF types IS NOT NULL THEN
        types := audit.inner_types(types);
        shape := shape || jsonb_build_object(
            'labels', (
                SELECT coalesce(jsonb_object_agg(id, jsonb_build_object('type', type::regtype, 'label', label)), '{}')
                FROM (
                    SELECT e.oid::text, enumtypid, enumlabel FROM pg_enum e WHERE enumtypid = ANY (types)
                    UNION ALL
                    SELECT t.oid || '/' || attnum, t.oid, attname
                    FROM pg_type t JOIN pg_attribute ON attrelid = typrelid
                    WHERE t.oid = ANY (types) AND attnum > 0 AND NOT attisdropped
                ) labels (id, type, label)
            ),
            'oids', shape -> 'oids' || to_jsonb(ARRAY(
                SELECT unnest(array_remove(ARRAY[t.oid, typrelid], 0))
                FROM pg_type t WHERE t.oid = ANY (types) ORDER BY 1
            )::text[])
        );
    END IF;

    IF below IS NULL OR parts = '{}' THEN
        RETURN shape;
    ELSIF parts IS NULL THEN
        below := (ARRAY(SELECT audit.tree(tbl)))[2:];
    ELSE
        below := ARRAY(SELECT part FROM unnest(parts) part WHERE tbl = ANY ((audit.lineage(part))[2:]));
    END IF;
    RETURN shape || jsonb_strip_nulls(jsonb_build_object(
        'partitions', (
            SELECT jsonb_object_agg(p.oid, format('%s.%I', p.relnamespace::regnamespace, p.relname))
            FROM pg_class p WHERE p.oid = ANY (below)
        ),
        'triggers', shape -> 'triggers'
            || (SELECT jsonb_object_agg(t.tbl::oid || '/' || t.name, t.state) FROM audit.triggers(below) t),
        'detaching', (
            SELECT jsonb_agg(part::oid::text ORDER BY part) FROM pg_inherits, audit.tree(inhrelid) part
            WHERE inhrelid = ANY (below) AND inhdetachpending AND part = ANY (below)
        )
    ));
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off;
COMMENT ON FUNCTION audit.shape_of IS 'A table''s shape now with these partitions (NULL: all), or NULL if it is gone.';

CREATE FUNCTION audit.shape_columns(shape jsonb) RETURNS TABLE (number integer, name text, type text, type_id text)
IMMUTABLE LANGUAGE sql AS $$
    SELECT * FROM jsonb_to_recordset(shape -> 'columns') c (number integer, name text, type text, type_id text)
$$;
COMMENT ON FUNCTION audit.shape_columns IS 'The columns of a shape.';

CREATE FUNCTION audit.column_changes(was jsonb, columns jsonb) RETURNS jsonb IMMUTABLE
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_column_changes';
COMMENT ON FUNCTION audit.column_changes IS 'The columns that were dropped, renamed, retyped or added.';

-- Each part is compared only if it differs, since starting a query costs more than running it.
CREATE FUNCTION audit.shape_changes(was jsonb, shape jsonb) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
DECLARE
    changes jsonb := '[]';
BEGIN
    IF shape IS NULL THEN
        RETURN '[{"change": "drop_table"}]';
    ELSIF was -> 'model' <> shape -> 'model' THEN
        changes := changes
            || jsonb_build_object('change', 'rename_table', 'from', was -> 'model', 'to', shape -> 'model');
    END IF;
    IF was -> 'columns' <> shape -> 'columns' THEN
        changes := changes || audit.column_changes(was -> 'columns', shape -> 'columns');
    END IF;
    IF was -> 'key_numbers' <> shape -> 'key_numbers' THEN
        changes := changes || jsonb_build_object('change', 'key', 'from', was -> 'key', 'to', shape -> 'key');
    END IF;
    IF was -> 'partitions' <> shape -> 'partitions' OR shape ? 'detaching' THEN
        changes := changes || to_jsonb(ARRAY(
            SELECT CASE
                WHEN is_renamed THEN jsonb_build_object('change', 'rename_partition', 'from', o.value, 'to', n.value)
                ELSE jsonb_build_object('partition', coalesce(n.value, o.value), 'change', CASE
                    WHEN o.value IS NULL THEN 'attach_partition'
                    WHEN EXISTS (SELECT FROM pg_class WHERE oid = key::oid) THEN 'detach_partition'
                    ELSE 'drop_partition'
                END)
            END
            FROM jsonb_each(was -> 'partitions') o FULL JOIN jsonb_each(shape -> 'partitions') n USING (key),
                (VALUES (false), (true)) kinds (is_renamed)
            WHERE CASE WHEN is_renamed THEN o.value <> n.value ELSE
                o.value IS NULL OR n.value IS NULL
                    OR shape -> 'detaching' ? key AND (was -> 'detaching' ? key) IS NOT TRUE
            END
            ORDER BY is_renamed, 1
        ));
    END IF;
    IF was -> 'triggers' <> shape -> 'triggers' THEN
        changes := changes || to_jsonb(ARRAY(
            SELECT jsonb_build_object(
                'change', 'trigger', 'trigger', substr(key, length(owner) + 2),
                'table', coalesce(shape -> 'partitions' -> owner, shape -> 'model'),
                'state', coalesce(n.value, '"dropped"')
            )
            FROM jsonb_each(was -> 'triggers') o FULL JOIN jsonb_each(shape -> 'triggers') n USING (key),
                split_part(key, '/', 1) owner
            -- Skip the triggers of a partition that was itself added or removed.
            WHERE o.value IS DISTINCT FROM n.value AND (was -> 'partitions' ? owner) = (shape -> 'partitions' ? owner)
            ORDER BY 1
        ));
    END IF;
    IF was -> 'labels' <> shape -> 'labels' THEN
        changes := changes || to_jsonb(ARRAY(
            WITH labels AS (
                SELECT coalesce(n.value, o.value) ->> 'type' AS type,
                    o.value -> 'label' AS old, n.value -> 'label' AS new
                FROM jsonb_each(was -> 'labels') o FULL JOIN jsonb_each(shape -> 'labels') n USING (key),
                    split_part(key, '/', 1) composite
                -- Skip what changes no value: a new enum label, and the fields of a type that came or went.
                WHERE o.value -> 'label' <> n.value -> 'label' OR (o.value IS NULL OR n.value IS NULL)
                    AND was -> 'oids' ? composite AND shape -> 'oids' ? composite
            )
            (
                SELECT jsonb_build_object('type', type) || CASE
                    WHEN old IS NULL THEN jsonb_build_object('change', 'add_attribute', 'attribute', new)
                    WHEN new IS NULL THEN jsonb_build_object('change', 'drop_attribute', 'attribute', old)
                    ELSE jsonb_build_object('change', 'rename_value', 'from', old, 'to', new)
                END
                FROM labels ORDER BY 1
            )
            UNION ALL
            -- res_id contains the labels of the key's types, so changing one rewrites the key.
            SELECT DISTINCT '{"change": "rewrite_key"}'::jsonb FROM labels
            WHERE type = ANY (ARRAY(
                SELECT unnest(audit.inner_types(array_agg(split_part(type_id, '/', 1)::oid)))::regtype::text
                FROM audit.shape_columns(shape) WHERE shape -> 'key' ? name
            ))
        ));
    END IF;
    RETURN changes;
END $$ SET plan_cache_mode = force_generic_plan SET jit = off;
COMMENT ON FUNCTION audit.shape_changes IS 'The difference between two shapes, as a ddl entry lists it.';
