"""Calls of functions and procedures that have a rule."""

from decimal import Decimal

import pytest

from harness import check_chain

ADD = "CREATE FUNCTION add(a int, b int) RETURNS int LANGUAGE sql AS 'SELECT a + b'"


def watch(db, definition, log_arguments=True):
    """Creates a function or procedure, and gives it a rule."""
    db.sql(definition)
    return db.one("SELECT audit_add_function(max(oid), %s) FROM pg_proc", log_arguments)


def calls(db):
    return [(entry["model"], entry.get("new_values")) for entry in db.log("method = 'call'")]


def arguments(db):
    return [values for _, values in calls(db)]


@pytest.mark.parametrize(
    "body",
    [
        "LANGUAGE sql AS 'SELECT a + b'",
        "LANGUAGE sql IMMUTABLE STRICT RETURN a + b",
        "LANGUAGE sql STABLE SET work_mem = '1MB' AS 'SELECT a + b'",
        "LANGUAGE plpgsql AS 'BEGIN RETURN a + b; END'",
    ],
)
def test_each_call_gives_an_entry_and_the_same_result(db, body):
    table_id = watch(db, f"CREATE FUNCTION add(a int, b int) RETURNS int {body}")
    assert db.column("SELECT add(n, 10) FROM generate_series(1, 3) n") == [11, 12, 13]
    assert calls(db) == [("public.add", {"a": n, "b": 10}) for n in (1, 2, 3)]
    assert {entry["table_id"] for entry in db.log("method = 'call'")} == {table_id}
    check_chain(db.lines())


def test_arguments_are_left_out_unless_asked_for(db):
    db.sql(f"{ADD}; SELECT audit_add_function('add(int, int)')")
    db.sql("SELECT add(1, 2)")
    assert calls(db) == [("public.add", None)]


def test_arguments_go_by_name_and_keep_their_values(db):
    db.sql("CREATE TYPE pair AS (x int, y text)")
    watch(
        db,
        """CREATE FUNCTION f(OUT r int, "a ""b" numeric, text, p pair, any_ anyelement, d date = '2026-01-15',
        VARIADIC rest int[] = '{}') LANGUAGE sql AS 'SELECT 1' """.strip(),
    )
    db.sql("SET DateStyle = German")
    db.sql("SELECT f(0.1234567890123456789012345, NULL, (1, 'é'), '{\"k\": [1]}'::jsonb)")
    db.sql("SELECT f(1, 't', NULL, true, '2020-02-03', 4, 5)")
    db.sql("RESET DateStyle")
    exact = Decimal("0.1234567890123456789012345")
    assert arguments(db) == [
        {'a "b': exact, "$2": None, "p": {"x": 1, "y": "é"}, "any_": {"k": [1]}, "d": "2026-01-15", "rest": []},
        {'a "b': 1, "$2": "t", "p": None, "any_": True, "d": "2020-02-03", "rest": [4, 5]},
    ]


def test_an_argument_over_the_size_limit_is_recorded_as_its_digest(db):
    db.set(max_entry_bytes=100_000)
    watch(db, "CREATE FUNCTION f(small int, big text) RETURNS int LANGUAGE sql AS 'SELECT length(big)'")
    assert db.one("SELECT f(1, repeat('x', 200000))") == 200_000
    [values] = arguments(db)
    assert (values["small"], values["big"]["withheld"]) == (1, "size")


def test_a_call_that_is_rolled_back_has_no_entry(db):
    watch(db, "CREATE FUNCTION inverse(n int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1 / n; END'")
    db.sql("BEGIN; SELECT inverse(2); ROLLBACK")
    db.fails("22012", "SELECT inverse(0)")
    db.sql("BEGIN; SELECT inverse(3); SAVEPOINT s; SELECT inverse(4); ROLLBACK TO s; COMMIT")
    db.sql(
        """DO $$ BEGIN FOR n IN -1..1 LOOP
            BEGIN PERFORM inverse(n); EXCEPTION WHEN division_by_zero THEN END;
        END LOOP; END $$"""
    )
    assert arguments(db) == [{"n": 3}, {"n": -1}, {"n": 1}]


def test_a_call_comes_before_its_changes_and_its_inner_calls(db):
    db.audit()
    watch(
        db,
        """CREATE FUNCTION enrol(n int) RETURNS void LANGUAGE plpgsql AS $$
        BEGIN INSERT INTO person VALUES (n); IF n > 1 THEN PERFORM enrol(n - 1); END IF; END $$""",
    )
    db.sql("SELECT enrol(2)")
    assert [entry["method"] for entry in db.log("model LIKE 'public.%%'")] == ["call", "create", "call", "create"]
    assert arguments(db) == [{"n": 2}, {"n": 1}]


def test_calls_by_triggers_defaults_and_operators_are_recorded(db):
    watch(db, ADD)
    watch(db, "CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'")
    db.sql(
        """CREATE TABLE t (n int DEFAULT add(1, 2));
        CREATE TRIGGER touch BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION touch();
        CREATE OPERATOR ### (FUNCTION = add, LEFTARG = int, RIGHTARG = int)"""
    )
    assert db.one("INSERT INTO t DEFAULT VALUES RETURNING n ### 4") == 7
    assert sorted(calls(db), key=str) == [
        ("public.add", {"a": 1, "b": 2}),
        ("public.add", {"a": 3, "b": 4}),
        ("public.touch", {}),
    ]


@pytest.mark.parametrize(
    "body",
    [
        "STABLE LANGUAGE sql AS 'SELECT generate_series(1, n)'",
        "LANGUAGE sql AS 'SELECT generate_series(1, n)'",
        "LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT generate_series(1, n); END'",
    ],
)
def test_a_set_is_one_call_however_much_of_it_is_read(db, body):
    watch(db, f"CREATE FUNCTION upto(n int) RETURNS SETOF int {body}")
    assert db.column("SELECT * FROM upto(3)") == [1, 2, 3]
    assert db.column("SELECT upto(n) FROM (VALUES (2), (0), (2)) v (n)") == [1, 2, 1, 2]
    assert db.column("SELECT (SELECT upto(n) LIMIT 1) FROM generate_series(4, 5) n") == [1, 1]
    assert [values["n"] for values in arguments(db)] == [3, 2, 0, 2, 4, 5]


def test_a_procedure_has_its_inputs_recorded_and_returns_its_outputs(db):
    watch(db, "CREATE PROCEDURE p(OUT r int, a int, INOUT b int) LANGUAGE sql AS 'SELECT a + b, a * b'")
    assert db.one("CALL p(NULL, 3, 4)") == (7, 12)
    assert calls(db) == [("public.p", {"a": 3, "b": 4})]


@pytest.mark.parametrize(
    ("body", "entries"),
    [
        ("COMMIT; COMMIT;", 1),
        ("COMMIT; ROLLBACK;", 1),
        ("COMMIT; RAISE 'late';", 1),
        ("ROLLBACK;", 1),
        ("ROLLBACK; ROLLBACK; INSERT INTO t VALUES (1); COMMIT; RAISE 'late';", 1),
        ("ROLLBACK; BEGIN CALL inner_(); RAISE 'caught'; EXCEPTION WHEN raise_exception THEN END;", 1),
        ("ROLLBACK; RAISE 'late';", 0),
    ],
)
def test_a_procedure_has_one_entry_if_any_of_its_transactions_commits(db, body, entries):
    db.sql("CREATE TABLE t (n int)")
    watch(db, "CREATE PROCEDURE inner_() LANGUAGE sql AS 'SELECT 1'")
    watch(db, f"CREATE PROCEDURE p(n int) LANGUAGE plpgsql AS $$ BEGIN {body} END $$")
    if "late" in body:
        db.fails("P0001", "CALL p(7)")
    else:
        db.sql("CALL p(7)")
    db.sql("INSERT INTO t VALUES (2)")
    assert calls(db) == [("public.p", {"n": 7})] * entries


def test_the_entry_names_the_caller_and_not_the_definer(db):
    watch(db, "CREATE FUNCTION whoami() RETURNS text SECURITY DEFINER LANGUAGE sql AS 'SELECT current_user::text'")
    db.sql("CREATE ROLE clerk")
    app = db.new_role("app", "clerk")
    app.sql("SET ROLE clerk; SET search_path = ''; SET audit.user_login = 'maria'")
    assert app.one("SELECT public.whoami()") == "postgres"
    [entry] = db.log("method = 'call'")
    assert (entry["db_user"], entry["db_role"], entry["user_login"]) == ("app", "clerk", "maria")


def test_a_read_only_transaction_records_its_calls(db):
    watch(db, ADD)
    db.sql("BEGIN READ ONLY; SELECT add(1, 2); COMMIT")
    assert arguments(db) == [{"a": 1, "b": 2}]


def test_a_standby_refuses_the_call_until_it_is_promoted(new_cluster):
    primary = new_cluster()
    db = primary.create_db()
    db.sql(ADD)
    standby = primary.standby()
    reader = standby.connect(db.name)
    assert reader.one("SELECT add(1, 2)") == 3
    db.sql("SELECT audit_add_function('add(int, int)', true)")
    standby.catch_up(primary)
    reader.fails("25006", "SELECT add(3, 4)", match="standby")
    standby.promote()
    assert reader.one("SELECT add(5, 6)") == 11
    assert arguments(reader) == [{"a": 5, "b": 6}]


def go_parallel(db):
    db.sql("CREATE TABLE t AS SELECT generate_series(1, 500) n; ANALYZE t")
    db.sql("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0")
    db.sql("CREATE FUNCTION wrap(n int) RETURNS int PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN add(n, 1); END'")


def test_a_parallel_plan_runs_without_workers_and_loses_no_call(db):
    watch(db, ADD)
    db.sql("ALTER FUNCTION add PARALLEL SAFE")
    go_parallel(db)
    for call in ("add(n, 1)", "wrap(n)"):
        assert "Gather" in str(db.column(f"EXPLAIN SELECT sum({call}) FROM t"))
        assert db.one(f"SELECT sum({call}) FROM t") == 125_750
    assert sorted(values["a"] for values in arguments(db)) == sorted([*range(1, 501)] * 2)
    assert "Workers Launched: 0" not in str(db.column("EXPLAIN ANALYZE SELECT sum(n) FROM t"))


def test_a_caller_wrongly_marked_parallel_safe_is_refused(db):
    watch(db, ADD)
    go_parallel(db)
    db.fails("25000", "SELECT sum(wrap(n)) FROM t", match="PARALLEL UNSAFE")


def test_maintenance_of_an_index_is_no_call(db):
    watch(db, "CREATE FUNCTION add(a int, b int) RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE sql RETURN a + b")
    go_parallel(db)
    for command in ("CREATE INDEX ON t (add(n, 1))", "CREATE INDEX CONCURRENTLY ON t (add(n, 2))", "VACUUM ANALYZE t"):
        db.sql(command)
    assert calls(db) == []
    db.sql("INSERT INTO t VALUES (0)")
    assert arguments(db) == [{"a": 0, "b": 1}, {"a": 0, "b": 2}]


def test_an_immutable_call_with_constants_is_made_once_for_a_plan(db):
    watch(db, "CREATE FUNCTION add(a int, b int) RETURNS int IMMUTABLE LANGUAGE sql RETURN a + b")
    db.sql("PREPARE q AS SELECT add(1, 2) FROM generate_series(1, 3)")
    assert db.column("EXECUTE q") + db.column("EXECUTE q") == [3] * 6
    assert arguments(db) == [{"a": 1, "b": 2}]


def test_an_argument_has_its_own_width_and_sign(db):
    watch(db, "CREATE FUNCTION take(n int, d date) RETURNS int LANGUAGE sql AS 'SELECT n'")
    value = db.one("SELECT take(hashtext('b'), '1999-12-31')")
    assert value < 0
    assert arguments(db) == [{"n": value, "d": "1999-12-31"}]


@pytest.mark.parametrize("marked", ["UNSAFE", "SAFE"])
@pytest.mark.parametrize(
    "value",
    ["n::checked", "('{' || n || '}')::checked[]", "jsonb_populate_record(NULL::pair, jsonb_build_object('a', n))"],
)
def test_a_domains_check_may_call_it_in_a_query_that_would_be_parallel(db, marked, value):
    watch(db, f"CREATE FUNCTION ok(n int) RETURNS bool LANGUAGE sql PARALLEL {marked} AS 'SELECT true'")
    db.sql("CREATE DOMAIN checked AS int CHECK (ok(VALUE)); CREATE TYPE pair AS (a checked)")
    db.sql("CREATE TABLE many AS SELECT generate_series(1, 3) n")
    db.sql("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0")
    query = f"SELECT {value} FROM many WHERE n > 0"
    assert any("Gather" in line for line in db.column(f"EXPLAIN {query}"))
    assert len(db.rows(query)) == 3
    assert arguments(db) == [{"n": n} for n in (1, 2, 3)]
