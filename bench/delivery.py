"""How soon and how fast entries leave the server, and how fast a file is verified."""

import gzip
import json
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from statistics import median, quantiles

from .pgbench import pgbench
from .report import at_least, at_most, figure, figures, ratios
from .rig import OURS, Database, Rig, rotated
from .sink import http_sink

ROUNDS = 3
DRAIN_ROUNDS = 5
FILE = "the file"
DESTINATIONS: dict[str, tuple[str, dict[str, str]]] = {
    FILE: ("file", {}),
    **{
        f"`{it}`": ("http", {"http_format": it, "http_gzip": "off"})
        for it in ("ndjson", "opensearch", "otlp", "splunk")
    },
    "`ndjson` with gzip": ("http", {"http_format": "ndjson", "http_gzip": "on"}),
    "S3": ("s3", {}),
}
RATE = 1000
WRITE = "\\set id random(1, 10000)\nUPDATE person SET visits = visits + 1 WHERE id = :id;\n"


def delays(db: Database, path: Path, seconds: int) -> tuple[float, list[float]]:
    """Runs a steady load. Returns its rate, and the milliseconds from each change until its line could be read."""

    def load() -> float:
        rate = pgbench(db, "--client=8", "--protocol=prepared", "--rate", RATE, "-T", seconds, script=WRITE)
        db.flush()
        return rate

    reads = []
    with path.open("rb", buffering=0) as file, ThreadPoolExecutor() as pool:
        file.seek(0, 2)
        running = pool.submit(load)
        while not running.done():
            time.sleep(0.002)
            reads.append((file.read(), time.time()))
        reads.append((file.read(), time.time()))
    found, rest = [], b""
    for chunk, seen in reads:
        *lines, rest = (rest + chunk).split(b"\n")
        found += [1000 * (seen - datetime.fromisoformat(json.loads(line)["ts"]).timestamp()) for line in lines]
    return running.result(), found


def latency(rig: Rig) -> Iterator[str]:
    with rig.server(fsync="on") as server, rig.database(server) as db:
        db.create_person(10_000)
        db.sql("INSERT INTO person TABLE seed")
        rig.attach(db, OURS, person="id")
        path = server.folder / "audit.jsonl"
        db.set(file_path=path, backend_file="on")
        db.flush()
        db.sql("CHECKPOINT")
        rounds = [delays(db, path, rig.scaled(6)) for _ in range(ROUNDS)]
    yield figures(
        f"From commit to the file, at {RATE:,} transactions a second",
        at_least("rate reached, a second", [rate for rate, _ in rounds], 0.95 * RATE),
        figure("median, ms", [median(found) for _, found in rounds]),
        at_most("99th percentile, ms", [quantiles(found, n=100)[98] for _, found in rounds], 100),
    )


def run_time(*command: str | Path) -> float:
    started = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def redeliver(db: Database, backend: str, **settings: object) -> float:
    """Switches a backend on from the first entry, and off again. Returns the seconds that it took to catch up."""
    db.set(**settings)
    db.sql("SELECT audit_replay(%s, 1)", backend)
    db.flush()
    seconds = db.timed(f"SELECT audit_set('backend_{backend}', 'on')") + db.flush()
    db.set(**{f"backend_{backend}": "off"})
    db.flush()
    return seconds


def count_entries(bodies: list[bytes]) -> int:
    """In any format, and in a string or not, each has the name `tx_ts` once."""
    return sum((gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body).count(b"tx_ts") for body in bodies)


def drain(rig: Rig) -> Iterator[str]:
    rows = rig.scaled(200_000)
    rates: dict[str, list[float]] = defaultdict(list)
    line_bytes = []
    with rig.server(fsync="on") as server:
        key = server.write("key", "aws_access_key_id = bench\naws_secret_access_key = bench")
        for turn in range(DRAIN_ROUNDS):
            with http_sink() as sink, rig.database(server) as db:
                path = server.folder / "audit.jsonl"
                db.create_person(rows)
                db.sql("INSERT INTO person TABLE seed")
                rig.attach(db, OURS, person="id")
                db.set(
                    file_path=path, http_url=sink.url, s3_endpoint=sink.url, s3_bucket="sink", s3_credentials_file=key
                )
                db.sql("UPDATE person SET visits = visits + 1")
                rates["seal"].append(rows / db.flush())
                for name, (backend, settings) in rotated(list(DESTINATIONS.items()), turn):
                    sink.bodies = []
                    rates[name].append(rows / redeliver(db, backend, **settings))
                    if count_entries([path.read_bytes()] if backend == "file" else sink.bodies) < rows:
                        raise RuntimeError(f"{name} did not get every entry")
            rates["verify"].append(rows / run_time(rig.installation.bindir / "audit-trail", "verify", path))
            rates["sha256sum"].append(rows / run_time("sha256sum", path))
            line_bytes.append(path.stat().st_size / rows)
            path.unlink()
    others = [name for name in DESTINATIONS if name != FILE]
    yield figures(
        f"A backlog of {rows:,} one-column updates",
        figure("sealed, entries a second", rates["seal"]),
        figure("into the file, entries a second", rates[FILE]),
        at_least("that rate over the sealer's", ratios(rates[FILE], rates["seal"]), 1),
        *(at_least(f"{name}, over the file's rate", ratios(rates[name], rates[FILE]), 0.5) for name in others),
        figure("`audit-trail verify`, entries a second", rates["verify"]),
        figure("bytes a line", line_bytes),
        at_most("the time of `verify` over that of `sha256sum`", ratios(rates["sha256sum"], rates["verify"]), 5),
    )
