"""The time, WAL and disk that each auditor adds to the same work."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

from .report import number, summary, table, verdict
from .rig import FLOOR, NONE, OURS, PLPGSQL, TABLE_LOG, Database, Rig, rotated

ROUNDS = 6
DISK_TARGET = 320

# 16 kB of hexadecimal digits do not compress, so the value is stored out of line.
DOCUMENTS = """
CREATE TABLE document (LIKE person INCLUDING ALL, body text) WITH (autovacuum_enabled = off);
INSERT INTO document SELECT *, (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 512) n) FROM seed LIMIT %s
"""
LOOP = "DO $$ BEGIN FOR n IN {}..{} LOOP UPDATE person SET visits = visits + 1 WHERE id = n; COMMIT; END LOOP; END $$"


@dataclass(frozen=True)
class Work:
    name: str
    table: str
    sql: str
    rows: int
    times_cheaper: int


@dataclass(frozen=True)
class Cost:
    """For one row: microseconds until the commit and until the log is complete, and bytes."""

    commit: float
    sealed: float
    wal: float
    disk: float


Costs = dict[tuple[Work, str], list[Cost]]


def trial(db: Database, auditor: str, work: Work) -> Cost:
    log = {PLPGSQL: "change_log", TABLE_LOG: f"{work.table}_log", OURS: "audit.entry"}.get(auditor)

    def state() -> tuple[int, int]:
        return (db.size(log), db.one(f"SELECT count(*) FROM {log}")) if log else (0, 0)

    db.sql(f"VACUUM FREEZE ANALYZE {work.table}")
    size, entries = state()
    db.sql("CHECKPOINT")
    wal = db.wal()
    commit = db.timed(work.sql)
    sealed = commit + (db.flush() if auditor == OURS else 0)
    wal = db.wal() - wal
    new_size, new_entries = state()
    if log and new_entries - entries < work.rows:
        raise RuntimeError(f"{auditor} recorded {new_entries - entries} of the {work.rows} rows of {work.name}")
    return Cost(*(total / work.rows for total in (commit * 1e6, sealed * 1e6, wal, new_size - size)))


def added(costs: Costs, work: Work, auditor: str, field: str) -> list[float]:
    base = median(getattr(cost, field) for cost in costs[work, NONE])
    return [getattr(cost, field) - base for cost in costs[work, auditor]]


def time_row(rig: Rig, costs: Costs, work: Work, name: str, field: str, times_cheaper: int) -> list[str]:
    times = {auditor: added(costs, work, auditor, field) for auditor in (FLOOR, *rig.peers, OURS)}
    share = median(times[OURS]) / min(median(times[peer]) for peer in rig.peers)
    return [
        name,
        summary([cost.commit for cost in costs[work, NONE]]),
        *map(summary, times.values()),
        f"1/{number(1 / share)}" if share > 0 else "within the noise",
        f"1/{times_cheaper}",
        verdict(share <= 1 / times_cheaper),
    ]


def bytes_row(rig: Rig, costs: Costs, work: Work, has_target: bool) -> list[str]:
    medians = [
        median(added(costs, work, auditor, field)) for field in ("wal", "disk") for auditor in (*rig.peers, OURS)
    ]
    target = [f"≤ {DISK_TARGET}", verdict(medians[-1] <= DISK_TARGET)] if has_target else ["", ""]
    return [work.name, *map(number, medians), *target]


def measure(rig: Rig) -> Iterator[str]:
    rows, commits, documents = rig.scaled(200_000), rig.scaled(20_000), rig.scaled(4_000)
    update = Work("bulk UPDATE of one column", "person", "UPDATE person SET visits = visits + 1", rows, 10)
    works = [
        Work("bulk INSERT", "person", "INSERT INTO person TABLE seed", rows, 5),
        update,
        Work("one-row transactions", "person", LOOP.format(commits), commits, 8),
        Work("UPDATE beside a 16 kB value", "document", "UPDATE document SET visits = visits + 1", documents, 10),
    ]
    costs: Costs = defaultdict(list)
    with rig.server(synchronous_commit="off") as server:
        for turn in range(ROUNDS):
            # The peers take turns: they are slow, and what they add is far above the noise.
            peer = rig.peers[-1] if turn % 3 == 1 else PLPGSQL
            for auditor in rotated([NONE, FLOOR, OURS, peer], turn):
                with rig.database(server) as db:
                    db.create_person(rows)
                    db.sql(DOCUMENTS, documents)
                    rig.attach(db, auditor, person="id", document="id")
                    # The set-up's many locks have enlarged its connection's lock table, which every commit walks.
                    writer = Database(server, db.name)
                    with writer.conn:
                        for work in works:
                            costs[work, auditor].append(trial(writer, auditor, work))

    yield table(
        "Time added to a row, in µs",
        ["work", f"({NONE})", FLOOR, *rig.peers, OURS, "of the cheaper peer", "target", "met"],
        [time_row(rig, costs, work, work.name, "commit", work.times_cheaper) for work in works]
        + [time_row(rig, costs, update, "bulk UPDATE, until sealed and indexed", "sealed", 2)],
    )
    yield table(
        "Bytes added for a row",
        ["work", *(f"{kind}: {name}" for kind in ("WAL", "disk") for name in (*rig.peers, OURS)), "target", "met"],
        [bytes_row(rig, costs, work, work is update) for work in works],
    )
