"""Sealed entries are packed in segments, and read as if each were a row."""

import random
import subprocess

import pytest

from harness import assert_replays, check_chain, parse, read_lines, wait_until
from harness.forgery import unguarded

DAMAGED = "XX001"
ORDINARY = "seq, ts, txid, tx_ts, table_id, model, res_id, old_res_id, method, action, user_id, user_login, db_user"


def segments(db):
    return db.rows("SELECT first_seq, last_seq FROM audit.segment ORDER BY 1")


def rows(db):
    return db.one("SELECT count(*) FROM audit.entry")


def trickle(db, ids):
    """Seals too few at a time for a segment."""
    for start in ids[::40]:
        db.sql("INSERT INTO person SELECT id, 'n' FROM generate_series(%s, %s) id", start, min(start + 39, ids[-1]))
        db.flush()


def assert_whole(db):
    db.flush()
    assert db.rows("SELECT ok, problem FROM audit_verify()") == [(True, None)]
    return check_chain(db.lines())


def test_a_large_seal_goes_straight_into_segments_and_out_as_the_same_lines(db, folder):
    path = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.add_people(3000, name="Zoë")
    db.sql("UPDATE person SET name = id::text WHERE id % 2 = 0; DELETE FROM person WHERE id % 7 = 0")
    db.flush()
    assert rows(db) < 10
    assert db.one("SELECT sum(length(data)) / sum(last_seq - first_seq + 1) FROM audit.segment") < 16
    assert_replays(assert_whole(db), db, "person")
    assert db.lines()[-4000:] == read_lines(path)[-4000:]
    assert db.column("SELECT hash FROM audit.log ORDER BY seq DESC") == [it["hash"] for it in assert_whole(db)][::-1]


def test_unsealed_blocks_of_long_entries_are_compressed_and_read_the_same(new_cluster):
    db = new_cluster(preload=False).create_db()
    db.audit()
    db.add_people(500, name="long " * 50)
    # These do not compress, so their blocks are stored out of line.
    db.sql("UPDATE person SET name = (SELECT string_agg(md5(id || '/' || n), '') FROM generate_series(1, 20) n)")
    sizes = "SELECT sum(pg_column_size(entries)), sum(octet_length(entries)) FROM audit.pending WHERE statement = 1"
    stored, whole = db.one(f"{sizes} AND model = 'public.person' AND entries ~ '^0\tcreate'")
    assert stored < whole / 4
    unsealed = db.rows("""SELECT res_id, old_values, new_values FROM audit.log WHERE model = 'public.person'
        ORDER BY method, res_id""")
    assert len(unsealed) == 1000
    assert [change[1:] for change in db.changes()] == unsealed
    assert_replays(assert_whole(db), db, "person")


def test_a_trickle_is_packed_once_there_is_enough_and_reads_the_same(db):
    db.audit()
    trickle(db, range(1, 201))
    db.sql("SELECT audit_erase('person', 7, 'request 1')")
    lines, log = db.lines(), db.rows("TABLE audit.sealed ORDER BY seq")
    assert segments(db) == []
    trickle(db, range(201, 601))
    assert segments(db)[0][0] == 1 and rows(db) < 512
    assert db.lines()[: len(lines)] == lines
    # The last column is the length of a run, which may now span several seals.
    assert [it[:-1] for it in db.rows("TABLE audit.sealed ORDER BY seq")[: len(log)]] == [it[:-1] for it in log]
    assert_whole(db)


def test_what_cannot_be_packed_stays_a_row_and_is_still_found(db):
    db.audit()
    db.sql("INSERT INTO person SELECT id, repeat('x', (id = 100)::int * 300000) FROM generate_series(1, 200) id")
    db.flush()
    trickle(db, range(201, 241))
    forged = db.one("SELECT seq FROM audit.log WHERE res_id = '220'")
    with unguarded(db, commit=True):
        db.sql("UPDATE audit.entry SET user_id = 'forged' WHERE seq = %s", forged)
    trickle(db, range(241, 801))
    assert db.column("SELECT res_id::jsonb FROM audit.entry WHERE seq <= %s", forged + 100) == [100, 220]
    assert db.one("SELECT first_bad_seq FROM audit_verify()") == forged
    assert len(db.column("SELECT seq FROM audit.search('person', kind => 'create', max_rows => NULL)")) == 801


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_text_comes_back_as_it_was_in_any_encoding(db, encoding):
    old = db.cluster.create_db("old", f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    old.audit(columns="id text PRIMARY KEY")
    old.sql(
        r"INSERT INTO person SELECT convert_from('\xe9', getdatabaseencoding()) || g FROM generate_series(1, 200) g"
    )
    old.flush()
    assert old.one("SELECT count(*) FROM person JOIN audit.log ON res_id = to_jsonb(id)") == 200
    assert old.one("SELECT count(*) FROM audit_history('person', (SELECT min(id) FROM person))") == 1
    assert old.one("SELECT ok FROM audit_verify()")
    # In SQL_ASCII that byte is no character, so it has no place in a segment's UTF-8.
    assert (rows(old) >= 200) == (encoding == "SQL_ASCII")


def test_a_dump_restores_its_segments_in_another_encoding(db):
    db.audit()
    db.add_people(600, name="Zoë")
    db.flush()
    lines = db.lines()
    copy = db.cluster.create_db("copy", "ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0", extension=False)
    db.cluster.psql(db.cluster.run("pg_dump", db.name).stdout, database="copy")
    assert segments(copy) == segments(db) != []
    assert copy.lines()[: len(lines)] == lines
    assert copy.one("SELECT new_values ->> 'name' FROM audit_history('person', 300)") == "Zoë"
    assert_whole(copy)


def mixed_work(db, draw):
    keys = {
        "whole": ("bigint", "g * 3"),
        "words": ("text", r"""E'a"\\\\\b é' || g"""),
        "exact": ("numeric", "g * 0.50"),
        "float": ("float8", "g * 1e19::float8"),
    }
    for table, (kind, _) in keys.items():
        db.audit(table, f"id {kind} PRIMARY KEY, v int")
    db.audit("pair", "b text, aa int, v int, PRIMARY KEY (aa, b)")
    for turn in range(40):
        table, size = draw.choice([*keys, "pair"]), draw.choice([1, 5, 90, 700])
        key = keys[table][1] if table in keys else "g::text, g"
        db.sql(f"SET audit.user_id = '{draw.randrange(4)}'; SET audit.user_login = 'u{turn % 3}'")
        db.sql(f"INSERT INTO {table} SELECT {key} FROM generate_series({turn}000, {turn}000 + {size}) g")
        db.sql(f"UPDATE {table} SET v = {turn} WHERE random() < 0.05")
        db.sql(f"SELECT audit_log_action('a{turn % 5}', 'whole', 3)")
        db.sql("UPDATE whole SET id = -id WHERE random() < 0.01")
        db.flush()
    db.sql("CREATE TEMP TABLE plain AS TABLE audit.log")


@pytest.mark.parametrize("seed", [1, 2])
def test_any_filter_gives_what_a_plain_table_would(db, seed):
    draw = random.Random(seed)
    db.sql("SELECT setseed(%s)", seed / 10)
    mixed_work(db, draw)
    assert len(segments(db)) > 15
    db.sql("SET gin_fuzzy_search_limit = 1")
    head, columns = db.head(), ORDINARY.split(", ")

    def value(column):
        literal = f"SELECT quote_nullable({column}) || '::' || pg_typeof({column}) FROM plain WHERE seq = %s"
        return db.one(literal, draw.randint(1, head))

    def condition():
        column, other = draw.choice(columns), draw.choice(columns)
        return draw.choice(
            [
                lambda: f"{column} = {value(column)}",
                lambda: f"{value(column)} {draw.choice(['=', '<', '<=', '>', '>=', '<>'])} {column}",
                lambda: f"{column} IN ({value(column)}, {value(column)})",
                lambda: f"{column} BETWEEN {value(column)} AND {value(column)}",
                lambda: f"({column} = {value(column)} OR {other} = {value(other)})",
                lambda: f"coalesce(method, action) IN ({value('method')}, {value('action')})",
                lambda: f"(res_id = {value('res_id')} OR old_res_id = {value('res_id')})",
                lambda: draw.choice(["ts >= current_date", "ts < localtimestamp", "res_id = '500.5000'"]),
            ]
        )()

    found = 0
    for _ in range(150):
        where = " AND ".join(condition() for _ in range(draw.choice([1, 1, 2, 3])))
        query = f"SELECT seq FROM {{}} WHERE {where.replace('{', '{{').replace('}', '}}')} ORDER BY seq"
        query += draw.choice(["", " LIMIT 20", " DESC", " DESC LIMIT 20"])
        wanted = db.column(query.format("plain"))
        assert db.column(query.format("audit.log")) == wanted, query
        found += bool(wanted)
    assert found > 50
    for on in ("seq", "res_id", "txid"):
        join = f"SELECT sum(l.seq) FROM (SELECT {on} FROM plain WHERE seq % 997 = 0) p JOIN {{}} l USING ({on})"
        assert db.rows(join.format("audit.log")) == db.rows(join.format("plain"))
    kinds = "SELECT DISTINCT coalesce(method, action) FROM plain ORDER BY 1"
    assert db.column("TABLE audit.kinds") == db.column(kinds)
    for table in ("whole", "words", "exact", "float", "pair"):
        assert db.rows("SELECT * FROM audit_check(%s)", table) == []


def test_a_question_reads_only_the_segments_that_hold_its_answer(db):
    db.audit()
    db.add_people(40000)
    db.sql("SET audit.user_login = 'rare'; UPDATE person SET name = 'y' WHERE id <= 100; RESET audit.user_login")
    db.flush()
    when, ended, txid = db.rows("SELECT ts, tx_ts, txid FROM audit.log WHERE user_login = 'rare' LIMIT 1")[0]
    db.sql("UPDATE person SET name = 'z' WHERE id > 20000")
    db.flush()
    needed = "res_id = '50' OR model = 'audit.rule' OR user_login = 'rare' OR seq > %s - 3"
    spared = db.column(f"SELECT seq FROM audit.log WHERE {needed}", db.head())
    # Any other segment that a query read would fail it.
    with unguarded(db, commit=True):
        db.sql(
            "UPDATE audit.segment SET data = '' WHERE NOT int8range(first_seq, last_seq, '[]') @> ANY (%s::bigint[])",
            spared,
        )
    db.fails(DAMAGED, "SELECT count(*) FROM audit.log")
    for question, count in [
        ("audit_history('person', 50)", 2),
        ("audit.log WHERE model = 'public.person' AND res_id = '50'", 2),
        ("audit.log WHERE user_login = 'rare' ORDER BY seq DESC LIMIT 5", 5),
        (f"audit.log WHERE txid = {txid} AND method = 'write' AND ts <= '{when}'::timestamptz + '0 s'", 1),
        (f"audit.log WHERE tx_ts = '{ended}'", 100),
        (f"audit.log WHERE ts BETWEEN '{when}' AND '{ended}'", 100),
        ("audit.log ORDER BY seq DESC LIMIT 3", 3),
        ("audit.log WHERE seq BETWEEN 5 AND 9", 5),
        ("(VALUES (5), (6)) wanted (seq) JOIN audit.sealed USING (seq)", 2),
        ("audit.search(user_login => 'rare')", 50),
    ]:
        assert len(db.rows(f"SELECT * FROM {question}")) >= count, question


def test_a_damaged_segment_is_named_and_holds_up_nothing_else(db, folder):
    db.audit()
    db.add_people(2000)
    db.flush()
    first, last = segments(db)[1]
    with unguarded(db, commit=True):
        db.sql("UPDATE audit.segment SET data = substr(data, 1, length(data) - 9) WHERE first_seq = %s", first)
    named = f"entries {first} to {last}"
    db.fails(DAMAGED, "SELECT * FROM audit.log WHERE seq = %s", first + 1, match=named)
    db.fails(DAMAGED, "SELECT * FROM audit.lines(%s, %s)", first, last, match=named)
    [(bad, problem)] = db.rows("SELECT first_bad_seq, problem FROM audit_verify()")
    assert bad == first and named in problem
    assert db.one("SELECT ok FROM audit_verify(%s)", last + 1)
    assert db.one("SELECT count(*) FROM audit.log WHERE seq > %s", last) == db.head() - last

    path = db.write_to(folder / "audit.jsonl")
    db.sql("SELECT audit_replay('file', 1); DELETE FROM person WHERE id = 1")
    db.flush()
    told = "SELECT DISTINCT extra_data -> 'undelivered' FROM audit.log WHERE action = 'tamper'"
    assert wait_until(lambda: db.column(told), "the entry that tells of it") == [[first, last]]
    assert named in db.cluster.log()
    head = db.head()
    db.flush()
    delivered = {parse(line)["seq"] for line in read_lines(path)}
    assert set(range(1, head + 1)) - delivered == set(range(first, last + 1))
    assert db.one("SELECT audit_purge(clock_timestamp())") > 2000
    assert db.one("SELECT ok FROM audit_verify()")


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ("UPDATE audit.segment SET data = set_byte(data, 5, get_byte(data, 5) # 1)", "edited: the entry does not"),
        ("UPDATE audit.segment SET data = set_byte(data, 40, get_byte(data, 40) # 1)", "edited: the entry does not"),
        ("UPDATE audit.segment SET terms = terms[2:]", "wrong index"),
        ("UPDATE audit.segment SET max_ts = min_ts", "wrong index"),
        ("UPDATE audit.segment SET kinds = '[]'", "wrong index"),
        ("UPDATE audit.segment SET first_seq = first_seq + 1", "removed"),
        ("DELETE FROM audit.segment", "removed"),
    ],
    ids=["seed", "prev", "terms", "period", "kinds", "range", "deleted"],
)
def test_a_changed_segment_is_detected(db, change, problem):
    db.audit()
    db.add_people(2000)
    db.flush()
    first = segments(db)[1][0]
    with unguarded(db, commit=True):
        db.sql(f"{change} WHERE first_seq = %s", first)
    [(bad, found)] = db.rows("SELECT first_bad_seq, problem FROM audit_verify()")
    assert bad == first and problem in found


def test_an_erasure_leaves_no_value_salt_or_seed_in_its_segment(db):
    db.audit(columns="id text PRIMARY KEY, name text")
    db.sql("INSERT INTO person SELECT md5(id::text), md5(-id || '') FROM generate_series(1, 300) id")
    key = db.one("SELECT md5('150')")
    db.flush()
    [before] = [it for it in check_chain(db.lines()) if it.get("res_id") == key]
    old_data, old_terms = db.rows("SELECT data, terms FROM audit.segment")[0]
    assert db.one("SELECT audit_erase('person', %s, 'request 1')", key) == 1

    [(data, terms)] = db.rows("SELECT data, terms FROM audit.segment")
    assert (old_data[1], data[1]) == (1, 0), "the second byte says whether there is a seed"
    assert old_data[2:34] not in data and bytes.fromhex(before["salt"]) not in data
    assert len(terms) == len(old_terms) - 1
    plain = subprocess.check_output(["zstd", "-dc"], input=data[data.index(b"\x28\xb5\x2f\xfd") :])
    assert db.one("SELECT md5('149')").encode() in plain
    assert key.encode() not in plain and before["new_values"]["name"].encode() not in plain
    assert assert_whole(db)[before["seq"] - 1]["withheld"] == "erased"
    assert db.one("SELECT audit_erase('person', %s, 'again')", key) == 0


def test_an_erasure_that_parts_entries_with_one_large_value_splits_their_segment(db):
    db.audit()
    db.add_people(2)
    db.flush()
    db.sql("SELECT set_config('audit.context', json_build_object('why', repeat('x', 60000))::text, false)")
    db.sql("DO $$ BEGIN FOR n IN 1 .. 100 LOOP UPDATE person SET name = n WHERE id = n % 2 + 1; END LOOP; END $$")
    db.sql("RESET audit.context")
    db.flush()
    assert len(segments(db)) == 1
    assert db.one("SELECT audit_erase('person', 1, 'request 1')") == 51
    assert len(db.rows("SELECT * FROM audit_history('person', 2)")) == 51
    assert_whole(db)


def test_a_purge_cuts_a_segment_at_its_time(db):
    db.audit()
    times = []
    for start in (0, 700, 1400):
        db.sql("INSERT INTO person SELECT generate_series(%s + 1, %s + 700)", start, start)
        times.append(db.one("SELECT clock_timestamp()"))
    trickle(db, range(3000, 3600))
    for count, time in enumerate([*times, db.one("SELECT tx_ts FROM audit.log WHERE res_id = '3100'")]):
        due = db.one("SELECT count(*) FROM audit.log WHERE tx_ts < %s", time)
        assert db.one("SELECT audit_purge(%s)", time) == due > 0, count
        assert db.one("SELECT min(tx_ts) >= %s FROM audit.log", time)
        db.flush()
        assert db.one("SELECT ok FROM audit_verify()")


def test_an_open_erasure_holds_off_packing_and_not_sealing(db):
    db.audit()
    trickle(db, range(1, 41))
    eraser = db.connect()
    with eraser.transaction():
        eraser.sql("SELECT audit_erase('person', 7, 'request 1')")
        trickle(db, range(41, 601))
        assert segments(db) == []
    trickle(db, range(601, 901))
    assert rows(db) < 512
    assert db.column("SELECT seq FROM audit.log WHERE res_id = '7'") == []
    assert_whole(db)


def test_the_rows_of_an_earlier_release_are_packed_in_the_background(earlier):
    db = earlier.cluster().create_db()
    db.audit()
    db.add_people(9000)
    db.sql("UPDATE person SET name = 'y' WHERE id % 3 = 0")
    db.flush()
    db.sql("SELECT audit_erase('person', 30, 'request 1')")
    lines = db.lines()
    earlier.install_this_version(db)
    db.sql("ALTER EXTENSION audit UPDATE")
    # Otherwise the worker may notice the update only at the next write or checkpoint.
    db.flush()
    wait_until(lambda: rows(db) < 256, "the rows to be packed")
    assert db.one("SELECT count(DISTINCT xmin::text) FROM audit.segment") >= 4
    assert db.lines()[: len(lines)] == lines
    assert len(db.rows("SELECT * FROM audit_history('person', 33)")) == 2
    assert_whole(db)
