-- Undoes one entry with an ordinary statement, which runs with the caller's rights and is recorded like any other.

CREATE FUNCTION audit.refuse_revert(seq bigint, cause text) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = format('cannot revert entry %s: %s', seq, cause),
        HINT = 'Read the record''s entries in audit_history, and make the change by hand.';
END $$;
COMMENT ON FUNCTION audit.refuse_revert IS 'Raises audit_revert''s refusal.';

CREATE TYPE audit.reversal AS (
    seq bigint, tbl regclass, method text, res_id json, eras audit.era[],
    old_row jsonb, -- what to put back
    new_row jsonb, -- what the entry left
    locator jsonb  -- the values that find the row: its key, or with no key all of them
);
COMMENT ON TYPE audit.reversal IS 'An entry that may be reverted, with its values under present column names.';

CREATE FUNCTION audit.reversal_of(seq bigint) RETURNS audit.reversal STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    entry audit.placed;
    undo audit.reversal;
    era audit.era;
    present pg_catalog.jsonb;
    listed pg_catalog.text[];
BEGIN
    SELECT * INTO entry FROM audit.placed WHERE place = seq;
    IF NOT FOUND THEN
        RAISE undefined_object USING
            MESSAGE = format('entry %s is not in the log', coalesce(seq::text, 'NULL')),
            HINT = 'It may have been purged. A new entry has no seq until it is sealed: audit_flush waits for that.';
    END IF;
    undo := (seq, (SELECT tbl FROM audit.last_rules WHERE table_id = entry.table_id), entry.method, entry.res_id, NULL,
        NULL, NULL, NULL);
    PERFORM audit.refuse_revert(seq, cause) FROM coalesce(CASE
        WHEN (audit.role_of(entry.model, entry.method, NULL) IN ('create', 'write', 'unlink')) IS NOT TRUE
            OR entry.table_id IS NULL THEN 'it is not a create, write or unlink of a row'
        WHEN entry.erased THEN 'it has been erased'
        WHEN undo.tbl IS NULL THEN format('table "%s" has been dropped', entry.model)
    END, audit.gap_since(seq)) cause WHERE cause IS NOT NULL;

    undo.eras := audit.eras(undo.tbl, seq);
    era := undo.eras[cardinality(undo.eras)];
    present := (SELECT jsonb_object_agg(key, value) FROM jsonb_each_text(era.names) WHERE NOT audit.is_dropped(value));
    undo.old_row := audit.renamed(entry.old_values::jsonb, present);
    undo.new_row := audit.renamed(entry.new_values::jsonb, present);
    listed := ARRAY(SELECT jsonb_object_keys(coalesce(undo.old_row, undo.new_row)));
    PERFORM audit.refuse_revert(seq, cause) FROM coalesce(
        CASE
            WHEN era.names IS NULL THEN era.blind
            WHEN era.key IS DISTINCT FROM (undo.eras[1]).key THEN 'the table''s primary key has been redefined since'
            WHEN entry.res_id IS NOT NULL AND era.key = '{}' THEN 'the table lacks the primary key that it had'
            WHEN listed = '{}' AND entry.method = 'write' THEN 'the columns that it changed have been dropped'
        END,
        (SELECT format('column "%s" is masked', name) FROM unnest(listed) name WHERE name <> ALL (era.tracked) LIMIT 1),
        (
            SELECT format('column "%s" has been converted to another type since', name)
            FROM unnest(listed || era.key) name WHERE name = ANY (era.retyped) LIMIT 1
        )
    ) cause WHERE cause IS NOT NULL;

    undo.locator := coalesce(
        audit.key_values(entry.res_id::jsonb, era),
        audit.renamed(coalesce(entry.extra_data::jsonb -> 'unchanged', '{}'), present)
            || coalesce(undo.new_row, undo.old_row)
    );
    IF entry.res_id IS NULL AND NOT (
        SELECT coalesce(bool_and(undo.locator ? name AND name = ANY (era.tracked)), false)
        FROM jsonb_each_text(present) names (_, name)
    ) THEN
        PERFORM audit.refuse_revert(seq, 'the table has no primary key, and a column is masked or not tracked');
    ELSIF entry.method = 'unlink' THEN
        undo.old_row := undo.old_row || undo.locator;
    END IF;
    RETURN undo;
END $$;
COMMENT ON FUNCTION audit.reversal_of IS 'Reads an entry for audit_revert, or refuses it.';

CREATE FUNCTION audit.key_condition(tbl regclass, source text) RETURNS text STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT string_agg(format(
            't.%1$I OPERATOR(%2$s.%3$s) (SELECT %1$I FROM %4$s)', attname, oprnamespace::regnamespace, oprname, source
        ), ' AND ')
        FROM pg_index, unnest(indkey::int2[], indclass::oid[]) parts (number, class)
            JOIN pg_attribute ON attrelid = tbl AND attnum = number
            JOIN pg_opclass c ON c.oid = class
            JOIN pg_amop
                ON (amopfamily, amoplefttype, amoprighttype, amopstrategy) = (opcfamily, opcintype, opcintype, 3)
            JOIN pg_operator o ON o.oid = amopopr
        WHERE indrelid = tbl AND indisprimary
    );
END $$;
COMMENT ON FUNCTION audit.key_condition IS 'SQL comparing the keys of "t" and another row as the index does, or NULL.';

-- The statements take the locator as $1, the old values as $2, and the row that was found as $3 and $4.
CREATE FUNCTION audit.revert_statements(undo audit.reversal, OUT find text, OUT change text) STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- The table with its partitions, but without the tables that inherit from it.
    target CONSTANT pg_catalog.text :=
        concat((SELECT 'ONLY ' FROM pg_class WHERE oid = undo.tbl AND relkind <> 'p'), undo.tbl);
    blank CONSTANT pg_catalog.text :=
        format('ROW((NULL::%1$s).*)::%1$s', (SELECT reltype::regtype FROM pg_class WHERE oid = undo.tbl));
    found_row CONSTANT pg_catalog.text := 't.tableoid OPERATOR(pg_catalog.=) $3 AND t.ctid OPERATOR(pg_catalog.=) $4';
    -- With no key, columns are compared as recorded, since they may have no equality.
    located CONSTANT pg_catalog.text := audit.key_condition(undo.tbl, format('audit.row_of(%s, $1)', blank));
    columns pg_catalog.text;
    old_values pg_catalog.text;
BEGIN
    find := format(
        'SELECT t.tableoid, t.ctid, audit.encode(t.*)::pg_catalog.jsonb FROM %s t WHERE %s LIMIT 1',
        target, coalesce(located, 'audit.holds(audit.encode(t.*)::pg_catalog.jsonb, $1)')
    );

    -- In a json or jsonb column that is NOT NULL, a recorded null must have been JSON's null.
    SELECT string_agg(quote_ident(attname), ', '), string_agg(format(CASE
        WHEN attnotnull AND typoutput IN ('json_out'::regproc, 'jsonb_out'::regproc) THEN 'coalesce(%I, ''null'')'
        ELSE '%I'
    END, attname), ', ')
    INTO columns, old_values
    FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
    WHERE attrelid = undo.tbl AND undo.old_row ? attname AND attgenerated = '';
    IF columns IS NULL AND undo.method <> 'create' THEN
        PERFORM audit.refuse_revert(undo.seq, 'it lists only generated columns');
    END IF;
    change := CASE undo.method
        WHEN 'create' THEN format('DELETE FROM %s t WHERE %s', target, found_row)
        WHEN 'write' THEN format(
            'UPDATE %s t SET (%s) = (SELECT %s FROM audit.row_of(%s, $2)) WHERE %s',
            target, columns, old_values, blank, found_row
        )
        ELSE format(
            'INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %s FROM audit.row_of(%s, $2)',
            undo.tbl, columns, old_values, blank
        )
    END;
END $$;
COMMENT ON FUNCTION audit.revert_statements IS 'The statements that find an entry''s row and change it back.';

CREATE FUNCTION audit.holds(whole jsonb, part jsonb) RETURNS bool IMMUTABLE STRICT PARALLEL SAFE LANGUAGE sql
RETURN (whole || part)::text = whole::text;
COMMENT ON FUNCTION audit.holds IS 'Whether a row has exactly these values in these columns.';

CREATE FUNCTION audit.check_unchanged(undo audit.reversal, present_row jsonb) RETURNS void STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    table_id CONSTANT integer := audit.table_id_of(undo.tbl);
    era CONSTANT audit.era := undo.eras[cardinality(undo.eras)];
    places bigint[];
    left_behind pg_catalog.jsonb;
    replaced pg_catalog.bool;
    lost pg_catalog.text;
BEGIN
    IF undo.method = 'unlink' THEN
        IF present_row IS NOT NULL THEN
            PERFORM audit.refuse_revert(undo.seq, 'the row has changed since: it is there again');
        END IF;
        SELECT string_agg(format('"%s"', value), ', ') INTO lost
        FROM jsonb_each_text(era.names) WHERE NOT audit.is_dropped(value) AND NOT undo.old_row ? value;
        IF lost IS NOT NULL THEN
            RAISE WARNING 'entry % has no value for %', undo.seq, lost
                USING DETAIL = 'A column that was not tracked gets its default.';
        END IF;
        RETURN;
    ELSIF present_row IS NULL THEN
        PERFORM audit.refuse_revert(undo.seq, 'the row has changed since: it is gone, or you cannot see it');
    END IF;

    places := ARRAY(SELECT audit.trace(table_id, undo.res_id));
    -- A column's value after the entry is the old value of its next change. A row changed back counts as unchanged.
    SELECT coalesce(audit.merged(audit.renamed(old_values::jsonb, names) ORDER BY place DESC), '{}') || undo.new_row,
        count(*) FILTER (WHERE method = 'create') > count(*) FILTER (WHERE method = 'unlink')
    INTO left_behind, replaced
    FROM (
        SELECT place, method, old_values FROM audit.placed WHERE place = ANY (places)
        UNION ALL
        SELECT place, method, old_values FROM audit.queued WHERE place = ANY (places)
    ) later JOIN unnest(undo.eras) ON place BETWEEN after AND through
    WHERE place > undo.seq;
    left_behind := left_behind
        - ARRAY(SELECT name FROM jsonb_object_keys(left_behind) name WHERE audit.is_dropped(name));
    IF undo.res_id IS NOT NULL AND undo.seq <> ALL (places) OR NOT audit.holds(present_row, left_behind) THEN
        PERFORM audit.refuse_revert(undo.seq, 'the row has changed since');
    ELSIF replaced THEN
        PERFORM audit.refuse_revert(undo.seq, 'the row has changed since: another has taken its key');
    END IF;

    -- A period that was not recorded does not matter if every tracked column of the row has just been compared.
    PERFORM audit.refuse_revert(undo.seq, 'the row may have changed since: ' || cause) FROM (
        SELECT coalesce(barrier, blind) FROM unnest(undo.eras)
        WHERE barrier IS NOT NULL OR unseen AND NOT (left_behind || undo.locator) ?& ARRAY(
            SELECT name FROM unnest(era.tracked) name WHERE NOT audit.is_dropped(name)
        )
        ORDER BY after LIMIT 1
    ) doubts (cause);
END $$;
COMMENT ON FUNCTION audit.check_unchanged IS 'Refuses a revert unless the row is as the entry left it.';

CREATE FUNCTION audit.check_exact(undo audit.reversal) RETURNS void STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    col pg_catalog.record;
BEGIN
    FOR col IN
        WITH RECURSIVE layers AS (
            SELECT attnum, atttypid AS type, false AS in_array, false AS required
            FROM pg_attribute WHERE attrelid = undo.tbl AND undo.old_row ? attname AND attgenerated = ''
            UNION ALL
            SELECT attnum, greatest(typbasetype, typelem), in_array OR typelem <> 0, required OR typnotnull
            FROM layers JOIN pg_type ON oid = type WHERE greatest(typbasetype, typelem) <> 0
        )
        SELECT attname, attnotnull, attidentity, in_array, required, undo.old_row -> attname::text AS value,
            type IN ('json'::regtype, 'jsonb'::regtype) AS is_json
        FROM layers JOIN pg_attribute USING (attnum) WHERE attrelid = undo.tbl ORDER BY attnum
    LOOP
        PERFORM audit.refuse_revert(undo.seq, format(cause, col.attname)) FROM coalesce(CASE
            WHEN undo.method = 'write' AND col.attidentity = 'a'
                THEN 'column "%s" is GENERATED ALWAYS, so no update can set it'
            WHEN col.value::text = (undo.new_row -> col.attname::text)::text
                THEN 'column "%s" changed in a way that JSON does not show'
            WHEN col.is_json AND col.in_array AND col.value @? 'strict $[*] ? (@.type() == "array")'
                THEN 'column "%s" held either JSON arrays or more dimensions, which are recorded alike'
            WHEN col.is_json AND col.required AND col.value = 'null' AND NOT col.in_array
                THEN 'column "%s" held JSON''s null, which cannot be read back into its domain'
        END) cause WHERE cause IS NOT NULL;
        IF col.is_json AND (CASE
            WHEN col.in_array THEN col.value @> '[null]' ELSE col.value = 'null' AND NOT col.attnotnull
        END) THEN
            RAISE WARNING 'column "%" gets NULL where it may have held JSON''s null', col.attname
                USING DETAIL = format('Entry %s records the two alike.', undo.seq);
        END IF;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.check_exact IS 'Refuses a revert, or warns, where an old value cannot be put back exactly.';

-- This one keeps the caller's search_path, on which the table's triggers and policies may rely. It has a SET
-- clause so that the server tells the library of its errors, which then takes this SQL out of their CONTEXT.
CREATE FUNCTION audit_revert(seq bigint) RETURNS void LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    undo CONSTANT audit.reversal := audit.reversal_of(seq);
    statements CONSTANT pg_catalog.record := audit.revert_statements(undo);
    part pg_catalog.oid;
    version pg_catalog.tid;
    present_row pg_catalog.jsonb;
    changed bigint;
BEGIN
    EXECUTE statements.find INTO part, version, present_row USING undo.locator;
    PERFORM audit.check_unchanged(undo, present_row);
    PERFORM audit.check_exact(undo);
    -- A concurrent change gives the row another ctid, so this statement then changes no row.
    EXECUTE statements.change USING undo.locator, undo.old_row, part, version;
    GET DIAGNOSTICS changed = ROW_COUNT;
    IF changed OPERATOR(pg_catalog.=) 0 THEN
        PERFORM audit.refuse_revert(seq, 'the row has changed since, or a trigger or a policy kept it as it is');
    END IF;
END $$;
COMMENT ON FUNCTION audit_revert IS 'Undoes one create, write or unlink with the caller''s own rights.';
