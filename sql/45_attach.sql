-- Attaching a table that has its own rule as a partition. A change gets only one entry, so that rule is suspended.

CREATE FUNCTION audit.prepare_attach(parent regclass, child regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    above regclass := (SELECT tbl FROM ONLY audit.rule WHERE tbl = ANY (audit.lineage(parent)) AND state <> 'removed');
    parts regclass[];
    mask text[];
    items text[];
BEGIN
    -- The server has not checked the command yet. If it is going to refuse it, take no locks.
    IF above IS NULL OR child = above OR NOT (
        SELECT bool_and(pg_has_role(audit.caller(), relowner, 'USAGE')) AND bool_or(oid = child AND NOT relispartition)
        FROM pg_class WHERE oid IN (parent, child)
    ) THEN
        RETURN;
    END IF;

    PERFORM audit.lock_tree(child);
    parts := ARRAY(
        SELECT part FROM unnest(child || audit.ruled_relatives(child)) part
        WHERE (audit.rule_of(part)).state <> 'removed'
    );
    mask := ARRAY(SELECT unnest(audit.mask_of(audit.rule_of(part))) FROM unnest(above || parts) part);
    items := ARRAY(SELECT audit.suspend_rule(part, above, mask) FROM unnest(parts) part);
    -- A table that was restored by itself has the triggers and no rule.
    PERFORM audit.drop_triggers(child);
    PERFORM audit.adopt(above, item) FROM unnest(items) item WHERE item IS NOT NULL;
END $$;
COMMENT ON FUNCTION audit.prepare_attach IS 'Before ATTACH PARTITION, suspends the child''s rules for the parent''s.';

CREATE FUNCTION audit.suspend_rule(tbl regclass, parent regclass, all_masks text[]) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    below audit.rule_row := audit.lock_rule(tbl);
    above audit.rule_row := audit.rule_of(parent);
    item text := audit.mandatory_item_of(below);
    unlike CONSTANT text[] := '{model,mask}';
    is_held bool := audit.mandatory_item_of(above) IS NOT NULL;
BEGIN
    -- Exempt schema.* items: under one, each new partition gets a rule with no mask before it can be attached.
    IF item IS NOT NULL AND (
        NOT (is_held AND item LIKE '%*') AND NOT all_masks <@ audit.mask_of(below)
            OR audit.is_excepted(above.shape ->> 'schema', above.shape ->> 'name')
    ) THEN
        PERFORM audit.refuse_for_mandate('weaken the rule of', below.model, item);
    END IF;
    IF NOT audit.mask_of(below) <@ audit.mask_of(above) THEN
        above := audit.lock_rule(parent);
        above := audit.with_mask(above, audit.mask_of(above) || ARRAY(
            SELECT unnest(audit.mask_of(below)) EXCEPT SELECT unnest(audit.mask_of(above)) ORDER BY 1
        ));
        IF is_held OR audit.masked_key(above) IS NOT NULL THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('cannot attach table "%s", which has an audit rule of its own', tbl),
                DETAIL = format('It masks a column that the rule of table "%s" cannot mask.', parent),
                HINT = format('To record that column in clear, first remove the rule with audit_remove_rule(%L).', tbl);
        END IF;
        PERFORM audit.put_rule(above);
        RAISE NOTICE 'the rule of table "%" now masks what that of table "%" did', parent, tbl;
    END IF;

    -- A mandatory table needs no warning, since the parent's rule is widened to record everything.
    IF item IS NULL AND audit.rule_values(below) - unlike <> audit.rule_values(above) - unlike THEN
        RAISE WARNING USING
            MESSAGE = format('table "%s" now falls under the rule of table "%s", which differs', tbl, parent),
            DETAIL = 'That one may record more or less. Its own resumes when it is detached.',
            HINT = 'The view audit.rules shows the rule.';
    END IF;
    INSERT INTO audit.suspended VALUES (below.table_id, below.state);
    below.state := 'removed';
    PERFORM audit.put_rule(below);
    RETURN CASE WHEN NOT is_held THEN item END;
END $$;
COMMENT ON FUNCTION audit.suspend_rule IS
    'Suspends a rule and adds its mask to the parent''s. Returns the mandatory_models item that the parent takes over.';

CREATE FUNCTION audit.resume_rules(tables oid[], mask text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    suspended record;
    rule audit.rule_row;
BEGIN
    FOR suspended IN
        SELECT tbl, s.state FROM ONLY audit.suspended s JOIN ONLY audit.rule r USING (table_id)
        WHERE tbl = ANY (tables) ORDER BY cardinality(audit.lineage(tbl)), table_id
    LOOP
        CONTINUE WHEN audit.ruled_relatives(suspended.tbl) <> '{}';
        rule := audit.lock_rule(suspended.tbl);
        rule.state := suspended.state;
        -- Keep the parent's mask too. Otherwise an unlink entry would show the values that it masked.
        rule := audit.with_mask(rule, audit.mask_of(rule) || ARRAY(
            SELECT name FROM audit.shape_columns(rule.shape)
            WHERE name = ANY (mask) AND name <> ALL (audit.mask_of(rule)) AND NOT rule.shape -> 'key' ? name
        ));
        PERFORM audit.put_rule(rule);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.resume_rules IS 'Resumes the suspended rules of tables that no other rule covers now.';
