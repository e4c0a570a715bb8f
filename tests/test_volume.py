"""Memory, storage and work stay in proportion. Nothing here is timed; bench/volume.py has the full sizes."""

import pytest

from harness import wait_until
from sandbox import PeakMemory, private_memory

MB = 2**20
OUR_TABLES = "pg_stat_all_tables WHERE schemaname = 'audit'"
COMMITS = "DO $$ BEGIN FOR n IN %s..%s LOOP INSERT INTO person VALUES (n, %s); COMMIT; END LOOP; END $$"


def worker(db):
    db.flush()
    [pid] = wait_until(lambda: db.cluster.workers(db.name), "the worker")
    return pid


def wait_for_statistics(db):
    """Waits until the worker has reported the sealing of every entry."""
    db.flush()
    reported = "SELECT sum(n_tup_ins) FROM pg_stat_all_tables WHERE relid::regclass::text ~ '^audit.(entry|segment)$'"
    rows = db.one("SELECT (SELECT count(*) FROM audit.entry) + (SELECT count(*) FROM audit.segment)")
    wait_until(lambda: db.one(reported) >= rows, "the worker's statistics")


@pytest.mark.parametrize(("rows", "width"), [(150_000, 10), (600, 100_000)])
def test_memory_stays_bounded_for_one_large_statement(db, rows, width):
    db.audit()
    insert = "INSERT INTO person SELECT generate_series(%s, %s), repeat('x', %s)"
    # A third as many rows first, so that every buffer has its full size.
    with PeakMemory(db.conn.info.backend_pid) as writer, PeakMemory(worker(db)) as sealer:
        db.sql(insert, -rows // 3, -1, width)
        db.flush()
    with PeakMemory(writer.pid) as later_writer, PeakMemory(sealer.pid) as later_sealer:
        db.sql(insert, 1, rows, width)
        db.flush()
    assert db.one("SELECT count(*) FROM audit.sealed WHERE model = 'public.person'") == rows + rows // 3
    # The server's own queue of trigger events takes 12 bytes a row.
    assert later_writer.bytes - writer.bytes < 6 * MB
    assert later_sealer.bytes - sealer.bytes < 6 * MB
    assert later_sealer.bytes < 128 * MB


def test_storage_is_linear_in_the_statements_of_one_query_string(db):
    db.audit()

    def bytes_an_entry(keys):
        size = "SELECT " + " + ".join(f"pg_total_relation_size('audit.{it}')" for it in ("entry", "segment", "pending"))
        before = db.one(size)
        db.sql("".join(f"INSERT INTO person VALUES ({key}, 'a');" for key in keys))
        db.flush()
        return (db.one(size) - before) / len(keys)

    few, many = bytes_an_entry(range(1_000)), bytes_an_entry(range(1_000, 11_000))
    assert many < min(1.2 * few, 1_000)


def blocks_read(db):
    """Of audit.pending, by this session and by the workers, up to the sealing of all that has been committed."""
    db.sql("SELECT pg_stat_force_next_flush()")
    # A process reports all its counts of one table at once, but not those of several tables.
    reported = f"""
        SELECT pg_stat_get_blocks_fetched(relid) FROM {OUR_TABLES} AND relname = 'pending' AND n_tup_del = n_tup_ins"""
    return wait_until(lambda: db.column(reported), "the worker's statistics")[0]


def write_and_await_seal(db, key):
    db.sql("INSERT INTO person VALUES (%s)", key)
    # Polling the sealed entries reads nothing of audit.pending itself.
    wait_until(lambda: db.rows("SELECT FROM audit.sealed WHERE res_id = to_jsonb(%s)", key), "the entry")


@pytest.mark.parametrize("max_workers", [2, 1], ids=["one worker", "in turns"])
def test_sealing_does_not_reread_the_dead_rows_that_an_open_snapshot_keeps(new_cluster, max_workers):
    # Autovacuum reads the whole table, and the count cannot tell its reads from the sealer's.
    cluster = new_cluster(conf={"autovacuum": "off", "audit.max_workers": max_workers})
    db, other = cluster.create_db(), cluster.create_db("other")
    db.audit()
    other.audit()
    db.connect().sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM person")
    db.sql(COMMITS, 1, 2_000, "x" * 3_000)
    # Nor the rows of a transaction that stays open.
    loader = db.connect()
    loader.sql("BEGIN; INSERT INTO person SELECT n, repeat('x', 60) FROM generate_series(2001, 14000) n")
    write_and_await_seal(db, 0)
    assert db.one("SELECT pg_relation_size('audit.pending') / 8192") >= 1_100

    before, workers = blocks_read(db), set()
    for key in range(-20, 0):
        write_and_await_seal(other, key)
        write_and_await_seal(db, key)
        workers.update(cluster.workers(db.name))
    assert (len(workers) > 10) == (max_workers == 1)
    assert blocks_read(db) - before < 900
    loader.sql("COMMIT")
    db.flush()
    assert db.one("SELECT count(*) FROM audit.sealed WHERE model = 'public.person'") == 14_021


def test_many_cycles_with_failures_keep_memory_flat_and_let_autovacuum_run(new_cluster, endpoint):
    db = new_cluster(conf={"autovacuum_naptime": "1s"}).create_db()
    db.audit()
    db.set(http_url=endpoint.url, http_format="ndjson", backend_http="on")
    pid = worker(db)

    def cycles(keys):
        for key in keys:
            if key % 100 == 0:
                endpoint.script.append(503)
            db.sql("INSERT INTO person VALUES (%s)", key)
            db.flush()
        return private_memory(pid)

    warm = cycles(range(300))
    assert cycles(range(300, 1_300)) - warm < MB / 2
    assert len(endpoint.requests) - len(endpoint.accepted()) == 13
    vacuums = f"SELECT autovacuum_count FROM {OUR_TABLES} AND relname = 'pending'"
    wait_until(lambda: db.one(vacuums), "autovacuum to visit audit.pending")


def test_an_idle_server_scans_nothing_and_writes_nothing(new_cluster, folder):
    # At this level and with no autovacuum, the server itself writes no WAL while it is idle.
    db = new_cluster(conf={"wal_level": "minimal", "max_wal_senders": 0, "autovacuum": "off"}).create_db()
    db.audit()
    db.write_to(folder / "audit.jsonl")
    db.sql("INSERT INTO person SELECT generate_series(1, 5000)")
    wait_for_statistics(db)
    activity = f"""
        SELECT sum(seq_scan + coalesce(idx_scan, 0)), pg_current_wal_insert_lsn()::text,
            pg_snapshot_xmax(pg_current_snapshot())::text, pg_stat_force_next_flush()
        FROM {OUR_TABLES}"""

    def is_quiet():
        before = db.one(activity)
        # That nothing happens can only be seen by letting time pass.
        db.sql("SELECT pg_sleep(3)")
        return db.one(activity) == before

    wait_until(is_quiet, "three seconds with no scan, WAL or transaction id", timeout=15)


def test_the_space_of_a_burst_is_given_back_at_an_idle_checkpoint(db):
    db.audit()
    db.sql("INSERT INTO person SELECT n, repeat('x', 60) FROM generate_series(1, 10000) n")
    size = "SELECT pg_relation_size('audit.pending')"
    assert db.one(size) > 1_000_000
    db.set(checkpoint_interval="200ms")
    wait_until(lambda: db.one(size) < 50_000, "audit.pending to shrink")
    db.sql("DELETE FROM person WHERE id = 1")
    assert len(db.changes()) == 10_001
