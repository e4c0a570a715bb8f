"""Time travel that reads little: one record, or a large table in which few rows have changed."""

import random

import pytest

from harness.past import now

UNKNOWN = "55000"


def record(db, key, at):
    return db.rows("SELECT * FROM audit_record_as_of(NULL::person, %s, %s)", key, at)


@pytest.mark.parametrize("is_sealed", [False, True])
@pytest.mark.parametrize("start", ["empty", "snapshot", "the present"])
def test_a_record_is_what_the_table_held_then(db, start, is_sealed):
    draw, states = random.Random(start), []
    db.sql("CREATE TABLE person (id int PRIMARY KEY, name text, age int)")
    rows, rule = "INSERT INTO person SELECT generate_series(1, 8), 'first'", "SELECT audit_add_rule('person')"
    db.sql(f"{rule}; {rows}" if start == "empty" else f"{rows}; {rule}")
    if start == "snapshot":
        db.sql("SELECT audit_snapshot('person')")
    for turn in range(25):
        states.append((now(db), db.rows("TABLE person")))
        key = draw.randint(1, 10)
        db.sql(
            draw.choice(
                [
                    f"INSERT INTO person VALUES ({key}, 'new', {turn}) ON CONFLICT DO NOTHING",
                    f"UPDATE person SET name = 'n{turn}' WHERE id % 3 = {key} % 3",
                    f"UPDATE person SET age = {turn} WHERE id = {key}",
                    f"DELETE FROM person WHERE id = {key}",
                ]
            )
        )
    if is_sealed:
        db.sql("INSERT INTO person SELECT generate_series(100, 400)")
        db.flush()
    for at, held in states[::4]:
        for key in range(1, 12):
            assert record(db, key, at) == [row for row in held if row[0] == key], (key, at)


@pytest.mark.parametrize("has_baseline", [True, False])
def test_it_is_followed_through_a_new_key_and_a_new_name(db, has_baseline):
    table, row = (
        "CREATE TABLE person (a int, b text, name text, PRIMARY KEY (a, b))",
        "INSERT INTO person VALUES (1, 'x', 'Ann')",
    )
    rule = "SELECT audit_add_rule('person')"
    db.sql(f"{table}; {rule}; {row}" if has_baseline else f"{table}; {row}; {rule}")
    at = now(db)
    db.sql("UPDATE person SET a = 2; ALTER TABLE person RENAME b TO c; INSERT INTO person VALUES (1, 'x', 'Bob')")
    query = "SELECT * FROM audit_record_as_of(NULL::person, %s::jsonb, %s)"
    assert db.rows(query, '{"a": 2, "c": "x"}', at) == [(1, "x", "Ann")]
    assert db.rows(query, '{"a": 1, "c": "x"}', at) == []


def test_anothers_erasure_is_no_obstacle_and_its_own_is(db):
    db.audit()
    db.add_people(2)
    at = now(db)
    db.sql("UPDATE person SET name = 'y'")
    db.sql("SELECT audit_erase('person', 1, 'request 1')")
    assert record(db, 2, at) == [(2, "x")]
    db.fails(UNKNOWN, "SELECT audit_record_as_of(NULL::person, 1, %s)", at, match="erased")
    db.fails("22004", "SELECT audit_record_as_of(NULL::person, NULL::int, now())")
    db.fails(UNKNOWN, "SELECT audit_record_as_of(NULL::person, 2, now() - interval '1 day')")


def test_a_large_table_with_few_changes_is_read_and_not_rebuilt(db):
    db.sql("CREATE TABLE person (id int PRIMARY KEY, gone int, name text, pin int) PARTITION BY RANGE (id)")
    db.sql("ALTER TABLE person DROP gone; CREATE TABLE low PARTITION OF person FOR VALUES FROM (MINVALUE) TO (3000)")
    db.sql("CREATE TABLE high (pin int, name text, id int NOT NULL); ALTER TABLE person ATTACH PARTITION high DEFAULT")
    db.add_rule("person", "mask => '{pin}'")
    db.sql("INSERT INTO person SELECT id, repeat(id::text, 40), 7 FROM generate_series(1, 6000) id; ANALYZE person")
    at, held = now(db), db.rows("SELECT id, name, NULL FROM person ORDER BY id")
    db.sql("UPDATE person SET name = 'y' WHERE id % 500 = 0; DELETE FROM person WHERE id % 700 = 1")
    db.sql("UPDATE person SET id = -id WHERE id % 900 = 2; INSERT INTO person VALUES (1), (9000)")
    db.sql("ALTER TABLE person ADD later int DEFAULT 3")
    db.flush()
    query = "SELECT id, name, coalesce(pin, later) FROM audit_as_of(NULL::person, %s) ORDER BY id"
    with db.transaction():
        db.sql("SET LOCAL track_functions = 'all'")
        assert db.rows(query, at) == held
        assert 0 < db.one("SELECT calls FROM pg_stat_xact_user_functions WHERE funcname = 'row_of'") < 50
    # A reader who may not read the table gets the same from the entries.
    assert db.new_role("reader", "audit_user").rows(query, at) == held
