-- Masks that come from the setting mask_columns, and masks that get lost.

CREATE FUNCTION audit.matches(name text, patterns text[]) RETURNS bool IMMUTABLE STRICT
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_matches';
COMMENT ON FUNCTION audit.matches IS 'Whether a name fits one of the patterns, in which * stands for anything.';

CREATE FUNCTION audit.masked_by(patterns text[], shape jsonb) RETURNS text[] IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    IF coalesce(patterns, '{}') = '{}' THEN
        RETURN '{}';
    END IF;
    patterns := ARRAY(SELECT lower(pattern COLLATE "default") FROM unnest(patterns) pattern);
    RETURN ARRAY(SELECT name FROM audit.shape_columns(shape) WHERE audit.matches(lower(name), patterns));
END $$;
COMMENT ON FUNCTION audit.masked_by IS 'The columns that fit a pattern in any case, so that no secret gets past it.';

CREATE FUNCTION audit.mask_patterns(is_mandatory bool) RETURNS text[] STABLE
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_mask_patterns';
COMMENT ON FUNCTION audit.mask_patterns IS 'The items of mask_columns, if its layer is high enough for such a table.';

CREATE FUNCTION audit.with_mask_columns(rule audit.rule_row) RETURNS audit.rule_row STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN audit.also_masking(rule, audit.masked_by(audit.mask_patterns(rule.listed_as IS NOT NULL), rule.shape));
END $$;
COMMENT ON FUNCTION audit.with_mask_columns IS 'A rule that also masks what mask_columns asks for.';

CREATE FUNCTION audit.lacking_masks() RETURNS SETOF audit.rule_row STABLE LANGUAGE sql AS $$
    SELECT * FROM audit.rule_row r
    WHERE (SELECT audit.mask_patterns(false) <> '{}') AND state <> 'removed'
        AND options <> (audit.with_mask_columns(r)).options
    ORDER BY table_id
$$;
COMMENT ON FUNCTION audit.lacking_masks IS 'The rules that do not yet mask all that mask_columns asks for.';

CREATE FUNCTION audit.inherited_mask(tbl regclass) RETURNS text[] STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        SELECT unnest(mask) FROM pg_inherits JOIN ONLY audit.rule r ON r.tbl = inhparent
        WHERE inhrelid = $1 AND state <> 'removed'
    );
END $$;
COMMENT ON FUNCTION audit.inherited_mask IS 'What a table''s parents mask. A write through them reaches its rows.';

CREATE FUNCTION audit.masked_key(rule audit.rule_row) RETURNS text STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF NOT rule.shape -> 'key' ?| audit.mask_of(rule) OR audit.has_note(rule.table_id, 'by schema') THEN
        RETURN NULL;
    END IF;
    RETURN (
        SELECT min(name) FROM unnest(audit.mask_of(rule)) name
        WHERE rule.shape -> 'key' ? name AND name <> ALL (audit.masked_by(audit.mask_patterns(false), rule.shape))
    );
END $$;
COMMENT ON FUNCTION audit.masked_key IS 'A key column that is masked by name, or NULL. A pattern may mask one.';

CREATE FUNCTION audit.warn_of_lost_mask(rule audit.rule_row, names text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    lost text;
BEGIN
    FOR lost IN
        SELECT name FROM audit.shape_columns(rule.shape)
        WHERE name = ANY (names) AND name <> ALL (audit.mask_of(rule)) AND audit.tracks(rule, name)
    LOOP
        RAISE WARNING USING
            MESSAGE = format('column "%s" of table "%s" is no longer masked', lost, rule.model),
            DETAIL = 'A column of that name was masked. Its values are now recorded in clear.',
            HINT = 'Add it to the mask with audit_alter_rule, or list it in the setting mask_columns.';
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.warn_of_lost_mask IS 'Warns of each of these columns that a rule records in clear.';

CREATE FUNCTION audit.warn_of_former_mask(rule audit.rule_row) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit.warn_of_lost_mask(rule, r.mask) FROM ONLY audit.rule_note n JOIN ONLY audit.rule r USING (table_id)
    WHERE kind = 'former name' AND name = rule.model AND table_id <> rule.table_id ORDER BY table_id DESC LIMIT 1;
END $$;
COMMENT ON FUNCTION audit.warn_of_former_mask IS
    'Warns of what was masked in the last table that had this one''s name.';
