"""mask_columns masks by name in every table, and no mask is lost in silence."""

import pytest

from harness import wait_until

LOST = ['column "pin" of table "public.account" is no longer masked']


@pytest.fixture
def account(db):
    db.audit("account", "id int PRIMARY KEY, pin int", "mask => '{pin}'")
    return db


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE account DROP pin, ADD pin text",
        "ALTER TABLE account DROP pin; ALTER TABLE account ADD pin text",
        "ALTER TABLE account ADD new text; ALTER TABLE account DROP pin; ALTER TABLE account RENAME new TO pin",
        "ALTER TABLE account RENAME pin TO old; ALTER TABLE account ADD pin text",
        "SELECT audit_add_rule('account', log_unlink => false)",
        "DROP TABLE account; CREATE TABLE account (pin int); SELECT audit_add_rule('account')",
    ],
)
def test_a_lost_mask_is_a_warning(account, change):
    account.sql(change)
    assert [warning for warning in account.warnings() if "cover" not in warning] == LOST


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE account ALTER pin TYPE text",
        "ALTER TABLE account DROP pin",
        "SELECT audit_alter_rule('account', 'log_unlink', false)",
        "SELECT audit_add_rule('account', mask => '{}')",
        "SELECT audit_set('mask_columns', 'pin'); ALTER TABLE account DROP pin, ADD pin text",
    ],
)
def test_a_mask_that_stays_or_is_given_up_on_purpose_is_none(account, change):
    account.sql(change)
    assert account.warnings() == []


def test_a_table_that_is_listed_before_it_exists_is_masked_from_its_first_row(db):
    db.set(mask_columns="*password*, PIN", mandatory_models="public.*")
    db.sql("""CREATE TABLE login AS SELECT 1 AS id, 'secret' AS "Old_Password", 'secret' AS pin, 'open' AS spin""")
    db.sql("ALTER TABLE login ADD password text DEFAULT 'secret'; DELETE FROM login")
    assert db.masks() == {"public.login": ["Old_Password", "pin", "password"]}
    assert db.changes()[0][2]["spin"] == "open"
    assert b"secret" not in b"".join(db.lines())


def test_it_reaches_the_rules_that_are_there_and_no_rule_undoes_it(db):
    db.audit()
    db.set(mask_columns="name")
    db.add_people(name="secret")
    db.sql("SELECT audit_add_rule('person'); SELECT audit_alter_rule('person', 'mask', NULL)")
    db.add_people(name="secret")
    assert [change[3]["name"] for change in db.changes()] == ["[masked]"] * 2


def test_the_config_file_reaches_them_at_a_reload(new_cluster):
    cluster = new_cluster()
    db = cluster.create_db()
    db.audit()
    db.flush()
    cluster.reload({"audit.mask_columns": "name"})
    wait_until(lambda: db.masks() == {"public.person": ["name"]}, "the mask")
    assert db.coverage() == []


def test_a_lower_layer_cannot_blind_a_mandatory_table(new_cluster):
    db = new_cluster(conf={"audit.mandatory_models": "public.person"}).create_db()
    db.set(mask_columns="name")
    db.sql("CREATE TABLE person (name text)")
    db.audit("other")
    assert db.masks() == {"public.person": [], "public.other": ["name"]}
    assert db.coverage() == []


def test_a_key_that_it_names_is_in_no_entry(db):
    db.set(mask_columns="token")
    db.audit("session", "token text PRIMARY KEY, hits int")
    assert db.warnings() == ['the primary key of table "public.session" is masked']
    db.sql("INSERT INTO session VALUES ('secret', 1); UPDATE session SET hits = 2; DELETE FROM session")
    assert [change[0] for change in db.changes()] == ["create", "write", "unlink"]
    assert b"secret" not in b"".join(db.lines())
