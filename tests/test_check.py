"""audit_check compares a table with its entries, and finds a change by any route."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_until


def check(db, table="person"):
    return db.rows("SELECT * FROM audit_check(%s) ORDER BY 1, 2", table)


def behind_our_back(db, statement, table="person"):
    """Leaves no entry at all, as only a superuser can."""
    switch = f"UPDATE pg_trigger SET tgenabled = %s WHERE tgrelid = '{table}'::regclass AND tgname ~ '^audit_';"
    switch += f"UPDATE pg_class SET relpages = relpages WHERE oid = '{table}'::regclass"
    with db.transaction():
        db.sql(switch, "D")
        db.sql(statement)
        db.sql(switch, "A")


@pytest.mark.parametrize("is_sealed", [False, True])
def test_each_kind_of_unrecorded_change_is_found(db, is_sealed):
    db.audit()
    db.add_people(5)
    db.sql("UPDATE person SET name = 'y' WHERE id = 1; DELETE FROM person WHERE id = 5")
    with db.transaction():
        db.sql("UPDATE person SET name = NULL WHERE id = 4")
        assert check(db) == []
    behind_our_back(db, "UPDATE person SET name = 'forged' WHERE id = 1; DELETE FROM person WHERE id = 2")
    behind_our_back(db, "INSERT INTO person VALUES (9, 'ghost')")
    if is_sealed:
        db.flush()
    assert check(db) == [
        (1, 'column "name" differs from what its entries say'),
        (2, "the row is gone, with no entry"),
        (9, "the row is there, and no entry made it"),
    ]


@pytest.mark.parametrize(
    ("hidden", "cover", "problem"),
    [
        ("UPDATE person SET name = 'forged'", "UPDATE person SET name = 'x'", "changed with no entry before entry"),
        ("UPDATE person SET name = 'forged'", "DELETE FROM person", "changed with no entry before entry"),
        ("UPDATE person SET name = 'forged'", "UPDATE person SET id = 2", "differs from what its entries say"),
        ("DELETE FROM person", "INSERT INTO person VALUES (1, 'x')", "went with no entry before entry"),
        ("INSERT INTO person VALUES (7)", "DELETE FROM person", "a row that no entry made"),
    ],
)
def test_a_later_write_does_not_cover_it(db, hidden, cover, problem):
    db.audit()
    db.add_people()
    behind_our_back(db, hidden)
    db.sql(cover)
    [(_, found)] = check(db)
    assert problem in found


def test_a_table_with_no_key_is_compared_by_its_rows(db):
    db.audit(columns="name text")
    db.sql("INSERT INTO person VALUES ('a'), ('a'), ('b'); UPDATE person SET name = 'c' WHERE name = 'b'")
    assert check(db) == []
    behind_our_back(db, "DELETE FROM person WHERE ctid = '(0,1)'")
    assert check(db) == [(None, "a row is gone or has changed, with no entry")]


@pytest.mark.parametrize("seed", range(4))
def test_random_work_agrees_and_one_forged_row_does_not(db, seed):
    dice = random.Random(seed)
    db.sql("CREATE TABLE person (id int, zone text, name text, PRIMARY KEY (id, zone)) PARTITION BY HASH (id)")
    for part in range(2):
        db.sql(f"CREATE TABLE p{part} PARTITION OF person FOR VALUES WITH (MODULUS 2, REMAINDER {part})")
    db.add_rule("person")
    added = []
    for step in range(120):
        key, other = dice.randrange(12), dice.randrange(12)
        statements = {
            f"INSERT INTO person VALUES ({key}, 'z', '{step}') ON CONFLICT DO NOTHING": 30,
            f"UPDATE person SET name = '{step}' WHERE id % 3 = {key % 3}": 10,
            f"UPDATE person SET id = {other} WHERE id = {key} AND {other} NOT IN (SELECT id FROM person)": 20,
            f"DELETE FROM person WHERE id = {key}": 8,
            f"ALTER TABLE person ADD c{step} int DEFAULT {step}": 2,
            "TRUNCATE person": 1,
            "SELECT audit_snapshot('person')": 1,
            "SELECT audit_flush()": 3,
        }
        if added:
            statements[f"UPDATE person SET {dice.choice(added)} = {step} WHERE id = {key}"] = 10
        [statement] = dice.choices(list(statements), list(statements.values()))
        added += [f"c{step}"] if "ADD" in statement else []
        db.sql(statement)
    db.sql("INSERT INTO person VALUES (99, 'z'); ALTER TABLE person RENAME name TO title")
    assert check(db) == []
    holder = db.one("SELECT tableoid::regclass::text FROM person WHERE id = 99")
    behind_our_back(db, "UPDATE person SET title = 'forged' WHERE id = 99", holder)
    assert check(db) == [({"id": 99, "zone": "z"}, 'column "title" differs from what its entries say')]


def test_it_says_what_it_could_not_compare(db):
    db.sql("CREATE TABLE person (id int PRIMARY KEY, name text, pin int); INSERT INTO person VALUES (1), (2)")
    db.add_rule("person", "mask => '{pin}'")
    [(key, problem)] = check(db)
    assert key is None and "no starting point" in problem and "audit_snapshot" in problem

    db.sql("SELECT audit_snapshot('person')")
    assert check(db) == []
    assert 'not compared: "pin"' in db.notices[-1]

    db.sql("SELECT audit_erase('person', 1, 'request 7')")
    assert check(db) == [(None, "not compared: the rows of erased records, 1 in all")]
    behind_our_back(db, "UPDATE person SET name = 'forged' WHERE id = 2")
    assert check(db)[0] == (2, 'column "name" differs from what its entries say')


@pytest.mark.parametrize(
    "gap",
    [
        "SELECT audit_remove_rule('person'); UPDATE person SET name = 'y'; SELECT audit_add_rule('person')",
        "SELECT audit_alter_rule('person', 'log_unlink', false); DELETE FROM person",
        "SELECT audit_purge(clock_timestamp())",
    ],
)
def test_a_recorded_gap_is_no_disagreement(db, gap):
    db.audit()
    db.add_people()
    db.flush()
    db.sql(gap)
    [(_, problem)] = check(db)
    assert problem.startswith("not compared")


def test_it_is_right_under_concurrent_writes_and_blocks_none(db):
    db.audit(columns="id int PRIMARY KEY, n int")
    db.sql("INSERT INTO person SELECT generate_series(1, 200), 0")
    stop = threading.Event()

    def write(writer, first):
        while not stop.is_set():
            writer.sql("UPDATE person SET n = n + 1 WHERE id BETWEEN %s AND %s + 9", first, first)
            writer.sql("DELETE FROM person WHERE id = %s; INSERT INTO person VALUES (%s, 0)", first, first)

    idle = db.connect()
    with ThreadPoolExecutor() as pool, idle.transaction():
        idle.sql("UPDATE person SET n = -1 WHERE id = 200")
        writers = [pool.submit(write, db.connect(), first) for first in (1, 101)]
        try:
            wait_until(lambda: db.one("SELECT max(n) FROM person"), "the writers")
            assert [check(db) for _ in range(8)] == [[]] * 8
        finally:
            stop.set()
        for writer in writers:
            writer.result()
    with db.transaction():
        assert check(db) == []
        idle.sql("SET lock_timeout = '5s'; UPDATE person SET n = 0")


def test_it_shows_a_reader_no_row_that_they_could_not_read(db):
    db.audit()
    db.add_people()
    reader = db.new_role("reader", "audit_user")
    reader.fails("42501", "SELECT audit_check('person')")
    db.sql("GRANT SELECT ON person TO reader")
    assert check(reader) == []
    db.sql("ALTER TABLE person ENABLE ROW LEVEL SECURITY")
    reader.fails("42501", "SELECT audit_check('person')")
    db.sql("CREATE TABLE plain ()")
    db.fails(("42", "55"), "SELECT audit_check('plain')", match="plain")


def test_a_scheduled_check_records_a_disagreement_with_no_value(db):
    db.audit()
    db.audit("honest")
    db.add_people(3)
    behind_our_back(db, "UPDATE person SET name = 'forged' WHERE id < 3")
    db.set(check_interval="1h")
    outcomes = "SELECT model, disagreements FROM audit.checks ORDER BY 1"
    wait_until(lambda: len(db.rows(outcomes)) == 2, "both checks")
    assert db.rows(outcomes) == [("public.honest", 0), ("public.person", 2)]
    assert [event["extra_data"] for event in db.events("mismatch")] == [{"table": "public.person", "rows": 2}]
    assert 'table "public.person" disagrees with its audit entries' in db.cluster.log()

    db.sql("SELECT audit_snapshot('person')")
    db.set(check_interval="100ms")
    wait_until(lambda: db.rows(outcomes)[1] == ("public.person", 0), "the next check")


def test_a_scheduled_check_neither_waits_for_a_lock_nor_calls_an_unchecked_table_sound(db):
    db.sql("CREATE TABLE unseen AS SELECT 1 AS id; SELECT audit_add_rule('unseen')")
    db.audit()
    holder = db.connect()
    with holder.transaction():
        holder.sql("LOCK person")
        db.set(check_interval="1h")
        outcomes = "SELECT disagreements, left(note, 20) FROM audit.checks ORDER BY model"
        wait_until(lambda: len(db.rows(outcomes)) == 2, "both checks")
    assert db.rows(outcomes) == [(None, "the table was locked"), (None, "not compared: it has")]


def test_no_value_can_pass_for_one_of_the_checks_own_marks(db):
    db.audit(columns="id int PRIMARY KEY, data jsonb")
    db.audit("keyless", "id int, data jsonb")
    db.sql("""INSERT INTO person VALUES (1, '{"moved by": 1}'); INSERT INTO keyless VALUES (1)""")
    behind_our_back(db, "UPDATE person SET data = '2'")
    behind_our_back(db, """UPDATE keyless SET data = '{"withheld": "size", "sha256": 0}'""", "keyless")
    assert check(db) == [(1, 'column "data" differs from what its entries say')]
    assert [problem[:12] for _, problem in check(db, "keyless")] == ["a row is gon", "a row is the"]


@pytest.mark.parametrize("change", ["ADD age int", "RENAME name TO title", "DROP name"])
def test_a_snapshot_from_before_ddl_gives_no_false_finding(db, change):
    db.audit()
    db.add_people()
    reader = db.connect()
    reader.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.sql(f"ALTER TABLE person {change}")
    reader.fails("40001", "SELECT audit_check('person')")


def test_attaching_an_empty_table_ends_no_check(db):
    db.sql(
        "CREATE TABLE person (id int PRIMARY KEY, name text) PARTITION BY LIST (id); SELECT audit_add_rule('person')"
    )
    db.sql("CREATE TABLE one (LIKE person); ALTER TABLE person ATTACH PARTITION one FOR VALUES IN (1)")
    db.add_people()
    assert check(db) == []
    db.sql(
        "CREATE TABLE two (LIKE person); INSERT INTO two VALUES (2); ALTER TABLE person ATTACH PARTITION two DEFAULT"
    )
    assert "a partition was attached" in check(db)[0][1]
