"""What a record's history and the first page of each filter cost, on a log and on one ten times its size.

Run it alone with `PYTHONPATH=scripts python3 bench/search.py`, or call `measure` with a started server.
"""

import argparse
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from sandbox import Installation, Server, wait_until

SIZES = (200_000, 2_000_000)
LARGEST_RATIO = 2

# The rare table, user and action are at the log's very start, where a scan from the newest entry finds them last.
QUERIES = {
    "a record's history": "audit_history('person', 1)",
    "a record as it was": "audit_record_as_of(NULL::person, 1, :'middle')",
    "no filter": "audit.search(checkpoints => false)",
    "record": "audit.search('person', '1')",
    "table, common": "audit.search('person')",
    "table, rare": "audit.search('program')",
    "user, common": "audit.search(user_login => 'clerk3')",
    "user, rare": "audit.search(user_login => 'founder')",
    "user, absent": "audit.search(user_login => 'nobody')",
    "user id": "audit.search(user_id => '3')",
    "method": "audit.search(kind => 'write')",
    "action, rare": "audit.search(kind => 'approve')",
    "time": "audit.search(since => :'early', until => :'middle')",
    "common table and rare user": "audit.search('person', user_login => 'founder')",
    "table, user and time": "audit.search('person', user_login => 'clerk3', until => :'middle')",
    "a transaction": "audit.transaction_of(:member) t, audit.search(from_seq => t.from_seq, to_seq => t.to_seq)",
    "`audit.log` by record": "audit.log WHERE model = 'public.person' AND res_id = '1'",
    "`audit.log` by user, rare": "audit.log WHERE user_login = 'founder' ORDER BY seq DESC LIMIT 50",
    "`audit.log` by user, common": "audit.log WHERE user_login = 'clerk3' ORDER BY seq DESC LIMIT 50",
    "`audit.log` by time": "audit.log WHERE ts >= :'middle' AND ts < :'later' ORDER BY seq LIMIT 50",
    "`audit.log` by `seq`": "audit.log WHERE seq > :member ORDER BY seq LIMIT 50",
    "`audit.log` by transaction": "audit.log WHERE txid = :txid ORDER BY seq LIMIT 50",
}
# A record's history also reads audit.pending, which keeps the size of the largest burst. Here each log is one burst, so
# this row grows with the log. The others are measured once that table is shrunk, and only they are held to the ratio.
AFTER_BURST = "a record's history, before audit.pending is shrunk"
VARIABLES = """
SELECT seq AS member, txid, tx_ts AS middle, tx_ts + '100 ms' AS later,
    (SELECT tx_ts FROM audit.sealed WHERE seq = 500) AS early
FROM audit.sealed WHERE seq >= (SELECT seq / 2 FROM audit.head) AND user_login = 'import' ORDER BY seq LIMIT 1 \\gset
"""
SCANS = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_all_tables WHERE relid = 'audit.segment'::regclass;"


@dataclass
class Cost:
    rows: int
    buffers: int
    milliseconds: float
    # How often a row of audit.segment was fetched.
    segments: int


def fill(server: Server, database: str, entries: int) -> None:
    """Gives a database that has the extension a log of about this many entries."""
    workload = Path(__file__).with_name("search.sql").read_text()
    if server.psql(workload, "-At", "-v", f"rounds={entries // 1000}", database=database).split()[-1] != "t":
        raise RuntimeError(f"the log of {database} was not sealed in time")


def await_idle_checkpoint(server: Server, database: str) -> None:
    """That is when the worker gives back the space that filling the log has taken in audit.pending."""
    server.psql("SELECT audit_set('checkpoint_interval', '1s')", database=database)
    shrunk = "SELECT pg_relation_size('audit.pending') < 100000"
    wait_until(lambda: server.psql(shrunk, "-At", database=database).strip() == "t", "audit.pending to shrink")
    server.psql("SELECT audit_reset('checkpoint_interval')", database=database)
    server.psql("SELECT audit_flush()", database=database)


def cost(server: Server, database: str, source: str, repeats: int) -> Cost:
    """Of `SELECT * FROM source` in a warm connection: the median time, and the buffers that the last run touched."""
    explain = f"EXPLAIN (ANALYZE, BUFFERS, TIMING off, FORMAT json) SELECT * FROM {source};\n"
    script = f"{VARIABLES}BEGIN;\n{explain}{SCANS}\n{explain * repeats}{SCANS}"
    printed = server.psql(script, "-At", "--record-separator-zero", database=database)
    _, before, *runs, after = map(json.loads, printed.rstrip("\0").split("\0"))
    plan = runs[-1][0]["Plan"]
    return Cost(
        rows=int(plan["Actual Rows"]),
        buffers=plan["Shared Hit Blocks"] + plan["Shared Read Blocks"],
        milliseconds=median(run[0]["Execution Time"] for run in runs),
        segments=(after - before) // repeats,
    )


def measure(server: Server, sizes: tuple[int, int] = SIZES, repeats: int = 31) -> dict[str, tuple[Cost, Cost]]:
    """Each query's cost on the small log and on the large one. It leaves a database for each."""
    small, large = databases = [f"search_{size}" for size in sizes]
    for database, size in zip(databases, sizes, strict=True):
        server.psql(f"CREATE DATABASE {database}")
        server.psql("CREATE EXTENSION audit", database=database)
        fill(server, database, size)

    def both(source: str) -> tuple[Cost, Cost]:
        return cost(server, small, source, repeats), cost(server, large, source, repeats)

    after_burst = both(QUERIES["a record's history"])
    for database in databases:
        await_idle_checkpoint(server, database)
    return {**{name: both(source) for name, source in QUERIES.items()}, AFTER_BURST: after_burst}


def misses(costs: dict[str, tuple[Cost, Cost]]) -> list[str]:
    """The queries whose cost grows too much."""
    return [
        name
        for name, (small, large) in costs.items()
        if name != AFTER_BURST
        if max(large.buffers / small.buffers, large.milliseconds / small.milliseconds) > LARGEST_RATIO
    ]


def report(costs: dict[str, tuple[Cost, Cost]]) -> str:
    """A table in Markdown. Each pair is the small log's figure and the large one's."""
    lines = ["| query | rows | buffers | ratio | ms | ratio | segments fetched |", "|---|---|---|---|---|---|---|"]
    for name, (small, large) in costs.items():
        lines.append(
            f"| {name} | {small.rows}, {large.rows} | {small.buffers}, {large.buffers} "
            f"| {large.buffers / small.buffers:.2f} | {small.milliseconds:.2f}, {large.milliseconds:.2f} "
            f"| {large.milliseconds / small.milliseconds:.2f} | {small.segments}, {large.segments} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pg", type=int, default=15, help="the server's major version")
    parser.add_argument("--profile", choices=["release", "test"], default="release", help="the extension's build")
    arguments = parser.parse_args()
    with Installation(arguments.pg, arguments.profile) as installation, Server(installation) as server:
        costs = measure(server.start())
    print(f"Logs of {SIZES[0]:,} and {SIZES[1]:,} entries\n\n{report(costs)}")
    if missed := misses(costs):
        sys.exit(f"More than {LARGEST_RATIO} times the cost: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
