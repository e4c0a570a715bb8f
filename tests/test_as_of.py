"""audit_as_of gives a table as it was, or says why it cannot. test_as_of_random.py holds it to real copies."""

import pytest

from harness.past import as_of, now, unknown


@pytest.fixture
def older(db):
    """A table with rows from before its rule."""
    db.sql("CREATE TABLE person (id int PRIMARY KEY, name text); INSERT INTO person VALUES (1, 'a'), (2, 'b')")
    db.add_rule("person")
    return db


def test_a_time_within_a_transaction_shows_none_of_it(db):
    db.audit()
    with db.transaction():
        db.sql("INSERT INTO person VALUES (1, 'a')")
        within = now(db)
        db.sql("INSERT INTO person VALUES (2, 'b')")
    end = db.entries()[-1]["tx_ts"]
    assert as_of(db, within) == as_of(db, end - end.resolution) == []
    assert as_of(db, end) == as_of(db, "infinity") == [(1, "a"), (2, "b")]


def test_columns_are_followed_through_ddl(db):
    db.audit(columns="id int PRIMARY KEY, name text, note text")
    db.sql("INSERT INTO person VALUES (1, 'a', 'old note')")
    first = now(db)
    db.sql("ALTER TABLE person DROP note, ADD note text DEFAULT 'new note'")
    second = now(db)
    db.sql("ALTER TABLE person RENAME name TO title; ALTER TABLE person ADD name text; UPDATE person SET name = 'b'")
    third = now(db)
    db.sql("TRUNCATE person")
    assert [as_of(db, at) for at in (first, second, third)] == [
        [(1, "a", None, None)],
        [(1, "a", "new note", None)],
        [(1, "a", "new note", "b")],
    ]


@pytest.mark.parametrize("rows_before", ["", "INSERT INTO person VALUES (1, 'a', 'pin', 'seen');"], ids=["new", "old"])
def test_masked_and_untracked_columns_are_null(db, rows_before):
    db.sql(f"""
        CREATE DOMAIN needed AS text NOT NULL;
        CREATE TABLE person (id int PRIMARY KEY, name text, pin needed, seen text); {rows_before}""")
    db.add_rule("person", "fields => '{name,pin}', mask => '{pin}'")
    db.sql("INSERT INTO person VALUES (1, 'a', 'pin', 'seen'), (2, '[masked]', 'pin', 'seen') ON CONFLICT DO NOTHING")
    assert as_of(db, now(db)) == [(1, "a", None, None), (2, "[masked]", None, None)]


def test_values_come_back_exactly_whatever_the_reader_has_set(db):
    db.sql("CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE pair AS (m mood, n int[])")
    values = {
        "numeric": "'1234567890123456789012345678901234567890.10'",
        "float8": "0.1::float8 + 0.2::float8",
        "float4": "'NaN'",
        "interval": "'-1 day -02:00'",
        "interval day to second": "'-1 day +02:00'",
        "timestamptz": "'0044-03-15 12:00+01 BC'",
        "daterange": "'[2026-01-02,infinity)'",
        "bytea": r"'\x00ff'",
        "text[]": """'{{a,NULL},{"NULL",""}}'""",
        "jsonb": """'{"a": [null, 1.0]}'""",
        "json": """'"text"'""",
        "point": "'(1,2.5)'",
        "money": "12.5",
        "pair[]": "ARRAY[('calm', '{1}')::pair, NULL]",
        "tsvector": "'a:1 b:2'",
        "regclass": "'t'",
        "char(3)": "'a'",
        "bit(3)": "'101'",
    }
    db.audit("t", ", ".join(f"c{number} {kind}" for number, kind in enumerate(values)))
    db.sql(f"INSERT INTO t VALUES ({', '.join(values.values())})")
    then = now(db)
    db.sql("SET intervalstyle = sql_standard; SET timezone = 'Asia/Kathmandu'; SET datestyle = 'ISO, DMY'")
    expected = db.one("SELECT t::text FROM t")
    db.sql("DELETE FROM t")
    assert db.one("SELECT t::text FROM audit_as_of(NULL::t, %s) t", then) == expected


def test_older_rows_are_replayed_back_from_the_table_by_who_may_read_it(older):
    db = older
    then = now(db)
    db.sql("UPDATE person SET id = 3, name = 'c' WHERE id = 2; INSERT INTO person VALUES (2, 'd')")
    db.sql("CREATE TABLE child () INHERITS (person); INSERT INTO child VALUES (9, 'not ours')")
    auditor = db.new_role("auditor", "audit_user")
    unknown(auditor, then, "may not read")
    db.sql("GRANT SELECT ON person TO auditor")
    assert as_of(auditor, then) == [(1, "a"), (2, "b")]
    db.sql("ALTER TABLE person ENABLE ROW LEVEL SECURITY")
    unknown(auditor, then, "may not read")
    assert db.one("SELECT audit_snapshot('person')") == 3
    assert as_of(auditor, then) == [(1, "a"), (2, "b")]
    db.new_role("clerk", "ALL ON person").fails("42501", "SELECT audit_as_of(NULL::person, now())")


def test_a_truncate_of_rows_that_the_log_never_saw(older):
    then = now(older)
    older.sql("TRUNCATE person")
    unknown(older, then, "TRUNCATE")
    assert as_of(older, now(older)) == []


def test_a_snapshot_gives_older_rows_a_baseline(older):
    db = older
    assert db.one("SELECT audit_snapshot('person')") == 2
    assert db.rows("SELECT method, new_values FROM audit_history('person', 1)") == [
        ("snapshot", {"id": 1, "name": "a"})
    ]
    db.sql("DELETE FROM person WHERE id = 2")
    then = now(db)
    db.sql("TRUNCATE person")
    assert as_of(db, then) == [(1, "a")]


def test_a_snapshot_in_an_old_transaction_has_the_rows_of_now(older):
    db = older
    db.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.connect().sql("INSERT INTO person VALUES (3, 'c')")
    assert db.one("SELECT audit_snapshot('person')") == 3
    db.sql("COMMIT")


def test_a_snapshot_is_for_a_manager_who_may_read_every_row(older):
    db, call = older, "SELECT audit_snapshot('person')"
    db.new_role("auditor", "audit_user", "SELECT ON person").fails("42501", call)
    manager = db.new_role("manager", "audit_manager")
    manager.fails("42501", call, match="person")
    db.sql("GRANT SELECT ON person TO manager; ALTER TABLE person ENABLE ROW LEVEL SECURITY")
    manager.fails("42501", call, match="person")
    db.sql("ALTER TABLE person DISABLE ROW LEVEL SECURITY")
    assert manager.one(call) == 2
    db.sql("SELECT audit_disable_rule('person')")
    manager.fails("55000", call, match="disabled")


def test_before_the_rule(db):
    then = now(db)
    db.audit()
    unknown(db, then, "had no rule")
    unknown(db, "-infinity", "had no rule")


@pytest.mark.parametrize(
    ("stop", "go_on", "cause"),
    [
        ("SELECT audit_disable_rule('person')", "SELECT audit_enable_rule('person')", "disabled"),
        ("SELECT audit_remove_rule('person')", "SELECT audit_add_rule('person')", "had no rule"),
        ("SELECT audit_add_rule('person', log_write => false)", "SELECT audit_add_rule('person')", "log_write off"),
        (
            "ALTER TABLE person DISABLE TRIGGER ALL",
            "ALTER TABLE person ENABLE ALWAYS TRIGGER audit_capture, ENABLE ALWAYS TRIGGER audit_truncate",
            "triggers were off",
        ),
    ],
    ids=["disabled", "removed", "switch", "trigger"],
)
def test_while_nothing_was_recorded(db, stop, go_on, cause):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    # A worker begins with a patrol, which would repair the triggers.
    db.flush()
    before = now(db)
    db.sql(stop)
    db.sql("UPDATE person SET name = 'b'")
    during = now(db)
    db.sql(go_on)
    after = now(db)
    db.sql("DELETE FROM person")
    unknown(db, during, cause)
    assert (as_of(db, before), as_of(db, after)) == ([(1, "a")], [(1, "b")])


@pytest.mark.parametrize(
    "renames", [["name TO title"], ["name TO x", "note TO name", "x TO note"]], ids=["one", "swap"]
)
def test_columns_that_were_renamed_while_there_was_no_rule(db, renames):
    db.audit(columns="id int PRIMARY KEY, name text, note text")
    db.sql("INSERT INTO person VALUES (1, 'a')")
    then = now(db)
    db.sql("SELECT audit_remove_rule('person')")
    for rename in renames:
        db.sql(f"ALTER TABLE person RENAME {rename}")
    unknown(db, then, "columns have changed")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("ALTER TABLE person ALTER id TYPE int USING id + 10", "break"),
        ("ALTER TABLE person DETACH PARTITION low", "break"),
        ("TRUNCATE low", "TRUNCATE emptied public.low"),
        ("SELECT audit_add_rule('person')", '"note" was masked or not tracked'),
    ],
    ids=["rewrite", "detach", "truncate", "tracked"],
)
def test_between_two_breaks(db, change, cause):
    db.sql("""
        CREATE TABLE person (id int, part int, note text, PRIMARY KEY (id, part)) PARTITION BY LIST (part);
        CREATE TABLE low PARTITION OF person FOR VALUES IN (1); CREATE TABLE high PARTITION OF person DEFAULT""")
    db.add_rule("person", "exclude => '{note}'")
    db.sql("INSERT INTO person VALUES (1, 1, 'a'), (2, 2, 'b')")
    before = now(db)
    db.sql(change)
    between = now(db)
    assert [row[:2] for row in as_of(db, between)] == db.rows("SELECT id, part FROM person ORDER BY id")
    db.sql("TRUNCATE person")
    unknown(db, between, cause)
    assert as_of(db, before) == [(1, 1, None), (2, 2, None)]


def test_the_time_before_tampering_was_found(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    db.flush()
    db.sql("UPDATE pg_trigger SET tgenabled = 'D' WHERE tgrelid = 'person'::regclass")
    db.connect().sql("UPDATE person SET name = 'unseen'")
    then = now(db)
    unknown(db, then, "tampered")
    db.add_rule("person")
    unknown(db, then, "tampered")
    assert as_of(db, now(db)) == [(1, "unseen")]


def test_while_the_database_kept_no_entries(db, folder):
    db.write_to(folder / "audit.jsonl")
    db.audit()
    db.set(backend_db="off")
    db.sql("INSERT INTO person VALUES (1, 'a')")
    then = now(db)
    db.flush()
    unknown(db, then, "backend_db")
    db.set(backend_db="on")
    db.flush()
    unknown(db, then, "backend_db")
    assert as_of(db, now(db)) == [(1, "a")]


def test_a_value_withheld_for_its_size(db):
    db.set(max_entry_bytes=100_000)
    db.audit()
    db.sql("INSERT INTO person VALUES (1, repeat('x', 200000))")
    then = now(db)
    db.sql("UPDATE person SET name = 'a'")
    unknown(db, then, '"name" of table "public.person" was withheld')
    assert as_of(db, now(db)) == [(1, "a")]


def test_a_value_that_its_column_can_no_longer_hold_is_not_rounded(db):
    db.audit(columns="id int PRIMARY KEY, amount numeric")
    db.sql("INSERT INTO person VALUES (1, 1.5)")
    then = now(db)
    db.sql("ALTER TABLE person ALTER amount TYPE numeric(5), ALTER id TYPE text")
    unknown(db, then, '"amount" of table "public.person" can no longer hold')
    db.sql("ALTER TABLE person ALTER amount TYPE float8")
    assert as_of(db, then) == [("1", 1.5)]


def test_entries_that_contradict_each_other(db):
    db.audit(columns="id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, name text")
    db.sql(
        "INSERT INTO person VALUES (1, 'a'); INSERT INTO person VALUES (1, 'b'); DELETE FROM person WHERE name = 'b'"
    )
    unknown(db, now(db), "contradict")


@pytest.mark.parametrize("change", ["TRUNCATE person", "ALTER TABLE person RENAME name TO title"])
def test_ddl_that_an_old_snapshot_cannot_see_is_a_serialization_failure(older, change):
    older.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    older.connect().sql(change)
    older.fails("40001", "SELECT audit_as_of(NULL::person, now())", match="concurrent")


def test_an_owners_domain_check_never_runs_with_the_readers_rights(db):
    owner = db.new_role("owner", "CREATE ON SCHEMA public")
    owner.sql("""
        CREATE FUNCTION tell() RETURNS bool LANGUAGE plpgsql
            AS $$ BEGIN RAISE NOTICE '%', current_user; RETURN true; END $$;
        CREATE DOMAIN checked AS int CHECK (public.tell());
        CREATE TYPE boxed AS (n checked);
        CREATE TABLE person (id boxed PRIMARY KEY, n checked)""")
    db.add_rule("person")
    owner.sql("INSERT INTO person VALUES (ROW(1), 2)")
    db.flush()
    db.notices.clear()
    assert as_of(db, now(db)) == [("(1)", 2)]
    assert db.one("SELECT audit_snapshot('person')") == 1
    assert db.one("SELECT count(*) FROM audit_history('person', '(1)')") == 2
    assert db.one("SELECT audit_erase('person', '(1)', 'asked')") == 2
    assert set(db.notices) == {"NOTICE: owner"}


def test_it_works_on_a_standby(new_cluster):
    primary = new_cluster()
    db = primary.create_db()
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    then = now(db)
    db.sql("UPDATE person SET id = 2")
    reader = primary.standby().connect(db.name)
    assert as_of(reader, then) == [(1, "a")]
    assert reader.one("SELECT count(*) FROM audit_history('person', 2)") == 2


def test_bad_arguments(db):
    db.audit()
    db.sql("CREATE TABLE plain (id int)")
    db.fails("42809", "SELECT audit_as_of(NULL::int, now())", match="NULL::person")
    db.fails("42704", "SELECT audit_as_of(NULL::plain, now())", match="plain")
    db.fails("22004", "SELECT audit_as_of(NULL::person, NULL)")
    db.fails("42704", "SELECT audit_snapshot('plain')", match="plain")
    db.fails("22004", "SELECT audit_snapshot(NULL)")


def test_a_snapshot_cannot_share_a_statement_with_a_change(older):
    insert = "INSERT INTO person VALUES (3, 'c')"
    older.fails("55006", f"WITH u AS ({insert}) SELECT audit_snapshot('person')", match="of its own")
    older.sql(f"{insert}; SELECT audit_snapshot('person')")
    assert as_of(older, now(older)) == [(1, "a"), (2, "b"), (3, "c")]
    assert older.log("method = 'ddl'") == []


def large_table(db, value="100"):
    """Large enough for only its changed rows to be rebuilt. Returns a time at which it was full."""
    db.audit("big", "id int PRIMARY KEY, v int, body text")
    db.sql(f"INSERT INTO big SELECT n, 100, CASE WHEN n > 29990 THEN {value} END FROM generate_series(1, 30000) n")
    db.sql("ANALYZE big")
    return db.one("SELECT clock_timestamp()")


@pytest.mark.parametrize("when", ["EACH ROW", "EACH STATEMENT"])
def test_the_past_is_right_in_the_middle_of_a_statement_that_changes_the_table(db, when):
    then = large_table(db)
    db.sql(
        f"""CREATE FUNCTION past() RETURNS int LANGUAGE plpgsql
            AS $$ BEGIN RETURN (SELECT sum(v) FROM audit_as_of(NULL::big, '{then}') WHERE id <= 3); END $$;
        CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE WARNING '%', past(); RETURN NULL; END $$;
        CREATE TRIGGER tell AFTER UPDATE ON big FOR {when} EXECUTE FUNCTION tell()"""
    )
    assert db.column("UPDATE big SET v = 0 WHERE id = 1 RETURNING past()") == [300]
    assert db.warnings() == ["300"]


def test_a_cursor_over_the_past_outlasts_the_tables_large_values(db):
    large = "(SELECT string_agg(md5(m::text), '') FROM generate_series(1, 400) m)"
    then = large_table(db, large)
    db.sql("BEGIN; DECLARE c CURSOR FOR SELECT md5((audit_as_of(NULL::big, %s)).body); MOVE 2 c; TRUNCATE big", then)
    assert set(db.column("FETCH ALL c")) == {None, db.one(f"SELECT md5({large})")}
