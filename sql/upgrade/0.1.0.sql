-- How the tables and types have changed since 0.1.0. Writers read audit.rule, so to alter it would hold them up.

CREATE TABLE audit.rule_options (table_id integer PRIMARY KEY, options jsonb NOT NULL);
SELECT pg_catalog.pg_extension_config_dump('audit.rule_options', '');
CREATE TABLE audit.suspended (table_id integer PRIMARY KEY, state text NOT NULL);
SELECT pg_catalog.pg_extension_config_dump('audit.suspended', '');
CREATE TABLE audit.rule_partition (
    part oid,
    table_id integer,
    name text NOT NULL,
    triggers jsonb NOT NULL,
    is_detaching bool NOT NULL,
    PRIMARY KEY (part, table_id)
);
CREATE INDEX rule_partition_table ON audit.rule_partition (table_id);
CREATE TABLE audit.rule_note (table_id integer, kind text, name text DEFAULT '', PRIMARY KEY (table_id, kind, name));
CREATE INDEX rule_note_name ON audit.rule_note (name);
CREATE TABLE audit.schema_rule (
    name text PRIMARY KEY, skip text[], exclude text[], mask text[], added_by text NOT NULL
);
CREATE TABLE audit.reported (model text, problem text, PRIMARY KEY (model, problem));
CREATE TABLE audit.checked (
    table_id integer PRIMARY KEY, checked_at timestamptz NOT NULL, disagreements bigint, note text
);
SELECT pg_catalog.pg_extension_config_dump('audit.rule_note', '');
SELECT pg_catalog.pg_extension_config_dump('audit.schema_rule', '');
ALTER TABLE audit.awaited ADD since timestamptz;

ALTER TYPE audit.command ADD ATTRIBUTE respelled text[], ADD ATTRIBUTE detached_after bigint,
    ADD ATTRIBUTE inherited text[], ADD ATTRIBUTE spares_ours bool, ADD ATTRIBUTE loaded oid,
    ADD ATTRIBUTE restored oid[];
ALTER TYPE audit.era ADD ATTRIBUTE dead_end text;
CREATE TYPE audit.gap AS (model text, problem text, hint text);

-- These have other arguments or results now, and CREATE OR REPLACE cannot change those.
DROP FUNCTION audit.rebase_rule, audit.warn_of_derived, audit.open_rule, audit.rule_of, audit.hold_rule,
    audit.lock_rule,
    audit.store_rule, audit.rule_values, audit.put_rule, audit.masked_key, audit.reshaped, audit.mandate, audit.in_full,
    audit.refuse_weakening, audit.refuse_escape, audit.follow_partitions, audit.added_value, audit.shape_of,
    audit.follow_table, audit.break_reason, audit.route, audit.moves, audit.blank_row;

CREATE TABLE audit.segment (
    first_seq bigint NOT NULL,
    last_seq bigint PRIMARY KEY,
    min_ts timestamptz NOT NULL,
    max_ts timestamptz NOT NULL,
    kinds text COLLATE pg_catalog."C" NOT NULL,
    terms integer[] NOT NULL,
    data bytea NOT NULL
) WITH (toast_tuple_target = 1024);
ALTER TABLE audit.segment ALTER terms SET STORAGE EXTERNAL, ALTER data SET STORAGE EXTERNAL,
    ALTER terms SET STATISTICS 0, ALTER data SET STATISTICS 0;
CREATE INDEX segment_terms ON audit.segment USING gin (terms) WITH (fastupdate = off);
CREATE INDEX segment_period ON audit.segment USING gist (pg_catalog.tstzrange(min_ts, max_ts, '[]'));
CREATE INDEX segment_kinds ON audit.segment (kinds);
SELECT pg_catalog.pg_extension_config_dump('audit.segment', '');
CREATE TABLE audit.packing (id bool PRIMARY KEY, through_seq bigint NOT NULL);
CREATE FUNCTION audit.packed_handler() RETURNS fdw_handler LANGUAGE c AS 'MODULE_PATHNAME', 'audit_packed_handler';
CREATE FOREIGN DATA WRAPPER audit_packed HANDLER audit.packed_handler;
CREATE SERVER audit_packed FOREIGN DATA WRAPPER audit_packed;
CREATE FOREIGN TABLE audit.packed (
    seq bigint, ts timestamptz, tx_ts timestamptz, txid bigint, table_id integer, statement integer, run smallint,
    record bigint, old_record bigint, key_hash bigint, old_key_hash bigint, erased bool, hash bytea,
    node text, database text, model text, method text, action text, kind text, role text,
    user_id text, user_login text, db_user text, db_role text, client_addr text, application text,
    res_id json, old_res_id json, context json, old_values json, new_values json, extra_data json
) SERVER audit_packed;
