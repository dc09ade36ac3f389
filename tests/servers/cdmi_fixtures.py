"""Fixtures that serve CDMI."""

from contextlib import ExitStack

import pytest


@pytest.fixture(scope="session")
def cdmi(tmp_path_factory):
    """A strict 1.1 server. ``cdmi.file(location, key)`` is the file that holds an object."""
    from tests.servers.cdmi import CdmiServer

    with CdmiServer(tmp_path_factory.mktemp("cdmi")) as server:
        yield server


@pytest.fixture
def cdmi_location(cdmi, monkeypatch):
    """A location on ``cdmi`` where nothing is yet, with its credentials in the environment."""
    for name, value in cdmi.environment.items():
        monkeypatch.setenv(name, value)
    yield cdmi.location()
    cdmi.faults.clear()


@pytest.fixture
def start_cdmi(tmp_path_factory, monkeypatch):
    """Starts a server of this test's own, and puts its credentials in the environment."""
    from tests.servers.cdmi import CdmiServer

    with ExitStack() as servers:

        def start(mode="1.1", **options):
            server = CdmiServer(tmp_path_factory.mktemp("cdmi"), mode, **options)
            for name, value in server.environment.items():
                monkeypatch.setenv(name, value)
            return servers.enter_context(server)

        yield start
