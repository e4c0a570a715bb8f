"""Each TRUNCATE has one entry, at the moment when the rows went, whatever users' triggers do round it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_until
from harness.follow import Follower

TABLES = """
    CREATE TABLE tree (id int, v int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF tree FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF tree DEFAULT;
    CREATE TABLE other (id int);
    SELECT audit_add_rule('tree'), audit_add_rule('other');
    CREATE FUNCTION run() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN EXECUTE tg_argv[0]; RETURN NULL; END';"""


def story(db):
    """Also checks the entries against the tables."""
    follower = Follower(db)
    follower.follow(db.log())
    assert follower.compare() == (["public.other", "public.tree"], {}, [])
    short = [(e["method"], e.get("extra_data", {}).get("partition", e["model"])) for e in db.entries()]
    return ", ".join(f"{method} {name.removeprefix('public.')}" for method, name in short)


# A table that is new in the transaction is emptied in place, which leaves no trace in the catalog.
@pytest.mark.parametrize("between", ["COMMIT; BEGIN", ""], ids=["old", "new"])
@pytest.mark.parametrize("name", ["ahead_of_ours", "behind_ours"])
@pytest.mark.parametrize(
    ("event", "work", "statement", "expected"),
    [
        ("AFTER TRUNCATE ON tree", "TRUNCATE other", "TRUNCATE tree", "truncate tree, truncate other"),
        ("AFTER TRUNCATE ON low", "TRUNCATE other", "TRUNCATE tree", "truncate tree, truncate other"),
        ("BEFORE TRUNCATE ON tree", "TRUNCATE other", "TRUNCATE tree", "truncate other, truncate tree"),
        ("AFTER TRUNCATE ON other", "TRUNCATE tree", "TRUNCATE other", "truncate other, truncate tree"),
        ("AFTER TRUNCATE ON low", "TRUNCATE high", "TRUNCATE low", "truncate low, truncate high"),
        ("AFTER TRUNCATE ON low", "INSERT INTO low VALUES (1)", "TRUNCATE low, tree", "truncate tree, create tree"),
        ("BEFORE TRUNCATE ON low", "INSERT INTO low VALUES (1)", "TRUNCATE low", "create tree, truncate low"),
        ("BEFORE INSERT ON tree", "TRUNCATE low", "INSERT INTO tree VALUES (1)", "truncate low, create tree"),
        ("AFTER INSERT ON tree", "TRUNCATE high", "INSERT INTO tree VALUES (1)", "create tree, truncate high"),
    ],
)
def test_a_statement_trigger_that_truncates_or_writes(db, between, name, event, work, statement, expected):
    db.sql(
        f"BEGIN; {TABLES} CREATE TRIGGER {name} {event} EXECUTE FUNCTION run('{work}'); {between}; {statement}; COMMIT"
    )
    assert story(db) == expected


def test_one_that_fails_leaves_no_mark_on_the_next(db):
    db.sql(f"{TABLES} CREATE TRIGGER later AFTER TRUNCATE ON tree EXECUTE FUNCTION run('SELECT 1 / 0')")
    db.sql("DO 'BEGIN TRUNCATE tree; EXCEPTION WHEN division_by_zero THEN TRUNCATE low; END'")
    assert story(db) == "truncate low"


def test_the_constraint_is_the_servers(db):
    db.sql("""CREATE TABLE tree (gone int, a int, b text) PARTITION BY LIST (a); ALTER TABLE tree DROP gone;
        CREATE TABLE branch (b text, a int) PARTITION BY RANGE (lower(b), a);
        ALTER TABLE tree ATTACH PARTITION branch FOR VALUES IN (1, NULL);
        CREATE TABLE leaf PARTITION OF branch FOR VALUES FROM ('a', 1) TO ('m', MAXVALUE);
        CREATE TABLE rest PARTITION OF branch DEFAULT; SELECT audit_add_rule('tree')""")
    for part in ("branch", "leaf", "rest"):
        db.connect().sql(f"TRUNCATE {part}")
        expected = db.one("SELECT pg_get_partition_constraintdef(%s::regclass)", part)
        assert db.entries()[-1]["extra_data"]["constraint"] == expected


def test_a_name_that_passes_from_a_table_to_its_partition_while_the_statement_waits(db):
    db.sql(f"{TABLES} CREATE SCHEMA first; ALTER TABLE low SET SCHEMA first; INSERT INTO tree VALUES (1), (10)")
    waiter = db.connect(options="-c search_path=first,public")
    with ThreadPoolExecutor() as pool:
        with db.transaction():
            db.sql("LOCK ONLY tree")
            done = pool.submit(waiter.sql, "TRUNCATE tree")
            wait_until(lambda: db.one("SELECT count(*) FROM pg_locks WHERE NOT granted"), "the statement to wait")
            db.sql("ALTER TABLE first.low RENAME TO tree")
        done.result()
    assert story(db) == "create tree, create tree, truncate first.tree"
