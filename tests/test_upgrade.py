"""From a real 0.1.0 to this version: the package, a restart, and then ALTER EXTENSION."""

import pytest

from harness import check_chain, read_lines, wait_until
from harness.follow import Follower
from harness.past import assert_whole
from harness.sample import Sample, assert_goes_on

UPDATE = "ALTER EXTENSION audit UPDATE"
DEPENDENTS = """
    CREATE VIEW recent AS SELECT l.*, r.enabled FROM audit.log l JOIN audit.rules r USING (table_id);
    CREATE VIEW health AS SELECT * FROM audit.status, audit_verify(), audit.mandatory;
    CREATE TABLE kept (entry audit.log);
    CREATE FUNCTION story(id int) RETURNS SETOF audit.log BEGIN ATOMIC SELECT * FROM audit_history('person', id); END;
    CREATE PROCEDURE watch(tbl regclass) BEGIN ATOMIC SELECT audit_add_rule(tbl); SELECT audit_snapshot(tbl); END"""


def test_a_live_trail_with_a_backlog_and_dependents(earlier, endpoint):
    cluster = earlier.cluster()
    sample = Sample(cluster, cluster.folder / "audit.jsonl")
    db = sample.db
    assert db.one("SELECT extversion FROM pg_extension WHERE extname = 'audit'") == "0.1.0"
    db.sql(DEPENDENTS)
    # With no worker, these stay unsealed and undelivered across the update.
    db.post_to(endpoint.url)
    db.audit("backlog")
    db.sql("INSERT INTO backlog SELECT generate_series(1, 50)")
    earlier.install_this_version(db)
    db.sql(f"{UPDATE}; INSERT INTO backlog VALUES (51)")
    assert db.status("db")["backlog"] > 51
    sample.preload(True)
    db.flush()

    assert db.lines()[: len(sample.lines)] == sample.lines
    assert db.column("SELECT coalesce(method, action) FROM story(42)") == ["create", "write", "enroll", "write"]
    assert db.one("SELECT count(*) FROM recent WHERE model = 'public.backlog'") == 51
    assert_goes_on(db)
    db.sql("CREATE TABLE last AS SELECT 1 AS id; CALL watch('last')")
    db.flush()
    # The file has the values of the sample's erased record too.
    assert [entry["hash"] for entry in check_chain(read_lines(sample.file))] == [entry["hash"] for entry in db.log()]
    assert endpoint.lines() == db.lines()
    assert db.events("tamper") == []
    assert_whole(db)


@pytest.mark.parametrize("preload", [True, False])
def test_the_new_library_on_the_old_schema_records_and_guards_and_says_that_the_update_is_due(earlier, preload):
    db = earlier.cluster(preload=preload).create_db()
    db.set(mandatory_models="person, born")
    db.sql("""CREATE TABLE person (id int PRIMARY KEY, name text); CREATE TABLE tree (id int) PARTITION BY LIST (id);
        CREATE TABLE leaf PARTITION OF tree FOR VALUES IN (1); SELECT audit_add_rule('tree');
        INSERT INTO person VALUES (1, 'a'), (2, 'b')""")
    assert "is due" not in db.cluster.log()
    earlier.install_this_version(db)
    for statement in (
        "UPDATE person SET name = 'c'; ALTER TABLE person RENAME name TO called; DELETE FROM person WHERE id = 2",
        "INSERT INTO tree VALUES (1); TRUNCATE leaf; CREATE TABLE other PARTITION OF tree DEFAULT",
        "INSERT INTO tree VALUES (2); CREATE TABLE born AS SELECT 1 AS id",
        "CREATE TABLE later (id int); INSERT INTO later VALUES (1)",
        "SELECT audit_add_rule('later'), audit_snapshot('later')",
    ):
        db.sql(statement)
    db.fails("42501", "DROP TABLE person")
    follower = Follower(db)
    follower.follow(db.log())
    assert follower.compare() == (["public.born", "public.later", "public.person", "public.tree"], {}, [])
    assert db.column("SELECT method FROM audit_history('person', 2)") == ["create", "write", "unlink"]
    assert db.one("SELECT audit_erase('person', 2, 'asked')") == 3
    assert 'database "registry" is at version 0.1.0, and the update to' in db.cluster.log()
    assert "could not" not in db.cluster.log()

    db.sql(UPDATE)
    db.cluster.restart()
    db.reconnect()
    since = len(db.cluster.log())
    db.sql("INSERT INTO person VALUES (3)")
    assert db.entries()[-1]["res_id"] == 3
    assert "is due" not in db.cluster.log()[since:]
    assert_whole(db)


def test_the_update_needs_the_new_library(earlier):
    db = earlier.cluster().create_db()
    earlier.install_this_version(db, restart=False)
    db.fails("55000", UPDATE, match="Restart the server")


def test_the_update_waits_for_no_writer_and_open_connections_go_on(earlier):
    db = earlier.cluster().create_db()
    db.audit()
    earlier.install_this_version(db)
    writer, idle = db.connect(), db.connect()
    idle.sql("ALTER TABLE person ADD a int; SELECT audit_history('person', 1)")
    writer.sql("BEGIN; INSERT INTO person VALUES (1)")
    db.sql(f"BEGIN; SET LOCAL lock_timeout = '10 s'; SAVEPOINT as_psql_may; {UPDATE}")
    db.connect().sql("SET lock_timeout = '10 s'; INSERT INTO person VALUES (2)")
    db.sql("COMMIT")
    writer.sql("COMMIT")
    idle.sql("ALTER TABLE person ALTER id TYPE bigint USING id + 10")
    assert {change[1] for change in db.changes()} == {1, 2}
    assert db.log("method = 'ddl'")[-1]["extra_data"]["changes"][-1] == {"change": "rewrite_key"}


def test_users_grants_outlast_the_update_and_stay_in_dumps(earlier):
    db = earlier.cluster().create_db()
    db.new_role("report", "USAGE ON SCHEMA audit", "SELECT ON audit.log", "SELECT (seq) ON audit.entry")
    db.sql("REVOKE SELECT ON audit.settings FROM audit_user; REVOKE EXECUTE ON FUNCTION audit_flush FROM PUBLIC")
    db.sql("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO report")
    db.sql("ALTER DEFAULT PRIVILEGES GRANT ALL ON ROUTINES TO report")

    def grants():
        dump = db.cluster.run("pg_dump", "--schema-only", db.name).stdout
        lines = [line for line in dump.splitlines() if line.startswith(("GRANT", "REVOKE"))]
        # Anyone may call a public function, and a new one gets the default privileges as in a fresh install.
        return [line for line in lines if not line.startswith("GRANT ALL ON FUNCTION public.")]

    before = grants()
    assert len(before) == 5
    earlier.install_this_version(db)
    db.sql(UPDATE)
    assert grants() == before
    assert not db.one("SELECT has_table_privilege('report', 'audit.suspended', 'SELECT')")
    assert not db.one("SELECT has_function_privilege('report', 'audit.visit(regclass)', 'EXECUTE')")


def test_a_refusal_that_the_first_release_called_edited_is_whole(earlier):
    db = earlier.cluster().create_db()
    db.set(mandatory_models="person")
    app = db.new_role("app", "CREATE ON SCHEMA public")
    app.sql("CREATE TABLE person (); SET audit.user_login = E'app\\n'")
    app.fails("42501", "DROP TABLE person")
    wait_until(lambda: db.events("refused"), "the refusal")
    assert db.one("SELECT problem FROM audit_verify()").startswith("edited")
    earlier.install_this_version(db)
    assert_whole(db)
    check_chain(db.lines())
