"""A restore that is partial, or comes in several steps, keeps the rules and invents nothing."""

import re

import pytest

from harness import REFUSAL, check_chain, wait_until
from harness.sample import Sample


@pytest.fixture
def restore(db, folder):
    """Dumps `db` at the first call, and restores into the database `copy` with each call's options."""
    copy = db.cluster.create_db("copy", extension=False)

    def run(*options):
        if not (folder / "dump").exists():
            db.flush()
            db.cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", db.name)
        db.cluster.run("pg_restore", "--exit-on-error", "--dbname=copy", *options, folder / "dump")
        return copy

    return run


def as_sql(dump):
    return re.sub(r"(?m)^\\(un)?restrict .*", "", dump)


def await_triggers(copy):
    copy.failure("db", "lacks its audit triggers")
    wait_until(lambda: not copy.cluster.workers(copy.name), "the worker to leave")


def test_a_dump_without_one_table_keeps_the_other_rules(db):
    for table in ("zebra", "left_out", "person"):
        db.audit(table, rule="mask => '{name}'" if table == "person" else "")
    db.flush()
    copy = db.cluster.create_db("copy", extension=False)
    db.cluster.psql(db.cluster.run("pg_dump", "-T", "left_out", db.name).stdout, database="copy")
    copy.add_people()
    assert copy.changes() == [("create", 1, None, {"id": 1, "name": "[masked]"})]
    assert copy.column("SELECT tbl::text FROM audit.rules ORDER BY 1") == ["person", "zebra"]
    [ended] = copy.log("model = 'audit.rule' AND method = 'unlink'")
    assert ended["old_values"]["model"] == "public.left_out"
    assert ended["extra_data"] == {"reason": "the table is not in this copy"}
    assert copy.events("tamper") == []


@pytest.mark.parametrize("first", ["SELECT audit_flush()", "SELECT audit_enable_rule('a')", "CREATE TABLE c ()"])
def test_tables_that_swap_their_oids_keep_their_own_rules(db, first):
    db.audit("a", rule="mask => '{name}'")
    db.audit("b")
    db.flush()
    dump = as_sql(db.cluster.run("pg_dump", db.name).stdout)
    old = db.one("SELECT 'a'::regclass::oid, 'b'::regclass::oid")
    copy = db.cluster.create_db("copy", extension=False)
    # Each rule arrives with the OID that the other's table has in the copy.
    before, rest = dump.split("COPY audit.trail", 1)
    before, rules = before.split("COPY audit.rule ", 1)
    db.cluster.psql(before, database="copy")
    for was, now in zip(old, copy.one("SELECT 'b'::regclass::oid, 'a'::regclass::oid"), strict=True):
        assert f"\t{was}\t" in rules
        rules = rules.replace(f"\t{was}\t", f"\t{now}\t")
    # A session that has joined the restore keeps the copy from resuming.
    copy.sql("INSERT INTO audit.setting SELECT '', '' WHERE false")
    db.cluster.psql(f"COPY audit.rule {rules}COPY audit.trail{rest}", database="copy")

    reader = copy.new_role("reader", "audit_user", "ALL ON a, b")
    reader.sql("INSERT INTO a VALUES (1, 'secret'); INSERT INTO b VALUES (1, 'open')")
    assert reader.rows("SELECT tbl::text, mask FROM audit.rules ORDER BY 1") == [("a", ["name"]), ("b", None)]
    assert reader.column("SELECT new_values ->> 'name' FROM audit_history('b', 1)") == ["open"]
    copy.sql(first)
    copy.flush()
    copy.sql("INSERT INTO a VALUES (2, 'secret')")
    assert [change[3]["name"] for change in copy.changes()] == ["[masked]", "open", "[masked]"]
    assert copy.events("tamper") == []


def test_a_server_made_from_the_same_image_knows_a_copy(new_cluster):
    db = new_cluster().create_db()
    db.audit("zebra")
    db.audit(rule="mask => '{name}'")
    db.flush()
    copy = new_cluster().create_db(extension=False)
    copy.cluster.psql(db.cluster.run("pg_dump", db.name).stdout, database=copy.name)
    numbers = """SELECT system_identifier, oid, 'audit.rule'::regclass::oid
        FROM pg_control_system(), pg_database WHERE datname = current_database()"""
    assert copy.one(numbers) == db.one(numbers)
    copy.add_people()
    assert copy.changes("person") == [("create", 1, None, {"id": 1, "name": "[masked]"})]
    assert copy.events("tamper") == []


def test_a_rule_on_a_table_that_the_subscriber_lacks_stalls_nothing(new_cluster):
    publisher = new_cluster(conf={"wal_level": "logical"}).create_db()
    subscriber = new_cluster(conf={"wal_retrieve_retry_interval": "50ms", "max_worker_processes": 16}).create_db()
    for db in (publisher, subscriber):
        db.audit()
    publisher.sql("CREATE PUBLICATION everything FOR ALL TABLES")
    subscriber.sql("CREATE SUBSCRIPTION s CONNECTION %s PUBLICATION everything", publisher.cluster.dsn(publisher.name))
    copying = "SELECT count(*) FROM pg_subscription_rel WHERE srsubstate NOT IN ('s', 'r')"
    wait_until(lambda: subscriber.one(copying) == 0, "the first copy")
    publisher.audit("only_here")
    publisher.add_people()
    wait_until(lambda: subscriber.one("SELECT count(*) FROM person"), "the row after the rule")
    assert subscriber.one("SELECT apply_error_count FROM pg_stat_subscription_stats") == 0


@pytest.mark.parametrize(
    "steps",
    [
        ["--section=pre-data", "--section=data", "--section=post-data"],
        ["--section=pre-data", "--section=data -j3", "--section=post-data -j3"],
        ["--schema-only", "--data-only"],
        ["--schema-only", "--data-only -j3"],
        ["--schema-only", "--data-only --disable-triggers"],
        ["--schema-only", "--data-only --disable-triggers -j3"],
    ],
    ids=" ".join,
)
def test_a_restore_in_steps_invents_nothing(new_cluster, folder, steps):
    sample = Sample(new_cluster(), folder / "audit.jsonl")
    sample.cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", "registry")
    sample.preload(True)
    copy = sample.cluster.create_db("copy", extension=False)
    for step in steps:
        sample.cluster.run("pg_restore", "--exit-on-error", "--dbname=copy", *step.split(), folder / "dump")
        if step.startswith("--section=data"):
            await_triggers(copy)
    wait_until(lambda: copy.head() > len(sample.lines), "the copy to resume by itself")
    sample.assert_kept_in(copy)


def test_time_travel_and_revert_work_after_a_restore_by_sections(db, restore):
    db.audit()
    db.sql("CREATE TABLE visit (person int REFERENCES person); SELECT audit_add_rule('visit')")
    db.add_people(name="first")
    then = db.one("SELECT clock_timestamp()")
    db.sql("UPDATE person SET name = 'second'")
    await_triggers(restore("--section=pre-data", "--section=data"))
    copy = restore("--section=post-data")
    assert copy.log("model <> 'audit'") == db.log("model <> 'audit'")
    assert copy.rows("SELECT * FROM audit_as_of(NULL::person, %s)", then) == [(1, "first")]
    copy.sql("SELECT audit_revert(%s)", copy.entries()[-1]["seq"])
    assert copy.rows("TABLE person") == [(1, "first")]


@pytest.mark.parametrize("steps", ["--section=pre-data,--section=data,--section=post-data", "-s,-a --disable-triggers"])
def test_a_restore_in_steps_with_mandatory_tables(new_cluster, folder, steps):
    db = new_cluster(conf={"audit.mandatory_models": "public.person"}).create_db()
    db.sql("CREATE TABLE person (id int PRIMARY KEY); INSERT INTO person VALUES (1)")
    before = db.log("model <> 'audit'")
    db.cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", db.name)
    copy = db.cluster.create_db("copy", extension=False)
    for step in steps.split(","):
        target = "--dbname=dbname=copy options=-caudit.restoring=on"
        db.cluster.run("pg_restore", "--exit-on-error", target, *step.split(), folder / "dump")
    assert copy.log("model <> 'audit' OR action IN ('tamper', 'refused')") == before


def test_a_patrol_that_a_restore_overtakes_adds_no_rule(new_cluster, folder):
    db = new_cluster(conf={"audit.mandatory_models": "public.person"}).create_db()
    db.sql("CREATE TABLE person (id int PRIMARY KEY); INSERT INTO person VALUES (1)")
    before = db.log("model <> 'audit'")
    db.cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", db.name)
    copy = db.cluster.create_db("copy", extension=False)

    def restore(section):
        db.cluster.run("pg_restore", "--exit-on-error", "--dbname=copy", f"--section={section}", folder / "dump")

    with db.cluster.holding("before-first-patrol") as is_held:
        restore("pre-data")
        wait_until(is_held, "the worker to decide on a patrol")
        restore("data")
    await_triggers(copy)
    restore("post-data")
    assert copy.log("model <> 'audit' OR action IN ('tamper', 'refused')") == before


def test_a_half_restored_copy_refuses_time_travel_and_can_be_dropped(db, restore):
    db.audit()
    db.add_people()
    then = db.one("SELECT clock_timestamp()")
    db.sql("UPDATE person SET name = 'second'")
    seq = db.entries()[-1]["seq"]
    copy = restore("--section=pre-data", "--section=data")
    await_triggers(copy)
    copy.fails("55000", "SELECT * FROM audit_as_of(NULL::person, %s)", then)
    copy.fails("55000", "SELECT audit_revert(%s)", seq)
    db.sql("DROP DATABASE copy WITH (FORCE)")


def test_time_travel_is_refused_where_the_key_was_never_restored(db, restore):
    db.audit()
    db.add_people()
    then = db.one("SELECT clock_timestamp()")
    seq = db.entries()[-1]["seq"]
    copy = restore("--section=pre-data", "--section=data")
    copy.flush()
    copy.fails("55000", "SELECT * FROM audit_as_of(NULL::person, %s)", then)
    copy.fails("55000", "SELECT audit_revert(%s)", seq)


def test_only_a_superuser_gives_up_on_the_triggers(db, restore):
    db.audit()
    copy = restore("--section=pre-data", "--section=data")
    await_triggers(copy)
    assert "audit_flush()" in copy.status("db")["last_error"]
    assert copy.new_role("reader", "audit_user").one("SELECT audit_flush()") is False
    copy.fails("55000", "SELECT audit_disable_rule('person')", match="post-data")
    assert copy.head() == db.head()

    [tamper] = copy.events("tamper")
    assert tamper["extra_data"]["repaired"]
    assert copy.status("db")["last_error"] is None
    copy.add_people()
    assert len(copy.changes()) == 1


def test_ordinary_writes_during_and_after_a_load_are_recorded(db):
    db.audit()
    db.add_people()
    db.flush()
    copy = db.cluster.create_db("copy", extension=False)
    db.cluster.psql(db.cluster.run("pg_dump", "--schema-only", db.name).stdout, database="copy")
    # This connection learns the provisional rule.
    copy.sql("BEGIN; INSERT INTO person VALUES (0); ROLLBACK")
    data = db.cluster.run("pg_dump", "--data-only", "--inserts", db.name).stdout
    loader = copy.connect()
    loader.sql(as_sql(data))
    copy.sql("INSERT INTO person VALUES (2)")
    loader.sql("UPDATE public.person SET name = 'changed' WHERE id = 1")
    loader.sql("SELECT public.audit_flush()")
    loader.sql("INSERT INTO public.person VALUES (3)")
    assert [change[:2] for change in copy.changes()] == [("create", 1), ("create", 2), ("write", 1), ("create", 3)]
    check_chain(copy.lines())


def test_what_a_script_adds_after_a_whole_dump_is_recorded(db):
    db.sql("CREATE TABLE part (id int) PARTITION BY LIST (id); CREATE TABLE rest PARTITION OF part DEFAULT")
    db.add_rule("part")
    db.flush()
    copy = db.cluster.create_db("copy", extension=False)
    db.cluster.psql(db.cluster.run("pg_dump", db.name).stdout + "INSERT INTO public.part VALUES (1);", database="copy")
    assert copy.changes() == [("create", None, None, {"id": 1})]


def test_a_trail_at_home_is_no_restore_whatever_the_session_sets(db):
    db.audit()
    db.sql("SET check_function_bodies = off")
    db.add_people()
    assert len(db.changes()) == 1
    refusal = db.fails(REFUSAL, "ALTER TABLE audit.entry DISABLE TRIGGER ALL")
    assert "DROP EXTENSION" not in refusal


def test_a_database_with_no_trail_tells_others_only_of_attempts_on_the_server(db):
    db.audit()
    other = db.cluster.create_db("other")
    other.fails(REFUSAL, "DELETE FROM audit.entry")
    other.fails(REFUSAL, "ALTER SYSTEM SET audit.node = 'x'")
    [refused] = db.events("refused")
    assert "ALTER SYSTEM" in refused["extra_data"]["error"]
    assert refused["extra_data"]["from_database"] == "other"


def test_allow_drop_does_not_travel_in_a_dump(db, restore):
    db.set(allow_drop="on", retention_days=9)
    copy = restore()
    assert copy.setting("retention_days") == ("9", "database")
    copy.fails(REFUSAL, "DROP EXTENSION audit CASCADE", match="allow_drop")


def test_the_first_ddl_in_a_copy_may_be_one_that_must_not_follow_a_write(new_cluster):
    db = new_cluster().create_db()
    db.audit()
    db.sql("CREATE INDEX by_name ON person (name); CREATE FUNCTION f() RETURNS int RETURN 1")
    db.sql("SELECT audit_add_function('f()')")
    db.flush()
    dump = db.cluster.run("pg_dump", db.name).stdout
    # With no worker, nothing has bound the table's rule to the copy either.
    db.cluster.configure({"shared_preload_libraries": ""})
    db.cluster.restart()
    copy = db.cluster.create_db("copy", extension=False)
    db.cluster.psql(dump, database="copy")
    copy.sql("DROP INDEX CONCURRENTLY by_name")
    copy.sql("ALTER FUNCTION f RENAME TO g; SELECT g(); INSERT INTO person VALUES (1)")
    assert [entry["model"] for entry in copy.log("method IN ('call', 'create') AND model <> 'audit.rule'")] == [
        "public.g",
        "public.person",
    ]


@pytest.mark.parametrize("steps", [["pre-data"], ["pre-data", "data"], ["pre-data", "data", "post-data"]], ids=len)
def test_no_step_of_a_restore_lets_another_connection_past_the_guards(new_cluster, folder, steps):
    cluster = new_cluster(conf={"audit.mandatory_models": "public.person"})
    db = cluster.create_db()
    db.sql("CREATE ROLE own LOGIN; CREATE TABLE person (id int PRIMARY KEY); ALTER TABLE person OWNER TO own")
    db.flush()
    cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", db.name)
    copy = cluster.create_db("copy", extension=False)
    own = copy.connect("own")
    for section in steps:
        cluster.run("pg_restore", "--exit-on-error", "--dbname=copy", f"--section={section}", folder / "dump")
    for attempt in ("DROP TABLE person", "ALTER TABLE person RENAME TO x", "DROP TRIGGER audit_capture ON person"):
        own.fails(REFUSAL, attempt)
    own.sql("SET check_function_bodies = off; INSERT INTO person VALUES (1)")
    assert [change[3] for change in copy.changes()] == [{"id": 1}]


def test_between_its_rule_and_its_trigger_only_the_restore_writes_a_table(db, restore):
    db.audit()
    db.new_role("own", "ALL ON person")
    copy = restore("--section=pre-data", "--section=data")
    for write in ("INSERT INTO person VALUES (1)", "COPY person FROM STDIN", "TRUNCATE person", "DELETE FROM person"):
        copy.connect("own").fails("55000", write, match="being restored")
    assert len(copy.coverage()) == 1
    restore("--section=post-data").connect("own").sql("INSERT INTO person VALUES (1)")
    assert len(copy.changes()) == 1


def test_a_restore_that_is_given_up_ends_by_itself(db, restore):
    db.set(restore_timeout="200ms")
    db.audit()
    copy = restore("--section=pre-data", "--section=data")
    wait_until(lambda: copy.coverage() == [], "the worker to make the triggers")
    copy.add_people()
    assert len(copy.changes()) == len(copy.events("tamper")) == 1


def test_another_extensions_audited_table_holds_up_no_restore(db):
    db.sql("CREATE EXTENSION tsm_system_rows")
    db.audit("theirs")
    db.flush()
    db.sql("ALTER EXTENSION tsm_system_rows ADD TABLE theirs")
    script = db.cluster.run("pg_dump", db.name).stdout
    made = "CREATE TABLE public.theirs (id int PRIMARY KEY); ALTER EXTENSION tsm_system_rows ADD TABLE public.theirs;"
    copy = db.cluster.create_db("other", extension=False)
    db.cluster.psql(script.replace("COPY audit.", f"{made}\nCOPY audit.", 1), database="other")
    wait_until(lambda: copy.head() > db.head(), "the copy to resume by itself")
    copy.sql("INSERT INTO theirs VALUES (1)")
    assert len(copy.changes()) == 1
    assert copy.coverage() == copy.events("tamper") == []


def test_clean_without_one_transaction_does_a_mandatory_table_no_damage(new_cluster, folder):
    db = new_cluster(conf={"audit.mandatory_models": "public.person"}).create_db()
    db.sql("CREATE TABLE person (id int PRIMARY KEY); INSERT INTO person VALUES (1)")
    before = db.changes()
    db.cluster.run("pg_dump", "--format=custom", "--file", folder / "dump", db.name)
    outcome = db.cluster.run("pg_restore", "--clean", "--dbname", db.name, folder / "dump", check=False)
    assert 'cannot restore over table "public.person"' in outcome.stderr
    assert db.rows("TABLE person") == [(1,)]
    db.fails("23505", "INSERT INTO person VALUES (1)")
    assert db.changes() == before
    assert db.coverage() == []
