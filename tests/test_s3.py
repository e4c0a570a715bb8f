"""The S3 backend and `audit-trail verify s3://`, against a stand-in. test_receivers.py has a real MinIO."""

import gzip
import json
import re
from datetime import UTC, datetime, timedelta

import pytest

from harness import RESET, Certificate, Endpoint, Reply, parse, wait_until
from harness.bucket import SECRET, Bucket, key_file, put_to
from harness.proxy import Proxy


@pytest.fixture
def bucket(db, endpoint):
    db.audit()
    endpoint.answer = Bucket()
    return endpoint.answer


def fill(db, objects):
    for _ in range(objects):
        db.add_people(2, "Zoë")
        db.flush()


def verify(db, endpoint, place="trail", *options):
    access = ["--s3-endpoint", endpoint.url.removesuffix("/audit"), "--s3-credentials-file", key_file(db)]
    done = db.cluster.run("audit-trail", "verify", "--json", f"s3://{place}", *access, *options, check=False)
    assert SECRET not in done.stdout and "X-Amz" not in done.stdout
    return json.loads(done.stdout)


def kinds(report):
    return report["status"], sorted(problem["kind"] for problem in report["problems"])


def test_objects_hold_every_line_once_and_verify(db, endpoint, bucket):
    put_to(db, endpoint.url, s3_prefix="/north é+/db/")
    db.add_people(12_000)
    fill(db, 4)
    assert bucket.lines == db.lines()
    for version in bucket.versions:
        first, *_, last = map(parse, gzip.decompress(version.body).splitlines() * 2)
        name = f"{first['tx_ts'][:10].replace('-', '/')}/{first['chain']}-{first['seq']:012}-{last['seq']:012}"
        assert re.fullmatch(rf"north é\+/db/{name}-[0-9a-f]{{32}}\.jsonl\.gz", version.key)
    bucket.add("north é+/db2/other.jsonl.gz", b"not ours")
    bucket.add("north é+/db/README", b"not ours")
    report = verify(db, endpoint, "trail/north é+/db", "--dsn", db.cluster.dsn(db.name), "--backend", "s3")
    assert (kinds(report), report["entries"]) == (("whole", []), db.head())


def test_a_trickle_waits_for_the_interval_and_a_flush_does_not(db, endpoint, bucket, folder):
    put_to(db, endpoint.url, s3_interval="1h")
    db.write_to(folder / "audit.jsonl")
    db.flush()
    before = len(bucket.versions)
    for _ in range(3):
        db.add_people()
        wait_until(lambda: db.status("file")["backlog"] == 0, "the file to have it")
    assert (len(bucket.versions), db.status("s3")["backlog"]) == (before, 3)
    db.flush()
    assert len(bucket.versions) == before + 1
    db.set(s3_interval="1s")
    db.flush()
    db.add_people()
    wait_until(lambda: db.status("s3")["backlog"] == 0, "the interval to pass", 30)


def test_a_lost_answer_makes_no_second_version_and_a_page_delivers_nothing(db, endpoint, bucket):
    put_to(db, endpoint.url)
    db.flush()
    answers = [lambda _: Reply(200, body=b"<html>Sign in</html>"), lambda request: bucket(request) and RESET]
    endpoint.answer = lambda request: (answers.pop(0) if answers else bucket)(request)
    fill(db, 1)
    assert (endpoint.requests[-1].reply.status, bucket.lines) == (412, db.lines())


def test_objects_are_locked_where_the_bucket_can_lock_them(db, endpoint, bucket):
    bucket.lock = "enabled"
    put_to(db, endpoint.url, s3_interval=0)
    db.failure("s3", "no default retention; give it one, or set s3_lock_days")
    assert bucket.versions == []
    db.set(s3_lock_days=30)
    db.flush()
    mode, until = bucket.versions[0].locked_until.split()
    assert mode == "COMPLIANCE"
    assert abs(datetime.fromisoformat(until) - datetime.now(UTC) - timedelta(days=30)) < timedelta(hours=1)
    bucket.lock = None
    db.add_people()
    db.failure("s3", "has Object Lock, or set s3_lock_days to 0")
    bucket.lock = "default"
    db.set(s3_lock_days=0)
    db.flush()
    assert bucket.lines == db.lines()


def test_a_wrong_bucket_or_key_is_named_and_no_secret_shows(db, endpoint, bucket):
    put_to(db, endpoint.url, "absent")
    db.failure("s3", "NoSuchBucket; check s3_bucket")
    key_file(db, "hush")
    db.set(s3_bucket="trail")
    db.failure("s3", "SignatureDoesNotMatch; check the key in s3_credentials_file")
    shown = db.one("SELECT concat(array_agg(c), ARRAY(SELECT l FROM audit.log l)) FROM audit.cursor c")
    assert not re.search("hush|X-Amz", shown + db.cluster.log())
    key_file(db)
    db.flush()
    assert bucket.lines == db.lines()
    assert "NoSuchBucket" in verify(db, endpoint, "absent")["problems"][0]["cause"]
    assert "has no object" in verify(db, endpoint, "trail/elsewhere")["problems"][0]["cause"]


def test_a_hidden_or_replaced_version_is_reported_and_the_original_is_checked(db, endpoint, bucket):
    put_to(db, endpoint.url)
    fill(db, 5)
    first, second, third, fourth = bucket.versions[-5:-1]
    bucket.add(first.key, gzip.compress(gzip.decompress(first.body), 9))
    assert kinds(verify(db, endpoint)) == ("whole", [])
    bucket.add(second.key, None)
    bucket.add(third.key, gzip.compress(gzip.decompress(third.body).replace("Zoë".encode(), b"Eve")))
    bucket.add(fourth.key, b"")
    report = verify(db, endpoint)
    assert (kinds(report), report["entries"]) == (("damaged", ["hidden", "replaced", "replaced"]), db.head())
    assert {problem["file"] for problem in report["problems"]} == {
        f"s3://trail/{it.key}" for it in (second, third, fourth)
    }


def test_without_versions_an_overwritten_or_removed_object_is_still_found(db, endpoint, bucket):
    put_to(db, endpoint.url)
    fill(db, 4)
    last = bucket.versions[-1]
    last.body = gzip.compress(gzip.decompress(last.body).splitlines(True)[0])
    assert kinds(verify(db, endpoint)) == ("damaged", ["replaced"])
    del bucket.versions[-3]
    assert kinds(verify(db, endpoint)) == ("damaged", ["gap", "replaced"])


def test_with_backend_db_off_the_bucket_counts_as_a_copy(db, endpoint, bucket):
    put_to(db, endpoint.url, backend_db="off")
    fill(db, 1)
    wait_until(lambda: not db.entries(), "the entries to be pruned")
    assert sum("Zoë".encode() in line for line in bucket.lines) == 2


def test_the_backend_and_the_command_pass_a_proxy_and_show_a_certificate(db, folder):
    certificate = Certificate(folder).demanding_clients()
    with Endpoint(certificate) as endpoint, Proxy("clerk:hush") as proxy:
        endpoint.answer = Bucket()
        login = db.cluster.write("login", "clerk:hush")
        way = {
            "s3_proxy": proxy.url,
            "proxy_auth_file": login,
            "tls_ca_file": certificate.ca_file,
            **certificate.client,
        }
        put_to(db, endpoint.url, **way)
        db.flush()
        tunnels = len(proxy.targets)
        assert kinds(verify(db, endpoint))[0] == "unreadable"
        options = [f"--{name.replace('_', '-')}={value}" for name, value in way.items()]
        assert kinds(verify(db, endpoint, "trail", *options)) == ("whole", [])
        assert 0 < tunnels < len(proxy.targets)
