-- Rules for functions and procedures. src/capture/calls/ records the calls.
--
-- A rule names its function by signature, because a function's OID changes in a restore and in pg_upgrade, which
-- also refuses a regprocedure column. The OID is kept beside it only to follow the function through DDL.

CREATE TABLE audit.function_rule (
    table_id integer PRIMARY KEY DEFAULT pg_catalog.nextval('audit.table_id'),
    enabled bool NOT NULL,
    log_arguments bool NOT NULL,
    parallel bool NOT NULL,
    signature text NOT NULL UNIQUE,
    name name NOT NULL,
    model text NOT NULL,
    fn oid,
    home text NOT NULL
);
COMMENT ON TABLE audit.function_rule IS 'A row for each function that has or had a rule. Read audit.functions.';
COMMENT ON COLUMN audit.function_rule.parallel IS 'Whether the function is marked as fit for a parallel query.';
COMMENT ON COLUMN audit.function_rule.fn IS 'NULL while there is no such function, as after a partial restore.';
COMMENT ON COLUMN audit.function_rule.home IS 'The audit.function_home() in which the OID in fn is valid.';
SELECT pg_catalog.pg_extension_config_dump('audit.function_rule', '');

CREATE FUNCTION audit.signature(fn oid) RETURNS text STABLE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'audit_signature';
COMMENT ON FUNCTION audit.signature IS 'A function''s name and argument types, spelled alike by every server version.';

CREATE FUNCTION audit.watches_calls() RETURNS bool STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'audit_watches_calls';
COMMENT ON FUNCTION audit.watches_calls IS 'Whether the library is preloaded, and so sees every connection''s calls.';

CREATE FUNCTION audit.function_rule_changed() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_function_rule_changed';
COMMENT ON FUNCTION audit.function_rule_changed IS 'Makes every connection read the rules again, and plan afresh.';

CREATE TRIGGER changed AFTER INSERT OR DELETE OR UPDATE OF enabled, log_arguments, parallel, signature
    ON audit.function_rule FOR EACH ROW EXECUTE FUNCTION audit.function_rule_changed();
ALTER TABLE audit.function_rule ENABLE ALWAYS TRIGGER changed;

CREATE FUNCTION audit.function_home() RETURNS text STABLE LANGUAGE sql AS $$
    SELECT system_identifier || '/' || id FROM pg_control_system(), ONLY audit.site
$$;
COMMENT ON FUNCTION audit.function_home IS 'An id that changes whenever this database''s function OIDs may have.';

CREATE FUNCTION audit.find_function(name name, signature text) RETURNS oid STABLE
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT oid FROM pg_proc WHERE proname = name AND audit.signature(oid) = signature
$$;
COMMENT ON FUNCTION audit.find_function IS 'The function that has this signature now, if any.';

CREATE VIEW audit.functions AS
SELECT table_id, model, audit.find_function(name, signature)::regprocedure AS fn, log_arguments
FROM ONLY audit.function_rule WHERE enabled;
COMMENT ON VIEW audit.functions IS 'The functions and procedures whose calls are recorded.';

CREATE FUNCTION audit.emit_function_rule(old audit.function_rule, new audit.function_rule) RETURNS void
    LANGUAGE plpgsql AS $$
DECLARE
    old_values jsonb := CASE WHEN old.enabled THEN
        jsonb_build_object('model', old.model, 'function', old.signature, 'log_arguments', old.log_arguments) END;
    new_values jsonb := CASE WHEN new.enabled THEN
        jsonb_build_object('model', new.model, 'function', new.signature, 'log_arguments', new.log_arguments) END;
BEGIN
    IF old_values IS DISTINCT FROM new_values THEN
        PERFORM audit.emit_rule(coalesce(new.table_id, old.table_id), old_values, new_values);
    END IF;
END $$;
COMMENT ON FUNCTION audit.emit_function_rule IS 'Writes the entry for a function''s rule, if the rule has changed.';

CREATE FUNCTION audit.locate_functions() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    here text := audit.function_home();
BEGIN
    UPDATE ONLY audit.function_rule SET fn = audit.find_function(name, signature), home = here
    WHERE home <> here OR (fn IS NULL AND audit.find_function(name, signature) IS NOT NULL);
END $$;
COMMENT ON FUNCTION audit.locate_functions IS 'Finds each rule''s function again in a copy, before DDL can rename it.';

CREATE FUNCTION audit.follow_functions() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    old audit.function_rule;
    new audit.function_rule;
BEGIN
    PERFORM audit.locate_functions();
    FOR old IN
        SELECT r.* FROM ONLY audit.function_rule r LEFT JOIN pg_proc p ON p.oid = fn
        WHERE fn IS NOT NULL AND (audit.signature(fn) IS DISTINCT FROM signature OR parallel <> (proparallel <> 'u'))
        ORDER BY table_id FOR UPDATE OF r
    LOOP
        IF audit.signature(old.fn) IS NULL THEN
            DELETE FROM ONLY audit.function_rule WHERE table_id = old.table_id;
            new := NULL;
        ELSE
            -- The new signature may be that of a rule whose function was never restored. Remove that rule.
            DELETE FROM ONLY audit.function_rule WHERE fn IS NULL AND signature = audit.signature(old.fn)
            RETURNING * INTO new;
            PERFORM audit.emit_function_rule(new, NULL);

            UPDATE ONLY audit.function_rule
            SET signature = audit.signature(fn), name = proname, model = format('%I.%I', nspname, proname),
                parallel = proparallel <> 'u'
            FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
            WHERE p.oid = fn AND table_id = old.table_id
            RETURNING function_rule.* INTO STRICT new;
        END IF;
        PERFORM audit.add_note(old.table_id, 'former function', old.signature)
        WHERE old.enabled AND old.signature IS DISTINCT FROM new.signature;
        PERFORM audit.emit_function_rule(old, new);
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.follow_functions IS 'Carries rules through renames, and ends those of dropped functions.';

-- Any command may matter: one that renames a table renames an argument's type, and most can drop by cascade.
CREATE FUNCTION audit.on_function_ddl() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'audit_on_function_ddl';
COMMENT ON FUNCTION audit.on_function_ddl IS 'Runs locate_functions before DDL and follow_functions after it.';
