"""The settings' layers: environment, config file, database, default."""

import socket

import pytest

from harness import REFUSAL, check_chain, read_lines, wait_until


def test_the_defaults(db):
    expected = {
        "backend_db": "on",
        "backend_file": "off",
        "backend_syslog": "off",
        "backend_http": "off",
        "file_path": "/var/log/openspp/audit.jsonl",
        "syslog_host": "localhost",
        "syslog_port": "514",
        "syslog_protocol": "udp",
        "syslog_facility": "local0",
        "http_auth_name": "Authorization",
        "http_format": "json",
        "http_batch_size": "500",
        "max_workers": "2",
        "retention_days": "0",
    }
    assert {name: db.setting(name)[0] for name in expected} == expected
    assert db.column("SELECT DISTINCT source FROM audit.settings") == ["default"]
    assert dict(db.rows("SELECT backend, enabled FROM audit.status")) == {
        "db": True,
        "file": False,
        "syslog": False,
        "s3": False,
        "http": False,
    }
    db.audit()
    assert {entry["node"] for entry in db.log()} == {socket.gethostname()}


def test_a_change_is_an_entry_and_belongs_to_one_database(db):
    other = db.cluster.create_db("other")
    db.set(http_batch_size=20)
    db.set(http_batch_size=30)
    db.sql("BEGIN; SELECT audit_set('http_batch_size', '40'); ROLLBACK")
    assert db.connect().setting("http_batch_size") == ("30", "database")
    assert other.setting("http_batch_size") == ("500", "default")
    db.sql("SELECT audit_reset('http_batch_size')")
    assert db.setting("http_batch_size") == ("500", "default")
    entries = db.log("model = 'audit.setting'")
    assert [entry["method"] for entry in entries] == ["create", "write", "unlink"]
    assert "20" in str(entries[1]["old_values"]) and "30" in str(entries[1]["new_values"])


def test_bad_names_and_values_are_refused(db):
    db.fails(REFUSAL, "SELECT audit_set('backend_fiel', 'on')", match="backend_fiel")
    db.fails(REFUSAL, "SELECT audit_reset('backend_fiel')", match="backend_fiel")
    db.fails(REFUSAL, "SELECT audit_set(NULL, 'on')")
    for name, value in [
        ("backend_db", "maybe"),
        ("backend_db", None),
        ("syslog_port", "65536"),
        ("syslog_protocol", "smtp"),
        ("syslog_facility", "local9"),
        ("http_url", "ftp://127.0.0.1/"),
        ("http_format", "xml"),
        ("http_batch_size", "0"),
        ("http_timeout", "soon"),
        ("http_auth_name", "Two Words"),
        ("http_auth_header", "one\r\nTwo: lines"),
        ("retention_days", "-1"),
        ("max_entry_bytes", "9" * 30),
    ]:
        db.fails("22", "SELECT audit_set(%s, %s)", name, value, match=name)
    assert db.column("SELECT DISTINCT source FROM audit.settings") == ["default"]


def test_booleans_take_every_spelling(db, folder):
    db.set(file_path=folder / "audit.jsonl")
    for pair in [("on", "off"), ("TRUE", "False"), ("yes", "no"), ("1", "0"), ("t", "f"), (" 'y' ", '"of"\r')]:
        for value, meaning in zip(pair, (True, False), strict=True):
            db.set(backend_file=value)
            assert db.status("file")["enabled"] is meaning, value


def test_each_layer_overrides_those_below_it(new_cluster):
    cluster = new_cluster()
    db = cluster.create_db()
    db.audit("t", "id serial PRIMARY KEY")

    def check(node, source):
        wait_until(lambda: db.setting("node") == (node, source), f"the node to be {node}")
        db.sql("INSERT INTO t DEFAULT VALUES")
        assert db.entries()[-1]["node"] == node

    def refused(layer):
        db.fails(REFUSAL, "SELECT audit_set('node', 'other')", match=layer)
        db.fails(REFUSAL, "SET audit.node = 'other'", match="audit.node")

    db.set(node="one")
    check("one", "database")
    cluster.reload({"audit.node": "two"})
    check("two", "config file")
    refused("config file")
    cluster.reload({"audit.node": None})
    check("one", "database")
    cluster.configure({"audit.node": "two"})
    cluster.env["OPENSPP_AUDIT_NODE"] = ' "three" '
    cluster.restart()
    db.reconnect()
    check("three", "environment")
    refused("environment")


def test_alter_system_does_not_undo_the_config_file(new_cluster, folder):
    file = folder / "audit.jsonl"
    cluster = new_cluster(conf={"audit.file_path": file, "audit.backend_file": "on"})
    db = cluster.create_db()
    db.audit()
    for scope in ("SYSTEM", "DATABASE registry", "ROLE postgres"):
        db.fails(REFUSAL, f"ALTER {scope} SET audit.backend_file = off", match="audit.backend_file")
    cluster.reload()
    db.sql("INSERT INTO person VALUES (1)")
    db.flush()
    assert read_lines(file) == db.lines()


def test_a_refused_replay_has_its_reason(new_cluster, endpoint):
    endpoint.refuse()
    db = new_cluster(conf={"audit.backend_http": "on", "audit.http_url": endpoint.url}).create_db()
    db.audit()
    wait_until(db.head, "the rule to be sealed")
    db.fails("42501", "SELECT audit_replay('http', 2)")
    [data] = wait_until(lambda: db.column("SELECT extra_data FROM audit.log WHERE action = 'refused'"), "the refusal")
    assert data["reason"] == data["detail"] == "The config file switches backend_http on."


def test_sql_cannot_weaken_a_backend_that_a_higher_layer_switches_on(new_cluster, folder):
    file = folder / "audit.jsonl"
    db = new_cluster(env={"OPENSPP_AUDIT_BACKEND_FILE": "true", "OPENSPP_AUDIT_FILE_PATH": str(file)}).create_db()
    db.audit()
    db.flush()
    file_was = read_lines(file)
    db.fails(REFUSAL, "SELECT audit_set('backend_file', 'off')", match="environment")
    db.fails(REFUSAL, "SELECT audit_set('file_path', %s)", str(folder / "other"), match="environment")
    db.fails(REFUSAL, "SELECT audit_set('max_entry_bytes', '100000')", match="environment")
    db.fails(REFUSAL, "SELECT audit_replay('file', %s)", db.head() + 100)
    db.sql("INSERT INTO person VALUES (1)")
    db.flush()
    assert len(check_chain(read_lines(file))) > len(file_was)


@pytest.mark.parametrize("layer", ["environment", "config file"])
def test_a_value_that_cannot_be_read_is_named_and_never_means_off(new_cluster, folder, layer):
    file = folder / "audit.jsonl"
    settings = {"file_path": str(file), "backend_file": "enabeld"}
    if layer == "environment":
        cluster = new_cluster(env={f"OPENSPP_AUDIT_{name.upper()}": value for name, value in settings.items()})
    else:
        cluster = new_cluster(conf={f"audit.{name}": value for name, value in settings.items()})
    db = cluster.create_db()
    db.audit()
    db.sql("INSERT INTO person VALUES (1)")
    assert db.status("file")["enabled"]
    db.failure("file", "backend_file")
    wait_until(lambda: "backend_file" in cluster.log().lower(), "the log to name the setting")


def test_a_secret_is_in_no_entry_view_or_error(db):
    db.set(http_auth_header="Bearer hush-1", http_url="http://user:hush-2@127.0.0.1:1/in?key=hush-3")
    db.set(http_auth_header="Bearer hush-4")
    errors = [
        db.fails("22", "SELECT audit_set(%s, %s)", name, value)
        for name, value in [("http_auth_header", "hush-5\nmore"), ("http_url", "htp://user:hush-6@127.0.0.1/")]
    ]
    shown = [db.log(), db.lines(), db.rows("TABLE audit.settings"), db.rows("TABLE audit.status"), errors, db.notices]
    assert "hush" not in str(shown)
    assert db.setting("http_auth_header")[1] == "database"


def test_a_name_that_is_no_settings_is_named_in_the_log(new_cluster):
    cluster = new_cluster(conf={"audit.backend_fiel": "on"}, env={"OPENSPP_AUDIT_BACKEND_HTP": "on"})
    for name in ("audit.backend_fiel", "OPENSPP_AUDIT_BACKEND_HTP"):
        wait_until(lambda name=name: f'"{name}" in the' in cluster.log(), f"the log to name {name}")


def test_sql_cannot_stall_an_endpoint_that_a_higher_layer_switches_on(new_cluster, endpoint):
    db = new_cluster(conf={"audit.backend_http": "on", "audit.http_url": endpoint.url}).create_db()
    for name, value in [("http_timeout", "10ms"), ("http_format", "array"), ("http_auth_name", "X-Other")]:
        db.fails(REFUSAL, "SELECT audit_set(%s, %s)", name, value, match="config file")


def test_a_secret_in_place_of_its_file_is_refused(db):
    assert "hush" not in db.fails("22", "SELECT audit_set('http_auth_header_file', 'Bearer hush')", match="full path")


def test_a_backend_that_is_switched_off_gets_nothing_after_that_entry(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.flush()
    db.sql("DO $$ BEGIN PERFORM audit_set('backend_file', 'off'); COMMIT; INSERT INTO person VALUES (1); END $$")
    db.flush()
    assert check_chain(read_lines(file))[-1]["res_id"] == "backend_file"
