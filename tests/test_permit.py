"""What the permit may do, and that the caller's snapshot and isolation level neither change it nor suffer from it."""

import pytest

from harness import wait_until

DENIED = "42501"
LEVELS = ["REPEATABLE READ", "SERIALIZABLE"]


def with_permit(db, body):
    """Gives audit_remove_rule another body, as a careless change to the extension would."""
    db.sql("UPDATE pg_proc SET prosrc = %s WHERE oid = 'audit.remove_rule'::regproc", body)
    return "SELECT audit_remove_rule('person')"


@pytest.mark.parametrize(
    ("body", "refusal"),
    [
        ("SELECT public.mine()", "cannot run function public.mine()"),
        ("SELECT public.inlined()", "cannot run function public.inlined()"),
        ("SELECT public.definer()", "cannot run function public.definer()"),
        ("SELECT 1::public.checked", "cannot run function public.mine()"),
        ("SELECT count(*) FROM public.person", 'cannot open "public.person"'),
        ("SELECT query_to_xml('TABLE public.person', true, true, '')", 'cannot open "public.person"'),
        ("DELETE FROM public.person", 'cannot open "public.person"'),
        ("ALTER ROLE own SUPERUSER", "cannot run a command"),
    ],
)
def test_it_stops_all_but_the_servers_functions_and_ours_on_our_tables(db, body, refusal):
    db.audit()
    db.new_role("own", "CREATE ON SCHEMA public").sql("""
        CREATE FUNCTION mine() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RAISE 'it ran'; END $$;
        CREATE FUNCTION inlined() RETURNS int IMMUTABLE RETURN 1;
        CREATE FUNCTION definer() RETURNS int SECURITY DEFINER RETURN 1;
        CREATE DOMAIN checked AS int CHECK (mine() = 0)""")
    db.fails(DENIED, with_permit(db, body), match=refusal)
    assert db.one("SELECT inlined(), definer(), current_user::text") == (1, 1, "postgres")


def test_no_function_gets_rights_in_another_way(db):
    assert db.column("SELECT proname FROM pg_proc WHERE prosecdef") == []


@pytest.mark.parametrize("level", LEVELS)
def test_the_transaction_keeps_its_snapshot_level_and_settings(db, level):
    db.audit()
    other, running = db.connect(), db.connect()
    running.sql("BEGIN; SAVEPOINT inner_one; INSERT INTO person VALUES (1)")
    db.sql(f"BEGIN ISOLATION LEVEL {level}; SET LOCAL DateStyle = German; SET LOCAL enable_seqscan = off")
    state = """SELECT pg_current_snapshot()::text, (SELECT count(*) FROM person),
        (SELECT array_agg(setting ORDER BY name) FROM pg_settings WHERE name !~ '^plpgsql')"""
    before = db.one(state)
    running.sql("COMMIT")
    other.sql("INSERT INTO person VALUES (2)")
    db.sql("ALTER TABLE person ADD a int")
    assert db.one(state) == before
    db.sql("SAVEPOINT before_error")
    db.fails("42703", "SELECT audit_add_rule('person', mask => '{none}')")
    db.sql("ROLLBACK TO before_error")
    assert db.one(state) == before
    db.sql("COMMIT")


def test_serializable_transactions_alter_different_tables(db):
    first, second = db.connect(), db.connect()
    for table in ("a", "b"):
        db.audit(table)
    db.sql("CREATE FUNCTION f() RETURNS int RETURN 1; SELECT audit_add_function('f()')")
    for connection, table in ((first, "a"), (second, "b")):
        connection.sql(f"BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO {table} VALUES (1); SELECT f()")
    for connection, table in ((first, "a"), (second, "b"), (first, "a"), (second, "b")):
        connection.sql(
            f"ALTER TABLE {table} DROP IF EXISTS more, ADD more int; INSERT INTO {table} SELECT 2 WHERE false"
        )
    assert db.column("SELECT relation::regclass::text FROM pg_locks WHERE mode = 'SIReadLock'") == []
    first.sql("COMMIT")
    second.sql("COMMIT")
    assert len(db.log("method = 'ddl'")) == 4


@pytest.mark.parametrize("order", ["{permit}; {skew}", "{skew}; {permit}"])
@pytest.mark.parametrize("fails", [False, True])
def test_a_real_conflict_is_still_found(db, order, fails):
    """Write skew, in transactions that get their id under the permit or have written before it."""
    db.sql("CREATE TABLE duty (id int, on_call bool); INSERT INTO duty VALUES (1, true), (2, true)")
    db.audit("a")
    db.audit("b")
    first, second = db.connect(), db.connect()
    for connection, table, id in ((first, "a", 1), (second, "b", 2)):
        permit = f"SELECT audit_disable_rule('{table}')"
        if fails:
            permit = f"""DO $$ BEGIN PERFORM audit_disable_rule('{table}'), audit_remove_rule(NULL);
                EXCEPTION WHEN null_value_not_allowed THEN END $$"""
        skew = f"SELECT count(*) FROM duty WHERE on_call; UPDATE duty SET on_call = false WHERE id = {id}"
        connection.sql(f"BEGIN ISOLATION LEVEL SERIALIZABLE; {order.format(permit=permit, skew=skew)}")
    first.sql("COMMIT")
    second.fails("40001", "COMMIT")


def test_a_serializable_transaction_that_is_terminated_under_the_permit_leaves_nothing(db):
    db.audit()
    db.sql("CREATE TABLE seen ()")
    waiter = db.connect()
    pid = waiter.one("SELECT pg_backend_pid()")
    waiter.sql("BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE seen")
    locks = "SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock'"
    assert db.one(locks) == 1
    waiter.fails("57P01", with_permit(db, f"SELECT pg_terminate_backend({pid}), pg_sleep(60)"))
    wait_until(lambda: db.one(locks) == 0, "its locks to go")


@pytest.mark.parametrize("level", LEVELS)
def test_an_old_snapshot_does_not_hide_a_function_rule(db, level):
    db.sql("CREATE FUNCTION f() RETURNS int RETURN 1; CREATE FUNCTION other() RETURNS int RETURN 1")
    db.sql("SELECT audit_add_function('other()')")
    old = db.connect()
    old.sql(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
    db.sql("SELECT audit_add_function('f()'); ALTER FUNCTION other RENAME TO another")
    old.sql("CREATE TEMP TABLE scratch (); ALTER FUNCTION f RENAME TO g; COMMIT")
    db.sql("SELECT g()")
    assert [entry["model"] for entry in db.log("method = 'call'")] == ["public.g"]


def test_a_type_and_an_access_method_of_another_extension_are_no_obstacle(db):
    db.sql("""CREATE TYPE vec;
        CREATE FUNCTION vec_in(cstring, oid, int) RETURNS vec STRICT IMMUTABLE LANGUAGE internal AS 'varcharin';
        CREATE FUNCTION vec_out(vec) RETURNS cstring STRICT IMMUTABLE LANGUAGE internal AS 'varcharout';
        CREATE FUNCTION size_in(cstring[]) RETURNS int STRICT IMMUTABLE LANGUAGE internal AS 'varchartypmodin';
        CREATE FUNCTION size_out(int) RETURNS cstring STRICT IMMUTABLE LANGUAGE internal AS 'varchartypmodout';
        CREATE TYPE vec (INPUT = vec_in, OUTPUT = vec_out, TYPMOD_IN = size_in, TYPMOD_OUT = size_out, LIKE = text);
        CREATE FUNCTION handler(internal) RETURNS table_am_handler LANGUAGE internal AS 'heap_tableam_handler';
        CREATE ACCESS METHOD other TYPE TABLE HANDLER handler; CREATE EXTENSION citext; CREATE EXTENSION bloom;
        CREATE TABLE tree (id citext PRIMARY KEY, n int, v vec(3)) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF tree FOR VALUES FROM ('a') TO ('M') USING other;
        CREATE TABLE high PARTITION OF tree FOR VALUES FROM ('m') TO ('z'); CREATE INDEX ON tree USING bloom (n)""")
    db.connect().add_rule("tree")
    db.connect().sql("ALTER TABLE tree ADD w vec(2) DEFAULT 'ab'; INSERT INTO tree VALUES ('B', 1, 'abc')")
    db.connect().sql("SELECT audit_snapshot('tree'); TRUNCATE low")
    added = {"change": "add_column", "column": "w", "type": "public.vec(2)", "value": "ab"}
    assert db.log("method = 'ddl'")[0]["extra_data"]["changes"] == [added]
    assert db.one("SELECT audit_erase('tree', 'B', 'asked')") == 2
