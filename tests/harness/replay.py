"""Rebuilds tables from their entries alone, and checks each entry's old values on the way."""

import json
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any

from .chain import Entry
from .db import ROW_METHODS, Db

Row = dict[str, Any]
InPartition = Callable[[Entry, Row], bool]


def canonical(value: object) -> str:
    """Text that tells true from 1, and 1.0 from 1.00."""
    return json.dumps(value, sort_keys=True, default=repr)


class _Table:
    """Rows by their key; where there is no key, by their whole content."""

    def __init__(self) -> None:
        self.model = ""
        self.rows: dict[str, list[Row]] = {}
        # A statement's new rows are held back until its end, since one may take a key that another has yet to leave.
        self.arrivals: list[tuple[Entry, Row]] = []

    def apply(self, entry: Entry, in_partition: InPartition | None) -> None:
        self.model = entry["model"]
        match entry["method"]:
            case "create":
                self.arrivals.append((entry, entry["new_values"]))
            case "write":
                self.arrivals.append((entry, {**self._take(entry), **entry["new_values"]}))
            case "unlink":
                self._take(entry)
            case _ if "partition" in entry.get("extra_data", {}):
                assert in_partition, "replaying the truncate of a partition needs in_partition"
                for rows in self.rows.values():
                    rows[:] = [row for row in rows if not in_partition(entry, row)]
            case _:
                self.rows.clear()

    def _take(self, entry: Entry) -> Row:
        old = {**entry.get("extra_data", {}).get("unchanged", {}), **entry["old_values"]}
        rows = self.rows.get(canonical(entry.get("old_res_id", entry.get("res_id", old))))
        assert rows, f"no row is there for {entry}"
        row = rows.pop()
        assert canonical({**row, **old}) == canonical(row), f"the row was {row}, unlike the old values of {entry}"
        return row

    def end_statement(self) -> None:
        for entry, row in self.arrivals:
            rows = self.rows.setdefault(canonical(entry.get("res_id", row)), [])
            assert not (rows and "res_id" in entry), f"a row already has the key of {entry}"
            rows.append(row)
        self.arrivals.clear()


def replay(entries: Iterable[Entry], in_partition: InPartition | None = None) -> dict[str, list[Row]]:
    """Each table's rows, under its last name. `in_partition` tells whether a partition's truncate takes a row."""
    tables: dict[int, _Table] = {}
    changes = (e for e in entries if e.get("method") in ROW_METHODS and not e["model"].startswith("audit."))
    for _, statement in groupby(changes, lambda entry: (entry["txid"], entry["statement"])):
        for entry in statement:
            tables.setdefault(entry["table_id"], _Table()).apply(entry, in_partition)
        for table in tables.values():
            table.end_statement()
    return {table.model: [row for rows in table.rows.values() for row in rows] for table in tables.values()}


def assert_replays(entries: Iterable[Entry], db: Db, *tables: str, in_partition: InPartition | None = None) -> None:
    """Asserts that the entries reproduce these tables as they are now."""
    replayed = replay(entries, in_partition)
    for table in tables:
        model = table if "." in table else f"public.{table}"
        ours = Counter(map(canonical, replayed.get(model, [])))
        real = Counter(map(canonical, db.column(f"SELECT to_jsonb(whole.*) FROM {model} whole")))
        missing, extra = list(real - ours), list(ours - real)
        assert not missing + extra, f"the replay of {model} lacks {missing[:3]} and invents {extra[:3]}"
