"""What the tests of docs/tools.md share: the page's recipes, and a way to run another project's program."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

from sandbox import Installation

from .db import Db
from .docs import code_blocks


def recipes(heading: str, language: str) -> list[str]:
    return code_blocks("docs/tools.md", heading, language)


def need(installation: Installation, extension: str) -> None:
    if not (installation.sharedir / "extension" / f"{extension}.control").exists():
        pytest.skip(f"this PostgreSQL {installation.major} has no {extension} package")


@cache
def _has_gems(*names: str) -> bool:
    probe = ["ruby", "-e", "ARGV.each { |name| gem name }", *names]
    return bool(shutil.which("ruby")) and subprocess.run(probe, capture_output=True).returncode == 0


def need_gems(*names: str) -> None:
    if not _has_gems(*names):
        pytest.skip(f"this needs Ruby with the gems {', '.join(names)}")


def run_tool(
    db: Db, folder: Path, *command: str | Path, env: dict[str, str] | None = None, check: bool = True
) -> subprocess.CompletedProcess[str]:
    """Runs a program in `folder`, aimed at `db` and with that server's own programs first on its path.

    Its `stdout` has the errors too.
    """
    cluster = db.cluster
    server = {"PGHOST": str(cluster.folder), "PGPORT": str(cluster.port), "PGDATABASE": db.name, "PGUSER": db.user}
    path = f"{cluster.installation.bindir}:{os.environ['PATH']}"
    env = {"PATH": path, "HOME": str(folder), "LC_ALL": "C.UTF-8", **cluster.installation.env, **server, **(env or {})}
    done = subprocess.run(
        command,
        cwd=folder,
        env=env,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    assert not (check and done.returncode), f"{command[0]} exited with {done.returncode}:\n{done.stdout[-5000:]}"
    return done


def assert_healthy(db: Db) -> None:
    """The trail is whole, nothing is uncovered, and the worker has had nothing to repair."""
    assert db.events("tamper") == []
    assert db.rows("TABLE audit.coverage") == []
    assert db.one("SELECT ok FROM audit_verify()")
