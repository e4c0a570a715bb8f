"""The server drops all that depends on a temporary object. That takes no mandatory table along, and none in silence."""

import pytest

from harness import wait_until

TEMPORARY = """
    CREATE TYPE pg_temp.shape AS (id int, v int); CREATE DOMAIN pg_temp.number AS int;
    CREATE TEMP TABLE scratch (n int);
    CREATE COLLATION pg_temp.plain FROM "C"; CREATE FUNCTION pg_temp.f(int) RETURNS int IMMUTABLE RETURN $1"""


@pytest.fixture
def own(db):
    own = db.new_role("own", "CREATE ON SCHEMA public", "CREATE ON DATABASE registry")
    own.sql(f"CREATE TABLE person (id int PRIMARY KEY, v int); {TEMPORARY}")
    return own


@pytest.mark.parametrize(
    ("before", "tie"),
    [
        ("", "ALTER TABLE person OF pg_temp.shape"),
        ("", "ALTER TABLE person ALTER v TYPE pg_temp.number"),
        ("", "ALTER TABLE person ADD c scratch[]"),
        ("", "ALTER TABLE person ADD c text COLLATE pg_temp.plain"),
        ("", "ALTER TABLE person ADD c int GENERATED ALWAYS AS (pg_temp.f(v)) STORED"),
        ("", "CREATE TABLE born (id int) PARTITION BY LIST (pg_temp.f(id))"),
        ("CREATE DOMAIN lasting AS pg_temp.number", "ALTER TABLE person ADD c lasting"),
        (
            "CREATE TYPE pair AS (a int); ALTER TABLE person ADD c pair",
            "ALTER TYPE pair ADD ATTRIBUTE b pg_temp.number",
        ),
        ("CREATE TABLE other OF pg_temp.shape", "ALTER TABLE other RENAME TO born"),
        (
            "CREATE FUNCTION g(int) RETURNS int IMMUTABLE RETURN 1;"
            " ALTER TABLE person ADD c int GENERATED ALWAYS AS (g(v)) STORED",
            "CREATE OR REPLACE FUNCTION g(int) RETURNS int IMMUTABLE RETURN pg_temp.f($1)",
        ),
    ],
)
def test_a_mandatory_table_cannot_be_tied_to_one(db, own, before, tie):
    db.set(mandatory_models="person, born")
    own.sql(before or "SELECT")
    own.fails("42501", tie, match="cannot tie a temporary object to table")
    own.sql("DISCARD TEMP; INSERT INTO person VALUES (1, 2)")
    assert db.entries("person")[0]["new_values"]["v"] == 2


def test_nor_by_two_transactions_that_each_make_half_of_the_tie(db, own):
    db.set(mandatory_models="person")
    own.sql("CREATE DOMAIN lasting AS int")
    own.sql("BEGIN; ALTER DOMAIN lasting SET DEFAULT pg_temp.f(1)")
    db.connect("own").sql("ALTER TABLE person ALTER v TYPE lasting")
    own.fails("42501", "COMMIT", match="cannot tie")


def test_what_goes_without_harm_is_allowed(db, own):
    db.set(mandatory_models="person")
    own.sql("ALTER TABLE person ALTER v SET DEFAULT pg_temp.f(1), ADD CHECK (pg_temp.f(v) = 1)")
    own.sql("CREATE INDEX ON person (pg_temp.f(v)); CREATE TEMP VIEW few AS TABLE person")
    own.sql("CREATE TEMP TABLE kid () INHERITS (person)")
    own.sql("DISCARD TEMP; INSERT INTO person VALUES (1)")
    assert db.changes() == [("create", 1, None, {"id": 1, "v": None})]


def test_a_tie_from_before_the_listing_blocks_no_other_work_and_can_be_undone(db, own):
    own.sql("ALTER TABLE person OF pg_temp.shape")
    db.set(mandatory_models="person")
    assert "depends on a temporary object" in db.notices[0]
    own.sql("CREATE TABLE other ()")
    own.fails("42501", "DISCARD TEMP", match="mandatory")
    own.sql("ALTER TABLE person NOT OF; DISCARD TEMP; TABLE person")


@pytest.mark.parametrize("discard", ["DISCARD TEMP", "DISCARD ALL"])
def test_an_ordinary_table_gets_its_entry(db, own, discard):
    db.add_rule("person")
    own.sql("ALTER TABLE person ALTER v TYPE pg_temp.number")
    own.sql(discard)
    changes = [{"change": "drop_column", "column": "v"}]
    assert db.log("method = 'ddl'")[-1]["extra_data"] == {"command": "DISCARD", "changes": changes}


def test_the_patrol_finds_what_went_with_a_connection(db, own):
    db.add_rule("person")
    own.sql("ALTER TABLE person OF pg_temp.shape")
    own.close()
    wait_until(lambda: db.one("SELECT to_regclass('person') IS NULL"), "the table to go")
    db.sql("SELECT pg_reload_conf()")
    [found] = wait_until(lambda: db.events("tamper"), "the patrol")
    assert found["extra_data"]["changes"] == [{"change": "drop_table"}]
