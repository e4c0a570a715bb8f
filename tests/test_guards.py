"""What even a superuser cannot do to the extension, and what the worker finds when the catalog is edited."""

import pytest

from harness import check_chain, wait_until

DENIED = "42501"


@pytest.fixture
def trail(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1)")
    db.flush()
    return db


def tampering(db, count=1):
    """Starts a round of the worker's, and waits for its findings."""
    db.sql("SELECT pg_reload_conf()")
    return wait_until(lambda: len(found := db.events("tamper")) >= count and found, "a tamper entry")


@pytest.mark.parametrize("mode", ["origin", "replica"])
def test_a_superuser_cannot_write_the_trails_tables(trail, mode):
    before = trail.lines()
    trail.sql(f"SET session_replication_role = {mode}")
    tables = trail.rows("""SELECT attrelid::regclass::text, quote_ident(attname) FROM pg_attribute JOIN pg_class c
        ON c.oid = attrelid WHERE relnamespace = 'audit'::regnamespace AND relkind = 'r' AND attnum = 1""")
    assert len(tables) >= 8
    for table, column in tables:
        for edit in (
            "INSERT INTO {0} TABLE {0}",
            "COPY {0} FROM '/dev/null'",
            "UPDATE {0} SET {1} = {1}",
            "DELETE FROM {0}",
            "TRUNCATE {0}",
            "MERGE INTO {0} USING person ON true WHEN MATCHED THEN DELETE",
        ):
            trail.fails(DENIED, edit.format(table, column), match=table)
    trail.fails(DENIED, "DELETE FROM audit.unpacked", match="audit.entry")
    trail.fails("55000", "DELETE FROM audit.sealed")
    trail.fails("0A000", "DELETE FROM audit.packed")
    assert trail.lines()[: len(before)] == before
    trail.sql("SELECT audit_disable_rule('person')")
    assert trail.one("SELECT enabled FROM audit.rules") is False


def test_a_superuser_cannot_call_what_needs_the_permit(trail):
    for call in (
        "remove_rule('person')",
        "patrol() FROM audit.emit('x')",
        "drop_trigger(1)",
        "enable_trigger(1)",
        "put_event_trigger('a', 'b', 'c')",
    ):
        trail.fails(DENIED, f"SELECT audit.{call}")


def test_the_extensions_objects_cannot_be_changed(trail):
    trail.sql("CREATE TABLE parent (LIKE audit.awaited) PARTITION BY LIST (restore)")
    for attempt in (
        "ALTER TABLE audit.entry DISABLE TRIGGER ALL",
        "ALTER TABLE audit.entry ALTER db_user TYPE text USING 'nobody'",
        "ALTER TABLE audit.entry ENABLE ROW LEVEL SECURITY",
        "ALTER TABLE audit.pending SET UNLOGGED",
        "ALTER TABLE audit.entry RENAME TO other",
        "ALTER TABLE audit.entry RENAME hash TO other",
        "ALTER TABLE audit.entry SET SCHEMA public",
        "ALTER TABLE parent ATTACH PARTITION audit.awaited DEFAULT",
        "ALTER SEQUENCE audit.table_id RESTART",
        "ALTER SCHEMA audit RENAME TO other",
        "ALTER FUNCTION audit.capture RENAME TO other",
        "ALTER FUNCTION audit.patrol SET SCHEMA public",
        "ALTER FUNCTION audit_flush SET search_path = public",
        "CREATE OR REPLACE FUNCTION audit.patrol() RETURNS text RETURN ''",
        "CREATE OR REPLACE FUNCTION audit_reset(name text) RETURNS void LANGUAGE sql AS ''",
        "CREATE OR REPLACE VIEW audit.settings AS SELECT ''::text AS name, ''::text AS value, ''::text AS source",
        "CREATE FUNCTION audit.home(int = 0) RETURNS text RETURN ''",
        "CREATE TABLE child () INHERITS (audit.entry)",
        "CREATE TABLE pin (seq bigint REFERENCES audit.entry)",
        "CREATE INDEX ON audit.pending (txid)",
        "CREATE RULE quiet AS ON INSERT TO audit.rule DO INSTEAD NOTHING",
        "CREATE TRIGGER mine BEFORE UPDATE ON audit.rule EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        "DROP TRIGGER audit_guard ON audit.entry",
        "DROP INDEX audit.entry_record",
        "ALTER EVENT TRIGGER audit_ddl_command_end DISABLE",
        "ALTER EVENT TRIGGER audit_ddl_command_start ENABLE",
        "ALTER EXTENSION audit DROP TABLE audit.entry",
        "ALTER EXTENSION audit ADD TABLE person",
        "DROP SCHEMA public CASCADE",
        "DROP SCHEMA audit CASCADE",
    ):
        trail.fails((DENIED, "2BP01"), attempt, match="audit")
    check_chain(trail.lines())


def test_the_trail_can_be_maintained(trail):
    for command in (
        "VACUUM (FULL, ANALYZE) audit.entry",
        "REINDEX TABLE audit.entry",
        "REINDEX TABLE CONCURRENTLY audit.entry",
        "ALTER TABLE audit.entry SET (autovacuum_vacuum_scale_factor = 0.01), SET TABLESPACE pg_default",
        "CREATE VIEW mine AS TABLE audit.log; CREATE TABLE archive AS TABLE audit.log",
        "GRANT SELECT ON audit.log TO pg_monitor",
    ):
        trail.sql(command)
    trail.sql("INSERT INTO person VALUES (2)")
    assert len(trail.changes()) == 2
    assert trail.events("refused") == []


def test_the_role_that_installed_it_can_be_retired(db):
    other = db.cluster.create_db("other", extension=False)
    other.sql("CREATE ROLE installer SUPERUSER; SET ROLE installer; CREATE EXTENSION audit; RESET ROLE")
    other.sql("REASSIGN OWNED BY installer TO postgres; DROP OWNED BY installer; DROP ROLE installer")
    other.audit()


def test_dropping_the_extension_takes_a_step_that_is_delivered_first(trail, folder):
    file = trail.write_to(folder / "audit.jsonl")
    trail.fails(DENIED, "DROP EXTENSION audit CASCADE", match="allow_drop")
    trail.fails(DENIED, "SELECT audit_set('allow_drop', 'on'); DROP EXTENSION audit CASCADE", match="of its own")
    trail.set(allow_drop="on")
    trail.new_role("deputy", "postgres").fails(DENIED, "DROP EXTENSION audit CASCADE", match="superuser")
    trail.sql("DROP EXTENSION audit CASCADE")
    assert b'"allow_drop"' in file.read_bytes()
    trail.sql("INSERT INTO person VALUES (2); ALTER TABLE person ADD age int; CREATE EXTENSION audit")
    trail.sql("DROP EXTENSION audit")


def test_alter_system_cannot_outrank_the_config_file(new_cluster):
    cluster = new_cluster()
    db = cluster.create_db(extension=False)
    for attempt in ("SET audit.backend_file = off", 'SET "Audit".node = x', "RESET audit.node"):
        db.fails(DENIED, f"ALTER SYSTEM {attempt}", match="audit.")
    for value in ("''", "auto_explain", "'audit, auto_explain'", "'/elsewhere/audit'"):
        db.fails(DENIED, f"ALTER SYSTEM SET shared_preload_libraries = {value}", match="shared_preload_libraries")
    db.sql("ALTER SYSTEM SET shared_preload_libraries = auto_explain, '$libdir/audit'")
    db.sql("ALTER SYSTEM SET work_mem = '8MB'")
    db.sql("ALTER SYSTEM RESET ALL")

    db.sql("ALTER SYSTEM SET shared_preload_libraries = audit")
    cluster.configure({"shared_preload_libraries": ""})
    for attempt in ("RESET ALL", "RESET shared_preload_libraries", "SET shared_preload_libraries TO DEFAULT"):
        db.fails(DENIED, f"ALTER SYSTEM {attempt}", match="shared_preload_libraries")


def test_ddl_is_refused_while_event_triggers_are_off(trail, installation):
    if installation.major < 17:
        pytest.skip("the setting is new in 17")
    trail.fails(DENIED, "SET event_triggers = off; DROP TABLE person", match="event_triggers")
    midway = "ALTER TABLE person ADD x text DEFAULT set_config('event_triggers', 'off', true)"
    trail.fails(DENIED, midway, match="event_triggers")


def test_a_refusal_is_recorded_although_it_rolls_back_and_a_flood_is_bounded(trail):
    editor = trail.new_role("editor", "pg_write_all_data")
    editor.fails(DENIED, "DELETE FROM audit.entry")
    [entry] = wait_until(lambda: trail.events("refused"), "the refused entry")
    assert entry["db_user"] == "editor"
    assert entry["extra_data"]["error"] == 'cannot delete from table "audit.entry"'
    editor.sql("""DO $$ BEGIN FOR i IN 1..5000 LOOP
        BEGIN DELETE FROM audit.entry; EXCEPTION WHEN insufficient_privilege THEN END;
    END LOOP; END $$""")
    wait_until(lambda: len(trail.events("refused")) > 1, "the flood's entries")
    assert len(trail.events("refused")) < 500


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE pg_trigger SET tgenabled = 'D' WHERE tgname = 'audit_capture'",
        "UPDATE pg_trigger SET tgfoid = 'suppress_redundant_updates_trigger'::regproc WHERE tgname = 'audit_capture'",
        "DELETE FROM pg_trigger WHERE tgname = 'audit_capture'",
        "UPDATE pg_class SET relhastriggers = false WHERE relname = 'person'",
        "DROP TRIGGER audit_capture ON person",
    ],
)
def test_the_worker_repairs_a_trigger_and_says_so(trail, edit):
    trail.sql(edit)
    [entry] = tampering(trail)
    assert entry["table_id"] == trail.one("SELECT table_id FROM audit.rules")
    assert entry["extra_data"]["triggers"][0]["trigger"] == "audit_capture"
    trail.connect().sql("SET session_replication_role = replica; INSERT INTO person VALUES (2)")
    assert len(trail.changes()) == 2


def test_a_busy_table_is_reported_before_it_can_be_repaired(trail):
    holder = trail.connect()
    holder.sql("BEGIN; LOCK person IN ROW EXCLUSIVE MODE")
    trail.sql("UPDATE pg_trigger SET tgenabled = 'D' WHERE tgname = 'audit_capture'")
    assert tampering(trail)[0]["extra_data"]["repaired"] is False
    holder.sql("COMMIT; SELECT pg_reload_conf()")
    wait_until(lambda: trail.events("tamper")[-1]["extra_data"]["repaired"], "the repair")


def test_changing_a_rule_does_not_cover_up_an_edit(trail):
    trail.sql("UPDATE pg_trigger SET tgenabled = 'D' WHERE tgname = 'audit_capture'; SELECT audit_add_rule('person')")
    assert len(trail.events("tamper")) == 1


def test_the_worker_puts_the_guards_back(trail):
    trail.sql("""
        UPDATE pg_trigger SET tgenabled = 'D' WHERE tgname = 'audit_guard' AND tgrelid = 'audit.entry'::regclass;
        UPDATE pg_event_trigger SET evtenabled = 'D' WHERE evtname = 'audit_ddl_command_end'""")
    [entry] = tampering(trail)
    assert [fault["trigger"] for fault in entry["extra_data"]["triggers"]] == ["audit_guard", "audit_ddl_command_end"]
    later = trail.connect()
    later.fails(DENIED, "DELETE FROM audit.entry")
    later.fails(DENIED, "ALTER EVENT TRIGGER audit_ddl_command_end DISABLE")
    later.sql("ALTER TABLE person ADD age int")
    assert len(trail.log("method = 'ddl'")) == 1
