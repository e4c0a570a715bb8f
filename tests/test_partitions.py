"""Partitions are recorded under the table that has the rule; inheritance is recorded or plainly not."""

import psycopg
import pytest

from harness import REFUSAL, assert_replays


@pytest.fixture
def payments(db):
    db.sql("""
        CREATE TABLE payment (id int PRIMARY KEY, amount int, card text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF payment FOR VALUES FROM (0) TO (100)""")
    db.add_rule("payment")
    db.sql("CREATE TABLE high PARTITION OF payment FOR VALUES FROM (100) TO (200)")
    return db


def test_later_partitions_moves_and_truncates_are_recorded_under_the_parent(payments):
    db = payments
    db.sql("INSERT INTO payment VALUES (1, 10), (2, 20); INSERT INTO high VALUES (101, 30)")
    db.sql("UPDATE payment SET id = 102 WHERE id = 2")
    assert_replays(db.entries(), db, "payment")
    db.sql("TRUNCATE high")
    entries = db.entries()
    assert {entry["model"] for entry in entries} == {"public.payment"}
    assert (entries[-1]["method"], entries[-1]["extra_data"]["partition"]) == ("truncate", "public.high")
    assert db.one(f"SELECT {entries[-1]['extra_data']['constraint']} FROM (SELECT 150 AS id) moved")
    assert_replays(entries, db, "payment", in_partition=lambda _, row: row["id"] >= 100)


def test_truncating_the_parent_is_one_entry(payments):
    payments.sql("TRUNCATE payment")
    payments.sql("TRUNCATE low")
    whole, part = payments.entries()
    assert "partition" not in whole.get("extra_data", {})
    assert part["extra_data"]["partition"] == "public.low"


def test_a_mask_holds_in_a_nested_partition_with_another_column_order(payments):
    db = payments
    db.add_rule("payment", "mask => '{card}'")
    db.sql("""
        CREATE TABLE later PARTITION OF payment FOR VALUES FROM (200) TO (300) PARTITION BY HASH (id);
        CREATE TABLE odd (card text, gone int, amount int, id int NOT NULL); ALTER TABLE odd DROP gone;
        ALTER TABLE later ATTACH PARTITION odd FOR VALUES WITH (MODULUS 1, REMAINDER 0)""")
    db.sql("INSERT INTO payment VALUES (200, 5, 'secret')")
    assert db.changes("payment") == [("create", 200, None, {"id": 200, "amount": 5, "card": "[masked]"})]


def test_a_detached_partition_is_no_longer_recorded(payments):
    payments.sql("INSERT INTO high VALUES (100)")
    payments.sql("ALTER TABLE payment DETACH PARTITION high")
    payments.sql("INSERT INTO high VALUES (101); TRUNCATE high")
    assert [change[:2] for change in payments.changes()] == [("create", 100)]


def test_rule_changes_reach_every_partition(payments):
    for number, call in enumerate(["audit_disable_rule", "audit_enable_rule", "audit_remove_rule"]):
        payments.sql(f"SELECT {call}('payment')")
        payments.sql("INSERT INTO payment VALUES (%s), (%s)", number, number + 100)
    payments.sql("TRUNCATE high")
    assert [change[1] for change in payments.changes()] == [1, 101]


def test_a_partition_of_an_audited_table_takes_no_rule_of_its_own(payments):
    payments.fails(REFUSAL, "SELECT audit_add_rule('low')", match="low")


def test_an_inheritance_child_is_recorded_or_the_rule_says_that_it_is_not(db):
    db.sql("CREATE TABLE person (id int PRIMARY KEY); CREATE TABLE child () INHERITS (person)")
    try:
        db.add_rule("person")
    except psycopg.errors.FeatureNotSupported as error:
        db.notices.append(str(error))
    db.sql("INSERT INTO child VALUES (1)")
    assert db.changes() or any("inherit" in notice or "child" in notice for notice in db.notices)


def test_the_rules_triggers_are_those_that_the_server_would_make(db):
    made = """SELECT replace(tgrelid::regclass::text, {0}, ''), tgtype, tgenabled, tgisinternal, tgparentid <> 0,
            ARRAY(SELECT deptype::text || refclassid::regclass FROM pg_depend WHERE objid = t.oid ORDER BY 1)
        FROM pg_trigger t WHERE tgname = 'audit_capture' AND starts_with(tgrelid::regclass::text, {0}) ORDER BY 1"""
    for root in ("ours", "theirs"):
        db.sql(f"""CREATE TABLE {root} (id int) PARTITION BY LIST (id);
            CREATE TABLE {root}_branch PARTITION OF {root} DEFAULT PARTITION BY LIST (id);
            CREATE TABLE {root}_leaf PARTITION OF {root}_branch DEFAULT""")
    db.add_rule("ours")
    db.sql("""CREATE TRIGGER audit_capture AFTER INSERT OR UPDATE OR DELETE ON theirs FOR EACH ROW
        EXECUTE FUNCTION audit.capture(); ALTER TABLE theirs ENABLE ALWAYS TRIGGER audit_capture""")
    ours, theirs = (db.rows(made.format(repr(root))) for root in ("ours", "theirs"))
    assert len(ours) == 3
    assert ours == theirs
