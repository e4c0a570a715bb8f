"""Values that are small where they are stored, and huge as text."""

import hashlib

import pytest

from harness import check_chain
from sandbox.memory import PeakMemory, private_memory

COUNT = 800
NUMBER = b"1" + b"0" * 131071
NUMBERS = f"concat('[', repeat('1e131071,', {COUNT}), '0]')"
ARRAY = f"translate({NUMBERS}, '[]', '{{}}')::numeric[]"
RANGES = f"(SELECT range_agg(numrange(n * 1e131000, n * 1e131000, '[]')) FROM generate_series(1, {COUNT // 2}) n)"
MODEST = 40 * 2**20


def stand_in(pieces):
    digest, size = hashlib.sha256(), 0
    for piece in pieces:
        digest.update(piece)
        size += len(piece)
    return {"withheld": "size", "bytes": size, "sha256": digest.hexdigest()}


def numbers(before=b"", after=b""):
    return [before, b"[", *[NUMBER + b","] * COUNT, b"0]", after]


def ranges():
    for n in range(1, COUNT // 2 + 1):
        bound = b"%d" % n + b"0" * 131000
        yield b"%s[%s,%s]" % (b'"{' if n == 1 else b",", bound, bound)
    yield b'}"'


def run_modestly(db, statement):
    pid = db.conn.info.backend_pid
    before = private_memory(pid)
    with PeakMemory(pid) as peak:
        db.sql(statement)
    assert peak.bytes - before < MODEST


@pytest.fixture
def db(db):
    db.set(max_entry_bytes="1MB")
    db.sql("CREATE DOMAIN document AS jsonb; CREATE TYPE box_of AS (d document)")
    return db


@pytest.mark.parametrize(
    ("kind", "value", "text"),
    [
        ("jsonb", f"{NUMBERS}::jsonb", numbers),
        ("json", f"{NUMBERS}::json", numbers),
        ("numeric[]", ARRAY, numbers),
        ("box_of[]", f"ARRAY[ROW({NUMBERS}::jsonb)::box_of]", lambda: numbers(b'[{"d":', b"}]")),
        (
            "jsonb",
            f"""concat(repeat('{{"a":', 1000), {NUMBERS}, repeat('}}', 1000))::jsonb""",
            lambda: numbers(b'"' + rb"{\"a\":" * 1000, b"}" * 1000 + b'"'),
        ),
        ("nummultirange", RANGES, ranges),
        ("text", "repeat(chr(1), 8000000)", lambda: [b'"', *[rb"\u0001" * 1000] * 8000, b'"']),
        ("varbit", "1::bit(40000001)", lambda: [b'"', *[b"0" * 1000] * 40000, b'1"']),
        ("json[]", "array_fill('0'::json, '{100000}')", None),
    ],
    ids=["jsonb", "json", "array", "nested", "deep", "multirange", "text", "varbit", "many"],
)
def test_a_column_takes_little_memory_and_keeps_its_digest(db, kind, value, text):
    db.audit("t", f"id int PRIMARY KEY, v {kind}, after text")
    run_modestly(db, f"INSERT INTO t VALUES (1, {value}, 'kept')")
    expected = stand_in(text()) if text else [0] * 100_000
    assert db.changes() == [("create", 1, None, {"id": 1, "v": expected, "after": "kept"})]
    check_chain(db.lines())


@pytest.mark.parametrize("composite", [False, True])
def test_a_huge_key_still_names_its_record(db, composite):
    db.audit("t", f"id jsonb, part int DEFAULT 1, n int, PRIMARY KEY (id{', part' * composite})")
    run_modestly(db, f"INSERT INTO t VALUES ({NUMBERS}::jsonb)")
    key = stand_in(numbers())
    assert [change[1] for change in db.changes()] == [{"id": key, "part": 1} if composite else key]
    given = "jsonb_build_object('id', id, 'part', part)" if composite else "id"
    assert db.column(f"SELECT h.method FROM t, audit_history('t', {given}) h") == ["create"]


def test_an_actions_data_and_a_calls_arguments(db):
    db.audit()
    db.sql("CREATE FUNCTION f(big jsonb, small int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'")
    db.sql("SELECT audit_add_function('f(jsonb, int)', log_arguments => true)")
    run_modestly(db, f"SELECT audit_log_action('approve', 'person', 1, {NUMBERS}::jsonb), f({NUMBERS}::jsonb, 2)")
    action, call = db.log("action = 'approve' OR method = 'call'")
    assert action["extra_data"] == stand_in(numbers())
    assert call["new_values"] == {"big": stand_in(numbers()), "small": 2}


def test_a_context_that_would_grow_is_recorded_as_its_text(db):
    db.audit()
    context = db.one(f"SELECT set_config('audit.context', {NUMBERS}, false)")
    run_modestly(db, "INSERT INTO person VALUES (1)")
    assert [entry["context"] for entry in db.entries()] == [context]


def test_writing_a_huge_value_can_be_cancelled(db):
    db.audit("t", "id int PRIMARY KEY, v jsonb")
    db.sql("SET statement_timeout = '200ms'")
    db.fails("57014", "INSERT INTO t VALUES (1, concat('[', repeat('1e131071,', 200000), '0]')::jsonb)")


def test_a_present_row_that_is_too_large_to_compare_is_refused(db):
    db.audit("t", "id int PRIMARY KEY, v jsonb, n int")
    db.sql("INSERT INTO t VALUES (1, concat('[', repeat('1e131071,', 2100), '0]')::jsonb); UPDATE t SET n = 1")
    db.fails("54000", "SELECT audit_revert(%s)", db.entries()[-1]["seq"], match="too large")
