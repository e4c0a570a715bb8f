"""audit_history gives one record's entries, whatever became of its table's name and of its key."""

import pytest

from harness import code_blocks


def story(db, res_id, table="person"):
    return db.rows("SELECT coalesce(method, action), res_id FROM audit_history(%s, %s)", table, res_id)


@pytest.fixture(params=["sealed", "unsealed"])
def seal(request, db):
    """Runs a test once on sealed entries, and once in a transaction that stays open."""
    if request.param == "sealed":
        yield db.flush
    else:
        with db.transaction():
            yield lambda: None


def test_a_records_entries_are_those_of_the_log(db):
    db.audit()
    db.audit("other")
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'b'); INSERT INTO other VALUES (1, 'c')")
    db.sql("UPDATE person SET name = 'd'; SELECT audit_log_action('approve', 'person', 1); DELETE FROM person")
    db.flush()
    expected = db.rows("SELECT * FROM audit.log WHERE model = 'public.person' AND res_id = '1' ORDER BY seq")
    assert len(expected) == 4
    assert db.rows("SELECT * FROM audit_history('person', 1)") == expected
    assert db.rows("SELECT * FROM audit_history('person', '1')") == expected
    assert story(db, 3) == story(db, None) == []


def test_unsealed_entries_follow_the_sealed(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a'), (5, 'other')")
    db.flush()
    with db.transaction():
        db.sql("UPDATE person SET id = id + 1")
        db.sql("UPDATE person SET name = 'b'")
        for res_id in (1, 2):
            assert db.rows("SELECT seq IS NULL, new_values FROM audit_history('person', %s)", res_id) == [
                (False, {"id": 1, "name": "a"}),
                (True, {"id": 2}),
                (True, {"name": "b"}),
            ]


def test_every_key_that_a_record_has_had_finds_it_all(db, seal):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    for key in (2, 3, 1, 4):
        db.sql("UPDATE person SET id = %s", key)
    seal()
    whole = [("create", 1), ("write", 2), ("write", 3), ("write", 1), ("write", 4)]
    assert story(db, 1) == story(db, 2) == story(db, 3) == story(db, 4) == whole


def test_a_key_that_passed_to_another_record_names_that_one(db, seal):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'first')")
    db.sql("UPDATE person SET id = 2")
    db.sql("INSERT INTO person VALUES (1, 'second')")
    seal()
    assert story(db, 1) == [("create", 1)]
    assert story(db, 2) == [("create", 1), ("write", 2)]
    assert db.one("SELECT new_values ->> 'name' FROM audit_history('person', 1)") == "second"


def test_records_that_swap_keys_keep_their_own_histories(db, seal):
    db.audit(columns="id int PRIMARY KEY DEFERRABLE, name text")
    db.sql("INSERT INTO person VALUES (1, 'a'), (2, 'b')")
    db.sql("UPDATE person SET id = 3 - id")
    db.sql("UPDATE person SET name = upper(name)")
    seal()
    names = "SELECT new_values ->> 'name' FROM audit_history('person', %s)"
    assert (db.column(names, 2), db.column(names, 1)) == (["a", None, "A"], ["b", None, "B"])


def test_a_record_that_is_deleted_and_made_again_has_one_history(db, seal):
    db.audit()
    for statement in ("INSERT INTO person VALUES (1)", "DELETE FROM person", "INSERT INTO person VALUES (1)"):
        db.sql(statement)
    db.sql("UPDATE person SET id = 2")
    seal()
    assert story(db, 1) == story(db, 2) == [("create", 1), ("unlink", 1), ("create", 1), ("write", 2)]


def test_a_composite_key_is_found_by_its_old_and_new_parts_and_names(db, seal):
    table = '"Sales EU"."Order-Line"'
    db.sql('CREATE SCHEMA "Sales EU"')
    db.audit(table, '"Line id" int, "a""b" text, n int, PRIMARY KEY ("Line id", "a""b")')
    db.sql(f"INSERT INTO {table} VALUES (1, 'x', 0), (2, 'x', 0)")
    db.sql(f"""UPDATE {table} SET "a""b" = 'y'""")
    db.sql(f'ALTER TABLE {table} RENAME "Line id" TO "Größe"')
    db.sql(f"UPDATE {table} SET n = 1")
    seal()
    for key in ('{"Größe": 1, "a\\"b": "x"}', '{"a\\"b": "y", "Größe": "1"}'):
        assert [method for method, _ in story(db, key, table)] == ["create", "write", "write"]


def test_history_follows_a_renamed_table_and_not_its_name(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    db.sql("CREATE SCHEMA old; ALTER TABLE person RENAME TO people; ALTER TABLE people SET SCHEMA old")
    db.sql("UPDATE old.people SET name = 'b'")
    db.audit()
    db.sql("SELECT audit_remove_rule('old.people')")
    assert db.column("SELECT model FROM audit_history('old.people', 1)") == ["public.person", "old.people"]
    assert story(db, 1) == []


def test_a_key_that_changed_from_a_number_to_text(db, seal):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    db.sql("ALTER TABLE person ALTER id TYPE text; UPDATE person SET name = 'b'")
    seal()
    assert story(db, "1") == [("create", 1), ("write", "1")]


def test_jsonb_keys_that_differ_only_in_names_or_quotes_are_different_records(db, seal):
    db.audit(columns="id jsonb PRIMARY KEY")
    keys = ['{"a": 1}', '{"b": 1}', "1", '"1"']
    db.sql("INSERT INTO person SELECT unnest(%s::jsonb[])", keys)
    seal()
    for key in keys:
        assert db.column("SELECT res_id::text FROM audit_history('person', %s::jsonb)", key) == [key]


def test_long_and_awkward_text_keys(db, seal):
    db.audit(columns="id text PRIMARY KEY")
    keys = ["k" * 100_000, "k" * 100_001, 'tab\t"quote"\nline\\', "42", "", "{}"]
    db.sql("INSERT INTO person SELECT unnest(%s::text[])", keys)
    seal()
    assert [story(db, key) for key in keys] == [[("create", key)] for key in keys]


def test_history_goes_on_after_a_dump_and_restore(db):
    db.audit(columns="gone int, id int PRIMARY KEY, name text")
    db.sql("INSERT INTO person VALUES (0, 1, 'a')")
    db.sql("ALTER TABLE person DROP gone")
    then = db.one("SELECT clock_timestamp()")
    db.sql("UPDATE person SET id = 2")
    db.flush()
    copy = db.cluster.create_db("restored", extension=False)
    db.cluster.psql(db.cluster.run("pg_dump", db.name).stdout, database=copy.name)
    copy.sql("UPDATE person SET name = 'b'")
    copy.flush()
    assert story(copy, 1) == [("create", 1), ("write", 2), ("write", 2)]
    assert copy.rows("SELECT * FROM audit_as_of(NULL::person, %s)", then) == [(1, "a")]


def test_only_the_records_own_entries_are_read(db):
    db.audit()
    db.sql("INSERT INTO person SELECT generate_series(1, 20000)")
    db.sql("UPDATE person SET id = -id WHERE id = 7")
    db.flush()
    reader = db.connect()
    with reader.transaction():
        assert story(reader, 7) == [("create", 7), ("write", -7)]
        read = reader.one(
            "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_all_tables WHERE relname = 'segment'"
        )
    assert 0 < read < 50


def test_a_reader_needs_audit_user_and_no_right_on_the_table(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    assert story(db.new_role("auditor", "audit_user"), 1) == [("create", 1)]
    db.new_role("clerk", "ALL ON person").fails("42501", "SELECT audit_history('person', 1)")


def test_a_wrong_table_or_id_is_named(db):
    db.audit("payment", "id int PRIMARY KEY) PARTITION BY RANGE (id")
    db.sql("CREATE TABLE part PARTITION OF payment DEFAULT; CREATE TABLE plain (id int PRIMARY KEY)")
    db.fails("42704", "SELECT audit_history('plain', 1)", match='"public.plain" has never had a rule')
    db.fails("42704", "SELECT audit_history('part', 1)", match='under "public.payment"')
    db.fails("22P02", "SELECT audit_history('payment', 'one')", match="one")


def test_the_manuals_examples(db):
    admin = db.new_role("admin", "audit_manager", "CREATE ON SCHEMA public")

    def follow(page, *headings):
        blocks = [block for heading in headings for block in code_blocks(f"docs/{page}.md", heading, "sql")]
        return db.cluster.psql("".join(blocks), "--no-align", "--username", admin.user, database=db.name)

    printed = follow("history", "A record's history", "Time travel", "Revert", "Chatter", "Snapshots")
    assert "42|New Name" in printed
    [thread] = code_blocks("docs/history.md", "Chatter", "text")
    assert [line.split("|")[1] for line in printed.splitlines() if line.count("|") == 1][-3:] == thread.splitlines()
    follow("retention", "Removing old entries", "Erasing one record")
    assert story(db, 42) == []
