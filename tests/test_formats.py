"""The HTTP formats for OpenSearch, OpenTelemetry and Splunk, against stand-ins, and the ways to reach a receiver."""

import re
from datetime import datetime

import pytest

from harness import CHECKOUT, REFUSAL, Certificate, Endpoint, Reply, check_chain, parse, wait_until
from harness.proxy import Proxy
from harness.standins import FORMATS, Bulk, Collector, Hec

AWKWARD = 'Zoë "x" \\ \n\t\x01 😀 \u2028'


def send(db, endpoint, form, receiver=None, **settings):
    endpoint.answer = receiver = receiver or FORMATS[form]()
    token = db.cluster.write("token", f"{Hec.TOKEN}\n")
    db.post_to(endpoint.url.removesuffix("/audit"), http_format=form, http_auth_header_file=token, **settings)
    return receiver


def assert_has_all(receiver, db):
    db.flush()
    assert sorted(set(receiver.lines), key=lambda line: parse(line)["seq"]) == db.lines()
    assert db.status("http")["last_error"] is None


def short_entries(receiver):
    return {(entry["res_id"], entry["withheld"]) for entry in map(parse, receiver.lines) if "withheld" in entry}


@pytest.mark.parametrize("gzip", ["off", "on"])
@pytest.mark.parametrize("form", FORMATS)
def test_each_line_arrives_byte_for_byte(db, endpoint, form, gzip):
    db.audit()
    db.sql("SET audit.user_login = %s", AWKWARD)
    db.add_people(1200, AWKWARD)
    receiver = send(db, endpoint, form, http_gzip=gzip, node='a "node"')
    db.flush()
    assert receiver.lines == db.lines()
    sent = [request for request in endpoint.requests if request.body]
    assert {request.headers["Content-Encoding"] for request in sent} == {"gzip" if gzip == "on" else None}
    assert max(len(request.body) for request in sent) <= 1_000_000


@pytest.mark.parametrize("form", ["opensearch", "otlp", "splunk"])
@pytest.mark.parametrize("body", [b"<html>Sign in</html>", b"welcome", b"[]"])
def test_a_200_that_is_not_the_receivers_own_delivers_nothing(db, endpoint, form, body):
    send(db, endpoint, form, lambda _: Reply(200, body=body))
    assert "http_url" in db.failure("http", "200 OK")
    assert db.status("http")["delivered_seq"] == 0


def test_opensearch_gets_an_index_with_our_mappings_and_a_repeat_changes_nothing(db, endpoint):
    db.audit()
    index = send(db, endpoint, "opensearch")
    db.add_people(5)
    db.flush()
    db.sql("SELECT audit_replay('http', 1)")
    db.flush()
    assert index.lines == db.lines()
    assert (
        index.mappings
        == parse((CHECKOUT / "integrations/opensearch/template.json").read_bytes())["template"]["mappings"]
    )


def test_each_item_of_opensearchs_answer_is_read(db, endpoint):
    db.audit()
    db.sql("INSERT INTO person SELECT n, CASE WHEN n IN (3, 7) THEN 'hush' END FROM generate_series(1, 9) n")
    index = Bulk()
    index.refuses = lambda line: (403, "cluster_block_exception") if b'"res_id":3' in line else None
    send(db, endpoint, "opensearch", index)
    error = db.failure("http", "write block")
    third = db.one("SELECT seq FROM audit.log WHERE res_id = '3'")
    assert error.startswith(f"entry {third}: ")
    assert db.status("http")["delivered_seq"] == third - 1
    index.refuses = lambda line: (400, "mapper_parsing_exception") if b"hush" in line else None
    db.flush()
    assert short_entries(index) == {(3, "refused"), (7, "refused")}
    assert "mapper_parsing_exception" in db.cluster.log() and '"hush"' not in db.cluster.log()
    index.refuses = lambda _: None
    db.sql("SELECT audit_replay('http', %s)", third)
    db.flush()
    assert set(db.lines()) <= set(index.lines)


def test_an_otlp_record_has_the_entrys_time_source_and_severity(db, endpoint):
    db.audit()
    db.fails("42501", "DELETE FROM audit.entry")
    collector = send(db, endpoint, "otlp", node="north")
    wait_until(lambda: db.events("refused"), "the refusal's entry")
    assert_has_all(collector, db)
    for resource, record in collector.records:
        entry = parse(record.body.string_value.encode())
        source = {it.key: it.value.string_value for it in resource.attributes}
        own = {it.key: it.value.string_value or it.value.int_value for it in record.attributes}
        assert (source["host.name"], source["db.namespace"]) == (entry["node"], "registry")
        assert own == {"audit.seq": entry["seq"], "log.record.uid": entry["hash"], "audit.model": entry["model"]}
        assert record.time_unix_nano == round(datetime.fromisoformat(entry["ts"]).timestamp() * 1e6) * 1000
        assert record.severity_number == (13 if entry.get("action") == "refused" else 9)


def test_a_record_that_the_collector_rejects_is_found_and_goes_without_its_values(db, endpoint):
    db.audit()
    db.sql("INSERT INTO person SELECT n, CASE n WHEN 13 THEN 'poison' END FROM generate_series(1, 40) n")
    collector = Collector()
    collector.rejects = lambda line: b"poison" in line
    send(db, endpoint, "otlp", collector)
    db.flush()
    assert short_entries(collector) == {(13, "refused")}
    assert len(check_chain(sorted(collector.lines, key=lambda line: parse(line)["seq"]), repeats=True)) == db.head()


def test_splunk_has_an_entry_only_once_it_has_acknowledged_it(db, endpoint):
    db.audit()
    hec = send(db, endpoint, "splunk", http_timeout="2s")
    db.flush()
    delivered, hec.is_indexing = db.head(), False
    db.add_people(3)
    db.failure("http", "has not acknowledged")
    assert db.status("http")["delivered_seq"] == delivered
    hec.is_indexing = True
    db.flush()
    assert hec.lines == db.lines()
    assert [len(waiting) for waiting in hec.channels.values()] == [0]
    last = parse(hec.lines[-1])
    assert hec.events[-1]["time"] == pytest.approx(datetime.fromisoformat(last["ts"]).timestamp(), abs=1e-5)
    assert (hec.events[-1]["host"], hec.events[-1]["source"]) == (last["node"], "registry")


def test_what_a_restarted_indexer_has_lost_is_sent_again(db, endpoint):
    hec = Hec()
    hec.is_indexing = False
    send(db, endpoint, "splunk", hec)
    wait_until(lambda: any(request.path.endswith("/ack") for request in endpoint.requests), "a poll")
    hec.channels.clear()
    hec.is_indexing = True
    assert_has_all(hec, db)


def test_splunks_own_errors_name_their_remedy_and_cost_no_entry_its_values(db, endpoint):
    db.audit()
    hec = Hec()
    hec.has_index = hec.has_acks = False
    send(db, endpoint, "splunk", hec)
    for _ in range(4):
        assert db.one("SELECT audit_flush('100 ms')") is False
    db.failure("http", "code 7; give the token a default index")
    db.cluster.write("token", "Splunk other")
    db.sql("SELECT audit_flush('10 ms')")
    db.failure("http", "code 4; check the token")
    db.cluster.write("token", f"Splunk {Hec.TOKEN}")
    hec.has_index = True
    db.sql("SELECT audit_flush('10 ms')")
    db.failure("http", "set http_splunk_ack to off")
    db.sql("SELECT audit_flush('10 ms')")
    db.failure("http", "code 14")
    assert len(hec.lines) == len(set(hec.lines))
    db.set(http_splunk_ack="off")
    assert_has_all(hec, db)
    assert "hush" not in db.cluster.log()


def test_a_client_certificate_is_shown_from_two_files_or_one(db, folder):
    certificate = Certificate(folder).demanding_clients()
    with Endpoint(certificate) as endpoint:
        receiver = send(db, endpoint, "ndjson", tls_ca_file=certificate.ca_file)
        db.failure("http")
        db.set(tls_cert_file=certificate.client["tls_cert_file"])
        db.failure("http", "holds no private key")
        db.set(tls_key_file=db.cluster.write("other.key", (folder / "leaf.key").read_text()))
        db.failure("http", "not that of the certificate")
        assert not endpoint.requests
        db.set(**certificate.client)
        assert_has_all(receiver, db)
        both = db.cluster.write("both.pem", "".join(file.read_text() for file in certificate.client.values()))
        db.set(tls_cert_file=both, tls_key_file="")
        assert_has_all(receiver, db)


@pytest.mark.parametrize("is_secure", [False, True])
def test_requests_go_through_a_proxy_with_the_password_from_its_file(db, certificate, is_secure):
    with Endpoint(certificate if is_secure else None) as endpoint, Proxy("clerk:hu:sh") as proxy:
        login = db.cluster.write("login", "clerk:hush\n")
        settings = {"http_proxy": proxy.url, "proxy_auth_file": login, "tls_ca_file": certificate.ca_file}
        receiver = send(db, endpoint, "ndjson", **settings)
        db.failure("http", "check proxy_auth_file")
        db.cluster.write("login", "clerk:hu:sh\n")
        assert_has_all(receiver, db)
        assert {method for method, _ in proxy.targets} == {"CONNECT" if is_secure else "POST"}
    assert "hush" not in db.cluster.log()


def test_a_wrong_setting_is_refused_with_its_cause(db, folder, certificate):
    text = db.cluster.write("text", "hush")
    locked = db.cluster.write("locked.key", "-----BEGIN ENCRYPTED PRIVATE KEY-----\nhush\n")
    for name, value, cause in [
        ("http_format", "elasticsearch", "opensearch (also for Elasticsearch)"),
        ("http_url", "https://user:1/hush@siem.invalid", "%2F"),
        ("syslog_host", "logs.invalid:514", "syslog_port"),
        ("syslog_framing", "lines", "octet or newline"),
        ("file_path", folder, "folder"),
        ("file_path", "/nowhere/", "folder"),
        ("tls_cert_file", text, "no certificate"),
        ("tls_key_file", certificate.ca_file, "no private key"),
        ("tls_key_file", locked, "passphrase"),
        ("proxy_auth_file", text, "user:password"),
        ("s3_credentials_file", text, "aws_access_key_id"),
        ("s3_credentials_file", folder / "absent", "No such file"),
        ("s3_lock_mode", "forever", "compliance or governance"),
    ]:
        assert "hush" not in db.fails(REFUSAL, "SELECT audit_set(%s, %s)", name, str(value), match=cause)
    db.set(backend_s3="on")
    assert db.warnings() == ['backend "s3" is on, and cannot deliver: s3_bucket is not set']


def test_each_recipe_of_the_manual_is_taken(new_cluster):
    # With no worker, nothing is sent to the recipes' hosts.
    cluster = new_cluster(preload=False)
    recipes = re.findall(
        r"```sql\n(SELECT audit_set.*?)```", (CHECKOUT / "docs/destinations.md").read_text(), re.DOTALL
    )
    key = cluster.write("key", "aws_access_key_id = a\naws_secret_access_key = b")
    assert len(recipes) == 4
    for number, recipe in enumerate(recipes):
        db = cluster.create_db(f"db{number}")
        db.sql(re.sub("/etc/openspp/[a-z0-9-]+", str(key), recipe))
        [error] = db.column("SELECT last_error FROM audit.status WHERE enabled AND backend <> 'db'")
        assert error == "audit is not in shared_preload_libraries, so nothing is delivered"
