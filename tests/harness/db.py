"""One connection to one database, in autocommit mode. Parameters are written `%s`, and work in any statement."""

from collections.abc import Collection
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psycopg
from psycopg.errors import Diagnostic
from psycopg.types.json import set_json_loads

from sandbox import wait_until

from .chain import Entry, parse

if TYPE_CHECKING:
    from .cluster import Cluster

ROW_METHODS = ("create", "write", "unlink", "truncate")
REFUSAL = ("0A", "22", "42", "55")
"""The SQLSTATE classes of a deliberate refusal, where more than one would be right."""


class Db:
    """`options` are libpq's. `notices` collects the text of warnings and notices. The cluster closes the connection."""

    def __init__(self, cluster: "Cluster", name: str, user: str = "postgres", **options: Any) -> None:
        self.cluster, self.name, self.user = cluster, name, user
        self.notices: list[str] = []
        self._options = {"client_encoding": "UTF8", **options}
        self._open()
        cluster.connections.append(self)

    def _open(self) -> None:
        dsn = self.cluster.dsn(self.name, self.user)
        self.conn = psycopg.connect(dsn, autocommit=True, cursor_factory=psycopg.ClientCursor, **self._options)
        set_json_loads(parse, self.conn)
        self.conn.add_notice_handler(lambda notice: self.notices.append(f"{notice.severity}: {_text(notice)}"))

    def connect(self, user: str = "postgres", **options: Any) -> "Db":
        """Another connection to the same database."""
        return Db(self.cluster, self.name, user, **options)

    def reconnect(self) -> None:
        """For use after the server has restarted."""
        self.close()
        self._open()

    def close(self) -> None:
        self.conn.close()

    def transaction(self) -> AbstractContextManager[psycopg.Transaction]:
        return self.conn.transaction()

    def sql(self, query: str, *params: object) -> psycopg.Cursor[Any]:
        """Runs one statement or several; several are one transaction."""
        return self.conn.execute(query, params or None)

    def rows(self, query: str, *params: object) -> list[tuple[Any, ...]]:
        return self.sql(query, *params).fetchall()

    def column(self, query: str, *params: object) -> list[Any]:
        return [value for (value,) in self.rows(query, *params)]

    def one(self, query: str, *params: object) -> Any:
        """The only row: its value if it has one column, or else a tuple."""
        [row] = self.rows(query, *params)
        return row[0] if len(row) == 1 else row

    def dicts(self, query: str, *params: object) -> list[dict[str, Any]]:
        cursor = self.sql(query, *params)
        names = [column.name for column in cursor.description or ()]
        return [dict(zip(names, row, strict=True)) for row in cursor]

    def fails(self, sqlstate: str | Collection[str], query: str, *params: object, match: str = "") -> str:
        """Expects an error with this SQLSTATE (or one of these, or of this class) whose text holds `match`.

        Returns the error's message, detail and hint.
        """
        try:
            self.sql(query, *params)
        except psycopg.Error as error:
            text = _text(error.diag)
            states = (sqlstate,) if isinstance(sqlstate, str) else tuple(sqlstate)
            assert (error.sqlstate or "").startswith(states), f"expected {sqlstate}, got {error.sqlstate}: {error}"
            assert match in text, f"the error does not say {match!r}: {text}"
            return text
        raise AssertionError(f"expected error {sqlstate}, but this succeeded: {query}")

    def audit(self, table: str = "person", columns: str = "id int PRIMARY KEY, name text", rule: str = "") -> None:
        """Makes a table and gives it a rule. `rule` is audit_add_rule's other arguments."""
        self.sql(f"CREATE TABLE {table} ({columns})")
        self.add_rule(table, rule)

    def add_rule(self, table: str, rule: str = "") -> None:
        self.sql(f"SELECT audit_add_rule(%s{', ' if rule else ''}{rule})", table)

    def add_people(self, count: int = 1, name: str = "x") -> None:
        """Inserts rows into the table that `audit()` makes, with the next ids."""
        last = "(SELECT coalesce(max(id), 0) FROM person)"
        self.sql(f"INSERT INTO person SELECT {last} + n, %s FROM generate_series(1, %s) n", name, count)

    def new_role(self, name: str, *grants: str) -> "Db":
        """Makes a role, grants it each of `grants` (`audit_user`, `SELECT ON person`), and connects as it."""
        self.sql(f"CREATE ROLE {name} LOGIN")
        for grant in grants:
            self.sql(f"GRANT {grant} TO {name}")
        return self.connect(name)

    def write_to(self, path: Path) -> Path:
        """Switches the file backend on."""
        self.set(file_path=path, backend_file="on")
        return path

    def post_to(self, url: str, **settings: object) -> None:
        """Switches the HTTP backend on."""
        self.set(http_url=url, backend_http="on", **settings)

    def failure(self, backend: str, match: str = "") -> str:
        """Waits until the backend's last error holds `match`, in either case, and returns the error."""

        def error() -> str:
            text: str = self.status(backend)["last_error"] or ""
            return text if match.lower() in text.lower() else ""

        return wait_until(error, f"audit.status to say {match!r} of {backend}", 30)

    def set(self, **settings: object) -> None:
        """Calls audit_set for each. The switches go last, so that no backend ever has its default destination."""
        for name in sorted(settings, key=lambda name: name.startswith("backend_")):
            self.sql("SELECT audit_set(%s, %s)", name, str(settings[name]))

    def setting(self, name: str) -> Any:
        """A setting's value and source."""
        return self.one("SELECT value, source FROM audit.settings WHERE name = %s", name)

    def status(self, backend: str) -> dict[str, Any]:
        [row] = self.dicts("SELECT * FROM audit.status WHERE backend = %s", backend)
        return row

    def flush(self, timeout: str = "60 s") -> None:
        """Waits until all is sealed and delivered."""
        assert self.one("SELECT audit_flush(%s)", timeout), f"audit_flush gave up: {self.dicts('TABLE audit.status')}"

    def head(self) -> int:
        """The last sealed seq, or 0."""
        return int(self.one("SELECT coalesce(max(seq), 0) FROM audit.head"))

    def log(self, where: str = "true", *params: object) -> list[Entry]:
        """Flushes, and returns rows of audit.log in order, without their NULL columns."""
        self.flush()
        rows = self.dicts(f"SELECT * FROM audit.log WHERE {where} ORDER BY seq", *params)
        return [{name: value for name, value in row.items() if value is not None} for row in rows]

    def entries(self, table: str | None = None) -> list[Entry]:
        """The row changes and actions of users' tables, or of one: `person`, or in full, `sales."Order"`."""
        model = table if table is None or "." in table else f"public.{table}"
        return self.log(
            "model !~ '^audit([.]|$)' AND (action IS NOT NULL OR method = ANY(%s)) AND model = coalesce(%s, model)",
            list(ROW_METHODS),
            model,
        )

    def changes(self, table: str | None = None) -> list[tuple[Any, ...]]:
        """`entries` in short: (method or action, res_id, old_values, new_values)."""
        return [
            (entry.get("method") or entry["action"], *map(entry.get, ("res_id", "old_values", "new_values")))
            for entry in self.entries(table)
        ]

    def events(self, action: str) -> list[Entry]:
        """The extension's own events of one kind."""
        return self.log("model = 'audit' AND action = %s", action)

    def warnings(self) -> list[str]:
        """The first line of each warning since the last call."""
        found = [notice.removeprefix("WARNING: ").split("\n")[0] for notice in self.notices if notice[0] == "W"]
        self.notices.clear()
        return found

    def coverage(self) -> list[tuple[str, str]]:
        return self.rows("SELECT model, problem FROM audit.coverage")

    def masks(self) -> dict[str, list[str]]:
        """Each rule's model, with its masked columns."""
        return dict(self.rows("SELECT model, coalesce(mask, '{}') FROM audit.rules"))

    def lines(self) -> list[bytes]:
        """Every line that the database holds now. It does not flush."""
        lines: list[bytes] = []
        seq = 0
        while page := self.rows("SELECT seq, line FROM audit.lines(%s, %s, 5000)", seq + 1, 2**62):
            lines += [line for _, line in page]
            seq = page[-1][0]
        return lines


def _text(diagnostic: Diagnostic) -> str:
    return "\n".join(filter(None, (diagnostic.message_primary, diagnostic.message_detail, diagnostic.message_hint)))
