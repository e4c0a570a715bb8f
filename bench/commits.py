"""The time, WAL and disk that each auditor adds to transactions of one row."""

import random
from collections.abc import Iterator
from contextlib import ExitStack

from .costs import Log, Work, bytes_table, time_row, time_table
from .rig import FLOOR, NONE, OURS, Database, Rig

# What we add is less than the machine's speed drifts within a second, so the rounds are short and many.
ROUNDS = 80
LOOP = "DO $$ BEGIN FOR n IN {}..{} LOOP UPDATE person SET visits = visits + 1 WHERE id = n; COMMIT; END LOOP; END $$"


def run(rig: Rig, synchronous_commit: str) -> Work:
    work, commits = Work(f"`synchronous_commit = {synchronous_commit}`", 10, (407, 80)), rig.scaled(2_500)
    with rig.server(synchronous_commit=synchronous_commit) as server, ExitStack() as stack:
        logs = []
        for number, auditor in enumerate([NONE, FLOOR, *rig.peers, OURS]):
            db = stack.enter_context(rig.database(server, f"bench{number}"))
            db.create_person(ROUNDS * commits)
            db.sql("INSERT INTO person TABLE seed")
            db.sql("VACUUM FREEZE ANALYZE person")
            rig.attach(db, auditor, person="id")
            # The set-up's many locks have enlarged its connection's lock table, which every commit walks.
            writer = Database(server, db.name)
            stack.enter_context(writer.conn)
            logs.append(Log(writer, auditor, "person"))
        server.psql("CHECKPOINT")
        order = random.Random(1)
        for turn in range(ROUNDS):
            for log in order.sample(logs, len(logs)):
                loop = LOOP.format(turn * commits + 1, (turn + 1) * commits)
                work.costs[log.auditor][turn] = log.cost(loop, commits)
        for log in logs:
            log.expect(ROUNDS * commits)
    return work


def measure(rig: Rig) -> Iterator[str]:
    works = [run(rig, setting) for setting in ("on", "off")]
    yield time_table(rig, "Time added to a one-row transaction, in µs", [time_row(rig, work) for work in works])
    yield bytes_table(rig, "Bytes added for a one-row transaction", works)
