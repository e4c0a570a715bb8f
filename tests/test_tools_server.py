"""Other extensions, and the jobs of a DBA, as docs/tools.md describes them."""

import pytest

from harness import REFUSAL, assert_replays, check_chain, wait_until
from harness.tools import assert_healthy, need, recipes, run_tool


@pytest.mark.parametrize(
    ("retention", "left_in"),
    [
        ("retention_keep_table = true", "sales"),
        ("retention_keep_table = false", None),
        ("retention_schema = 'archive'", "archive"),
    ],
    ids=["detach", "drop", "move"],
)
def test_pg_partman_makes_and_retires_partitions_of_a_mandatory_table(installation, new_cluster, retention, left_in):
    need(installation, "pg_partman")
    name, value = recipes("pg_partman", "ini")[0].strip().split(" = ")
    db = new_cluster(conf={name: value.strip("'")}).create_db()
    db.sql("CREATE SCHEMA partman; CREATE EXTENSION pg_partman SCHEMA partman")
    db.sql("CREATE SCHEMA sales; CREATE SCHEMA archive")
    db.sql("CREATE TABLE sales.receipt (id int PRIMARY KEY) PARTITION BY RANGE (id)")
    # Version 5 has renamed the kind of partitioning.
    is_old = db.one("SELECT extversion < '5' FROM pg_extension WHERE extname = 'pg_partman'")
    kind = "native" if is_old else "range"
    db.sql("SELECT partman.create_parent('sales.receipt', 'id', p_type => %s, p_interval => '10')", kind)
    db.sql("INSERT INTO sales.receipt VALUES (1), (35)")
    db.sql(f"UPDATE partman.part_config SET retention = '20', {retention}")
    db.sql("SELECT partman.run_maintenance()")
    db.sql("INSERT INTO sales.receipt VALUES (65)")

    assert db.one("SELECT tableoid::regclass::text FROM sales.receipt WHERE id = 65") == "sales.receipt_p60"
    assert db.one("SELECT max(schemaname) FROM pg_tables WHERE tablename = 'receipt_p0'") == left_in
    assert [change[:2] for change in db.changes("sales.receipt")] == [("create", 1), ("create", 35), ("create", 65)]
    breaks = [entry["extra_data"] for entry in db.log("model = 'sales.receipt' AND extra_data ? 'break'")]
    gone = {"change": "detach_partition" if left_in else "drop_partition", "partition": "sales.receipt_p0"}
    assert [gone] in [data["changes"] for data in breaks]
    db.sql(*recipes("pg_partman", "sql"))
    assert db.rows("SELECT * FROM audit_check('sales.receipt')") == []
    if left_in == "sales":
        db.sql("DELETE FROM sales.receipt_p0")
        assert db.changes("sales.receipt_p0")[-1][:2] == ("unlink", 1)
        db.sql("DROP TABLE sales.receipt_p0")
    db.fails(REFUSAL, "DROP TABLE sales.receipt")
    assert_healthy(db)


@pytest.mark.parametrize("covered_by", ["mandatory_models", "schema rule"])
def test_a_dump_with_postgis_restores_and_the_restore_ends_by_itself(installation, new_cluster, tmp_path, covered_by):
    need(installation, "postgis")
    cluster = new_cluster(conf={"audit.mandatory_models": "public.*" * (covered_by == "mandatory_models")})
    db = cluster.create_db()
    if covered_by == "schema rule":
        db.sql("SELECT audit_add_schema('public')")
    db.sql("CREATE EXTENSION postgis")
    db.sql("CREATE TABLE place (id int PRIMARY KEY, spot geometry(Point, 4326))")
    db.sql("INSERT INTO place VALUES (1, 'SRID=4326;POINT(1 2)')")
    db.sql("INSERT INTO spatial_ref_sys (srid, auth_name) VALUES (990001, 'ours')")
    assert db.changes("spatial_ref_sys")[-1][:2] == ("create", 990001)
    head, before = db.head(), db.changes()
    run_tool(db, tmp_path, "pg_dump", "--format=custom", "--file=dump")

    copy = cluster.create_db("copy", extension=False)
    run_tool(copy, tmp_path, "pg_restore", "--exit-on-error", "--dbname=copy", "dump")
    # A flush would end the restore.
    resumed = "SELECT count(*) FROM audit.sealed WHERE seq > %s AND action = 'resumed'"
    wait_until(lambda: copy.one(resumed, head), "the restore to end")
    copy.sql("UPDATE spatial_ref_sys SET auth_name = 'theirs' WHERE srid = 990001; DELETE FROM place")
    after = copy.changes()
    assert after[: len(before)] == before
    assert [change[:2] for change in after[len(before) :]] == [("write", 990001), ("unlink", 1)]
    assert_healthy(copy)


def test_pg_repack_of_a_whole_database(installation, db, tmp_path):
    need(installation, "pg_repack")
    db.sql("CREATE EXTENSION pg_repack")
    db.audit()
    db.add_people(100)
    before, filenode = db.changes(), db.one("SELECT pg_relation_filenode('person')")
    assert "audit" in run_tool(db, tmp_path, "pg_repack", db.name, check=False).stdout.partition("ERROR")[2]
    output = run_tool(db, tmp_path, "sh", "-ec", *recipes("pg_repack", "sh")).stdout
    assert "ERROR" not in output
    assert db.one("SELECT pg_relation_filenode('person')") != filenode
    assert db.changes() == before
    assert_healthy(db)


@pytest.mark.parametrize("role", ["postgres", "own"])
def test_a_reset_truncates_every_table_but_ours(db, role):
    db.audit()
    db.audit("pet", "id int PRIMARY KEY, owner int REFERENCES person")
    db.new_role("own", "TRUNCATE ON person, pet")
    db.add_people()
    [recipe] = recipes("Emptying a test database", "sql")
    with pytest.raises(RuntimeError, match="audit"):
        db.cluster.psql(recipe.replace("'audit', ", ""), "-U", role, database=db.name)
    assert db.one("SELECT count(*) FROM person") == 1

    db.cluster.psql(recipe, "-U", role, database=db.name)
    assert db.one("SELECT count(*) FROM person") == 0
    assert db.changes("person")[-1][0] == "truncate"
    assert_replays(check_chain(db.lines()), db, "person", "pet")


@pytest.mark.parametrize("mandatory", ["", "public.*"])
def test_a_staging_copy_without_the_log_verifies_and_keeps_the_rules(new_cluster, tmp_path, mandatory):
    cluster = new_cluster()
    db = cluster.create_db()
    db.audit(columns="id int PRIMARY KEY, name text, pin text", rule="mask => '{pin}'")
    cluster.reload({"audit.mandatory_models": mandatory})
    wait_until(lambda: db.one("SELECT mandatory FROM audit.rules") == bool(mandatory), "the list to take effect")
    db.sql("CREATE SCHEMA sales; SELECT audit_add_schema('sales')")
    db.sql("CREATE FUNCTION enroll() RETURNS int LANGUAGE sql AS 'SELECT 1'; SELECT audit_add_function('enroll()')")
    db.set(retention_days=30)
    db.sql("INSERT INTO person VALUES (1, 'Old Name', 'swordfish'); UPDATE person SET name = 'New Name'")
    db.flush()
    run_tool(db, tmp_path, "sh", "-ec", *recipes("A staging copy without the log", "sh"))

    staging = cluster.connect("staging")
    staging.sql("UPDATE person SET pin = '5678'")
    assert staging.changes()[-1] == ("write", 1, {"pin": "[masked]"}, {"pin": "[masked]"})
    assert_healthy(staging)
    lines = staging.lines()
    assert check_chain(lines)[0]["seq"] == 1
    assert [line for line in lines if b"Old Name" in line or b"swordfish" in line] == []
    assert staging.rows("TABLE audit.schemas") == staging.rows("TABLE audit.functions") == []
    assert staging.setting("retention_days")[1] == "default"
