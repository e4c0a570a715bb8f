"""What the parts share: servers, fresh databases, the table under test and the auditors that are compared."""

import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import psycopg

from sandbox import Installation, Server, wait_until

T = TypeVar("T")
HERE = Path(__file__).parent

NONE, FLOOR, PLPGSQL, TABLE_LOG, OURS = "no auditing", "empty C trigger", "PL/pgSQL", "table_log", "audit"
SEALED = ("audit.entry", "audit.segment")

# No checkpoint falls inside a measurement, and unless a part says otherwise the disk's speed is kept out of it.
CONF = {"shared_buffers": "1GB", "max_wal_size": "4GB", "checkpoint_timeout": "1h", "fsync": "off", "jit": "off"}


class Database:
    def __init__(self, server: Server, name: str) -> None:
        self.server, self.name = server, name
        self.conn = psycopg.connect(server.dsn(name), autocommit=True, cursor_factory=psycopg.ClientCursor)

    def sql(self, query: str, *params: object) -> None:
        self.conn.execute(query, params or None)

    def one(self, query: str, *params: object) -> Any:
        [(value,)] = self.conn.execute(query, params or None).fetchall()
        return value

    def timed(self, query: str) -> float:
        started = time.perf_counter()
        self.sql(query)
        return time.perf_counter() - started

    def flush(self) -> float:
        """Waits until all is sealed and delivered, and returns how long that took."""
        started = time.perf_counter()
        if not self.one("SELECT audit_flush('10 min')"):
            raise RuntimeError(f"audit_flush gave up: {self.one('SELECT json_agg(status) FROM audit.status')}")
        return time.perf_counter() - started

    def set(self, **settings: object) -> None:
        for name, value in settings.items():
            self.sql("SELECT audit_set(%s, %s)", name, str(value))

    def worker(self) -> int:
        query = "SELECT max(pid) FROM pg_stat_activity WHERE backend_type = 'audit worker' AND datname = %s"
        return int(wait_until(lambda: self.one(query, self.name), "the worker"))

    def wal(self) -> int:
        return int(self.one("SELECT pg_current_wal_insert_lsn() - '0/0'"))

    def size(self, *tables: str) -> int:
        return sum(int(self.one("SELECT pg_total_relation_size(%s)", table)) for table in tables)

    def create_person(self, rows: int) -> None:
        """Makes the empty table `person`, and `seed` with the rows for it."""
        self.sql((HERE / "person.sql").read_text(), rows)
        self.sql("VACUUM FREEZE seed")


class Rig:
    def __init__(self, installation: Installation, scale: float) -> None:
        self.installation, self.scale = installation, scale

    def scaled(self, size: int) -> int:
        return max(1, round(size * self.scale))

    @contextmanager
    def server(self, preload: bool = True, **conf: object) -> Iterator[Server]:
        with Server(self.installation, {**CONF, **conf}, preload=preload) as server:
            yield server.start()

    @contextmanager
    def database(self, server: Server, name: str = "bench") -> Iterator[Database]:
        server.psql(f"CREATE DATABASE {name}")
        db = Database(server, name)
        with db.conn:
            yield db
        server.psql(f"DROP DATABASE {name} WITH (FORCE)")

    @cached_property
    def peers(self) -> list[str]:
        """Debian has table_log only for its own version of the server."""
        return [PLPGSQL, TABLE_LOG] if (self.installation.libdir / "table_log.so").exists() else [PLPGSQL]

    @cached_property
    def _floor(self) -> Path:
        library = self.installation.libdir / "floor.so"
        headers = subprocess.check_output([self.installation.pg_config, "--includedir-server"], text=True).strip()
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-I", headers, "-o", library, HERE / "floor.c"], check=True)
        library.chmod(0o755)
        return library

    def attach(self, db: Database, auditor: str, **keys: str) -> None:
        """Has `auditor` watch each table. `keys` gives each table's key column."""
        trigger = "CREATE TRIGGER log AFTER INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW EXECUTE FUNCTION "
        if auditor == NONE:
            return
        if auditor == FLOOR:
            db.sql("CREATE FUNCTION nothing() RETURNS trigger LANGUAGE c AS %s", str(self._floor))
            each = trigger + "nothing()"
        elif auditor == PLPGSQL:
            db.sql((HERE / "trigger.sql").read_text())
            each = trigger + "log_change('{key}')"
        elif auditor == TABLE_LOG:
            db.sql("CREATE EXTENSION table_log")
            each = "SELECT table_log_init(5, 'public', '{table}', 'public', '{table}_log')"
        else:
            db.sql("CREATE EXTENSION audit")
            each = "SELECT audit_add_rule('{table}')"
        for table, key in keys.items():
            db.sql(each.format(table=table, key=key))
        if auditor == OURS:
            db.flush()


def rotated(items: Sequence[T], turn: int) -> list[T]:
    """The order for one round, so that none is always first."""
    return [items[(index + turn) % len(items)] for index in range(len(items))]
