import pytest

pytest.register_assert_rewrite("tests.servers.fault_suite")

from tests.servers.fault_proxy import FaultProxy  # noqa: E402
from tests.servers.swift_fixtures import (  # noqa: E402, F401
    set_env,
    start_swift,
    swift,
    swift_location,
)


@pytest.fixture
def proxy(swift, swift_location, monkeypatch):  # noqa: F811
    """Puts a ``FaultProxy`` between the store and the shared server."""
    with FaultProxy(swift.url) as proxy:
        monkeypatch.setenv("ST_AUTH", f"{proxy.url}/auth/v1.0")
        yield proxy


@pytest.fixture
def box(swift_location):  # noqa: F811
    """The name of the location's Swift container."""
    return swift_location.removeprefix("swift://")
