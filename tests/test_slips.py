"""A slip gets a warning or a hint that names its cause, or simply works."""

import pytest


def test_use_without_preloading(new_cluster):
    db = new_cluster(preload=False).create_db()
    assert any("shared_preload_libraries" in notice for notice in db.notices)
    later = db.connect()
    later.audit()
    assert any("shared_preload_libraries" in notice for notice in later.notices)


@pytest.mark.parametrize("statement", ["SET audit.userid = '7'", "SELECT set_config('audit.userid', '7', false)"])
def test_a_mistyped_variable(db, statement):
    db.audit()
    writer = db.connect()
    writer.sql("SET audit.user_id = '7'; SET audit.context = '{}'; SET other.userid = '7'")
    writer.sql(statement)
    writer.add_people()
    writer.sql(statement)
    assert writer.warnings() == ['"audit.userid" is no variable of the audit extension, so it is not recorded']


def test_openspps_prefix_in_the_config_file(new_cluster):
    assert '"spp_audit.backend_file" in the config' in new_cluster(conf={"spp_audit.backend_file": "on"}).log()


@pytest.mark.parametrize(("value", "cause"), [("public.a public.b", "a space"), ("public.a;public.b", "a semicolon")])
def test_a_list_that_is_not_split_by_commas(db, new_cluster, value, cause):
    db.set(mandatory_models=value)
    [warning] = db.warnings()
    assert cause in warning and "commas" in warning
    assert db.coverage() == [("audit", warning)]
    assert warning in new_cluster(conf={"audit.mandatory_models": value}).log()


def test_a_setting_takes_a_value_of_any_type(db):
    db.sql("SELECT audit_set('retention_days', 30), audit_set('allow_drop', true), audit_set('mask_columns', 'pin')")
    assert [db.setting(name)[0] for name in ("retention_days", "allow_drop", "mask_columns")] == ["30", "on", "pin"]


def test_a_functions_name_is_enough_if_no_other_has_it(db):
    db.sql("CREATE FUNCTION pay(int) RETURNS int RETURN 1; SELECT audit_add_function('pay')")
    assert db.one("SELECT count(*) FROM audit.functions") == 1
    db.sql("CREATE FUNCTION pay(text) RETURNS int RETURN 1")
    db.fails("42725", "SELECT audit_remove_function('pay')", match="more than one")
    db.sql("SELECT audit_remove_function('pay(int)')")
    assert db.one("SELECT count(*) FROM audit.functions") == 0


def test_a_purge_of_the_future(db):
    db.audit()
    db.sql("SELECT audit_purge(now() - interval '1 day')")
    assert db.warnings() == []
    db.sql("SELECT audit_purge(now() + interval '1 day')")
    assert "is in the future" in db.warnings()[0]


@pytest.mark.parametrize(
    "call", ["audit_history('person', 1)", "audit_as_of(NULL::person, now())", "audit_check('person')"]
)
def test_reading_without_the_role(db, call):
    db.audit()
    db.new_role("outsider", "SELECT ON person").fails("42501", f"SELECT * FROM {call}", match="audit_user")


def test_the_databases_owner_dumps_its_schema_and_drops_it_by_force(db):
    owner = db.new_role("own", "audit_manager")
    db.cluster.create_db("theirs", "OWNER own").close()
    theirs = db.cluster.connect("theirs", "own")
    theirs.audit()
    theirs.flush()
    db.sql("REVOKE audit_manager FROM own")
    assert "audit.capture" in db.cluster.run("pg_dump", "--schema-only", "--username=own", "theirs").stdout
    assert db.cluster.workers("theirs")
    owner.sql("DROP DATABASE theirs WITH (FORCE)")


def test_another_roles_attempt_to_drop_the_database_ends_no_worker(db):
    db.audit()
    db.flush()
    workers = db.cluster.workers(db.name)
    db.new_role("outsider")
    db.cluster.connect("postgres", "outsider").fails("42501", f"DROP DATABASE {db.name} WITH (FORCE)")
    assert db.cluster.workers(db.name) == workers != []
