"""The ordinary questions, an erasure, a purge and a verification, on a log of 20 million entries."""

import re
from collections.abc import Iterator
from pathlib import Path

from .report import at_most, figure, figures, ratios
from .rig import OURS, SEALED, Database, Rig

BATCHES = 40
REPEATS = 15
QUESTIONS = {
    "`audit_history`": "audit_history('item', 77)",
    "`audit_record_as_of`": "audit_record_as_of(NULL::item, 77, '{at}')",
    "`audit.log` by record": "audit.log WHERE model = 'public.item' AND res_id = '77'",
    "by user": "audit.log WHERE user_login = 'clerk1' ORDER BY seq DESC LIMIT 50",
    "by time": "audit.log WHERE ts BETWEEN '{at}' AND '{at}'::timestamptz + '1 s' ORDER BY seq LIMIT 50",
    "by `seq`": "audit.log WHERE seq > {seq} ORDER BY seq LIMIT 50",
    "by transaction": "audit.log WHERE txid = {txid} ORDER BY seq LIMIT 50",
    "`audit.chatter` by record": "audit.chatter WHERE model = 'public.item' AND res_id = '77'",
}


def private_megabytes(pid: int) -> float:
    return int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def ask(db: Database) -> dict[str, list[float]]:
    seq = db.one("SELECT seq / 2 FROM audit.head")
    at, txid = (db.one(f"SELECT {column} FROM audit.sealed WHERE seq = %s", seq) for column in ("ts", "txid"))
    queries = {name: f"SELECT * FROM {source.format(at=at, seq=seq, txid=txid)}" for name, source in QUESTIONS.items()}
    return {name: [1e3 * db.timed(query) for _ in range(REPEATS)] for name, query in queries.items()}


def measure(rig: Rig) -> Iterator[str]:
    rows, times, memory = rig.scaled(250_000), [], []
    with rig.server(synchronous_commit="off") as server, rig.database(server) as db:
        db.sql("CREATE TABLE item (id int PRIMARY KEY, count int)")
        rig.attach(db, OURS, item="id")
        db.sql("SELECT audit_alter_rule('item', 'post_to_chatter', true)")
        for batch in range(BATCHES):
            db.sql(f"SET audit.user_login = 'clerk{batch}'")
            db.sql("INSERT INTO item SELECT generate_series(%s, %s), 0", batch * rows + 1, (batch + 1) * rows)
            db.sql("UPDATE item SET count = 1 WHERE id > %s", batch * rows)
            db.flush()
            memory.append(private_megabytes(db.worker()))
            if batch + 1 in (BATCHES // 10, BATCHES):
                db.sql("VACUUM (TRUNCATE, ANALYZE) audit.pending, audit.segment, audit.entry")
                times.append(ask(db))
        entries = db.one("SELECT seq FROM audit.head")
        size = db.size(*SEALED) / entries
        erase = db.timed("SELECT audit_erase('item', 77, 'request')")
        db.flush()
        verify = db.timed("SELECT 1 / ok::int FROM audit_verify()")
        purge = db.timed(f"SELECT audit_purge(tx_ts) FROM audit.sealed WHERE seq = {entries // 2}")
    small, large = times
    yield figures(
        f"A log of {entries:,} entries",
        *(figure(f"{name}, ms", large[name]) for name in QUESTIONS),
        *(
            at_most(
                f"{name}, times that at a tenth of the log",
                [a / b for a, b in zip(large[name], small[name], strict=True)],
                2,
            )
            for name in QUESTIONS
        ),
        at_most(
            "`audit_record_as_of`, times `audit_history`",
            ratios(large["`audit_record_as_of`"], large["`audit_history`"]),
            2,
        ),
        figure("bytes an entry", [size]),
        figure("an erasure, ms", [1e3 * erase]),
        figure("`audit_verify`, s", [verify]),
        figure("a purge of half, s", [purge]),
        at_most("the worker's private memory after a batch, at most, MB", [max(memory)], 128),
    )
