"""audit.search and its companions give what a plain query on audit.log gives, without reading the log."""

import random
import runpy

from harness import CHECKOUT, wait_until


def seqs(db, arguments="", *params):
    return db.column(f"SELECT seq FROM audit.search({arguments})", *params)


def test_every_filter_and_page_agrees_with_a_plain_query(db):
    db.audit("person")
    db.audit("place")
    chance = random.Random(5)
    for turn in range(60):
        table, count = chance.choice(["person", "place"]), 1500 if turn == 30 else chance.choice([1, 1, 2, 9])
        db.sql(f"SET audit.user_login = '{chance.choice('ab')}'; SET audit.user_id = '{chance.choice('12')}'")
        db.sql(f"INSERT INTO {table} SELECT generate_series({turn * 2000}, {turn * 2000 + count - 1})")
        db.sql(f"UPDATE {table} SET name = '{turn}' WHERE id < 9000 AND {chance.random() < 0.5}")
    log = db.log()
    reader = db.new_role("reader", "audit_user")
    filters = {
        "tbl": (
            lambda e: chance.choice(["person", "place"]),
            "table_id = (SELECT table_id FROM audit.rules WHERE tbl = %s::regclass)",
        ),
        "user_login": (lambda e: e["user_login"], "user_login = %s"),
        "user_id": (lambda e: e.get("user_id", "3"), "user_id = %s"),
        "kind": (lambda e: e.get("method", "none"), "coalesce(method, action) = %s"),
        "since": (lambda e: e["tx_ts"], "tx_ts >= %s"),
        "until": (lambda e: e["tx_ts"], "tx_ts < %s"),
        "from_seq": (lambda e: e["seq"], "seq >= %s"),
        "to_seq": (lambda e: e["seq"], "seq <= %s"),
    }
    pages = 0
    for _ in range(300):
        names = chance.sample(list(filters), chance.randint(0, 4))
        values = [filters[name][0](chance.choice(log)) for name in names]
        oldest_first, limit = chance.random() < 0.5, chance.choice([1, 50, "NULL"])
        where = " AND ".join(["true", *(filters[name][1] for name in names)])
        order = "ASC" if oldest_first else "DESC"
        expected = db.column(f"SELECT seq FROM audit.log WHERE {where} ORDER BY seq {order} LIMIT {limit}", *values)
        arguments = [*(f"{name} => %s" for name in names), f"oldest_first => {oldest_first}", f"max_rows => {limit}"]
        assert seqs(reader, ", ".join(arguments), *values) == expected, (arguments, values)
        pages += bool(expected)
    assert pages > 150


def test_a_record_is_found_through_a_key_change_and_after_its_table_is_dropped(db):
    db.audit("link", "person_id int, a text, note text, PRIMARY KEY (person_id, a)")
    db.sql("INSERT INTO link VALUES (1, 'x'), (2, 'x'); UPDATE link SET a = 'y' WHERE person_id = 1")
    first, _, moved = db.entries("link")
    expected = [moved["seq"], first["seq"]]
    assert seqs(db, "'link', %s", '{"a": "y", "person_id": 1}') == expected
    assert seqs(db, "'link', %s, kind => 'create'", '{"a": "y", "person_id": 1}') == expected[1:]
    db.sql("DROP TABLE link")
    assert db.column("SELECT audit.find(%s, %s)", first["table_id"], '{"person_id":1,"a":"y"}') == expected


def test_a_search_that_makes_no_sense_is_refused(db):
    db.audit()
    db.sql("CREATE TABLE other ()")
    db.fails("42704", "SELECT audit.search('other')", match="never had a rule")
    db.fails("22023", "SELECT audit.search(res_id => '1')", match="needs a table")
    db.fails("22P02", "SELECT audit.search('person', 'one')", match="one")
    db.fails("22023", "SELECT audit.activity(now(), now() + '1 day', '1 s')", match="longer step")
    db.new_role("stranger").fails("42501", "SELECT audit.search()")
    assert seqs(db, "user_login => %s", "x']) OR true --%s\\") == []


def test_a_transaction_is_found_from_each_of_its_entries(db):
    db.audit()
    for size in (1, 2, 3, 8, 37):
        db.sql(f"INSERT INTO person SELECT generate_series({size * 100 + 1}, {size * 101})")
    db.flush()
    expected = "SELECT seq, min(seq) OVER w, max(seq) OVER w FROM audit.log WINDOW w AS (PARTITION BY txid) ORDER BY 1"
    assert db.rows("SELECT seq, t.* FROM audit.log, audit.transaction_of(seq) t ORDER BY 1") == db.rows(expected)
    assert db.one("SELECT * FROM audit.transaction_of(999)") == (None, None)


def test_activity_counts_each_step_and_no_checkpoint(db):
    db.audit()
    db.set(checkpoint_interval="1 s")
    db.sql("INSERT INTO person SELECT generate_series(1, 7)")
    wait_until(lambda: db.events("checkpoint"), "a checkpoint")
    db.sql("SELECT audit_log_action('checkpoint', 'person', 1)")
    log = db.log()
    bars = db.rows("SELECT * FROM audit.activity(%s, now(), '100 ms')", log[0]["tx_ts"])
    counted = [e for e in log if (e["model"], e.get("action")) != ("audit", "checkpoint")]
    assert bars == [(start, sum(0 <= (e["tx_ts"] - start).total_seconds() < 0.1 for e in counted)) for start, _ in bars]
    assert sum(count for _, count in bars) == len(counted)
    assert seqs(db, "checkpoints => false, oldest_first => true") == [e["seq"] for e in counted]


def test_a_first_page_uses_an_index_and_costs_the_same_on_a_longer_log(db):
    bench = runpy.run_path(str(CHECKOUT / "bench" / "search.py"))
    costs = bench["measure"](db.cluster, (10_000, 50_000), repeats=1)
    for name in bench["QUERIES"]:
        small, large = costs[name]
        assert large.segments <= 2 * small.segments + 20, name
        assert small.rows == large.rows and (small.rows > 0) != name.endswith("absent"), name
        assert large.buffers <= 2 * small.buffers, name
