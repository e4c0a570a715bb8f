"""A throwaway cluster with what tests need of it: connections, crashes, standbys and a watch on its log."""

import os
import re
import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal

from psycopg.sql import Identifier

from sandbox import Installation, Server, wait_until
from sandbox.server import Conf

from .db import Db

# A process can be killed without fsync and lose nothing, so only a test that watches for the call turns it on.
_QUICK = {"fsync": "off", "jit": "off", "shared_buffers": "32MB", "max_prepared_transactions": 5}

_TROUBLE = re.compile(
    r"^.*(terminated by (signal|exception)|exited with exit code (?![01]\b)|panicked|PANIC:|TRAP:"
    r"|WARNING: .*(leak|still referenced|still active|was not closed|non-empty SPI stack|you don't own a lock"
    r"|problem in alloc set)).*$",
    re.MULTILINE,
)


class Cluster(Server):
    """See `Server` for the arguments, and for start, stop, configure, write, log, dsn, run and psql.

    For TCP, pass `conf={"listen_addresses": "127.0.0.1"}`.
    """

    def __init__(
        self,
        installation: Installation,
        conf: Conf | None = None,
        env: Mapping[str, str] | None = None,
        preload: bool = True,
        make_data: Callable[[Path], object] | None = None,
    ) -> None:
        super().__init__(installation, {**_QUICK, **(conf or {})}, env, preload, make_data)
        self.connections: list[Db] = []
        self.standbys: list[Cluster] = []
        self._killed = False

    def connect(self, database: str = "postgres", user: str = "postgres", **options: Any) -> Db:
        return Db(self, database, user, **options)

    def admin(self) -> closing[Db]:
        """A connection to the database `postgres`, for a `with` block."""
        return closing(self.connect())

    def create_db(self, name: str = "registry", options: str = "", extension: bool = True) -> Db:
        """`options` are those of CREATE DATABASE."""
        with self.admin() as admin:
            admin.sql(f"CREATE DATABASE {Identifier(name).as_string()} {options}")
        db = self.connect(name)
        if extension:
            db.sql("CREATE EXTENSION audit")
        return db

    def restart(self) -> None:
        self.stop()
        self.start()

    def crash(self) -> None:
        """Stops at once with no checkpoint, so that `start` has to recover."""
        self.stop("immediate")

    def reload(self, conf: Conf | None = None) -> None:
        """Changes postgresql.conf, and waits until the server has read it."""
        self.configure(conf or {})
        with self.admin() as admin:
            before = admin.one("SELECT pg_conf_load_time()::text")
            admin.sql("SELECT pg_reload_conf()")
            wait_until(lambda: admin.one("SELECT pg_conf_load_time()::text") != before, "the reload")

    def workers(self, database: str | None = None) -> list[int]:
        """The process ids of the audit workers, or of one database's."""
        query = (
            "SELECT pid FROM pg_stat_activity WHERE backend_type = 'audit worker' AND datname = coalesce(%s, datname)"
        )
        with self.admin() as admin:
            return admin.column(query, database)

    def kill(self, pid: int) -> None:
        """Kills one of the server's processes, and waits until the server has recovered from that."""
        self._survive(lambda: os.kill(pid, signal.SIGKILL))

    def fault(self, point: str, how: Literal["exit", "crash"], provoke: Callable[[], object] = lambda: None) -> None:
        """Has the next worker that reaches a fault point end there, calls `provoke`, and waits for that to happen."""

        def arm() -> None:
            path = self.write(f"data/audit-fault-{point}", how)
            provoke()
            wait_until(lambda: not path.exists(), f"a worker to reach {point}")

        if how == "crash":
            self._survive(arm)
        else:
            arm()

    @contextmanager
    def holding(self, point: str) -> Iterator[Callable[[], bool]]:
        """Holds the next worker that reaches a fault point, until the block ends. Gives a test of whether one has."""
        path = self.write(f"data/audit-fault-{point}", "hold")
        try:
            yield lambda: not path.read_text()
        finally:
            path.unlink()

    def _survive(self, cause: Callable[[], None]) -> None:
        self._killed = True
        restarts = self.log().count("reinitializing")
        cause()
        wait_until(lambda: self.log().count("reinitializing") > restarts, "the server to notice the crash")
        wait_until(self._ready, "the server to recover")

    def standby(self, conf: Conf | None = None, env: Mapping[str, str] | None = None) -> "Cluster":
        """Starts a streaming standby with this cluster's settings. It is closed along with this cluster."""

        def base_backup(data: Path) -> None:
            self.run("pg_basebackup", "-D", data, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")

        inherited = {
            name: value for name, value in self.conf.items() if name not in ("port", "unix_socket_directories")
        }
        env = self.env if env is None else env
        standby = Cluster(self.installation, {**inherited, **(conf or {})}, env, make_data=base_backup)
        self.standbys.append(standby)
        return standby.start()

    def catch_up(self, primary: "Cluster") -> None:
        """Waits until this standby has replayed all that the primary has written."""
        with primary.admin() as source, self.admin() as copy:
            lsn = source.one("SELECT pg_switch_wal()::text")
            wait_until(lambda: copy.one("SELECT pg_last_wal_replay_lsn() >= %s", lsn), "the standby to catch up")

    def promote(self) -> None:
        with self.admin() as admin:
            assert admin.one("SELECT pg_promote()")

    def trouble(self) -> list[str]:
        """The log lines that no test may cause."""
        lines = [match[0] for match in _TROUBLE.finditer(self.log())]
        own = [line for line in lines if not (self._killed and "by signal 9" in line)]
        return own + [line for standby in self.standbys for line in standby.trouble()]

    def disconnect(self) -> None:
        while self.connections:
            self.connections.pop().close()

    def close(self) -> None:
        self.disconnect()
        for standby in self.standbys:
            standby.close()
        super().close()
