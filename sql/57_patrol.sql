-- The patrol: the worker's periodic check for changes made without DDL, and for triggers that DDL left switched off.

CREATE FUNCTION audit.patrol() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    unfinished text;
    guards jsonb;
BEGIN
    PERFORM audit.rebase();
    BEGIN
        guards := audit.put_up_guards();
        IF guards <> '[]' THEN
            PERFORM audit.begin_trail();
            PERFORM audit.emit(
                'audit', action => 'tamper', extra_data => jsonb_build_object('triggers', guards, 'repaired', true)
            );
        END IF;
    EXCEPTION WHEN lock_not_available THEN
        unfinished := SQLERRM;
    END;
    BEGIN
        PERFORM audit.release_unlisted();
        -- Forget the OIDs of dropped tables. Otherwise a later table with the same OID would inherit the table_id.
        PERFORM audit.rebase_rule(r) FROM audit.rule_row r
        WHERE state = 'removed' AND tbl IS NOT NULL AND NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl);
    EXCEPTION WHEN lock_not_available THEN
        unfinished := SQLERRM;
    END;
    RETURN unfinished;
END $$;
COMMENT ON FUNCTION audit.patrol IS 'The checks that lock no user''s table. Says why any is unfinished, or is NULL.';

CREATE FUNCTION audit.suspects() RETURNS SETOF oid STABLE LANGUAGE sql AS $$
    (
        SELECT tbl FROM audit.rule_row r, audit.with_partitions(table_id, shape) whole
        WHERE tbl IS NOT NULL AND state <> 'removed' AND (
            whole IS DISTINCT FROM audit.shape_of(tbl)
                OR audit.trigger_argument(tbl) IS DISTINCT FROM audit.argument_of(r)
            OR EXISTS (
                SELECT FROM jsonb_each_text(whole -> 'triggers')
                WHERE key ~ '^[0-9]+/audit_(capture|truncate)$' AND value <> 'always'
            )
        )
        ORDER BY table_id
    )
    UNION ALL
    SELECT tbl FROM jsonb_to_recordset(audit.missing_rules(NULL)) u (tbl oid)
    UNION ALL
    SELECT tbl FROM audit.schema_tables(NULL) WHERE is_allowed
    UNION ALL
    SELECT tbl FROM audit.lacking_masks()
$$;
COMMENT ON FUNCTION audit.suspects IS 'The tables that differ from their stored shape, or lack a rule or a mask.';

CREATE FUNCTION audit.visit(tbl regclass) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    unfinished text;
BEGIN
    BEGIN
        PERFORM audit.lock_rule(tbl) WHERE (audit.rule_of(tbl)).state <> 'removed';
    EXCEPTION WHEN OTHERS THEN
        -- Record the tampering even if the repair fails. Otherwise keeping the table locked would hide it.
        unfinished := format('table "%s" is not repaired yet: %s', tbl, SQLERRM);
        BEGIN
            PERFORM audit.inspect(tbl, repair => false);
        EXCEPTION WHEN lock_not_available THEN
            NULL;
        END;
    END;
    BEGIN
        PERFORM audit.apply_mandatory(ARRAY[tbl]);
    EXCEPTION WHEN OTHERS THEN
        unfinished := format('mandatory table "%s" is not audited yet: %s', tbl, SQLERRM);
    END;
    BEGIN
        PERFORM audit.apply_schemas(ARRAY[tbl]);
        PERFORM audit.put_rule(audit.lock_rule($1)) FROM audit.rule_of($1) r
        WHERE state <> 'removed' AND options <> (audit.with_mask_columns(r)).options;
    EXCEPTION WHEN OTHERS THEN
        unfinished := format('table "%s" lacks its rule or its mask: %s', tbl, SQLERRM);
    END;
    RETURN unfinished;
END $$;
COMMENT ON FUNCTION audit.visit IS 'Repairs one of audit.suspects. Returns why it could not, or NULL.';
