"""A backlog is sealed in pieces, and holds up neither delivery nor a change of the settings."""

import pytest

from harness import assert_replays, check_chain, read_lines, wait_until

PIECE = 10


@pytest.fixture
def db(new_cluster):
    db = new_cluster(env={"AUDIT_FAULT_PIECE": str(PIECE)}).create_db()
    db.audit()
    return db


def waiting_worker(db, blocker, since="0 s"):
    query = """SELECT max(pid) FROM pg_stat_activity
               WHERE backend_type = 'audit worker' AND %s = ANY (pg_blocking_pids(pid)) AND now() - xact_start > %s"""
    return wait_until(lambda: db.one(query, blocker.conn.info.backend_pid, since), "the worker to wait")


def stop_sealing(db):
    """Returns the session whose commit lets the worker go on."""
    db.flush()
    dam = db.connect()
    dam.sql("BEGIN; LOCK audit.entry, audit.segment IN SHARE MODE")
    db.add_people()
    waiting_worker(db, dam)
    return dam


def add_piece(db, name):
    db.add_people(PIECE, name)


def add_gate(db, name):
    """Adds a piece that cannot be sealed until the session that is returned commits."""
    add_piece(db, name)
    gate = db.connect()
    gate.sql("BEGIN")
    assert gate.rows("SELECT FROM audit.pending WHERE entries LIKE %s FOR UPDATE", f'%"{name}"%')
    return gate


def arrives(lines, name):
    wait_until(lambda: any(f'"{name}"'.encode() in line for line in lines()), f"{name} to arrive", 20)


@pytest.mark.parametrize("then", [{}, {"retention_days": 9}], ids=["alone", "ahead of a change of settings"])
def test_a_new_worker_delivers_before_the_backlog_is_sealed(db, folder, then):
    file = db.write_to(folder / "audit.jsonl")
    dam = stop_sealing(db)
    add_piece(db, "early")
    gate = add_gate(db, "late")
    db.set(**then)
    assert db.one("SELECT pg_terminate_backend(%s, 30000)", waiting_worker(db, dam))
    dam.sql("COMMIT")
    arrives(lambda: read_lines(file), "early")
    gate.sql("COMMIT")
    db.flush()
    assert_replays(check_chain(read_lines(file)), db, "person")


def test_a_change_of_settings_takes_effect_once_its_own_entry_is_sealed(db, folder):
    before, after = db.write_to(folder / "before.jsonl"), folder / "after.jsonl"
    dam = stop_sealing(db)
    add_piece(db, "owed")
    db.set(file_path=after)
    add_piece(db, "early")
    gate = add_gate(db, "late")
    dam.sql("COMMIT")
    arrives(lambda: read_lines(after), "early")
    gate.sql("COMMIT")
    db.flush()
    assert check_chain(read_lines(before))[-1]["res_id"] == "file_path"
    assert_replays(check_chain(read_lines(before, after), repeats=True), db, "person")


def test_no_entry_leaves_before_a_backend_that_was_switched_on_has_had_it(db, folder, endpoint):
    file = db.write_to(folder / "audit.jsonl")
    db.set(http_url=endpoint.url, backend_db="off")
    dam = stop_sealing(db)
    db.set(backend_http="on")
    add_piece(db, "early")
    gates = [add_gate(db, name) for name in ("second", "third", "fourth")]
    # The lanes follow the settings only once this is sealed too.
    db.set(http_batch_size=50)
    dam.sql("COMMIT")
    arrives(lambda: read_lines(file), "early")
    for gate in gates:
        # By then it is time to store the cursors.
        waiting_worker(db, gate, "0.25 s")
        gate.sql("COMMIT")
    db.flush()
    assert sum(b'"early"' in line for line in endpoint.lines()) == PIECE
    wait_until(lambda: not db.rows("SELECT FROM audit.log WHERE model = 'public.person'"), "the entries to leave")


def test_databases_that_take_turns_miss_nothing_that_a_worker_left_or_waited_for(new_cluster):
    cluster = new_cluster(conf={"audit.max_workers": 1}, env={"AUDIT_FAULT_PIECE": str(PIECE)})
    db, other = cluster.create_db(), cluster.create_db("other")
    db.audit()
    other.audit()
    insert = "INSERT INTO person SELECT %s + n, repeat('x', 3000) FROM generate_series(1, %s) n"
    # More of each size than are remembered by name.
    writers = [db.connect() for _ in range(24)]
    for number, writer in enumerate(writers, 1):
        writer.sql("BEGIN; " + insert, -100 * number, 40 if number % 2 else 1)
    dam = stop_sealing(db)
    gates = [add_gate(db, name) for name in ("first", "second")]
    db.sql(insert, 100, 40)
    dam.sql("COMMIT")
    leaver = waiting_worker(db, gates[0])
    other.add_people()
    gates[0].sql("COMMIT")
    # Its turn is over by then, with a piece left.
    waiting_worker(db, gates[1], "1.2 s")
    gates[1].sql("COMMIT")
    other.flush()
    assert leaver not in cluster.workers()
    for writer in writers:
        db.flush()
        other.flush()
        writer.sql("COMMIT")
    db.flush()
    assert db.one("SELECT count(*) FROM audit.pending") == 0
    assert_replays(check_chain(db.lines()), db, "person")


@pytest.mark.parametrize("stop", ["pg_terminate_backend", "pg_cancel_backend"])
def test_the_pages_that_a_worker_took_over_are_read_after_it_has_failed(new_cluster, stop):
    cluster = new_cluster(conf={"audit.max_workers": 1})
    db, other = cluster.create_db(), cluster.create_db("other")
    for each in (db, other):
        each.audit()
        each.flush()
    dam = stop_sealing(db)
    assert db.one(f"SELECT {stop}(%s)", waiting_worker(db, dam))
    wait_until(lambda: "due to" in cluster.log(), "the seal to be given up")
    dam.sql("COMMIT")
    db.flush()
    assert db.one("SELECT count(*) FROM audit.sealed WHERE model = 'public.person'") == 1


def test_a_copy_that_gets_the_oid_of_a_dropped_database_is_read_whole(new_cluster):
    cluster = new_cluster(conf={"audit.max_workers": 1})
    db, other = cluster.create_db(), cluster.create_db("other")
    for each in (db, other):
        each.audit()
        each.flush()
    db.close()
    first = cluster.create_db("copy", "TEMPLATE registry OID 50000", extension=False)
    first.flush()
    first.close()
    # The only worker leaves the copy by choice, and is then kept from the original's new entries.
    dam = stop_sealing(other)
    cluster.psql("ALTER DATABASE copy ALLOW_CONNECTIONS false")
    cluster.psql("DROP DATABASE copy")
    cluster.psql("INSERT INTO person SELECT n, repeat('x', 60) FROM generate_series(1, 300) n", database=db.name)
    second = cluster.create_db("copy", "TEMPLATE registry OID 50000", extension=False)
    dam.sql("COMMIT")
    second.flush()
    assert second.one("SELECT count(*) FROM audit.sealed WHERE model = 'public.person'") == 300
