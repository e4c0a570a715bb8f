"""Entries in seq order reproduce the table, whatever else writes to it, and only what commits has entries."""

import random
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby

import psycopg
import pytest

from harness import assert_replays, check_chain, read_lines, wait_until

# Triggers fire in the order of their names, so a user's may come before ours or after it.
either_side = pytest.mark.parametrize("name", ['"!first"', '"~last"'])


def trigger(db, name, when, body, level="ROW"):
    db.sql(f"""
        CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NEW; END $$;
        CREATE TRIGGER {name} {when} ON person FOR EACH {level} WHEN (pg_trigger_depth() = 0)
            EXECUTE FUNCTION {name}()""")


def replayed(db, *tables):
    db.flush()
    assert_replays(check_chain(db.lines()), db, *(tables or ["person"]))
    return [change[:2] for change in db.changes()]


@either_side
def test_an_after_trigger_updates_the_row_that_was_inserted(db, name):
    db.audit()
    trigger(db, name, "AFTER INSERT OR UPDATE", "UPDATE person SET name = name || '!' WHERE id = NEW.id")
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'b')")
    db.sql("UPDATE person SET name = name || '?'")
    assert [method for method, key in replayed(db) if key == 2] == ["create", "write", "write", "write"]


@either_side
def test_an_after_trigger_deletes_rows_whose_insert_is_not_yet_captured(db, name):
    db.audit()
    trigger(db, name, "AFTER INSERT", "DELETE FROM person WHERE id = NEW.id + 1")
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'b'), (3, 'c')")
    assert len(replayed(db)) == 5


@either_side
def test_an_after_trigger_puts_back_the_key_that_was_deleted(db, name):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'b')")
    trigger(db, name, "AFTER DELETE", "INSERT INTO person VALUES (OLD.id, 'back')")
    db.sql("DELETE FROM person")
    assert [method for method, key in replayed(db) if key == 2] == ["create", "unlink", "create"]


@pytest.mark.parametrize("level", ["ROW", "STATEMENT"])
def test_a_before_trigger_deletes_the_key_that_is_being_inserted(db, level):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'old'), (2, 'old')")
    trigger(db, "make_room", "BEFORE INSERT", "DELETE FROM person WHERE id = coalesce(NEW.id, id)", level)
    db.sql("INSERT INTO person VALUES (1, 'new'), (2, 'new')")
    assert [method for method, key in replayed(db) if key == 2] == ["create", "unlink", "create"]


def test_a_before_trigger_changes_a_row_that_the_same_statement_inserted(db):
    db.audit()
    trigger(db, "retire", "BEFORE INSERT", "UPDATE person SET name = 'retired' WHERE id = NEW.id - 1")
    db.sql("INSERT INTO person SELECT n, 'new' FROM generate_series(1, 3) n")
    assert len(replayed(db)) == 5


def test_what_a_before_trigger_changes_or_cancels_is_recorded_as_it_ended(db):
    db.audit()
    trigger(db, "tidy", "BEFORE INSERT", "IF NEW.id = 2 THEN RETURN NULL; END IF; NEW.name = upper(NEW.name)")
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'b')")
    assert db.changes() == [("create", 1, None, {"id": 1, "name": "A"})]


def test_a_deferred_trigger_writes_during_the_commit(db):
    db.audit()
    db.sql("""
        CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN UPDATE person SET name = 'late' WHERE id = NEW.id; RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON person INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION late()""")
    db.sql("BEGIN; INSERT INTO person VALUES (1, 'a'); UPDATE person SET name = 'b'; COMMIT")
    assert replayed(db) == [("create", 1), ("write", 1), ("write", 1)]


def test_foreign_keys_cascade(db):
    db.audit(columns="id int PRIMARY KEY, head int REFERENCES person ON UPDATE CASCADE ON DELETE SET NULL")
    db.audit("card", "person int REFERENCES person ON UPDATE CASCADE ON DELETE CASCADE, n int, PRIMARY KEY (person, n)")
    db.sql("INSERT INTO person VALUES (1, 1), (2, 1), (3, 2); INSERT INTO card VALUES (1, 1), (1, 2), (3, 1)")
    for statement in ("UPDATE person SET id = id + 10", "DELETE FROM person WHERE id = 11", "TRUNCATE person CASCADE"):
        db.sql(statement)
        seen = replayed(db, "person", "card")
    assert seen[-2:] == [("truncate", None)] * 2


@pytest.mark.parametrize("key", ["3 - id", "id + 1"])
def test_keys_that_swap_or_shift_replay_as_a_set(db, key):
    db.audit(columns="id int PRIMARY KEY DEFERRABLE, name text")
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'b')")
    db.sql(f"UPDATE person SET id = {key}")
    assert len(replayed(db)) == 4
    assert len({entry["statement"] for entry in db.entries()[2:]}) == 1


@pytest.mark.parametrize("take", ["INSERT INTO person VALUES (1, 'new')", "UPDATE person SET id = 1 WHERE id = 2"])
def test_a_deferred_key_is_taken_before_another_transaction_frees_it(db, take):
    db.audit(columns="id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, name text")
    db.sql("INSERT INTO person VALUES (1, 'old'), (2, 'other')")
    db.flush()
    taker, obstacle = db.connect(), db.connect()
    # The worker waits with an earlier entry, so that the two transactions are sealed in one round.
    obstacle.sql("BEGIN; LOCK audit.entry, audit.segment IN SHARE MODE")
    db.sql("INSERT INTO person VALUES (3, 'first')")
    wait_until(lambda: db.rows("SELECT FROM pg_locks WHERE locktype = 'relation' AND NOT granted"))
    taker.sql(f"BEGIN; {take}")
    db.sql("DELETE FROM person WHERE id = 1")
    taker.sql("COMMIT")
    unsealed = db.rows("SELECT place, statement, method FROM audit.queued ORDER BY place")
    obstacle.sql("COMMIT")
    assert replayed(db)[-2] == ("unlink", 1)
    sealed = db.rows("SELECT seq, statement, method FROM audit.log WHERE seq >= %s ORDER BY seq", unsealed[0][0])
    assert sealed == unsealed


def test_a_deferred_key_that_was_rolled_back_leaves_nothing(db):
    db.audit(columns="id int PRIMARY KEY DEFERRABLE, name text")
    db.sql("BEGIN; SAVEPOINT a; INSERT INTO person VALUES (1, 'gone'); ROLLBACK TO a; COMMIT")
    assert replayed(db) == []
    assert db.rows("SELECT FROM audit.pending") == []


def test_one_statement_deletes_a_key_and_inserts_it_again(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    db.sql("WITH gone AS (DELETE FROM person RETURNING id) INSERT INTO person SELECT id, 'b' FROM gone")
    assert replayed(db) == [("create", 1), ("unlink", 1), ("create", 1)]


def test_a_truncate_keeps_its_place_in_the_transaction(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a'); TRUNCATE person; INSERT INTO person VALUES (1, 'b')")
    assert replayed(db) == [("create", 1), ("truncate", None), ("create", 1)]


def test_rollbacks_and_savepoints_leave_no_entry(db):
    db.audit()
    db.sql("BEGIN; INSERT INTO person VALUES (9, 'gone'); ROLLBACK")
    db.fails("23505", "INSERT INTO person VALUES (8, 'gone'), (8, 'gone')")
    db.sql("""
        BEGIN; SAVEPOINT a; INSERT INTO person VALUES (7, 'gone'); ROLLBACK TO a;
        INSERT INTO person VALUES (1, 'a');
        SAVEPOINT b; UPDATE person SET name = 'b'; RELEASE b;
        DO $$ BEGIN DELETE FROM person; RAISE 'undo'; EXCEPTION WHEN raise_exception THEN END $$;
        UPDATE person SET name = 'c'; COMMIT""")
    assert replayed(db) == [("create", 1), ("write", 1), ("write", 1)]
    assert len({entry["txid"] for entry in db.entries()}) == 1


def test_a_prepared_transaction_counts_only_once_it_commits(new_cluster):
    cluster = new_cluster()
    db = cluster.create_db()
    db.audit()
    for key, name in enumerate(["kept", "undone"], 1):
        db.sql(f"BEGIN; INSERT INTO person VALUES ({key}); PREPARE TRANSACTION '{name}'")
    db.sql("INSERT INTO person VALUES (3)")
    assert replayed(db) == [("create", 3)]
    cluster.crash()
    cluster.start()
    db.reconnect()
    db.flush()
    db.sql("ROLLBACK PREPARED 'undone'")
    db.sql("COMMIT PREPARED 'kept'")
    # No flush and no further write: the commit itself has to reach the worker.
    wait_until(lambda: db.one("SELECT count(seq) FROM audit.log WHERE res_id = '1'"), "the entry to be sealed")
    assert replayed(db) == [("create", 3), ("create", 1)]


def test_a_transaction_that_starts_first_and_commits_last_is_not_skipped(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    slow = db.connect()
    slow.sql("BEGIN; INSERT INTO person VALUES (0, 'slow')")
    for start in range(1, 3000, 1000):
        db.sql("INSERT INTO person SELECT generate_series(%s, %s)", start, start + 999)
        db.flush()
    slow.sql("COMMIT")
    assert db.changes()[-1][:2] == ("create", 0)
    assert_replays(check_chain(read_lines(file)), db, "person")


def test_an_older_transaction_changes_a_row_after_a_younger_one(new_cluster):
    # With no worker, both transactions are sealed together, where their ids suggest the wrong order.
    db = new_cluster(preload=False).create_db()
    db.audit()
    older = db.connect()
    older.sql("BEGIN; INSERT INTO person VALUES (1, 'older')")
    db.sql("INSERT INTO person VALUES (2, 'younger')")
    older.sql("UPDATE person SET name = 'older' WHERE id = 2; COMMIT")
    assert replayed(db) == [("create", 2), ("create", 1), ("write", 2)]


def test_an_entry_shows_at_once_and_is_numbered_after_the_commit(db):
    db.audit()
    query = "SELECT seq, hash FROM audit.log WHERE model = 'public.person'"
    with db.transaction():
        db.sql("INSERT INTO person VALUES (1)")
        assert db.one(query) == (None, None)
    wait_until(lambda: all(db.one(query)), "the entry to be sealed")


def test_concurrent_writers_of_the_same_rows_replay(db):
    db.audit(columns="id int PRIMARY KEY, n int")

    def write(seed, writer):
        chance = random.Random(seed)
        for _ in range(150):
            with writer.transaction():
                # Keys are locked in rising order, so that there is no deadlock to wait out.
                for key in sorted(chance.sample(range(8), 3)):
                    upsert = "INSERT INTO person VALUES (%s, 0) ON CONFLICT (id) DO UPDATE SET n = person.n + 1"
                    writer.sql("DELETE FROM person WHERE id = %s" if chance.random() < 0.3 else upsert, key)
                if chance.random() < 0.2:
                    raise psycopg.Rollback

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, range(4), [db.connect() for _ in range(4)]))
    assert len(replayed(db)) > 500
    runs = [txid for txid, _ in groupby(entry["txid"] for entry in check_chain(db.lines()))]
    assert len(runs) == len(set(runs)), "a transaction's entries are not adjacent"


def test_small_transactions_share_runs_of_bounded_length(new_cluster):
    db = new_cluster(preload=False).create_db()
    db.audit()
    db.sql("DO $$ BEGIN FOR n IN 1..2100 LOOP INSERT INTO person VALUES (n); COMMIT; END LOOP; END $$")
    db.flush()
    runs = db.column("SELECT run FROM audit.sealed WHERE model = 'public.person' AND run IS NOT NULL ORDER BY seq")
    assert sum(runs) == 2100 and len(runs) <= 6 and max(runs) == 512
    assert db.one("SELECT ok FROM audit_verify()")


def test_a_trigger_updates_a_row_that_copy_has_frozen(db):
    db.audit()
    db.sql("""CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN UPDATE person SET name = 'touched' WHERE id = new.id; RETURN NULL; END $$;
        CREATE TRIGGER ahead AFTER INSERT ON person FOR EACH ROW EXECUTE FUNCTION touch()""")
    db.cluster.psql("BEGIN; TRUNCATE person; COPY person FROM STDIN FREEZE;\n1\ta\n2\tb\n\\.\nCOMMIT", database=db.name)
    assert [change[:2] for change in db.changes()[1:]] == [("create", 1), ("create", 2), ("write", 1), ("write", 2)]
