"""An HTTP endpoint on loopback that takes whatever a backend sends, and does as little as it can with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

# By the end of the path that a format posts to.
ANSWERS = {"/v1/logs": b"{}", "/event": b'{"code":0,"ackId":1}', "/ack": b'{"acks":{"1":true}}'}
CREATED = b'{"create":{"status":201}}'


@dataclass
class Sink:
    url: str = ""
    status: int = 200
    lines: int = 0
    failures: int = 0
    bodies: list[bytes] | None = field(default=None, repr=False)
    """If this is a list, it gets each body, to be counted once the clock has stopped."""


@contextmanager
def http_sink() -> Iterator[Sink]:
    sink = Sink()

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_POST(self) -> None:
            body, status = self.rfile.read(int(self.headers["Content-Length"] or 0)), sink.status
            if status >= 300:
                sink.failures += 1
            elif sink.bodies is None:
                sink.lines += body.count(b"\n")
            else:
                sink.bodies.append(body)
            answer = next((text for path, text in ANSWERS.items() if self.path.endswith(path)), b"")
            if "/_bulk" in self.path:
                answer = b'{"items":[%b]}' % b",".join([CREATED] * (body.count(b"\n") // 2))
            head = f'HTTP/1.1 {status} Sink\r\nETag: "0"\r\nContent-Length: {len(answer)}\r\n\r\n'
            self.wfile.write(head.encode() + answer)

        do_PUT = do_GET = do_HEAD = do_POST

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        sink.url = f"http://127.0.0.1:{server.server_port}/"
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield sink
        finally:
            server.shutdown()
