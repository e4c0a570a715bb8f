"""The parts that pgbench drives from outside the server."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median

from .report import number, ratios, summary, table
from .rig import FLOOR, NONE, OURS, Database, Rig, rotated


def pgbench(db: Database, *options: str | int, script: str = "") -> float:
    """Returns the transactions a second."""
    source = ["--file=-"] if script else []
    output = db.server.run("pgbench", "--no-vacuum", "--random-seed=1", *source, *options, db.name, stdin=script).stdout
    [rate] = re.findall(r"^tps = ([\d.]+)", output, re.MULTILINE)
    return float(rate)


def tpcb(rig: Rig) -> Iterator[str]:
    auditors = [NONE, FLOOR, *rig.peers, OURS]
    rates: dict[str, list[float]] = {auditor: [] for auditor in auditors}
    with rig.server(synchronous_commit="off") as server, ExitStack() as stack:
        dbs = {name: stack.enter_context(rig.database(server, f"bench{n}")) for n, name in enumerate(auditors)}
        for auditor, db in dbs.items():
            server.run("pgbench", "--initialize", "--quiet", "--scale", rig.scaled(4), db.name)
            rig.attach(db, auditor, pgbench_accounts="aid", pgbench_tellers="tid", pgbench_branches="bid")
        for turn in range(7):
            for auditor in rotated(auditors, turn):
                rates[auditor].append(pgbench(dbs[auditor], "--client=2", "--protocol=prepared", "-T", rig.scaled(2)))
                dbs[OURS].flush()
    yield table(
        "pgbench's TPC-B",
        ["auditor", "transactions a second", "% of unaudited"],
        [[name, summary(rate), number(100 * median(ratios(rate, rates[NONE])))] for name, rate in rates.items()],
    )
