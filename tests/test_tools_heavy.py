"""Whole applications under a schema rule, as docs/tools.md describes them. `make tools` installs and runs them.

The tests print the figures that the page quotes.
"""

import json
import os
import shutil
import sys
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import pytest

from harness import CHECKOUT, check_chain
from harness.tools import assert_healthy, recipes, run_tool

pytestmark = [
    pytest.mark.skipif(not os.environ.get("AUDIT_TEST_TOOLS"), reason="`make tools` runs this"),
    pytest.mark.timeout(1800),
]

REDMINE = Path("/usr/share/redmine")

DJANGO_SETTINGS = """
import json

from django.test.runner import DiscoverRunner

DATABASES = {name: {"ENGINE": "django.db.backends.postgresql", "NAME": name} for name in ("default", "other")}
SECRET_KEY = "test"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
USE_TZ = False
TEST_RUNNER = "settings.Runner"


class Runner(DiscoverRunner):
    def run_suite(self, suite, **arguments):
        outcomes = {test.id(): "passed" for test in suite}
        result = super().run_suite(suite, **arguments)
        assert result.testsRun >= len(outcomes) - len(result.skipped), "the run was cut short"
        for kind in ("skipped", "expectedFailures", "failures", "errors"):
            outcomes |= {test.id(): kind for test, _ in getattr(result, kind)}
        with open("outcomes.json", "w") as file:
            json.dump(outcomes, file)
        return result
"""

PRISMA_CONFIG = """
import { PrismaPg } from "@prisma/adapter-pg";
const adapter = async () => new PrismaPg({ allowExitOnIdle: true });
export default { experimental: { adapter: true }, engine: "js", adapter };
"""

# The adapter connects by the PG variables, but a schema with no `url` is invalid.
PRISMA_SCHEMA = """
generator client {
  provider   = "prisma-client"
  output     = "client"
  engineType = "client"
}
datasource db {
  provider = "postgresql"
  url      = "postgresql://"
}
model Account {
  id  Int @id @default(autoincrement())
  pin PIN_TYPE
}
"""


@pytest.fixture
def report(capsys):
    def show(text):
        with capsys.disabled():
            print(f"\n{text}")

    return show


def tables(db):
    return set(db.column("SELECT format('public.%I', tablename) FROM pg_tables WHERE schemaname = 'public'"))


def findings(db):
    """What audit_check says of all the tables, as (model, problem)."""
    return db.rows("SELECT model, problem FROM audit.rules, audit_check(model::regclass)")


def copy_redmine(folder):
    """Debian's Redmine keeps its config, its log and its lock file in the system's folders. The copy has its own."""
    shutil.copytree(REDMINE, folder, ignore=shutil.ignore_patterns("instances", "Gemfile.lock", "database.yml"))
    (folder / "Gemfile").write_text((REDMINE / "Gemfile").read_text().replace(str(REDMINE), str(folder)))
    instance = folder / "instances/default"
    for name in ("config", "log", "tmp"):
        (instance / name).mkdir(parents=True)
    (instance / "config/database.yml").write_text("production: {adapter: postgresql, database: redmine}")
    (instance / "config/secret_key.txt").write_text("test")
    return folder


def test_all_of_redmines_migrations_run_under_a_schema_rule(new_cluster, tmp_path, report):
    db = new_cluster().create_db("redmine", extension=False)
    db.sql(*recipes("Redmine", "sql"))
    redmine = copy_redmine(tmp_path / "redmine")
    run_tool(db, redmine, "ruby", "bin/rake", "db:migrate")
    loaded = run_tool(db, redmine, "ruby", "bin/rake", "redmine:load_default_data", env={"REDMINE_LANG": "en"})
    assert "Default configuration data loaded" in loaded.stdout

    migrations = {str(int(path.name.partition("_")[0])) for path in (redmine / "db/migrate").glob("*.rb")}
    assert set(db.column("SELECT version FROM schema_migrations")) == migrations
    assert set(db.masks()) == tables(db)
    assert db.changes("trackers")[0][0] == "create"
    lines = db.lines()
    check_chain(lines)
    for secret in db.one("SELECT hashed_password, salt FROM users WHERE login = 'admin'"):
        assert not any(secret.encode() in line for line in lines)
    assert db.masks()["public.auth_sources"] == ["account_password"]
    assert db.masks()["public.tokens"] == ["value"]
    assert findings(db) == []
    assert_healthy(db)
    report(f"Redmine: {len(migrations)} migrations, {len(tables(db))} tables, {len(lines)} entries")


def test_tryton_sets_up_its_database_under_a_schema_rule(new_cluster, tmp_path, report):
    db = new_cluster().create_db("tryton", extension=False)
    db.sql(*recipes("Tryton", "sql"))
    (tmp_path / "trytond.conf").write_text(f"[database]\nuri = postgresql://\npath = {tmp_path}\n")
    (tmp_path / "password").write_text("correct horse battery")
    options = ["--config=trytond.conf", "--database=tryton", "--all", "--email=admin@example.org"]
    run_tool(db, tmp_path, "/usr/bin/trytond-admin", *options, env={"TRYTONPASSFILE": "password"})

    assert tables(db) - set(db.masks()) == {"public.ir_cache", "public.ir_session", "public.ir_session_wizard"}
    assert db.changes("res_user")[0][0] == "create"
    secret = db.one("SELECT password_hash FROM res_user WHERE login = 'admin'")
    assert not any(secret.encode() in line for line in db.lines())
    assert db.log("extra_data ? 'break'") == []
    assert findings(db) == []
    assert_healthy(db)
    report(f"Tryton: {len(tables(db))} tables, {db.head()} entries")


def run_djangos_tests(cluster, folder, recipe=None):
    """Returns the default test database, which is kept, and each test's outcome."""
    db, other = (cluster.create_db(f"test_{name}", extension=False) for name in ("default", "other"))
    if recipe:
        db.sql(recipe)
        other.sql(recipe)
    folder.mkdir()
    (folder / "settings.py").write_text(DJANGO_SETTINGS)
    runner = CHECKOUT / f".venv/django-{version('Django')}/tests/runtests.py"
    options = ["--settings=settings", "--keepdb", "--noinput", "--parallel=1"]
    env = {"PYTHONPATH": str(folder)}
    done = run_tool(db, folder, sys.executable, runner, *options, "schema", "migrations", env=env, check=False)
    (folder / "output.txt").write_text(done.stdout)
    assert (folder / "outcomes.json").exists(), done.stdout[-5000:]
    return db, json.loads((folder / "outcomes.json").read_text())


def test_djangos_own_tests_end_the_same_under_a_schema_rule(new_cluster, tmp_path, report):
    _, plain = run_djangos_tests(new_cluster(preload=False), tmp_path / "plain")
    db, audited = run_djangos_tests(new_cluster(), tmp_path / "audited", *recipes("Django", "sql"))
    counts = Counter(audited.values())
    assert audited == plain, f"see output.txt under {tmp_path}"
    assert counts["passed"] > 0.9 * len(audited)

    assert set(db.masks()) == tables(db) - {"public.django_session"}
    assert db.changes("schema_author")
    assert_healthy(db)
    report(f"Django: {len(audited)} tests, {dict(counts)}, {db.head()} entries")


@pytest.fixture
def prisma(tmp_path, endpoint):
    """Runs Prisma in a project whose model was `first.prisma` and is `schema.prisma`, with another type for `pin`.

    `db push` and `migrate dev` fail with this engine even where the extension is absent.
    """
    (tmp_path / "node_modules").symlink_to(CHECKOUT / ".venv/prisma/node_modules")
    (tmp_path / "prisma.config.mjs").write_text(PRISMA_CONFIG)
    (tmp_path / "first.prisma").write_text(PRISMA_SCHEMA.replace("PIN_TYPE", "Boolean"))
    (tmp_path / "schema.prisma").write_text(PRISMA_SCHEMA.replace("PIN_TYPE", "Int"))
    # It must neither report its use nor download an engine.
    env = {"CHECKPOINT_DISABLE": "1", "PRISMA_ENGINES_MIRROR": endpoint.url}

    def run(db, *arguments, check=True):
        return run_tool(db, tmp_path, "node", "node_modules/prisma/build/index.js", *arguments, env=env, check=check)

    yield run
    assert endpoint.requests == []


def add_migration(prisma, db, folder, name, start, end):
    script = folder / "migrations" / name / "migration.sql"
    script.parent.mkdir(parents=True)
    prisma(db, "migrate", "diff", start, f"--to-schema-datamodel={end}", "--script", f"--output={script}")
    return script.read_text()


def test_prisma_migrates_and_resets_under_a_schema_rule(new_cluster, prisma, tmp_path):
    db = new_cluster().create_db(extension=False)
    db.sql(*recipes("Prisma", "sql"))
    db.sql("SET search_path = public, extensions")
    add_migration(prisma, db, tmp_path, "1_create", "--from-empty", "first.prisma")
    prisma(db, "migrate", "deploy")
    retype = add_migration(prisma, db, tmp_path, "2_retype", "--from-schema-datamodel=first.prisma", "schema.prisma")
    assert 'DROP COLUMN "pin"' in retype
    prisma(db, "migrate", "deploy")
    db.sql('INSERT INTO "Account" (pin) VALUES (1234)')
    prisma(db, "migrate", "reset", "--force", "--skip-generate")
    db.sql('INSERT INTO "Account" (pin) VALUES (5678)')

    assert db.column('SELECT pin FROM "Account"') == [5678]
    assert db.changes() == [("create", 1, None, {"id": 1, "pin": "[masked]"})] * 2
    assert db.masks() == {'public."Account"': ["pin"]}
    assert_healthy(db)


def test_prismas_reset_is_refused_while_the_functions_are_in_public(db, prisma):
    db.audit()
    db.add_people()
    # Prisma does not show the refusal. It goes on to a fallback, which this engine cannot finish.
    assert "P3016" in prisma(db, "migrate", "reset", "--force", "--skip-generate", check=False).stdout
    assert "create the extension in a schema of its own" in db.cluster.log()
    assert len(db.changes()) == 1
    assert_healthy(db)
