-- audit_add_function and audit_remove_function.

CREATE FUNCTION audit.lock_function_rule(fn regprocedure) RETURNS audit.function_rule LANGUAGE plpgsql AS $$
BEGIN
    IF fn IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the function must not be null';
    END IF;
    -- This locks the function, so that it keeps its name until the rule is there for DDL to see.
    PERFORM pg_get_object_address(type, object_names, object_args)
    FROM pg_proc p, pg_identify_object_as_address(p.tableoid, p.oid, 0) WHERE p.oid = fn;
    IF NOT FOUND THEN
        RAISE undefined_function USING MESSAGE = format('function %s does not exist', fn);
    ELSIF NOT has_function_privilege(audit.caller(), fn, 'EXECUTE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for function %s', fn),
            HINT = 'To manage a function''s rule, a role needs EXECUTE on it.';
    END IF;

    LOCK TABLE ONLY audit.function_rule IN SHARE ROW EXCLUSIVE MODE;
    PERFORM audit.follow_functions();
    RETURN (SELECT r FROM ONLY audit.function_rule r WHERE r.fn = lock_function_rule.fn);
END $$;
COMMENT ON FUNCTION audit.lock_function_rule IS 'Checks that the caller may manage a function, and returns its rule.';

CREATE FUNCTION audit.add_function(fn regprocedure, log_arguments bool) RETURNS bigint LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    old audit.function_rule := audit.lock_function_rule(fn);
    new audit.function_rule;
    routine record;
    obstacle text;
BEGIN
    SELECT p.*, nspname, lanname INTO STRICT routine
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace JOIN pg_language l ON l.oid = prolang WHERE p.oid = fn;
    obstacle := CASE
        WHEN routine.prokind NOT IN ('f', 'p') THEN 'It is an aggregate or a window function.'
        WHEN starts_with(routine.nspname, 'pg_temp_') THEN 'It is temporary.'
        WHEN routine.oid < 16384 THEN 'It is built into the server.'
        WHEN routine.nspname = 'audit' THEN 'It belongs to the audit extension.'
        WHEN routine.lanname IN ('c', 'internal') THEN 'It is written in C.'
    END;
    IF obstacle IS NOT NULL THEN
        RAISE wrong_object_type USING
            MESSAGE = format('calls of function %s cannot be recorded', fn),
            DETAIL = obstacle,
            HINT = 'Call it from a function of your own in SQL or PL/pgSQL, and add the rule to that one.';
    ELSIF log_arguments IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'log_arguments must not be null';
    ELSIF NOT audit.watches_calls() THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('calls of function %s cannot be recorded', fn),
            DETAIL = 'The library is not preloaded, so most connections would call it unseen.',
            HINT = 'Add audit to shared_preload_libraries, and restart the server.';
    END IF;

    PERFORM audit.begin_trail();
    IF old.table_id IS NULL THEN
        INSERT INTO audit.function_rule (enabled, log_arguments, parallel, signature, name, model, fn, home)
        VALUES (
            true, log_arguments, routine.proparallel <> 'u', audit.signature(fn), routine.proname,
            format('%I.%I', routine.nspname, routine.proname), fn, audit.function_home()
        ) RETURNING * INTO new;
    ELSE
        UPDATE ONLY audit.function_rule SET enabled = true, log_arguments = log_arguments
        WHERE table_id = old.table_id RETURNING * INTO new;
    END IF;
    PERFORM audit.emit_function_rule(old, new);
    RETURN new.table_id;
END $$;
COMMENT ON FUNCTION audit.add_function IS 'The body of audit_add_function.';

CREATE FUNCTION audit.remove_function(fn regprocedure) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    old audit.function_rule := audit.lock_function_rule(fn);
BEGIN
    DELETE FROM ONLY audit.rule_note WHERE kind = 'former function' AND name = audit.signature(fn);
    IF old.enabled IS NOT TRUE AND NOT FOUND THEN
        RAISE undefined_object USING
            MESSAGE = format('function %s has no audit rule', fn),
            HINT = 'The view audit.functions lists those that have one.';
    END IF;
    -- The row stays, so that the function keeps its table_id if it gets a rule again.
    UPDATE ONLY audit.function_rule SET enabled = false WHERE table_id = old.table_id;
    PERFORM audit.emit_function_rule(old, NULL);
END $$;
COMMENT ON FUNCTION audit.remove_function IS 'The body of audit_remove_function.';

CREATE FUNCTION audit_add_function(fn regprocedure, log_arguments bool = false) RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_add_function(regprocedure, bool) IS
    'Records each committed call of a routine. Returns its table_id.';

CREATE FUNCTION audit_remove_function(fn regprocedure) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_remove_function(regprocedure) IS 'Stops recording a function''s calls. Its entries stay.';

-- A name in quotes comes here, and needs no list of argument types if no other function has it.
CREATE FUNCTION audit_add_function(fn text, log_arguments bool = false) RETURNS bigint LANGUAGE sql
RETURN @extschema@.audit_add_function(
    CASE WHEN fn ~ '[)][[:space:]]*$' THEN fn::regprocedure ELSE fn::regproc::regprocedure END, log_arguments
);
COMMENT ON FUNCTION audit_add_function(text, bool) IS 'The same for a name, with or without argument types.';

CREATE FUNCTION audit_remove_function(fn text) RETURNS void LANGUAGE sql
RETURN @extschema@.audit_remove_function(
    CASE WHEN fn ~ '[)][[:space:]]*$' THEN fn::regprocedure ELSE fn::regproc::regprocedure END
);
COMMENT ON FUNCTION audit_remove_function(text) IS 'The same for a name, with or without argument types.';
