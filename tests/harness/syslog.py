"""Syslog receivers on loopback: a real rsyslog for UDP, TCP and a local socket, and a listener of ours for TLS."""

import re
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from sandbox import spawn, wait_until

from .chain import read_lines
from .listener import Certificate, Listener

_RFC_5424 = re.compile(rb"<(\d+)>1 (\S+) (\S+) (\S+) \S+ \S+ (?:-|(?:\[.*?\])+) (?:\xef\xbb\xbf)?(.*)", re.DOTALL)

# The file gets what rsyslog understood of each message, written out as RFC 5424 again.
_RSYSLOG_CONF = """
global(workDirectory="{folder}" processInternalMessages="on")
module(load="imudp")
module(load="imtcp")
module(load="imuxsock" SysSock.Use="off")
template(name="parsed" type="string" string="<%pri%>%protocol-version% %timereported:::date-rfc3339% \
%hostname% %app-name% %procid% %msgid% %structured-data% %msg%\\n")
ruleset(name="keep") {{ action(type="omfile" file="{folder}/syslog" template="parsed") }}
template(name="local" type="string" string="<%pri%>1 - - %programname% - - -%msg%\\n")
ruleset(name="keep_local") {{ action(type="omfile" file="{folder}/local" template="local") }}
input(type="imudp" address="127.0.0.1" port="{udp_port}" rcvbufSize="4m" ruleset="keep")
input(type="imtcp" address="127.0.0.1" port="0" listenPortFileName="{folder}/port" ruleset="keep")
input(type="imuxsock" socket="{folder}/socket" ruleset="keep_local")
"""


@dataclass(frozen=True)
class SyslogMessage:
    facility: int
    time: str
    host: str
    application: str
    line: bytes

    @classmethod
    def parse(cls, message: bytes) -> Self:
        match = _RFC_5424.fullmatch(message)
        assert match, f"this is not RFC 5424: {message[:200]!r}"
        return cls(int(match[1]) // 8, match[2].decode(), match[3].decode(), match[4].decode(), match[5])


class Rsyslog:
    """Runs in `folder`, which the servers' user must own. Use it in a `with` block."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.socket = folder / "socket"
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            udp_port = probe.getsockname()[1]
        conf, port = folder / "rsyslog.conf", folder / "port"
        conf.write_text(_RSYSLOG_CONF.format(folder=folder, udp_port=udp_port))
        conf.chmod(0o644)
        self._process = spawn(["rsyslogd", "-n", "-f", conf, "-i", "NONE"], folder / "rsyslog.log")
        wait_until(lambda: self.socket.exists() and port.exists() and port.read_text(), "rsyslog to listen")
        self.ports = {"udp": udp_port, "tcp": int(port.read_text())}

    def messages(self) -> list[SyslogMessage]:
        return [SyslogMessage.parse(line) for line in read_lines(self.folder / "syslog", self.folder / "local")]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()


class SyslogListener(Listener):
    """Takes octet-counted frames over TCP, or with a certificate over TLS."""

    def __init__(self, certificate: Certificate | None = None) -> None:
        self.frames: list[bytes] = []
        super().__init__(certificate)

    def messages(self) -> list[SyslogMessage]:
        return [SyslogMessage.parse(frame) for frame in self.frames]

    def serve(self, connection: socket.socket) -> None:
        with connection.makefile("rb") as stream:
            length = b""
            while byte := stream.read(1):
                if byte != b" ":
                    length += byte
                elif len(frame := stream.read(int(length))) == int(length):
                    self.frames.append(frame)
                    length = b""
