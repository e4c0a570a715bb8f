"""The syslog backend, against a real rsyslog and a TLS listener."""

import socket

import pytest

from harness import Certificate, Rsyslog, SyslogListener, SyslogMessage, check_chain, parse, wait_until


@pytest.fixture
def rsyslog(folder):
    with Rsyslog(folder) as running:
        yield running


def send_to(db, protocol, port, host="127.0.0.1", **settings):
    db.set(syslog_protocol=protocol, syslog_host=host, syslog_port=port, backend_syslog="on", **settings)


def received(receiver, db):
    """The lines, once each entry has arrived."""
    db.flush()
    wanted = set(range(1, db.head() + 1))
    wait_until(lambda: {parse(message.line)["seq"] for message in receiver.messages()} >= wanted, "every entry", 30)
    return [message.line for message in receiver.messages()]


@pytest.mark.parametrize(("protocol", "framing"), [("udp", "octet"), ("tcp", "octet"), ("tcp", "newline")])
def test_rsyslog_receives_every_entry_with_its_own_time(db, rsyslog, protocol, framing):
    db.audit()
    db.add_people(1000, 'Zoë\n"x" <13>1')
    send_to(db, protocol, rsyslog.ports[protocol], syslog_facility="local3", syslog_framing=framing)
    assert received(rsyslog, db) == db.lines()
    for message in rsyslog.messages():
        entry = parse(message.line)
        assert (message.facility, message.application) == (19, "audit")
        assert (message.time, message.host) == (entry["ts"], entry["node"])


def test_rsyslogs_default_local_input_gets_our_tag_and_the_bare_line(db, rsyslog):
    db.audit()
    db.add_people(1000, 'Zoë\n"x" <13>1')
    send_to(db, "unix", 1, rsyslog.socket, syslog_facility="local3")
    assert received(rsyslog, db) == db.lines()
    assert {(message.facility, message.application) for message in rsyslog.messages()} == {(19, "audit")}


def test_newline_framing_is_one_message_a_line(db):
    with socket.create_server(("127.0.0.1", 0)) as server:
        send_to(db, "tcp", server.getsockname()[1], syslog_framing="newline")
        db.flush()
        with server.accept()[0].makefile("rb") as stream:
            assert [SyslogMessage.parse(stream.readline()[:-1]).line for _ in db.lines()] == db.lines()


def test_tcp_to_a_tls_port_is_an_error_and_loses_nothing(db, folder):
    certificate = Certificate(folder).demanding_clients()
    with SyslogListener(certificate) as listener:
        send_to(db, "tcp", listener.port, tls_ca_file=certificate.ca_file, **certificate.client)
        db.failure("syslog", "set syslog_protocol to tls")
        db.set(syslog_protocol="tls")
        assert len(check_chain(received(listener, db), repeats=True)) == db.head()


def test_a_web_server_that_answers_and_stays_connected_is_an_error(db):
    class Lingering(SyslogListener):
        def serve(self, connection):
            connection.recv(1)
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            while connection.recv(65536):
                pass

    with Lingering() as wrong, SyslogListener() as right:
        send_to(db, "tcp", wrong.port)
        db.failure("syslog", "which no syslog receiver does")
        db.set(syslog_port=right.port)
        assert len(check_chain(received(right, db), repeats=True)) == db.head()


def test_a_break_that_is_found_while_idle_shows_and_outlasts_the_worker(db):
    db.audit()
    with SyslogListener() as listener:
        send_to(db, "tcp", listener.port)
        received(listener, db)
        listener.refuse()
        listener.frames.clear()
        db.failure("syslog", "refused")
        assert db.one("SELECT pg_terminate_backend(%s, 30000)", *db.cluster.workers(db.name))
        listener.listen()
        assert len(check_chain(received(listener, db), repeats=True)) == db.head()


@pytest.mark.parametrize("protocol", ["udp", "tcp"])
def test_a_long_entry_goes_without_its_values_and_still_verifies(db, rsyslog, protocol):
    db.audit()
    for size in (7000, 8000, 100_000, 1):
        db.add_people(1, "x" * size)
    send_to(db, protocol, rsyslog.ports[protocol])
    people = [entry for entry in check_chain(received(rsyslog, db)) if entry["model"] == "public.person"]
    marks = [(entry["res_id"], entry.get("withheld"), "new_values" in entry) for entry in people]
    assert marks == [(1, None, True), (2, "size", False), (3, "size", False), (4, None, True)]


def test_tls_is_verified_and_carries_every_entry(db, folder, certificate):
    db.audit()
    db.add_people(300, "Zoë")
    with SyslogListener(certificate) as listener:
        send_to(db, "tls", listener.port, tls_ca_file=Certificate(folder).ca_file)
        db.failure("syslog", "invalid peer certificate")
        assert not listener.frames
        db.set(tls_ca_file=certificate.ca_file)
        assert received(listener, db) == db.lines()


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_what_a_broken_stream_may_have_lost_is_sent_again(db, certificate, protocol):
    db.audit()
    with SyslogListener(certificate if protocol == "tls" else None) as listener:
        send_to(db, protocol, listener.port, tls_ca_file=certificate.ca_file)
        db.add_people(20)
        received(listener, db)
        listener.refuse()
        listener.frames.clear()
        db.add_people(20)
        db.failure("syslog", "refused")
        listener.listen()
        assert len(check_chain(received(listener, db), repeats=True)) == db.head()
        assert db.status("syslog")["last_error"] is None
