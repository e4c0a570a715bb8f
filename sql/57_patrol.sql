-- The worker's round: it finds what was changed with no DDL command, or was left switched off by one.

CREATE FUNCTION audit.inspect(tbl regclass, repair bool = true) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rule audit.rule := audit.hold_rule(tbl);
    shape jsonb := audit.shape_of(tbl);
    faults jsonb := audit.faulty_triggers(tbl);
    changes jsonb;
BEGIN
    IF rule.state IS NULL OR rule.state = 'removed' THEN
        RETURN;
    ELSIF rule.shape = shape AND faults = '[]' THEN
        RETURN;
    END IF;
    changes := audit.shape_changes(rule.shape, shape);
    IF repair AND faults <> '[]' THEN
        PERFORM audit.repair_triggers(tbl);
        shape := audit.shape_of(tbl);
    END IF;
    rule := audit.reshaped(rule, shape);
    PERFORM audit.store_rule(rule);
    -- A fault that the shape already shows has had its entry, and gets another only with its repair.
    IF changes <> '[]' OR repair AND faults <> '[]' THEN
        PERFORM audit.emit('audit', action => 'tamper', table_id => rule.table_id, extra_data => jsonb_build_object(
            'table', rule.model, 'changes', changes, 'triggers', faults, 'repaired', repair
        ));
    END IF;
END $$;
COMMENT ON FUNCTION audit.inspect IS 'Writes a tamper entry if a table is not as its rule left it, and repairs it.';

CREATE FUNCTION audit.hold_rule(tbl regclass) RETURNS audit.rule LANGUAGE sql AS $$
    SELECT r FROM ONLY audit.rule r WHERE r.tbl = $1 FOR UPDATE
$$;
COMMENT ON FUNCTION audit.hold_rule IS 'Like rule_of, and locks the row: DDL on two partitions shares no other lock.';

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
        -- Else a later table with the same OID would inherit the table_id.
        PERFORM audit.rebase_rule(r) FROM ONLY audit.rule r
        WHERE state = 'removed' AND tbl IS NOT NULL AND NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl);
    EXCEPTION WHEN lock_not_available THEN
        unfinished := SQLERRM;
    END;
    RETURN unfinished;
END $$;
COMMENT ON FUNCTION audit.patrol IS
    'The part of a round that locks no table of a user''s. Says what it had to leave for another round, or is NULL.';

CREATE FUNCTION audit.suspects() RETURNS SETOF oid STABLE LANGUAGE sql AS $$
    (
        SELECT tbl FROM ONLY audit.rule
        WHERE tbl IS NOT NULL AND state <> 'removed' AND (shape IS DISTINCT FROM audit.shape_of(tbl) OR EXISTS (
            SELECT FROM jsonb_each_text(shape -> 'triggers')
            WHERE key ~ '^[0-9]+/audit_(capture|truncate)$' AND value <> 'always'
        ))
        ORDER BY table_id
    )
    UNION ALL
    SELECT tbl FROM jsonb_to_recordset(audit.unadopted(NULL)) u (tbl oid)
$$;
COMMENT ON FUNCTION audit.suspects IS 'The tables that are not as their rule left them, or lack a mandatory rule.';

CREATE FUNCTION audit.visit(tbl regclass) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    unfinished text;
BEGIN
    BEGIN
        PERFORM audit.lock_rule(tbl) WHERE (audit.rule_of(tbl)).state <> 'removed';
    EXCEPTION WHEN OTHERS THEN
        -- To keep a table busy, or otherwise beyond repair, must not be a way to keep the finding quiet.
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
    RETURN unfinished;
END $$;
COMMENT ON FUNCTION audit.visit IS 'Puts one of audit.suspects right. Says why it could not, or is NULL.';
