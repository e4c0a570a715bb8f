"""Rules: what they switch, what they refuse, and how they follow a table through DDL."""

import pytest

from harness import REFUSAL, assert_replays, check_chain

WIDE = "id int PRIMARY KEY, name text, note text"
LIFE = "INSERT INTO person VALUES (1, 'a'); UPDATE person SET name = 'b'; DELETE FROM person"


def methods(db):
    return [change[0] for change in db.changes()]


def test_a_rule_records_create_write_unlink_and_truncate(db):
    db.audit(columns=WIDE)
    db.sql(LIFE)
    db.sql("TRUNCATE person")
    assert db.changes() == [
        ("create", 1, None, {"id": 1, "name": "a", "note": None}),
        ("write", 1, {"name": "a"}, {"name": "b"}),
        ("unlink", 1, {"id": 1, "name": "b", "note": None}, None),
        ("truncate", None, None, None),
    ]


@pytest.mark.parametrize("off", ["create", "write", "unlink"])
def test_each_switch_silences_only_its_method(db, off):
    db.audit(rule=f"log_{off} => false")
    db.sql(LIFE)
    assert methods(db) == [method for method in ("create", "write", "unlink") if method != off]


@pytest.mark.parametrize("rule", ["fields => '{id,name}'", "exclude => '{note}'"])
def test_untracked_columns_are_left_out(db, rule):
    db.audit(columns=WIDE, rule=rule)
    db.sql("INSERT INTO person VALUES (1, 'a', 'x')")
    db.sql("UPDATE person SET note = 'y'")
    db.sql("UPDATE person SET name = 'b', note = 'z'")
    assert db.changes() == [("create", 1, None, {"id": 1, "name": "a"}), ("write", 1, {"name": "a"}, {"name": "b"})]


def test_a_key_outside_fields_still_names_the_record(db):
    db.audit(columns=WIDE, rule="fields => '{name}'")
    db.sql("INSERT INTO person VALUES (1, 'a', 'x'); UPDATE person SET name = 'b'")
    assert db.changes()[1] == ("write", 1, {"name": "a"}, {"name": "b"})


@pytest.mark.parametrize(("rule", "tracked"), [("", True), ("fields => '{}'", True), ("fields => '{id,name}'", False)])
def test_a_later_column_is_tracked_unless_fields_are_named(db, rule, tracked):
    db.audit(rule=rule)
    db.sql("INSERT INTO person VALUES (1, 'a')")
    db.sql("ALTER TABLE person ADD age int DEFAULT 30")
    db.sql("UPDATE person SET age = 31")
    assert db.changes()[1:] == [("write", 1, {"age": 30}, {"age": 31})] * tracked


def test_a_second_rule_replaces_the_first(db):
    db.audit(columns=WIDE, rule="log_create => false, mask => '{name}'")
    db.add_rule("person", "exclude => '{note}'")
    db.sql("INSERT INTO person VALUES (1, 'a', 'x')")
    assert db.changes() == [("create", 1, None, {"id": 1, "name": "a"})]
    assert db.one("SELECT count(*) FROM audit.rules") == 1


def test_rule_changes_reach_an_open_connection_and_history_stays(db):
    db.audit()
    writer = db.connect()
    writer.sql("PREPARE put(int) AS INSERT INTO person VALUES ($1, 'a'); EXECUTE put(0)")
    steps = [
        "audit_disable_rule('person')",
        "audit_enable_rule('person')",
        "audit_add_rule('person', mask => '{name}')",
        "audit_remove_rule('person')",
        "audit_add_rule('person')",
    ]
    for number, step in enumerate(steps, 1):
        db.sql(f"SELECT {step}")
        writer.sql(f"EXECUTE put({number})")
    seen = [(key, new["name"]) for _, key, _, new in db.changes()]
    assert seen == [(0, "a"), (2, "a"), (3, "[masked]"), (5, "a")]
    logged = [entry["method"] for entry in db.log("model = 'audit.rule'")]
    assert logged == ["create", "write", "write", "write", "unlink", "create"]


def test_a_new_rule_binds_a_transaction_with_an_older_snapshot(db):
    db.audit()
    writer = db.connect()
    writer.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.add_rule("person", "mask => '{name}'")
    writer.sql("INSERT INTO person VALUES (1, 'secret'); COMMIT")
    assert db.changes() == [("create", 1, None, {"id": 1, "name": "[masked]"})]


def test_a_rule_change_that_is_rolled_back_has_no_effect(db):
    db.audit()
    db.sql("BEGIN; SELECT audit_add_rule('person', mask => '{name}'); INSERT INTO person VALUES (1, 'a'); ROLLBACK")
    db.sql("INSERT INTO person VALUES (2, 'b')")
    assert db.changes() == [("create", 2, None, {"id": 2, "name": "b"})]
    assert len(db.log("model = 'audit.rule'")) == 1


def test_a_rule_follows_renamed_retyped_and_dropped_columns(db):
    db.audit(
        columns="gone int, id int PRIMARY KEY, pin text, seen int, age int", rule="mask => '{pin}', exclude => '{seen}'"
    )
    db.sql("INSERT INTO person VALUES (0, 1, 'secret', 1, 30)")
    for change in (
        "RENAME pin TO code",
        "RENAME seen TO visits",
        "RENAME id TO nr",
        "DROP gone",
        "ALTER age TYPE text",
    ):
        db.sql(f"ALTER TABLE person {change}")
    db.sql("ALTER TABLE person ADD pin text, ADD seen int")
    db.sql("INSERT INTO person VALUES (2, 'secret', 1, 'old', 'plain', 5)")
    assert db.changes()[-1] == (
        "create",
        2,
        None,
        {"nr": 2, "code": "[masked]", "age": "old", "pin": "plain", "seen": 5},
    )


def test_dropping_the_only_named_field_does_not_widen_the_rule(db):
    db.audit(columns=WIDE, rule="fields => '{name}'")
    db.sql("ALTER TABLE person DROP name")
    db.sql("INSERT INTO person VALUES (1, 'private')")
    [(_, key, _, new)] = db.changes()
    assert key == 1
    assert "note" not in (new or {})


def test_table_id_survives_a_rename_but_not_a_drop(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1)")
    db.sql("CREATE SCHEMA old; ALTER TABLE person RENAME TO people; ALTER TABLE people SET SCHEMA old")
    db.sql("INSERT INTO old.people VALUES (2)")
    db.sql("DROP TABLE old.people")
    assert db.one("SELECT count(*) FROM audit.rules") == 0
    db.audit()
    db.sql("INSERT INTO person VALUES (3)")
    first, second, third = db.entries()
    assert [first["model"], second["model"], third["model"]] == ["public.person", "old.people", "public.person"]
    assert first["table_id"] == second["table_id"] != third["table_id"]


def test_a_renamed_schema_shows_in_the_next_entry(db):
    db.sql("CREATE SCHEMA north")
    db.audit("north.person")
    db.sql("INSERT INTO north.person VALUES (1)")
    db.sql("ALTER SCHEMA north RENAME TO south")
    db.sql("INSERT INTO south.person VALUES (2)")
    assert [entry["model"] for entry in db.entries()] == ["north.person", "south.person"]


def test_a_table_with_no_key_replays_and_may_get_one_later(db):
    db.audit("visit", "place text, count int")
    db.sql("INSERT INTO visit VALUES ('a', 1), ('a', 1), ('b', 1)")
    db.sql("UPDATE visit SET count = 2 WHERE place = 'b'")
    db.sql("DELETE FROM visit WHERE ctid = '(0,1)'")
    entries = db.entries()
    assert not any("res_id" in entry for entry in entries)
    assert entries[3]["extra_data"] == {"unchanged": {"place": "b"}}
    assert_replays(check_chain(db.lines()), db, "visit")
    db.sql("ALTER TABLE visit ADD PRIMARY KEY (place)")
    db.sql("INSERT INTO visit VALUES ('c', 1)")
    assert db.changes()[-1][1] == "c"


def test_included_index_columns_are_not_part_of_the_key(db):
    db.audit(columns="id int, name text, PRIMARY KEY (id) INCLUDE (name)")
    db.sql("INSERT INTO person VALUES (1, 'a')")
    assert db.changes()[0][1] == 1


def test_relations_that_cannot_be_audited_are_refused(db):
    db.sql("""
        CREATE VIEW a_view AS SELECT 1 AS id; CREATE MATERIALIZED VIEW a_summary AS SELECT 1 AS id;
        CREATE SEQUENCE a_sequence; CREATE TEMP TABLE a_scratch (id int PRIMARY KEY)""")
    own = db.column("SELECT 'audit.' || tablename FROM pg_tables WHERE schemaname = 'audit'")
    assert own
    for name in ["a_view", "a_summary", "a_sequence", "a_scratch", "pg_class", *own]:
        db.fails(REFUSAL, "SELECT audit_add_rule(%s)", name, match=name.removeprefix("audit."))
    db.fails("42P01", "SELECT audit_add_rule('nobody')", match="nobody")
    db.fails(REFUSAL, "SELECT audit_add_rule(4000000000::oid)")
    db.fails(REFUSAL, "SELECT audit_add_rule(NULL)")
    assert db.one("SELECT count(*) FROM audit.rules") == 0


def test_bad_arguments_are_refused_and_the_rule_stays(db):
    db.audit(columns="id int PRIMARY KEY, email text")
    for argument in ("fields", "exclude", "mask"):
        text = db.fails("42703", f"SELECT audit_add_rule('person', {argument} => '{{emial}}')", match="emial")
        assert "person" in text
        db.fails(REFUSAL, f"SELECT audit_add_rule('person', {argument} => '{{ctid}}')", match="ctid")
        db.fails(REFUSAL, f"SELECT audit_add_rule('person', {argument} => '{{email,NULL}}')")
    db.fails(REFUSAL, "SELECT audit_add_rule('person', mask => '{id}')", match='"id"')
    db.fails("22", "SELECT audit_add_rule('person', actions => '{enrol}')", match="enrol")
    db.fails("22", "SELECT audit_add_rule('person', log_write => NULL)")
    db.sql("INSERT INTO person VALUES (1, 'a')")
    assert db.changes() == [("create", 1, None, {"id": 1, "email": "a"})]


def test_changing_a_rule_that_is_not_there_names_the_table(db):
    db.sql("CREATE TABLE person (id int)")
    for call in ("audit_remove_rule", "audit_disable_rule", "audit_enable_rule"):
        db.fails(REFUSAL, f"SELECT {call}('person')", match="person")


def test_the_functions_may_live_in_another_schema(db):
    other = db.cluster.create_db("other", extension=False)
    other.sql(
        'CREATE SCHEMA "My Tools"; CREATE EXTENSION audit SCHEMA "My Tools"; SET search_path = public, "My Tools"'
    )
    other.audit()
    other.sql("INSERT INTO person VALUES (1, 'a'); SELECT audit_log_action('enroll', 'person', 1)")
    assert methods(other) == ["create", "enroll"]


def test_a_column_generated_from_a_masked_one_gets_a_warning(db):
    db.audit(columns="id int PRIMARY KEY, pin text, loud text GENERATED ALWAYS AS (upper(pin)) STORED")
    for rule in ("mask => '{pin,loud}'", "mask => '{pin}', exclude => '{loud}'", "mask => '{pin}', fields => '{pin}'"):
        db.add_rule("person", rule)
    assert db.notices == []
    db.add_rule("person", "mask => '{pin}'")
    [warning] = db.notices
    assert '"loud" of table "public.person" is recorded in clear' in warning


@pytest.mark.parametrize(
    ("before", "call", "target"),
    [
        ("", "audit_add_rule('t')", "t"),
        ("", "audit_add_rule('t')", "part"),
        ("", "audit_add_rule('part')", "t"),
        ("", "audit_set('mandatory_models', 't')", "t"),
        ("SELECT audit_add_rule('t')", "audit_add_rule('t', mask => '{n}')", "t"),
        ("SELECT audit_add_rule('t')", "audit_remove_rule('t')", "t"),
        ("SELECT audit_add_rule('t')", "audit_disable_rule('t')", "t"),
        ("SELECT audit_add_rule('t'), audit_disable_rule('t')", "audit_enable_rule('t')", "t"),
    ],
)
def test_a_rule_cannot_change_within_a_statement_that_writes_its_table(db, before, call, target):
    db.sql(f"CREATE TABLE t (id int, n int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF t DEFAULT; {before}")
    db.fails("55006", f"WITH r AS (SELECT {call}) INSERT INTO {target} SELECT 1 FROM r", match="statement of its own")


def test_a_rule_can_change_after_a_write_or_within_a_read(db):
    db.sql("CREATE TABLE t (id int PRIMARY KEY, up int REFERENCES t DEFERRABLE INITIALLY DEFERRED)")
    db.sql("INSERT INTO t VALUES (1, 1); SELECT audit_add_rule('t'); INSERT INTO t VALUES (2, 1)")
    db.sql("SELECT audit_disable_rule('t') FROM t; INSERT INTO t VALUES (3, 1)")
    assert [change[:2] for change in db.changes()] == [("create", 2)]
