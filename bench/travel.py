"""What time travel costs on a large table in which few rows have changed since."""

from collections.abc import Iterator

from .report import at_most, figure, figures, ratios
from .rig import OURS, Rig

ROUNDS = 7
# The rows are made, and thrown away in the server.
READ = "EXPLAIN (ANALYZE, TIMING off) SELECT * FROM {} OFFSET 1"


def measure(rig: Rig) -> Iterator[str]:
    rows = rig.scaled(200_000)
    with rig.server(max_parallel_workers_per_gather=0) as server, rig.database(server) as db:
        db.create_person(rows)
        rig.attach(db, OURS, person="id")
        db.sql("INSERT INTO person TABLE seed")
        at = db.one("SELECT clock_timestamp()")
        db.sql("UPDATE person SET visits = visits + 1 WHERE id % 2000 = 0")
        db.flush()
        db.sql("VACUUM ANALYZE")
        sources = ["person", f"audit_as_of(NULL::person, '{at}')"]
        scan, past = zip(*([db.timed(READ.format(source)) for source in sources] for _ in range(ROUNDS)), strict=True)
    yield figures(
        f"Time travel in {rows:,} rows, of which 1 in 2,000 has changed since",
        figure("a scan of the table, ms", [1e3 * each for each in scan]),
        at_most("`audit_as_of`, times that", ratios(list(past), list(scan)), 10),
    )
