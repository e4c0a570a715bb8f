"""A real pg_upgrade, from the oldest supported version to the newest."""

import shutil

import pytest

from harness.sample import Sample
from sandbox import pg_config_of


def drop_column_versions_unknown_to(newest, old):
    """15.20 gives every column an option that 18.6 refuses, which fails their pg_upgrade with or without us."""
    if b"pg_attver" not in (newest.bindir / "postgres").read_bytes():
        for database in ("postgres", "registry"):
            old.psql("UPDATE pg_attribute SET attoptions = NULL WHERE attrelid >= 16384", database=database)


# Where `make test` has not yet built the extension for 18, this test does.
@pytest.mark.timeout(1200)
def test_pg_upgrade_from_15_to_18_keeps_the_trail(installation, installation_of, new_cluster, folder):
    if installation.major != 15:
        pytest.skip("the upgrade is part of the run on 15")
    if not shutil.which("micromamba") and not shutil.which(pg_config_of(18)):
        pytest.skip("there is no PostgreSQL 18, and no micromamba to install it")
    conf = {"audit.mandatory_models": "public.member"}
    old = new_cluster(conf=conf)
    old.psql("CREATE EXTENSION audit; CREATE TABLE member (id int PRIMARY KEY); INSERT INTO member VALUES (1)")
    sample = Sample(old, folder / "audit.jsonl")
    newest = installation_of(18)
    drop_column_versions_unknown_to(newest, old)
    old.stop()
    # pg_upgrade starts both servers. Neither may seal or deliver, since the old one can yet be gone back to.
    old.configure({"shared_preload_libraries": "audit"})
    new = new_cluster(installation=newest, conf=conf, start=False)
    upgrade = new.run("pg_upgrade", "--no-sync", "-b", installation.bindir, "-d", old.data, "-D", new.data, check=False)
    logs = [log.read_text()[-1500:] for log in new.data.glob("pg_upgrade_output.d/*/log/pg_upgrade_dump_*.log")]
    assert upgrade.returncode == 0, "\n".join([upgrade.stdout, *logs])

    sample.assert_kept_in(new.start().connect("registry"))
    mandatory = new.connect()
    mandatory.sql("INSERT INTO member VALUES (2)")
    assert [change[:2] for change in mandatory.changes()] == [("create", 1), ("create", 2)]
    assert mandatory.events("tamper") == []
    assert mandatory.one("SELECT ok FROM audit_verify()")
