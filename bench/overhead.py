"""The time, WAL and disk that each auditor adds to statements of many rows."""

from collections.abc import Iterator
from dataclasses import replace

from .costs import Cost, Log, Work, bytes_table, time_row, time_table
from .rig import FLOOR, NONE, OURS, PLPGSQL, Rig, rotated

ROUNDS = 6

# 16 kB of hexadecimal digits do not compress, so the value is stored out of line.
DOCUMENTS = """
CREATE TABLE document (LIKE person INCLUDING ALL, body text) WITH (autovacuum_enabled = off);
INSERT INTO document SELECT *, (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 512) n) FROM seed LIMIT %s
"""


def trial(log: Log, sql: str, rows: int) -> Cost:
    log.db.sql(f"VACUUM FREEZE ANALYZE {log.table}")
    entries = log.entries()
    log.db.sql("CHECKPOINT")
    cost = log.cost(sql, rows)
    log.expect(entries + rows)
    return cost


def measure(rig: Rig) -> Iterator[str]:
    rows, documents = rig.scaled(200_000), rig.scaled(4_000)
    insert, update = Work("bulk INSERT", 8, (374, 105)), Work("bulk UPDATE of one column", 25, (215, 64))
    beside = Work("UPDATE beside a 16 kB value", 10)
    steps = [
        (insert, "person", "INSERT INTO person TABLE seed", rows),
        (update, "person", "UPDATE person SET visits = visits + 1", rows),
        (beside, "document", "UPDATE document SET visits = visits + 1", documents),
    ]
    with rig.server(synchronous_commit="off") as server:
        for turn in range(ROUNDS):
            # The peers take turns: they are slow, and what they add is far above the noise.
            peer = rig.peers[-1] if turn % 3 == 1 else PLPGSQL
            for auditor in rotated([NONE, FLOOR, OURS, peer], turn):
                with rig.database(server) as db:
                    db.create_person(rows)
                    db.sql(DOCUMENTS, documents)
                    rig.attach(db, auditor, person="id", document="id")
                    for work, table, sql, count in steps:
                        work.costs[auditor][turn] = trial(Log(db, auditor, table), sql, count)

    works = [insert, update, beside]
    sealed = replace(update, name="bulk UPDATE, until sealed and indexed", times_cheaper=15)
    times = [*(time_row(rig, work) for work in works), time_row(rig, sealed, "sealed")]
    yield time_table(rig, "Time added to a row of a bulk statement, in µs", times)
    yield bytes_table(rig, "Bytes added for a row of a bulk statement", works)
