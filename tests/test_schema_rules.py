"""audit_add_schema gives a rule to each table that is in a schema or comes there, and refuses no migration."""

import pytest

DENIED = "42501"


def test_tables_that_are_there_and_those_that_come(db):
    db.sql("CREATE TABLE old (id int PRIMARY KEY); CREATE SCHEMA side; CREATE TABLE side.moved (id int)")
    db.audit("own_rule", rule="mask => '{name}'")
    db.sql("SELECT audit_add_schema('public')")
    db.sql("CREATE TABLE new (id int PRIMARY KEY); ALTER TABLE side.moved SET SCHEMA public")
    db.sql("CREATE TABLE born AS SELECT 1 AS id; CREATE TEMP TABLE scratch (); CREATE VIEW seen AS SELECT 1")
    db.sql("CREATE TABLE part (id int) PARTITION BY LIST (id); CREATE TABLE rest PARTITION OF part DEFAULT")
    db.sql("CREATE TABLE side.other ()")
    assert db.masks() == {f"public.{name}": [] for name in ("old", "new", "moved", "born", "part")} | {
        "public.own_rule": ["name"]
    }
    assert db.log("method = 'snapshot'")[0]["new_values"] == {"id": 1}
    db.sql("INSERT INTO new VALUES (1); INSERT INTO rest VALUES (2)")
    assert [entry["model"] for entry in db.entries()] == ["public.new", "public.part"]
    assert db.coverage() == db.warnings() == []


def test_patterns_apply_to_later_tables_and_columns(db):
    db.sql("SELECT audit_add_schema('public', skip => '{tmp_*}', exclude => '{*_at}', mask => '{*password*,pin}')")
    db.sql("CREATE TABLE tmp_load (); CREATE TABLE login (id int PRIMARY KEY, Password_hash text, seen_at int)")
    db.sql("ALTER TABLE login ADD pin int, ADD made_at int, ADD note text; ALTER TABLE login RENAME note TO password")
    db.sql("INSERT INTO login VALUES (1, 'a', 2, 3, 4, 'b')")
    hidden = dict.fromkeys(("password_hash", "pin", "password"), "[masked]")
    assert db.changes() == [("create", 1, None, {"id": 1, **hidden})]
    assert list(db.masks()) == ["public.login"]
    assert db.one("SELECT schema, skip, added_by FROM audit.schemas") == ("public", ["tmp_*"], "postgres")

    db.sql("ALTER TABLE tmp_load RENAME TO loaded")
    db.sql("SELECT audit_add_schema('public', skip => '{loaded}', mask => '{pin}')")
    assert db.masks() == {"public.login": ["pin"]}
    assert 'column "password" of table "public.login" is no longer masked' in db.warnings()


def test_an_owner_migrates_freely_and_nothing_goes_unrecorded(db):
    db.sql("SELECT audit_add_schema('public')")
    own = db.new_role("own", "CREATE ON SCHEMA public")
    own.sql("CREATE TABLE a (id int PRIMARY KEY); ALTER TABLE a RENAME TO b; CREATE TABLE a (LIKE b); DROP TABLE b")
    own.sql("CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE q (id int)")
    own.sql("ALTER TABLE p ATTACH PARTITION q DEFAULT; INSERT INTO q VALUES (1); ALTER TABLE p DETACH PARTITION q")
    own.sql("CREATE TABLE kid () INHERITS (a); INSERT INTO q VALUES (2); INSERT INTO kid VALUES (3)")
    assert [entry["model"] for entry in db.entries()] == ["public.p", "public.q", "public.kid"]
    assert db.coverage() == own.warnings() == []


def test_a_rule_that_is_removed_by_hand_stays_removed(db):
    db.sql("CREATE TABLE person (id int); SELECT audit_add_schema('public'); SELECT audit_remove_rule('person')")
    db.sql("ALTER TABLE person ADD name text")
    assert not db.masks() and db.coverage() == []
    db.sql("SELECT audit_add_schema('public')")
    assert list(db.masks()) == ["public.person"]


def test_removal_takes_only_the_rules_that_it_made(db):
    db.sql("CREATE SCHEMA hr; CREATE TABLE hr.a (); CREATE TABLE hr.b (); SELECT audit_add_schema('hr')")
    db.sql("SELECT audit_add_rule('hr.b'); ALTER SCHEMA hr RENAME TO staff; CREATE TABLE staff.c ()")
    assert sorted(db.masks()) == ["staff.a", "staff.b", "staff.c"]
    db.sql("SELECT audit_remove_schema('staff'); CREATE TABLE staff.d ()")
    assert list(db.masks()) == ["staff.b"]
    db.fails("42704", "SELECT audit_remove_schema('staff')", match="has no audit rule")
    own = db.log("model = 'audit.rule' AND table_id IS NULL")
    assert [entry["method"] for entry in own] == ["create", "write", "unlink"]


def test_a_schema_that_is_dropped_and_made_again_keeps_its_rule(db):
    db.sql("CREATE SCHEMA hr; CREATE TABLE hr.a (); SELECT audit_add_schema('hr')")
    db.sql("DROP SCHEMA hr CASCADE; CREATE SCHEMA hr CREATE TABLE a (id int); INSERT INTO hr.a VALUES (1)")
    assert db.changes() == [("create", None, None, {"id": 1})]


def test_it_shows_its_author_no_table_that_they_could_not_read(db):
    manager = db.new_role("manager", "audit_manager")
    db.sql("CREATE TABLE secret (id int)")
    manager.fails(DENIED, "SELECT audit_add_schema('public')", match="secret")
    manager.sql("SELECT audit_add_schema('public', skip => '{secret}')")
    db.sql("CREATE TABLE later (id int); INSERT INTO later VALUES (1)")
    assert db.changes() == []
    assert db.coverage() == [("public.later", "schema public is audited, and the table has no rule")]
    db.sql("GRANT SELECT ON later TO manager; ALTER TABLE later ADD name text")
    assert list(db.masks()) == ["public.later"]
    db.new_role("reader", "audit_user").fails(DENIED, "SELECT audit_remove_schema('public')")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("NULL", "null"), ("'audit'", "cannot audit"), ("'pg_catalog'", "cannot audit"), ("'public', '{NULL}'", "null")],
)
def test_bad_arguments_are_named(db, arguments, cause):
    db.fails(("22", "42"), f"SELECT audit_add_schema({arguments})", match=cause)
    assert db.rows("TABLE audit.schemas") == []


def test_a_whole_dump_keeps_it(db):
    db.sql("SELECT audit_add_schema('public', mask => '{pin}'); CREATE TABLE a (pin int); INSERT INTO a VALUES (1)")
    db.flush()
    copy = db.cluster.create_db("copy", extension=False)
    db.cluster.psql(db.cluster.run("pg_dump", db.name).stdout, database="copy")
    copy.sql("CREATE TABLE b (pin int)")
    assert copy.masks() == {"public.a": ["pin"], "public.b": ["pin"]}
    assert copy.changes() == db.changes()


def test_a_child_and_a_table_that_moves_in_get_the_masks_that_they_should(db):
    db.audit(rule="mask => '{name}'")
    db.sql("CREATE SCHEMA secret; SELECT audit_add_schema('public'), audit_add_schema('secret', mask => '{pin}')")
    db.sql("CREATE TABLE child () INHERITS (person); CREATE TABLE card (pin int); ALTER TABLE card SET SCHEMA secret")
    assert db.masks() == {"public.person": ["name"], "public.child": ["name"], "secret.card": ["pin"]}
