"""Stand-ins for the receivers of the formats `opensearch`, `otlp` and `splunk`, each an answer for an `Endpoint`.

Each refuses what its specification forbids, and keeps in `lines` what the real one would have stored.
"""

import json
import re
from collections.abc import Callable
from itertools import count
from typing import Any
from urllib.parse import urlsplit

from google.protobuf.json_format import Parse, ParseError
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from .endpoint import Reply, Request


def _json(status: int, body: object) -> Reply:
    return Reply(status, {"Content-Type": "application/json"}, json.dumps(body).encode())


class Plain:
    def __init__(self) -> None:
        self.lines: list[bytes] = []

    def __call__(self, request: Request) -> Reply:
        self.lines += request.lines()
        return Reply(204)


class Bulk(Plain):
    """`refuses` gives the status and the error's type for a document, or None to take it."""

    def __init__(self) -> None:
        super().__init__()
        self.mappings: Any = None
        self.ids: set[str] = set()
        self.refuses: Callable[[bytes], tuple[int, str] | None] = lambda _: None

    def __call__(self, request: Request) -> Reply:
        match request.method, urlsplit(request.path).path:
            case "HEAD", "/audit":
                return Reply(200 if self.mappings else 404)
            case "PUT", "/audit":
                self.mappings = json.loads(request.body)["mappings"]
                return _json(200, {"acknowledged": True})
            case "POST", "/audit/_bulk" if request.headers["Content-Type"] == "application/x-ndjson":
                *rows, rest = request.body.split(b"\n")
                if not rest and len(rows) % 2 == 0:
                    pairs = zip(rows[::2], rows[1::2], strict=True)
                    return _json(200, {"items": [{"create": self._create(*pair)} for pair in pairs]})
        return _json(400, {"error": {"type": "illegal_argument_exception"}})

    def _create(self, action: bytes, document: bytes) -> object:
        name = json.loads(action)["create"]["_id"]
        if refusal := self.refuses(document) or (name in self.ids and (409, "version_conflict_engine_exception")):
            return {"status": refusal[0], "error": {"type": refusal[1], "reason": document.decode()}}
        self.ids.add(name)
        self.lines.append(document)
        return {"status": 201}


def _is_canonical(value: object) -> bool:
    """What OTLP asks beyond protobuf's JSON: lowerCamelCase names, and enums as numbers."""
    if isinstance(value, list):
        return all(map(_is_canonical, value))
    if not isinstance(value, dict):
        return True
    kinds = {"severityNumber": int, "intValue": str, "timeUnixNano": str, "observedTimeUnixNano": str}
    fits = ("_" not in name and isinstance(item, kinds.get(name, object)) for name, item in value.items())
    return all(fits) and _is_canonical(list(value.values()))


class Collector(Plain):
    """It reads a request with OpenTelemetry's own message definitions. `rejects` picks records to drop."""

    def __init__(self) -> None:
        super().__init__()
        self.records: list[tuple[Any, Any]] = []
        self.rejects: Callable[[bytes], bool] = lambda _: False

    def __call__(self, request: Request) -> Reply:
        if (request.method, request.path) != ("POST", "/v1/logs"):
            return Reply(404)
        if request.headers["Content-Type"] != "application/json":
            return Reply(415)
        try:
            message = Parse(request.body, ExportLogsServiceRequest())
        except ParseError as error:
            return _json(400, {"code": 3, "message": str(error)})
        if not _is_canonical(json.loads(request.body)):
            return _json(400, {"code": 3, "message": "not OTLP's JSON"})
        sent = [(it.resource, one) for it in message.resource_logs for by in it.scope_logs for one in by.log_records]
        kept = [pair for pair in sent if not self.rejects(pair[1].body.string_value.encode())]
        self.records += kept
        self.lines += [record.body.string_value.encode() for _, record in kept]
        rejected = {"rejectedLogRecords": str(len(sent) - len(kept)), "errorMessage": "hush"}
        return _json(200, {"partialSuccess": rejected if len(kept) < len(sent) else {}})


class Hec(Plain):
    """Events are stored only when they are acknowledged, which happens at a poll while `is_indexing`."""

    TOKEN = "0b1f6c1e-hush"

    def __init__(self) -> None:
        super().__init__()
        self.has_acks, self.is_indexing, self.has_index = True, True, True
        self.events: list[dict[str, Any]] = []
        self.channels: dict[str, dict[int, list[dict[str, Any]]]] = {}
        self._ids = count()

    def __call__(self, request: Request) -> Reply:
        def error(status: int, code: int) -> Reply:
            return _json(status, {"text": "hush", "code": code})

        channel = request.headers["X-Splunk-Request-Channel"]
        if not (request.headers["Authorization"] or "").startswith("Splunk "):
            return error(401, 3 if request.headers["Authorization"] else 2)
        if request.headers["Authorization"] != f"Splunk {self.TOKEN}":
            return error(403, 4)
        if self.has_acks and not re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", channel or ""):
            return error(400, 11 if channel else 10)
        if request.path == "/services/collector/ack":
            if not self.has_acks or channel not in self.channels:
                return error(400, 11 if self.has_acks else 14)
            return _json(200, {"acks": {it: self._ack(channel, it) for it in json.loads(request.body)["acks"]}})
        if (request.method, request.path) != ("POST", "/services/collector/event"):
            return error(404, 404)
        events = [json.loads(text) for text in request.body.splitlines()]
        known = {"time", "host", "source", "sourcetype", "index", "fields", "event"}
        if any(set(event) - known or not event.get("event") for event in events):
            return error(400, 6)
        if not self.has_index:
            return error(400, 7)
        if not self.has_acks:
            self._index(events)
            return _json(200, {"text": "Success", "code": 0})
        self.channels.setdefault(channel, {})[ack_id := next(self._ids)] = events
        return _json(200, {"text": "Success", "code": 0, "ackId": ack_id})

    def _ack(self, channel: str, ack_id: int) -> bool:
        """Splunk says `true` only once."""
        events = self.channels[channel].pop(ack_id, []) if self.is_indexing else []
        self._index(events)
        return bool(events)

    def _index(self, events: list[dict[str, Any]]) -> None:
        self.events += events
        self.lines += [event["event"].encode() for event in events]


FORMATS: dict[str, type[Plain]] = {"ndjson": Plain, "opensearch": Bulk, "otlp": Collector, "splunk": Hec}
