"""Frameworks and their migrations, as docs/tools.md describes them. The slow ones are in test_tools_heavy.py."""

import sys
import textwrap

import pytest

from harness import REFUSAL, assert_replays, check_chain
from harness.tools import assert_healthy, need_gems, recipes, run_tool

ACTIVE_RECORD = """
require "active_record"
require "active_record/fixtures"
config = ActiveRecord::Base
def config.active_record = self
Tasks = ActiveRecord::Tasks::DatabaseTasks
Tasks.db_dir = "."
ActiveRecord::Base.configurations = {test: {adapter: "postgresql", database: ENV["PGDATABASE"]}}
database = ActiveRecord::Base.configurations.configs_for.first
ActiveRecord::Base.establish_connection(database)
class Person < ActiveRecord::Base; end
"""

ALEMBIC_ENV = """
import sqlalchemy as sa
from alembic import context

metadata = sa.MetaData()
sa.Table(
    "person",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", sa.Text),
    sa.Column("born", sa.Date),
)
with sa.create_engine("postgresql+psycopg://").begin() as connection:
{configure}
    context.run_migrations()
"""


def active_record(db, folder, script):
    need_gems("activerecord", "pg")
    return run_tool(db, folder, "ruby", "-e", ACTIVE_RECORD + script).stdout


def rules(db):
    return [{**rule, "table_id": None} for rule in db.dicts("SELECT * FROM audit.rules ORDER BY model")]


@pytest.mark.parametrize("mandatory", ["", "public.*"])
def test_rails_structure_sql_keeps_rules_and_masks(db, new_cluster, tmp_path, mandatory):
    [setting] = recipes("Rails", "ruby")
    db.audit("people", "id serial PRIMARY KEY, name text, pin text", "mask => '{pin}'")
    active_record(db, tmp_path, setting + "Person.create!(name: 'Ann'); Tasks.dump_schema(database)")
    assert "audit_capture" in (tmp_path / "structure.sql").read_text()

    test = new_cluster(conf={"audit.mandatory_models": mandatory}).create_db("test", extension=False)
    load = "Tasks.load_schema(database); Person.create!(name: 'Bob', pin: '1234')"
    active_record(test, tmp_path, setting + load)
    assert test.changes("people") == [("create", 1, None, {"id": 1, "name": "Bob", "pin": "[masked]"})]
    [original] = rules(db)
    assert {**original, "mandatory": bool(mandatory)} in rules(test)
    assert_healthy(test)


def test_rails_structure_sql_has_the_rules_that_a_schema_rule_made_but_not_the_schema_rule(db, tmp_path):
    [setting] = recipes("Rails", "ruby")
    db.sql("SELECT audit_add_schema('public', mask => '{pin}'); CREATE TABLE people (id serial PRIMARY KEY, pin text)")
    active_record(db, tmp_path, setting + "Tasks.dump_schema(database)")
    test = db.cluster.create_db("test", extension=False)
    active_record(test, tmp_path, setting + "Tasks.load_schema(database); Person.create!(pin: '1234')")
    assert test.changes() == [("create", 1, None, {"id": 1, "pin": "[masked]"})]
    assert test.rows("TABLE audit.schemas") == []


def test_rails_schema_rb_has_no_rule(db, tmp_path):
    db.audit("people")
    active_record(db, tmp_path, "Tasks.dump_schema(database)")
    test = db.cluster.create_db("test", extension=False)
    active_record(test, tmp_path, "Tasks.load_schema(database); Person.create!(id: 1)")
    assert rules(test) == []
    assert test.rows("TABLE audit.coverage") == []


@pytest.mark.parametrize("mandatory", ["", "public.*"])
def test_rails_fixtures_load_with_the_other_triggers_off(new_cluster, tmp_path, mandatory):
    db = new_cluster(conf={"audit.mandatory_models": mandatory}).create_db()
    db.audit("people", "id serial PRIMARY KEY, name text")
    db.audit("pets", "id serial PRIMARY KEY, person_id int REFERENCES people")
    db.sql("INSERT INTO people VALUES (1, 'Ann')")
    (tmp_path / "people.yml").write_text("bob: {id: 2, name: Bob}")
    # Only a foreign key whose triggers are off lets this in.
    (tmp_path / "pets.yml").write_text("stray: {id: 1, person_id: 99}")
    active_record(db, tmp_path, "ActiveRecord::FixtureSet.create_fixtures('.', %w[pets people])")
    db.sql("UPDATE people SET name = 'Rob'")

    during = [("unlink", 1), ("create", 2)] if mandatory else []
    assert [change[:2] for change in db.changes("people")] == [("create", 1), *during, ("write", 2)]
    breaks = db.log("model = 'public.people' AND extra_data ? 'break'")
    assert bool(breaks) != bool(mandatory)
    assert db.one("SELECT person_id FROM pets") == 99
    db.fails("23503", "INSERT INTO pets VALUES (2, 99)")
    assert_healthy(db)


def test_the_reset_that_prisma_sends_is_refused_while_the_functions_are_in_public(db):
    db.audit()
    db.fails(REFUSAL, 'DROP SCHEMA "public" CASCADE', match="create the extension in a schema of its own")
    db.add_people()
    assert len(db.changes()) == 1


def test_the_reset_that_prisma_sends_keeps_the_trail_and_the_schema_rule(db):
    db = db.cluster.create_db("app", extension=False)
    db.sql(recipes("Prisma", "sql")[0])
    for pin in ("1234", "5678"):
        db.sql('DROP SCHEMA "public" CASCADE')
        db.sql('CREATE SCHEMA "public"')
        db.sql('CREATE TABLE "Account" (id serial PRIMARY KEY, pin text)')
        db.sql('INSERT INTO "Account" (pin) VALUES (%s)', pin)
    db.sql("SET search_path = extensions")
    assert db.changes() == [("create", 1, None, {"id": 1, "pin": "[masked]"})] * 2
    assert_healthy(db)


@pytest.mark.parametrize("masked_by", ["rule", "schema rule", "mask_columns"])
def test_the_retype_that_prisma_sends_keeps_a_mask_or_warns(db, masked_by):
    db.sql("CREATE TABLE account (id int PRIMARY KEY, pin int)")
    db.sql(
        {
            "rule": "SELECT audit_add_rule('account', mask => '{pin}')",
            "schema rule": "SELECT audit_add_schema('public', mask => '{pin}')",
            "mask_columns": "SELECT audit_set('mask_columns', 'pin'); SELECT audit_add_rule('account')",
        }[masked_by]
    )
    db.sql('ALTER TABLE "account" DROP COLUMN "pin", ADD COLUMN "pin" TEXT')
    db.sql("INSERT INTO account VALUES (1, '1234')")
    is_lost = masked_by == "rule"
    assert any(notice.startswith("WARNING") and "mask" in notice for notice in db.notices) == is_lost, db.notices
    assert db.changes() == [("create", 1, None, {"id": 1, "pin": "1234" if is_lost else "[masked]"})]


@pytest.fixture
def alembic(db, tmp_path):
    """Runs Alembic with an env.py whose model is `person` with one column more."""

    def run(configure, *arguments, check=True):
        (tmp_path / "migrations/env.py").write_text(ALEMBIC_ENV.format(configure=textwrap.indent(configure, "    ")))
        return run_tool(db, tmp_path, sys.executable, "-m", "alembic", *arguments, check=check).stdout

    db.audit()
    run_tool(db, tmp_path, sys.executable, "-m", "alembic", "init", "migrations")
    return run


def test_alembic_with_include_schemas_leaves_our_tables_alone(db, alembic, tmp_path):
    [recipe] = recipes("Alembic", "python")
    alembic(recipe, "revision", "--autogenerate", "--rev-id=first")
    [revision] = (tmp_path / "migrations/versions").glob("*.py")
    assert "audit" not in revision.read_text()
    alembic(recipe, "upgrade", "head")
    db.sql("INSERT INTO person VALUES (1, 'Ann', '2000-01-02')")
    assert db.changes() == [("create", 1, None, {"id": 1, "name": "Ann", "born": "2000-01-02"})]
    assert_healthy(db)


def test_a_revision_of_alembic_that_drops_our_tables_is_refused(db, alembic, tmp_path):
    unfiltered = recipes("Alembic", "python")[0].replace(", include_name=include_name", "")
    db.add_people()
    alembic(unfiltered, "revision", "--autogenerate", "--rev-id=first")
    [revision] = (tmp_path / "migrations/versions").glob("*.py")
    assert "op.drop_table('entry', schema='audit')" in revision.read_text()
    # Alembic takes the tables in a set's order, and drops a table's indexes first.
    error = alembic(unfiltered, "upgrade", "head", check=False).partition("sqlalchemy.exc")[2]
    assert "DROP TABLE audit." in error or "DROP INDEX audit." in error
    assert db.rows("TABLE alembic_version") == []
    assert len(db.changes()) == 1
    assert_healthy(db)


@pytest.mark.parametrize("covered_by", ["rule", "schema rule", "mandatory_models"])
def test_tryton_makes_a_table_with_no_column_and_then_adds_its_key(new_cluster, covered_by):
    db = new_cluster(conf={"audit.mandatory_models": "public.*" * (covered_by == "mandatory_models")}).create_db()
    if covered_by == "schema rule":
        db.sql("SELECT audit_add_schema('public')")
    db.sql('CREATE TABLE "party" ()')
    if covered_by == "rule":
        db.add_rule("party")
    db.sql('ALTER TABLE "party" ADD COLUMN id SERIAL PRIMARY KEY')
    db.sql('ALTER TABLE "party" ADD COLUMN "name" VARCHAR')
    db.sql("INSERT INTO party (name) VALUES ('Ann')")
    assert db.changes() == [("create", 1, None, {"id": 1, "name": "Ann"})]
    assert db.log("extra_data ? 'break'") == []
    assert_replays(check_chain(db.lines()), db, "party")
