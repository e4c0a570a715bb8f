-- What is stored. The library reads these tables by column position: see src/store/.
--
-- None but `site` has a row until the trail begins, so that a dump can be restored into them. `pending`, `head` and
-- `cursor` have no index and change many times a second; only the library writes them.

-- Servers made from one image share their system identifier, and may hand out the same OIDs.
CREATE TABLE audit.site (id text PRIMARY KEY);
INSERT INTO audit.site VALUES (pg_catalog.gen_random_uuid());
COMMENT ON TABLE audit.site IS 'A random id that no dump holds, by which a restored trail knows that it is a copy.';

CREATE TABLE audit.trail (
    chain text PRIMARY KEY,
    home text NOT NULL,
    place jsonb NOT NULL,
    config jsonb
);
COMMENT ON TABLE audit.trail IS 'One row once the trail has begun: its id, and where it was last sealed.';
COMMENT ON COLUMN audit.trail.home IS 'The cluster, database and site that hold it. A copy differs until it resumes.';
COMMENT ON COLUMN audit.trail.config IS 'The environment''s and config file''s settings as last recorded.';

CREATE TABLE audit.awaited (restore bool PRIMARY KEY);
COMMENT ON TABLE audit.awaited IS 'Has a row while a restore is expected, so that mandatory tables begin no trail.';

CREATE TABLE audit.head (
    seq bigint NOT NULL,
    tx_ts timestamptz NOT NULL,
    checkpoint_at timestamptz NOT NULL,
    kept bool NOT NULL,
    chain text NOT NULL,
    hash bytea NOT NULL
) WITH (vacuum_truncate = off, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
COMMENT ON TABLE audit.head IS 'The last sealed entry.';
COMMENT ON COLUMN audit.head.kept IS 'Whether backend_db was on there.';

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
    -- Truncating takes a lock that would stop writers. The worker does it when there are none.
    vacuum_truncate = off, toast.vacuum_truncate = off, toast_tuple_target = 8160,
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 2000000000
);
ALTER TABLE audit.pending ALTER entries SET STORAGE EXTERNAL, ALTER entries SET STATISTICS 0;
COMMENT ON TABLE audit.pending IS 'Captured entries that await their seq, in blocks of one statement and one table.';
COMMENT ON COLUMN audit.pending.origin IS 'The system identifier that txid and lsn belong to.';
COMMENT ON COLUMN audit.pending.rank IS 'Orders blocks within a transaction, before lsn does.';
COMMENT ON COLUMN audit.pending.entries IS
    'A line an entry, with tabs between: microseconds after ts, method, res_id, old_res_id, old, new, extra_data.';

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
COMMENT ON TABLE audit.entry IS 'Sealed entries. Read them through audit.log.';
COMMENT ON COLUMN audit.entry.record IS 'audit.record_key(table_id, res_id). Two records may share one.';
COMMENT ON COLUMN audit.entry.run IS
    'On the last of adjacent entries with one table_id, model, method or action, user_id and login: their number.';
COMMENT ON COLUMN audit.entry.transient IS 'Sealed with backend_db off. False once a backend has had it only in part.';
COMMENT ON COLUMN audit.entry.user_login IS 'NULL stands for db_user.';
COMMENT ON COLUMN audit.entry.prev IS 'NULL stands for the hash of the row with the seq before.';
COMMENT ON COLUMN audit.entry.salt IS 'NULL once erased. Only then are the two digests stored.';

CREATE INDEX entry_record ON audit.entry (record) WHERE record IS NOT NULL;
CREATE INDEX entry_old_record ON audit.entry (old_record) WHERE old_record IS NOT NULL;
CREATE INDEX entry_transient ON audit.entry (transient, seq) WHERE transient IS NOT NULL;
-- These hold one row for each run, so a bulk change costs them almost nothing.
CREATE INDEX entry_table ON audit.entry (table_id, seq) WHERE run IS NOT NULL;
CREATE INDEX entry_kind ON audit.entry (coalesce(method, action), seq) WHERE run IS NOT NULL;
CREATE INDEX entry_login ON audit.entry (coalesce(user_login, db_user), seq) WHERE run IS NOT NULL;
CREATE INDEX entry_user_id ON audit.entry (user_id, seq) WHERE run IS NOT NULL AND user_id IS NOT NULL;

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
COMMENT ON TABLE audit.cursor IS 'How far each backend has delivered, and each former destination that is owed entries.';
COMMENT ON COLUMN audit.cursor.until_seq IS 'Where delivery ends: the backend was switched off, or moved.';
COMMENT ON COLUMN audit.cursor.retired_at IS 'Set for a former destination.';
COMMENT ON COLUMN audit.cursor.stopped_at IS 'When until_seq was set.';
COMMENT ON COLUMN audit.cursor.again IS 'Set by a replay: send even what the destination holds.';

CREATE TABLE audit.setting (name text PRIMARY KEY, value text NOT NULL);
COMMENT ON TABLE audit.setting IS 'The settings made with audit_set.';

CREATE SEQUENCE audit.table_id AS integer;
COMMENT ON SEQUENCE audit.table_id IS 'Gives each audited table and function its table_id.';

-- Columns are named and not numbered, because a restore renumbers them. A regclass would not load without its table.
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
COMMENT ON COLUMN audit.rule.tbl IS
    'NULL once the table is dropped. It holds only in shape''s home: see audit.located.';
COMMENT ON COLUMN audit.rule.fields IS 'NULL is every column. It is empty when all that it named have been dropped.';
COMMENT ON COLUMN audit.rule.model IS 'The table''s last name.';
COMMENT ON COLUMN audit.rule.shape IS 'The table''s definition as last seen, which tells what a DDL command changed.';
COMMENT ON COLUMN audit.rule.listed_as IS 'The item of mandatory_models that the table was found under.';

CREATE TABLE audit.rule_options (table_id integer PRIMARY KEY, options jsonb NOT NULL);
COMMENT ON TABLE audit.rule_options IS 'The options that have no column in audit.rule, if a rule sets any.';

CREATE TABLE audit.suspended (table_id integer PRIMARY KEY, state text NOT NULL);
COMMENT ON TABLE audit.suspended IS 'The rules that gave way when their table was attached, and the state to resume in.';

SELECT pg_catalog.pg_extension_config_dump('audit.trail', '');
SELECT pg_catalog.pg_extension_config_dump('audit.head', '');
SELECT pg_catalog.pg_extension_config_dump('audit.pending', '');
SELECT pg_catalog.pg_extension_config_dump('audit.entry', '');
SELECT pg_catalog.pg_extension_config_dump('audit.cursor', '');
-- Leave to destroy one trail is no leave to destroy its copy.
SELECT pg_catalog.pg_extension_config_dump('audit.setting', $$WHERE name <> 'allow_drop'$$);
SELECT pg_catalog.pg_extension_config_dump('audit.rule', '');
SELECT pg_catalog.pg_extension_config_dump('audit.rule_options', '');
SELECT pg_catalog.pg_extension_config_dump('audit.suspended', '');
SELECT pg_catalog.pg_extension_config_dump('audit.table_id', '');
