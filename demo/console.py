"""`make console`: serves the console on the demo's registry, in which clerks go on working until you stop it."""

import os
import secrets
import signal
import sys
import time
import webbrowser
from contextlib import suppress
from pathlib import Path

from demo.run import DATABASE, load_registry

from sandbox import Installation, Server
from sandbox.console import HBA, Console

HERE = Path(__file__).parent


def open_office(server: Server) -> str:
    """Starts the server with the registry in it, and returns the password of the roles that may sign in."""
    password = secrets.token_hex(6)
    server.write("data/pg_hba.conf", HBA)
    load_registry(server.start())
    server.psql(f"\\set password {password}\n{(HERE / 'office.sql').read_text()}", database=DATABASE)
    return password


def work(server: Server) -> None:
    server.psql("CALL office.work()", "--username=app", database=DATABASE)


def main() -> None:
    # So that the cluster is removed however we are asked to stop.
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Installation(int(sys.argv[1]), "test") as staged, Server(staged) as server:
        password = open_office(server)
        with Console(server, DATABASE) as console:
            print(f"\nThe console is at {console.url}/")
            print(f"Sign in as manager or as auditor, with the password {password}")
            print("Ctrl-C stops it, and removes its database.", flush=True)
            if os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
                webbrowser.open(console.url)
            while console.process.poll() is None:
                work(server)
                time.sleep(2)
            sys.exit(f"The console has stopped:\n{console.log()}")


if __name__ == "__main__":
    main()
