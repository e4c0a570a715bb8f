"""Values and statements that trip audit triggers up."""

import hashlib
from decimal import Decimal

import pytest

from harness import assert_replays, check_chain, read_jsonl


def test_columns_with_no_equality_operator(db):
    xml = "xml" if db.one("SELECT setting ~ 'with-libxml' FROM pg_config WHERE name = 'CONFIGURE'") else "text"
    db.audit("t", f"id int PRIMARY KEY, doc json, place point, page {xml}, n int")
    db.sql("""INSERT INTO t VALUES (1, '{"a": 1}', '(1,2)', '<a/>', 0)""")
    for change in ("n = 1", "doc = '[2]'", "place = '(3,4)'", "page = '<b/>'", "doc = '[2]', place = '(3,4)'"):
        db.sql(f"UPDATE t SET {change}")
    assert [new for *_, new in db.changes()[1:]] == [{"n": 1}, {"doc": [2]}, {"place": "(3,4)"}, {"page": "<b/>"}]


def test_text_stays_text_and_every_digit_is_kept(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit("t", "id int PRIMARY KEY, word text, long numeric, nan numeric, far float8, never timestamptz")
    long = "1234567890123456789012345678901234567890.123456789012345678900"
    db.sql("INSERT INTO t VALUES (1, '12e9999999999', %s, 'NaN', 'infinity', 'infinity')", long)
    expected = {
        "id": 1,
        "word": "12e9999999999",
        "long": Decimal(long),
        "nan": "NaN",
        "far": "Infinity",
        "never": "infinity",
    }
    assert db.changes() == [("create", 1, None, expected)]
    assert long in file.read_text()
    assert_replays(read_jsonl(file), db, "t")


def test_a_jsonb_object_is_an_object_both_times(db):
    db.audit("t", "id int PRIMARY KEY, doc jsonb")
    db.sql("""INSERT INTO t VALUES (1, '{"a": 1}'); UPDATE t SET doc = doc || '{"b": [2]}'""")
    assert db.changes() == [
        ("create", 1, None, {"id": 1, "doc": {"a": 1}}),
        ("write", 1, {"doc": {"a": 1}}, {"doc": {"a": 1, "b": [2]}}),
    ]


def test_json_that_jsonb_cannot_hold_is_recorded_as_its_text(db):
    db.audit("t", "id int PRIMARY KEY, doc json")
    documents = [r'{"a": "\u0000"}', r'"\ud800"', "[1e9999999999]"]
    for number, document in enumerate(documents):
        db.sql("INSERT INTO t VALUES (%s, %s)", number, document)
    assert [new["doc"] for *_, new in db.changes()] == documents
    check_chain(db.lines())


def test_the_deepest_json_that_a_table_takes_is_recorded(db):
    db.audit("t", "id int PRIMARY KEY, doc json, bin jsonb")
    db.sql("INSERT INTO t SELECT 1, d::json, d::jsonb FROM concat(repeat('[', 5000), repeat(']', 5000)) d")
    db.flush()
    assert db.one("SELECT new_values ?& '{doc,bin}' AND seq > 0 FROM audit.log WHERE model = 'public.t'")


def test_the_order_of_an_array_counts(db):
    db.audit("t", "id int PRIMARY KEY, tags text[]")
    db.sql("INSERT INTO t VALUES (1, '{a}'); UPDATE t SET tags = '{a,b}'; UPDATE t SET tags = '{b,a}'")
    assert db.changes()[1:] == [
        ("write", 1, {"tags": ["a"]}, {"tags": ["a", "b"]}),
        ("write", 1, {"tags": ["a", "b"]}, {"tags": ["b", "a"]}),
    ]


def test_null_and_empty_differ(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, NULL)")
    for value in (None, "", "", None):
        db.sql("UPDATE person SET name = %s", value)
    assert [new for *_, new in db.changes()[1:]] == [{"name": ""}, {"name": None}]


def test_a_generated_column_is_listed_with_its_input(db):
    db.audit("t", "id int PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (n * 2) STORED")
    db.sql("INSERT INTO t VALUES (1, 1); UPDATE t SET n = 5")
    assert db.changes()[1] == ("write", 1, {"n": 1, "twice": 2}, {"n": 5, "twice": 10})


@pytest.mark.parametrize("storage", ["EXTENDED", "EXTERNAL"])
def test_rewriting_a_large_value_unchanged_is_no_change(db, storage):
    db.audit("t", "id int PRIMARY KEY, body text, n int")
    db.sql(f"ALTER TABLE t ALTER body SET STORAGE {storage}")
    db.sql("INSERT INTO t SELECT 1, string_agg(md5((i / 9)::text), ''), 0 FROM generate_series(1, 9000) i")
    db.sql("UPDATE t SET body = body || ''")
    db.sql("UPDATE t SET n = 1")
    assert db.changes()[1:] == [("write", 1, {"n": 0}, {"n": 1})]
    db.sql("DELETE FROM t")
    assert_replays(db.entries(), db, "t")


def test_two_updates_in_one_function_have_one_txid_and_two_times(db):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    db.sql("DO $$ BEGIN UPDATE person SET name = 'b'; UPDATE person SET name = 'c'; END $$")
    _, first, second = db.entries()
    assert [first["new_values"], second["new_values"]] == [{"name": "b"}, {"name": "c"}]
    assert first["txid"] == second["txid"]
    assert first["ts"] < second["ts"] <= second["tx_ts"] == first["tx_ts"]
    assert first["statement"] < second["statement"]


def test_upserts_merge_and_copy_record_only_what_happened(db):
    db.audit()
    with db.conn.cursor().copy("COPY person FROM STDIN") as copy:
        copy.write("1\ta\n2\tb\n")
    db.sql("INSERT INTO person VALUES (1, 'x'), (3, 'c') ON CONFLICT DO NOTHING")
    db.sql("INSERT INTO person VALUES (1, 'A'), (2, 'b') ON CONFLICT (id) DO UPDATE SET name = excluded.name")
    db.sql("""
        MERGE INTO person USING generate_series(1, 4) n ON id = n
        WHEN MATCHED AND n = 1 THEN DO NOTHING WHEN MATCHED AND n = 2 THEN UPDATE SET name = 'B'
        WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (n, 'd')""")
    seen = [change[:2] for change in db.changes()]
    assert seen[:4] == [("create", 1), ("create", 2), ("create", 3), ("write", 1)]
    assert sorted(seen[4:]) == [("create", 4), ("unlink", 3), ("write", 2)]
    assert_replays(db.entries(), db, "person")


@pytest.mark.parametrize("key", ["PRIMARY KEY", ""])
def test_a_masked_value_is_stored_nowhere(db, folder, key):
    file = db.write_to(folder / "audit.jsonl")
    db.audit(columns=f"id int {key}, pin text, n int", rule="mask => '{pin}'")
    db.sql("INSERT INTO person VALUES (1, 'hush-one', 0)")
    for change in ("pin = 'hush-two'", "pin = 'hush-two'", "n = 1", "pin = NULL"):
        db.sql(f"UPDATE person SET {change}")
    db.sql("DELETE FROM person")
    masked = {"pin": "[masked]"}
    assert [change[2:] for change in db.changes()] == [
        (None, {"id": 1, "n": 0, **masked}),
        (masked, masked),
        ({"n": 0}, {"n": 1}),
        (masked, masked),
        ({"id": 1, "n": 1, **masked}, None),
    ]
    db.sql("CHECKPOINT")
    own = db.column("SELECT pg_relation_filepath(oid) FROM pg_class WHERE relnamespace = 'audit'::regnamespace")
    paths = [file, db.cluster.log_path, *(db.cluster.data / path for path in own if path)]
    assert [path for path in paths if b"hush-" in path.read_bytes()] == []
    assert "hush-" not in str(db.notices)


def test_awkward_names_work_in_every_function(db):
    table = '"Sales EU"."Order-Line"'
    db.sql('CREATE SCHEMA "Sales EU"')
    columns = '"Line id" int PRIMARY KEY, "a""b\\c" text, "Größe, net" int, "x\'; --" int'
    db.audit(table, columns, """mask => ARRAY['Größe, net'], exclude => ARRAY['x''; --']""")
    db.sql("SELECT audit_disable_rule(%s), audit_enable_rule(%s)", table, table)
    db.sql(f"INSERT INTO {table} VALUES (1, 'x', 2, 3)")
    db.sql("SELECT audit_log_action('approve', %s, 1)", table)
    db.sql("SELECT audit_remove_rule(%s)", table)
    assert db.changes(table) == [
        ("create", 1, None, {"Line id": 1, 'a"b\\c': "x", "Größe, net": "[masked]"}),
        ("approve", 1, None, None),
    ]


def test_changing_part_of_a_composite_key_records_both_keys(db):
    db.audit("t", "a int, b text, n int, PRIMARY KEY (a, b)")
    db.sql("INSERT INTO t VALUES (1, 'x', 0); UPDATE t SET b = 'y'")
    assert db.changes()[1] == ("write", {"a": 1, "b": "y"}, {"b": "x"}, {"b": "y"})
    [write] = [e for e in check_chain(db.lines()) if e["model"] == "public.t" and e["method"] == "write"]
    assert write["old_res_id"] == {"a": 1, "b": "x"}


def test_a_key_may_be_as_long_as_its_index_allows(db):
    db.audit("t", "id text PRIMARY KEY")
    keys = ["".join(hashlib.sha256(bytes([i])).hexdigest() for i in range(43))[:2690], "k" * 100_000]
    for key in keys:
        db.sql("INSERT INTO t VALUES (%s)", key)
    assert [entry["res_id"] for entry in db.entries()] == keys
    check_chain(db.lines())


def test_a_row_of_seventeen_16_mb_values_is_recorded_and_sealed(db):
    size = 16 * 2**20
    db.audit("t", "id int PRIMARY KEY, small text" + "".join(f", c{i} text COMPRESSION pglz" for i in range(17)))
    db.sql(f"INSERT INTO t SELECT 1, 'kept'{', v' * 17} FROM repeat('x', {size}) v")
    [(_, _, _, new)] = db.changes()
    assert (new.pop("id"), new.pop("small"), len(new)) == (1, "kept", 17)
    withheld = [value for value in new.values() if value != "x" * size]
    assert len(withheld) >= 15
    assert {value["withheld"] for value in withheld} == {"size"}


def test_past_max_entry_bytes_the_largest_value_becomes_its_size_and_hash(db):
    db.set(max_entry_bytes=100_000)
    db.audit("t", "id int PRIMARY KEY, large text, medium text")
    large, medium = "l" * 90_000, "m" * 30_000
    db.sql("INSERT INTO t VALUES (1, %s, %s)", large, medium)
    [(_, _, _, new)] = db.changes()
    assert new["medium"] == medium
    as_json = f'"{large}"'.encode()
    assert new["large"] == {"withheld": "size", "bytes": len(as_json), "sha256": hashlib.sha256(as_json).hexdigest()}
    check_chain(db.lines())


def test_a_users_cast_to_json_is_never_run(db):
    db.sql("""
        CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE pair AS (m mood, n int);
        CREATE FUNCTION refuse(mood) RETURNS json LANGUAGE plpgsql AS $$ BEGIN RAISE 'the cast ran'; END $$;
        CREATE CAST (mood AS json) WITH FUNCTION refuse""")
    db.audit("t", "id mood PRIMARY KEY, list mood[], nested pair")
    db.sql("INSERT INTO t VALUES ('calm', '{calm}', '(calm,1)')")
    assert db.changes() == [("create", "calm", None, {"id": "calm", "list": ["calm"], "nested": {"m": "calm", "n": 1}})]


def test_a_changed_type_shows_in_an_open_connection(db):
    db.sql("CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE pair AS (a int, b int)")
    db.audit("t", "id int PRIMARY KEY, m mood, p pair")
    db.sql("INSERT INTO t VALUES (1, 'calm', (1, 2))")
    db.connect().sql("""
        ALTER TYPE mood RENAME VALUE 'calm' TO 'still'; ALTER TYPE pair DROP ATTRIBUTE a, ADD ATTRIBUTE c text""")
    db.sql("DELETE FROM t")
    assert db.changes()[1][2] == {"id": 1, "m": "still", "p": {"b": 2, "c": None}}


@pytest.mark.parametrize("layer", ["CREATE DOMAIN t{1} AS t{0}[]", "CREATE TYPE t{1} AS (inner_one t{0})"])
def test_a_value_that_is_nested_too_deeply_has_a_stand_in(db, layer):
    depth = 10_800 if "DOMAIN" in layer else 1_100
    wrap = "ARRAY[v]::t{1}" if "DOMAIN" in layer else "ROW(v)::t{1}"
    db.sql("CREATE DOMAIN t0 AS int; CREATE TABLE deep AS SELECT 1::t0 AS v")
    for start in range(0, depth, 100):
        value = "v"
        for level in range(start, start + 100):
            value = wrap.format(level, level + 1).replace("v", value)
        layers = "; ".join(layer.format(level, level + 1) for level in range(start, start + 100))
        db.sql(f"{layers}; CREATE TABLE deeper AS SELECT {value} AS v FROM deep; DROP TABLE deep")
        db.sql("ALTER TABLE deeper RENAME TO deep")
    db.audit(columns=f"id int PRIMARY KEY, v t{depth}")
    db.sql("INSERT INTO person SELECT 1, v FROM deep")
    assert db.entries()[0]["new_values"]["v"]["withheld"] == "size"
    check_chain(db.lines())


@pytest.mark.parametrize("encoding", ["UTF8", "EUC_JP"])
def test_text_that_the_server_would_not_read_back_is_escaped(db, encoding):
    spelled = r"a\x00\xff\xc3"
    db = db.cluster.create_db("odd", f"TEMPLATE template0 ENCODING {encoding}")
    db.sql("CREATE CAST (bytea AS text) WITHOUT FUNCTION; CREATE TYPE span AS RANGE (SUBTYPE = text)")
    db.audit(columns="id text PRIMARY KEY, many text[], doc jsonb, spans span_multirange")
    odd = r"'\x6100ffc3'::bytea::text"
    db.sql(f"SELECT FROM set_config('audit.user_login', {odd.replace('00', '')}, false)")
    high = r"'\xff'::bytea::text"
    db.sql(f"INSERT INTO person VALUES ({odd}, ARRAY[{odd}], to_jsonb({high}), span_multirange(span('', {high})))")
    db.sql(f"SELECT audit_log_action({odd}, 'person', NULL); DELETE FROM person")
    created, action, _ = db.entries()
    assert created["new_values"] == {"id": spelled, "many": [spelled], "doc": r"\xff", "spans": r'{["",\xff)}'}
    assert (created["res_id"], action["action"]) == (spelled, spelled)
    assert created["user_login"] == spelled.replace(r"\x00", "")
    copy = db.cluster.create_db("copy", f"TEMPLATE template0 ENCODING {encoding}", extension=False)
    db.cluster.psql(db.cluster.run("pg_dump", db.name).stdout, database="copy")
    assert copy.one("SELECT ok FROM audit_verify()")
