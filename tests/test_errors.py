"""An error's CONTEXT has the user's own code, and none of ours."""

import psycopg
import pytest

FAILING = [
    "SELECT audit_add_rule('person', mask => '{nmae}')",
    "SELECT audit_alter_rule('person', 'mask', '{name')",
    "SELECT audit_remove_rule('bare')",
    "SELECT audit_snapshot('bare')",
    "SELECT audit_erase('person', 1, '')",
    "SELECT audit_purge(NULL)",
    "SELECT audit_add_function('now()')",
    "SELECT audit_history('bare', 1)",
    "SELECT audit_history('person', 'one')",
    "SELECT audit_as_of(NULL::person, '2000-01-01')",
    "SELECT audit_revert(1)",
    "SELECT audit.search('bare')",
    "SELECT audit.activity(now(), now(), '0 s')",
    "DROP TABLE person",
]


def context(db, statement):
    with pytest.raises(psycopg.Error) as caught:
        db.sql(statement)
    assert caught.value.diag.internal_query is None
    return caught.value.diag.context


def test_only_the_callers_code_is_named(db):
    db.audit()
    db.set(mandatory_models="person")
    db.sql("CREATE TABLE bare (id int PRIMARY KEY)")
    db.sql("CREATE PROCEDURE run(statement text) LANGUAGE plpgsql AS 'BEGIN EXECUTE statement; END'")
    db.flush()
    for statement in FAILING:
        assert context(db, statement) is None, statement
        own = f'SQL statement "{statement}"\nPL/pgSQL function run(text) line 1 at EXECUTE'
        assert context(db, f"CALL run($${statement}$$)") == own


def test_a_trigger_that_fails_a_revert_keeps_its_line_and_its_fields(db):
    db.audit()
    db.add_people()
    db.sql("""
        CREATE FUNCTION audit_veto() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql AS
        $$ BEGIN RAISE 'no' USING ERRCODE = 'AB123', CONSTRAINT = 'veto'; END $$;
        CREATE TRIGGER veto BEFORE DELETE ON person FOR EACH ROW EXECUTE FUNCTION audit_veto()""")
    with pytest.raises(psycopg.Error) as caught:
        db.sql("SELECT audit_revert(%s)", db.entries()[0]["seq"])
    diag = caught.value.diag
    assert (diag.sqlstate, diag.constraint_name) == ("AB123", "veto")
    assert diag.context == "PL/pgSQL function audit_veto() line 1 at RAISE"


def test_a_handler_can_catch_the_error_again_and_again(db):
    db.audit()
    db.sql("""
        DO $$ BEGIN FOR i IN 1 .. 20 LOOP
            BEGIN PERFORM audit_history('person', 'one'); EXCEPTION WHEN invalid_text_representation THEN END;
            BEGIN PERFORM audit_add_rule('person', mask => '{x}'); EXCEPTION WHEN undefined_column THEN END;
            INSERT INTO person VALUES (i);
        END LOOP; END $$""")
    assert len(db.changes()) == 20


def test_a_schema_named_audit_that_is_not_ours_keeps_its_context(db):
    other = db.cluster.create_db("other", extension=False)
    other.sql("CREATE SCHEMA audit")
    other.sql("CREATE FUNCTION audit.f() RETURNS int SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END'")
    assert context(other, "SELECT audit.f()") == "PL/pgSQL function audit.f() line 1 at RAISE"
