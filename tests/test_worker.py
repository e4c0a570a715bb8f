"""The workers serve every database, and stand in nobody's way."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from psycopg.errors import DuplicateDatabase

from harness import HANG, Reply, assert_replays, check_chain, read_lines, wait_until

# Far less than the hang lasts, and far more than a busy machine needs.
PROMPT = 30


def audited(cluster, folder, name="registry"):
    db = cluster.create_db(name)
    db.audit()
    return db, db.write_to(folder / f"{name}.jsonl")


def arrives(file, name):
    """Waits without a connection, which could wake a worker."""
    wait_until(lambda: any(f'"name":"{name}"'.encode() in line for line in read_lines(file)), f"{name} in {file.name}")


def hang(db, endpoint):
    endpoint.answer = HANG
    db.post_to(endpoint.url, http_timeout="600 s")
    wait_until(lambda: endpoint.requests, "the request that hangs")


def promptly(cluster, command):
    with cluster.admin() as admin:
        admin.sql(f"SET statement_timeout = '{PROMPT} s'")
        admin.sql(command)
        return admin.column("SELECT datname FROM pg_database WHERE oid >= 16384 ORDER BY 1")


def test_databases_can_be_dropped_while_an_endpoint_hangs(db, endpoint):
    db.cluster.create_db("other", extension=False).close()
    hang(db, endpoint)
    assert promptly(db.cluster, "DROP DATABASE other") == ["registry"]
    db.close()
    assert promptly(db.cluster, "DROP DATABASE registry") == []


def test_a_hung_request_holds_no_transaction_snapshot_or_lock(db, endpoint):
    hang(db, endpoint)
    [pid] = db.cluster.workers(db.name)
    held = """SELECT num_nonnulls(xact_start, backend_xid, backend_xmin)
                  + (SELECT count(*) FROM pg_locks l WHERE l.pid = a.pid AND relation IS NOT NULL)
              FROM pg_stat_activity a WHERE pid = %s"""
    wait_until(lambda: db.one(held, pid) == 0, "the worker to hold nothing", PROMPT)
    assert len(endpoint.requests) == 1


def test_an_audited_database_can_be_renamed(db, folder):
    db.audit()
    file = db.write_to(folder / "audit.jsonl")
    db.add_people()
    db.close()
    promptly(db.cluster, "ALTER DATABASE registry RENAME TO renamed")
    renamed = db.cluster.connect("renamed")
    renamed.add_people(1, "after")
    arrives(file, "after")
    entries = check_chain(read_lines(file))
    assert_replays(entries, renamed, "person")
    assert (entries[0]["database"], entries[-1]["database"]) == ("registry", "renamed")


def test_an_audited_database_can_be_a_template(db):
    db.audit()
    db.add_people()
    db.flush()
    db.close()
    promptly(db.cluster, "CREATE DATABASE copy TEMPLATE registry")
    for name, branches in [("registry", 0), ("copy", 1)]:
        each = db.cluster.connect(name)
        each.add_people(1, name)
        assert len(each.events("resumed")) == branches
        assert_replays(check_chain(each.lines()), each, "person")


def test_a_drop_that_fails_leaves_the_database_served(db, folder):
    db.audit()
    file = db.write_to(folder / "audit.jsonl")
    db.flush()
    with db.cluster.admin() as admin:
        admin.fails("42P04", "ALTER DATABASE registry RENAME TO postgres")
        db.add_people(1, "after")
        arrives(file, "after")


@pytest.mark.parametrize("new_name", ["renamed", "postgres"], ids=["done", "failed"])
def test_a_rename_that_is_rolled_back_to_a_savepoint_leaves_the_database_served(db, new_name):
    db.audit()
    db.flush()
    db.close()
    with db.cluster.admin() as admin:
        admin.sql("BEGIN; SAVEPOINT s")
        with suppress(DuplicateDatabase):
            admin.sql(f"ALTER DATABASE registry RENAME TO {new_name}")
        admin.sql("ROLLBACK TO s")
        db.reconnect()
        db.add_people()
        db.flush(f"{PROMPT} s")


def test_a_command_that_cannot_succeed_does_not_disturb_the_worker(db):
    db.audit()
    db.sql("CREATE ROLE owner LOGIN; ALTER DATABASE registry OWNER TO owner")
    db.flush()
    workers = db.cluster.workers(db.name)
    admin, owner = db.cluster.connect(), db.cluster.connect(user="owner")
    reader = db.cluster.connect(options="-c default_transaction_read_only=on")
    rename, move = "ALTER DATABASE registry RENAME TO x", "ALTER DATABASE registry SET TABLESPACE pg_default"
    copy, drop = "CREATE DATABASE x TEMPLATE registry", "DROP DATABASE registry"
    attempts = [
        *[(db, ("0A", "55"), command) for command in (rename, move, drop)],
        *[(owner, "42501", command) for command in (rename, move, copy)],
        *[(reader, "25006", command) for command in (rename, move, copy, drop)],
        *[(admin, "25001", f"SELECT; {command}") for command in (move, copy, drop)],
        *[(admin, "25001", f"DO $$ BEGIN {command}; END $$") for command in (move, copy, drop)],
    ]
    for session, sqlstate, command in attempts:
        session.fails(sqlstate, command)
        db.flush()
        assert db.cluster.workers(db.name) == workers, command
    assert not db.log("extra_data::jsonb ->> 'command' = 'DROP DATABASE'")


@pytest.mark.parametrize("conf", [{"audit.max_workers": 2}, {"max_worker_processes": 3}], ids=["ours", "the server's"])
def test_more_databases_than_workers_are_all_served(new_cluster, folder, conf):
    cluster = new_cluster(conf=conf)
    databases = [audited(cluster, folder, f"db{n}") for n in range(4)]
    for name in ("first", "second"):
        for db, _ in databases:
            db.add_people(1, name)
        for _, file in databases:
            arrives(file, name)
            assert len(cluster.workers()) <= 2
    for db, file in databases:
        assert_replays(check_chain(read_lines(file)), db, "person")


def test_a_database_whose_endpoint_hangs_gives_up_the_only_worker_and_warns_once(new_cluster, folder, endpoint):
    cluster = new_cluster(conf={"audit.max_workers": 1})
    stuck = cluster.create_db("stuck")
    endpoint.answer = HANG
    stuck.post_to(endpoint.url, http_timeout="1 s")
    db, file = audited(cluster, folder)
    for name in ("first", "second", "third"):
        endpoint.requests.clear()
        wait_until(lambda: endpoint.requests, "the request that hangs")
        db.add_people(1, name)
        arrives(file, name)
    assert cluster.log().count("timed out") == 1
    endpoint.answer = 200
    stuck.flush()
    assert len(check_chain(endpoint.lines(), repeats=True)) == stuck.head()


def test_endpoints_that_hang_for_an_hour_stop_no_other_database(new_cluster, folder, endpoint):
    cluster = new_cluster()
    endpoint.answer = HANG
    stuck = [cluster.create_db(name) for name in ("first", "second")]
    for each in stuck:
        each.post_to(endpoint.url, http_timeout="1h")
    wait_until(lambda: len(endpoint.requests) >= 2, "both requests")
    db, file = audited(cluster, folder)
    db.add_people(1, "goes on")
    arrives(file, "goes on")
    wait_until(lambda: any("raise max_workers" in (it.status("http")["last_error"] or "") for it in stuck), "the cause")
    endpoint.answer = 200
    endpoint.refuse()
    endpoint.listen()
    for each in stuck:
        each.flush()


def test_a_wait_for_a_worker_shows_in_the_status(new_cluster, folder):
    cluster = new_cluster(conf={"audit.max_workers": 1})
    (db, _), (other, _) = audited(cluster, folder), audited(cluster, folder, "other")
    with cluster.holding("after-seal") as is_held:
        other.add_people()
        wait_until(is_held, "the only worker to be held")
        waiting = other if cluster.workers(db.name) else db
        waiting.add_people()
        waiting.failure("db", "for a worker, since other databases have them all; raise max_workers")
    waiting.flush()
    wait_until(lambda: waiting.status("db")["last_error"] is None, "the wait to be over")


def test_a_slow_endpoint_gets_its_entries_though_databases_take_turns(new_cluster, folder, endpoint):
    cluster = new_cluster(conf={"audit.max_workers": 1})
    (db, _), (other, _) = audited(cluster, folder), audited(cluster, folder, "other")
    endpoint.answer = lambda request: wait_until(lambda: time.monotonic() > request.time + 3.5) and 200
    db.post_to(endpoint.url, http_format="ndjson")
    wait_until(lambda: other.add_people() or db.status("http")["delivered_seq"], "a request to be waited out")


def test_a_turn_keeps_what_the_last_has_learnt_of_an_endpoint(new_cluster, folder, endpoint):
    cluster = new_cluster(conf={"audit.max_workers": 1})
    (db, _), (other, _) = audited(cluster, folder), audited(cluster, folder, "other")
    db.add_people(64)
    db.flush()
    endpoint.script.append(Reply(413, {"Retry-After": "3"}))
    db.post_to(endpoint.url, http_format="ndjson")
    db.failure("http", "413")
    other.flush()
    wait_until(lambda: db.add_people() or endpoint.accepted(), "the next attempt")
    first, second = endpoint.requests[:2]
    assert second.time - first.time >= 3
    assert len(second.lines()) == (len(first.lines()) + 1) // 2


def test_databases_that_take_turns_deliver_with_a_synchronous_standby(new_cluster, folder):
    primary = new_cluster(conf={"audit.max_workers": 1})
    databases = [audited(primary, folder, f"db{n}") for n in range(3)]
    primary.standby()
    primary.reload({"synchronous_standby_names": "*"})
    for db, _ in databases:
        db.add_people(1, "acknowledged")
    for _, file in databases:
        arrives(file, "acknowledged")


def test_a_schema_named_audit_that_is_not_ours_is_left_alone(new_cluster, folder):
    cluster = new_cluster(conf={"audit.max_workers": 1})
    other = cluster.create_db("other", extension=False)
    other.sql("CREATE SCHEMA audit; CREATE TABLE audit.pending AS SELECT 'theirs' AS note; CREATE TABLE audit.trail ()")
    cluster.restart()
    db, _ = audited(cluster, folder)
    db.flush()
    other.reconnect()
    assert other.column("TABLE audit.pending") == ["theirs"]
    assert "ERROR" not in cluster.log() and "WARNING" not in cluster.log()
    assert "rename" in other.fails(("42", "55"), "CREATE EXTENSION audit", match='"audit"').lower()


@pytest.mark.parametrize("whom", ["audit worker", "audit launcher"])
def test_a_terminated_process_resumes_without_a_new_write(db, endpoint, whom):
    db.audit()
    db.add_people(5)
    hang(db, endpoint)
    endpoint.answer = 200
    ended = "SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE backend_type = %s"
    assert any(db.column(ended, whom))
    if whom == "audit launcher":
        db.column(ended, "audit worker")
    wait_until(lambda: endpoint.lines() and endpoint.lines() == db.lines(), "the backlog")
    assert_replays(check_chain(endpoint.lines()), db, "person")


def test_a_backlog_is_delivered_after_a_crash_without_a_connection(new_cluster, endpoint):
    db = new_cluster().create_db()
    db.audit()
    hang(db, endpoint)
    db.add_people(5)
    db.add_people(1, "last")
    db.cluster.crash()
    endpoint.answer = 200
    db.cluster.start()
    wait_until(lambda: any(b'"last"' in line for line in endpoint.lines()), "the backlog")
    db.reconnect()
    assert_replays(check_chain(endpoint.lines()), db, "person")


def test_fast_shutdown_is_prompt_while_an_endpoint_hangs(new_cluster, endpoint):
    cluster = new_cluster()
    hang(cluster.create_db(), endpoint)
    cluster.stop("fast", PROMPT)
    assert "database system is shut down" in cluster.log()


def test_nothing_leaves_while_a_synchronous_standby_is_absent_and_shutdown_is_prompt(new_cluster, folder):
    cluster = new_cluster()
    db, file = audited(cluster, folder)
    db.flush()
    cluster.reload({"synchronous_standby_names": "absent"})
    for name in ("before the restart", "after it"):
        db.sql("SET synchronous_commit = local")
        db.add_people(1, name)
        assert db.one("SELECT audit_flush('1 s')") is False
        cluster.stop("fast", PROMPT)
        assert not [line for line in read_lines(file) if b'"name":"before' in line]
        cluster.start()
        db.reconnect()
    cluster.reload({"synchronous_standby_names": None})
    arrives(file, "after it")
    assert_replays(check_chain(read_lines(file)), db, "person")


def test_entries_leave_once_the_synchronous_standby_has_them(new_cluster, folder):
    primary = new_cluster()
    db, file = audited(primary, folder)
    standby = primary.standby()
    primary.reload({"synchronous_standby_names": "*"})
    db.add_people(1, "acknowledged")
    arrives(file, "acknowledged")
    primary.crash()
    standby.promote()
    lines = read_lines(file)
    assert standby.connect(db.name).lines()[: len(lines)] == lines


def test_a_standby_is_idle_and_starts_on_promotion(new_cluster, folder):
    primary = new_cluster()
    db, file = audited(primary, folder)
    db.add_people(2)
    db.flush()
    standby = primary.standby()
    standby.catch_up(primary)
    copy = standby.connect(db.name)
    assert copy.lines() == db.lines()
    assert not standby.workers()
    assert "ERROR" not in standby.log()
    primary.stop()
    standby.promote()
    wait_until(lambda: any(b'"action":"resumed"' in line for line in read_lines(file)), "the new branch")
    copy.add_people(1, "promoted")
    arrives(file, "promoted")
    assert_replays(check_chain(read_lines(file)), copy, "person")


def test_a_worker_that_is_stuck_is_ended_for_a_command_that_needs_its_database(db):
    db.audit()
    db.flush()
    locker = db.connect()
    locker.sql("BEGIN; LOCK audit.entry, audit.segment IN SHARE MODE")
    db.sql("INSERT INTO person VALUES (1)")
    waiting = "SELECT max(pid) FROM pg_stat_activity WHERE backend_type = 'audit worker' AND wait_event_type = 'Lock'"
    worker = wait_until(lambda: db.one(waiting), "the worker to wait for the lock")
    with db.cluster.admin() as admin, ThreadPoolExecutor() as pool:
        rename = pool.submit(admin.sql, "ALTER DATABASE registry RENAME TO renamed")
        wait_until(lambda: worker not in db.cluster.workers(), "the worker to be ended")
        db.close()
        locker.close()
        rename.result()
    assert db.cluster.connect("renamed").changes() == [("create", 1, None, {"id": 1, "name": None})]
