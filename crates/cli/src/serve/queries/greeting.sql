-- $1 is the statement timeout. This query runs before search_path is set, so it names each schema.
SELECT pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', false),
    pg_catalog.set_config('statement_timeout', $1, false),
    -- A change of rule that waits for its table's lock makes the table's writers wait behind it.
    pg_catalog.set_config('lock_timeout', '5s', false),
    pg_catalog.set_config('jit', 'off', false),
    pg_catalog.current_setting('TimeZone') AS zone,
    pg_catalog.quote_ident(nspname) AS schema,
    pg_catalog.pg_has_role(pg_catalog.to_regrole('audit_user'), 'USAGE') AS reads,
    pg_catalog.pg_has_role(pg_catalog.to_regrole('audit_manager'), 'USAGE') AS manages
FROM (SELECT) always
LEFT JOIN pg_catalog.pg_extension ON extname OPERATOR(pg_catalog.=) 'audit'
LEFT JOIN pg_catalog.pg_namespace n ON n.oid OPERATOR(pg_catalog.=) extnamespace
