"""Fixtures on real Swift."""

import os
import shutil
import tempfile
import uuid
from contextlib import ExitStack, suppress
from unittest import mock

import pytest

from tests.servers.swift_server import SwiftServer, missing
from tests.support import need


def _memory():
    """Return a folder where Swift's syncs cost nothing, if it has room and takes attributes."""
    with suppress(OSError), tempfile.TemporaryFile(dir="/dev/shm") as probe:
        os.setxattr(probe.fileno(), "user.probe", bytes(4000))
        if shutil.disk_usage("/dev/shm").free > 4 << 30:
            return "/dev/shm"
    return None


def _server(**options):
    problem = missing(options.get("storlets", True))
    need(problem is None, problem)
    return SwiftServer(**options)


def _shared_server(**options):
    return _server(folder=_memory(), access_log=False, **options)


@pytest.fixture(scope="session")
def swift():
    """A shared ``SwiftServer`` whose main account has the fixity storlet deployed."""
    from sirf_swift import storlet

    with _shared_server() as server:
        with mock.patch.dict("os.environ", server.env):
            storlet.deploy("swift://any")
        yield server


@pytest.fixture(scope="module")
def replicated_swift():
    """One with three object servers, and the storlet deployed."""
    from sirf_swift import storlet

    with _shared_server(replicas=3) as server:
        with mock.patch.dict("os.environ", server.env):
            storlet.deploy("swift://any")
        yield server


@pytest.fixture(scope="module")
def swift_with_keystone():
    with _shared_server(keystone=True, storlets=False) as server:
        yield server


@pytest.fixture
def swift_location(swift, set_env):
    """An unused ``swift://NAME`` on the shared server, with the environment set for it."""
    set_env(swift.env)
    return f"swift://box-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def start_swift(set_env):
    """Start a private ``SwiftServer`` with these options, and set the environment for it."""
    with ExitStack() as stack:

        def start(**options):
            server = stack.enter_context(_server(**options))
            set_env(server.env)
            return server

        yield start


@pytest.fixture
def set_env(monkeypatch):
    """Set these variables until the test ends."""

    def set_all(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_all
