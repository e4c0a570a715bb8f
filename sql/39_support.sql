-- What the rules need of the server, from src/guard/support.rs. All need the permit.

CREATE FUNCTION audit.latest(result anyelement, query text, argument anycompatible) RETURNS anyelement
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_latest';
COMMENT ON FUNCTION audit.latest IS
    'The first value of a query that sees all that has committed, at any isolation level. It has the type of result.';

CREATE FUNCTION audit.lock_tree(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_lock_tree';
COMMENT ON FUNCTION audit.lock_tree IS 'Locks a table and its partitions against writers.';

CREATE FUNCTION audit.is_empty(tbl regclass) RETURNS bool LANGUAGE c AS 'MODULE_PATHNAME', 'audit_is_empty';
COMMENT ON FUNCTION audit.is_empty IS 'Whether a table and its partitions are known to have no rows.';

CREATE FUNCTION audit.is_being_written(tbl regclass) RETURNS bool
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_is_being_written';
COMMENT ON FUNCTION audit.is_being_written IS 'Whether a running statement has a table open that this transaction writes.';

CREATE FUNCTION audit.put_trigger(tbl regclass, name text, fn regproc, tgtype integer, tgenabled "char") RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_put_trigger';
COMMENT ON FUNCTION audit.put_trigger IS 'Creates or replaces a trigger. No event trigger fires.';

CREATE FUNCTION audit.drop_trigger(trigger oid) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_drop_trigger';
COMMENT ON FUNCTION audit.drop_trigger IS 'Drops a trigger. No event trigger fires.';

CREATE FUNCTION audit.refuse(message text, detail text, hint text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_refuse';
COMMENT ON FUNCTION audit.refuse IS 'Raises the error for a forbidden attempt, which becomes a refused entry.';
