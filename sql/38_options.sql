-- A rule's options as one JSON object. crates/rules/src/options.rs defines them.

CREATE VIEW audit.rule_row AS
SELECT table_id, tbl, state, model, shape, listed_as,
    pg_catalog.to_jsonb(r) - '{table_id,tbl,state,model,shape,listed_as}'::text[]
        || coalesce((SELECT options FROM ONLY audit.rule_options WHERE table_id = r.table_id), '{}') AS options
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

CREATE FUNCTION audit.mask_of(rule audit.rule_row) RETURNS text[] IMMUTABLE LANGUAGE sql
RETURN ARRAY(SELECT pg_catalog.jsonb_array_elements_text(nullif((rule).options -> 'mask', 'null')));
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
