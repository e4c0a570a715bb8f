"""With backend_db off, an entry leaves the database only once it is safe elsewhere."""

from harness import SyslogListener, assert_replays, check_chain, parse, read_lines, wait_until


def kept(db):
    return db.column("SELECT res_id FROM audit.log WHERE model = 'public.person' ORDER BY seq")


def stop_keeping(db):
    db.set(backend_db="off")
    db.flush()


def assert_verifies(db):
    assert db.one("SELECT ok, problem FROM audit_verify()") == (True, None)


def test_earlier_history_stays_and_the_chain_continues(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.add_people(2)
    db.flush()
    stop_keeping(db)
    db.add_people(3)
    db.flush()
    wait_until(lambda: kept(db) == [1, 2], "the delivered entries to leave")
    assert db.status("db")["last_error"] is None
    assert_verifies(db)
    db.set(backend_db="on")
    db.flush()
    db.add_people()
    db.flush()
    assert kept(db) == [1, 2, 6]
    assert_verifies(db)
    assert_replays(check_chain(read_lines(file)), db, "person")


def test_the_chain_continues_after_a_restart_when_its_last_entry_has_left(new_cluster, folder):
    db = new_cluster().create_db()
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    stop_keeping(db)
    db.add_people(3)
    wait_until(lambda: not kept(db), "the entries to leave")
    db.cluster.restart()
    db.reconnect()
    db.add_people()
    db.flush()
    assert_replays(check_chain(read_lines(file)), db, "person")


def test_with_no_other_backend_entries_stay_until_there_is_one(db, folder):
    db.audit()
    stop_keeping(db)
    db.add_people(2)
    db.flush()
    db.failure("db", "file")
    assert kept(db) == [1, 2]
    file = db.write_to(folder / "audit.jsonl")
    wait_until(lambda: not kept(db), "the entries to leave")
    assert_replays(check_chain(read_lines(file)), db, "person")


def test_syslog_alone_is_not_enough(db):
    with SyslogListener() as listener:
        db.set(syslog_host="127.0.0.1", syslog_port=listener.port, syslog_protocol="tcp", backend_syslog="on")
        db.audit()
        stop_keeping(db)
        for _ in range(2):
            db.add_people()
            db.flush()
        db.failure("db", "file")
        assert kept(db) == [1, 2]


def test_entries_wait_for_every_enabled_backend(db, folder, endpoint):
    db.write_to(folder / "audit.jsonl")
    db.post_to(endpoint.url)
    db.audit()
    stop_keeping(db)
    endpoint.answer = 503
    db.add_people(3)
    db.failure("http", "503")
    wait_until(lambda: db.status("file")["backlog"] == 0, "the file to catch up")
    db.failure("db", "http")
    assert kept(db) == [1, 2, 3]
    endpoint.answer = 200
    db.flush()
    wait_until(lambda: not kept(db), "the entries to leave")
    assert_replays(check_chain(endpoint.lines(), repeats=True), db, "person")


def refuse_the_second_of_three(db, endpoint):
    endpoint.answer = lambda request: 413 if b"poison" in request.body else 200
    db.post_to(endpoint.url)
    db.audit()
    stop_keeping(db)
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'poison'), (3, 'c')")
    db.flush()
    assert [parse(line)["res_id"] for line in endpoint.lines() if b'"withheld"' in line] == [2]


def test_an_entry_that_went_without_its_values_stays(db, endpoint):
    refuse_the_second_of_three(db, endpoint)
    wait_until(lambda: kept(db) == [2], "the whole entries to leave")
    db.failure("db", "whole")
    assert db.changes("person") == [("create", 2, None, {"id": 2, "name": "poison"})]
    assert_verifies(db)


def test_it_leaves_if_the_file_has_it_whole(db, endpoint, folder):
    file = db.write_to(folder / "audit.jsonl")
    refuse_the_second_of_three(db, endpoint)
    wait_until(lambda: not kept(db), "the entries to leave")
    assert_replays(check_chain(read_lines(file)), db, "person")


def test_it_stays_if_the_file_is_given_up_before_it_has_had_it(db, endpoint, folder):
    endpoint.answer = lambda request: 413 if b"poison" in request.body else 200
    db.write_to(db.cluster.write("no folder", "") / "audit.jsonl")
    db.post_to(endpoint.url, backend_db="off")
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'poison'), (3, 'c')")
    wait_until(lambda: db.status("http")["backlog"] == 0, "HTTP to catch up")
    db.set(backend_file="off")
    wait_until(lambda: 3 not in kept(db), "the whole entries to leave")
    assert kept(db) == [2]


def test_an_entry_that_a_replay_passed_over_stays(db, endpoint):
    db.post_to(endpoint.url)
    db.audit()
    stop_keeping(db)
    stuck = db.head() + 1
    endpoint.answer = lambda request: 500 if parse(request.body)["seq"] == stuck else 200
    db.add_people(2)
    db.failure("http", "500")
    db.sql("SELECT audit_replay('http', %s)", stuck + 1)
    db.flush()
    wait_until(lambda: 2 not in kept(db), "the delivered entry to leave")
    assert kept(db) == [1]
