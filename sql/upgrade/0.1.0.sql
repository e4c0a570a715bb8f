-- How the tables and types have changed since 0.1.0. Writers read audit.rule, so to alter it would hold them up.

CREATE TABLE audit.rule_options (table_id integer PRIMARY KEY, options jsonb NOT NULL);
SELECT pg_catalog.pg_extension_config_dump('audit.rule_options', '');
CREATE TABLE audit.suspended (table_id integer PRIMARY KEY, state text NOT NULL);
SELECT pg_catalog.pg_extension_config_dump('audit.suspended', '');

ALTER TYPE audit.command ADD ATTRIBUTE respelled text[], ADD ATTRIBUTE detached_after bigint;

-- These take or give an audit.rule_row now, and CREATE OR REPLACE cannot change that.
DROP FUNCTION audit.rebase_rule, audit.warn_of_derived, audit.open_rule, audit.rule_of, audit.hold_rule, audit.lock_rule,
    audit.store_rule, audit.rule_values, audit.put_rule, audit.masked_key, audit.reshaped, audit.mandate, audit.in_full,
    audit.refuse_weakening, audit.refuse_escape, audit.follow_partitions, audit.added_value;
