"""Where a key takes another meaning, history and erasure join no two records, and say what they did not reach."""

import pytest

from harness.past import assert_whole

NAMES = "SELECT new_values ->> 'name' FROM audit_history('person', %s)"
ERASE = "SELECT audit_erase('person', %s, 'asked')"
ERASE_BY_ENTRY = "SELECT audit_erase('person', l, 'asked') FROM audit.log l WHERE new_values ->> 'name' = %s"
REKEY = "ALTER TABLE person DROP CONSTRAINT person_pkey, ADD PRIMARY KEY"
SWAP = "ALTER TABLE person ALTER id TYPE int USING 3 - id"


@pytest.fixture
def pair(db):
    db.audit(columns="id int PRIMARY KEY, no int, name text")
    db.sql("INSERT INTO person VALUES (1, 2, 'ann'), (2, 1, 'bob')")
    return db


def names_left(db):
    return [entry["new_values"]["name"] for entry in db.entries() if "new_values" in entry]


def warned(db, text):
    found = any(text in notice for notice in db.notices)
    db.notices.clear()
    return found


@pytest.mark.parametrize(
    "change",
    [
        f"{REKEY} (no)",
        SWAP,
        "ALTER TABLE person ALTER id TYPE bigint USING no",
        'ALTER TABLE person ALTER "id" TYPE bigint USING "id" * -1 + 3',
        "ALTER TABLE person ALTER id TYPE bigint USING id /* ; */ % 2 + 1",
        "ALTER TABLE person ALTER id TYPE int USING 3 - id, ALTER no TYPE bigint USING no",
        "ALTER TABLE person ALTER id TYPE bigint USING id::bigint % 2 + 1",
        f"DO $$ BEGIN EXECUTE replace('{SWAP.replace('USING', '?')}', '?', 'US' || 'ING'); END $$",
        f"SELECT audit_remove_rule('person'); {SWAP}; SELECT audit_add_rule('person')",
        f"SELECT audit_remove_rule('person'); {REKEY} (no); SELECT audit_add_rule('person')",
    ],
)
def test_a_key_that_now_names_another_record(pair, change):
    db = pair
    db.sql(change)
    db.sql("UPDATE person SET name = 'anne' WHERE name = 'ann'")
    assert db.column(NAMES, 2) == ["anne"]
    assert warned(db, "earlier entries")
    assert db.one(ERASE, 2) == 1
    assert warned(db, "earlier entries")
    assert names_left(db) == ["ann", "bob"]
    assert db.one(ERASE_BY_ENTRY, "ann") == 1
    assert warned(db, "later entries")
    assert names_left(db) == ["bob"]
    assert_whole(db)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("numeric", "int"),
        ("numeric(3, 1)", "numeric USING id::int"),
        ("numeric", "numeric(3)"),
        ("text", "varchar(1) USING id::varchar(1)"),
    ],
)
@pytest.mark.parametrize("table", ["person", "parent"])
def test_a_cast_that_loses_something_joins_no_two_records(db, old, new, table):
    db.audit(columns=f"id {old} PRIMARY KEY, name text")
    if table == "parent":
        db.sql(
            f"CREATE TABLE parent (gone int, id {old}); ALTER TABLE parent DROP gone; ALTER TABLE person INHERIT parent"
        )
    gone, stays = ("2", "2b") if old == "text" else ("2", "1.6")
    db.sql(
        "INSERT INTO person VALUES (%s, 'ann'); DELETE FROM person; INSERT INTO person VALUES (%s, 'bob')", gone, stays
    )
    db.sql(f"ALTER TABLE {table} ALTER id TYPE {new}")
    assert db.one(ERASE, 2) == 0
    assert warned(db, "earlier entries")
    assert names_left(db) == ["ann", "bob"]


@pytest.mark.parametrize(
    "change",
    [
        "id TYPE bigint",
        'id TYPE bigint USING "id"::bigint',
        "id TYPE text USING CAST(person.id AS numeric)::text",
        "no TYPE int USING no + 1",
        "id TYPE bigint, ALTER no TYPE int USING no + 1",
        "id TYPE bigint -- and no TYPE with USING id + 1",
    ],
)
def test_a_rewrite_that_keeps_the_keys_keeps_the_history(pair, change):
    pair.sql(f"ALTER TABLE person ALTER {change}")
    assert pair.column(NAMES, 1) == ["ann"]
    assert pair.notices == []


def test_a_record_made_since_gets_no_warning(pair):
    pair.sql(f"{REKEY} (no); INSERT INTO person VALUES (7, 7, 'cy')")
    assert pair.column(NAMES, 7) == ["cy"]
    assert pair.one(ERASE, 7) == 1
    assert pair.notices == []


@pytest.mark.parametrize(
    ("change", "key"),
    [
        (f"{REKEY} (no, id)", '{"no": 2, "id": 1}'),
        ("ALTER TABLE person ALTER id TYPE uuid USING lpad(id::text, 32, '0')::uuid", "1".zfill(32)),
        ("ALTER TABLE person ALTER id TYPE numeric(5, 2)", 1),
        ("SELECT audit_add_rule('person', log_write => false); UPDATE person SET id = id + 10", 11),
    ],
)
def test_entries_under_a_former_key_are_reached_by_one_of_them(pair, change, key):
    db = pair
    db.sql(change)
    db.sql("DELETE FROM person WHERE name = 'ann'")
    assert db.one(ERASE, key) == 1
    assert warned(db, "earlier entries")
    history = "SELECT h.res_id FROM audit.log l, audit_history('person', l) h WHERE l.new_values ->> 'name' = 'ann'"
    assert db.column(history) == [1]
    assert db.one(ERASE_BY_ENTRY, "ann") == 1
    assert names_left(db) == ["bob"]


def test_an_entry_from_before_the_table_had_a_key(db):
    db.audit(columns="id int, name text")
    db.sql("INSERT INTO person VALUES (1, 'ann'), (2, 'bob'); ALTER TABLE person ADD PRIMARY KEY (id)")
    db.flush()
    assert db.one(ERASE, 1) == 0
    assert warned(db, "earlier entries")
    assert db.one(ERASE_BY_ENTRY, "ann") == 1
    assert names_left(db) == ["bob"]


def test_only_a_records_entry_of_that_table_names_a_record(pair):
    pair.audit("other")
    pair.sql("INSERT INTO other VALUES (1); TRUNCATE person")
    for entry in pair.log("model <> 'public.person' OR res_id IS NULL"):
        pair.fails("22023", "SELECT audit_erase('person', l, 'asked') FROM audit.log l WHERE seq = %s", entry["seq"])


@pytest.mark.parametrize(
    ("key", "stored", "asked"),
    [
        ("id citext PRIMARY KEY", "'Ann'", "ann"),
        ("id numeric PRIMARY KEY", "3.0", 3),
        ("id numeric, part int DEFAULT 1, PRIMARY KEY (id, part)", "3.0", '{"id": 3, "part": 1}'),
    ],
)
def test_an_id_finds_the_equal_key_of_a_live_row(db, key, stored, asked):
    db.sql("CREATE EXTENSION citext")
    db.audit(columns=f"name text, {key}")
    db.sql(f"INSERT INTO person VALUES ('ann', {stored})")
    assert db.column(NAMES, asked) == ["ann"]
    assert db.one(ERASE, asked) == 1
    assert db.notices == []
    db.sql("DELETE FROM person")
    assert db.one(ERASE, asked) == 0
    assert warned(db, "nothing was erased")


@pytest.mark.parametrize("ruled", [True, False])
@pytest.mark.parametrize(("key", "asked"), [("id", "a"), ("id, part", '{"id": "a", "part": 1}')])
def test_a_label_that_now_names_another_record(db, key, asked, ruled):
    db.sql("CREATE TYPE letter AS ENUM ('a', 'b')")
    db.audit(columns=f"id letter, name text, part int DEFAULT 1, PRIMARY KEY ({key})")
    db.sql("INSERT INTO person VALUES ('a', 'ann'), ('b', 'bob')")
    created, before = db.entries()[0]["seq"], db.one("SELECT now()")
    if not ruled:
        db.sql("SELECT audit_remove_rule('person')")
    db.sql("ALTER TYPE letter RENAME VALUE 'a' TO 'c'; ALTER TYPE letter RENAME VALUE 'b' TO 'a'")
    db.add_rule("person")
    db.sql("UPDATE person SET name = 'bobby' WHERE name = 'bob'")
    assert db.column(NAMES, asked) == ["bobby"]
    assert warned(db, "earlier entries")
    db.fails("55000", "SELECT audit_revert(%s)", created)
    db.fails("22P02", "SELECT * FROM audit_as_of(NULL::person, %s)", before, match="enum letter")
    assert db.one(ERASE, asked) == 1
    assert names_left(db) == ["ann", "bob"]


def test_a_renamed_label_outside_the_key_keeps_the_history(db):
    db.sql("CREATE TYPE letter AS ENUM ('a')")
    db.audit(columns="id int PRIMARY KEY, name text, grade letter")
    db.sql("INSERT INTO person VALUES (1, 'ann', 'a'); ALTER TYPE letter RENAME VALUE 'a' TO 'b'")
    assert db.column(NAMES, 1) == ["ann"]
    assert db.notices == []
