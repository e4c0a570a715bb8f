"""A server that has an earlier release: its own library, built from its commit, and its frozen install script."""

import shutil
import subprocess
from typing import Any

import pytest

from sandbox import CHECKOUT, Installation

from .cluster import Cluster
from .db import Db


class Earlier:
    """Takes over an installation, which then has that release in place of this version."""

    def __init__(self, installation: Installation, version: str) -> None:
        self.installation = installation
        self.clusters: list[Cluster] = []
        command = [CHECKOUT / "scripts/build-earlier", version, installation.pg_config]
        built = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if "is not in this clone" in built.stderr:
            pytest.skip(built.stderr)
        assert built.returncode == 0, built.stderr
        extensions = installation.sharedir / "extension"
        self._library, self._control = installation.libdir / "audit.so", extensions / "audit.control"
        self._newer = self._library.rename(installation.root / "audit.so"), self._control.read_text()
        shutil.copy(built.stdout.strip(), self._library)
        shutil.copy(CHECKOUT / "tests/releases" / version / "schema.sql", extensions / f"audit--{version}.sql")
        self._control.write_text(f"{self._newer[1]}default_version = '{version}'\n")
        subprocess.run(["chmod", "a+rX", self._library, extensions / f"audit--{version}.sql"], check=True)

    def cluster(self, **arguments: Any) -> Cluster:
        self.clusters.append(Cluster(self.installation, **arguments))
        return self.clusters[-1].start()

    def install_this_version(self, db: Db, restart: bool = True) -> None:
        """As a package does. It does not update the extension."""
        self._newer[0].replace(self._library)
        self._control.write_text(self._newer[1])
        if restart:
            db.cluster.restart()
            db.reconnect()
