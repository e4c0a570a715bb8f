"""A trail that moves to another server: by failover, point-in-time recovery or cloning."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import psycopg
import pytest

from harness import assert_replays, check_chain, parse, wait_until
from sandbox.process import run


def shipping(new_cluster, endpoint, **conf):
    http = {"audit.http_url": endpoint.url, "audit.http_format": "ndjson", "audit.backend_http": "on"}
    db = new_cluster(conf={"audit.node": "db1", **http, **conf}).create_db()
    db.audit()
    db.sql("INSERT INTO person VALUES (0, 'before')")
    db.flush()
    return db


def verify(db, lines, *options):
    path = db.cluster.write("received.jsonl", b"".join(line + b"\n" for line in lines).decode())
    done = db.cluster.run("audit-trail", "verify", "--json", path, *options, check=False)
    assert done.returncode == 0, done.stdout
    return json.loads(done.stdout)


def write_until_cut_off(writer, first, acknowledged):
    with suppress(psycopg.OperationalError):
        for key in count(first):
            writer.sql("INSERT INTO person VALUES (%s, 'under load')", key)
            # A commit whose wait for the standby is cut short ends with a warning, and promises nothing.
            if not writer.notices:
                acknowledged.append(key)


@pytest.mark.parametrize("standby_is_cut_off", [False, True])
def test_a_synchronous_failover_under_load_continues_the_chain(new_cluster, endpoint, standby_is_cut_off):
    db = shipping(new_cluster, endpoint)
    primary = db.cluster
    standby = primary.standby({"audit.node": "db2", "cluster_name": "db2"})
    primary.reload({"synchronous_standby_names": "db2"})
    wait_until(lambda: db.column("SELECT sync_state FROM pg_stat_replication") == ["sync"], "a synchronous standby")
    acknowledged = []
    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write_until_cut_off, db.connect(), n * 10**6, acknowledged) for n in (1, 2, 3)]
        try:
            wait_until(lambda: len(acknowledged) > 300 and len(endpoint.lines()) > 100, "the load to be under way")
            if standby_is_cut_off:
                # The primary seals a commit that the standby will never have. That entry must not leave.
                standby.stop()
                db.sql("SET synchronous_commit = local")
                db.sql("INSERT INTO person VALUES (-2, 'lost')")
                assert db.one("SELECT audit_flush('500 ms')") is False
        finally:
            primary.crash()
    for writer in writers:
        writer.result()

    if standby_is_cut_off:
        standby.start()
    standby.promote()
    promoted = standby.connect(db.name)
    promoted.sql("INSERT INTO person VALUES (-1, 'after')")
    promoted.flush()
    entries = check_chain(endpoint.lines(), repeats=True)
    keys = {entry.get("res_id") for entry in entries}
    assert keys >= {*acknowledged, -1}
    assert -2 not in keys
    assert [entry["node"] for entry in entries if entry.get("action") == "resumed"] == ["db2"]
    assert_replays(entries, promoted, "person")
    [chain] = verify(promoted, endpoint.lines(), "--dsn", standby.dsn(db.name), "--backend", "http")["chains"]
    assert chain["forks"] == 0


def assert_forked(endpoint, original, copy):
    """Both have written since they parted: the original key 1, and now the copy key 2."""
    copy.sql("INSERT INTO person VALUES (2, 'on the branch')")
    copy.flush()
    [resumed] = copy.events("resumed")
    received = [parse(line) for line in endpoint.lines()]
    assert {entry.get("res_id") for entry in received} >= {0, 1, 2}
    assert len({entry["hash"] for entry in received if entry["seq"] == resumed["seq"]}) == 2
    assert_replays(check_chain(copy.lines()), copy, "person")
    assert copy.one("SELECT ok FROM audit_verify()")

    report = verify(copy, endpoint.lines(), "--dsn", copy.cluster.dsn(copy.name), "--backend", "http")
    [chain] = report["chains"]
    assert (report["status"], report["problems"], chain["forks"]) == ("whole", [], 1)
    assert [(branch["seq"], branch["fork"]) for branch in chain["resumed"]] == [(resumed["seq"], True)]
    # An auditor who holds only the old branch learns that the database has left it.
    report = verify(copy, original, "--dsn", copy.cluster.dsn(copy.name), "--backend", "none")
    assert "fork" in [note["kind"] for note in report["notes"]]


def write_more(db):
    db.sql("INSERT INTO person VALUES (1, 'only on the original')")
    db.flush()
    return db.lines()


def test_an_asynchronous_failover_that_loses_commits_is_a_fork(new_cluster, endpoint):
    db = shipping(new_cluster, endpoint)
    standby = db.cluster.standby({"audit.node": "db2"})
    standby.catch_up(db.cluster)
    standby.stop()
    original = write_more(db)
    db.cluster.crash()
    standby.start().promote()
    assert_forked(endpoint, original, standby.connect(db.name))


def from_backup(new_cluster, db, **conf):
    """A cluster with the original's settings and a copy of its data as it is now. It is not started."""

    def back_up(data):
        db.cluster.run("pg_basebackup", "-D", data, "--checkpoint=fast", "--no-sync")

    settings = {name: value for name, value in db.cluster.conf.items() if name.startswith("audit.")}
    return new_cluster(start=False, conf={**settings, **conf}, make_data=back_up)


def test_a_point_in_time_recovery_is_a_fork(new_cluster, endpoint, folder):
    db = shipping(new_cluster, endpoint, archive_mode="on", archive_command=f"cp %p {folder}/%f")
    target = {"recovery_target_name": "good", "recovery_target_action": "promote"}
    recovered = from_backup(new_cluster, db, restore_command=f"cp {folder}/%f %p", **target)
    db.sql("INSERT INTO person VALUES (3, 'after the backup')")
    db.flush()
    db.sql("SELECT pg_create_restore_point('good')")
    original = write_more(db)
    db.cluster.stop()
    recovered.write("data/recovery.signal", "")
    copy = recovered.start().connect(db.name)
    wait_until(lambda: not copy.one("SELECT pg_is_in_recovery()"), "the recovery to end")
    assert copy.column("SELECT id FROM person ORDER BY id") == [0, 3]
    assert_forked(endpoint, original, copy)


def test_a_clone_beside_the_original_is_a_fork(new_cluster, endpoint):
    db = shipping(new_cluster, endpoint)
    clone = from_backup(new_cluster, db)
    assert_forked(endpoint, write_more(db), clone.start().connect(db.name))
    assert db.events("resumed") == []


@pytest.mark.parametrize("is_online", [True, False], ids=["base backup", "cold copy"])
def test_a_backup_that_is_put_back_in_place_is_a_fork(new_cluster, endpoint, is_online):
    db = shipping(new_cluster, endpoint)
    cluster, backup = db.cluster, db.cluster.folder / "backup"
    if is_online:
        cluster.run("pg_basebackup", "-D", backup, "--checkpoint=fast", "--no-sync")
    else:
        cluster.stop()
        run(["cp", "--archive", cluster.data, backup], cwd=cluster.folder)
        cluster.start()
        db.reconnect()
    original = write_more(db)
    assert db.events("resumed") == []
    cluster.stop()
    shutil.rmtree(cluster.data)
    backup.rename(cluster.data)
    assert_forked(endpoint, original, cluster.start().connect(db.name))
