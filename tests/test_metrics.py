"""`audit-trail metrics` and the alert rules, as Prometheus's own tool reads them."""

import re
import shutil
import subprocess
import time
from urllib.request import ProxyHandler, build_opener

import pytest

from harness import CHECKOUT, wait_until
from harness.forgery import unguarded
from sandbox import spawn

RULES = CHECKOUT / "integrations/prometheus"
pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="this system has no promtool")


def promtool(*arguments, stdin=""):
    done = subprocess.run(["promtool", *arguments], input=stdin, capture_output=True, text=True, cwd=RULES)
    assert done.returncode == 0, done.stdout + done.stderr


def samples(text):
    """Each value by its name after `audit_`, and the value of its last label."""
    promtool("check", "metrics", stdin=text)
    return {
        (name, label): float(value) for name, label, value in re.findall(r'(?m)^audit_(\w+){.*="(.*)"} (.*)$', text)
    }


def metrics(db, *options, status=0):
    done = db.cluster.run("audit-trail", "metrics", "--dsn", db.cluster.dsn(db.name, db.user), *options, check=False)
    assert done.returncode == status, done.stderr
    return samples(done.stdout)


def test_the_rules_pass_their_tests_and_use_only_metrics_that_exist(db):
    promtool("check", "rules", "alerts.yml")
    promtool("test", "rules", "alerts-test.yml")
    db.audit()
    expressions = " ".join(re.findall(r"expr: (.*)", (RULES / "alerts.yml").read_text()))
    assert set(re.findall(r"audit_(\w+)", expressions)) <= {name for name, _ in metrics(db)}


def test_a_reader_sees_lag_errors_and_coverage(db, endpoint, folder):
    db.audit()
    db.write_to(folder / "audit.jsonl")
    db.post_to(endpoint.url)
    db.flush()
    reader = db.new_role("monitor", "audit_user")
    well = metrics(reader)
    assert [well["backend_enabled", name] for name in ("db", "file", "syslog", "http", "s3")] == [1, 1, 0, 1, 0]
    assert {value for (name, _), value in well.items() if re.search("failing|backlog|lag|gaps", name)} == {0}
    assert (well["up", "registry"], well["backend_delivered_seq", "http"]) == (1, db.head())

    endpoint.answer, before = 503, time.time()
    db.add_people(3)
    after = time.time()
    db.sql("CREATE TABLE kid () INHERITS (person)")
    db.failure("http", "503")
    wait_until(lambda: db.status("file")["backlog"] == 0, "the file to catch up")
    asked, ill = time.time(), metrics(reader)
    assert (ill["backend_failing", "http"], ill["backend_failing", "file"], ill["coverage_gaps", "registry"]) == (
        1,
        0,
        1,
    )
    assert ill["backend_backlog_entries", "http"] >= 3
    assert asked - after <= ill["backend_lag_seconds", "http"] <= time.time() - before


def test_unsealed_entries_are_the_lag_of_the_database(new_cluster):
    db = new_cluster(preload=False).create_db()
    db.audit()
    found = metrics(db)
    assert found["backend_lag_seconds", "db"] > 0 and found["backend_failing", "db"] == 1


def test_the_last_verification_is_anyones_and_is_repeated_when_it_is_old(db):
    db.audit()
    db.add_people(3)
    db.flush()
    assert metrics(db, "--verify-after", "0")["verification_timestamp_seconds", "database"] == 0
    first = metrics(db)
    assert first["verification_ok", "database"] == 1
    assert abs(first["verification_timestamp_seconds", "database"] - time.time()) < 600
    old = db.connect()
    old.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    with unguarded(db, commit=True):
        db.sql("UPDATE audit.entry SET user_login = 'someone' WHERE seq = %s", db.head())
    assert (
        metrics(db)["verification_timestamp_seconds", "database"] == first["verification_timestamp_seconds", "database"]
    )
    assert metrics(db, "--verify-after", "0.0000001")["verification_ok", "database"] == 0
    assert old.one("SELECT ok FROM audit_verify()") and db.one("SELECT ok FROM audit_verify(1, 2)")
    assert metrics(db)["verification_ok", "database"] == 0


def test_a_saved_report_is_a_verification_too(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.flush()
    report = db.cluster.write("report.json", db.cluster.run("audit-trail", "verify", "--json", file).stdout)
    assert metrics(db, "--report", report)["verification_ok", str(report)] == 1
    db.cluster.write("report.json", "")
    assert metrics(db, "--report", report, status=2)["verification_timestamp_seconds", str(report)] == 0


def test_the_server_outlasts_a_database_that_cannot_be_read(new_cluster, folder):
    cluster = new_cluster()
    good, bare = cluster.create_db('a "good" one'), cluster.create_db("bare", extension=False)
    command = [cluster.installation.bindir / "audit-trail", "metrics", "--listen", "127.0.0.1:0"]
    server = spawn([*command, *(f"--dsn={cluster.dsn(db.name)}" for db in (good, bare))], folder / "log")
    try:
        url = wait_until(lambda: re.search(r"http://\S+/metrics", (folder / "log").read_text()), "it to listen")[0]

        def up():
            found = samples(build_opener(ProxyHandler({})).open(url).read().decode())
            return found["up", r"a \"good\" one"], found["up", "bare"]

        assert up() == (1, 0)
        assert "is the extension audit installed there" in (folder / "log").read_text()
        cluster.stop()
        assert up() == (0, 0)
        cluster.start()
        assert up() == (1, 0)
    finally:
        server.terminate()
        server.wait()
