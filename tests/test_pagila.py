"""Replays the file of the public Pagila sample database, which is not part of the project.

Put pagila-tables.sql.gz and pagila-rows.sql.gz in ../shared/data, or in the folder that AUDIT_TEST_DATA names.
"""

import gzip
import os
from collections import Counter
from pathlib import Path

import pytest

from harness import CHECKOUT, assert_replays, check_chain, read_lines

DATA = Path(os.environ.get("AUDIT_TEST_DATA", CHECKOUT.parent / "shared" / "data"))
pytestmark = pytest.mark.skipif(not (DATA / "pagila-rows.sql.gz").exists(), reason=f"no Pagila in {DATA}")
CHANGES = [
    "UPDATE film SET title = title || ' II', rating = 'R', special_features = special_features || '{Extra}'"
    " WHERE film_id % 5 = 0",
    "UPDATE actor SET actor_id = actor_id + 1000 WHERE actor_id % 10 = 0",
    "UPDATE customer SET email = NULL, activebool = NOT activebool WHERE customer_id % 3 = 0",
    "UPDATE staff SET picture = sha256(username::bytea) WHERE staff_id < 100",
    "UPDATE payment SET amount = amount * 1.1 WHERE payment_id % 20 = 0",
    "UPDATE payment SET payment_date = (SELECT min(payment_date) FROM payment) WHERE payment_id % 50 = 1",
    "DELETE FROM payment WHERE payment_id % 30 = 7",
    "DELETE FROM film_actor WHERE film_id % 7 = 0",
]


def script(name):
    return gzip.decompress((DATA / f"pagila-{name}.sql.gz").read_bytes()).decode()


def test_pagila_is_loaded_under_the_first_release_upgraded_changed_and_replayed(earlier):
    db = earlier.cluster().create_db()
    file = db.write_to(db.cluster.folder / "audit.jsonl")
    db.cluster.psql(script("tables"), database=db.name)
    tables = db.column("""SELECT relname FROM pg_class
        WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition""")
    assert len(tables) == 15
    for table in tables:
        db.add_rule(table)
    db.cluster.psql(script("rows"), database=db.name)
    assert sum(db.one(f"SELECT count(*) FROM {table}") for table in tables) == 49_636
    for number, change in enumerate(CHANGES):
        if number == 2:
            earlier.install_this_version(db)
        elif number == 4:
            db.sql("ALTER EXTENSION audit UPDATE")
        assert db.sql(change).rowcount > 0, change
    db.flush()
    entries = check_chain(read_lines(file))
    assert_replays(entries, db, *tables)
    methods = Counter(entry["method"] for entry in entries if entry["model"].startswith("public."))
    rows = sum(db.one(f"SELECT count(*) FROM {table}") for table in tables)
    assert methods["create"] - methods["unlink"] == rows
    assert db.one("SELECT ok AND entries >= %s FROM audit_verify()", len(entries))
    assert "whole: " in db.cluster.run("audit-trail", "verify", file, "--dsn", db.cluster.dsn(db.name)).stdout
    print(f"Pagila: {len(entries)} lines, {dict(methods)}, replayed into {rows} rows of {len(tables)} tables")
