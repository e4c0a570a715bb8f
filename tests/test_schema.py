"""The schema is documented, and every frozen release still opens, verifies and upgrades. See releases/README.md."""

import difflib
import re
import tomllib

import pytest

from harness import CHECKOUT, check_chain, read_lines
from harness.sample import assert_goes_on

RELEASES = sorted(path.parent for path in (CHECKOUT / "tests/releases").glob("*/schema.sql"))
VERSION = tomllib.loads((CHECKOUT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def catalog(db):
    """All about the extension's objects. Only a dump for pg_upgrade spells them out; its OIDs and xids are left out."""
    dump = db.cluster.run("pg_dump", "--binary-upgrade", "--schema-only", db.name).stdout
    noise = r"--|\\(un)?restrict|SET relfrozenxid|WHERE oid = '\d|SELECT \S+_(set_next|create_empty)_|$"
    dumped = "SELECT unnest(extconfig)::regclass || ' ' || unnest(extcondition) FROM pg_extension ORDER BY 1"
    return [line for line in dump.splitlines() if not re.match(noise, line)] + db.column(dumped)


@pytest.fixture
def offer(installation):
    """Puts a script among the extension's for the length of the test."""
    paths = []

    def put(versions, text):
        paths.append(installation.sharedir / "extension" / f"audit--{versions}.sql")
        paths[-1].write_text(text)
        paths[-1].chmod(0o644)

    yield put
    for path in paths:
        path.unlink()


def test_every_function_view_and_table_has_a_comment(db):
    members = db.rows("""
        SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name)
        FROM pg_depend JOIN pg_extension e ON (refclassid, refobjid) = (e.tableoid, e.oid)
        WHERE extname = 'audit' AND deptype = 'e' AND classid IN ('pg_proc'::regclass, 'pg_class'::regclass)
    """)
    assert {"view audit.log", "function audit_flush(interval)"} <= {name for name, _ in members}
    assert [name for name, comment in members if not comment] == []


def test_every_relation_and_type_is_in_the_schema_where_the_guard_looks_for_them(db):
    schemas = db.column("""
        SELECT DISTINCT (pg_identify_object(classid, objid, 0)).schema
        FROM pg_depend JOIN pg_extension e ON (refclassid, refobjid) = (e.tableoid, e.oid)
        WHERE extname = 'audit' AND deptype = 'e' AND classid IN ('pg_type'::regclass, 'pg_class'::regclass)
    """)
    assert schemas == ["audit"]


def test_the_extension_has_the_crates_version_and_a_release_is_frozen(db):
    assert db.one("SELECT extversion FROM pg_extension WHERE extname = 'audit'") == VERSION
    assert RELEASES


@every_release
def test_a_releases_file_verifies(db, folder, release):
    for name in ("audit.jsonl", "audit.key.pub"):
        (folder / name).write_bytes((release / name).read_bytes())
    report = db.cluster.run("audit-trail", "verify", folder / "audit.jsonl", "--key", folder / "audit.key.pub").stdout
    assert f"whole: {len(check_chain(read_lines(release / 'audit.jsonl')))} entries" in report


@every_release
def test_a_releases_dump_restores_verifies_and_goes_on(new_cluster, release):
    cluster = new_cluster()
    db = cluster.create_db(extension=False)
    cluster.psql((release / "dump.sql").read_text(), database=db.name)
    assert_goes_on(db)
    frozen = check_chain(read_lines(release / "audit.jsonl"))
    assert [entry["hash"] for entry in check_chain(db.lines())[: len(frozen)]] == [entry["hash"] for entry in frozen]


@every_release
def test_a_release_upgrades_to_the_catalog_of_a_fresh_install(db, offer, release):
    # It is offered under another name, since the current script may have the same version.
    offer("frozen", (release / "schema.sql").read_text())
    offer(f"frozen--{release.name}", "")
    upgraded = db.cluster.create_db("upgraded", extension=False)
    upgraded.sql("CREATE EXTENSION audit VERSION frozen")
    upgraded.sql("ALTER EXTENSION audit UPDATE")
    difference = "\n".join(difflib.unified_diff(catalog(upgraded), catalog(db), "upgraded", "fresh", lineterm=""))
    assert not difference, f"sql/ has changed since {release.name}, and no upgrade script does this:\n{difference}"


def test_an_upgrade_script_may_change_a_live_trails_schema_and_the_comparison_sees_it(db, offer):
    db.audit()
    db.sql("INSERT INTO person VALUES (1, 'a')")
    before = catalog(db)
    offer(
        f"{VERSION}--next",
        """CREATE INDEX entry_node ON audit.entry (node);
           ALTER TABLE audit.rule ADD note text;
           UPDATE audit.rule SET note = model;
           REVOKE SELECT ON audit.head FROM audit_user;
           CREATE OR REPLACE VIEW audit.settings AS SELECT name, value, source, problem FROM audit.read_settings();""",
    )
    db.sql("ALTER EXTENSION audit UPDATE TO next")
    changed = "\n".join(set(catalog(db)) ^ set(before))
    for change in ("entry_node", "note text", "audit.head TO audit_user", "problem"):
        assert change in changed
    db.sql("INSERT INTO person VALUES (2, 'b')")
    assert [change[1] for change in db.changes()] == [1, 2]
    assert db.one("SELECT ok FROM audit_verify()")
