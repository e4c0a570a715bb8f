"""audit_alter_rule: one option changes, under the same checks as audit_add_rule."""

import re

import pytest

from harness import CHECKOUT, REFUSAL

COLUMNS = 'id int PRIMARY KEY, name text, email text, "Tax, id" text'
NARROW = """log_create => false, log_write => false, log_unlink => false, fields => '{name}', exclude => '{name}',
    mask => '{email}', actions => '{exit}', post_to_chatter => true"""


def rule(db, table="person"):
    [row] = db.dicts("SELECT * FROM audit.rules WHERE tbl = %s::regclass", table)
    return {name: value for name, value in row.items() if name not in ("table_id", "tbl", "model")}


def test_each_option_of_add_rule_is_set_and_reset_alone(db):
    db.audit(columns=COLUMNS)
    db.audit("narrow", COLUMNS, NARROW)
    wide, narrow = rule(db), rule(db, "narrow")
    for option in db.one("SELECT proargnames[2:] FROM pg_proc WHERE proname = 'audit_add_rule'"):
        db.sql(f"SELECT audit_alter_rule('person', %s, {option}) FROM audit.rules WHERE model ~ 'narrow'", option)
        assert rule(db) == {**wide, option: narrow[option]} != wide
        db.sql("SELECT audit_alter_rule('person', %s, NULL)", option)
        assert rule(db) == wide


def test_the_manual_describes_each_option(db):
    db.audit()
    options = re.findall(r"\w+", db.fails("42704", "SELECT audit_alter_rule('person', 'z', 1)").split("from:")[1])
    manual = (CHECKOUT / "docs/rules.md").read_text()
    assert len(options) >= 8 and [option for option in options if f"`{option}`" not in manual] == []


@pytest.mark.parametrize(
    ("option", "value", "stored"),
    [
        ("mask", """'{email, "Tax, id",email}'""", ["email", "Tax, id"]),
        ("mask", "ARRAY['email']::name[]", ["email"]),
        ("mask", "'email'", ["email"]),
        ("mask", "'{}'", None),
        ("actions", "'{}'", []),
        ("log_write", "false", False),
        (" Log_Write ", "'off'", False),
    ],
)
def test_a_value_may_be_typed_or_a_literal(db, option, value, stored):
    db.audit(columns=COLUMNS)
    db.sql(f"SELECT audit_alter_rule('person', '{option}', {value})")
    assert rule(db)[option.strip().lower()] == stored


@pytest.mark.parametrize(
    ("arguments", "sqlstate", "text"),
    [
        ("'masks', '{email}'", "42704", 'Perhaps you meant "mask"'),
        ("'mask', '{emial}'", "42703", 'column "emial" of table "public.person" does not exist'),
        ("'mask', '{id}'", "22023", "part of the primary key"),
        ("'mask', '{NULL}'", "22004", "is null"),
        ("'mask', '{email'", "22P02", "malformed array"),
        ("'mask', true", "22023", "an array of names"),
        ("'log_write', 'perhaps'", "22023", "true or false"),
        ("'actions', '{enrol}'", "22023", 'Perhaps you meant "enroll"'),
        ("NULL, true", "22004", "option"),
    ],
)
def test_a_bad_change_is_named_and_changes_nothing(db, arguments, sqlstate, text):
    db.audit(columns=COLUMNS, rule="exclude => '{name}'")
    before = rule(db)
    db.fails(sqlstate, f"SELECT audit_alter_rule('person', {arguments})", match=text)
    assert rule(db) == before


def test_a_change_binds_other_connections_and_is_one_entry(db):
    db.audit(columns=COLUMNS)
    writer = db.connect()
    writer.sql("INSERT INTO person VALUES (1, 'a', 'x')")
    for _ in range(2):
        db.sql("SELECT audit_alter_rule('person', 'mask', '{email}')")
    writer.sql("UPDATE person SET email = 'y'")
    assert db.changes()[-1] == ("write", 1, {"email": "[masked]"}, {"email": "[masked]"})
    [_, change] = db.log("model = 'audit.rule'")
    assert (change["method"], change["new_values"]) == ("write", {**change["old_values"], "mask": ["email"]})


def test_the_rest_of_the_rule_stays_as_it_is(db):
    db.audit(columns=COLUMNS, rule="fields => '{email}'")
    db.sql("ALTER TABLE person DROP email; SELECT audit_disable_rule('person')")
    db.sql("SELECT audit_alter_rule('person', 'log_unlink', false)")
    assert (rule(db)["fields"], rule(db)["enabled"]) == ([], False)


def test_it_needs_a_rule_and_the_rights_to_add_one(db):
    alter = "SELECT audit_alter_rule('person', 'mask', NULL)"
    db.sql("CREATE TABLE person (id int PRIMARY KEY, email text)")
    db.fails("42704", alter, match="has no audit rule")
    db.add_rule("person", "mask => '{email}'")
    db.new_role("reader", "audit_user", "SELECT ON person").fails("42501", alter, match="audit_manager")
    manager = db.new_role("manager", "audit_manager")
    manager.fails("42501", alter, match="SELECT privilege")
    db.sql("GRANT SELECT ON person TO manager; ALTER TABLE person ENABLE ROW LEVEL SECURITY")
    manager.fails("42501", alter, match="Row-level security")
    assert rule(db)["mask"] == ["email"]


def test_a_mandatory_table_cannot_be_narrowed(db):
    db.audit(columns=COLUMNS)
    db.set(mandatory_models="person")
    for arguments in ("'log_write', false", "'mask', '{email}'", "'exclude', '{email}'", "'actions', '{}'"):
        db.fails(REFUSAL, f"SELECT audit_alter_rule('person', {arguments})", match="mandatory")
    db.sql("SELECT audit_alter_rule('person', 'post_to_chatter', true)")
    assert rule(db)["post_to_chatter"] and rule(db)["mandatory"]


@pytest.mark.parametrize("call", ["audit_alter_rule('person', 'mask', %s)", "audit_erase('person', %s, 'asked')"])
def test_the_check_of_an_arguments_domain_keeps_the_callers_rights(db, call):
    db.audit()
    manager = db.new_role("manager", "audit_manager", "SELECT ON person")
    manager.sql("CREATE TYPE pg_temp.pair AS (id int)")
    manager.sql("CREATE DOMAIN pg_temp.own AS pg_temp.pair CHECK (current_user = session_user)")
    assert "own_check" not in manager.fails(REFUSAL, "SELECT " + call % "ROW(1)::pg_temp.own")
