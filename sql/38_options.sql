-- A rule's options as one JSON object. crates/rules/src/options.rs defines them.

CREATE VIEW audit.rule_row AS
SELECT table_id, tbl, state, model, shape, listed_as,
    pg_catalog.jsonb_build_object(
        'log_create', log_create, 'log_write', log_write, 'log_unlink', log_unlink, 'fields', fields,
        'exclude', exclude, 'mask', mask, 'actions', actions, 'post_to_chatter', post_to_chatter
    ) || coalesce((SELECT options FROM ONLY audit.rule_options WHERE table_id = r.table_id), '{}') AS options
FROM ONLY audit.rule r;
COMMENT ON VIEW audit.rule_row IS 'audit.rule with all options in one object. Functions pass rules as this type.';

CREATE FUNCTION audit.changed_options(options jsonb, changes jsonb, tbl regclass, columns jsonb) RETURNS jsonb STABLE
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_changed_options';
COMMENT ON FUNCTION audit.changed_options IS 'Applies changes to options, checking them against a shape''s columns.';

CREATE FUNCTION audit.widest_options(options jsonb) RETURNS jsonb IMMUTABLE
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_widest_options';
COMMENT ON FUNCTION audit.widest_options IS 'Options widened to record everything. The mask stays.';

CREATE FUNCTION audit.renamed_options(options jsonb, old_columns jsonb, new_columns jsonb) RETURNS jsonb IMMUTABLE
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_renamed_options';
COMMENT ON FUNCTION audit.renamed_options IS 'Options after their columns have been renamed or dropped.';

CREATE FUNCTION audit.mask_of(rule audit.rule_row) RETURNS text[] IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    IF jsonb_typeof(rule.options -> 'mask') = 'array' THEN
        RETURN ARRAY(SELECT jsonb_array_elements_text(rule.options -> 'mask'));
    END IF;
    RETURN '{}';
END $$;
COMMENT ON FUNCTION audit.mask_of IS 'The columns that a rule masks. It is never NULL.';

CREATE FUNCTION audit.with_mask(rule audit.rule_row, mask text[]) RETURNS audit.rule_row IMMUTABLE
LANGUAGE plpgsql AS $$
BEGIN
    rule.options['mask'] := to_jsonb(nullif(mask, '{}'));
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.with_mask IS 'A rule with another mask.';

CREATE FUNCTION audit.tracks(rule audit.rule_row, name text) RETURNS bool IMMUTABLE LANGUAGE sql
RETURN ((rule).options -> 'fields' = 'null' OR (rule).options -> 'fields' ? name)
    AND NOT (rule).options -> 'exclude' ? name;
COMMENT ON FUNCTION audit.tracks IS 'Whether a rule records a column, in clear or masked.';

CREATE FUNCTION audit.also_masking(rule audit.rule_row, names text[]) RETURNS audit.rule_row IMMUTABLE
LANGUAGE plpgsql AS $$
BEGIN
    IF coalesce(names, '{}') = '{}' THEN
        RETURN rule;
    END IF;
    RETURN audit.with_mask(rule, audit.mask_of(rule) || ARRAY(
        SELECT name FROM audit.shape_columns(rule.shape) WHERE name = ANY (names) AND name <> ALL (audit.mask_of(rule))
    ));
END $$;
COMMENT ON FUNCTION audit.also_masking IS 'A rule that masks these columns too, where its table has them.';

CREATE FUNCTION audit.argument_of(rule audit.rule_row) RETURNS text STABLE LANGUAGE plpgsql AS $$
DECLARE
    defaults CONSTANT jsonb := audit.widest_options('{}');
BEGIN
    RETURN (
        SELECT coalesce(jsonb_object_agg(key, value), '{}') FROM jsonb_each(rule.options)
        WHERE value IS DISTINCT FROM defaults -> key
    ) || CASE rule.state WHEN 'disabled' THEN '{"enabled": false}' ELSE '{}' END::jsonb;
END $$;
COMMENT ON FUNCTION audit.argument_of IS 'A rule as its trigger carries it: the options that differ from the defaults.';

CREATE FUNCTION audit.has_note(table_id integer, kind text) RETURNS bool STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN EXISTS (SELECT FROM ONLY audit.rule_note n WHERE n.table_id = $1 AND n.kind = $2);
END $$;
COMMENT ON FUNCTION audit.has_note IS 'Whether a rule has a note of this kind.';

CREATE FUNCTION audit.add_note(table_id integer, kind text, name text = '') RETURNS void LANGUAGE sql AS $$
    INSERT INTO audit.rule_note VALUES ($1, $2, $3) ON CONFLICT DO NOTHING
$$;
COMMENT ON FUNCTION audit.add_note IS 'Gives a rule a note, unless it has it.';
