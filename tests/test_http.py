"""The HTTP backend: committed entries only, in order, at least once."""

import pytest

from harness import HANG, REFUSAL, RESET, Certificate, Endpoint, Reply, check_chain, parse, read_lines, wait_until


def assert_has_all(endpoint, db):
    db.flush()
    assert list(dict.fromkeys(endpoint.lines())) == db.lines()
    assert (db.status("http")["backlog"], db.status("http")["last_error"]) == (0, None)


def test_each_entry_is_one_post_with_its_headers_on_one_connection(db, endpoint):
    db.audit()
    db.post_to(endpoint.url, http_auth_header="Bearer hush")
    db.add_people(5, "Zoë")
    assert_has_all(endpoint, db)
    assert [request.body for request in endpoint.requests] == db.lines()
    assert len({request.client_port for request in endpoint.requests}) == 1
    for request in endpoint.requests:
        assert (request.method, request.path) == ("POST", "/audit")
        assert request.headers["Content-Type"] == "application/json"
        assert request.headers["Authorization"] == "Bearer hush"
        assert request.headers["Idempotency-Key"] == parse(request.body)["hash"]


@pytest.mark.parametrize("form", ["ndjson", "array"])
def test_batches_are_bounded_in_count_and_bytes(db, endpoint, form):
    db.audit()
    db.add_people(100)
    db.add_people(10, "x" * 300_000)
    db.post_to(endpoint.url, http_format=form, http_batch_size=30)
    assert_has_all(endpoint, db)
    assert max(len(request.lines()) for request in endpoint.requests) == 30
    assert max(len(request.body) for request in endpoint.requests) <= 1_000_001
    assert {request.body[:1] for request in endpoint.requests} == {b"[" if form == "array" else b"{"}


def test_nothing_is_sent_before_the_commit_or_after_a_rollback(db, endpoint):
    db.audit()
    db.post_to(endpoint.url)
    writer = db.connect()
    writer.sql("BEGIN; INSERT INTO person VALUES (100, 'never')")
    db.add_people(1, "kept")
    db.flush()
    writer.sql("ROLLBACK")
    db.add_people(1, "kept")
    assert_has_all(endpoint, db)
    assert b"never" not in b"".join(request.body for request in endpoint.requests)


def test_an_endpoint_that_fails_in_every_way_has_every_entry_once_it_recovers(db, endpoint):
    db.audit()
    endpoint.refuse()
    db.post_to(endpoint.url, http_format="ndjson", http_timeout="1 s")
    db.failure("http", "refused")
    endpoint.answer = 500
    endpoint.listen()
    for answer, error in [
        (HANG, "timed out"),
        (RESET, "reset"),
        (Reply(302, {"Location": "/elsewhere"}), "302"),
        (401, "401"),
        (413, "413"),
        (Reply(429, {"Retry-After": "1"}), "429"),
        (500, "500"),
    ]:
        endpoint.answer = answer
        db.add_people(3)
        assert db.one("SELECT audit_flush('50 ms')") is False
        db.failure("http", error)
        assert db.status("http")["delivered_seq"] == 0
    endpoint.answer = 200
    assert_has_all(endpoint, db)
    assert {(request.method, request.path) for request in endpoint.requests} == {("POST", "/audit")}


def test_it_retries_unprompted_and_warns_once_without_the_secrets(db, endpoint):
    endpoint.script.extend([Reply(503, body=b"hush")] * 3)
    db.post_to(endpoint.url + "?key=hush", http_auth_header="Bearer hush")
    wait_until(endpoint.accepted, "a retry to succeed")
    assert_has_all(endpoint, db)
    [warning] = [line for line in db.cluster.log().splitlines() if "503 Service" in line]
    assert "WARNING" in warning
    assert "hush" not in db.cluster.log()


def test_retry_after_is_waited_out(db, endpoint):
    endpoint.script.append(Reply(429, {"Retry-After": "2"}))
    db.post_to(endpoint.url)
    wait_until(endpoint.accepted, "the retry")
    assert endpoint.requests[1].time - endpoint.requests[0].time >= 2


@pytest.mark.parametrize("prompt", ["SELECT audit_flush('10 ms')", "SELECT audit_set('http_auth_header', 'new')"])
def test_a_flush_or_a_new_setting_retries_at_once(db, endpoint, prompt):
    endpoint.script.append(Reply(503, {"Retry-After": "86400"}))
    db.post_to(endpoint.url)
    db.failure("http", "503")
    db.sql(prompt)
    wait_until(endpoint.accepted, "a retry well before the minute is over", 30)
    assert_has_all(endpoint, db)


@pytest.mark.parametrize(("status", "why"), [(413, "size"), (400, "refused"), (403, "refused"), (500, "refused")])
def test_only_the_refused_entry_goes_without_its_values(db, endpoint, status, why):
    endpoint.answer = lambda request: status if b"poison" in request.body else 200
    db.audit()
    db.sql("INSERT INTO person SELECT n, CASE n WHEN 13 THEN 'poison' END FROM generate_series(1, 40) n")
    db.post_to(endpoint.url, http_format="array")
    db.flush()
    entries = check_chain(endpoint.lines(), repeats=True)
    assert len(entries) == db.head()
    assert [(e["res_id"], e["withheld"], e.get("new_values")) for e in entries if "withheld" in e] == [(13, why, None)]
    assert db.changes("person")[12][3]["name"] == "poison"
    counted = "SELECT withheld, first_withheld_seq FROM audit.lags WHERE backend = 'http'"
    assert db.one(counted) == (1, db.entries()[12]["seq"])
    assert f"entry {db.entries()[12]['seq']} to backend" in db.cluster.log()
    endpoint.answer = 200
    db.sql("SELECT audit_replay(backend, first_withheld_seq) FROM audit.lags WHERE backend = 'http'")
    db.flush()
    assert set(db.lines()) <= set(endpoint.lines()) and db.one(counted) == (1, None)


def test_a_new_worker_gets_past_a_user_name_that_a_firewall_dislikes(db, endpoint):
    db.audit()
    db.post_to(endpoint.url)
    db.flush()
    endpoint.answer = 503
    db.connect(application_name="' OR 1=1").add_people(2)
    db.failure("http", "503")
    assert db.one("SELECT pg_terminate_backend(%s, 30000)", *db.cluster.workers(db.name))
    endpoint.answer = lambda request: 403 if b"' OR 1=1" in request.body else 200
    db.flush()
    stubs = [parse(line) for line in endpoint.lines() if b'"v":1' not in line]
    assert stubs == [{"seq": it["seq"], "hash": it["hash"], "withheld": "refused"} for it in db.entries()]


def test_a_sign_in_page_loses_no_entry_that_only_the_endpoint_would_keep(db, endpoint):
    db.audit()
    endpoint.answer = Reply(200, {"Content-Type": "text/html"}, b"<!doctype html><title>Sign in</title>")
    db.post_to(endpoint.url, backend_db="off")
    db.add_people(1, "kept")
    for _ in range(3):
        assert db.one("SELECT audit_flush('100 ms')") is False
    db.failure("http", "with a web page")
    assert db.one("SELECT count(*) FROM audit.log WHERE model = 'public.person'") == 1
    endpoint.requests.clear()
    endpoint.answer = 200
    db.flush()
    assert any(b'"kept"' in line for line in endpoint.lines())


def test_a_secret_that_is_reset_leaves_the_cursor(db, endpoint):
    def is_stored():
        db.flush()
        return db.one("SELECT bool_or(c::text ~ 'hush') FROM audit.cursor c")

    db.post_to(endpoint.url + "?key=hush", http_auth_header="Bearer hush")
    assert is_stored()
    db.set(backend_http="off")
    db.sql("SELECT audit_reset('http_auth_header'), audit_reset('http_url')")
    assert not is_stored()
    db.post_to(endpoint.url + "?key=hush")
    assert_has_all(endpoint, db)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_former_destination_never_gets_its_successors_token(db, endpoint, restarts):
    db.post_to(endpoint.url, http_auth_header_file=db.cluster.write("token", "old"))
    db.flush()
    endpoint.answer = 503
    with Endpoint() as successor:
        db.set(http_url=successor.url)
        db.failure("http", "former destination")
        db.cluster.write("token", "new")
        if restarts:
            assert db.one("SELECT pg_terminate_backend(%s, 30000)", *db.cluster.workers(db.name))
            db.failure("http", "has never taken")
            db.cluster.write("token", "old")
        endpoint.answer = 200
        db.flush()
        wait_until(lambda: db.status("http")["last_error"] is None, "the former destination to catch up")
    assert {request.headers["Authorization"] for request in endpoint.requests} == {"old"}
    assert endpoint.lines() == db.lines()


def test_an_operator_passes_over_an_entry_and_that_is_recorded(db, endpoint):
    db.audit()
    db.post_to(endpoint.url)
    db.flush()
    stuck = db.head() + 1
    endpoint.answer = lambda request: 400 if parse(request.body)["seq"] == stuck else 200
    db.add_people(3)
    db.failure("http", f"entry {stuck}: even without its values")
    db.sql("SELECT audit_replay('http', %s)", stuck + 1)
    [event] = db.events("replay")
    assert event["extra_data"].items() >= {"backend": "http", "from_seq": stuck + 1}.items()
    assert {parse(line)["seq"] for line in endpoint.lines()} == set(range(1, db.head() + 1)) - {stuck}


def test_a_replay_sends_entries_again(db, endpoint):
    db.audit()
    db.post_to(endpoint.url)
    db.add_people(3)
    db.flush()
    endpoint.requests.clear()
    db.sql("SELECT audit_replay('http', 2)")
    db.flush()
    assert endpoint.lines() == db.lines()[1:]
    db.fails(REFUSAL, "SELECT audit_replay('pigeon', 1)", match="pigeon")
    db.fails(REFUSAL, "SELECT audit_replay('http', %s)", db.head() + 100)


def test_a_former_destination_gets_what_it_is_owed_and_the_entry_that_moved_it(db, endpoint):
    db.audit()
    db.post_to(endpoint.url)
    db.flush()
    delivered = db.head()
    endpoint.answer = 503
    db.add_people(2)
    with Endpoint() as successor:
        db.set(http_url=successor.url)
        db.flush()
        moved = db.head()
        db.failure("http", "former destination")
        db.add_people()
        endpoint.answer = 200
        db.flush()
        wait_until(lambda: db.status("http")["last_error"] is None, "the former destination to catch up")
        assert endpoint.lines() == db.lines()[:moved]
        assert successor.lines() == db.lines()[delivered:]


def test_tls_is_verified_against_tls_ca_file(db, certificate):
    stranger = Certificate(db.cluster.installation.new_folder())
    with Endpoint(certificate) as endpoint:
        db.post_to(endpoint.url, tls_ca_file=stranger.ca_file)
        db.failure("http", "invalid peer certificate")
        assert not endpoint.requests
        db.set(tls_ca_file=certificate.ca_file)
        assert_has_all(endpoint, db)


def test_a_private_authority_is_not_trusted_by_default_nor_a_certificate_for_another_name(db, folder):
    certificate = Certificate(folder, "DNS:other.invalid")
    with Endpoint(certificate) as endpoint:
        db.post_to(endpoint.url)
        db.failure("http", "UnknownIssuer")
        db.set(tls_ca_file=certificate.ca_file)
        db.failure("http", "not valid for name")
        assert not endpoint.requests


def test_a_ca_file_works_however_it_was_saved(db, folder, certificate):
    saved = folder / "saved.pem"
    saved.write_text("Our authority\n" + certificate.ca_file.read_text().replace("\n", " \r\n  "), encoding="utf-16")
    saved.chmod(0o644)
    with Endpoint(certificate) as endpoint:
        db.post_to(endpoint.url, tls_ca_file=saved)
        assert_has_all(endpoint, db)


def test_the_header_file_can_be_replaced_without_a_reload(db, endpoint):
    endpoint.answer = lambda request: 200 if request.headers["X-Key"] == "new" else 401
    db.post_to(endpoint.url, http_auth_name="X-Key", http_auth_header_file=db.cluster.write("key", "old\n"))
    db.failure("http", "401")
    db.cluster.write("key", "new\n")
    assert_has_all(endpoint, db)


def test_an_endpoint_that_hangs_delays_neither_sealing_nor_the_file(db, endpoint, folder):
    endpoint.answer = HANG
    db.audit()
    db.post_to(endpoint.url, http_timeout="600 s")
    wait_until(lambda: endpoint.requests, "the request")
    file = db.write_to(folder / "audit.jsonl")
    db.add_people(1, "last")
    wait_until(lambda: any(b'"last"' in line for line in read_lines(file)), "the entry to reach the file")
    assert len(endpoint.requests) == 1
    assert db.status("http")["backlog"] == db.head()
