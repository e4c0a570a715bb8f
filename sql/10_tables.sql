-- What is stored. The library reads these tables by column position: see src/store/.
--
-- All but `site` are empty until the trail begins, so that a dump can be restored into them. `pending`, `head` and
-- `cursor` have no index and change many times a second; only the library writes them.

-- The system identifier is not enough: servers made from one image share it, and may hand out the same OIDs.
CREATE TABLE audit.site (id text PRIMARY KEY);
INSERT INTO audit.site VALUES (pg_catalog.gen_random_uuid());
COMMENT ON TABLE audit.site IS 'A random id that is never dumped, so a restored trail can tell that it is a copy.';

CREATE TABLE audit.trail (
    chain text PRIMARY KEY,
    home text NOT NULL,
    place jsonb NOT NULL,
    config jsonb
);
COMMENT ON TABLE audit.trail IS 'One row once the trail has begun: its id, and where it was last sealed.';
COMMENT ON COLUMN audit.trail.home IS 'The cluster, database and site of the trail. Stale in a copy until it resumes.';
COMMENT ON COLUMN audit.trail.config IS 'The settings from the environment and config file, as last recorded.';

CREATE TABLE audit.awaited (restore bool PRIMARY KEY, since timestamptz);
COMMENT ON TABLE audit.awaited IS 'Has a row while the next step of a restore is awaited. It is never dumped.';
COMMENT ON COLUMN audit.awaited.since IS 'When the worker first saw that no connection was running a dump.';

CREATE TABLE audit.head (
    seq bigint NOT NULL,
    tx_ts timestamptz NOT NULL,
    checkpoint_at timestamptz NOT NULL,
    kept bool NOT NULL,
    chain text NOT NULL,
    hash bytea NOT NULL
) WITH (vacuum_truncate = off, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
COMMENT ON TABLE audit.head IS 'The last sealed entry.';
COMMENT ON COLUMN audit.head.kept IS 'Whether backend_db was on when that entry was sealed.';

CREATE TABLE audit.pending (
    origin bigint NOT NULL,
    txid bigint NOT NULL,
    lsn bigint NOT NULL,
    rank bigint NOT NULL,
    ts timestamptz NOT NULL,
    tx_ts timestamptz NOT NULL,
    command bigint NOT NULL,
    statement integer NOT NULL,
    count integer NOT NULL,
    table_id integer,
    node text NOT NULL,
    database text NOT NULL,
    model text NOT NULL,
    action text,
    user_id text,
    user_login text,
    db_user text,
    db_role text,
    client_addr text,
    application text,
    context text,
    entries text NOT NULL
) WITH (
    -- VACUUM's truncation takes a lock that would block writers, so the worker truncates when there are none.
    vacuum_truncate = off, toast.vacuum_truncate = off, toast_tuple_target = 8160,
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 2000000000
);
ALTER TABLE audit.pending ALTER entries SET STORAGE EXTERNAL, ALTER entries SET STATISTICS 0;
-- Only a block that outgrows a page is compressed, and only with lz4, which takes less time than it saves in WAL.
-- In an upgrade, ALTER TABLE would hold up writers. These two columns only say how the next row is stored.
UPDATE pg_catalog.pg_attribute SET attstorage = 'x', attcompression = 'l' FROM pg_catalog.pg_settings
WHERE (attrelid, attname) = ('audit.pending'::regclass, 'entries')
    AND name = 'default_toast_compression' AND 'lz4' = ANY (enumvals);
COMMENT ON TABLE audit.pending IS 'Captured entries that have no seq yet, in blocks of one statement and one table.';
COMMENT ON COLUMN audit.pending.origin IS 'The system identifier that txid and lsn belong to.';
COMMENT ON COLUMN audit.pending.rank IS 'Blocks of one transaction are ordered by rank, then by lsn.';
COMMENT ON COLUMN audit.pending.command IS 'The command id, plus 2^32 in a provisional block.';
COMMENT ON COLUMN audit.pending.entries IS
    'One line per entry, tab-separated: microseconds after ts, method, res_id, old_res_id, old, new, extra_data.';

-- Values are json and not jsonb, because the hash covers their exact bytes.
CREATE TABLE audit.entry (
    seq bigint PRIMARY KEY,
    record bigint,
    ts timestamptz NOT NULL,
    tx_ts timestamptz NOT NULL,
    txid bigint NOT NULL,
    old_record bigint,
    table_id integer,
    statement integer NOT NULL,
    run smallint,
    transient bool,
    node text NOT NULL,
    database text NOT NULL,
    model text NOT NULL,
    method text,
    action text,
    user_id text,
    user_login text,
    db_user text,
    db_role text,
    client_addr text,
    application text,
    prev bytea,
    hash bytea NOT NULL,
    salt bytea,
    key_digest bytea,
    values_digest bytea,
    res_id json,
    old_res_id json,
    context json,
    old_values json,
    new_values json,
    extra_data json
);
COMMENT ON TABLE audit.entry IS 'Sealed entries that are not packed. Read them through audit.log.';
COMMENT ON COLUMN audit.entry.record IS 'audit.record_key(table_id, res_id). Two records may get the same number.';
COMMENT ON COLUMN audit.entry.run IS
    'Set on the last of adjacent entries with one table_id, model, method or action, user_id and login: their count.';
COMMENT ON COLUMN audit.entry.transient IS
    'True: to be pruned, as backend_db was off. False: kept, as a backend got only part of it.';
COMMENT ON COLUMN audit.entry.user_login IS 'NULL means the same as db_user.';
COMMENT ON COLUMN audit.entry.prev IS 'The hash of the entry before. NULL means the hash stored at seq - 1.';
COMMENT ON COLUMN audit.entry.salt IS 'NULL once erased. Only then are the two digests stored.';

CREATE INDEX entry_record ON audit.entry (record) WHERE record IS NOT NULL;
CREATE INDEX entry_old_record ON audit.entry (old_record) WHERE old_record IS NOT NULL;
CREATE INDEX entry_transient ON audit.entry (transient, seq) WHERE transient IS NOT NULL;
-- These index only the last entry of each run, so a bulk change costs them almost nothing.
CREATE INDEX entry_table ON audit.entry (table_id, seq) WHERE run IS NOT NULL;
CREATE INDEX entry_kind ON audit.entry (coalesce(method, action), seq) WHERE run IS NOT NULL;
CREATE INDEX entry_login ON audit.entry (coalesce(user_login, db_user), seq) WHERE run IS NOT NULL;
CREATE INDEX entry_user_id ON audit.entry (user_id, seq) WHERE run IS NOT NULL AND user_id IS NOT NULL;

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
COMMENT ON TABLE audit.segment IS 'Sealed entries, packed and compressed. Read them through audit.log.';
COMMENT ON COLUMN audit.segment.min_ts IS 'With max_ts, the range of its entries'' ts and tx_ts.';
COMMENT ON COLUMN audit.segment.kinds IS 'Its entries'' methods and actions, as a JSON array.';
COMMENT ON COLUMN audit.segment.terms IS 'Short hashes of its records, tables, kinds, users and transactions.';

CREATE TABLE audit.packing (id bool PRIMARY KEY, through_seq bigint NOT NULL);
COMMENT ON TABLE audit.packing IS 'The rows of audit.entry up to this seq cannot be packed. It is never dumped.';

CREATE TABLE audit.cursor (
    delivered_seq bigint NOT NULL,
    until_seq bigint,
    last_success timestamptz,
    stopped_at timestamptz,
    retired_at timestamptz,
    again bool NOT NULL,
    backend text NOT NULL,
    last_error text,
    bookmark text,
    destination text NOT NULL
) WITH (vacuum_truncate = off, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
COMMENT ON TABLE audit.cursor IS 'How far delivery has got, for each backend and each former destination owed entries.';
COMMENT ON COLUMN audit.cursor.until_seq IS 'The last seq to deliver, once the backend is switched off or has moved.';
COMMENT ON COLUMN audit.cursor.retired_at IS 'Set for a former destination.';
COMMENT ON COLUMN audit.cursor.stopped_at IS 'When until_seq was set.';
COMMENT ON COLUMN audit.cursor.again IS 'Set by a replay: send even what the destination holds.';

CREATE TABLE audit.setting (name text PRIMARY KEY, value text NOT NULL);
COMMENT ON TABLE audit.setting IS 'The settings made with audit_set.';

CREATE SEQUENCE audit.table_id AS integer;
COMMENT ON SEQUENCE audit.table_id IS 'Gives each audited table and function its table_id.';

-- Columns go by name, because a restore renumbers them. tbl is an oid: a regclass would not restore without its table.
CREATE TABLE audit.rule (
    table_id integer PRIMARY KEY DEFAULT pg_catalog.nextval('audit.table_id'),
    tbl oid UNIQUE,
    state text NOT NULL CHECK (state IN ('enabled', 'disabled', 'removed')),
    log_create bool NOT NULL,
    log_write bool NOT NULL,
    log_unlink bool NOT NULL,
    fields text[],
    exclude text[],
    mask text[],
    actions text[],
    post_to_chatter bool NOT NULL,
    model text NOT NULL,
    shape jsonb NOT NULL,
    listed_as text
);
COMMENT ON TABLE audit.rule IS 'A row for each table that has ever had a rule. Read audit.rules.';
COMMENT ON COLUMN audit.rule.tbl IS 'NULL once the table is dropped. In a copy it may be stale: see audit.located.';
COMMENT ON COLUMN audit.rule.fields IS 'NULL means every column. Empty if all the columns it named were dropped.';
COMMENT ON COLUMN audit.rule.model IS 'The table''s most recent name.';
COMMENT ON COLUMN audit.rule.shape IS 'The table''s definition as last seen, to compare with after a DDL command.';
COMMENT ON COLUMN audit.rule.listed_as IS 'The item of mandatory_models that matched the table.';

CREATE TABLE audit.rule_options (table_id integer PRIMARY KEY, options jsonb NOT NULL);
COMMENT ON TABLE audit.rule_options IS 'The options that have no column in audit.rule, if a rule sets any.';

CREATE TABLE audit.suspended (table_id integer PRIMARY KEY, state text NOT NULL);
COMMENT ON TABLE audit.suspended IS 'Rules suspended while their table is a partition, and the state to resume in.';

CREATE TABLE audit.rule_partition (
    part oid,
    table_id integer,
    name text NOT NULL,
    triggers jsonb NOT NULL,
    is_detaching bool NOT NULL,
    PRIMARY KEY (part, table_id)
);
CREATE INDEX rule_partition_table ON audit.rule_partition (table_id);
COMMENT ON TABLE audit.rule_partition IS 'Each partition''s part of a shape. A copy works it out again.';

CREATE TABLE audit.rule_note (table_id integer, kind text, name text DEFAULT '', PRIMARY KEY (table_id, kind, name));
CREATE INDEX rule_note_name ON audit.rule_note (name);
COMMENT ON TABLE audit.rule_note IS 'What a rule remembers that the catalogs do not show.';
COMMENT ON COLUMN audit.rule_note.kind IS
    'former name, former mask, former function: a name that the rule has lost by DDL. '
    'former id: a table_id that its table had before it took this rule over. '
    'by schema: a schema rule made it. opted out: it was removed by hand. '
    'loose: mandatory, but it may go as a partition may. loaded: a dump had its trigger.';

CREATE TABLE audit.schema_rule (
    name text PRIMARY KEY, skip text[], exclude text[], mask text[], added_by text NOT NULL
);
COMMENT ON TABLE audit.schema_rule IS 'The schemas that audit_add_schema was given. Read audit.schemas.';

CREATE TABLE audit.reported (model text, problem text, PRIMARY KEY (model, problem));
COMMENT ON TABLE audit.reported IS 'The rows of audit.coverage that have had their entry.';

CREATE TABLE audit.checked (
    table_id integer PRIMARY KEY, checked_at timestamptz NOT NULL, disagreements bigint, note text
);
COMMENT ON TABLE audit.checked IS 'Each table''s last scheduled check. Read audit.checks.';

SELECT pg_catalog.pg_extension_config_dump('audit.trail', '');
SELECT pg_catalog.pg_extension_config_dump('audit.head', '');
SELECT pg_catalog.pg_extension_config_dump('audit.pending', '');
SELECT pg_catalog.pg_extension_config_dump('audit.entry', '');
SELECT pg_catalog.pg_extension_config_dump('audit.segment', '');
SELECT pg_catalog.pg_extension_config_dump('audit.cursor', '');
-- allow_drop is not dumped: permission to drop one trail must not carry over to its copies.
SELECT pg_catalog.pg_extension_config_dump('audit.setting', $$WHERE name <> 'allow_drop'$$);
SELECT pg_catalog.pg_extension_config_dump('audit.rule', '');
SELECT pg_catalog.pg_extension_config_dump('audit.rule_options', '');
SELECT pg_catalog.pg_extension_config_dump('audit.suspended', '');
SELECT pg_catalog.pg_extension_config_dump('audit.rule_note', '');
SELECT pg_catalog.pg_extension_config_dump('audit.schema_rule', '');
SELECT pg_catalog.pg_extension_config_dump('audit.table_id', '');
