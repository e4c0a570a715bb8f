-- Schema rules: each table that is in a schema, or comes there, gets an ordinary rule.

CREATE FUNCTION audit_add_schema(schema regnamespace, skip text[] = NULL, exclude text[] = NULL, mask text[] = NULL)
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_add_schema IS 'Audits each table that is in a schema or comes there, and has no rule.';

CREATE FUNCTION audit_remove_schema(schema regnamespace) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_remove_schema IS 'Undoes audit_add_schema, and removes the rules that it made.';

CREATE VIEW audit.schemas AS SELECT name AS schema, skip, exclude, mask, added_by FROM ONLY audit.schema_rule;
COMMENT ON VIEW audit.schemas IS 'The schemas whose tables get a rule.';

CREATE FUNCTION audit.schema_rule_of(rule audit.rule_row) RETURNS audit.schema_rule STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        SELECT s FROM ONLY audit.schema_rule s
        WHERE name = rule.shape ->> 'schema' AND rule.listed_as IS NULL AND audit.has_note(rule.table_id, 'by schema')
    );
END $$;
COMMENT ON FUNCTION audit.schema_rule_of IS 'The schema rule that made a rule and still governs it, or NULL.';

CREATE FUNCTION audit.with_patterns(rule audit.rule_row, schema audit.schema_rule, names text[] = NULL)
    RETURNS audit.rule_row STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF schema.name IS NULL THEN
        RETURN rule;
    END IF;
    rule.options := audit.changed_options(rule.options, jsonb_build_object('exclude', ARRAY(
        SELECT name FROM audit.shape_columns(rule.shape)
        WHERE rule.options -> 'exclude' ? name
            OR audit.matches(name, schema.exclude) AND (name <> ALL (names)) IS NOT TRUE
    )), rule.tbl, rule.shape -> 'columns');
    RETURN audit.also_masking(rule, ARRAY(
        SELECT name FROM unnest(audit.masked_by(schema.mask, rule.shape)) name WHERE (name <> ALL (names)) IS NOT TRUE
    ));
END $$;
COMMENT ON FUNCTION audit.with_patterns IS
    'A rule with a schema rule''s patterns applied to these columns (NULL: all).';

CREATE FUNCTION audit.schema_tables(tables oid[], OUT tbl oid, OUT schema audit.schema_rule, OUT is_allowed bool)
    RETURNS SETOF record STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM ONLY audit.schema_rule) THEN
        RETURN;
    END IF;
    tables := coalesce(tables, ARRAY(
        SELECT oid FROM pg_class WHERE relkind IN ('r', 'p')
        EXCEPT SELECT r.tbl FROM ONLY audit.rule r WHERE state <> 'removed'
        EXCEPT SELECT part FROM ONLY audit.rule_partition
    ));
    RETURN QUERY
    SELECT c.oid, s, audit.may_audit(to_regrole(quote_ident(added_by)), c.oid)
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN ONLY audit.schema_rule s ON s.name = nspname
    WHERE c.oid = ANY (tables) AND CASE WHEN audit.obstacle(c.oid) IS NULL AND NOT audit.is_covered(c.oid) THEN
        NOT EXISTS (
            SELECT FROM pg_class above LEFT JOIN ONLY audit.rule r ON r.tbl = above.oid
            WHERE above.oid = ANY (audit.lineage(c.oid))
                AND (audit.matches(above.relname, skip) OR audit.has_note(r.table_id, 'opted out'))
        ) AND audit.ruled_relatives(c.oid) = '{}'
    END
    ORDER BY cardinality(audit.lineage(c.oid)), c.oid;
END $$ SET plan_cache_mode = force_generic_plan;
COMMENT ON FUNCTION audit.schema_tables IS
    'The tables among these (NULL: all) that a schema rule is still to cover, and whether its author may audit each.';

CREATE FUNCTION audit.apply_schemas(tables oid[], born_with_rows bool = false, mask text[] = NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    wanted record;
    rule audit.rule_row;
BEGIN
    FOR wanted IN SELECT * FROM audit.schema_tables(tables) WHERE is_allowed LOOP
        CONTINUE WHEN audit.is_covered(wanted.tbl);
        rule := audit.lock_rule(wanted.tbl);
        CONTINUE WHEN rule.shape IS NULL OR audit.is_covered(wanted.tbl);
        -- It keeps the mask of a rule that it once had, of its parents, and of the table which it was a partition of.
        rule.options := audit.widest_options(rule.options);
        rule.state := 'enabled';
        rule := audit.with_patterns(audit.also_masking(rule, mask || audit.inherited_mask(rule.tbl)), wanted.schema);
        PERFORM audit.add_note(audit.put_rule(rule), 'by schema');
        IF born_with_rows AND NOT audit.is_empty(wanted.tbl) THEN
            PERFORM audit.snapshot(wanted.tbl);
        END IF;
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.apply_schemas IS 'Gives these tables (NULL: all) the rules that schema rules ask for.';

CREATE FUNCTION audit.put_schema_rule(name text, new audit.schema_rule) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    old audit.schema_rule;
BEGIN
    DELETE FROM ONLY audit.schema_rule s WHERE s.name = $1 RETURNING * INTO old;
    IF new.name IS NOT NULL THEN
        -- The name may be that of a schema which was dropped.
        DELETE FROM ONLY audit.schema_rule s WHERE s.name = new.name;
        INSERT INTO audit.schema_rule SELECT new.*;
    END IF;
    IF old IS DISTINCT FROM new THEN
        PERFORM audit.emit_rule(
            NULL,
            (SELECT to_jsonb(old) - 'name' || jsonb_build_object('schema', old.name) WHERE old.name IS NOT NULL),
            (SELECT to_jsonb(new) - 'name' || jsonb_build_object('schema', new.name) WHERE new.name IS NOT NULL)
        );
    END IF;
END $$;
COMMENT ON FUNCTION audit.put_schema_rule IS 'Replaces the schema rule of this name, or with NULL removes it.';

CREATE FUNCTION audit.rename_schema_rule(old_name text, new_name text) RETURNS void LANGUAGE sql AS $$
    SELECT audit.put_schema_rule(name, (new_name, skip, exclude, mask, added_by))
    FROM ONLY audit.schema_rule WHERE name = old_name
$$;
COMMENT ON FUNCTION audit.rename_schema_rule IS 'Carries a schema rule through ALTER SCHEMA.';

CREATE FUNCTION audit.lock_schema_rule(schema regnamespace) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    name CONSTANT text := (SELECT nspname FROM pg_namespace WHERE oid = schema);
BEGIN
    IF name IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the schema must not be null', HINT = 'Pass the name of a schema.';
    ELSIF name IN ('audit', 'information_schema') OR starts_with(name, 'pg_') THEN
        RAISE wrong_object_type USING
            MESSAGE = format('cannot audit schema "%s"', name), HINT = 'Schema rules are for schemas of your own.';
    END IF;
    LOCK TABLE ONLY audit.schema_rule IN SHARE ROW EXCLUSIVE MODE;
    RETURN name;
END $$;
COMMENT ON FUNCTION audit.lock_schema_rule IS 'Checks that a schema can have a rule, and returns its name.';

CREATE FUNCTION audit.made_by_schema(schema text) RETURNS SETOF audit.rule_row LANGUAGE sql AS $$
    SELECT audit.open_rule(tbl) FROM audit.rule_row r
    WHERE state <> 'removed' AND (audit.schema_rule_of(r)).name = schema ORDER BY table_id
$$;
COMMENT ON FUNCTION audit.made_by_schema IS 'Locks the rules that a schema rule made, if the caller may manage them.';

CREATE FUNCTION audit.add_schema(schema regnamespace, skip text[], exclude text[], mask text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    new CONSTANT audit.schema_rule :=
        ROW(audit.lock_schema_rule(schema), skip, exclude, mask, pg_get_userbyid(audit.caller()));
    tables CONSTANT oid[] := ARRAY(SELECT oid FROM pg_class WHERE relnamespace = schema AND relkind IN ('r', 'p'));
    rule audit.rule_row;
    old_mask text[];
    barred regclass;
BEGIN
    IF EXISTS (
        SELECT FROM (SELECT unnest(skip) UNION SELECT unnest(exclude) UNION SELECT unnest(mask)) given (pattern)
        WHERE pattern IS NULL
    ) THEN
        RAISE null_value_not_allowed USING
            MESSAGE = format('a name in the rule for schema "%s" is null', schema), HINT = 'Take it out of the list.';
    END IF;
    PERFORM audit.put_schema_rule(new.name, new);
    FOR rule IN SELECT * FROM audit.made_by_schema(new.name) LOOP
        old_mask := audit.mask_of(rule);
        IF audit.matches(rule.shape ->> 'name', skip) THEN
            rule.state := 'removed';
        ELSE
            rule := audit.with_patterns(audit.with_options(rule, '{"exclude": null, "mask": null}'), new);
            PERFORM audit.warn_of_lost_mask(audit.with_mask_columns(rule), old_mask);
        END IF;
        PERFORM audit.put_rule(rule);
    END LOOP;

    DELETE FROM ONLY audit.rule_note
    WHERE kind = 'opted out' AND table_id IN (SELECT table_id FROM ONLY audit.rule WHERE tbl = ANY (tables));
    SELECT tbl INTO barred FROM audit.schema_tables(tables) WHERE NOT is_allowed;
    IF FOUND THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table "%s"', barred),
            HINT = 'You must be able to read every row of each table. Get that right, or name the table in skip.';
    END IF;
    PERFORM audit.apply_schemas(tables);
END $$;
COMMENT ON FUNCTION audit.add_schema IS 'The body of audit_add_schema.';

CREATE FUNCTION audit.remove_schema(schema regnamespace) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    name CONSTANT text := audit.lock_schema_rule(schema);
    rule audit.rule_row;
BEGIN
    IF name NOT IN (SELECT s.name FROM ONLY audit.schema_rule s) THEN
        RAISE undefined_object USING
            MESSAGE = format('schema "%s" has no audit rule', name),
            HINT = 'The view audit.schemas lists those that have.';
    END IF;
    FOR rule IN SELECT * FROM audit.made_by_schema(name) LOOP
        rule.state := 'removed';
        PERFORM audit.refuse_weakening(rule);
        PERFORM audit.put_rule(rule);
    END LOOP;
    PERFORM audit.put_schema_rule(name, NULL);
END $$;
COMMENT ON FUNCTION audit.remove_schema IS 'The body of audit_remove_schema.';
