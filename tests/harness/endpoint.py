"""An HTTP or HTTPS endpoint that answers as a test tells it to, and remembers every request."""

import gzip
import json
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from email.message import Message
from http.client import parse_headers

from .chain import Entry, parse
from .listener import Certificate, Listener


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes = b""


HANG = Reply(-1)
"""Reads the request, and says nothing until the client or the test closes the connection."""
RESET = Reply(-2)
"""Reads the request, and resets the connection."""


@dataclass
class Request:
    method: str
    path: str
    headers: Message
    body: bytes
    client_port: int
    time: float
    reply: Reply = HANG

    def lines(self) -> list[bytes]:
        """The entries in the body, byte for byte, whichever format it has."""
        if not self.body.startswith(b"["):
            return self.body.removesuffix(b"\n").split(b"\n")
        text, lines, end = self.body.decode(), [], 0
        while text[end] != "]":
            start = end + 1
            _, end = json.JSONDecoder().raw_decode(text, start)
            lines.append(text[start:end].encode())
        return lines

    def entries(self) -> list[Entry]:
        return [parse(line) for line in self.lines()]


class Endpoint(Listener):
    """Each request takes the next answer from `script`. When that is empty, it gets `answer`, which starts as 200.

    An answer is a status, a `Reply`, HANG or RESET; `answer` may also be a function of the request.
    """

    def __init__(self, certificate: Certificate | None = None) -> None:
        self.script: deque[int | Reply] = deque()
        self.answer: int | Reply | Callable[[Request], int | Reply] = 200
        self.requests: list[Request] = []
        super().__init__(certificate)
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.port}/audit"

    def accepted(self) -> list[Request]:
        return [request for request in self.requests if 200 <= request.reply.status < 300]

    def lines(self) -> list[bytes]:
        """The lines of the accepted requests, in order of arrival."""
        return [line for request in self.accepted() for line in request.lines()]

    def serve(self, connection: socket.socket) -> None:
        with connection.makefile("rb") as stream:
            while (first := stream.readline()).endswith(b"\n"):
                method, path, _ = first.decode().split()
                headers = parse_headers(stream)
                length = int(headers.get("Content-Length", 0))
                body = stream.read(length)
                if len(body) < length or (method == "POST" and not body):
                    return
                if headers["Content-Encoding"] == "gzip":
                    body = gzip.decompress(body)
                reply = self._decide(
                    Request(method, path, headers, body, connection.getpeername()[1], time.monotonic())
                )
                if reply is HANG:
                    stream.read()
                    return
                if reply is RESET:
                    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                    return
                fields = {"Content-Length": len(reply.body), **reply.headers}
                head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
                connection.sendall(f"HTTP/1.1 {reply.status} Scripted\r\n{head}\r\n".encode() + reply.body)

    def _decide(self, request: Request) -> Reply:
        answer = self.script.popleft() if self.script else self.answer
        answer = answer(request) if callable(answer) else answer
        request.reply = Reply(answer) if isinstance(answer, int) else answer
        self.requests.append(request)
        return request.reply
