"""The README and the manual's examples run as they are written."""

import os
import re
import subprocess
import sys

import pytest
from demo.run import show

from harness import CHECKOUT, REFUSAL, code_blocks, read_jsonl, wait_until

APPLICATIONS = "docs/applications.md"

# The rest of a Django project, around the manual's middleware.
DJANGO_PROJECT = """
import os

import django
from django.conf import settings
from django.core.management import call_command
from django.http import HttpResponse
from django.test import Client
from django.urls import path


def rename(request, name):
    with connection.cursor() as cursor:
        cursor.execute("UPDATE person SET name = %s", [name])
    if name == "Broken":
        raise RuntimeError(name)
    return HttpResponse()


urlpatterns = [path("rename/<name>", rename)]
settings.configure(
    SECRET_KEY="test",
    ALLOWED_HOSTS=["testserver"],
    ROOT_URLCONF="__main__",
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "__main__.audit_middleware",
    ],
)
django.setup()
call_command("migrate", verbosity=0)
client = Client(raise_request_exception=False)
client.force_login(django.contrib.auth.get_user_model().objects.create(id=7, username="ann"))
assert client.post("/rename/Broken").status_code == 500
assert client.post("/rename/New Name").status_code == 200
"""


def test_the_quick_start(new_cluster, folder):
    install, verify = code_blocks("README.md", "Quick start", "sh")
    [sql], [output] = (code_blocks("README.md", "Quick start", language) for language in ("sql", "text"))
    file = folder / "audit.jsonl"
    env = dict(re.findall(r"(OPENSPP_AUDIT_\w+) = '(.*)'", install))
    cluster = new_cluster(env={**env, "OPENSPP_AUDIT_FILE_PATH": str(file)})
    printed = "\n".join(line.rstrip() for line in cluster.psql(sql).splitlines())
    assert output in printed
    assert "whole:" in cluster.run(*verify.replace("/var/log/openspp", str(folder)).split()).stdout
    assert [entry.get("res_id") for entry in read_jsonl(file) if entry["model"] == "public.person"] == [42] * 3


def test_the_demo_shows_the_log_and_the_file(new_cluster):
    log, file = show(new_cluster()).split("== The file")
    assert 'new: {"name": "New Name"}' in log
    assert '"action":"enroll"' in file
    assert "A-1042" not in log + file


@pytest.fixture
def app(db):
    """A connection of a role that has no grant on the trail."""
    db.sql("CREATE TABLE person (id int PRIMARY KEY, name text); INSERT INTO person VALUES (42, 'Old Name')")
    db.add_rule("person")
    return db.new_role("app", "SELECT, UPDATE ON person", "CREATE ON SCHEMA public")


def assert_ann_renamed(db, context):
    [entry] = db.entries()
    assert (entry["user_id"], entry["user_login"], entry["db_user"], entry["context"]) == ("7", "ann", "app", context)
    assert entry["new_values"] == {"name": "New Name"}


@pytest.mark.parametrize(
    ("heading", "language", "rest", "context"),
    [
        ("psycopg", "python", "", {"request": "r-118"}),
        ("Django", "python", DJANGO_PROJECT, {"path": "/rename/New Name"}),
        ("node-postgres", "js", "", {"request": "r-118"}),
    ],
    ids=["psycopg", "Django", "node-postgres"],
)
def test_an_application_names_its_user(db, app, heading, language, rest, context):
    [example] = code_blocks(APPLICATIONS, heading, language)
    command = {"python": [sys.executable, "-"], "js": ["node", "--input-type=module"]}[language]
    server = {"PGHOST": str(db.cluster.folder), "PGPORT": str(db.cluster.port), "PGDATABASE": db.name}
    env = {"PATH": os.environ["PATH"], "PGUSER": app.user, **server}
    subprocess.run(command, input=example + rest, text=True, env=env, cwd=CHECKOUT / ".venv/node", check=True)
    assert_ann_renamed(db, context)


def test_the_function_for_postgrest_copies_the_claims(db, app):
    db.sql(*code_blocks(APPLICATIONS, "PostgREST", "sql"))
    with app.transaction():
        app.sql("SELECT set_config('request.jwt.claims', %s, true)", '{"sub": "7", "email": "ann"}')
        app.sql("SET LOCAL request.path = '/person'; SELECT name_the_user(); UPDATE person SET name = 'New Name'")
    assert_ann_renamed(db, {"path": "/person"})
    app.sql("SELECT name_the_user(); UPDATE person SET name = 'Anonymous'")
    assert db.entries()[-1]["user_login"] == "app"


def test_the_monitoring_queries_are_quiet_until_something_is_wrong(db, endpoint):
    [queries] = code_blocks("docs/operations.md", "Monitoring", "sql")
    db.audit()
    db.new_role("monitor", "audit_user")
    db.flush()

    def alerts():
        return db.cluster.psql(queries, "-At", "-U", "monitor", database=db.name)

    assert alerts() == ""
    db.fails(REFUSAL, "DELETE FROM audit.entry")
    wait_until(lambda: "|refused|" in alerts(), "the refusal to show")
    endpoint.refuse()
    db.set(http_url=endpoint.url, backend_http="on")
    wait_until(lambda: alerts().startswith("http|"), "the failure to show")


def test_the_settings_page_has_every_setting_with_its_default(db):
    page = (CHECKOUT / "docs/settings.md").read_text()
    documented = dict(re.findall(r"^\| `([a-z0-9_]+)` \| (?:`(.*?)`|[^|`]*) \|", page, re.MULTILINE))
    defaults = dict(db.rows("SELECT name, coalesce(value, '') FROM audit.settings"))
    assert documented == {**defaults, "node": ""}


def test_every_link_between_pages_leads_somewhere():
    broken = []
    for page in [CHECKOUT / "README.md", *(CHECKOUT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.exists() else []
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
