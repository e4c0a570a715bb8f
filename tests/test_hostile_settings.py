"""No setting that a user may change alters what is recorded, refused or answered. They are read from pg_settings."""

import re
from contextlib import closing

import psycopg
import pytest

# Each is tried on every setting whose values the server does not list. Those that it accepts count.
TEXTS = [
    "",
    "trap, pg_temp, pg_catalog",
    "German, DMY",
    "Asia/Kathmandu",
    "Australia",
    "LATIN1",
    "C.UTF-8",
    "view",
    "all",
]
# With these the statements below would not run at all, with or without the extension.
CRIPPLING = re.compile(r"transaction_read_only=on|\w+_timeout=1|max_stack_depth|restrict_nonsystem_relation_kind=view")

SETUP = r"""
    CREATE SCHEMA trap; CREATE TABLE trap.pg_class (); CREATE DOMAIN trap.text AS int; CREATE DOMAIN trap.oid AS bool;
    CREATE FUNCTION trap.format(text, name, name) RETURNS text RETURN 'trapped';
    CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE pair AS (a float8, b date);
    CREATE TABLE source AS SELECT 1 AS id, 0.1::float8 + 0.2 AS f, '2020-01-02 03:04:05+06'::timestamptz AS t,
        '1 day -2 s'::interval AS i, '\x00ff'::bytea AS b, 12.5::money AS m, 'source'::text AS name, 'a\b' AS slash,
        'pg_class'::regclass AS r, ARRAY[NULL, 'NULL'] AS a, '<a/>b'::xml AS x, 'sad'::mood AS mood,
        (0.1, '2020-01-02')::pair AS pair, daterange('2020-01-02', '2020-03-04') AS span, point(0.1, 1 / 3.0) AS p;
    CREATE TABLE person (LIKE source, PRIMARY KEY (id));
    CREATE TABLE "Listed" (id int PRIMARY KEY, v int);
    CREATE TABLE later (id date PRIMARY KEY);
    CREATE TABLE tree (day timestamptz, tag text) PARTITION BY RANGE (day, tag);
    CREATE TABLE leaf PARTITION OF tree FOR VALUES FROM ('2020-01-02', 'a\b') TO ('2021-03-04', 'z');
    CREATE FUNCTION paid(float8, date) RETURNS int RETURN 1;
    CREATE FUNCTION outcome(statement text) RETURNS text LANGUAGE plpgsql AS $$
    BEGIN
        EXECUTE statement;
        RETURN 'done';
    EXCEPTION WHEN insufficient_privilege THEN
        RETURN SQLERRM;
    END $$;
    SELECT audit_add_rule('person'), audit_add_rule('tree'), audit_add_function('paid(float8, date)', true);
    INSERT INTO person TABLE source; UPDATE source SET id = 2; INSERT INTO "Listed" VALUES (1, 1)"""

# A reader's queries come first, since the plans that they leave are used again with the permit.
ANSWERS = [
    "SELECT pg_catalog.count(*) FROM audit.mandatory WHERE pg_catalog.cardinality(tables) = 1",
    "SELECT pg_catalog.count(*) FROM public.audit_history('public.person', 1)",
    "SELECT audit.encode(p.*)::pg_catalog.text FROM public.audit_as_of(NULL::public.person, pg_catalog.now()) p",
    "SELECT ok FROM public.audit_verify()",
]
WORK = """
    INSERT INTO public.person TABLE public.source; UPDATE public.person SET f = f * 3, a = NULL WHERE id = 2;
    SELECT public.paid(f, (pair).b), public.audit_log_action('enroll', 'public.person', id) FROM public.source;
    TRUNCATE public.leaf; ALTER TABLE public.person RENAME name TO "Name";
    ALTER TYPE public.mood RENAME VALUE 'sad' TO 'low';
    ALTER TABLE public.person ADD day date DEFAULT '2020-01-02', ALTER id TYPE bigint;
    ALTER FUNCTION public.paid RENAME TO "Paid"; CREATE TABLE public.born AS SELECT 1 AS id;
    SELECT public.audit_add_rule('public.later'), public.audit_erase('public.person', 1, 'asked')"""
ATTEMPTS = [
    'ALTER TABLE public."Listed" DISABLE TRIGGER audit_capture',
    'ALTER TABLE public."Listed" RENAME TO free',
    "DROP TABLE public.born",
    """SELECT public.audit_remove_rule('public."Listed"')""",
]


@pytest.fixture
def scene(db):
    db.set(mandatory_models='"Listed", public.born')
    db.new_role("own", "audit_manager", "CREATE ON SCHEMA public", "CREATE ON DATABASE registry").sql(SETUP)
    db.flush()
    return db


def play(db, settings):
    """All that a new connection sees and records under these settings, or None if the server takes none of them."""
    with closing(db.connect("own")) as own, own.conn.transaction(force_rollback=True):
        try:
            own.sql("; ".join(f"SET LOCAL {name} = {value}" for name, value in settings) or "SHOW role")
        except psycopg.Error:
            return None
        answers = [own.rows(query) for query in ANSWERS]
        own.sql(WORK)
        refusals = [own.one("SELECT public.outcome(%s)", attempt) for attempt in ATTEMPTS]
        own.sql("RESET ALL")
        entries = "SELECT model, method, action, res_id::text, old_values::text, new_values::text, extra_data::text"
        return answers, refusals, own.rows(f"{entries} FROM audit.queued ORDER BY place")


def hostile_values(db):
    db.sql("DO 'BEGIN END' -- loads PL/pgSQL's settings")
    for name, kind, present, least, most, choices in (
        db.rows("""
        SELECT name, vartype, setting, min_val, max_val, enumvals FROM pg_settings WHERE context = 'user' ORDER BY 1""")
    ):
        values = {"bool": ["on", "off"], "enum": choices, "string": TEXTS}.get(kind) or [least, "1", most]
        # The planner itself fails on a cost that is as good as infinite.
        values = [value.replace("e+308", "e+12") for value in values]
        # Memory that is granted is also set aside, so a limit is tried only at its low end.
        values = values[:1] if re.search("_mem$|_buffers?(_|$)", name) else values
        for value in dict.fromkeys(values):
            if value != present and not CRIPPLING.match(f"{name}={value}"):
                yield name, value if name == "search_path" and value else f"'{value}'"


@pytest.mark.parametrize("half", [0, 1])
def test_each_setting_at_each_hostile_value(scene, half):
    expected = play(scene, [])
    assert all(refusal.startswith("cannot") for refusal in expected[1])
    assert {entry[1] for entry in expected[2]} >= {"create", "write", "call", "truncate", "ddl", "snapshot"}
    played = 0
    for setting in list(hostile_values(scene))[half::2]:
        try:
            result = play(scene, [setting])
        except psycopg.Error as error:
            pytest.fail(f"{setting}: {error}")
        assert result in (None, expected), setting
        played += result is not None
    assert played > 120


def test_all_switches_at_once(scene):
    switches = [(name, value) for name, value in hostile_values(scene) if value in ("'on'", "'off'")]
    switches = [switch for switch in switches if not switch[0].startswith(("debug_", "force_"))]
    assert play(scene, [*switches, ("gin_fuzzy_search_limit", 1)]) == play(scene, [])


def test_a_fuzzy_index_scan_does_not_hide_a_mandatory_table(scene):
    own = scene.connect("own")
    own.sql('ALTER TABLE "Listed" RENAME v TO w; ALTER TABLE "Listed" RENAME w TO v;' * 100)
    own.sql("SET gin_fuzzy_search_limit = 1; SET enable_seqscan = off")
    for _ in range(10):
        own.fails("42501", 'ALTER TABLE "Listed" DISABLE TRIGGER audit_capture', match="mandatory")


def test_no_function_of_ours_has_a_string_whose_meaning_depends_on_a_setting(db):
    bodies = db.rows(
        "SELECT proname, prosrc FROM pg_proc WHERE pronamespace = 'audit'::regnamespace OR proname ~ '^audit_'"
    )
    assert len(bodies) > 100
    for name, body in bodies:
        for escaped, text in re.findall(r"--.*|(E?)'((?:[^']|'')*)'", body):
            assert escaped or not re.search(r"\\|^\{.*\bNULL\b", text), f"{name}: {text}"
