"""One throwaway cluster. It trusts every connection, so its socket is in a private folder and TCP is off by default."""

import shutil
import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal, Self

from .installation import Installation
from .process import Argument, free_port, give_to_server, run, spawn, wait_until

Conf = Mapping[str, object]

_SHUTDOWN = {"smart": signal.SIGTERM, "fast": signal.SIGINT, "immediate": signal.SIGQUIT}


class Server:
    """`conf` goes into postgresql.conf, and `env` into the server's environment at each start.

    `make_data` fills the data directory in place of the installation's template, whose copies share one system
    identifier: pass `installation.initdb` for a cluster with its own.
    """

    def __init__(
        self,
        installation: Installation,
        conf: Conf | None = None,
        env: Mapping[str, str] | None = None,
        preload: bool = True,
        make_data: Callable[[Path], object] | None = None,
    ) -> None:
        self.installation = installation
        self.folder = installation.new_folder()
        self.data = self.folder / "data"
        self.log_path = self.folder / "server.log"
        self.log_path.touch()
        self.port = free_port()
        self.env = {**installation.env, **(env or {})}
        self.conf: dict[str, object] = {}
        self.process: subprocess.Popen[bytes] | None = None
        if make_data:
            make_data(self.data)
        else:
            run(["cp", "-a", installation.template, self.data], cwd=self.folder)
        self.configure(
            {
                "listen_addresses": "",
                "port": self.port,
                "unix_socket_directories": self.folder,
                "shared_preload_libraries": "audit" if preload else "",
                "timezone": "UTC",
                "log_line_prefix": "%m [%p] %b %d ",
                **(conf or {}),
            }
        )

    def configure(self, conf: Conf) -> None:
        """Changes postgresql.conf, where None removes a setting. It does not reload."""
        self.conf = {name: value for name, value in {**self.conf, **conf}.items() if value is not None}
        quoted = {name: str(value).replace("\\", "\\\\").replace("'", "''") for name, value in self.conf.items()}
        self.write("data/postgresql.conf", "".join(f"{name} = '{value}'\n" for name, value in quoted.items()))

    def write(self, name: str, text: str) -> Path:
        """Makes a file of the server's own under `folder`. The server never sees it half written."""
        draft = (self.folder / name).with_name("draft")
        draft.write_text(text)
        draft.chmod(0o600)
        return give_to_server(draft).replace(self.folder / name)

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def start(self, under: Sequence[Argument] = ()) -> Self:
        """`under` is a program that runs the server in its own process, such as valgrind."""
        self.process = spawn([*under, self.installation.bindir / "postgres", "-D", self.data], self.log_path, self.env)
        wait_until(self._ready, "the server to start")
        return self

    def _ready(self) -> bool:
        if not self.process or self.process.poll() is not None:
            raise RuntimeError(f"the server has stopped:\n{self.log()[-4000:]}")
        return self.run("pg_isready", check=False).returncode == 0

    def stop(self, mode: Literal["smart", "fast", "immediate"] = "fast", timeout: float = 60) -> None:
        if self.process:
            self.process.send_signal(_SHUTDOWN[mode])
            self.process.wait(timeout)
            self.process = None

    def dsn(self, database: str = "postgres", user: str = "postgres") -> str:
        quoted = database.replace("\\", "\\\\").replace("'", "\\'")
        return f"host={self.folder} port={self.port} user={user} dbname='{quoted}'"

    def run(
        self, tool: str, *arguments: Argument, stdin: str = "", check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        """Runs one of the installation's programs (pg_dump, audit-trail …) as the server's user, aimed at it."""
        env = {"PGHOST": str(self.folder), "PGPORT": str(self.port), "PGUSER": "postgres", "PGDATABASE": "postgres"}
        return run(
            [self.installation.bindir / tool, *arguments], self.folder, self.installation.env | env, stdin, check
        )

    def psql(self, script: str, *options: str, database: str = "postgres") -> str:
        """Runs a script, stops at its first error, and returns what it printed."""
        return self.run("psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-d", database, *options, stdin=script).stdout

    def close(self) -> None:
        self.stop("immediate")
        shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
