"""A real OpenSearch and a real MinIO, on loopback only. `prefix` is the conda-forge environment that has them."""

import json
import shutil
from abc import ABC, abstractmethod
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, Self

from botocore.config import Config
from botocore.session import Session

from sandbox import free_port, give_to_server, spawn, wait_until

from .bucket import KEY_ID, SECRET


class Receiver(ABC):
    READY_PATH = "/"

    def __init__(self, prefix: Path, folder: Path) -> None:
        self.prefix, self.folder, self.port = prefix, folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}"

    @abstractmethod
    def command(self) -> tuple[list[str | Path], dict[str, str]]:
        """The arguments and the environment."""

    def request(self, method: str, path: str, body: object = None) -> tuple[int, bytes]:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, path, json.dumps(body) if body else None, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def _is_ready(self) -> bool:
        assert self._process.poll() is None, f"it has stopped:\n{(self.folder / 'log').read_text()[-4000:]}"
        with suppress(ConnectionError, HTTPException):
            return self.request("GET", self.READY_PATH)[0] == 200
        return False

    def start(self) -> Self:
        arguments, env = self.command()
        self._process = spawn(arguments, self.folder / "log", {"HOME": str(self.folder), **env})
        wait_until(self._is_ready, f"{type(self).__name__} to listen", 300)
        return self

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()


def _copy_for_server(source: Path, target: Path) -> Path:
    """The checkout may be closed to the servers' user."""
    if not target.exists():
        shutil.copytree(source, target, ignore_dangling_symlinks=True)
        for path in [target, *target.rglob("*")]:
            give_to_server(path)
    return target


class OpenSearch(Receiver):
    READY_PATH = "/_cluster/health?wait_for_status=yellow"

    def command(self) -> tuple[list[str | Path], dict[str, str]]:
        home = _copy_for_server(self.prefix / "libexec/opensearch", self.folder / "home")
        for name in ("plugins", "logs", "tmp"):
            (home / name).mkdir(exist_ok=True)
            give_to_server(home / name)
        settings = {
            "discovery.type": "single-node",
            "network.host": "127.0.0.1",
            "http.port": self.port,
            "transport.port": free_port(),
            "cluster.routing.allocation.disk.threshold_enabled": "false",
        }
        env = {
            "OPENSEARCH_JAVA_HOME": str(self.prefix / "lib/jvm"),
            "OPENSEARCH_JAVA_OPTS": "-Xms768m -Xmx768m -XX:TieredStopAtLevel=1",
            "OPENSEARCH_TMPDIR": str(home / "tmp"),
        }
        return [home / "bin/opensearch", *(f"-E{name}={value}" for name, value in settings.items())], env

    def ask(self, method: str, path: str, body: object = None) -> bytes:
        status, text = self.request(method, path, body)
        assert status < 300, text
        return text


class Minio(Receiver):
    READY_PATH = "/minio/health/cluster"

    def command(self) -> tuple[list[str | Path], dict[str, str]]:
        program = shutil.copy(self.prefix / "bin/minio", self.folder / "minio")
        env = {"MINIO_ROOT_USER": KEY_ID, "MINIO_ROOT_PASSWORD": SECRET, "MINIO_BROWSER": "off", "MINIO_UPDATE": "off"}
        return [program, "server", "--quiet", f"--address=127.0.0.1:{self.port}", self.folder / "data"], env

    def client(self) -> Any:
        """AWS's own."""
        key = {"aws_access_key_id": KEY_ID, "aws_secret_access_key": SECRET}
        return Session().create_client("s3", "us-east-1", endpoint_url=self.url, config=Config(proxies={}), **key)
