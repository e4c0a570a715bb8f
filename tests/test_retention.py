"""audit_purge and retention_days remove the oldest entries, and leave a chain that verifies."""

from harness import check_chain, read_lines, wait_until
from harness.forgery import NO_PACKING, rehash, unguarded
from harness.past import as_of, assert_whole, now, unknown


def purge(db, before="infinity"):
    return db.one("SELECT audit_purge(%s)", before)


def seqs(db):
    return [entry["seq"] for entry in db.log()]


def test_a_purge_takes_what_is_older_and_says_so(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1), (2)")
    db.sql("INSERT INTO person VALUES (3), (4)")
    _, last_old, first_new, _ = db.entries()
    assert purge(db, "-infinity") == 0
    assert db.events("purge") == []
    assert purge(db, first_new["tx_ts"]) == last_old["seq"]
    assert_whole(db)
    [event] = db.events("purge")
    assert (event["db_user"], event["extra_data"]["through_seq"]) == ("postgres", last_old["seq"])
    assert check_chain(db.lines(), first_new["seq"])[0]["prev"] == last_old["hash"]
    assert_whole(db)


def test_the_chain_goes_on_after_everything_is_purged_again_and_again(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    for number in range(3):
        db.sql("INSERT INTO person VALUES (%s)", number)
        before = seqs(db)
        assert purge(db) == len(before)
        assert_whole(db)
        assert [entry["action"] for entry in db.log()] == ["purge"]
        assert_whole(db)
    assert check_chain(read_lines(file))[-1]["seq"] == db.head()


def test_a_purge_that_rolls_back_takes_nothing(db):
    db.audit()
    before = db.log()
    db.sql("BEGIN; SELECT audit_purge('infinity'); ROLLBACK")
    assert db.log() == before


def test_what_a_backend_lacks_is_kept(db, endpoint):
    db.set(http_url=endpoint.url, backend_http="on")
    db.audit()
    delivered = seqs(db)[-1]
    endpoint.answer = 503
    db.sql("INSERT INTO person VALUES (1)")
    db.failure("http", "503")
    assert purge(db) == delivered
    assert 'backend "http" has not yet had' in db.notices[-1]
    assert purge(db) == 0
    endpoint.answer = 200
    db.flush()
    check_chain(endpoint.lines(), repeats=True)
    assert_whole(db)


def test_a_backend_that_has_never_delivered_holds_all_until_it_is_switched_off(db, endpoint):
    db.audit()
    endpoint.answer = 503
    db.set(http_url=endpoint.url, backend_http="on")
    assert purge(db) == 0
    db.failure("http", "503")
    db.set(backend_http="off")
    wait_until(lambda: purge(db), "the purge to pass the backend")
    assert_whole(db)


def test_a_long_purge_holds_up_no_writer_and_no_sealing(db):
    db.audit()
    db.sql("INSERT INTO person SELECT generate_series(1, 25000)")
    db.flush()
    purger, head = db.connect(), db.head()
    with purger.transaction():
        assert purge(purger) == head
        db.sql("SET lock_timeout = '10 s'; INSERT INTO person VALUES (0)")
        db.flush()
    assert [entry.get("res_id", entry.get("action")) for entry in db.log()] == [0, "purge"]
    assert_whole(db)


def test_time_travel_reaches_back_to_the_purge(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    purged = now(db)
    db.sql("INSERT INTO person VALUES (2, 'b')")
    kept = now(db)
    db.sql("DELETE FROM person")
    db.flush()
    purge(db, kept)
    unknown(db, purged, "purged")
    assert as_of(db, kept) == [(1, "a"), (2, "b")]


def test_retention_days_removes_old_entries_in_batches(new_cluster):
    # Only a row's time can be forged.
    db = new_cluster(env=NO_PACKING).create_db()
    db.audit()
    db.sql("INSERT INTO person SELECT generate_series(1, 10500)")
    db.flush()
    old = db.head()
    db.sql("INSERT INTO person VALUES (0)")
    db.flush()
    with unguarded(db, commit=True):
        db.sql("UPDATE audit.entry SET tx_ts = tx_ts - CASE WHEN seq <= %s THEN interval '49 h' ELSE '47 h' END", old)
        # Only what stays needs its hashes.
        rehash(db, old + 1)
    db.set(retention_days=2)
    wait_until(lambda: db.one("SELECT min(seq) FROM audit.sealed") > old, "the old entries to go")
    assert [event["extra_data"]["entries"] for event in db.events("purge")] == [10000, old - 10000]
    assert [entry["res_id"] for entry in db.entries()] == [0]
    assert_whole(db)


def test_purging_is_for_managers(db):
    db.audit()
    db.flush()
    db.new_role("auditor", "audit_user").fails("42501", "SELECT audit_purge(now())")
    manager = db.new_role("manager", "audit_manager")
    manager.fails("42501", "SELECT audit.retain(0)")
    manager.fails("22004", "SELECT audit_purge(NULL)")
    assert purge(manager) > 0
    assert db.events("purge")[0]["db_role"] == "manager"


def test_purging_a_trail_that_has_not_begun_does_not_begin_it(db):
    assert purge(db) == 0
    assert db.rows("TABLE audit.trail") == []
