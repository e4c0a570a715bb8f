"""Who an entry says wrote it, and who may read and manage the trail."""

from datetime import UTC, datetime

import pytest

from harness import REFUSAL, check_chain, pgbouncer, wait_until

DENIED = "42501"


def own_tables(db):
    return db.column("SELECT 'audit.' || quote_ident(tablename) FROM pg_tables WHERE schemaname = 'audit'")


def test_an_entry_says_when_where_and_who(new_cluster):
    db = new_cluster(conf={"listen_addresses": "127.0.0.1", "audit.node": "north-1"}).create_db()
    db.audit()
    db.new_role("app", "INSERT ON person")
    app = db.connect("app", host="127.0.0.1", application_name="intake")
    before = datetime.now(UTC)
    with app.transaction():
        app.sql("""SET LOCAL audit.user_id = '7'; SET LOCAL audit.user_login = 'clerk';
                   SET LOCAL audit.context = '{"request": "r-1"}'; INSERT INTO person VALUES (1)""")
        txid = int(app.one("SELECT pg_current_xact_id()::text"))
    [entry] = db.entries()
    expected = {
        "node": "north-1",
        "database": "registry",
        "txid": txid,
        "user_id": "7",
        "user_login": "clerk",
        "db_user": "app",
        "db_role": "app",
        "application": "intake",
        "context": {"request": "r-1"},
    }
    assert {key: entry[key] for key in expected} == expected
    assert str(entry["client_addr"]) == "127.0.0.1"
    assert before <= entry["ts"] <= datetime.now(UTC)
    line = check_chain(db.lines())[entry["seq"] - 1]
    assert {key: line[key] for key in expected} == {**expected, "user_id": 7}
    assert line["ts"] == entry["ts"].isoformat(timespec="microseconds")


def test_user_id_is_a_json_number_only_where_it_is_a_plain_integer(db):
    db.audit("t", "id serial PRIMARY KEY")
    ids = {"7": 7, "007": "007", "1e3": "1e3", "u-7": "u-7", 'a"\n': 'a"\n'}
    for claimed in ids:
        db.sql("SET LOCAL audit.user_id = %s; INSERT INTO t DEFAULT VALUES", claimed)
    assert [entry["user_id"] for entry in db.entries()] == list(ids)
    assert [e["user_id"] for e in check_chain(db.lines()) if e["model"] == "public.t"] == list(ids.values())


def test_a_context_that_is_not_json_is_refused_when_it_is_set(db):
    db.audit()
    db.fails("22", "SET audit.context = '{broken'", match="audit.context")
    db.sql("SET audit.context = '{\n\"a\": 1\n}'; INSERT INTO person VALUES (1)")
    assert db.entries()[0]["context"] == {"a": 1}
    assert not any(b"\n" in line for line in db.lines())


def test_db_user_is_who_logged_in_and_db_role_is_who_wrote(db):
    db.audit()
    db.new_role("clerk", "INSERT ON person")
    db.new_role("definer", "INSERT ON person")
    db.sql("CREATE FUNCTION put() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'INSERT INTO person VALUES (3)'")
    db.sql("ALTER FUNCTION put OWNER TO definer")
    app = db.new_role("app", "clerk")
    app.sql("SET ROLE clerk; INSERT INTO person VALUES (1); SELECT audit_log_action('enroll', 'person', 1)")
    app.sql("SELECT put()")
    db.connect().sql("SET SESSION AUTHORIZATION clerk; INSERT INTO person VALUES (4)")
    assert [(e["db_user"], e["db_role"], e["user_login"]) for e in db.entries()] == [
        ("app", "clerk", "app"),
        ("app", "clerk", "app"),
        ("app", "definer", "app"),
        ("postgres", "clerk", "postgres"),
    ]


def test_no_user_is_left_over_on_a_pooled_connection(db):
    db.audit()
    with pgbouncer(db.cluster) as port:
        first, second = db.connect(port=port), db.connect(port=port)
        first.sql("""BEGIN; SET LOCAL audit.user_login = 'clerk'; SET LOCAL audit.user_id = '7';
                     SET LOCAL audit.context = '{"a": 1}'; INSERT INTO person VALUES (1); COMMIT""")
        second.sql("INSERT INTO person VALUES (2)")
        assert first.one("SELECT pg_backend_pid()") == second.one("SELECT pg_backend_pid()")
    claims = [(e["user_login"], e.get("user_id"), e.get("context")) for e in db.entries()]
    assert claims == [("clerk", "7", {"a": 1}), ("postgres", None, None)]


@pytest.mark.parametrize("path", ["''", "mine, pg_temp, pg_catalog"])
def test_the_writers_search_path_has_no_effect(db, path):
    db.audit()
    app = db.new_role("app", "ALL ON person", "CREATE ON DATABASE registry", "audit_manager")
    app.sql(
        "CREATE SCHEMA mine; CREATE TEMP TABLE pg_class (); CREATE TEMP TABLE pending (); CREATE TEMP TABLE rule ()"
    )
    shadows = ["to_jsonb(anyelement)", "format(text, name, name)", "now()", "clock_timestamp()", "lower(text)"]
    for signature in [*shadows, "same(text, text)", "same(oid, oid)"]:
        app.sql(f"CREATE FUNCTION mine.{signature} RETURNS bool LANGUAGE plpgsql AS $$ BEGIN RAISE 'ran'; END $$")
    for kind in ("text", "oid"):
        app.sql(f"CREATE OPERATOR mine.= (FUNCTION = mine.same, LEFTARG = {kind}, RIGHTARG = {kind})")
    app.sql(f"SET search_path = {path}")
    app.sql("SELECT public.audit_add_rule('public.person', fields => '{id,name}')")
    app.sql("INSERT INTO public.person VALUES (1, 'a'); SELECT public.audit_log_action('enroll', 'public.person', 1)")
    assert db.changes() == [("create", 1, None, {"id": 1, "name": "a"}), ("enroll", 1, None, None)]


def test_a_writer_with_no_grant_is_recorded_and_can_do_nothing_else(db):
    db.audit()
    app = db.new_role("app", "ALL ON person")
    app.sql("INSERT INTO person VALUES (1)")
    for relation in [*own_tables(db), "audit.log", "audit.rules", "audit.settings", "audit.status"]:
        app.fails(DENIED, f"SELECT * FROM {relation}")
    for table in own_tables(db):
        app.fails(DENIED, f"DELETE FROM {table}")
    for call in ("add_rule('person')", "remove_rule('person')", "disable_rule('person')", "set('node', 'x')"):
        app.fails(DENIED, f"SELECT audit_{call}")
    assert [entry["db_user"] for entry in db.entries()] == ["app"]


def test_audit_user_reads_and_does_not_manage(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1)")
    reader = db.new_role("reader", "audit_user", "SELECT ON person")
    db.flush()
    assert reader.one("SELECT res_id FROM audit.log WHERE model = 'public.person'") == 1
    assert reader.one("SELECT count(*) FROM audit.rules") == 1
    assert reader.status("db")["backlog"] == 0
    check_chain(reader.lines())
    for call in ("add_rule('person')", "disable_rule('person')", "set('retention_days', '1')", "replay('file', 1)"):
        reader.fails(DENIED, f"SELECT audit_{call}")


def test_audit_manager_manages_the_tables_that_it_may_read_and_no_destination(db):
    db.audit("salary")
    db.sql("CREATE TABLE person (id int PRIMARY KEY)")
    manager = db.new_role("manager", "audit_manager", "SELECT ON person")
    for call in ("audit_add_rule", "audit_disable_rule", "audit_enable_rule", "audit_remove_rule"):
        manager.sql(f"SELECT {call}('person')")
        manager.fails(DENIED, f"SELECT {call}('salary')", match="salary")
    manager.set(retention_days=3650)
    for name in ("file_path", "http_url", "http_auth_header", "syslog_host", "signing_key_file", "tls_ca_file"):
        manager.fails(DENIED, "SELECT audit_set(%s, 'x')", name, match=name)
        manager.fails(DENIED, "SELECT audit_reset(%s)", name, match=name)
    assert [entry["db_role"] for entry in db.log("db_user = 'manager'")] == ["manager"] * 5


@pytest.mark.parametrize("role", ["audit_manager", "pg_write_all_data, pg_read_all_data"])
def test_nobody_edits_the_trail_by_hand(db, role):
    db.audit()
    db.sql("INSERT INTO person VALUES (1)")
    db.flush()
    before = db.lines()
    editor = db.new_role("editor", role)
    for table in own_tables(db):
        column = db.one(
            "SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = %s::regclass AND attnum = 1", table
        )
        for edit in ("DELETE FROM {}", "TRUNCATE {}", "INSERT INTO {} DEFAULT VALUES", "UPDATE {} SET {} = DEFAULT"):
            editor.fails(REFUSAL, edit.format(table, column))
    assert db.lines()[: len(before)] == before


@pytest.mark.parametrize("role", ["audit_user", "audit_manager"])
def test_an_unrelated_role_of_our_name_is_not_adopted(db, role):
    with db.cluster.admin() as admin:
        admin.sql("DROP DATABASE registry WITH (FORCE)")
        admin.sql(f"DROP ROLE audit_manager, audit_user; CREATE ROLE {role} LOGIN")
    db.cluster.create_db(extension=False).fails(REFUSAL, "CREATE EXTENSION audit", match=role)


def test_a_write_in_replica_mode_is_recorded(db):
    db.audit()
    db.connect().sql("SET session_replication_role = replica; INSERT INTO person VALUES (1); TRUNCATE person")
    assert [change[0] for change in db.changes()] == ["create", "truncate"]


@pytest.mark.parametrize("published", ["TABLE person", "ALL TABLES"])
def test_a_logical_subscriber_keeps_its_own_trail(new_cluster, published):
    cluster = new_cluster(conf={"wal_level": "logical", "wal_retrieve_retry_interval": "100ms"})
    source, copy = cluster.create_db("source"), cluster.create_db("copy")
    source.audit()
    copy.audit()
    source.sql(f"INSERT INTO person VALUES (1, 'a'); CREATE PUBLICATION everything FOR {published}")
    source.sql("SELECT pg_create_logical_replication_slot('copy', 'pgoutput')")
    copy.sql(
        "CREATE SUBSCRIPTION copy CONNECTION %s PUBLICATION everything WITH (create_slot = off)", cluster.dsn("source")
    )
    wait_until(lambda: copy.one("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel"), "the first copy")
    source.sql("UPDATE person SET name = 'b'; DELETE FROM person; TRUNCATE person")
    source.flush()
    source.sql("INSERT INTO person VALUES (2, 'last')")
    wait_until(lambda: copy.rows("SELECT FROM person WHERE id = 2"), "the last change")
    assert copy.changes() == source.changes()
    assert {entry["database"] for entry in check_chain(copy.lines())} == {"copy"}


def test_a_cascade_is_the_role_that_ran_the_statement(db):
    db.new_role("own", "CREATE ON SCHEMA public").sql("""CREATE TABLE parent (id int PRIMARY KEY);
        CREATE TABLE child (id int REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE);
        INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1)""")
    db.add_rule("child")
    db.new_role("app", "ALL ON parent").sql("UPDATE parent SET id = 2; DELETE FROM parent")
    assert [(entry["method"], entry["db_role"]) for entry in db.entries()] == [("write", "app"), ("unlink", "app")]


@pytest.mark.parametrize("login", ["app\n", "\x01" * 256])
def test_a_refusal_has_the_login_that_was_claimed_and_verifies(db, login):
    db.set(mandatory_models="person")
    app = db.new_role("app", "CREATE ON SCHEMA public")
    app.sql("CREATE TABLE person (); SET audit.user_login = %s; SET audit.user_id = %s", login, login)
    app.fails("42501", "DROP TABLE person")
    [refusal] = wait_until(lambda: db.events("refused"), "the refusal")
    assert (refusal["user_login"], refusal["user_id"], refusal["db_user"]) == (login, login, "app")
    assert db.one("SELECT ok FROM audit_verify()")
