"""An HTTP proxy that asks for a password, and passes requests on to loopback only."""

import base64
import select
import socket
from urllib.parse import urlsplit

from .listener import Listener


class Proxy(Listener):
    """`targets` has the method and target of the first request of each connection that it has let through."""

    def __init__(self, login: str) -> None:
        self._header = b"proxy-authorization: basic " + base64.b64encode(login.encode()).lower()
        self.targets: list[tuple[str, str]] = []
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}"

    def serve(self, connection: socket.socket) -> None:
        start = b""
        while b"\r\n\r\n" not in start and (more := connection.recv(65536)):
            start += more
        if self._header not in start.lower():
            connection.sendall(b"HTTP/1.1 407 Who\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
            # Closing with a body unread would reset the connection, and lose the answer.
            connection.shutdown(socket.SHUT_WR)
            while connection.recv(65536):
                pass
            return
        method, target = start.decode("latin-1").split()[:2]
        self.targets.append((method, target))
        with socket.create_connection(("127.0.0.1", urlsplit(f"//{target.split('//')[-1]}").port or 0)) as far:
            if method == "CONNECT":
                connection.sendall(b"HTTP/1.1 200 Open\r\n\r\n")
            else:
                far.sendall(start)
            while data := (ready := select.select([connection, far], [], [])[0][0]).recv(65536):
                (far if ready is connection else connection).sendall(data)
