"""`make demo`: runs registry.sql on a throwaway cluster, and prints the log and the file that come of it."""

import signal
import sys
from pathlib import Path

from sandbox import Installation, Server

DATABASE = "registry"
LOG = """
SELECT seq, user_login AS who, coalesce(method, action) AS what, model, res_id,
       concat_ws(E'\\n', 'old: ' || old_values::text, 'new: ' || new_values::text, extra_data) AS detail
FROM audit.log WHERE model LIKE 'public.%' ORDER BY seq
"""


def load_registry(server: Server) -> Path:
    """Fills the database, and returns the file once every entry is in it."""
    file = server.folder / "audit.jsonl"
    server.psql(f"CREATE DATABASE {DATABASE}")
    server.psql(Path(__file__).with_name("registry.sql").read_text(), "-v", f"file={file}", database=DATABASE)
    if server.psql("SELECT audit_flush()", "-At", database=DATABASE).strip() != "t":
        sys.exit("The entries were not delivered:\n" + server.psql("TABLE audit.status", database=DATABASE))
    return file


def show(server: Server) -> str:
    file = load_registry(server)
    sections = {
        "The registry's entries in audit.log, after demo/registry.sql": server.psql(LOG, database=DATABASE),
        "The file, which also has the rules and settings": file.read_text(),
        "audit.status": server.psql("TABLE audit.status", database=DATABASE),
    }
    return "\n".join(f"\n== {title} ==\n\n{text.rstrip()}" for title, text in sections.items())


def main() -> None:
    # So that the cluster is removed however we are asked to stop.
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    with Installation(int(sys.argv[1]), "demo") as installation, Server(installation) as server:
        print(show(server.start()))


if __name__ == "__main__":
    main()
