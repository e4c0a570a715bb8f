"""Edits stored entries as a superuser could, by taking the guard triggers out of the catalog."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

from .db import Db

# For the environment of a server that keeps every entry as a row.
NO_PACKING = {"AUDIT_FAULT_PACK": "1000000000"}
_TABLES = "audit.head, audit.entry, audit.segment"
_TRIGGERS = f"UPDATE pg_class SET relhastriggers = %s WHERE oid = ANY ('{{{_TABLES}}}'::regclass[])"


@contextmanager
def unguarded(db: Db, commit: bool = False) -> Iterator[None]:
    """A transaction in which the tables of sealed entries take any statement, and the worker cannot seal."""
    with db.conn.transaction(force_rollback=not commit):
        db.sql(f"LOCK {_TABLES} IN EXCLUSIVE MODE")
        db.sql(_TRIGGERS, False)
        yield
        db.sql(_TRIGGERS, True)


def rehash(db: Db, first: int = 1, last: int | None = None) -> None:
    """Gives entries the hashes of what they now say, each following from the one before."""
    for seq in range(first, (last or db.head()) + 1):
        line = db.one("SELECT line FROM audit.lines(%s, %s)", seq, seq)
        digest = hashlib.sha256(line[: line.index(b',"hash":"')]).digest()
        db.sql("UPDATE audit.entry SET hash = %s WHERE seq = %s", digest, seq)
        db.sql("UPDATE audit.head SET hash = %s WHERE seq = %s", digest, seq)
        db.sql("UPDATE audit.entry SET prev = %s WHERE seq = %s AND prev IS NOT NULL", digest, seq + 1)
