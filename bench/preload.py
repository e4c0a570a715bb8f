"""What the library costs a database with no rule, in instructions: one per cent is below a clock's noise."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from sandbox import Server, wait_until

from .report import number, table, verdict
from .rig import Database, Rig

TARGET, CONNECTION_TARGET = 1, 3

FUNCTIONS = """
CREATE FUNCTION doubled(n int) RETURNS int LANGUAGE sql RETURN n * 2;
CREATE FUNCTION tripled(n int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN n * 3; END'
"""
PREPARED = """
PREPARE find(int) AS SELECT name FROM person WHERE id = $1;
PREPARE visit(int) AS UPDATE person SET visits = visits + 1 WHERE id = $1
"""


@dataclass(frozen=True)
class Work:
    name: str
    statements: list[str]
    times: int


MIX = [
    "BEGIN",
    "SELECT name, doubled(visits), tripled(visits) FROM person WHERE id = {n}",
    "UPDATE person SET visits = visits + 1 WHERE id = {n}",
    "COMMIT",
]
WORKS = [
    Work("`SELECT 1`", ["SELECT 1"], 500),
    Work("a prepared SELECT of one row", ["EXECUTE find({n})"], 500),
    Work("a prepared UPDATE of one row", ["EXECUTE visit({n})"], 500),
    Work("BEGIN, a SELECT that calls functions, an UPDATE, COMMIT", MIX, 200),
]
DDL = Work("a table with a key, made and dropped", ["CREATE TABLE t (id int PRIMARY KEY)", "DROP TABLE t"], 30)
CONNECTION = Work("a new connection, with those four statements", MIX, 1)


def instructions(server: Server, work: Work, times: int) -> int:
    """Those of the server process of one connection that does the work so many times."""
    db = Database(server, "bench")
    report = server.folder / f"valgrind.{db.conn.info.backend_pid}"
    with db.conn:
        db.sql(PREPARED)
        for n in range(times):
            for statement in work.statements:
                db.sql(statement.format(n=n + 1))
    return int(wait_until(lambda: re.search(r"Collected : (\d+)", report.read_text()), "valgrind's count")[1])


def count(rig: Rig, preloaded: bool, installed: bool) -> dict[str, float]:
    with rig.server(preloaded, shared_buffers="32MB", autovacuum="off") as server:
        server.psql("CREATE DATABASE bench")
        db = Database(server, "bench")
        with db.conn:
            db.create_person(1000)
            db.sql(f"INSERT INTO person TABLE seed; {FUNCTIONS}" + "; CREATE EXTENSION audit" * installed)
            db.sql("VACUUM FREEZE ANALYZE")
        server.stop()
        files = ["--callgrind-out-file=/dev/null", f"--log-file={server.folder}/valgrind.%p"]
        server.start(under=["valgrind", "--tool=callgrind", "--toggle-collect=PostgresMain", *files])
        # The first connection fills the shared caches.
        instructions(server, CONNECTION, 1)
        counts: dict[str, float] = {CONNECTION.name: instructions(server, CONNECTION, 1)}
        for work in [*WORKS, DDL]:
            # The difference leaves out the connection's start, and the filling of its own caches.
            times = rig.scaled(work.times)
            short, long = (instructions(server, work, length) for length in (times, 2 * times))
            counts[work.name] = (long - short) / times
        return counts


def measure(rig: Rig) -> Iterator[str]:
    plain, preloaded, installed = count(rig, False, False), count(rig, True, False), count(rig, True, True)

    def row(work: Work) -> list[str]:
        added = [100 * (counts[work.name] / plain[work.name] - 1) for counts in (preloaded, installed)]
        limit = CONNECTION_TARGET if work is CONNECTION else TARGET
        target = ["", ""] if work is DDL else [f"< {limit}", verdict(max(added) < limit)]
        return [work.name, number(plain[work.name]), *map(number, added), *target]

    yield table(
        "Instructions added with no rule",
        ["work", "(no library)", "preloaded, %", "and the extension created, %", "target", "met"],
        map(row, [*WORKS, CONNECTION, DDL]),
    )
