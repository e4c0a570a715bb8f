"""Random DDL and writes in several connections. Each table then equals its replay, or an entry marks a break."""

import os
import random
from collections import Counter

import psycopg
import pytest

from harness import check_chain
from harness.follow import Follower
from harness.past import assert_whole

COLUMNS = "id int PRIMARY KEY, a int, b text, place place, mood mood"
SETUP = f"""
    CREATE TYPE place AS (x int, y int); CREATE TYPE mood AS ENUM ('m0');
    CREATE TABLE plain ({COLUMNS}); CREATE TABLE keyless (id int, a int);
    CREATE TABLE parent ({COLUMNS}); CREATE TABLE child () INHERITS (parent);
    CREATE TABLE tree ({COLUMNS}) PARTITION BY RANGE (id);
    CREATE TABLE part0 PARTITION OF tree FOR VALUES FROM (0) TO (10);
    CREATE TABLE part1 PARTITION OF tree FOR VALUES FROM (10) TO (20) PARTITION BY RANGE (id);
    CREATE TABLE leaf PARTITION OF part1 FOR VALUES FROM (10) TO (20);
    CREATE TABLE part2 ({COLUMNS});
    SELECT audit_add_rule(name) FROM unnest('{{plain,keyless,parent,child,tree,part2}}'::regclass[]) name"""
TABLES = ["plain", "keyless", "parent", "child", "tree", "tree", "part0", "part1", "part2"]
WRITES = [
    "INSERT INTO {t} (id) SELECT generate_series({n}, {n} + 4) ON CONFLICT DO NOTHING",
    "INSERT INTO {t} (id) SELECT generate_series({n} / 2, {n}) ON CONFLICT DO NOTHING",
    "INSERT INTO {t} (id, {c}) VALUES ({n}, '1') ON CONFLICT (id) DO UPDATE SET {c} = '{n}'",
    "UPDATE {t} SET {c} = '{n}' WHERE id % 3 = {k}",
    "UPDATE {t} SET id = {m} WHERE id = {n}",
    "UPDATE {t} SET place.x = {n}, mood = enum_first(mood) WHERE id > {n}",
    "DELETE FROM {t} WHERE id % 7 = {k}",
    "MERGE INTO {t} USING generate_series({n}, {n} + 2) n ON id = n WHEN MATCHED THEN DELETE"
    " WHEN NOT MATCHED THEN INSERT (id) VALUES (n)",
]
DDL = [
    "TRUNCATE {t}",
    "ALTER TABLE {t} ADD {c} int",
    "ALTER TABLE {t} ADD {c} text DEFAULT '{n}'",
    "ALTER TABLE {t} ADD {c} int DEFAULT random() * 9",
    "ALTER TABLE {t} DROP {c}",
    "ALTER TABLE {t} DROP {c}, ADD {c} int DEFAULT {n}",
    "ALTER TABLE {t} RENAME {c} TO {d}",
    "ALTER TABLE {t} ALTER {c} TYPE varchar",
    "ALTER TABLE {t} ALTER {c} TYPE int USING {n}",
    "ALTER TABLE {t} ALTER id TYPE bigint USING 29 - id",
    "ALTER TABLE {t} DROP CONSTRAINT {t}_pkey",
    "ALTER TABLE {t} ADD PRIMARY KEY (id)",
    "ALTER TABLE {t} DISABLE TRIGGER ALL; DELETE FROM {t} WHERE id = {n}; ALTER TABLE {t} ENABLE TRIGGER ALL",
    "ALTER TABLE child NO INHERIT parent",
    "ALTER TABLE child INHERIT parent",
    "ALTER TABLE tree DETACH PARTITION part{k}",
    "ALTER TABLE tree DETACH PARTITION part{k} CONCURRENTLY",
    "ALTER TABLE tree DETACH PARTITION part{k} FINALIZE",
    "ALTER TABLE tree ATTACH PARTITION part{k} FOR VALUES FROM ({k}0) TO ({k}0 + 10)",
    "CREATE TABLE part{k} PARTITION OF tree FOR VALUES FROM ({k}0) TO ({k}0 + 10)",
    "DROP TABLE part{k}",
    "ALTER TYPE place ADD ATTRIBUTE {c} int",
    "ALTER TYPE place DROP ATTRIBUTE {c}",
    "ALTER TYPE mood RENAME VALUE 'm{k}' TO 'm{n}'",
]
CONTROL = ["BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ", "BEGIN ISOLATION LEVEL SERIALIZABLE", "SAVEPOINT s"]
CONTROL += ["ROLLBACK TO s", "ROLLBACK", "COMMIT", "COMMIT", "COMMIT"]


def step(connection, dice, outcomes):
    template = dice.choice(dice.choices([WRITES, DDL, CONTROL], [6, 1.5, 2])[0])
    c, d = dice.sample("abcd", 2)
    numbers = {"n": dice.randrange(30), "m": dice.randrange(30), "k": dice.randrange(3)}
    statement = template.format(t=dice.choice(TABLES), c=c, d=d, **numbers)
    in_transaction = connection.conn.info.transaction_status == psycopg.pq.TransactionStatus.INTRANS
    guarded = in_transaction and template not in CONTROL
    try:
        connection.sql(f"SAVEPOINT step; {statement}" if guarded else statement)
        outcomes["ddl" if template in DDL else "other"] += 1
    except psycopg.Error as error:
        # Most are the server's own refusals, or a lock that another of the connections holds.
        assert not error.sqlstate.startswith("XX") and "audit" not in error.diag.message_primary, (
            f"{statement}: {error}"
        )
        connection.sql("ROLLBACK TO step" if guarded else "ROLLBACK")


@pytest.mark.parametrize("seed", range(int(os.environ.get("AUDIT_TEST_SEEDS", "4"))))
def test_every_table_equals_its_replay_or_has_a_break(db, seed):
    db.sql(SETUP)
    dice, follower, outcomes, head = random.Random(seed), Follower(db), Counter(), 0
    connections = [db.connect(options="-c lock_timeout=10ms") for _ in range(3)]
    for _ in range(25):
        for _ in range(30):
            step(dice.choice(connections), dice, outcomes)
        for connection in dice.sample(connections, 3):
            try:
                connection.sql("COMMIT")
            except psycopg.errors.SerializationFailure:
                outcomes["conflicts"] += 1
        entries = db.log("seq > %s", head)
        head = entries[-1]["seq"] if entries else head
        follower.follow(entries)
        equal, unknown, wrong = follower.compare()
        assert wrong == []
        outcomes.update(equal=len(equal), unknown=len(unknown))
        for table in unknown:
            db.sql("SELECT audit_snapshot(%s)", table)
    assert outcomes["ddl"] > 10 and outcomes["equal"] > 2 * outcomes["unknown"] > 0, outcomes
    assert db.events("tamper") == []
    check_chain(db.lines())
    assert_whole(db)
