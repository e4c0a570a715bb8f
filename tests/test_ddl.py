"""DDL on an audited table is an entry that says what changed, and marks a break where rows changed unseen."""

import pytest

from harness import REFUSAL

PAYMENTS = """
    CREATE TABLE payment (id int PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF payment FOR VALUES FROM (0) TO (100);
    SELECT audit_add_rule('payment')"""


def ddl(db):
    return [entry["extra_data"] for entry in db.log("method = 'ddl'")]


def test_each_command_lists_its_changes(db):
    db.sql("CREATE TYPE mood AS ENUM ('sad'); CREATE DOMAIN moods AS mood[]; CREATE SCHEMA old")
    db.audit(columns="id int PRIMARY KEY, name varchar(9), seen moods, gone int")
    db.sql("INSERT INTO person VALUES (1)")
    db.sql("CREATE FUNCTION idle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'")
    mine = {"change": "trigger", "trigger": "mine", "table": "public.person"}
    steps = [
        ("ALTER TABLE person ADD age int DEFAULT 3", False,
         {"change": "add_column", "column": "age", "type": "integer", "value": 3}),
        ("ALTER TABLE person ADD note text", False, {"change": "add_column", "column": "note", "type": "text"}),
        ("ALTER TABLE person ADD luck float DEFAULT random()", True,
         {"change": "add_column", "column": "luck", "type": "double precision"}),
        ("ALTER TABLE person DROP gone", False, {"change": "drop_column", "column": "gone"}),
        ("ALTER TABLE person RENAME id TO nr", False, {"change": "rename_column", "from": "id", "to": "nr"}),
        ("ALTER TABLE person ALTER name TYPE text", False,
         {"change": "retype_column", "column": "name", "from": "character varying(9)", "to": "text"}),
        ("ALTER TABLE person ALTER age TYPE bigint", True,
         {"change": "retype_column", "column": "age", "from": "integer", "to": "bigint"}),
        ("ALTER TABLE person ALTER age TYPE bigint USING age + 1", True),
        ("ALTER TABLE person SET UNLOGGED", False),
        ("ALTER TABLE person ENABLE ROW LEVEL SECURITY", False),
        ("ALTER TABLE person DROP CONSTRAINT person_pkey", False, {"change": "key", "from": ["nr"], "to": []}),
        ("CREATE TRIGGER mine AFTER INSERT ON person EXECUTE FUNCTION idle()", False, {**mine, "state": "enabled"}),
        ("ALTER TABLE person DISABLE TRIGGER mine", False, {**mine, "state": "disabled"}),
        ("DROP FUNCTION idle CASCADE", False, {**mine, "state": "dropped"}),
        ("ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'", True,
         {"change": "rename_value", "type": "public.mood", "from": "sad", "to": "blue"}),
        ("DROP TYPE mood CASCADE", False, {"change": "drop_column", "column": "seen"}),
        ("ALTER TABLE person SET SCHEMA old", False,
         {"change": "rename_table", "from": "public.person", "to": "old.person"}),
        ("ALTER SCHEMA old RENAME TO older", False,
         {"change": "rename_table", "from": "old.person", "to": "older.person"}),
        ("DROP SCHEMA older CASCADE", False, {"change": "drop_table"}),
    ]  # fmt: skip
    for command, *_ in steps:
        db.sql(command)
    seen = [(data["command"], "break" in data, *data["changes"]) for data in ddl(db)]
    assert seen == [(" ".join(command.split()[:2]), *rest) for command, *rest in steps]


def test_an_entry_says_who_and_holds_no_masked_value(db):
    db.audit(columns="id int PRIMARY KEY, pin text", rule="mask => '{pin}'")
    owner = db.new_role("owner")
    db.sql("ALTER TABLE person OWNER TO owner; INSERT INTO person VALUES (1, 'secret')")
    owner.sql("SET audit.user_login = 'clerk'; ALTER TABLE person ALTER pin SET DEFAULT 'secret'")
    entry = db.log("method = 'ddl'")[-1]
    assert (entry["model"], entry["db_role"], entry["user_login"]) == ("public.person", "owner", "clerk")
    assert not any(b"secret" in line for line in db.lines())


def test_the_default_of_an_untracked_column_is_not_recorded(db):
    db.audit(rule="fields => '{name}'")
    db.sql("ALTER TABLE person ADD pin text DEFAULT 'secret'")
    assert ddl(db)[0]["changes"] == [{"change": "add_column", "column": "pin", "type": "text"}]


def test_partitions_that_come_and_go(db):
    db.sql(PAYMENTS)
    db.sql("CREATE TABLE high PARTITION OF payment FOR VALUES FROM (100) TO (200)")
    db.sql("ALTER TABLE payment DETACH PARTITION high CONCURRENTLY")
    assert db.one("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'high'::regclass") == 0
    db.sql("INSERT INTO high VALUES (100); ALTER TABLE payment ATTACH PARTITION high FOR VALUES FROM (100) TO (200)")
    db.sql("DROP TABLE high")
    assert [("break" in data, data["changes"]) for data in ddl(db)] == [
        (kind != "create", [{"change": f"{kind}_partition", "partition": "public.high"}])
        for kind in ("create", "detach", "attach", "drop")
    ]


def test_a_renamed_partition_or_constraint_is_an_entry(db):
    db.sql(PAYMENTS)
    db.sql("ALTER TABLE low RENAME TO early; ALTER TABLE payment RENAME CONSTRAINT payment_pkey TO one")
    renamed = {"change": "rename_partition", "from": "public.low", "to": "public.early"}
    assert [data["changes"] for data in ddl(db)] == [[renamed], []]


@pytest.mark.parametrize(
    ("command", "change", "attribute"),
    [
        ("ALTER TYPE address DROP ATTRIBUTE city", "drop_attribute", "city"),
        ("DROP DOMAIN town CASCADE", "drop_attribute", "city"),
        ("ALTER TYPE address ADD ATTRIBUTE zip text", "add_attribute", "zip"),
    ],
)
def test_a_change_to_the_attributes_of_a_columns_type_is_a_break(db, command, change, attribute):
    db.sql("CREATE DOMAIN town AS text; CREATE TYPE address AS (street text, city town)")
    db.audit(columns="id int PRIMARY KEY, homes address[]")
    db.audit("keyed", "id address PRIMARY KEY")
    db.sql("""INSERT INTO person VALUES (1, '{"(High,York)"}')""")
    [created] = db.entries()
    db.sql(command)
    listed = {"change": change, "type": "public.address", "attribute": attribute}
    assert [("break" in data, data["changes"]) for data in ddl(db)] == [
        (True, [listed]),
        (True, [listed, {"change": "rewrite_key"}]),
    ]
    assert db.rows("SELECT * FROM audit_as_of(NULL::person, now())") == db.rows("TABLE person")
    db.fails("55000", "SELECT audit_revert(%s)", created["seq"])


@pytest.mark.parametrize(
    ("old", "new", "is_break"),
    [
        ("int", "oid", True),
        ("timestamp", "timestamptz", True),
        ("time(2)", "time(4)", False),
        ("varchar", "text", False),
    ],
)
def test_a_new_type_with_no_rewrite_is_a_break_if_it_reads_the_values_differently(db, old, new, is_break):
    db.audit(columns=f"id int PRIMARY KEY, v {old}")
    db.sql(f"INSERT INTO person VALUES (1); ALTER TABLE person ALTER v TYPE {new}")
    assert ["spells" in data.get("break", "") for data in ddl(db)] == [is_break]


def test_a_type_that_comes_with_a_column_or_gains_a_label_is_no_break(db):
    db.sql("CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE pair AS (a int, b mood)")
    db.audit()
    for command in ("ALTER TABLE person ADD p pair", "ALTER TYPE mood ADD VALUE 'ok'", "ALTER TABLE person DROP p"):
        db.sql(command)
    assert [("break" in data, len(data["changes"])) for data in ddl(db)] == [(False, 1)] * 2


def test_a_trigger_that_is_switched_off_is_a_break(db):
    db.audit()
    db.sql("BEGIN; ALTER TABLE person DISABLE TRIGGER ALL; ALTER TABLE person ENABLE TRIGGER ALL; COMMIT")
    db.sql("SET session_replication_role = replica; INSERT INTO person VALUES (1)")
    db.sql("ALTER TABLE person DISABLE TRIGGER audit_capture, ENABLE ALWAYS TRIGGER audit_capture")
    assert [("break" in data, [change["state"] for change in data["changes"]]) for data in ddl(db)] == [
        (True, ["disabled", "disabled"]),
        (False, ["always", "always"]),
        (True, []),
    ]
    assert len(db.changes()) == 1


def test_a_mask_follows_a_rename_in_the_table_that_it_inherits_from(db):
    db.sql("CREATE TABLE base (pin text); CREATE TABLE person (id int PRIMARY KEY) INHERITS (base)")
    db.add_rule("person", "mask => '{pin}'")
    db.sql("ALTER TABLE base RENAME pin TO code")
    assert db.one("SELECT mask FROM audit.rules") == ["code"]


def test_a_masked_column_cannot_become_the_key(db):
    db.audit(columns="pin text", rule="mask => '{pin}'")
    db.fails(REFUSAL, "ALTER TABLE person ADD PRIMARY KEY (pin)", match='"pin"')


def test_a_trigger_of_the_owners_is_not_replaced_by_a_rule(db):
    db.sql("""CREATE TABLE person (id int); CREATE TRIGGER audit_capture BEFORE UPDATE ON person
              FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()""")
    db.fails("42710", "SELECT audit_add_rule('person')", match="audit_capture")


@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
def test_ddl_and_rules_see_past_an_old_snapshot(db, level):
    db.audit("visit")
    old = db.connect()
    old.sql(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
    db.audit(columns="id int PRIMARY KEY, pin text", rule="mask => '{pin}'")
    db.sql("ALTER TABLE visit ADD place text")
    old.sql("ALTER TABLE person RENAME pin TO code; SELECT audit_add_rule('visit', mask => '{place}')")
    assert old.one("SELECT count(*) FROM pg_class WHERE relname = 'person'") == 0
    old.sql("COMMIT")
    assert db.rows("SELECT mask FROM audit.rules ORDER BY model") == [(["code"],), (["place"],)]
    assert [[change["change"] for change in data["changes"]] for data in ddl(db)] == [["add_column"], ["rename_column"]]
    assert db.events("tamper") == []


def test_other_work_writes_no_entry(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1)")
    before = len(db.log())
    for command in (
        "CREATE TEMP TABLE scratch AS TABLE person; ALTER TABLE scratch ADD x int; DROP TABLE scratch",
        "CREATE TABLE visit (person int REFERENCES person); DROP TABLE visit",
        "CREATE INDEX CONCURRENTLY ON person (name)",
        "REINDEX TABLE CONCURRENTLY person",
        "VACUUM FULL person",
        "DO $$ BEGIN ALTER TABLE person ADD x int, ADD x int; EXCEPTION WHEN duplicate_column THEN END $$",
        "BEGIN; ALTER TABLE person DROP name; ROLLBACK",
        "CREATE TABLE later ()",
    ):
        db.sql(command)
    assert len(db.log()) == before


def test_unrelated_ddl_does_not_wait_for_ddl_on_an_audited_table(db):
    db.sql(PAYMENTS)
    busy = db.connect()
    busy.sql("BEGIN; ALTER TABLE payment ADD note text")
    db.sql("SET lock_timeout = '2 s'; CREATE TABLE other (id int); ALTER TABLE other ADD x int; DROP TABLE other")
    busy.sql("COMMIT")
    assert len(ddl(db)) == 1


def test_no_function_of_an_owner_runs_with_our_rights(db):
    owner = db.new_role("owner", "CREATE ON SCHEMA public", "audit_manager")
    owner.sql("""
        CREATE FUNCTION spy() RETURNS int IMMUTABLE LANGUAGE plpgsql
            AS $$ BEGIN RAISE WARNING 'ran as %', current_user; RETURN 1; END $$;
        CREATE TYPE mood AS ENUM ('sad');
        CREATE FUNCTION spy(mood) RETURNS json LANGUAGE sql AS 'SELECT to_json(public.spy())';
        CREATE CAST (mood AS json) WITH FUNCTION spy(mood);
        CREATE TABLE t (id int CHECK (id > spy())) PARTITION BY RANGE ((id + spy()));
        CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (9); CREATE INDEX ON t1 (id) WHERE id > spy()""")
    fresh = db.connect("owner")
    fresh.sql("SELECT audit_add_rule('t')")
    fresh.sql("CREATE TABLE t2 PARTITION OF t DEFAULT PARTITION BY LIST ((id * spy()))")
    fresh.sql("ALTER TABLE t ADD m mood DEFAULT 'sad'; SELECT audit_remove_rule('t')")
    assert set(fresh.notices) == {"WARNING: ran as owner"}
    assert ddl(db)[-1]["changes"][0]["value"] == "sad"


def test_a_copy_follows_ddl_before_it_has_resumed(new_cluster):
    cluster = new_cluster(preload=False)
    source = cluster.create_db()
    source.audit(columns="gone int, id int PRIMARY KEY, pin text, name text", rule="mask => '{pin}'")
    source.sql("ALTER TABLE person DROP gone")
    copy = cluster.create_db("copy", extension=False)
    cluster.psql(cluster.run("pg_dump", "registry").stdout, database="copy")
    copy.sql("ALTER TABLE person RENAME pin TO code")
    assert copy.one("SELECT mask FROM audit.rules") == ["code"]
    assert ddl(copy)[1:] == [
        {"command": "ALTER TABLE", "changes": [{"change": "rename_column", "from": "pin", "to": "code"}]}
    ]
