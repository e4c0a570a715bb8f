"""Several servers ship into one real ClickHouse, by the very statements and URL that docs/scaling.md gives."""

import re
import shutil

import pytest

from harness import CHECKOUT, check_chain
from harness.clickhouse import ClickHouse

RECIPE = (CHECKOUT / "docs/scaling.md").read_text().partition("## A fleet in ClickHouse")[2]
CREATE, GAPS, EXPORT = re.findall(r"```sql\n(.*?)```", RECIPE, re.DOTALL)
[PARAMETERS] = re.findall(r"http://clickhouse:8123/(.*)'", RECIPE)
AWKWARD = ["plain", 'a "quote", a \\ and a\ttab', "two\nlines\x01", "é😀", '","seq":99999,"chain":"x']


@pytest.fixture
def clickhouse(folder):
    if not shutil.which("clickhouse-server"):
        pytest.skip("this system has no clickhouse-server")
    with ClickHouse(folder) as server:
        server.rows(CREATE)
        yield server


def member(new_cluster, clickhouse, node):
    settings = {"node": node, "http_url": clickhouse.url + PARAMETERS, "http_format": "ndjson", "backend_http": "on"}
    db = new_cluster(conf={f"audit.{name}": value for name, value in settings.items()}).create_db()
    db.audit()
    return db


def test_a_fleet_arrives_whole_through_an_outage_and_repeats(new_cluster, clickhouse):
    fleet = {node: member(new_cluster, clickhouse, node) for node in ("db1", "db2", "db3")}
    for db in fleet.values():
        db.sql("INSERT INTO person SELECT n, name FROM unnest(%s::text[]) WITH ORDINALITY u (name, n)", AWKWARD)
        db.flush()
    clickhouse.stop()
    for db in fleet.values():
        db.sql("INSERT INTO person SELECT generate_series(10, 700)")
        db.failure("http")
    clickhouse.start()
    fleet["db1"].sql("SELECT audit_replay('http', 1)")
    for node, db in fleet.items():
        db.flush()
        query = f"SELECT line FROM audit FINAL WHERE node = '{node}' ORDER BY seq FORMAT TabSeparatedRaw"
        assert [line.encode() for [line] in clickhouse.rows(query)] == db.lines()
    assert clickhouse.rows(GAPS) == []
    export = "".join(f"{line}\n" for [line] in clickhouse.rows(EXPORT))
    assert "3 chains" in db.cluster.run("audit-trail", "verify", "-", stdin=export).stdout


def test_one_query_finds_each_chains_gaps_and_a_replay_fills_them(new_cluster, clickhouse):
    fleet = [member(new_cluster, clickhouse, node) for node in ("db1", "db2")]
    for db in fleet:
        db.flush()
    gaps = {}
    for missing, db in enumerate(fleet, start=1):
        first = db.head() + 1
        # ClickHouse acknowledges these entries and loses them, as it would with a lost disk.
        clickhouse.rows("RENAME TABLE audit TO kept")
        clickhouse.rows(CREATE)
        db.sql("INSERT INTO person SELECT generate_series(1, %s)", missing)
        db.flush()
        clickhouse.rows("DROP TABLE audit")
        clickhouse.rows("RENAME TABLE kept TO audit")
        gaps[db] = [check_chain(db.lines())[0]["chain"], str(first), str(db.head())]
        db.sql("DELETE FROM person")
        db.flush()
    assert clickhouse.rows(GAPS) == sorted(gaps.values())
    for db, (_, first, _) in gaps.items():
        db.sql("SELECT audit_replay('http', %s)", int(first))
        db.flush()
    assert clickhouse.rows(GAPS) == []


def test_a_missing_start_is_a_gap(new_cluster, clickhouse):
    db = member(new_cluster, clickhouse, "db1")
    db.flush()
    lost = db.head()
    clickhouse.rows("DROP TABLE audit")
    clickhouse.rows(CREATE)
    db.add_people()
    db.flush()
    assert [gap[1:] for gap in clickhouse.rows(GAPS)] == [["1", str(lost)]]


def test_a_transaction_that_is_open_at_midnight_makes_no_gap_in_the_next_day(clickhouse):
    # The entry's own time, and its transaction's. The third began before the second.
    times = [("01", "01"), ("02", "02"), ("01", "02"), ("02", "02")]
    for seq, (ts, tx_ts) in enumerate(times, start=1):
        line = f'{{"seq":{seq},"ts":"2026-01-{ts}T","tx_ts":"2026-01-{tx_ts}T","chain":"c","hash":"{seq}"}}'
        clickhouse.rows(f"INSERT INTO audit (line) VALUES ('{line}')")
    assert clickhouse.rows(GAPS.replace("FROM audit", "FROM audit WHERE day >= '2026-01-02'")) == [["c", "1", "1"]]
