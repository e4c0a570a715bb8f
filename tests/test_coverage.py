"""audit.coverage names whatever should be recorded and is not, and the worker tells everyone who might look."""

import pytest

from harness import Visitor, wait_until

SWAP = """
    CREATE TABLE copy (LIKE person INCLUDING ALL);
    ALTER TABLE person RENAME TO person_old; ALTER TABLE copy RENAME TO person
"""
OF_PERSON = "tgrelid = 'person'::regclass AND tgname = 'audit_capture'"


def test_it_is_empty_when_all_is_well(db):
    assert db.coverage() == []
    db.audit()
    db.audit("off")
    db.sql("CREATE TABLE plain (); SELECT audit_disable_rule('off')")
    db.sql("CREATE TABLE part (id int) PARTITION BY LIST (id); SELECT audit_add_rule('part')")
    db.sql("CREATE TABLE rest PARTITION OF part DEFAULT")
    reader = db.new_role("reader", "audit_user")
    assert reader.coverage() == []
    assert reader.column("SELECT DISTINCT uncovered FROM audit.status") == [0]
    assert db.warnings() == []
    db.new_role("outsider").fails("42501", "TABLE audit.coverage")


def test_a_new_row_is_an_entry_a_warning_a_figure_and_a_banner(db, console):
    db.audit()
    db.new_role("reader", "audit_user")
    reader = Visitor(console).sign_in("reader")
    assert "Not everything is being recorded" not in reader.page("/").text
    db.sql(SWAP)
    [(model, problem, hint)] = db.rows("TABLE audit.coverage")
    assert model == "public.person" and "audit_continue_history" in hint
    assert db.warnings() == [f'audit does not cover "public.person": {problem}']
    assert [event["extra_data"] for event in db.events("uncovered")] == [
        {"model": model, "problem": problem, "hint": hint}
    ]
    assert db.status("db")["uncovered"] == 1
    assert "Not everything is being recorded" in reader.page("/").text
    assert problem in reader.page("/health").text

    db.sql("SELECT audit_remove_rule('person')")
    assert db.coverage() == []
    assert "Not everything is being recorded" not in reader.page("/").text


def test_the_worker_reports_what_no_command_showed_once_each_time(db):
    db.audit()
    db.sql("CREATE TABLE kid (LIKE person)")
    db.set(checkpoint_interval="100ms")
    inherit = "INSERT INTO pg_inherits VALUES ('kid'::regclass, 'person'::regclass, 1, false)"
    for times in (1, 2):
        db.sql(inherit)
        wait_until(lambda times=times: len(db.events("uncovered")) == times, "the worker's entry")
        checkpoints = len(db.events("checkpoint"))
        wait_until(lambda seen=checkpoints: len(db.events("checkpoint")) > seen + 2, "more patrols")
        assert len(db.events("uncovered")) == db.cluster.log().count('audit does not cover "public.kid"') == times
        db.sql("DELETE FROM pg_inherits")
        wait_until(lambda: db.rows("TABLE audit.reported") == [], "the worker to see that it is gone")


@pytest.mark.parametrize(
    ("damage", "state"),
    [
        ("ALTER TABLE person DISABLE TRIGGER audit_capture", "disabled"),
        ("ALTER TABLE person ENABLE REPLICA TRIGGER audit_capture", "on only for replicas"),
        ("DROP TRIGGER audit_capture ON person", "missing"),
        (f"UPDATE pg_trigger SET tgenabled = 'D' WHERE {OF_PERSON}", "disabled"),
        (f"UPDATE pg_trigger SET tgenabled = 'O' WHERE {OF_PERSON}", "off for replicas"),
    ],
)
def test_a_stopped_trigger_shows_at_once_and_its_remedy_works(db, damage, state):
    db.audit()
    with db.transaction():
        db.sql(damage)
        assert db.coverage() == [("public.person", f"trigger audit_capture on public.person is {state}")]
        db.sql("SELECT audit_enable_rule('person')")
    assert db.coverage() == []


def test_a_stopped_event_trigger_shows(db):
    db.audit()
    with db.conn.transaction(force_rollback=True):
        db.sql("UPDATE pg_event_trigger SET evtenabled = 'D' WHERE oid = (SELECT min(oid) FROM pg_event_trigger)")
        [(model, problem)] = db.coverage()
    assert model == "audit" and "event trigger" in problem


@pytest.mark.parametrize(
    "birth", ["CREATE TABLE kid () INHERITS (person)", "CREATE TABLE kid (LIKE person); ALTER TABLE kid INHERIT person"]
)
def test_a_child_of_an_audited_table_is_an_entry_a_warning_and_a_row(db, birth):
    db.audit()
    own = db.new_role("own", "CREATE ON SCHEMA public")
    db.sql("ALTER TABLE person OWNER TO own")
    own.sql(birth)
    gap = ("public.kid", "it inherits from audited table public.person, and has no rule")
    assert db.coverage() == [gap]
    assert own.warnings() == ['audit does not cover "{}": {}'.format(*gap)]
    assert db.log("method = 'ddl'")[-1]["extra_data"]["changes"] == [{"change": "add_child", "table": "public.kid"}]
    own.sql("CREATE TABLE grandchild () INHERITS (kid)")
    db.add_rule("kid")
    assert [model for model, _ in db.coverage()] == ["public.grandchild"]
    own.sql("ALTER TABLE grandchild NO INHERIT kid")
    assert db.coverage() == []


def test_a_child_of_a_mandatory_table_is_audited_with_its_masks(db):
    db.audit(rule="mask => '{name}'")
    db.set(mandatory_models="public.person")
    own = db.new_role("own", "CREATE ON SCHEMA public")
    db.sql("ALTER TABLE person OWNER TO own")
    own.sql("CREATE TABLE kid (PRIMARY KEY (id)) INHERITS (person); INSERT INTO kid VALUES (1, 'secret')")
    own.sql("DELETE FROM person")
    row = {"id": 1, "name": "[masked]"}
    assert db.changes("kid") == [("create", 1, None, row), ("unlink", 1, row, None)]
    own.fails("42501", "DROP TRIGGER audit_capture ON kid", match="mandatory")
    assert db.coverage() == []
    own.sql("DROP TABLE kid")


def test_a_function_that_is_made_again_shows_until_it_has_a_rule(db):
    create = "CREATE FUNCTION pay(int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'"
    db.sql(create)
    for remedy in ("audit_add_function", "audit_remove_function"):
        db.sql("SELECT audit_add_function('pay')")
        db.sql(f"DROP FUNCTION pay; {create}")
        assert db.coverage() == [
            ("public.pay", "function public.pay(integer) replaces an audited one, and has no rule")
        ]
        db.sql(f"SELECT {remedy}('pay')")
        assert db.coverage() == []


def test_a_listed_table_shows_while_a_lock_keeps_its_rule_away(new_cluster):
    cluster = new_cluster()
    db = cluster.create_db()
    db.sql("CREATE TABLE person (id int PRIMARY KEY)")
    writer = db.connect()
    with writer.transaction():
        writer.sql("INSERT INTO person VALUES (1)")
        cluster.reload({"audit.mandatory_models": "public.person"})
        [(model, problem)] = wait_until(db.coverage, "the row")
        assert model == "public.person" and "mandatory_models" in problem
    wait_until(lambda: db.coverage() == [], "the worker to add the rule")


def test_a_standby_reads_it(new_cluster):
    primary = new_cluster()
    db = primary.create_db()
    db.audit()
    db.sql(SWAP)
    standby = primary.standby()
    standby.catch_up(primary)
    assert standby.connect(db.name).coverage() == db.coverage() != []
