"""A backup, restored in any way, keeps the trail and invents nothing. The commands are those of docs/operations.md."""

import pytest

from harness import REFUSAL, check_chain, code_blocks, read_lines
from harness.sample import Sample

PAGE = "docs/operations.md"
MANDATORY = {"audit.mandatory_models": "public.member"}


@pytest.fixture
def sample(new_cluster, folder):
    return Sample(new_cluster(), folder / "audit.jsonl")


@pytest.fixture
def elsewhere(new_cluster, installation):
    """Starts a cluster with another system identifier."""
    return lambda **arguments: new_cluster(make_data=installation.initdb, **arguments)


def follow(cluster, heading, jobs=1):
    """Runs a section's commands in the cluster's folder."""
    [script] = code_blocks(PAGE, heading, "sh")
    script = script.replace("pg_restore", f"pg_restore --jobs={jobs}")
    return cluster.run("/bin/sh", "-ec", f"PATH={cluster.installation.bindir}\n{script}")


def dump_for(target, source, *options):
    source.run("pg_dump", "--format=custom", "--file", target.folder / "registry.dump", *options, "registry")


def base_backup_of(source):
    return lambda data: source.run("pg_basebackup", "--pgdata", data, "--checkpoint=fast", "--no-sync")


def records_allow_drop(file):
    return any(b"allow_drop" in line and b'"audit.setting"' in line for line in read_lines(file))


def test_a_custom_dump_restores_into_another_cluster(sample, elsewhere):
    target = elsewhere()
    dump_for(target, sample.cluster)
    assert " t " in follow(target, "Restore").stdout
    sample.assert_kept_in(target.connect("restored"))


@pytest.mark.parametrize("options", [[], ["--column-inserts"]], ids=["copy", "inserts"])
def test_a_plain_dump_restores_beside_the_original(sample, options):
    dump = sample.cluster.run("pg_dump", *options, "registry").stdout
    sample.preload(True)
    copy = sample.cluster.create_db("restored", extension=False)
    sample.cluster.psql(dump, database=copy.name)
    sample.assert_kept_in(copy)


def test_a_parallel_dump_restores_in_parallel(sample, elsewhere, folder):
    sample.cluster.run("pg_dump", "--format=directory", "--jobs=3", "--file", folder / "dump", "registry")
    target = elsewhere()
    target.run("pg_restore", "--exit-on-error", "--create", "--jobs=4", "--dbname=postgres", folder / "dump")
    sample.assert_kept_in(target.connect("registry"))


def test_a_partition_may_be_loaded_after_its_parents_trigger_as_a_parallel_restore_does(sample, elsewhere):
    target = elsewhere()
    dump_for(target, sample.cluster)
    items = target.run("pg_restore", "--list", "registry.dump").stdout.splitlines()
    reordered = sorted(items, key=lambda item: "TABLE DATA public payment_2025" in item)
    assert reordered != items
    order = target.write("order", "\n".join(reordered))
    target.run("pg_restore", "--exit-on-error", "--create", "--use-list", order, "-d", "postgres", "registry.dump")
    sample.assert_kept_in(target.connect("registry"))


def test_pg_dumpall_keeps_the_roles_and_their_members(sample, elsewhere):
    sample.db.new_role("auditor", "audit_user")
    target = elsewhere()
    target.psql(sample.cluster.run("pg_dumpall").stdout.replace("CREATE ROLE postgres;", ""))
    sample.assert_kept_in(target.connect("registry"))
    assert target.connect("registry", "auditor").one("SELECT ok FROM audit_verify()")


def test_a_backup_role_needs_one_grant(sample, elsewhere):
    sample.db.new_role("backup")
    assert "permission denied" in sample.cluster.run("pg_dump", "-U", "backup", "registry", check=False).stderr
    sample.db.sql(*code_blocks(PAGE, "Backup", "sql"))
    target = elsewhere()
    dump_for(target, sample.cluster, "--username=backup")
    follow(target, "Restore")
    sample.assert_kept_in(target.connect("restored"))


def test_a_base_backup_keeps_the_trail(sample, new_cluster):
    copy = new_cluster(make_data=base_backup_of(sample.cluster))
    sample.assert_kept_in(copy.connect("registry"))


def test_a_template_copy_keeps_the_trail(sample):
    sample.db.close()
    sample.cluster.create_db("clone", "TEMPLATE registry", extension=False)
    sample.preload(True)
    sample.assert_kept_in(sample.cluster.connect("clone"))


def test_a_server_that_only_loads_the_library_restores_and_seals(sample, elsewhere):
    target = elsewhere(preload=False)
    copy = target.create_db(extension=False)
    target.psql("LOAD 'audit';\n" + sample.cluster.run("pg_dump", "registry").stdout, database=copy.name)
    copy.sql("LOAD 'audit'")
    assert copy.status("file")["delivered_seq"] == len(sample.lines)
    copy.sql("SELECT audit_flush('100 ms')")
    assert copy.status("db")["backlog"] == 0
    assert target.workers() == []
    target.configure({"shared_preload_libraries": "audit"})
    target.restart()
    copy.reconnect()
    sample.assert_kept_in(copy)


def test_a_dump_taken_under_load_is_whole(db, elsewhere):
    db.audit("counter", "id serial PRIMARY KEY")
    writer = db.connect()
    writer.conn.pgconn.send_query(b"DO $$ BEGIN LOOP INSERT INTO counter DEFAULT VALUES; COMMIT; END LOOP; END $$")
    target = elsewhere()
    dump_for(target, db.cluster)
    db.sql("SELECT pg_terminate_backend(%s)", writer.conn.info.backend_pid)
    follow(target, "Restore")
    copy = target.connect("restored")
    ids = copy.column("SELECT id FROM counter ORDER BY id")
    assert ids and [entry["res_id"] for entry in copy.entries()] == ids
    assert copy.one("SELECT ok FROM audit_verify()")


@pytest.mark.parametrize("jobs", [1, 4])
def test_a_restore_with_mandatory_tables(new_cluster, elsewhere, jobs):
    source = new_cluster(conf=MANDATORY)
    db = source.create_db()
    db.sql("CREATE TABLE member (id int PRIMARY KEY); INSERT INTO member VALUES (1)")
    before = db.log()
    target = elsewhere(conf=MANDATORY)
    dump_for(target, source)

    follow(target, "With mandatory tables", jobs)
    copy = target.connect("restored")
    copy.sql("INSERT INTO member VALUES (2)")
    assert copy.log()[: len(before)] == before
    assert copy.log("model <> 'audit' OR action = 'tamper'")[:-1] == db.log("model <> 'audit'")
    assert copy.changes() == [("create", 1, None, {"id": 1}), ("create", 2, None, {"id": 2})]
    copy.fails(REFUSAL, "SELECT audit_remove_rule('member')", match="mandatory")
    check_chain(copy.lines())


def test_clean_is_refused_until_it_is_allowed(sample):
    cluster, db = sample.cluster, sample.db
    dump_for(cluster, cluster)
    sample.preload(True)
    db.sql("INSERT INTO person VALUES (50, 'since the dump')")
    before = db.changes()
    refusal = cluster.run("pg_restore", "-c", "--if-exists", "-1", "-d", "registry", "registry.dump", check=False)
    assert "allow_drop" in refusal.stderr
    assert db.changes() == before

    follow(cluster, "Over an existing database")
    sample.assert_kept_in(db)
    assert records_allow_drop(sample.file)
    db.fails(REFUSAL, "DROP EXTENSION audit CASCADE", match="allow_drop")


def test_a_copy_that_feeds_the_originals_file_shows_as_a_fork(sample, elsewhere):
    target = elsewhere()
    dump_for(target, sample.cluster)
    sample.preload(True)
    sample.db.sql("INSERT INTO person VALUES (50, 'in the original')")
    sample.db.flush()
    follow(target, "Restore")
    sample.assert_kept_in(target.connect("restored"))
    report = sample.cluster.run("audit-trail", "verify", sample.file).stdout
    assert "fork" in report and "whole:" in report


@pytest.mark.parametrize(("way", "remedy"), [("dump", "off"), ("dump", "moved"), ("base backup", "off")])
def test_a_copy_can_be_kept_from_the_originals_backends(sample, elsewhere, new_cluster, folder, way, remedy):
    [lines] = code_blocks(PAGE, "A copy is a branch", "ini")
    own_file = folder / "own.jsonl"
    conf = dict(line.split(" = ") for line in lines.splitlines()) if remedy == "off" else {"audit.file_path": own_file}
    delivered = read_lines(sample.file)
    if way == "dump":
        target = elsewhere(conf=conf)
        dump_for(target, sample.cluster)
        follow(target, "Restore")
        copy = target.connect("restored")
    else:
        copy = new_cluster(conf=conf, make_data=base_backup_of(sample.cluster)).connect("registry")
    copy.sql("INSERT INTO person VALUES (50, 'in the copy')")
    assert copy.changes()[-1][:2] == ("create", 50)
    assert read_lines(sample.file) == delivered
    assert read_lines(own_file) == (copy.lines()[len(delivered) :] if remedy == "moved" else [])


def test_removal_takes_a_recorded_step_and_leaves_the_tables_working(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.fails(REFUSAL, "DROP EXTENSION audit CASCADE", match="allow_drop")
    db.cluster.psql(*code_blocks(PAGE, "Removal", "sql"), database=db.name)
    assert records_allow_drop(file)
    db.sql("INSERT INTO person VALUES (1); DROP ROLE audit_manager, audit_user")
    assert db.one("SELECT to_regnamespace('audit'), (SELECT count(*) FROM pg_trigger)") == (None, 0)


def test_a_dump_of_one_table_restores_where_the_extension_is_and_takes_a_new_rule(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    other = db.cluster.create_db("other")
    db.cluster.psql(db.cluster.run("pg_dump", "--table=person", db.name).stdout, database=other.name)
    other.add_rule("person")
    other.sql("UPDATE person SET name = 'b'")
    assert other.changes() == [("write", 1, {"name": "a"}, {"name": "b"})]
