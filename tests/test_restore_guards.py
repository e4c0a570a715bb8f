"""No step of a restore, and nothing that runs beside it, loses a rule, an entry or a mandatory table's rows."""

import pytest

from harness import REFUSAL, wait_until

RESTORING = "55000"


@pytest.fixture
def dump(db, folder):
    """Dumps `db` at the first call, and restores into the named database with the given options."""

    def restore(name, *options, check=True):
        if not (folder / "dump").exists():
            db.flush()
            db.cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", db.name)
        return db.cluster.run("pg_restore", f"--dbname={name}", *options, folder / "dump", check=check)

    return restore


def test_parallel_jobs_make_triggers_while_they_load_the_trail(db, dump):
    # The largest tables go first, so these get their triggers before the trail has arrived.
    for number in range(6):
        db.sql(f"CREATE TABLE t{number} AS SELECT id, md5(id::text) FROM generate_series(1, {3000 + 1500 * number}) id")
        db.add_rule(f"t{number}")
    rules = "SELECT table_id, model FROM audit.rules ORDER BY 1"
    for jobs in (2, 3, 4, 5):
        copy = db.cluster.create_db(f"copy{jobs}", extension=False)
        dump(copy.name, f"--jobs={jobs}")
        assert copy.rows(rules) == db.rows(rules)


def test_parallel_jobs_record_no_truncate(new_cluster, folder):
    cluster = new_cluster(conf={"audit.mandatory_models": "public.*"})
    db = cluster.create_db()
    db.sql("".join(f"CREATE TABLE t{number} (id int); INSERT INTO t{number} VALUES (1);" for number in range(8)))
    before = db.changes()
    cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", db.name)
    copy = cluster.create_db("copy", extension=False)
    cluster.run("pg_restore", "--jobs=4", "--dbname=copy", folder / "dump")
    assert copy.changes() == before


def test_a_truncate_between_the_two_triggers_is_refused(db, dump, folder):
    db.audit()
    db.new_role("own", "ALL ON person")
    items = dump(db.name, "--list")
    (folder / "list").write_text("\n".join(it for it in items.stdout.splitlines() if "audit_truncate" not in it))
    copy = db.cluster.create_db("copy", extension=False)
    dump("copy", "--use-list", folder / "list")
    copy.connect("own").fails(RESTORING, "TRUNCATE person")


def test_no_parent_and_no_superusers_function_leads_into_a_half_restored_table(db, dump):
    db.sql("CREATE TABLE parent (id int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF parent DEFAULT")
    db.sql("CREATE FUNCTION put() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'INSERT INTO public.part VALUES (1)'")
    db.add_rule("part")
    db.new_role("own", "ALL ON parent")
    copy = db.cluster.create_db("copy", extension=False)
    dump("copy", "--section=pre-data", "--section=data")
    own = copy.connect("own")
    own.sql("SET check_function_bodies = off")
    own.fails(RESTORING, "INSERT INTO parent VALUES (1)")
    own.fails(RESTORING, "SELECT put()")


def test_a_write_that_is_open_when_the_trail_arrives_stays_with_its_table(db, dump):
    db.audit("zebra")
    db.audit()
    copy = db.cluster.create_db("copy", extension=False)
    dump("copy", "--schema-only")
    with copy.transaction():
        copy.add_people()
        assert "cannot insert into" in dump("copy", "--data-only", check=False).stderr
    assert copy.column("SELECT method FROM audit_history('person', 1)") == ["create"]


def test_a_report_of_coverage_does_not_shut_the_dumps_trail_out(new_cluster):
    cluster = new_cluster(conf={"audit.mandatory_models": "public.listed"})
    db = cluster.create_db()
    db.audit()
    db.sql("CREATE TABLE listed (); CREATE TABLE child () INHERITS (person)")
    db.add_people()
    before = db.changes()
    copy = cluster.create_db("copy", extension=False)
    cluster.psql(cluster.run("pg_dump", "--schema-only", db.name).stdout, database="copy")
    copy.sql("SET check_function_bodies = on")
    assert len(copy.coverage()) == 1
    cluster.reload()
    cluster.psql(cluster.run("pg_dump", "--data-only", db.name).stdout, database="copy")
    assert copy.changes() == before


def test_clean_leaves_a_mandatory_table_its_partitions_and_doubles_no_row(db, dump):
    db.sql("CREATE TABLE parent (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE keyless (id int)")
    db.sql(
        "CREATE TABLE part PARTITION OF parent DEFAULT; INSERT INTO parent VALUES (1); INSERT INTO keyless VALUES (1)"
    )
    db.set(mandatory_models="public.parent, public.keyless")
    for options in ([], ["--table=keyless"]):
        assert "cannot restore over" in dump(db.name, "--clean", *options, check=False).stderr
        assert db.rows("TABLE parent") == db.rows("TABLE keyless") == [(1,)]


def test_a_default_of_check_function_bodies_off_is_no_dump(db):
    db.sql(f"ALTER DATABASE {db.name} SET check_function_bodies = off")
    later = db.connect()
    later.audit()
    later.add_people()
    wait_until(lambda: db.one("SELECT count(*) FROM audit.sealed WHERE model = 'public.person'"), "the entry's seal")


def test_a_connection_that_ran_a_dump_only_delays_a_mandatory_rule(new_cluster):
    db = new_cluster().create_db()
    db.sql("CREATE TABLE person ()")
    loader = db.connect()
    loader.sql("SET check_function_bodies = off; SET row_security = off")
    db.cluster.reload({"audit.mandatory_models": "public.person"})
    wait_until(db.coverage, "the setting to arrive")
    loader.close()
    wait_until(lambda: db.coverage() == [], "the rule")


def test_a_trigger_brings_no_mask_to_a_mandatory_table_that_is_in_use(db):
    db.set(mandatory_models="public.person")
    own = db.new_role("own", "ALL ON SCHEMA public", "audit_manager")
    own.sql("SET check_function_bodies = off; CREATE TABLE person (id int PRIMARY KEY, name text)")
    own.add_people()
    own.sql("""
        CREATE TRIGGER audit_capture AFTER INSERT OR UPDATE OR DELETE ON person
        FOR EACH ROW EXECUTE FUNCTION audit.capture('{"mask": ["name"]}')
    """)
    assert db.one("SELECT mask FROM audit.rules") is None
    own.fails(REFUSAL, "SELECT audit_alter_rule('person', 'mask', '{name}')")
