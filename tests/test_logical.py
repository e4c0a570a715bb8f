"""Logical replication between two audited databases, under a publication that takes the trail's own tables along."""

import pytest

from harness import assert_replays, check_chain, wait_until


@pytest.fixture
def publisher(new_cluster):
    db = new_cluster(conf={"wal_level": "logical", "audit.node": "publisher"}).create_db()
    db.audit()
    db.sql("CREATE PUBLICATION everything FOR ALL TABLES")
    return db


@pytest.fixture
def subscriber(new_cluster):
    # The server waits this long before it starts another worker to copy a table.
    conf = {"audit.node": "subscriber", "wal_retrieve_retry_interval": "50ms", "max_worker_processes": 16}
    db = new_cluster(conf=conf).create_db()
    db.audit()
    return db


def subscribe(subscriber, publisher):
    subscriber.sql(
        "CREATE SUBSCRIPTION copy CONNECTION %s PUBLICATION everything", publisher.cluster.dsn(publisher.name)
    )
    copying = "SELECT count(*) FROM pg_subscription_rel WHERE srsubstate NOT IN ('s', 'r')"
    wait_until(lambda: subscriber.one(copying) == 0, "the first copy")


def catch_up(subscriber, publisher):
    """Also checks that replication has met no error, and that each side has a whole chain of its own."""
    publisher.flush()
    lsn = publisher.one("SELECT pg_current_wal_lsn()::text")
    applied = "SELECT bool_or(replay_lsn >= %s) FROM pg_stat_replication WHERE application_name = 'copy'"
    wait_until(lambda: publisher.one(applied, lsn), "the subscriber to catch up")
    subscriber.flush()
    assert subscriber.one("SELECT apply_error_count + sync_error_count FROM pg_stat_subscription_stats") == 0
    chains = set()
    for db, node in ((publisher, "publisher"), (subscriber, "subscriber")):
        assert db.one("SELECT ok FROM audit_verify()")
        assert db.column("SELECT DISTINCT node FROM audit.log") == [node]
        assert db.events("resumed") == db.events("tamper") == db.events("refused") == []
        chains.add(db.one("SELECT chain FROM audit.head"))
    assert len(chains) == 2


def test_each_side_has_each_change_once(publisher, subscriber):
    publisher.sql("INSERT INTO person VALUES (1, 'copied'), (2, 'copied')")
    publisher.flush()
    subscribe(subscriber, publisher)
    publisher.sql("INSERT INTO person SELECT generate_series(3, 500), 'streamed'")
    publisher.sql("UPDATE person SET name = 'changed' WHERE id = 1; UPDATE person SET id = 0 WHERE id = 2")
    publisher.sql("BEGIN; DELETE FROM person; ROLLBACK")
    publisher.sql("DELETE FROM person WHERE id = 3")
    publisher.sql("TRUNCATE person; INSERT INTO person VALUES (1, 'again')")
    catch_up(subscriber, publisher)
    assert len(publisher.changes()) == 505
    assert subscriber.changes() == publisher.changes()
    for db in (publisher, subscriber):
        assert_replays(check_chain(db.lines()), db, "person")


def test_the_publishers_rules_settings_and_upkeep_stay_its_own(publisher, subscriber, folder):
    for db in (publisher, subscriber):
        db.sql("CREATE TABLE note (id int PRIMARY KEY)")
    publisher.write_to(folder / "publisher.jsonl")
    subscribe(subscriber, publisher)
    publisher.add_rule("note")
    publisher.add_rule("person", "mask => '{name}'")
    publisher.set(retention_days=30)
    publisher.sql("INSERT INTO note VALUES (1); INSERT INTO person VALUES (1, 'a')")
    publisher.flush()
    publisher.sql("SELECT audit_erase('person', 1, 'asked for'); SELECT audit_reset('retention_days')")
    publisher.flush()
    assert publisher.one("SELECT audit_purge(now())") > 0
    publisher.sql("DROP TABLE note")
    publisher.sql("INSERT INTO person VALUES (2, 'b')")
    catch_up(subscriber, publisher)
    assert subscriber.changes() == [("create", n, None, {"id": n, "name": name}) for n, name in ((1, "a"), (2, "b"))]
    assert subscriber.rows("SELECT name FROM audit.settings WHERE source = 'database'") == []
    check_chain(subscriber.lines())


def test_a_subscriber_that_crashes_records_nothing_twice(publisher, subscriber):
    subscribe(subscriber, publisher)
    # PostgreSQL drops the slot of a table's first copy before the copy's end is on disk, and a crash there stalls it.
    subscriber.sql("CHECKPOINT")
    for key in range(200):
        publisher.sql("INSERT INTO person VALUES (%s, 'a')", key)
        if key == 100:
            wait_until(lambda: subscriber.one("SELECT count(*) FROM person"), "the first rows")
            subscriber.cluster.crash()
    subscriber.cluster.start()
    subscriber.reconnect()
    catch_up(subscriber, publisher)
    assert [entry["res_id"] for entry in subscriber.entries()] == list(range(200))


def test_a_prepared_transaction_is_sealed_once_the_subscription_commits_it(publisher, subscriber):
    publisher.sql("CREATE PUBLICATION people FOR TABLE person")
    options = "PUBLICATION people WITH (two_phase, copy_data = false)"
    subscriber.sql(f"CREATE SUBSCRIPTION copy CONNECTION %s {options}", publisher.cluster.dsn(publisher.name))
    wait_until(lambda: subscriber.one("SELECT subtwophasestate = 'e' FROM pg_subscription"), "two-phase to begin")
    publisher.sql("BEGIN; INSERT INTO person VALUES (1); PREPARE TRANSACTION 'one'")
    wait_until(lambda: subscriber.one("SELECT count(*) FROM pg_prepared_xacts"), "it to be prepared there")
    subscriber.flush()
    publisher.sql("COMMIT PREPARED 'one'")
    sealed = "SELECT count(seq) FROM audit.log WHERE model = 'public.person'"
    wait_until(lambda: subscriber.one(sealed), "it to be sealed with no call of audit_flush", 20)
