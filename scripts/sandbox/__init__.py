"""Throwaway PostgreSQL servers with the extension in them, for the demo, the tests and the benchmark.

Only the standard library is used. Nothing is written outside one temporary folder, no port or path is fixed, and
under root the servers run as `nobody`.

    with Installation(15, "release") as installation, Server(installation) as server:
        print(server.start().psql("CREATE EXTENSION audit"))
"""

from .installation import CHECKOUT, Installation, pg_config_of
from .memory import PeakMemory, private_memory
from .process import free_port, give_to_server, spawn, wait_until
from .server import Server

__all__ = [
    "CHECKOUT",
    "Installation",
    "PeakMemory",
    "Server",
    "free_port",
    "give_to_server",
    "pg_config_of",
    "private_memory",
    "spawn",
    "wait_until",
]
