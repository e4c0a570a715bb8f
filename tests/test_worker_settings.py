"""No setting of the server's, from its config file, a database or a role, stalls a worker or makes it fail."""

import re

import pytest

from harness import assert_replays, check_chain, read_lines, wait_until

UNHELPFUL = {
    "array_nulls": "off",
    "default_transaction_isolation": "serializable",
    "default_transaction_read_only": "on",
    "lock_timeout": "1ms",
    "plpgsql.extra_errors": "all",
    "quote_all_identifiers": "on",
    "restrict_nonsystem_relation_kind": "view",
    "session_replication_role": "replica",
    "standard_conforming_strings": "off",
    "statement_timeout": "1ms",
    "temp_file_limit": "0",
    "transform_null_equals": "on",
    "vacuum_cost_delay": "100ms",
    "vacuum_cost_limit": "1",
    "work_mem": "64kB",
}


def configure_next_worker(db, settings):
    """This session stays as it was."""
    db.flush()
    with db.cluster.admin() as admin:
        for name, value in settings.items():
            admin.sql(f"ALTER DATABASE {db.name} SET {name} = %s", value)
        for pid in db.cluster.workers(db.name):
            admin.sql("SELECT pg_terminate_backend(%s, 30000)", pid)


@pytest.mark.parametrize(
    "settings",
    [UNHELPFUL, {"role": "nobody"}, {"session_authorization": "nobody"}],
    ids=["limits", "role", "session_authorization"],
)
def test_a_worker_does_all_its_duties(db, folder, settings):
    db.sql("CREATE ROLE nobody")
    db.audit()
    file = db.write_to(folder / "audit.jsonl")
    db.set(backend_db="off", retention_days=1)
    configure_next_worker(db, settings)
    db.sql("INSERT INTO person SELECT n, repeat('x', 60) FROM generate_series(1, 8000) n")
    db.flush("20 s")
    assert_replays(check_chain(read_lines(file)), db, "person")
    db.set(checkpoint_interval="200ms")
    wait_until(lambda: db.one("SELECT pg_relation_size('audit.pending') < 50000"), "audit.pending to shrink", 20)
    assert db.status("db")["last_error"] is None
    # Autovacuum takes on the database's settings too, and warns of its own troubles.
    assert not re.search(r"audit worker +WARNING", db.cluster.log())


def test_a_worker_needs_no_conversion_to_the_client_encoding(db):
    latin = db.cluster.create_db("latin", "TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'")
    latin.audit()
    configure_next_worker(latin, {"client_encoding": "WIN1251"})
    latin.add_people(1, "Zoë")
    latin.flush("20 s")
    assert latin.changes() == [("create", 1, None, {"id": 1, "name": "Zoë"})]


def test_a_backlog_whose_sort_spills_is_sealed_whatever_temp_file_limit_says(new_cluster):
    conf = {"temp_file_limit": 0, "log_temp_files": 0}
    db = new_cluster(conf=conf, env={"AUDIT_FAULT_SORT": "64"}).create_db()
    db.audit()
    db.sql("DO $$ BEGIN FOR n IN 1..3000 LOOP INSERT INTO person VALUES (n); END LOOP; END $$")
    db.flush("20 s")
    assert "temporary file: path" in db.cluster.log()
    assert db.column("SELECT res_id FROM audit.sealed WHERE model = 'public.person' ORDER BY seq") == [*range(1, 3001)]
