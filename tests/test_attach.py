"""Partitions that come and go with a rule of their own, concurrently, or from another server."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from harness import wait_until
from harness.past import now, unknown

ATTACH = "ALTER TABLE payment ATTACH PARTITION high FOR VALUES FROM (100) TO (200)"
DETACH = "ALTER TABLE payment DETACH PARTITION high"
COLUMNS = "id int PRIMARY KEY, iban text"


@pytest.fixture
def payments(db):
    db.sql(f"CREATE TABLE payment ({COLUMNS}) PARTITION BY RANGE (id); CREATE TABLE high ({COLUMNS})")
    db.sql("CREATE TABLE low PARTITION OF payment FOR VALUES FROM (0) TO (100)")
    db.add_rule("payment")
    return db


def rules(db):
    return db.rows("SELECT tbl::text, enabled, mask, mandatory FROM audit.rules ORDER BY 1")


def breaks(db):
    return [entry["extra_data"]["break"] for entry in db.log("method = 'ddl' AND extra_data ? 'break'")]


def test_a_tables_own_rule_gives_way_and_resumes(payments):
    db = payments
    db.add_rule("high")
    db.sql(f"INSERT INTO high VALUES (100); {ATTACH}; INSERT INTO high VALUES (101)")
    db.sql(f"{DETACH}; INSERT INTO high VALUES (102)")
    assert [(entry["model"], entry["res_id"]) for entry in db.entries()] == [
        ("public.high", 100),
        ("public.payment", 101),
        ("public.high", 102),
    ]
    assert db.notices == []
    db.sql(f"SELECT audit_remove_rule('high'); {ATTACH}; {DETACH}")
    assert rules(db) == [("payment", True, None, False)]


def test_its_mask_passes_to_the_parent_and_other_differences_are_a_warning(payments):
    db = payments
    db.add_rule("high", "mask => '{iban}'")
    db.sql(f"SELECT audit_disable_rule('high'); {ATTACH}; INSERT INTO high VALUES (100, 'secret')")
    assert db.changes() == [("create", 100, None, {"id": 100, "iban": "[masked]"})]
    assert [notice.split(":")[0] for notice in db.notices] == ["NOTICE", "WARNING"]
    db.sql(f"ALTER TABLE payment RENAME iban TO account; {DETACH}")
    assert rules(db) == [("high", False, ["account"], False), ("payment", True, ["account"], False)]


def test_a_mandatory_table_makes_its_parent_mandatory_and_gains_no_mask(payments):
    db = payments
    db.set(mandatory_models="high")
    db.add_rule("payment", "mask => '{iban}'")
    db.fails("42501", ATTACH, match="cannot weaken")
    db.add_rule("payment", "log_create => false")
    db.sql(f"{ATTACH}; INSERT INTO high VALUES (100)")
    assert rules(db) == [("payment", True, None, True)]
    assert len(db.changes()) == 1
    db.sql(DETACH)
    assert rules(db) == [("high", True, None, True), ("payment", True, None, False)]


@pytest.mark.parametrize("source", ["a mandatory parent", "a sibling"])
def test_a_mandatory_table_gains_no_mask_in_another_way(payments, source):
    db = payments
    db.sql(f"CREATE TABLE both_halves ({COLUMNS}) PARTITION BY RANGE (id); CREATE TABLE sibling ({COLUMNS})")
    db.add_rule("sibling" if source == "a sibling" else "payment", "mask => '{iban}'")
    db.set(mandatory_models="high" if source == "a sibling" else "high, payment")
    db.sql("ALTER TABLE both_halves ATTACH PARTITION high FOR VALUES FROM (100) TO (150)")
    db.sql("ALTER TABLE both_halves ATTACH PARTITION sibling DEFAULT")
    db.fails("42501", ATTACH.replace("high", "both_halves"), match="cannot weaken")


def test_it_resumes_when_the_parents_rule_goes_or_it_is_no_longer_listed_unless_it_is_removed(payments):
    db = payments
    db.set(mandatory_models="high")
    db.sql(f"{ATTACH}; SELECT audit_reset('mandatory_models'); {DETACH}")
    assert rules(db) == [("high", True, None, False), ("payment", True, None, False)]
    db.sql(f"{ATTACH}; SELECT audit_remove_rule('payment')")
    assert rules(db) == [("high", True, None, False)]
    db.sql(f"{DETACH}; SELECT audit_add_rule('payment'); {ATTACH}; SELECT audit_remove_rule('high'); {DETACH}")
    assert rules(db) == [("payment", True, None, False)]


def test_erasure_through_the_parent_warns_of_the_partitions_own_entries(payments):
    db = payments
    db.add_rule("high")
    db.sql(f"INSERT INTO high VALUES (100, 'a'); {ATTACH}; UPDATE payment SET iban = 'b'")
    db.flush()
    assert db.one("SELECT audit_erase('payment', 100, 'asked')") == 1
    assert any("audit_erase('public.high'" in notice for notice in db.notices)
    assert db.one("SELECT audit_erase('high', 100, 'asked')") == 1


def test_a_mandatory_parent_takes_no_mask(payments):
    payments.set(mandatory_models="payment")
    payments.add_rule("high", "mask => '{iban}'")
    payments.fails("55000", ATTACH, match="audit_remove_rule")


@contextmanager
def waiting_detach(db):
    """Gives the connection that a concurrent detach waits for, and the detach's process id and future."""
    older, detacher = db.connect(), db.connect()
    pid = detacher.one("SELECT pg_backend_pid()")
    older.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE payment")
    with ThreadPoolExecutor() as pool:
        done = pool.submit(detacher.sql, f"{DETACH} CONCURRENTLY")
        wait_until(lambda: db.one("SELECT bool_or(inhdetachpending) FROM pg_inherits"), "the detach to wait")
        try:
            yield older, pid, done
        finally:
            older.sql("COMMIT")


def test_a_write_while_a_concurrent_detach_waits_is_recorded(payments):
    db = payments
    db.sql(f"{ATTACH}; INSERT INTO payment VALUES (100, 'a')")
    with waiting_detach(db) as (older, _, done):
        older.sql("UPDATE payment SET iban = 'b'")
        db.connect().sql("INSERT INTO high VALUES (101)")
    done.result()
    assert sorted(change[:2] for change in db.changes("payment")) == [("create", 100), ("create", 101), ("write", 100)]
    assert breaks(db) == ["a partition was detached"] * 2


def test_a_concurrent_detach_that_is_cancelled_is_a_break(payments):
    db = payments
    db.sql(f"{ATTACH}; INSERT INTO payment VALUES (100); SELECT audit_snapshot('payment')")
    with waiting_detach(db) as (_, pid, done):
        db.sql("SELECT pg_cancel_backend(%s)", pid)
        assert done.exception().sqlstate == "57014"
    assert breaks(db) == ["a partition was detached"]
    assert db.rows("SELECT * FROM audit_as_of(NULL::payment, %s)", now(db)) == db.rows("TABLE payment") == []
    db.fails("55000", "SELECT audit_add_rule('high')", match="shares its rows")
    db.sql("SELECT audit_remove_rule('payment'), audit_add_rule('payment')")
    db.sql("TRUNCATE high")
    assert db.entries()[-1]["extra_data"]["partition"] == "public.high"
    db.sql(f"{DETACH} FINALIZE")
    assert db.one("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'high'::regclass") == 0
    assert db.events("tamper") == []


def test_a_foreign_partition(payments):
    db, cluster = payments, payments.cluster
    db.sql("CREATE TABLE ledger (id int) PARTITION BY RANGE (id); CREATE TABLE remote AS SELECT 1 AS id")
    db.sql("CREATE EXTENSION postgres_fdw; SELECT audit_add_rule('ledger')")
    server = "CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %s, port %s, dbname %s)"
    db.sql(
        f"{server}; CREATE USER MAPPING FOR postgres SERVER here OPTIONS (user 'postgres')",
        str(cluster.folder),
        str(cluster.port),
        db.name,
    )
    db.sql("CREATE FOREIGN TABLE far PARTITION OF ledger DEFAULT SERVER here OPTIONS (table_name 'remote')")
    assert breaks(db) == ["a foreign table became a partition"]
    unknown(db, now(db), "not all its present rows can be read", "ledger")
    db.fails("0A000", "SELECT audit_snapshot('ledger')", match="foreign table")
    db.sql("TRUNCATE far")
    db.sql("TRUNCATE ledger")
    assert [entry.get("extra_data", {}).get("partition") for entry in db.entries("ledger")] == ["public.far", None]
    db.add_rule("ledger")
    assert [notice.split("\n")[0] for notice in db.notices] == [
        'WARNING: partition "public.far" is a foreign table'
    ] * 4


@pytest.mark.parametrize(
    "statement",
    ["DELETE FROM low", "TRUNCATE low", "SELECT audit_log_action('enroll', 'low', 1)"],
)
def test_a_writer_of_one_partition_does_not_wait_for_ddl_on_its_parent(payments, statement):
    db, writer = payments, payments.connect()
    db.sql("INSERT INTO low VALUES (2)")
    before = len(db.entries())
    with db.transaction():
        db.sql("CREATE TABLE middle PARTITION OF payment FOR VALUES FROM (200) TO (300)")
        writer.sql(f"SET lock_timeout = '5 s'; {statement}")
    assert len(db.entries()) > before
