"""The extension beside pgaudit, pg_repack and PgBouncer."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import REFUSAL, assert_replays, check_chain, pgbouncer, wait_until
from harness.tools import need


@pytest.mark.parametrize("libraries", ["audit,pgaudit", "pgaudit,audit"])
def test_pgaudit_is_preloaded_in_either_order(installation, new_cluster, libraries):
    need(installation, "pgaudit")
    cluster = new_cluster(conf={"shared_preload_libraries": libraries, "pgaudit.log": "all"})
    db = cluster.create_db()
    db.sql("CREATE EXTENSION pgaudit")
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    db.sql("ALTER TABLE person ADD born date")
    db.fails(REFUSAL, "ALTER SYSTEM SET audit.backend_db = off")
    db.sql("UPDATE person SET name = 'b'")
    assert [entry["method"] for entry in db.log("model = 'public.person'")] == ["create", "ddl", "write"]
    assert db.one("SELECT ok FROM audit_verify()")
    for seen_by_pgaudit in ('WRITE,INSERT,,,"INSERT INTO person', "DDL,ALTER TABLE,TABLE,public.person"):
        assert seen_by_pgaudit in cluster.log()


@pytest.mark.parametrize("mandatory", ["", "public.person"])
def test_pg_repack_invents_no_entry_and_hides_none(installation, new_cluster, mandatory):
    need(installation, "pg_repack")
    cluster = new_cluster(conf={"audit.mandatory_models": mandatory})
    db = cluster.create_db()
    db.sql("CREATE EXTENSION pg_repack")
    db.audit()
    db.sql("INSERT INTO person SELECT n, 'a' FROM generate_series(1, 100) n; DELETE FROM person WHERE id > 50")
    # pg_repack builds its indexes while it queues changes, which it then applies to its copy. This holds it there.
    db.sql("""
        CREATE FUNCTION gate(id int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF current_setting('application_name') = 'pg_repack' THEN PERFORM pg_advisory_xact_lock(1); END IF;
            RETURN id;
        END $$;
        CREATE INDEX ON person (gate(id))
    """)
    before, filenode = db.changes(), db.one("SELECT pg_relation_filenode('person')")
    db.sql("SELECT pg_advisory_lock(1)")
    with ThreadPoolExecutor() as pool:
        repack = pool.submit(cluster.run, "pg_repack", "--table=person", db.name)
        try:
            waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = %s"
            wait_until(lambda: repack.done() or db.one(waiting, db.name), "pg_repack to reach the index")
            db.sql("UPDATE person SET name = 'during' WHERE id = 1")
        finally:
            db.sql("SELECT pg_advisory_unlock(1)")
        repack.result()
    db.sql("UPDATE person SET name = 'after' WHERE id = 1")

    assert db.one("SELECT pg_relation_filenode('person')") != filenode
    assert db.changes() == [
        *before,
        ("write", 1, {"name": "a"}, {"name": "during"}),
        ("write", 1, {"name": "during"}, {"name": "after"}),
    ]
    assert db.log("action = 'tamper' OR extra_data ? 'break'") == []
    assert_replays(check_chain(db.lines()), db, "person")


def test_pgbouncer_in_transaction_mode_keeps_its_clients_apart(db):
    db.audit()
    with pgbouncer(db.cluster) as port:
        ann, other = db.connect(port=port), db.connect(port=port)
        assert ann.one("SELECT pg_backend_pid()") == other.one("SELECT pg_backend_pid()")
        ann.sql("SET LOCAL audit.user_login = 'ann'; SET LOCAL audit.context = '1'; INSERT INTO person VALUES (1, 'a')")
        other.sql("INSERT INTO person VALUES (2, 'b')")
        ann.add_rule("person", "mask => '{name}'")
        other.sql("INSERT INTO person VALUES (3, 'c')")
        assert [(e["user_login"], e.get("context"), e["new_values"]["name"]) for e in other.entries()] == [
            ("ann", 1, "a"),
            ("postgres", None, "b"),
            ("postgres", None, "[masked]"),
        ]
