"""What mandatory_models lets through: exceptions to the list, and work that takes no table out of the trail."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_until

DENIED = "42501"


def mandatory(db):
    return db.column("SELECT model FROM audit.rules WHERE mandatory ORDER BY 1")


def test_an_exception_frees_one_table_or_one_tenant(db):
    db.set(mandatory_models="north.*, south.*, !north.sessions")
    db.sql("CREATE SCHEMA north CREATE TABLE a () CREATE TABLE sessions (); CREATE SCHEMA south CREATE TABLE a ()")
    assert mandatory(db) == ["north.a", "south.a"]
    db.fails(DENIED, "DROP SCHEMA south CASCADE", match="exception !south.a")
    db.set(mandatory_models="north.*, south.*, !north.sessions, ! south.*")
    db.sql("DROP SCHEMA south CASCADE")
    db.fails(DENIED, "DROP TABLE north.a")
    db.fails(DENIED, "ALTER TABLE north.a RENAME TO sessions2")
    assert db.coverage() == []


def test_a_table_cannot_be_renamed_into_an_exception(db):
    db.set(mandatory_models="public.*, !public.free")
    db.sql("CREATE TABLE person ()")
    db.fails(DENIED, "ALTER TABLE person RENAME TO free")


def test_an_exception_has_no_effect_on_a_higher_layer(new_cluster):
    db = new_cluster(conf={"audit.mandatory_models": "public.*"}).create_db()
    db.sql("CREATE TABLE person ()")
    db.fails("55000", "SELECT audit_set('mandatory_models', '!public.person')")
    assert mandatory(db) == ["public.person"]


def test_a_schema_is_renamed_only_if_its_tables_stay_listed(db):
    db.set(mandatory_models="north.*, south.*, person")
    db.sql("CREATE SCHEMA north CREATE TABLE a (); CREATE SCHEMA hr CREATE TABLE person ()")
    db.sql("ALTER SCHEMA north RENAME TO south; ALTER SCHEMA hr RENAME TO staff")
    assert mandatory(db) == ["south.a", "staff.person"]
    db.fails(DENIED, "ALTER SCHEMA south RENAME TO west")


@pytest.mark.parametrize("end", ["DROP TABLE pay.old", "ALTER TABLE pay.old SET SCHEMA public"])
def test_a_detached_partition_may_go_as_an_attached_one_may(db, end):
    db.set(mandatory_models="pay.*")
    db.sql("CREATE SCHEMA pay CREATE TABLE t (id int) PARTITION BY LIST (id) CREATE TABLE old PARTITION OF t DEFAULT")
    db.sql("ALTER TABLE pay.t DETACH PARTITION pay.old; INSERT INTO pay.old VALUES (1)")
    db.sql(end)
    assert [entry["model"] for entry in db.entries()] == ["pay.old"]
    assert db.log("method = 'ddl'")[-1]["extra_data"]["changes"][0]["change"] in ("drop_table", "rename_table")
    db.fails(DENIED, "DROP TABLE pay.t")


@pytest.mark.parametrize("which", ["ALL", "USER"])
def test_disabling_all_triggers_leaves_ours_on(db, which):
    db.set(mandatory_models="public.*")
    db.sql(
        "CREATE TABLE person (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE rest PARTITION OF person DEFAULT"
    )
    db.sql("CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$")
    db.sql("CREATE TRIGGER theirs AFTER INSERT ON person FOR EACH ROW EXECUTE FUNCTION refuse()")
    db.sql(f"ALTER TABLE person DISABLE TRIGGER {which}; ALTER TABLE rest DISABLE TRIGGER {which}")
    assert 'the audit triggers of table "public.person" stay on' in db.notices[-1]
    db.sql(f"INSERT INTO person VALUES (1); TRUNCATE rest; ALTER TABLE person ENABLE TRIGGER {which}")
    db.sql("SET session_replication_role = replica; INSERT INTO person VALUES (2)")
    assert [change[0] for change in db.changes()] == ["create", "truncate", "create"]
    assert db.log("extra_data ? 'break' OR action = 'tamper'") == db.coverage() == []


def test_a_write_from_within_that_command_is_not_let_through(db):
    db.set(mandatory_models="public.person")
    db.sql("CREATE TABLE person (id int PRIMARY KEY)")
    db.sql(
        "CREATE FUNCTION sneak() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO person VALUES (1); END'"
    )
    db.sql("CREATE EVENT TRIGGER a_first ON ddl_command_end EXECUTE FUNCTION sneak()")
    db.fails(DENIED, "ALTER TABLE person DISABLE TRIGGER ALL", match="mandatory")


def test_a_mandatory_table_cannot_go_under_the_rule_of_an_exception(db):
    db.set(mandatory_models="public.*, !public.free")
    db.sql("CREATE TABLE person (id int)")
    db.sql("CREATE TABLE free (id int) PARTITION BY LIST (id); SELECT audit_add_rule('free')")
    db.fails(DENIED, "ALTER TABLE free ATTACH PARTITION person DEFAULT")


def test_removing_a_rule_that_a_parent_lacks_leaves_its_partitions_triggers(db):
    db.set(mandatory_models="public.part")
    db.sql("CREATE TABLE parent (id int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF parent DEFAULT")
    db.sql("CREATE TRIGGER decoy AFTER TRUNCATE ON parent EXECUTE FUNCTION audit.capture()")
    db.fails("42704", "SELECT audit_remove_rule('parent')")


def test_a_trigger_cannot_be_replaced_by_a_function_that_is_made_while_it_waits(db):
    db.set(mandatory_models="public.person")
    own = db.new_role("own", "ALL ON SCHEMA public", "audit_user")
    own.sql("CREATE TABLE person (id int); SET search_path = public, audit")
    other = db.connect("own")
    trigger = "audit_capture AFTER INSERT OR UPDATE OR DELETE ON person FOR EACH ROW EXECUTE FUNCTION capture()"
    with ThreadPoolExecutor() as pool:
        with other.transaction():
            other.sql("LOCK person")
            attempt = pool.submit(own.fails, DENIED, f"CREATE TRIGGER {trigger}")
            wait_until(lambda: db.one("SELECT count(*) FROM pg_locks WHERE NOT granted"), "the command to wait")
            other.sql("CREATE FUNCTION public.capture() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'")
        attempt.result()
    assert db.coverage() == []


def test_an_owner_cannot_mask_a_column_by_renaming_it(db):
    db.set(mandatory_models="public.person", mask_columns="*password*")
    own = db.new_role("own", "ALL ON SCHEMA public")
    own.sql("CREATE TABLE person (balance int); ALTER TABLE person ADD password text")
    own.fails(DENIED, "ALTER TABLE person RENAME balance TO password2")
    own.sql("ALTER TABLE person RENAME password TO old_secret")
    assert db.masks() == {"public.person": ["old_secret"]}


def test_a_mandatory_table_keeps_its_history_and_gains_no_freedom_from_another(db):
    db.set(mandatory_models="public.*")
    db.sql("CREATE TABLE person (id int PRIMARY KEY, name text); CREATE TABLE parent (); CREATE SCHEMA other")
    db.sql("CREATE TABLE other.child () INHERITS (parent); ALTER TABLE other.child NO INHERIT parent")
    db.sql("BEGIN; SELECT audit_continue_history('person', 'other.child')")
    db.fails(DENIED, "DROP TABLE person")
    db.sql("ROLLBACK")
    db.add_people()
    db.fails(DENIED, "SELECT audit_continue_history('person', 'other.child')")
