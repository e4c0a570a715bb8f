-- How the tables and types have changed since 0.1.0. Writers read audit.rule, so to alter it would hold them up.

CREATE TABLE audit.suspended (table_id integer PRIMARY KEY, state text NOT NULL);
SELECT pg_catalog.pg_extension_config_dump('audit.suspended', '');

ALTER TYPE audit.command ADD ATTRIBUTE respelled text[], ADD ATTRIBUTE detached_after bigint;
