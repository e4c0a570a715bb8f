"""Whatever dies, and whenever: the file has each committed change exactly once, and the others at least once.

AUDIT_TEST_FAULTS is the number of random faults in each run, and AUDIT_TEST_SEED chooses them.
"""

import os
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, product

import psycopg
import pytest

from harness import RESET, Endpoint, SyslogListener, assert_replays, check_chain, parse, read_lines, wait_until
from harness.bucket import Bucket, put_to
from harness.disk import CuttableDisk
from harness.standins import FORMATS, Hec
from sandbox.process import run

HOW = ["exit", "crash"]
NAMED_FAULTS = list(product(["before-seal-commit", "after-seal", "after-send"], HOW))
WRITERS = 3


@pytest.fixture
def db(new_cluster, folder, endpoint):
    # Seals of a few entries are stored as rows and soon packed, and larger ones are packed at once.
    db = new_cluster(env={"AUDIT_FAULT_PACK": "16"}).create_db()
    db.audit()
    db.write_to(folder / "audit.jsonl")
    db.post_to(endpoint.url, http_format="ndjson", http_batch_size=20)
    db.flush()
    return db


def assert_nothing_lost_or_invented(db, folder, endpoint):
    db.reconnect()
    db.flush()
    # A checkpoint may be sealed at any time, so the trail is compared as far as it was flushed.
    stored = db.lines()
    db.flush()
    lines = read_lines(*sorted(folder.glob("audit.jsonl.*")), folder / "audit.jsonl")
    assert lines[: len(stored)] == stored
    entries = check_chain(lines)
    assert_replays(entries, db, "person")
    assert check_chain(endpoint.lines(), repeats=True)[: len(stored)] == entries[: len(stored)]
    assert not any(b"rolled back" in text for text in [*lines, *(request.body for request in endpoint.requests)])
    assert db.one("SELECT ok FROM audit_verify()")
    return entries


@pytest.mark.parametrize(("point", "how"), NAMED_FAULTS)
def test_a_fault_at_a_named_point(db, folder, endpoint, point, how):
    def write():
        db.sql("BEGIN; INSERT INTO person VALUES (0, 'rolled back'); ROLLBACK")
        # The crash may overtake the answer to the commit.
        with suppress(psycopg.OperationalError):
            db.add_people(50)

    db.cluster.fault(point, how, write)
    assert_nothing_lost_or_invented(db, folder, endpoint)
    assert db.one("SELECT count(*) FROM person") == 50


class Writers:
    """Each transaction adds some rows and changes one that all share. One in five is rolled back."""

    def __init__(self, db, seed):
        self.dsn, self.seed = db.cluster.dsn(db.name), seed
        self.ids = count(1)
        self.commits = 0
        self.acknowledged = []
        self.stop = threading.Event()

    @contextmanager
    def running(self):
        with ThreadPoolExecutor(WRITERS) as pool:
            futures = [pool.submit(self.write, number) for number in range(WRITERS)]
            try:
                yield
            finally:
                self.stop.set()
                for future in futures:
                    future.result()

    def write(self, number):
        rng = random.Random(f"{self.seed} {number}")
        # A crash may take back the first writer's commits, and then no backend may have seen them.
        durable = number > 0
        options = f"-c synchronous_commit={'on' if durable else 'off'}"
        while not self.stop.wait(0.05):
            with suppress(psycopg.OperationalError), psycopg.connect(self.dsn, options=options) as connection:
                while not self.stop.wait(rng.uniform(0, 0.04)):
                    self.transact(connection, rng, durable)

    def transact(self, connection, rng, durable):
        ids, commit = [next(self.ids) for _ in range(rng.randint(1, 4))], rng.random() > 0.2
        name = f"{'committed' if commit else 'rolled back'} {ids[0]}"
        connection.execute("INSERT INTO person SELECT unnest(%s::int[]), %s", [ids, name])
        connection.execute("UPDATE person SET name = %s WHERE id = 0", [name])
        if not commit:
            connection.rollback()
            return
        connection.commit()
        self.commits += 1
        self.acknowledged.extend(ids if durable else [])

    def await_commits(self, more):
        goal = self.commits + more
        wait_until(lambda: self.commits >= goal, "the writers to commit")


@pytest.fixture
def disk(folder):
    """None where no power can be cut."""
    with ExitStack() as stack:
        yield stack.enter_context(CuttableDisk(folder)) if CuttableDisk.is_available() else None


@pytest.fixture
def durable_db(disk, new_cluster, installation):
    """Its data is on `disk`, and is synced as in production."""

    def make_data(data):
        run(["cp", "-a", installation.template, disk.path / "data"], data.parent)
        data.symlink_to(disk.path / "data")

    conf = {"fsync": "on", "recovery_init_sync_method": "syncfs", "wal_init_zero": "off"}
    options = {"conf": conf, "make_data": make_data} if disk else {}
    return new_cluster(env={"AUDIT_FAULT_PACK": "16"}, **options).create_db()


@pytest.mark.parametrize("form", FORMATS)
def test_random_faults(disk, durable_db, folder, endpoint, form):
    total, seed = int(os.environ.get("AUDIT_TEST_FAULTS", "12")), f"{os.environ.get('AUDIT_TEST_SEED', '1')} {form}"
    db, cluster, folder = durable_db, durable_db.cluster, disk.path if disk else folder
    rng, writers = random.Random(seed), Writers(db, seed)

    def worker():
        return wait_until(lambda: cluster.workers(db.name), "a worker")[0]

    def terminate():
        with cluster.admin() as admin:
            wait_until(lambda: admin.one("SELECT pg_terminate_backend(%s, 30000)", worker()), "the worker to end")

    def crash():
        cluster.crash()
        cluster.start()

    def cut_power():
        cluster.crash()
        disk.cut_power()
        # The cut may bring back, or empty, a file that a test or the server had removed.
        for stale in [cluster.data / "postmaster.pid", *cluster.data.glob("audit-fault-*")]:
            stale.unlink(missing_ok=True)
        cluster.start()

    points = [*NAMED_FAULTS, *product(["before-pack-commit"], HOW)]
    faults = {f"{how} {point}": lambda fault=(point, how): cluster.fault(*fault) for point, how in points}
    faults |= {"terminate the worker": terminate, "kill the worker": lambda: cluster.kill(worker()), "crash": crash}
    faults |= {"power cut": cut_power} if disk else {}
    # Every kind comes once before any comes again.
    plan = [name for _ in range(0, total, len(faults)) for name in rng.sample(list(faults), len(faults))][:total]

    with Endpoint() as s3, SyslogListener() as syslog:
        receiver, bucket = endpoint.answer, s3.answer = FORMATS[form](), Bucket()
        db.audit()
        db.write_to(folder / "audit.jsonl")
        origin = endpoint.url.removesuffix("/audit")
        db.post_to(origin, http_format=form, http_batch_size=20, http_auth_header=Hec.TOKEN)
        put_to(db, s3.url, s3_interval="100ms")
        db.set(syslog_protocol="tcp", syslog_host="127.0.0.1", syslog_port=syslog.port, backend_syslog="on")
        db.sql("INSERT INTO person VALUES (0, 'shared')")
        db.flush()
        if disk:
            disk.sync()
        with writers.running():
            for number, name in enumerate(plan):
                # Otherwise the faults outrun delivery, and all the later ones strike the same backlog.
                if number % 3 == 0:
                    db.reconnect()
                    db.flush()
                writers.await_commits(rng.randint(1, 30))
                for each in (endpoint, s3):
                    each.script.extend(rng.choice([[], [], [500], [RESET]]))
                faults[name]()

        db.reconnect()
        db.flush()
        stored = db.lines()
        db.flush()
        wait_until(lambda: {message.line for message in syslog.messages()} >= set(stored), "syslog to read all")
        copies = {"HTTP": receiver.lines, "S3": bucket.lines, "syslog": [it.line for it in syslog.messages()]}

    lines = read_lines(*sorted(folder.glob("audit.jsonl.*")), folder / "audit.jsonl")
    assert lines[: len(stored)] == stored
    assert_replays(check_chain(lines), db, "person")
    for name, copy in copies.items():
        assert {line for line in copy if parse(line)["seq"] <= len(stored)} == set(stored), name
    assert not any(b"rolled back" in line for line in lines)
    assert set(writers.acknowledged) <= set(db.column("SELECT id FROM person"))
    assert db.one("SELECT ok FROM audit_verify()")
    print(f"seed {seed}, {total} faults: {dict(Counter(plan))}")
    repeats = {name: len(copy) - len(set(copy)) for name, copy in copies.items()}
    print(f"{writers.commits} commits, {len(stored)} entries, repeats: {repeats}")


def test_random_faults_with_erasures_and_purges_while_rows_are_packed(db, folder):
    total, seed = int(os.environ.get("AUDIT_TEST_FAULTS", "6")), int(os.environ.get("AUDIT_TEST_SEED", "1"))
    rng, writers, erased = random.Random(seed), Writers(db, seed), []
    db.set(backend_http="off")
    db.sql("INSERT INTO person VALUES (0, 'shared')")
    with writers.running():
        for _ in range(total):
            writers.await_commits(rng.randint(5, 20))
            db.reconnect()
            db.flush()
            erased.append(rng.choice(writers.acknowledged[-20:] or [1]))
            db.sql("SELECT audit_erase('person', %s, 'request')", erased[-1])
            db.sql("SELECT audit_purge(tx_ts) FROM audit.sealed WHERE seq = %s", db.head() - rng.randint(60, 150))
            db.cluster.fault(rng.choice(["before-pack-commit", "before-seal-commit"]), rng.choice(HOW))
    db.reconnect()
    db.flush()
    assert db.rows("SELECT ok, problem FROM audit_verify()") == [(True, None)]
    assert db.column("SELECT seq FROM audit.log WHERE res_id = ANY (%s::text[]::jsonb[])", erased) == []
    assert_replays(check_chain(read_lines(*sorted(folder.glob("audit.jsonl.*")), folder / "audit.jsonl")), db, "person")
    print(f"seed {seed}, {total} faults, {writers.commits} commits, {len(db.events('purge'))} purges still in the log")
