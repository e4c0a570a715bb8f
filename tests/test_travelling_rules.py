"""A rule travels with its table's DDL, gives whoever loads it no right, and weakens nothing that is there."""

import pytest

from harness import check_chain, wait_until

RULE = "SELECT model, enabled, log_unlink, exclude, mask FROM audit.rules ORDER BY 1"
MASKED = [("create", 7, None, {"id": 7, "name": "[masked]"})]
TRIGGER = """
    CREATE OR REPLACE TRIGGER audit_capture AFTER INSERT OR UPDATE OR DELETE ON person
    FOR EACH ROW EXECUTE FUNCTION audit.capture(%s)
"""


@pytest.fixture
def source(db):
    db.audit(columns="id int PRIMARY KEY, name text, seen int", rule="log_unlink => false, mask => '{name}'")
    db.sql("SELECT audit_alter_rule('person', 'exclude', '{seen}')")
    db.add_people(name="secret")
    db.flush()
    return db


def load(source, *options, into=None):
    copy = into or source.cluster.create_db("copy", extension=False)
    copy.cluster.psql(source.cluster.run("pg_dump", *options, source.name).stdout, database=copy.name)
    return copy


def assert_recorded(copy):
    copy.sql("INSERT INTO person VALUES (7, 'secret')")
    assert copy.changes("person")[-1:] == MASKED
    assert copy.coverage() == copy.events("tamper") == []
    assert b"secret" not in b"".join(copy.lines())
    check_chain(copy.lines())


@pytest.mark.parametrize("options", ["--schema-only", "--exclude-schema=audit", "--table=person"])
def test_a_dump_without_the_trail_brings_the_rule(source, options):
    copy = load(source, options, into=source.cluster.create_db("copy", extension=options != "--schema-only"))
    assert copy.rows(RULE) == source.rows(RULE)
    assert_recorded(copy)


def test_it_follows_each_change_of_the_rule_and_the_table(source):
    source.sql("""ALTER TABLE person RENAME name TO "it's a \\ näme"; SELECT audit_disable_rule('person')""")
    source.sql(
        "CREATE TABLE part (id int, pin int) PARTITION BY LIST (id); CREATE TABLE rest PARTITION OF part DEFAULT"
    )
    source.add_rule("part", "mask => '{pin}'")
    copy = load(source, "--schema-only")
    assert copy.rows(RULE) == source.rows(RULE)
    copy.sql("INSERT INTO rest VALUES (1, 2); TRUNCATE rest")
    assert [change[3] for change in copy.changes()] == [{"id": 1, "pin": "[masked]"}, None]


def test_one_table_is_restored_over_itself(source, folder):
    source.cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", source.name)
    before = source.rows(RULE)
    source.cluster.run("pg_restore", "--clean", "--table=person", "--dbname", source.name, folder / "dump")
    assert source.rows(RULE) == before
    source.sql("ALTER TABLE person ADD PRIMARY KEY (id)")
    assert_recorded(source)


def test_a_schema_only_dump_loads_where_its_tables_are_mandatory(new_cluster):
    db = new_cluster(conf={"audit.mandatory_models": "public.*", "audit.mask_columns": "name"}).create_db()
    db.sql("CREATE TABLE person (id int PRIMARY KEY, name text)")
    copy = load(db, "--schema-only")
    assert_recorded(copy)
    copy.fails("42501", "SELECT audit_remove_rule('person')", match="mandatory")


def test_a_loaded_rule_is_widened_for_a_mandatory_table_and_keeps_its_mask(source, new_cluster):
    target = new_cluster(conf={"audit.mandatory_models": "public.person"})
    copy = load(source, "--schema-only", into=target.create_db(extension=False))
    assert copy.rows(RULE) == [("public.person", True, True, None, ["name"])]


@pytest.mark.parametrize("mandatory", ["", "public.person"])
@pytest.mark.parametrize("argument", ['{"enabled": false}', '{"mask": ["seen"]}', "{}"])
def test_a_trigger_that_an_owner_makes_changes_no_rule(source, mandatory, argument):
    source.set(mandatory_models=mandatory)
    before = source.rows(RULE)
    own = source.new_role("own", "audit_user")
    source.sql("ALTER TABLE person OWNER TO own")
    own.sql("SET check_function_bodies = off; SET row_security = off; SET search_path = public")
    own.sql(TRIGGER, argument)
    assert source.rows(RULE) == before
    assert load(source, "--schema-only").rows(RULE) == before


def test_whoever_may_add_no_rule_loads_none(db):
    own = db.new_role("own", "audit_user", "CREATE ON SCHEMA public")
    own.sql("CREATE TABLE person (id int PRIMARY KEY, name text)")
    own.sql(TRIGGER, '{"mask": ["name"]}')
    assert not db.masks()
    assert own.warnings() == ['audit does not cover "public.person": it has audit triggers and no rule']
    db.sql("SELECT audit_enable_rule('person')")
    assert_recorded(db)


@pytest.mark.parametrize("argument", ["nonsense", "[]", '{"mask": ["nobody"]}', '{"mask": 1}', '{"colour": true}'])
def test_an_argument_that_is_no_rule_is_refused(db, argument):
    db.sql("CREATE TABLE person (id int PRIMARY KEY, name text)")
    db.fails(("22", "42"), TRIGGER, argument)
    assert not db.masks() and db.coverage() == []


def test_a_trigger_of_0_1_0_has_no_rule_and_says_so(db):
    db.sql("CREATE TABLE person (id int PRIMARY KEY, name text)")
    db.sql(TRIGGER.replace("%s", ""))
    assert db.coverage() == [("public.person", "it has audit triggers and no rule")]
    db.add_rule("person", "mask => '{name}'")
    assert_recorded(db)


def test_rules_that_wait_for_a_dumps_data_begin_their_own_trail_in_time(source, new_cluster):
    copy = load(source, "-s", into=new_cluster(conf={"audit.restore_timeout": "200ms"}).create_db(extension=False))
    wait_until(copy.head, "the trail to begin")
    assert_recorded(copy)


def test_a_write_between_the_schema_and_the_data_is_kept_and_the_old_trail_refused(source):
    copy = load(source, "--schema-only")
    copy.sql("INSERT INTO person VALUES (7, 'secret')")
    dump = source.cluster.write("data.sql", source.cluster.run("pg_dump", "--data-only", source.name).stdout)
    outcome = source.cluster.run("psql", "-1", "-v", "ON_ERROR_STOP=1", "-f", dump, "copy", check=False)
    assert "nothing has been recorded" in outcome.stderr
    assert copy.changes() == MASKED
