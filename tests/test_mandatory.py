"""Tables that mandatory_models lists are audited from their first moment, and no SQL gets them out of that."""

import pytest

from harness import wait_until

DENIED = "42501"
PERSON = "CREATE TABLE person (id int PRIMARY KEY, name text)"


def mandatory(db):
    return db.column('SELECT model FROM audit.rules WHERE mandatory ORDER BY model COLLATE "C"')


def test_each_spelling_names_its_tables(db):
    db.set(
        mandatory_models=' Public.Person , north.*,res.partner,, spp.program.membership, "Sales EU"."A, B", old.site'
    )
    db.sql('CREATE SCHEMA north; CREATE SCHEMA "Sales EU"; CREATE SCHEMA old')
    listed = ['"Sales EU"."A, B"', "north.a", "old.site", "public.person", "public.res_partner"]
    listed.append("public.spp_program_membership")
    for table in [*listed, "public.other", "old.person", "public.old_site", "pg_temp.res_partner"]:
        db.sql(f"CREATE TABLE {table} (id int PRIMARY KEY); INSERT INTO {table} VALUES (1)")
    assert mandatory(db) == listed
    assert [entry["model"] for entry in db.entries()] == listed


@pytest.mark.parametrize("value", ['"Order"', "public.Order", '"public.a", "public.Order"', "\ufeffa,\r\n Order\r\n"])
def test_an_item_matches_however_it_was_quoted_or_saved(db, value):
    db.set(mandatory_models=value)
    db.sql('CREATE TABLE "Order" ()')
    assert mandatory(db) == ['public."Order"']


@pytest.mark.parametrize(
    "birth",
    [
        "CREATE TABLE north.person AS SELECT 1 AS id",
        "SELECT 1 AS id INTO north.person",
        "EXPLAIN ANALYZE CREATE TABLE north.person AS SELECT 1 AS id",
        "PREPARE birth AS SELECT 1 AS id INTO north.person; EXPLAIN ANALYZE EXECUTE birth",
    ],
)
def test_the_rows_that_a_table_is_born_with_are_recorded(db, birth):
    db.set(mandatory_models="north.*")
    db.sql(f"CREATE SCHEMA north; {birth}; INSERT INTO north.person VALUES (2)")
    rows = db.log("model = 'north.person' AND new_values IS NOT NULL")
    assert [(row["method"], row["new_values"]) for row in rows] == [("snapshot", {"id": 1}), ("create", {"id": 2})]


def test_a_table_that_takes_a_listed_name_is_audited(db):
    db.set(mandatory_models="public.person, north.*")
    db.sql("CREATE TABLE draft (); CREATE SCHEMA south; CREATE TABLE south.visit ()")
    db.sql("ALTER TABLE draft RENAME TO person; ALTER SCHEMA south RENAME TO north")
    assert mandatory(db) == ["north.visit", "public.person"]


@pytest.mark.parametrize(
    "layer",
    [{"env": {"OPENSPP_AUDIT_MANDATORY_MODELS": "hr.person"}}, {"conf": {"audit.mandatory_models": "hr.person"}}],
    ids=["environment", "config file"],
)
def test_a_superuser_cannot_get_a_table_out(new_cluster, layer):
    db = new_cluster(**layer).create_db()
    db.sql(f"CREATE SCHEMA hr; SET search_path = hr, public; {PERSON}")
    db.set(allow_drop="on")
    for attempt in (
        "SELECT audit_remove_rule('person')",
        "SELECT audit_disable_rule('person')",
        "SELECT audit_add_rule('person', log_unlink => false)",
        "SELECT audit_add_rule('person', fields => '{id}')",
        "SELECT audit_add_rule('person', exclude => '{name}')",
        "SELECT audit_add_rule('person', mask => '{name}')",
        "SELECT audit_add_rule('person', actions => '{}')",
        "ALTER TABLE person DISABLE TRIGGER audit_capture",
        "ALTER TABLE person ENABLE REPLICA TRIGGER audit_capture",
        "ALTER TRIGGER audit_capture ON person RENAME TO other",
        "DROP TRIGGER audit_truncate ON person",
        """CREATE OR REPLACE TRIGGER audit_capture AFTER INSERT OR UPDATE OR DELETE ON person
           FOR EACH ROW WHEN (false) EXECUTE FUNCTION audit.capture()""",
        "ALTER TABLE person RENAME TO people",
        "ALTER TABLE person SET SCHEMA public",
        "ALTER SCHEMA hr RENAME TO staff",
        "DROP TABLE person",
        "DROP SCHEMA hr CASCADE",
        "SET session_replication_role = replica; DROP TABLE person",
    ):
        db.fails(DENIED, attempt, match="hr.person")
    db.fails(DENIED, "DROP EXTENSION audit CASCADE", match="mandatory")
    db.sql("SELECT audit_add_rule('person', post_to_chatter => true); ALTER TABLE person ENABLE TRIGGER ALL")
    db.sql("SET session_replication_role = replica; ALTER TABLE person ADD age int; INSERT INTO person VALUES (1)")
    assert db.changes() == [("create", 1, None, {"id": 1, "name": None, "age": None})]
    refused = wait_until(lambda: db.events("refused"), "a refused entry")
    assert "remove the rule" in refused[0]["extra_data"]["error"]


def test_a_listed_rule_is_widened_keeps_its_mask_and_is_released_again(new_cluster):
    cluster = new_cluster()
    db = cluster.create_db()
    db.audit(columns="id int PRIMARY KEY, pin text, note text", rule="mask => '{pin}', exclude => '{note}'")
    db.sql("SELECT audit_disable_rule('person'); CREATE TABLE visit ()")
    cluster.reload({"audit.mandatory_models": "public.*"})
    wait_until(lambda: mandatory(db) == ["public.person", "public.visit"], "the worker to apply the list")
    db.sql("INSERT INTO person VALUES (1, 'secret', 'a')")
    assert db.changes() == [("create", 1, None, {"id": 1, "pin": "[masked]", "note": "a"})]
    cluster.reload({"audit.mandatory_models": ""})
    wait_until(lambda: not mandatory(db), "the worker to release the tables")
    db.sql("SELECT audit_remove_rule('person'); DROP TABLE visit")


def test_tables_that_exist_are_audited_as_soon_as_they_are_listed(new_cluster):
    cluster = new_cluster(conf={"audit.mandatory_models": "public.person"})
    db = cluster.create_db(extension=False)
    db.sql(f"{PERSON}; CREATE EXTENSION audit; INSERT INTO person VALUES (1)")
    assert len(db.changes()) == 1


def test_audit_set_takes_effect_at_once(db):
    db.sql(f"{PERSON}; SELECT audit_set('mandatory_models', 'person'); INSERT INTO person VALUES (1)")
    assert len(db.changes()) == 1
    db.fails(DENIED, "DROP TABLE person", match="audit_set")
    db.sql("SELECT audit_reset('mandatory_models'); DROP TABLE person")


def test_a_table_in_the_way_of_an_odoo_name_releases_nothing(db):
    db.set(mandatory_models="res.partner")
    db.sql("CREATE TABLE res_partner (); CREATE SCHEMA res; CREATE TABLE res.partner ()")
    db.fails(DENIED, "DROP TABLE res_partner", match="res.partner")


def test_partitions_of_a_mandatory_schema_share_their_parents_rule(db):
    db.set(mandatory_models="public.*, public.low")
    db.sql("""
        CREATE TABLE payment (id int PRIMARY KEY) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF payment FOR VALUES FROM (0) TO (100);
        CREATE TABLE high (LIKE payment); ALTER TABLE payment ATTACH PARTITION high FOR VALUES FROM (100) TO (200);
        CREATE TABLE rest PARTITION OF payment DEFAULT; DROP TABLE rest; INSERT INTO payment VALUES (1), (100)""")
    assert mandatory(db) == ["public.payment"]
    db.fails(DENIED, "ALTER TABLE high DISABLE TRIGGER audit_capture", match="public.payment")
    db.fails(DENIED, "DROP TABLE low", match="public.low")
    db.sql("ALTER TABLE payment DETACH PARTITION high; INSERT INTO high VALUES (101)")
    assert [(entry["model"], entry["res_id"]) for entry in db.entries()[:2]] == [
        ("public.payment", 1),
        ("public.payment", 100),
    ]
    assert len(db.changes("high")) == 1


def test_audit_restoring_counts_only_before_the_trail_has_begun(db):
    db.new_role("app").fails(DENIED, "SET audit.restoring = on")
    db.set(mandatory_models="public.*")
    db.fails("22023", "SET audit.restoring = on", match="has begun")
    late = db.connect(options="-c audit.restoring=on")
    late.sql(PERSON)
    late.fails(DENIED, "DROP TABLE person", match="mandatory")


def test_an_item_that_names_no_table_is_shown(db):
    db.sql(f"{PERSON}; CREATE TABLE res_partner (); CREATE TEMP TABLE passing (); CREATE VIEW seen AS SELECT")
    db.set(mandatory_models="person, public.*, res.partner, public.persno, north.*, passing, seen")
    unmatched = ["north.*", "passing", "public.persno", "seen"]
    [notice] = db.notices
    assert ", ".join(unmatched) in notice
    reader = db.new_role("reader", "audit_user")
    query = "SELECT item FROM audit.mandatory WHERE tables = '{}' ORDER BY 1"
    assert reader.column(query) == unmatched
    db.sql("CREATE SCHEMA north; CREATE TABLE north.a ()")
    assert reader.column(query) == unmatched[1:]
    assert reader.one("SELECT tables::text FROM audit.mandatory WHERE item = 'public.*'") == "{person,res_partner}"


def test_the_worker_adopts_each_table_in_a_transaction_of_its_own(new_cluster):
    db = new_cluster(conf={"max_locks_per_transaction": 10, "max_connections": 10}).create_db()
    for number in range(300):
        db.sql(f"CREATE TABLE t{number} (id int PRIMARY KEY)")
    busy = db.connect()
    busy.sql("BEGIN; INSERT INTO t0 VALUES (1)")
    db.cluster.reload({"audit.mandatory_models": "public.*"})
    wait_until(lambda: len(mandatory(db)) == 299, "all but the busy table to be adopted")
    busy.sql("COMMIT")
    wait_until(lambda: len(mandatory(db)) == 300, "the last table to be adopted")
    assert db.one("SELECT count(DISTINCT txid) FROM audit.log WHERE model = 'audit.rule'") == 300
