"""audit_erase takes one record's key and values out of the database's trail, and hides no change from a backend."""

import pytest

from harness import Endpoint, check_chain, read_lines, wait_until
from harness.past import as_of, assert_whole, now, unknown

ERASE = "SELECT audit_erase('person', %s, 'request 17')"


@pytest.fixture
def people(db):
    db.audit(columns="id text PRIMARY KEY, name text")
    db.sql("INSERT INTO person VALUES ('other', 'Kept')")
    db.sql("""SET LOCAL audit.context = '{"form": "hush"}'; INSERT INTO person VALUES ('hush-1', 'Hush')""")
    return db


def test_nothing_of_the_record_stays_under_any_of_its_keys(people, folder):
    db = people
    file = db.write_to(folder / "audit.jsonl")
    db.sql("UPDATE person SET id = 'hush-2' WHERE id = 'hush-1'")
    db.sql("""SELECT audit_snapshot('person'), audit_log_action('approve', 'person', 'hush-2', '{"note": "hush"}')""")
    before = db.log()
    db.sql("DELETE FROM person WHERE id = 'hush-2'")
    assert db.one(ERASE, "hush-2") == 5
    assert_whole(db)

    [event] = db.events("erase")
    erased = db.log("withheld = 'erased'")
    assert event["extra_data"] == {"seqs": [e["seq"] for e in erased], "reason": "request 17", "model": "public.person"}
    assert [entry["hash"] for entry in db.log()[: len(before)]] == [entry["hash"] for entry in before]
    assert db.rows("SELECT seq FROM audit.entry e WHERE e::text ~* 'hush'") == []
    assert db.rows("SELECT DISTINCT salt, record, old_record FROM audit.entry WHERE key_digest IS NOT NULL") == [
        (None,) * 3
    ]
    assert "hush" not in db.cluster.run("pg_dump", db.name).stdout.lower()
    assert db.one("SELECT count(*) FROM audit_history('person', 'other')") == 2
    assert db.one(ERASE, "hush-1") == db.one(ERASE, "hush-2") == 0
    assert len(db.events("erase")) == 1
    assert [e["hash"] for e in check_chain(db.lines())] == [e["hash"] for e in check_chain(read_lines(file))]
    assert b"hush-2" in file.read_bytes()
    assert_whole(db)


def test_a_former_holder_of_the_key_is_left_alone(people):
    people.sql("UPDATE person SET id = 'moved' WHERE id = 'other'")
    people.sql("INSERT INTO person VALUES ('other', 'Newcomer')")
    assert people.one(ERASE, "other") == 1
    assert people.column("SELECT new_values ->> 'name' FROM audit_history('person', 'moved')") == ["Kept", None]


def test_a_change_that_a_backend_lacks_cannot_be_erased(people, endpoint):
    db = people
    db.set(http_url=endpoint.url, backend_http="on")
    db.flush()
    endpoint.answer = 503
    db.sql("UPDATE person SET name = 'Forged' WHERE id = 'hush-1'")
    db.failure("http", "503")
    db.fails("55000", ERASE, "hush-1", match='backend "http"')
    assert db.one("SELECT count(withheld) FROM audit.log") == 0
    assert db.one(ERASE, "other") == 1
    endpoint.answer = 200
    db.flush()
    assert db.one(ERASE, "hush-1") == 2
    assert any(b"Forged" in line for line in endpoint.lines())


def test_a_change_cannot_be_erased_by_its_own_transaction(people):
    people.fails("55000", f"UPDATE person SET name = 'Forged'; {ERASE}", "hush-1", match="Commit")


def test_a_long_history_is_named_by_several_entries(people):
    db = people
    db.sql("SELECT audit_log_action('preview', 'person', 'hush-1') FROM generate_series(1, 700)")
    assert db.one(ERASE, "hush-1") == 701
    named = [seq for event in db.events("erase") for seq in event["extra_data"]["seqs"]]
    assert named == [entry["seq"] for entry in db.log("withheld = 'erased'")]
    assert_whole(db)


def test_time_travel_does_not_pass_over_an_erased_record(people):
    db = people
    then = now(db)
    db.sql("DELETE FROM person WHERE id = 'hush-1'")
    db.sql(ERASE, "hush-1")
    unknown(db, then, "erased")
    assert as_of(db, now(db)) == [("other", "Kept")]


def test_erasure_is_for_managers_and_needs_a_reason(people):
    people.new_role("auditor", "audit_user", "ALL ON person").fails("42501", ERASE, "hush-1")
    manager = people.new_role("manager", "audit_manager")
    for reason in (None, "", " \n", "x" * 1001):
        manager.fails("22023", "SELECT audit_erase('person', 'hush-1', %s)", reason, match="reason")
    manager.fails("22004", ERASE, None)
    manager.fails("42704", "SELECT audit_erase('audit.entry', 1, 'why')", match="audit.entry")
    assert manager.one(ERASE, "hush-1") == 1
    assert people.events("erase")[0]["db_role"] == "manager"


@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
def test_an_old_snapshot_hides_no_entry_from_erasure(people, level):
    old = people.connect()
    old.sql(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
    people.sql("INSERT INTO person VALUES ('late', 'Late')")
    people.flush()
    assert old.one(ERASE, "late") == 1
    old.sql("COMMIT")
    assert people.log("new_values ->> 'name' = 'Late'") == []
    assert_whole(people)


@pytest.mark.parametrize("moved", [False, True], ids=["off", "moved"])
def test_a_failing_destination_that_is_still_owed_holds_back_erasure_and_purge(people, endpoint, moved):
    db = people
    db.post_to(endpoint.url)
    db.flush()
    delivered = db.head()
    endpoint.answer = 503
    db.sql("UPDATE person SET name = 'Forged' WHERE id = 'hush-1'")
    db.failure("http", "503")
    with Endpoint() as other:
        db.set(**{"http_url": other.url} if moved else {"backend_http": "off"})
        wait_until(lambda: db.rows("SELECT FROM audit.cursor WHERE until_seq > 0 AND last_error <> ''"), "the change")
        named = f'{"a former destination of" if moved else "switched-off"} backend "http"'
        db.fails("55000", ERASE, "hush-1", match=named)
        assert db.one("SELECT audit_purge('infinity')") == delivered
        assert named in db.notices[-1]
        endpoint.answer = 200
        wait_until(lambda: any(b"Forged" in line for line in endpoint.lines()), "the delivery")
        assert db.one(ERASE, "hush-1") == 1
