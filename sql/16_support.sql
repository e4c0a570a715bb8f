-- Server operations that the rules need, from src/api/internal.rs. All need the permit.

CREATE FUNCTION audit.lock_tree(tbl regclass) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_lock_tree';
COMMENT ON FUNCTION audit.lock_tree IS 'Locks a table and its partitions against writers.';

CREATE FUNCTION audit.is_empty(tbl regclass) RETURNS bool LANGUAGE c AS 'MODULE_PATHNAME', 'audit_is_empty';
COMMENT ON FUNCTION audit.is_empty IS 'Whether a table and its partitions are known to have no rows.';

CREATE FUNCTION audit.is_being_written(tbl regclass) RETURNS bool
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_is_being_written';
COMMENT ON FUNCTION audit.is_being_written IS 'Whether this transaction writes a table that a statement has open.';

CREATE FUNCTION audit.has_pending_triggers(tbl regclass) RETURNS bool
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_has_pending_triggers';
COMMENT ON FUNCTION audit.has_pending_triggers IS 'Whether a table has AFTER triggers that are still to fire.';

CREATE FUNCTION audit.put_trigger(tbl regclass, name text, fn regproc, tgtype integer, tgenabled "char") RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_put_trigger';
COMMENT ON FUNCTION audit.put_trigger IS 'Creates or replaces a trigger. No event trigger fires.';

CREATE FUNCTION audit.put_event_trigger(name text, event text, fn text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_put_event_trigger';
COMMENT ON FUNCTION audit.put_event_trigger IS 'Like put_trigger, for an event trigger and a function of ours.';

CREATE FUNCTION audit.enable_trigger(trigger oid) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_enable_trigger';
COMMENT ON FUNCTION audit.enable_trigger IS 'Sets a locked table''s trigger to ENABLE ALWAYS. No event trigger fires.';

CREATE FUNCTION audit.set_trigger_argument(trigger oid, argument text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_set_trigger_argument';
COMMENT ON FUNCTION audit.set_trigger_argument IS 'Gives a trigger this one argument. It takes no lock on the table.';

CREATE FUNCTION audit.drop_trigger(trigger oid) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'audit_drop_trigger';
COMMENT ON FUNCTION audit.drop_trigger IS 'Drops a trigger. No event trigger fires.';

CREATE FUNCTION audit.refuse(message text, detail text, hint text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_refuse';
COMMENT ON FUNCTION audit.refuse IS 'Raises the error for a forbidden attempt, which is recorded as a refused entry.';
