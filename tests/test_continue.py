"""audit_continue_history carries a rule and its history across a swap of tables or of key columns."""

import pytest

from harness import check_chain

DENIED = "42501"
SWAP = """
    CREATE TABLE copy (extra int, name text, id bigint PRIMARY KEY); INSERT INTO copy SELECT 0, name, id FROM person;
    ALTER TABLE person RENAME TO person_old; ALTER TABLE copy RENAME TO person
"""


def history(db):
    db.flush()
    return db.column("SELECT method FROM audit_history('person', 1)")


@pytest.mark.parametrize("then", ["", "DROP TABLE person_old"])
def test_across_a_swap_of_tables(db, then):
    db.audit(rule="mask => '{name}', log_unlink => false")
    db.add_people()
    db.sql(f"{SWAP}; {then}")
    db.sql("SELECT audit_continue_history('person')")
    db.sql("UPDATE person SET name = 'secret'; DELETE FROM person")
    assert history(db) == ["create", "write"]
    assert db.masks() == {"public.person": ["name"]}
    assert db.coverage() == db.events("tamper") == []
    assert db.column("SELECT DISTINCT tgrelid::regclass::text FROM pg_trigger WHERE tgname = 'audit_capture'") == [
        "person"
    ]
    assert b"secret" not in b"".join(db.lines())
    check_chain(db.lines())


def test_time_travel_does_not_guess_across_the_swap_and_a_snapshot_starts_a_check(db):
    db.audit()
    db.add_people()
    before = db.one("SELECT clock_timestamp()")
    db.sql(f"{SWAP}; SELECT audit_continue_history('person')")
    db.fails("55000", "SELECT * FROM audit_as_of(NULL::person, %s)", before)
    assert "not compared" in db.one("SELECT problem FROM audit_check('person')")
    db.sql("SELECT audit_snapshot('person'); UPDATE person SET extra = 1")
    assert db.rows("SELECT * FROM audit_check('person')") == []


def test_across_a_key_that_is_widened_by_a_swap_of_columns(db):
    db.audit()
    db.add_people()
    db.sql("ALTER TABLE person ADD wide bigint; UPDATE person SET wide = id")
    db.sql("ALTER TABLE person DROP id; ALTER TABLE person RENAME wide TO id; ALTER TABLE person ADD PRIMARY KEY (id)")
    db.sql("UPDATE person SET name = 'y'")
    assert history(db) == ["write"]
    db.sql("SELECT audit_continue_history('person')")
    assert history(db) == ["create", "write", "write"]
    db.sql("DELETE FROM person")
    db.sql("SELECT audit_erase('person', 1, 'request 7')")
    assert db.log("model = 'public.person' AND new_values IS NOT NULL") == []


def test_under_a_schema_rule_the_copy_gives_up_its_own_rule(db):
    db.sql("SELECT audit_add_schema('public'); CREATE TABLE person (id int PRIMARY KEY, name text)")
    db.add_people()
    db.sql(SWAP)
    db.sql("SELECT audit_continue_history('person'); UPDATE person SET name = 'y'")
    assert history(db) == ["create", "write"]
    assert any("stay under table_id" in warning for warning in db.warnings())


def test_a_table_with_another_name_is_passed(db):
    db.audit("old")
    db.sql("INSERT INTO old VALUES (1); CREATE TABLE person (LIKE old INCLUDING ALL); INSERT INTO person TABLE old")
    db.fails("55000", "SELECT audit_continue_history('person')", match="no history to continue")
    db.sql("SELECT audit_continue_history('person', 'old'); DELETE FROM person")
    assert history(db) == ["create", "unlink"]


def test_it_takes_the_right_to_manage_both_tables_and_frees_no_mandatory_one(db):
    db.audit("old")
    db.sql("CREATE TABLE person (LIKE old)")
    call = "SELECT audit_continue_history('person', 'old')"
    db.new_role("reader", "audit_user", "SELECT ON person, old").fails(DENIED, call)
    db.new_role("manager", "audit_manager", "SELECT ON person").fails(DENIED, call, match="old")
    db.set(mandatory_models="public.old")
    db.fails(DENIED, call, match="mandatory")
    assert list(db.masks()) == ["public.old"]


def test_a_key_that_is_added_to_an_empty_table_is_no_break(db):
    db.audit(columns="")
    before = db.one("SELECT clock_timestamp()")
    db.sql("ALTER TABLE person ADD id serial PRIMARY KEY; INSERT INTO person DEFAULT VALUES")
    assert db.log("extra_data ? 'break'") == []
    assert db.rows("SELECT * FROM audit_as_of(NULL::person, %s)", before) == []
    assert db.rows("SELECT * FROM audit_check('person')") == []


def test_a_copy_that_had_a_rule_and_got_its_key_late_still_takes_over(db):
    db.audit()
    db.add_people()
    db.audit("copy", "id int, name text")
    db.sql("ALTER TABLE copy ADD PRIMARY KEY (id); ALTER TABLE person RENAME TO old; ALTER TABLE copy RENAME TO person")
    db.sql("SELECT audit_continue_history('person')")
    assert history(db) == ["create"]


def test_under_a_schema_rule_a_swap_is_noticed_and_leaves_no_table_out(db):
    db.sql("SELECT audit_add_schema('public'); CREATE TABLE person (id int PRIMARY KEY, name text)")
    db.sql("CREATE TABLE copy (LIKE person INCLUDING ALL); SELECT audit_remove_rule('copy')")
    db.sql("ALTER TABLE person RENAME TO old; ALTER TABLE copy RENAME TO person")
    assert [model for model, _ in db.coverage()] == ["public.person"]
    with db.transaction():
        db.sql("SELECT audit_continue_history('person')")
        assert db.coverage() == []


def test_a_rule_that_was_removed_before_its_table_was_dropped_removes_no_other(db):
    db.audit()
    db.sql(f"{SWAP}; SELECT audit_add_rule('person'), audit_remove_rule('person_old'); DROP TABLE person_old")
    db.sql("SELECT audit_continue_history('person'); INSERT INTO person (id) VALUES (1)")
    assert history(db) == ["create"]


def test_erasure_reaches_the_entries_that_filled_the_copy(db):
    db.sql("SELECT audit_add_schema('public'); CREATE TABLE person (id int PRIMARY KEY, name text)")
    db.add_people(2)
    db.sql(f"{SWAP}; SELECT audit_continue_history('person')")
    db.flush()
    assert db.one("SELECT audit_erase('person', 1, 'request 7')") == 2
    assert db.column("SELECT res_id FROM audit.log WHERE method = 'create' AND res_id IS NOT NULL") == [2, 2]
