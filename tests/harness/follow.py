"""Follows tables through all their entries, those of DDL and rules too, and compares them with what they hold now.

Unlike `replay`, it keeps up with columns and keys. A break makes a table's rows unknown until its next baseline.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import groupby
from typing import Any

import psycopg
from psycopg.sql import Identifier

from .chain import Entry
from .db import Db
from .replay import Row, canonical


class _Table:
    def __init__(self, db: Db) -> None:
        self.db = db
        self.types: dict[str, str] = {}
        self.key: list[str] = []
        self.rows: dict[str, list[Row]] = {}
        self.arrivals: list[Row] = []
        self.unknown: str | None = "it has had no rule"
        self.fault: str | None = None

    def all_rows(self) -> list[Row]:
        self.end_statement()
        return [row for rows in self.rows.values() for row in rows]

    def reset(self, rows: Iterable[Row] = (), unknown: str | None = None) -> None:
        self.rows, self.arrivals, self.unknown = {}, list(rows), unknown
        self.end_statement()

    def _identity(self, row: Row) -> str:
        return canonical({name: row[name] for name in self.key} if self.key else row)

    def end_statement(self) -> None:
        for row in self.arrivals:
            self.rows.setdefault(self._identity(row), []).append(row)
        self.arrivals = []

    def _take(self, entry: Entry) -> Row:
        old = {**entry.get("extra_data", {}).get("unchanged", {}), **entry["old_values"]}
        if self.key:
            key = entry["old_res_id" if "old_res_id" in entry else "res_id"]
            old |= key if len(self.key) > 1 else {self.key[0]: key}
        rows = self.rows.get(self._identity(old), [])
        # Under a deferrable key, two rows may have one key for a while.
        for place, row in enumerate(rows):
            if canonical({**row, **old}) == canonical(row):
                return rows.pop(place)
        self.fault = self.fault or f"no row fits entry {entry['seq']}"
        return old

    def apply(self, entry: Entry) -> None:
        data, method = entry.get("extra_data", {}), entry.get("method")
        if entry["model"] == "audit.rule" and method:
            self.types, self.key = {c["name"]: c["type"] for c in data.get("columns", [])}, data.get("key", [])
            if method != "write":
                self.reset(unknown=None if method == "create" and data["empty"] else "it had rows before its rule")
        elif entry["model"] == "audit.rule" or (method == "truncate" and "partition" not in data):
            self.reset()
        elif method == "ddl" or entry.get("action") == "tamper":
            self._alter(data["changes"])
            if "break" in data or not method:
                self.reset(unknown=data.get("break", "it was tampered with"))
        elif self.unknown or not method:
            return
        elif method == "truncate":
            self._truncate(data["constraint"])
        elif method == "unlink":
            self._take(entry)
        else:
            self.arrivals.append({**(self._take(entry) if method == "write" else {}), **entry["new_values"]})

    def _truncate(self, constraint: str) -> None:
        rows = self.all_rows()
        names = [name for name in self.types if name in constraint]
        columns = ", ".join(f"{Identifier(name).as_string()} {self.types[name]}" for name in names) or "none int"
        objects = ", ".join(self.db.one("SELECT quote_literal(%s)", _json(row)) for row in rows)
        query = f"""SELECT ({constraint}) IS NOT TRUE
            FROM unnest(ARRAY[{objects}]::jsonb[]) WITH ORDINALITY u (_row, _at), jsonb_to_record(_row) r ({columns})
            ORDER BY _at"""
        try:
            self.reset([row for row, stays in zip(rows, self.db.column(query), strict=True) if stays])
        except psycopg.ProgrammingError:
            self.reset(unknown="a truncated partition's constraint names what has been dropped")

    def _alter(self, changes: list[dict[str, Any]]) -> None:
        rows = self.all_rows()
        for change in changes:
            match change["change"]:
                case "add_column" | "retype_column":
                    self.types[change["column"]] = change.get("type") or change["to"]
                    rows = [{change["column"]: change.get("value"), **row} for row in rows]
                case "drop_column":
                    del self.types[change["column"]]
                    rows = [{name: value for name, value in row.items() if name != change["column"]} for row in rows]
                case "rename_column":
                    new = {change["from"]: change["to"]}
                    self.types = {new.get(name, name): value for name, value in self.types.items()}
                    rows = [{new.get(name, name): value for name, value in row.items()} for row in rows]
                    self.key = [new.get(name, name) for name in self.key]
                case "key":
                    self.key = change["to"]
        self.reset(rows, self.unknown)


def _json(value: object) -> str:
    """JSON text in which a Decimal keeps its digits."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{canonical(name)}:{_json(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_json, value)) + "]"
    return canonical(value) if isinstance(value, str | bool | None) else str(value)


class Follower:
    def __init__(self, db: Db) -> None:
        self.db = db
        self.tables: dict[int, _Table] = {}

    def follow(self, entries: Iterable[Entry]) -> None:
        """Takes whole transactions, in order."""
        about_tables = (entry for entry in entries if "table_id" in entry and entry.get("method") != "call")
        for _, statement in groupby(about_tables, lambda entry: (entry["txid"], entry["statement"])):
            touched = set()
            for entry in statement:
                table = self.tables.setdefault(entry["table_id"], _Table(self.db))
                table.apply(entry)
                touched.add(table)
            for table in touched:
                table.end_statement()

    def compare(self) -> tuple[list[str], dict[str, str], list[str]]:
        """The tables that equal their replay; those whose rows are not known, with the cause; and all that is wrong."""
        equal, unknown = [], {}
        wrong = [f"table_id {number}: {table.fault}" for number, table in self.tables.items() if table.fault]
        for number, name, only, virtual in self.db.rows("""
            SELECT table_id, model, relkind = 'r',
                ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = tbl AND attgenerated = 'v')
            FROM audit.rules JOIN pg_class ON oid = tbl ORDER BY model"""):
            table = self.tables[number]
            if table.unknown:
                unknown[name] = table.unknown
                continue
            present = self.db.column(f"SELECT to_jsonb(_row.*) FROM {'ONLY' if only else ''} {name} _row")
            real, ours = (
                Counter(canonical({key: value for key, value in row.items() if key not in virtual}) for row in rows)
                for rows in (present, table.all_rows())
            )
            if real == ours:
                equal.append(name)
            else:
                wrong.append(f"the replay of {name} lacks {list(real - ours)[:2]} and invents {list(ours - real)[:2]}")
        return equal, unknown, wrong
