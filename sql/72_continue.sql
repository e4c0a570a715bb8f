-- audit_continue_history.

CREATE FUNCTION audit.continue_history(tbl regclass, former regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    own CONSTANT audit.rule_row := audit.open_rule(tbl);
    former_id CONSTANT integer :=
        CASE WHEN former IS NULL THEN audit.predecessor(tbl) ELSE audit.table_id_of(former) END;
BEGIN
    PERFORM audit.require_all_rows(tbl);
    -- If the table has both a new key and another's name, the call is about whichever came last.
    IF former IS NULL AND own.state <> 'removed' AND (SELECT max(place) FROM audit.rekeyings(own.table_id) place) > (
        SELECT coalesce(max(place), 0) FROM audit.changes(former_id, 0, audit.last_place(), '{ddl}')
    ) THEN
        PERFORM audit.emit(own.model, 'ddl', table_id => own.table_id,
            extra_data => '{"command": "audit_continue_history", "changes": [{"change": "same_key"}]}');
        RAISE NOTICE 'the history of table "%" continues across the last change of its key', tbl;
        RETURN;
    END IF;

    IF former_id IS NULL OR former = tbl THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('table "%s" has no history to continue', tbl),
            DETAIL = 'Its key has not changed, and no audited table had its name.',
            HINT = 'To take over another table''s history, pass that table as the second argument.';
    ELSIF audit.ruled_relatives(tbl) <> '{}' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('table "%s" shares its rows with a table that has a rule', tbl),
            HINT = 'Remove that rule first.';
    END IF;
    PERFORM FROM audit.changes(own.table_id, 0, audit.last_place(), '{create,write,unlink,snapshot}') LIMIT 1;
    IF FOUND THEN
        PERFORM audit.refuse_for_mandate('replace the history of', own.model, item)
        FROM audit.mandatory_item_of(own) item WHERE item IS NOT NULL;
        RAISE WARNING USING
            MESSAGE = format('the entries that table "%s" has so far stay under table_id %s', tbl, own.table_id),
            DETAIL = 'They are in audit.log, and audit_erase reaches them, but audit_history does not show them.';
    END IF;
    PERFORM audit.take_over(own, former_id);
    RAISE NOTICE 'table "%" continues the history of table_id %', tbl, former_id;
END $$;
COMMENT ON FUNCTION audit.continue_history IS 'The body of audit_continue_history.';

CREATE FUNCTION audit_continue_history(tbl regclass, former regclass = NULL) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_continue_history IS 'Declares that a key names the same records after a swap as before it.';
