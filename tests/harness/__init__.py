"""What the scenario tests stand on. Run them with `make test`, or some with `make test TESTS='-k rules -n0'`.

Fixtures (conftest.py):
    db            a `Db` on a fresh database with the extension, in a cluster that tests use one after another.
                  Databases and roles that the test makes are dropped afterwards; leave the cluster itself as it is.
    new_cluster   `new_cluster(conf={…}, env={…}, preload=False)` starts a `Cluster` of the test's own, and
                  `cluster.create_db()` gives a `Db` in it.
    folder        an empty folder in which the server may write.
    endpoint      a scripted HTTP `Endpoint`; `certificate` is for `Endpoint(certificate)` and `SyslogListener`.
    console       a `Console` on `db`, which admits any role with no password, for a `Visitor` or a `Browser`.
    earlier       an `Earlier`: a server with release 0.1.0, on which this version can then be installed.
    installation  the staged server; `installation_of(18)` stages another version.

    def test_a_write_reaches_the_file(db, folder):
        db.sql("CREATE TABLE person (id int PRIMARY KEY, name text); SELECT audit_add_rule('person')")
        db.set(file_path=folder / "audit.jsonl", backend_file="on")
        db.sql("INSERT INTO person VALUES (1, %s)", "Old Name")
        assert db.changes("person") == [("create", 1, None, {"id": 1, "name": "Old Name"})]
        db.fails("42P01", "SELECT audit_add_rule('nobody')", match="nobody")
        assert_replays(check_chain(read_lines(folder / "audit.jsonl")), db, "person")

A JSON number with a fraction is read as a Decimal. Poll with `wait_until`; never sleep. A test fails if its server's
log shows a crash that the test did not cause, a Rust panic or a leaked resource. Give a backend its destination
before switching it on: the default ones are real.
"""

from sandbox import CHECKOUT, Installation, free_port, give_to_server, wait_until
from sandbox.console import Console

from .browser import Browser
from .chain import check_chain, parse, read_jsonl, read_lines
from .cluster import Cluster
from .db import REFUSAL, Db
from .disk import small_disk
from .docs import code_blocks
from .earlier import Earlier
from .endpoint import HANG, RESET, Endpoint, Reply, Request
from .listener import Certificate
from .pgbouncer import pgbouncer
from .replay import assert_replays, replay
from .syslog import Rsyslog, SyslogListener, SyslogMessage
from .visitor import Visitor

__all__ = [
    "CHECKOUT",
    "HANG",
    "REFUSAL",
    "RESET",
    "Browser",
    "Certificate",
    "Cluster",
    "Console",
    "Db",
    "Earlier",
    "Endpoint",
    "Installation",
    "Reply",
    "Request",
    "Rsyslog",
    "SyslogListener",
    "SyslogMessage",
    "Visitor",
    "assert_replays",
    "check_chain",
    "code_blocks",
    "free_port",
    "give_to_server",
    "parse",
    "pgbouncer",
    "read_jsonl",
    "read_lines",
    "replay",
    "small_disk",
    "wait_until",
]
