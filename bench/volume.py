"""Whether time, memory and storage stay in proportion. tests/test_volume.py has the same cases, small and untimed."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import mean, median

from sandbox import PeakMemory, Server, private_memory, wait_until

from .pgbench import pgbench
from .report import at_least, at_most, figure, figures, ratios
from .rig import FLOOR, NONE, OURS, SEALED, Database, Rig, rotated
from .sink import http_sink

MB = 2**20
OUR_TABLES = "pg_stat_all_tables WHERE schemaname = 'audit'"


@contextmanager
def counter(rig: Rig, server: Server, auditor: str = OURS) -> Iterator[Database]:
    with rig.database(server) as db:
        db.sql("CREATE TABLE counter (id bigint PRIMARY KEY, n integer)")
        rig.attach(db, auditor, counter="id")
        yield db


def fill(rows: int) -> str:
    # In FROM, the series would be stored whole, which is memory and time that are not ours.
    return f"INSERT INTO counter SELECT generate_series(1, {rows}), 0"


def growth(rig: Rig) -> Iterator[str]:
    small, large = rig.scaled(500_000), 10 * rig.scaled(500_000)
    seconds: dict[tuple[str, int], list[float]] = defaultdict(list)
    writer: dict[int, int] = defaultdict(int)
    worker: dict[int, int] = defaultdict(int)

    def run(server: Server, auditor: str, rows: int) -> float:
        with counter(rig, server, auditor) as db:
            if auditor == NONE:
                return db.timed(fill(rows))
            with PeakMemory(db.conn.info.backend_pid) as writing, PeakMemory(db.worker()) as sealing:
                taken = db.timed(fill(rows)) + db.flush()
        writer[rows], worker[rows] = max(writer[rows], writing.bytes), max(worker[rows], sealing.bytes)
        return taken

    with rig.server() as server:
        for turn in range(5):
            for auditor in rotated([OURS, NONE], turn):
                # Small ones on both sides of the large one, so that a drift of the machine's speed cancels out.
                times = [run(server, auditor, rows) for rows in (small, small, large, small, small)]
                seconds[auditor, large].append(times.pop(2))
                seconds[auditor, small].append(mean(times))
        with counter(rig, server, FLOOR) as db, PeakMemory(db.conn.info.backend_pid) as floor:
            db.sql(fill(large))
    yield figures(
        "One large statement, until it is sealed",
        *(figure(f"{rows:,} rows, s", seconds[OURS, rows]) for rows in (small, large)),
        at_most("growth of the time", ratios(seconds[OURS, large], seconds[OURS, small]), 12),
        figure("the same with no auditing", ratios(seconds[NONE, large], seconds[NONE, small])),
        figure(f"the worker's private memory for {small:,} rows, MB", [worker[small] / MB]),
        at_most(f"for {large:,} rows, MB", [worker[large] / MB], 128),
        at_most("the writer's, above that with an empty trigger, MB", [(writer[large] - floor.bytes) / MB], 32),
    )


def statements(rig: Rig) -> Iterator[str]:
    few, many = rig.scaled(10_000), 10 * rig.scaled(10_000)
    each = {}
    with rig.server() as server:
        for count in (few, many):
            with counter(rig, server) as db:
                before = db.size(*SEALED, "audit.pending")
                db.sql("".join(f"INSERT INTO counter VALUES ({n}, 0);" for n in range(count)))
                db.flush()
                each[count] = (db.size(*SEALED, "audit.pending") - before) / count
    yield figures(
        "Many statements in one query string",
        *(figure(f"bytes an entry for {count:,}, `audit.pending` included", [each[count]]) for count in each),
        at_most("growth of the bytes an entry", [each[many] / each[few]], 1.1),
    )


def snapshot(rig: Rig) -> Iterator[str]:
    batch, batches = rig.scaled(5_000), 40
    load = "DO $$ BEGIN FOR n IN {}..{} LOOP INSERT INTO counter VALUES (n, 0); COMMIT; END LOOP; END $$"
    rounds = []
    with rig.server(synchronous_commit="off") as server, counter(rig, server) as db:
        reader = Database(server, db.name)
        with reader.conn:
            reader.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM counter")
            for first in range(0, batch * batches, batch):
                db.sql(load.format(first + 1, first + batch))
                db.flush()
                # A scan of the dead rows would show most in a cycle that has little else to do.
                rounds.append(
                    [1000 * (db.timed(load.format(-n, -n)) + db.flush()) for n in range(first, first + min(batch, 10))]
                )
    early, late = ([sample for samples in part for sample in samples] for part in (rounds[:4], rounds[-4:]))
    yield figures(
        f"{batch * batches:,} transactions under one open snapshot",
        figure("a commit until it is sealed, in the first tenth, ms", early),
        figure("in the last tenth, ms", late),
        at_most("growth of the time", [median(late) / median(early)], 1.5),
    )


def cycles(rig: Rig) -> Iterator[str]:
    wanted, done = rig.scaled(100_000), 0
    memory = []
    script = "UPDATE counter SET n = n + 1 WHERE id = :client_id + 1;\nSELECT audit_flush();\n"
    conf = {"synchronous_commit": "off", "autovacuum_naptime": "1s"}
    with rig.server(True, **conf) as server, http_sink() as sink, counter(rig, server) as db:
        db.sql(fill(3))
        db.set(http_url=sink.url, http_format="ndjson", backend_http="on")
        worker = db.worker()
        while done < wanted:
            head = db.one("SELECT seq FROM audit.head")
            sink.status, failures = 503, sink.failures
            db.sql("UPDATE counter SET n = n + 1")
            while sink.failures == failures:
                db.sql("SELECT audit_flush('5 ms')")
            sink.status = 204
            # One client would leave the worker waiting for it. Several share cycles, so those are counted afterwards.
            pgbench(db, "--client=3", "--protocol=prepared", "-t", rig.scaled(1_000), script=script)
            done += db.one("SELECT count(DISTINCT xmin::text) FROM audit.entry WHERE seq > %s", head)
            memory.append(private_memory(worker) / MB)
        deleted = f"SELECT n_tup_del FROM {OUR_TABLES} AND relname = 'pending'"
        wait_until(lambda: db.one(deleted) >= done, "the worker's statistics")
        vacuums = db.one(f"SELECT autovacuum_count FROM {OUR_TABLES} AND relname = 'pending'")
    warm = memory[len(memory) // 10]
    yield figures(
        f"{done:,} cycles of the worker, and {sink.failures:,} failed deliveries",
        figure("the worker's private memory after the first tenth, MB", [warm]),
        at_most("its growth from there, MB", [memory[-1] - warm], 1),
        at_least("runs of autovacuum on `audit.pending`", [vacuums], 1),
    )


def idle(rig: Rig) -> Iterator[str]:
    rows, seconds = rig.scaled(200_000), rig.scaled(10)
    queries = {
        "scans of the extension's tables": f"SELECT sum(seq_scan + coalesce(idx_scan, 0)) FROM {OUR_TABLES}",
        "bytes of WAL": "SELECT pg_current_wal_insert_lsn() - '0/0'",
        "transaction ids": "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint",
    }
    # At this level and with no autovacuum, the server itself writes no WAL while it is idle.
    with rig.server(wal_level="minimal", max_wal_senders=0, autovacuum="off") as server, counter(rig, server) as db:
        db.set(file_path=server.folder / "audit.jsonl", backend_file="on")
        db.sql(fill(rows))
        db.flush()

        def counts() -> list[int]:
            db.sql("SELECT pg_stat_force_next_flush()")
            return [int(db.one(query)) for query in queries.values()]

        # The first readings set hint bits in the catalogs, and the worker's last statistics are still on their way.
        counts()
        time.sleep(3)
        before = counts()
        time.sleep(seconds)
        grown = [after - first for first, after in zip(before, counts(), strict=True)]
    yield figures(
        f"{seconds} idle seconds with {rows:,} entries in the log",
        *(at_most(name, [count], 0) for name, count in zip(queries, grown, strict=True)),
    )
