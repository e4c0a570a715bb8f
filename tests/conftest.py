"""The fixtures that harness/__init__.py describes. Each pytest process stages its own server and shared cluster."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import pytest

pytest.register_assert_rewrite("harness")

from harness import Certificate, Cluster, Console, Db, Earlier, Endpoint, Installation  # noqa: E402


def pytest_configure() -> None:
    # An interrupted run tears its fixtures down; a terminated one should too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@pytest.fixture(scope="session")
def installation_of() -> Iterator[Callable[[int], Installation]]:
    with ExitStack() as stack:
        yield cache(lambda major: stack.enter_context(Installation(major, "test")))


@pytest.fixture(scope="session")
def installation(installation_of: Callable[[int], Installation]) -> Installation:
    return installation_of(int(os.environ.get("AUDIT_TEST_PG", "15")))


def _judge_log(cluster: Cluster) -> None:
    print(f"--- the end of the server's log ---\n{cluster.log()[-5000:]}")
    assert not cluster.trouble(), "\n".join(cluster.trouble()[:10])


@pytest.fixture
def new_cluster(installation: Installation) -> Iterator[Callable[..., Cluster]]:
    """Takes the arguments of `Cluster`, and `start=False`."""
    with ExitStack() as stack:

        def make(start: bool = True, **arguments: Any) -> Cluster:
            cluster = stack.enter_context(Cluster(**{"installation": installation, **arguments}))
            stack.callback(_judge_log, cluster)
            return cluster.start() if start else cluster

        yield make


@pytest.fixture
def earlier(installation: Installation) -> Iterator[Earlier]:
    with Installation(installation.major, "test") as own:
        release = Earlier(own, "0.1.0")
        with ExitStack() as stack:
            yield release
            for cluster in release.clusters:
                stack.enter_context(cluster)
                stack.callback(_judge_log, cluster)


@pytest.fixture(scope="session")
def _spare_clusters() -> Iterator[list[Cluster]]:
    """Holds the shared cluster between tests. One that could not be tidied is not put back."""
    spare: list[Cluster] = []
    yield spare
    for cluster in spare:
        cluster.close()


def _tidy(cluster: Cluster) -> None:
    cluster.disconnect()
    with cluster.admin() as admin:
        admin.sql("SET statement_timeout = '30 s'")
        for name in admin.column("SELECT quote_ident(datname) FROM pg_database WHERE oid >= 16384"):
            admin.sql(f"DROP DATABASE {name} WITH (FORCE)")
        for name in admin.column("SELECT quote_ident(rolname) FROM pg_roles WHERE oid >= 16384"):
            admin.sql(f"DROP ROLE {name}")


@pytest.fixture
def db(installation: Installation, _spare_clusters: list[Cluster]) -> Iterator[Db]:
    cluster = _spare_clusters.pop() if _spare_clusters else Cluster(installation).start()
    with ExitStack() as unless_tidy:
        unless_tidy.callback(cluster.close)
        try:
            yield cluster.create_db()
            _tidy(cluster)
        finally:
            _judge_log(cluster)
        os.truncate(cluster.log_path, 0)
        _spare_clusters.append(cluster)
        unless_tidy.pop_all()


@pytest.fixture
def folder(installation: Installation) -> Path:
    # It stays until the session ends, since a worker may write in it until its database is gone.
    return installation.new_folder()


@pytest.fixture(scope="session")
def certificate(installation: Installation) -> Certificate:
    return Certificate(installation.new_folder())


@pytest.fixture
def endpoint() -> Iterator[Endpoint]:
    with Endpoint() as listening:
        yield listening


@pytest.fixture
def console(db: Db) -> Iterator[Console]:
    with Console(db.cluster, db.name, "--allow-passwordless") as serving:
        yield serving
