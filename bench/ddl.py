"""What DDL costs on an audited table, and whether that grows with the number of tables or partitions."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median

from .report import at_most, figure, figures, ratios
from .rig import NONE, OURS, Database, Rig, rotated

LARGEST_RATIO = 5
LARGEST_GROWTH = 1.5
COLUMNS = "id bigint PRIMARY KEY, name text, born date, phone text, email text, score numeric, active bool"
ALTERATIONS = {
    "add a column": "ALTER TABLE t{table} ADD c{turn} integer",
    "rename it": "ALTER TABLE t{table} RENAME c{turn} TO d{turn}",
    "set its default": "ALTER TABLE t{table} ALTER d{turn} SET DEFAULT 1",
    "drop it": "ALTER TABLE t{table} DROP d{turn}",
}
# The commands are timed on this many tables, or partitions, and the median is taken.
SAMPLE = 20
ROUNDS = 7


def fill(db: Database, auditor: str, first: int, last: int) -> None:
    for table in range(first, last):
        db.sql(f"CREATE TABLE t{table} ({COLUMNS})")
        if auditor == OURS:
            db.sql("SELECT audit_add_rule(%s)", f"t{table}")
    db.sql("VACUUM ANALYZE")


def altering(rig: Rig, dbs: dict[str, Database]) -> str:
    sizes = [SAMPLE, SAMPLE + rig.scaled(2_000 - SAMPLE)]
    seconds: dict[tuple[str, str, int], list[float]] = defaultdict(list)
    for first, size in zip([0, *sizes], sizes, strict=False):
        for auditor, db in dbs.items():
            fill(db, auditor, first, size)
        for turn in range(ROUNDS):
            for name, command in ALTERATIONS.items():
                for auditor in rotated(list(dbs), turn):
                    each = [dbs[auditor].timed(command.format(table=table, turn=turn)) for table in range(SAMPLE)]
                    seconds[name, auditor, size].append(median(each))
    rows = []
    for name in ALTERATIONS:
        rows.append(figure(f"{name}, with no auditing, ms", [1e3 * each for each in seconds[name, NONE, sizes[0]]]))
        for size in sizes:
            times = ratios(seconds[name, OURS, size], seconds[name, NONE, size])
            rows.append(at_most(f"{name}, among {size:,} audited tables, times that", times, LARGEST_RATIO))
    return figures("ALTER TABLE", *rows)


def partitioning(rig: Rig, dbs: dict[str, Database]) -> str:
    sizes = [2 * SAMPLE, 2 * SAMPLE + rig.scaled(500 - 2 * SAMPLE)]
    seconds: dict[tuple[str, int], list[float]] = defaultdict(list)
    for turn in range(ROUNDS):
        each: dict[str, list[float]] = defaultdict(list)
        for db in dbs.values():
            db.sql(f"CREATE TABLE p ({COLUMNS}) PARTITION BY LIST (id)")
        dbs[OURS].sql("SELECT audit_add_rule('p')")
        for part in range(sizes[1]):
            for auditor in rotated(list(dbs), turn):
                each[auditor].append(dbs[auditor].timed(f"CREATE TABLE p{part} PARTITION OF p FOR VALUES IN ({part})"))
        for auditor, db in dbs.items():
            for size in sizes:
                seconds[auditor, size].append(median(each[auditor][size - SAMPLE : size]))
            db.sql("DROP TABLE p")
            db.sql("VACUUM ANALYZE")
    few, many = (ratios(seconds[OURS, size], seconds[NONE, size]) for size in sizes)
    return figures(
        "A new partition",
        figure(f"the {sizes[1]:,}th, with no auditing, ms", [1e3 * each for each in seconds[NONE, sizes[1]]]),
        at_most(f"the {sizes[0]:,}th of an audited table, times a plain one", few, LARGEST_RATIO),
        at_most(f"the {sizes[1]:,}th, times a plain one", many, LARGEST_RATIO),
        at_most("growth of that ratio", ratios(many, few), LARGEST_GROWTH),
    )


def measure(rig: Rig) -> Iterator[str]:
    with rig.server(max_locks_per_transaction=256) as server, ExitStack() as stack:
        dbs = {auditor: stack.enter_context(rig.database(server, f"db{at}")) for at, auditor in enumerate([NONE, OURS])}
        rig.attach(dbs[OURS], OURS)
        yield partitioning(rig, dbs)
        yield altering(rig, dbs)
