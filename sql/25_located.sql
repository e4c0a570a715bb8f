-- The stored rules as they apply here. In a copy of the database, a rule's table may have another OID, or be missing.

CREATE FUNCTION audit.home() RETURNS text STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'audit_home';
COMMENT ON FUNCTION audit.home IS 'An id of this database that changes in any copy whose OIDs may differ.';

CREATE VIEW audit.located AS
SELECT table_id, CASE WHEN shape ->> 'home' = (SELECT audit.home()) THEN tbl ELSE (
        SELECT c.oid FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
        WHERE nspname = (shape ->> 'schema')::name AND relname = (shape ->> 'name')::name AND relkind IN ('r', 'p')
    ) END::regclass AS tbl,
    state, log_create, log_write, log_unlink, fields, exclude, mask, actions, post_to_chatter, model, shape, listed_as
FROM ONLY audit.rule;
COMMENT ON VIEW audit.located IS 'audit.rule with tbl valid in this database, even in a copy before audit.rebase.';

CREATE VIEW audit.last_rules AS
SELECT table_id, tbl, state, log_create, log_write, log_unlink, fields, exclude, mask, listed_as FROM audit.located;
COMMENT ON VIEW audit.last_rules IS 'What each table''s rule records, removed rules included.';

CREATE FUNCTION audit.inheritance_note(tbl regclass) RETURNS text STABLE LANGUAGE sql AS $$
    SELECT 'Not recorded, since they inherit from it and have no rule: '
        || string_agg(format('%s.%I', relnamespace::regnamespace, relname), ', ' ORDER BY relname)
    FROM pg_catalog.pg_inherits JOIN pg_catalog.pg_class c ON c.oid = inhrelid
    WHERE inhparent = $1 AND NOT relispartition
        AND NOT EXISTS (SELECT FROM audit.last_rules r WHERE r.tbl = inhrelid AND state <> 'removed')
$$ SET search_path = pg_catalog, pg_temp;
COMMENT ON FUNCTION audit.inheritance_note IS 'Names the children of a table whose rows no rule records, or is NULL.';

CREATE VIEW audit.rules AS
SELECT table_id, tbl, model, state = 'enabled' AS enabled, log_create, log_write, log_unlink, fields, exclude, mask,
    actions, post_to_chatter, listed_as IS NOT NULL AS mandatory, audit.inheritance_note(tbl) AS note
FROM audit.located WHERE tbl IS NOT NULL AND state <> 'removed';
COMMENT ON VIEW audit.rules IS 'The rule of each audited table.';

CREATE FUNCTION audit.needs_rebase() RETURNS bool STABLE LANGUAGE sql AS $$
    SELECT EXISTS (SELECT FROM ONLY audit.rule WHERE tbl IS NOT NULL AND shape ->> 'home' <> (SELECT audit.home()))
$$;
COMMENT ON FUNCTION audit.needs_rebase IS 'Whether some rule still has the OIDs of another database.';
