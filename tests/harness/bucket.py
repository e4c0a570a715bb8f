"""A stand-in for one S3 bucket, as an answer for an `Endpoint`. AWS's own library checks each signature."""

import base64
import gzip
import hashlib
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from .db import Db
from .endpoint import Reply, Request

KEY_ID, SECRET = "auditor", "hush/hush+hush"
PAGE = 3


def key_file(db: Db, secret: str = SECRET) -> Path:
    return db.cluster.write("s3-key", f"[default]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {secret}\n")


def put_to(db: Db, url: str, bucket: str = "trail", **settings: object) -> None:
    """Switches the S3 backend on."""
    origin = "{0.scheme}://{0.netloc}".format(urlsplit(url))
    given = {"s3_endpoint": origin, "s3_bucket": bucket, "s3_credentials_file": key_file(db), "backend_s3": "on"}
    db.set(**given | settings)


@dataclass
class Version:
    key: str
    id: str
    body: bytes | None
    """None for a delete marker."""
    locked_until: str | None = None


def _xml(status: int, root: str, inner: str) -> Reply:
    return Reply(status, body=f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}>{inner}</{root}>'.encode())


def _error(status: int, code: str, message: str = "hush") -> Reply:
    return _xml(status, "Error", f"<Code>{code}</Code><Message>{message}</Message>")


def _is_signed(request: Request, query: dict[str, str]) -> bool:
    names = query.get("X-Amz-SignedHeaders", "").split(";")
    if any(name.lower().startswith("x-amz-") and name.lower() not in names for name in request.headers):
        return False
    path = request.path.removeprefix(f"http://{request.headers['Host']}").partition("&X-Amz-Signature=")[0]
    headers = {name: request.headers[name] for name in names}
    signed = AWSRequest(request.method, f"http://{request.headers['Host']}{path}", headers)
    signed.context["timestamp"] = query.get("X-Amz-Date", "")
    auth = S3SigV4QueryAuth(Credentials(KEY_ID, SECRET), "s3", "us-east-1")
    wanted = auth.signature(auth.string_to_sign(signed, auth.canonical_request(signed)), signed)
    return bool(query.get("X-Amz-Signature") == wanted)


class Bucket:
    """It is named `trail`. `lock` is None, "enabled" or "default", which also has a default retention."""

    def __init__(self, lock: str | None = None) -> None:
        self.lock = lock
        self.versions: list[Version] = []
        self._ids = count()

    @property
    def lines(self) -> list[bytes]:
        return [line for it in self.versions if it.body for line in gzip.decompress(it.body).splitlines()]

    def add(self, key: str, body: bytes | None, locked_until: str | None = None) -> None:
        self.versions.append(Version(key, f"v{next(self._ids)}", body, locked_until))

    def __call__(self, request: Request) -> Reply:
        url = urlsplit(request.path)
        query, (name, _, key) = dict(parse_qsl(url.query, True)), unquote(url.path[1:]).partition("/")
        if not _is_signed(request, query):
            return _error(403, "SignatureDoesNotMatch")
        if name != "trail":
            return _error(404, "NoSuchBucket")
        if request.method == "PUT":
            return self._put(key, request.headers, request.body)
        if "versions" in query:
            return self._list(query)
        if "object-lock" in query and self.lock:
            rule = "<Rule><DefaultRetention><Days>1</Days></DefaultRetention></Rule>" * (self.lock == "default")
            return _xml(200, "ObjectLockConfiguration", f"<ObjectLockEnabled>Enabled</ObjectLockEnabled>{rule}")
        found = [it.body for it in self.versions if (it.key, it.id) == (key, query.get("versionId"))]
        return Reply(200, body=found[0]) if found and found[0] is not None else _error(404, "NoSuchVersion")

    def _put(self, key: str, headers: Any, body: bytes) -> Reply:
        until, checksum = headers["x-amz-object-lock-retain-until-date"], headers["x-amz-checksum-sha256"]
        if until and not self.lock:
            return _error(400, "InvalidRequest", "Bucket is missing Object Lock Configuration")
        if checksum != base64.b64encode(hashlib.sha256(body).digest()).decode():
            return _error(400, "BadDigest")
        latest = next((it for it in reversed(self.versions) if it.key == key), None)
        if headers["If-None-Match"] == "*" and latest and latest.body:
            return _error(412, "PreconditionFailed")
        self.add(key, body, until and f"{headers['x-amz-object-lock-mode']} {until}")
        return Reply(200, {"ETag": f'"{hashlib.md5(body).hexdigest()}"'})

    def _list(self, query: dict[str, str]) -> Reply:
        """Its pages are short, so that a test has several."""
        found = sorted(self.versions, key=lambda it: (it.key, -int(it.id[1:])))
        found = [it for it in found if it.key.startswith(query.get("prefix", ""))]
        marks = [(it.key, it.id) for it in found]
        start = marks.index((query["key-marker"], query["version-id-marker"])) + 1 if "key-marker" in query else 0
        inner = f"<EncodingType>url</EncodingType><IsTruncated>{str(start + PAGE < len(found)).lower()}</IsTruncated>"
        for at, it in list(enumerate(found))[start : start + PAGE]:
            tag, is_latest = "DeleteMarker" if it.body is None else "Version", at == 0 or found[at - 1].key != it.key
            inner += (
                f"<{tag}><Key>{quote(it.key)}</Key><VersionId>{it.id}</VersionId><Size>{len(it.body or b'')}</Size>"
            )
            inner += f"<IsLatest>{str(is_latest).lower()}</IsLatest><LastModified>then</LastModified></{tag}>"
        for key, version in marks[start + PAGE - 1 : start + PAGE]:
            inner += f"<NextKeyMarker>{quote(key)}</NextKeyMarker><NextVersionIdMarker>{version}</NextVersionIdMarker>"
        return _xml(200, "ListVersionsResult", inner)
