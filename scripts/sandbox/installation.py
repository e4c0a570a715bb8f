"""A private copy of a PostgreSQL installation, with the extension built from this checkout."""

import os
import shutil
import subprocess
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

from .process import give_to_server, run

CHECKOUT = Path(__file__).resolve().parents[2]
Profile = Literal["release", "test", "demo"]


def _output(*arguments: str | Path) -> str:
    return subprocess.run(arguments, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def _folders(pg_config: str | Path) -> list[Path]:
    return [Path(_output(pg_config, option)) for option in ("--bindir", "--pkglibdir", "--sharedir")]


def pg_config_of(major: int) -> str:
    """Where that version's pg_config is, or will be once it is installed."""
    return _output(CHECKOUT / "scripts" / "pg-config", str(major))


class Installation:
    """`root` holds the copy and everything that is made from it; `close` removes it.

    With AUDIT_TEST_NO_BUILD set, the last build is staged as it is. `server` is the pg_config of another build of the
    same version, to be copied in place of the usual one. `env` is what its programs need in their environment.
    """

    def __init__(self, major: int, profile: Profile, server: Path | None = None) -> None:
        scripts = CHECKOUT / "scripts"
        subprocess.run([scripts / "setup", "server", str(major)], check=True)
        self.major = major
        self.env: dict[str, str] = {}
        self.pg_config = pg_config_of(major)
        if not os.environ.get("AUDIT_TEST_NO_BUILD"):
            subprocess.run([scripts / "build", profile, self.pg_config], check=True)

        # Not under TMPDIR: that may be closed to the servers' user, or too long for a socket's path.
        self.root = Path(tempfile.mkdtemp(prefix="audit-", dir="/tmp"))
        try:
            self.root.chmod(0o755)
            prefix = Path(_output(self.pg_config, "--bindir")).parent
            if server or (prefix / "conda-meta").is_dir():
                copy = shutil.copytree(server.parents[1], self.root / "server") if server else self._clone(prefix)
                pg_config = copy / "bin" / "pg_config"
                self.env = {"LD_LIBRARY_PATH": str(copy / "lib")} if server else {}
                self.bindir, self.libdir, self.sharedir = _folders(pg_config)
                subprocess.run([scripts / "install", profile, pg_config], check=True)
            else:
                self.bindir, self.libdir, self.sharedir = map(self._copy, _folders(self.pg_config))
                subprocess.run([scripts / "install", profile, self.pg_config, self.root / "server"], check=True)
            subprocess.run(["chmod", "-R", "a+rX", self.root], check=True)
        except BaseException:
            self.close()
            raise

    def _clone(self, prefix: Path) -> Path:
        """conda-forge's server has its folders written into its programs, so micromamba has to make the copy."""
        clone = self.root / "server"
        options = ["--quiet", "--yes", "--always-copy", "--root-prefix", str(CHECKOUT / ".venv" / "conda")]
        subprocess.run(
            ["micromamba", "create", *options, "--clone", prefix, "--prefix", clone],
            check=True,
            # Or the copy would stay on the user's list of environments.
            env={**os.environ, "HOME": str(self.root)},
        )
        return clone

    def _copy(self, folder: Path) -> Path:
        """The server finds its folders relative to its program, so a copy keeps their paths under a new root."""
        copy = self.root / "server" / folder.relative_to("/")
        # PostGIS's upgrade scripts are links, which would come to 900 MB as files.
        unwanted = shutil.ignore_patterns("bitcode", "man", "*.a", "audit--*", "postgis*--*--*")
        shutil.copytree(folder, copy, ignore=unwanted, ignore_dangling_symlinks=True, dirs_exist_ok=True)
        return copy

    def new_folder(self) -> Path:
        """An empty folder that belongs to the servers' user, and is closed to all others."""
        return give_to_server(Path(tempfile.mkdtemp(prefix="", dir=self.root)))

    def initdb(self, data: Path) -> Path:
        options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--data-checksums"]
        run([self.bindir / "initdb", *options, "--no-sync", data], data.parent, self.env)
        return data

    @cached_property
    def template(self) -> Path:
        """A data directory to copy, which is quicker than initdb."""
        return self.initdb(self.new_folder() / "data")

    def close(self) -> None:
        # A test may have left a folder that its owner cannot enter.
        subprocess.run(["chmod", "-R", "u+rwX", self.root], check=False)
        shutil.rmtree(self.root)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
