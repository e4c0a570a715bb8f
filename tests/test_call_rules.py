"""The rules of functions: who may change them, and what they outlast."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_until
from test_calls import ADD, arguments, calls, watch


def rule_entries(db):
    entries = db.log("model = 'audit.rule'")
    return [(entry["method"], entry.get("new_values", {}).get("log_arguments")) for entry in entries]


def test_each_change_of_a_rule_is_an_entry_and_the_id_stays(db):
    table_id = watch(db, ADD, log_arguments=False)
    for log_arguments in (False, True):
        assert db.one("SELECT audit_add_function('add(int, int)', %s)", log_arguments) == table_id
    assert db.rows("TABLE audit.functions") == [(table_id, "public.add", "add(integer,integer)", True)]
    db.sql("SELECT audit_remove_function('add(int, int)')")
    db.sql("SELECT add(1, 2)")
    assert db.rows("TABLE audit.functions") == calls(db) == []
    db.fails("42704", "SELECT audit_remove_function('add(int, int)')", match="add(integer,integer)")
    assert db.one("SELECT audit_add_function('add(int, int)')") == table_id
    assert rule_entries(db) == [("create", False), ("write", True), ("unlink", None), ("create", False)]


def test_a_change_reaches_open_connections_and_all_that_they_have_cached(db):
    db.sql(
        f"""{ADD};
        CREATE FUNCTION wrap(n int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN add(n, 2); END';
        CREATE DOMAIN small AS int CHECK (add(VALUE, 3) < 100);
        CREATE TABLE t (n int CHECK (add(n, 4) < 100))"""
    )
    other = db.connect()
    other.sql("SET plan_cache_mode = force_generic_plan; PREPARE q (int) AS SELECT add($1, 1)")

    def use(n):
        other.sql(f"EXECUTE q({n}); SELECT wrap({n}); SELECT '{n}'::small; INSERT INTO t VALUES ({n})")

    use(1)
    db.sql("SELECT audit_add_function('add(int, int)', true)")
    use(2)
    db.sql("SELECT audit_remove_function('add(int, int)')")
    use(3)
    assert arguments(db) == [{"a": 2, "b": b} for b in (1, 2, 3, 4)]


@pytest.mark.parametrize("is_new", [False, True], ids=["in an old extension", "in a new one"])
@pytest.mark.parametrize("is_prepared", [False, True])
def test_a_first_rule_reaches_connections_that_come_while_it_is_being_added(db, is_prepared, is_new):
    db = db.cluster.create_db("other", extension=not is_new)
    db.sql(ADD)
    db.connect().sql("SELECT add(0, 0)")
    db.sql("BEGIN" + "; CREATE EXTENSION audit" * is_new)
    db.sql("SELECT audit_add_function('add(int, int)', true)" + "; PREPARE TRANSACTION 'p'" * is_prepared)
    early = db.connect()
    early.sql("SELECT add(1, 1)")
    db.sql("COMMIT PREPARED 'p'" if is_prepared else "COMMIT")
    db.connect().sql("SELECT add(2, 2)")
    early.sql("SELECT add(3, 3)")
    assert arguments(db) == [{"a": 2, "b": 2}, {"a": 3, "b": 3}]


def test_a_new_connection_reads_none_of_our_tables_where_no_rule_concerns_it(db):
    db.sql(f"{ADD}; CREATE TABLE t (n int)")
    locks = "SELECT relation::regclass::text FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation'"

    def locked():
        new = db.connect()
        new.sql("BEGIN; INSERT INTO t VALUES (add(1, 1))")
        return [name for name in new.column(locks) if name.startswith("audit.")]

    # This makes the server forget what earlier connections have found.
    db.sql("CREATE DATABASE other")
    assert locked() == ["audit.trail"]
    assert locked() == []


def test_a_rule_holds_within_its_transaction_and_goes_with_a_rollback(db):
    db.sql(ADD)
    db.sql("BEGIN; SELECT audit_add_function('add(int, int)', true); SELECT add(1, 1); ROLLBACK")
    db.sql("SELECT add(2, 2)")
    db.sql("BEGIN; SELECT audit_add_function('add(int, int)', true); SELECT add(3, 3); COMMIT")
    assert arguments(db) == [{"a": 3, "b": 3}]


def test_a_rule_is_for_one_overload(db):
    watch(db, ADD)
    db.sql("CREATE FUNCTION add(a text, b text) RETURNS text LANGUAGE sql AS 'SELECT a || b'")
    db.sql("SELECT add('x', 'y'), add(1, 2)")
    assert arguments(db) == [{"a": 1, "b": 2}]


def test_a_rule_follows_replacement_and_every_rename(db):
    db.sql("CREATE SCHEMA s; CREATE TABLE kind (n int)")
    table_id = watch(db, "CREATE FUNCTION f(kind[]) RETURNS int LANGUAGE sql AS 'SELECT 1'")
    other = db.connect()
    steps = [
        ("CREATE OR REPLACE FUNCTION f(k kind[]) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 2; END'", "public.f"),
        ('ALTER FUNCTION f RENAME TO "Pay ""out"""', 'public."Pay ""out"""'),
        ('ALTER ROUTINE "Pay ""out""" SET SCHEMA s', 's."Pay ""out"""'),
        ('ALTER SCHEMA s RENAME TO "Sales EU"', '"Sales EU"."Pay ""out"""'),
        ("ALTER TABLE kind RENAME TO sort", '"Sales EU"."Pay ""out"""'),
    ]
    for command, model in steps:
        db.sql(command)
        assert other.one(f"SELECT {model}(NULL)") == 2
    assert calls(db) == [(model, {"k": None}) for _, model in steps]
    assert {entry["table_id"] for entry in db.log("method = 'call'")} == {table_id}
    assert rule_entries(db) == [("create", True)] + [("write", True)] * 4


def test_a_rename_waits_for_a_rule_that_is_being_added(db):
    db.sql(ADD)
    renamer, observer = db.connect(), db.connect()
    with ThreadPoolExecutor() as pool:
        with db.transaction():
            db.sql("SELECT audit_add_function('add(int, int)')")
            rename = pool.submit(renamer.sql, "ALTER FUNCTION add RENAME TO plus")
            waiting = "SELECT cardinality(pg_blocking_pids(%s))"
            wait_until(lambda: observer.one(waiting, renamer.conn.info.backend_pid), "the rename to wait")
        rename.result()
    db.sql("SELECT plus(1, 2)")
    assert calls(db) == [("public.plus", None)]


def test_names_and_values_outside_ascii_are_kept_in_any_encoding(db):
    db = db.cluster.create_db("latin", "ENCODING LATIN1 TEMPLATE template0")
    watch(db, "CREATE FUNCTION été(côté text) RETURNS text LANGUAGE sql AS 'SELECT côté'")
    assert db.one("SELECT été('à')") == "à"
    assert calls(db) == [('public."été"', {"côté": "à"})]


def test_a_function_works_on_once_the_extension_is_dropped(db):
    watch(db, ADD)
    other = db.connect()
    other.sql("PREPARE q AS SELECT add(1, 2); EXECUTE q")
    db.set(allow_drop="on")
    db.sql("DROP EXTENSION audit CASCADE")
    assert other.one("EXECUTE q") == 3
    db.sql("CREATE EXTENSION audit")
    assert other.one("EXECUTE q") == 3
    assert calls(db) == []


@pytest.mark.parametrize("drop", ["DROP FUNCTION s.add", "DROP SCHEMA s CASCADE", "DROP OWNED BY maker CASCADE"])
def test_dropping_a_function_ends_its_rule_with_an_entry(db, drop):
    db.sql("CREATE SCHEMA s")
    maker = db.new_role("maker")
    watch(db, ADD.replace("add(", "s.add("))
    db.sql("ALTER SCHEMA s OWNER TO maker; ALTER FUNCTION s.add OWNER TO maker")
    maker.sql(drop)
    db.sql(f"CREATE SCHEMA IF NOT EXISTS s; {ADD.replace('add(', 's.add(')}; SELECT s.add(1, 2)")
    assert db.rows("TABLE audit.functions") == calls(db) == []
    assert [(entry["method"], entry["db_user"]) for entry in db.log("model = 'audit.rule'")][1:] == [
        ("unlink", "maker")
    ]


def test_a_rule_survives_dump_and_restore_which_invent_no_call(db):
    table_id = watch(db, ADD)
    db.sql("CREATE TABLE t (n int CHECK (add(n, 0) > 0)); INSERT INTO t VALUES (1)")
    db.sql("CREATE MATERIALIZED VIEW v AS SELECT add(n, 1) FROM t")
    before = calls(db)
    copy = db.cluster.create_db("copy", extension=False)
    db.cluster.psql(db.cluster.run("pg_dump", db.name).stdout, database="copy")
    assert calls(copy) == before
    copy.sql("SELECT add(2, 2)")
    copy.sql("ALTER FUNCTION add RENAME TO plus; SELECT plus(3, 3)")
    assert calls(copy) == [*before, ("public.add", {"a": 2, "b": 2}), ("public.plus", {"a": 3, "b": 3})]
    assert copy.rows("SELECT table_id, fn::text FROM audit.functions") == [(table_id, "plus(integer,integer)")]


def test_a_rule_survives_pg_upgrade(new_cluster, installation):
    old, new = new_cluster(), new_cluster(start=False, make_data=installation.initdb)
    db = old.create_db()
    watch(db, ADD)
    db.flush()
    old.stop()
    new.run("pg_upgrade", "--no-sync", "-b", installation.bindir, "-d", old.data, "-D", new.data, "-p", old.port)
    db = new.start().connect(db.name)
    db.sql("SELECT add(1, 1)")
    db.sql("ALTER FUNCTION add RENAME TO plus; SELECT plus(2, 2)")
    assert calls(db) == [("public.add", {"a": 1, "b": 1}), ("public.plus", {"a": 2, "b": 2})]


def test_a_manager_needs_execute_and_nobody_else_changes_a_rule(db):
    db.sql(f"{ADD}; REVOKE EXECUTE ON FUNCTION add FROM PUBLIC")
    manager = db.new_role("manager", "audit_manager")
    manager.fails("42501", "SELECT audit_add_function('add(int, int)')", match="EXECUTE")
    db.sql("GRANT EXECUTE ON FUNCTION add TO PUBLIC")
    manager.sql("SELECT audit_add_function('add(int, int)')")
    reader = db.new_role("reader", "audit_user", "pg_write_all_data")
    reader.fails("42501", "SELECT audit_remove_function('add(int, int)')")
    reader.fails("42501", "DELETE FROM audit.function_rule")
    assert reader.column("SELECT model FROM audit.functions") == ["public.add"]


def test_what_cannot_be_recorded_is_refused(db):
    db.sql(
        f"""{ADD}; CREATE AGGREGATE total(int) (SFUNC = add, STYPE = int);
        CREATE FUNCTION pg_temp.f() RETURNS int LANGUAGE sql AS 'SELECT 1'"""
    )
    for function, reason in [
        ("total(int)", "aggregate"),
        ("pg_temp.f()", "temporary"),
        ("lpad(text, int)", "built into"),
        ("audit.function_home()", "audit extension"),
        ("audit_flush(interval)", "in C"),
    ]:
        db.fails("42809", "SELECT audit_add_function(%s)", function, match=reason)
    db.fails("42883", "SELECT audit_add_function(4000000000::oid)")
    db.fails("22004", "SELECT audit_add_function(NULL)")
    db.fails("22004", "SELECT audit_add_function('add(int, int)', NULL)")


def test_without_preloading_a_rule_is_refused(new_cluster):
    db = new_cluster(preload=False).create_db()
    db.sql(ADD)
    db.fails("55000", "SELECT audit_add_function('add(int, int)')", match="shared_preload_libraries")


def test_a_function_with_no_rule_is_still_inlined(db):
    watch(db, "CREATE FUNCTION other() RETURNS int LANGUAGE sql AS 'SELECT 1'")
    db.sql(ADD)
    assert "(n + 1)" in str(db.column("EXPLAIN VERBOSE SELECT add(n, 1) FROM generate_series(1, 2) n"))
