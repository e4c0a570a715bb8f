"""A stream server on loopback that can go away and come back on the same port, with or without TLS."""

import socket
import ssl
import subprocess
import threading
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Self


class Certificate:
    """A new authority in `ca_file`, and from it a certificate for `names` and one for a client."""

    def __init__(self, folder: Path, names: str = "DNS:localhost,IP:127.0.0.1") -> None:
        def issue(name: str, *options: str) -> None:
            key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
            command = ["openssl", "req", "-x509", *key, "-out", f"{name}.pem", "-subj", f"/CN={name}", *options]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)

        issue("ca")
        extensions = ["-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE"]
        issue("leaf", "-CA", "ca.pem", "-CAkey", "ca.key", *extensions)
        issue("client", "-CA", "ca.pem", "-CAkey", "ca.key", *extensions[2:])
        self.folder, self.ca_file = folder, folder / "ca.pem"
        self.client = {"tls_cert_file": folder / "client.pem", "tls_key_file": folder / "client.key"}
        for file in (self.ca_file, *self.client.values()):
            file.chmod(0o644)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(folder / "leaf.pem", folder / "leaf.key")

    def demanding_clients(self) -> Self:
        self.context.verify_mode = ssl.CERT_REQUIRED
        self.context.load_verify_locations(self.ca_file)
        return self


class Listener(ABC):
    """Listens from the start, and serves each connection on a thread. Use it in a `with` block."""

    def __init__(self, certificate: Certificate | None = None) -> None:
        self.certificate = certificate
        self.port = 0
        self._connections: list[socket.socket] = []
        self._bind()
        self.listen()

    @abstractmethod
    def serve(self, connection: socket.socket) -> None: ...

    def _bind(self) -> None:
        self._socket = socket.socket()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.bind(("127.0.0.1", self.port))
        self.port = self._socket.getsockname()[1]

    def listen(self) -> None:
        self._socket.listen()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def refuse(self) -> None:
        """Drops every connection, and refuses new ones until `listen`. The port stays ours."""
        self.close()
        self._bind()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                connection, _ = self._socket.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if self.certificate:
                    context = self.certificate.context
                    connection = context.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
                self._connections.append(connection)
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        # A peer that goes away, or rejects our certificate, is part of many tests.
        with suppress(OSError), connection:
            self.serve(connection)

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._socket.close()
        while self._connections:
            with suppress(OSError):
                socket.socket.shutdown(self._connections.pop(), socket.SHUT_RDWR)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
