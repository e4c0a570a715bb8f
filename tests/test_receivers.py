"""Delivery to a real OpenSearch and a real MinIO. `make receivers` installs them, and runs this."""

import gzip
import json
import os
from pathlib import Path

import pytest
from botocore.exceptions import ClientError

from harness import CHECKOUT, check_chain, parse
from harness.bucket import key_file, put_to
from harness.receivers import Minio, OpenSearch

PREFIX = os.environ.get("AUDIT_TEST_RECEIVERS")
pytestmark = pytest.mark.skipif(not PREFIX, reason="`make receivers` runs this")


@pytest.fixture(scope="module")
def opensearch(installation):
    with OpenSearch(Path(PREFIX), installation.new_folder()) as server:
        yield server


@pytest.fixture(scope="module")
def minio(installation):
    with Minio(Path(PREFIX), installation.new_folder()) as server:
        yield server


def read_back(opensearch, index):
    """Each `_source`, byte for byte."""
    opensearch.ask("POST", f"/{index}/_refresh")
    hits = parse(opensearch.ask("POST", f"/{index}/_search", {"size": 10_000, "sort": "seq", "_source": False}))
    return [opensearch.ask("GET", f"/{index}/_source/{hit['_id']}") for hit in hits["hits"]["hits"]]


def write_mixed_types(db):
    db.audit()
    db.audit("card", "id uuid PRIMARY KEY DEFAULT gen_random_uuid(), name jsonb")
    db.audit("pair", "a int, b text, name numeric, PRIMARY KEY (a, b)")
    db.sql("SET audit.user_id = 7; INSERT INTO person VALUES (1, 'Zoë \"x\" \\ 😀')")
    db.sql("""SET audit.user_id = 'ann'; INSERT INTO card (name) VALUES ('{"a.b": 1, "": [1, "x"]}'), ('[{}]')""")
    db.sql("INSERT INTO pair VALUES (1, 'b', 1234567890123456789012345678901234567890.10), (2, 'b', 'NaN')")


@pytest.mark.parametrize(("index", "gzip"), [("made", "off"), ("audit-templated", "on")])
def test_mixed_types_arrive_whole_and_verify(db, opensearch, index, gzip):
    template = json.loads((CHECKOUT / "integrations/opensearch/template.json").read_text())
    opensearch.ask("PUT", "/_index_template/audit", template)
    if index != "made":
        opensearch.ask("PUT", f"/{index}")
    write_mixed_types(db)
    db.post_to(f"{opensearch.url}/{index}", http_format="opensearch", http_gzip=gzip)
    db.sql("SELECT audit_replay('http', 1)")
    db.flush()
    lines = read_back(opensearch, index)
    assert lines == db.lines()
    assert "whole" in db.cluster.run("audit-trail", "verify", "-", stdin=b"\n".join(lines).decode() + "\n").stdout
    assert parse(opensearch.ask("GET", f"/{index}/_count?q=user_id:7"))["count"] == 1


def test_what_opensearch_cannot_parse_goes_without_its_values(db, opensearch):
    db.audit(columns="id int PRIMARY KEY, name jsonb")
    db.sql(
        "INSERT INTO person VALUES (1, '1'), (2, %s), (3, %s), (4, '4')", "9" * 1200, '{"a":' * 1100 + "1" + "}" * 1100
    )
    db.post_to(f"{opensearch.url}/deep/_bulk", http_format="opensearch")
    db.flush()
    entries = check_chain(read_back(opensearch, "deep"))
    assert [entry["res_id"] for entry in entries if "withheld" in entry] in ([2], [2, 3])
    assert len(entries) == db.head()


def test_a_write_block_a_closed_index_and_a_restart_lose_nothing(db, opensearch):
    db.audit()
    db.post_to(f"{opensearch.url}/blocked", http_format="opensearch")
    db.flush()
    for block, sign, lift in [
        (("PUT", "/blocked/_block/write"), "write block", ("PUT", "/blocked/_settings", {"blocks.write": False})),
        (("POST", "/blocked/_close"), "open the index", ("POST", "/blocked/_open")),
    ]:
        opensearch.ask(*block)
        db.add_people(20)
        for _ in range(4):
            assert db.one("SELECT audit_flush('200 ms')") is False
        db.failure("http", sign)
        opensearch.ask(*lift)
        db.flush()
    db.add_people(2000)
    opensearch.kill()
    db.add_people(20)
    db.failure("http", "refused")
    opensearch.start()
    db.flush()
    assert read_back(opensearch, "blocked") == db.lines()


def verify(db, minio, place):
    access = ["--s3-endpoint", minio.url, "--s3-credentials-file", key_file(db), "--dsn", db.cluster.dsn(db.name)]
    done = db.cluster.run("audit-trail", "verify", "--json", f"s3://{place}", *access, check=False)
    report = json.loads(done.stdout)
    return report["status"], sorted(problem["kind"] for problem in report["problems"]), report["entries"]


def test_locked_objects_cannot_be_taken_back_and_an_attempt_is_reported(db, minio):
    s3 = minio.client()
    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    db.audit()
    put_to(db, minio.url, "locked", s3_prefix="north é+ &x")
    db.failure("s3", "set s3_lock_days")
    db.set(s3_lock_days=1)
    for _ in range(3):
        db.add_people(6000, "Zoë")
        db.flush()
    minio.kill()
    db.add_people()
    db.failure("s3", "refused")
    minio.start()
    db.flush()
    assert verify(db, minio, "locked/north é+ &x") == ("whole", [], db.head())

    first, second, *_ = [
        {"Bucket": "locked", "Key": it["Key"]} for it in s3.list_objects_v2(Bucket="locked")["Contents"]
    ]
    found = s3.get_object(**first)
    assert found["ObjectLockMode"] == "COMPLIANCE"
    with pytest.raises(ClientError, match="WORM"):
        s3.delete_object(**first, VersionId=found["VersionId"], BypassGovernanceRetention=True)
    s3.put_object(**first, Body=gzip.compress(b"{}\n"))
    s3.delete_object(**second)
    assert verify(db, minio, "locked") == ("damaged", ["hidden", "replaced"], db.head())


def test_a_default_retention_applies_and_a_repeat_makes_no_version(db, minio):
    s3 = minio.client()
    s3.create_bucket(Bucket="retained", ObjectLockEnabledForBucket=True)
    rule = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}}
    s3.put_object_lock_configuration(Bucket="retained", ObjectLockConfiguration=rule)
    db.audit()
    db.add_people(12_000)
    put_to(db, minio.url, "retained")
    db.flush()
    db.sql("SELECT audit_replay('s3', 1)")
    db.flush("30 s")
    versions = s3.list_object_versions(Bucket="retained")["Versions"]
    assert all(version["IsLatest"] for version in versions)
    assert s3.head_object(Bucket="retained", Key=versions[0]["Key"])["ObjectLockMode"] == "GOVERNANCE"
    assert verify(db, minio, "retained") == ("whole", [], db.head())


def test_a_plain_bucket_takes_more_objects_than_a_page_lists_and_errors_name_their_remedy(db, minio):
    db.audit()
    put_to(db, minio.url, "plain")
    db.failure("s3", "NoSuchBucket")
    db.set(s3_lock_days=1)
    db.failure("s3", "check that s3_bucket exists and has Object Lock")
    minio.client().create_bucket(Bucket="plain")
    key_file(db, "wrong secret")
    db.set(s3_lock_days=0)
    db.failure("s3", "check the key")
    key_file(db)
    for _ in range(1100):
        db.add_people()
        db.flush()
    assert verify(db, minio, "plain") == ("whole", [], db.head())
