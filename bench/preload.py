"""What the library costs a database that has no rule. One per cent is below a clock's noise, so this counts instructions."""

import re
from collections.abc import Iterator

from sandbox import Server
from sandbox.process import run

from .report import number, table, verdict
from .rig import Database, Rig

TARGET = 1

FUNCTIONS = """
CREATE FUNCTION doubled(n int) RETURNS int LANGUAGE sql RETURN n * 2;
CREATE FUNCTION tripled(n int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN n * 3; END'
"""
PREPARED = [
    "PREPARE find(int) AS SELECT name FROM person WHERE id = $1",
    "PREPARE visit(int) AS UPDATE person SET visits = visits + 1 WHERE id = $1",
]
# The statements of one transaction, and how many transactions are counted.
WORKS = {
    "`SELECT 1`": (["SELECT 1"], 1000),
    "a prepared SELECT of one row": (["EXECUTE find({n})"], 1000),
    "a prepared UPDATE of one row": (["EXECUTE visit({n})"], 1000),
    "BEGIN, a SELECT with two functions, an UPDATE and COMMIT": (
        [
            "BEGIN",
            "SELECT name, doubled(visits), tripled(visits) FROM person WHERE id = {n}",
            "UPDATE person SET visits = visits + 1 WHERE id = {n}",
            "COMMIT",
        ],
        300,
    ),
    "a temporary table, made and dropped": (["CREATE TEMP TABLE t (id int PRIMARY KEY)", "DROP TABLE t"], 50),
    "a table, made and dropped": (["CREATE TABLE t (id int PRIMARY KEY)", "DROP TABLE t"], 50),
}


def instructions(server: Server, database: str, statements: list[str]) -> int:
    """Those of a server in single-user mode, from its start to its end. It runs on a copy of the data."""
    copy = server.folder / "copy"
    run(["cp", "-a", server.data, copy], server.folder)
    valgrind = ["valgrind", "--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"]
    postgres = [server.installation.bindir / "postgres", "--single", "-D", copy, "-c", "exit_on_error=on", database]
    report = run([*valgrind, *postgres], server.folder, stdin="".join(f"{line}\n" for line in statements)).stderr
    run(["rm", "-r", copy], server.folder)
    [count] = re.findall(r"I +refs: +([\d,]+)", report)
    return int(count.replace(",", ""))


def for_one(server: Server, statements: list[str], times: int) -> float:
    """The difference between a run and one twice as long, which leaves out the start and the filling of caches."""
    short, long = (
        instructions(server, "bench", PREPARED + [line.format(n=n + 1) for n in range(count) for line in statements])
        for count in (times, 2 * times)
    )
    return (long - short) / times


def measure(rig: Rig) -> Iterator[str]:
    counts: dict[str, list[float]] = {name: [] for name in WORKS}
    for preloaded in (False, True):
        with rig.server(preloaded, shared_buffers="32MB", autovacuum="off") as server:
            server.psql("CREATE DATABASE bench")
            db = Database(server, "bench")
            with db.conn:
                db.create_person(rig.scaled(2000))
                db.sql(f"INSERT INTO person TABLE seed; {FUNCTIONS}" + "; CREATE EXTENSION audit" * preloaded)
                db.sql("VACUUM FREEZE ANALYZE")
            server.stop()
            for name, (statements, times) in WORKS.items():
                counts[name].append(for_one(server, statements, rig.scaled(times)))
    added = {name: 100 * (ours / plain - 1) for name, (plain, ours) in counts.items()}
    yield table(
        "Preloading with no rule, in instructions",
        ["work", "without the library", "with it and the extension", "added, %", "target", "met"],
        [
            [name, *map(number, [*counts[name], share]), f"< {TARGET}", verdict(share < TARGET)]
            for name, share in added.items()
        ],
    )
