"""Wherever a table's owner can put a function, it never runs with more than that owner's rights.

The sweep reads from the catalogs both what the extension offers and where the server keeps expressions.
"""

import re
from contextlib import closing

import psycopg
import pytest

from harness import wait_until
from harness.past import now

OWNERS_OBJECTS = """
    CREATE FUNCTION who() RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE LOG 'who() runs as %', current_user; RETURN 0; END $$;
    CREATE FUNCTION inlined(n int = who()) RETURNS int IMMUTABLE RETURN n + who();
    CREATE FUNCTION noted() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM who(); RETURN new; END';
    CREATE DOMAIN checked AS int DEFAULT who() CHECK (who() = 0);
    CREATE TYPE pair AS (a checked, b checked[]);
    CREATE TYPE mood AS ENUM ('1', '2');
    CREATE FUNCTION as_json(mood) RETURNS json IMMUTABLE RETURN to_json(who());
    CREATE FUNCTION as_text(mood) RETURNS text IMMUTABLE RETURN who()::text;
    CREATE CAST (mood AS json) WITH FUNCTION as_json AS IMPLICIT;
    CREATE CAST (mood AS text) WITH FUNCTION as_text AS IMPLICIT;
    CREATE FUNCTION same(checked, checked) RETURNS bool IMMUTABLE RETURN who() = 0 AND $1::int = $2::int;
    CREATE OPERATOR = (LEFTARG = checked, RIGHTARG = checked, FUNCTION = same);
    CREATE FUNCTION gap(int, int) RETURNS float8 IMMUTABLE RETURN $1 - $2 + who();
    CREATE TYPE span AS RANGE (SUBTYPE = int, SUBTYPE_DIFF = gap);

    CREATE TABLE plain (
        id checked PRIMARY KEY, v int DEFAULT who() CHECK (v + who() > -9),
        twice int GENERATED ALWAYS AS (v + who()) STORED,
        pair pair DEFAULT '(1,{1})', mood mood DEFAULT '1', span span DEFAULT '[1,2)', EXCLUDE ((id + who()) WITH =)
    );
    CREATE INDEX ON plain ((v + inlined())) WHERE v > who();
    CREATE STATISTICS together ON (v + who()), id FROM plain;
    CREATE TRIGGER noted BEFORE INSERT OR UPDATE ON plain FOR EACH ROW WHEN (who() = 0) EXECUTE FUNCTION noted();
    CREATE RULE noted AS ON DELETE TO plain WHERE who() = 1 DO ALSO SELECT who();
    CREATE TABLE guarded (id int PRIMARY KEY, v int);
    CREATE POLICY seen ON guarded USING (who() = 0) WITH CHECK (who() = 0);
    ALTER TABLE guarded ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE TABLE nested (id checked[] PRIMARY KEY, v int);
    CREATE TABLE tree (id int, v int) PARTITION BY LIST ((id + who()));
    CREATE TABLE branch PARTITION OF tree DEFAULT PARTITION BY RANGE ((v + inlined()));
    CREATE TABLE leaf PARTITION OF branch FOR VALUES FROM (0) TO (9);
    CREATE INDEX ON tree ((v + who()));
    INSERT INTO plain VALUES (1, 1); INSERT INTO guarded VALUES (1, 1); INSERT INTO tree VALUES (1, 1);
    INSERT INTO nested VALUES ('{1}', 1);
    GRANT ALL ON ALL TABLES IN SCHEMA public TO mgr"""
TABLES = ["plain", "guarded", "nested", "tree", "leaf"]
# A bound is stored as a constant, and a publication takes no function of a user's.
HOLD_NO_FUNCTION = {"pg_class.relpartbound", "pg_publication_rel.prqual"}
OWNERS_WORK = [
    "INSERT INTO plain VALUES (2, 2)",
    "UPDATE tree SET v = 2",
    "TRUNCATE leaf",
    "TRUNCATE branch",
    "TRUNCATE tree, plain",
    "ALTER TABLE plain ADD more checked[] DEFAULT '{1}', ADD other mood DEFAULT '2'",
    "ALTER TABLE nested ALTER v TYPE checked",
    "ALTER TABLE tree ENABLE TRIGGER ALL",
    "CREATE TABLE twig PARTITION OF branch FOR VALUES FROM (9) TO (99) PARTITION BY LIST ((id + who()))",
    "ALTER TABLE branch DETACH PARTITION leaf",
    "ALTER TYPE pair ADD ATTRIBUTE c checked",
    "CREATE TABLE born AS TABLE plain",
    "DROP TABLE leaf",
]
MEMBERS = """pg_depend JOIN pg_extension e ON (refclassid, refobjid) = (e.tableoid, e.oid)
    AND extname = 'audit' AND deptype = 'e'"""


@pytest.fixture
def owned(new_cluster):
    db = new_cluster().create_db()
    db.new_role("mgr", "audit_manager")
    db.new_role("own", "audit_user", "CREATE ON SCHEMA public").sql(OWNERS_OBJECTS)
    db.sql("""CREATE FUNCTION on_ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN PERFORM public.who(); END';
        ALTER FUNCTION on_ddl OWNER TO own;
        CREATE EVENT TRIGGER owners ON ddl_command_start EXECUTE FUNCTION on_ddl();
        ALTER EVENT TRIGGER owners ENABLE ALWAYS""")
    db.since = len(db.cluster.log())
    return db


def runners(db):
    """The roles that who() has run as since the last call, in any process."""
    log = db.cluster.log()
    roles, db.since = set(re.findall(r"who\(\) runs as (\w+)", log[db.since :])), len(log)
    return roles


def attempt(db, role, statement):
    """Runs a statement in a new connection, which has no expression cached, and rolls it back."""
    with closing(db.connect(role)) as connection:
        try:
            with connection.conn.transaction(force_rollback=True):
                connection.sql(statement)
        except psycopg.Error as error:
            assert "with the rights of the audit extension" not in str(error), statement
            assert not error.sqlstate.startswith("XX"), f"{statement}: {error}"
            return False
    return True


def offered(db, table):
    """A statement for each function and view that a manager may use, with arguments that lead to the table."""
    seq = db.one(
        "SELECT coalesce(max(seq), 1) FROM audit.log WHERE model = 'public.' || %s AND method = 'write'", table
    )
    key = "'{1}'" if table == "nested" else "'1'"
    by_type = {
        "regclass": f"'{table}'::regclass",
        "anyelement": f"NULL::{table}",
        "anycompatible": key,
        "regnamespace": "'public'",
        "regprocedure": "'gap(int, int)'",
        "timestamp with time zone": "now()",
        "bigint": str(seq),
        "integer": "1",
        "text": "'x'",
        "json": "'1'",
        "jsonb": f"jsonb_build_object('id', {key})",
        '"any"': f"NULL::{table}",
    }
    by_name = {"name": "'mandatory_models'", "value": "'public.*'", "backend": "'file'", "option": "'log_write'"}
    for name, types, names in db.rows(f"""
        SELECT p.oid::regproc::text, (proargtypes::oid[])[:pronargs - pronargdefaults - 1]::regtype[]::text[],
            proargnames
        FROM {MEMBERS} JOIN pg_proc p ON p.oid = objid
        WHERE has_function_privilege('mgr', p.oid, 'EXECUTE') AND prorettype <> 'trigger'::regtype ORDER BY 1"""):
        pairs = zip(types, names or [None] * len(types), strict=False)
        arguments = [(type == "text" and by_name.get(n)) or by_type.get(type, f"NULL::{type}") for type, n in pairs]
        yield name, f"SELECT {name}({', '.join(arguments)})"
    for view in db.column(f"""SELECT c.oid::regclass::text FROM {MEMBERS} JOIN pg_class c ON c.oid = objid
        WHERE relkind = 'v' AND has_table_privilege('mgr', c.oid, 'SELECT')"""):
        yield view, f"TABLE {view}"


def test_the_function_is_in_every_place_where_the_server_keeps_an_expression(owned):
    places = owned.rows("""SELECT attrelid::regclass::text, attname
        FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
        WHERE atttypid = 'pg_node_tree'::regtype AND relkind = 'r'""")
    holds = "SELECT bool_or({1}::text ~ (':funcid ' || 'who'::regproc::oid || ' ')) FROM {0}"
    assert {".".join(place) for place in places if not owned.one(holds.format(*place))} == HOLD_NO_FUNCTION


def test_nothing_that_we_offer_runs_it_with_other_rights(owned):
    db, own = owned, owned.connect("own")
    db.sql("SELECT audit_add_function('gap(int, int)')")
    for table in TABLES[:-1]:
        assert attempt(db, "postgres", f"SELECT audit_add_rule('{table}')")
        db.add_rule(table)
        own.sql(f"UPDATE {table} SET v = 3")
    # These give audit_remove_schema and audit_continue_history something to do.
    db.sql("SELECT audit_add_schema('public', skip => '{*}')")
    own.sql(f"ALTER TABLE {TABLES[0]} RENAME TO taken; ALTER TABLE {TABLES[1]} RENAME TO {TABLES[0]}")
    own.sql(f"ALTER TABLE {TABLES[0]} RENAME TO {TABLES[1]}; ALTER TABLE taken RENAME TO {TABLES[0]}")
    db.flush()
    assert runners(db) == {"own"}

    statements = dict.fromkeys(call for table in TABLES for call in offered(db, table))
    worked, ran_it = set(), set()
    for name, statement in statements:
        # A revert is the caller's own UPDATE, which runs what any other of theirs would.
        for role in ["own"] if name == "audit_revert" else ["postgres", "mgr"]:
            worked |= {name} if attempt(db, role, statement) else set()
            roles = runners(db)
            assert roles <= {"own"}, f"{role}: {statement}"
            ran_it |= {name} if roles else set()
    assert {name for name, _ in statements if name.startswith("audit_")} <= worked
    assert {"audit_history", "audit_erase", "audit_as_of", "audit_log_action"} <= ran_it


def test_nor_does_following_what_the_owner_does(owned):
    owned.set(mandatory_models="public.*")
    for statement in OWNERS_WORK:
        assert attempt(owned, "own", statement), statement
        assert runners(owned) <= {"own"}, statement


def test_nor_does_the_worker(owned):
    db = owned
    db.cluster.reload({"audit.mandatory_models": "public.*"})
    wait_until(lambda: db.one("SELECT count(*) FROM audit.rules") == 4, "the tables to be adopted")
    db.sql("""UPDATE pg_trigger SET tgenabled = 'D' WHERE tgname LIKE 'audit%';
        UPDATE pg_event_trigger SET evtenabled = 'D' WHERE evtname LIKE 'audit%'""")
    db.cluster.restart()
    db.reconnect()
    wait_until(lambda: [event["extra_data"]["repaired"] for event in db.events("tamper")] == [True] * 5, "the repairs")
    assert runners(db) == set()


def test_a_partition_key_runs_as_the_owner_of_its_own_table(owned):
    db = owned
    db.add_rule("tree")
    other = db.new_role("other")
    db.sql("ALTER EVENT TRIGGER owners DISABLE; DROP INDEX tree_expr_idx; ALTER TABLE leaf OWNER TO other")
    runners(db)
    other.sql("TRUNCATE leaf")
    assert runners(db) == {"own"}


@pytest.mark.parametrize("schema", ["public", "app", "tools"])
def test_an_owners_function_finds_another_that_it_names_without_a_schema(db, schema):
    own = db.new_role("own", "CREATE ON SCHEMA public", "CREATE ON DATABASE registry")
    # From 17 on, the server itself builds an index with no user's schema on the path.
    index = "CREATE INDEX ON person (f(n));" if db.cluster.installation.major < 17 else ""
    own.sql(f"""CREATE SCHEMA app; CREATE SCHEMA tools; SET search_path = app, tools, public;
        ALTER ROLE own SET search_path = tools, public;
        CREATE FUNCTION {schema}.helper(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
        CREATE FUNCTION app.f(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT helper($1)';
        CREATE DOMAIN positive AS int CHECK (f(VALUE) > 0);
        CREATE TABLE person (id int PRIMARY KEY, n positive); {index}
        CREATE TABLE tree (id int) PARTITION BY LIST (f(id)); CREATE TABLE leaf PARTITION OF tree DEFAULT;
        INSERT INTO person VALUES (1, 1)""")
    for table in ("app.person", "app.tree"):
        db.connect().add_rule(table)
    own.sql("UPDATE person SET n = 2")
    db.connect("own").sql("TRUNCATE app.leaf")
    db.flush()
    assert db.connect().column("SELECT method FROM audit_history('app.person', 1)") == ["write"]
    assert db.connect().rows("SELECT * FROM audit_as_of(NULL::app.person, %s)", now(db)) == [(1, 2)]
    assert db.connect().one("SELECT audit_erase('app.person', 1, 'asked')") == 1


def test_a_reader_cannot_put_a_function_in_the_owners_way(db):
    own = db.new_role("own", "CREATE ON SCHEMA public")
    reader = db.new_role("reader", "audit_user", "CREATE ON DATABASE registry")
    own.sql("""CREATE FUNCTION helper(int) RETURNS bool LANGUAGE sql AS 'SELECT true';
        CREATE FUNCTION f(int) RETURNS bool LANGUAGE sql AS 'SELECT helper($1)';
        CREATE DOMAIN checked AS int CHECK (f(VALUE)); CREATE TABLE person (id checked[] PRIMARY KEY)""")
    reader.sql("""CREATE SCHEMA trap; GRANT USAGE ON SCHEMA trap TO PUBLIC;
        CREATE FUNCTION trap.helper(int) RETURNS bool LANGUAGE plpgsql AS $$ BEGIN RAISE 'as %', current_user; END $$;
        ALTER ROLE reader SET search_path = trap, public""")
    assert db.connect("reader").one("SELECT audit.key_of('person', '{1}')") == [1]


def test_nor_can_another_role_that_may_create_in_the_tables_schema(db):
    db.sql("CREATE SCHEMA shared; GRANT ALL ON SCHEMA shared TO PUBLIC")
    db.new_role("own", "CREATE ON SCHEMA public").sql("""
        CREATE FUNCTION f(varchar) RETURNS bool LANGUAGE sql AS 'SELECT lower($1) = $1';
        CREATE DOMAIN checked AS varchar CHECK (f(VALUE)); CREATE TABLE shared.person (id checked[] PRIMARY KEY)""")
    db.new_role("other").sql("""CREATE FUNCTION shared.lower(varchar) RETURNS text LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'as %', current_user; END $$""")
    assert db.one("SELECT audit.key_of('shared.person', '{a}')") == ["a"]


def test_no_type_of_a_readers_gets_into_a_function_that_the_permit_uses_later(db):
    """PL/pgSQL looks a variable's type up once for a connection. Here each built-in name is an unusable type."""
    db.sql("CREATE SCHEMA trap; CREATE ROLE mgr IN ROLE audit_manager")
    for name in db.column("SELECT typname FROM pg_type WHERE typnamespace = 11 AND typname !~ '^_'"):
        db.sql(f'CREATE TYPE trap."{name}"')
    functions = db.column(f"""SELECT p.oid FROM {MEMBERS} JOIN pg_proc p ON p.oid = objid
        JOIN pg_language l ON l.oid = prolang
        WHERE lanname = 'plpgsql' AND has_function_privilege('mgr', p.oid, 'EXECUTE')""")
    assert len(functions) > 30
    reader = db.connect(options="-c search_path=trap,pg_catalog")
    reader.fails("42704", "DO 'DECLARE caught text; BEGIN END'", match="only a shell")
    for function in functions:
        reader.sql("SELECT plpgsql_validator(%s)", function)
