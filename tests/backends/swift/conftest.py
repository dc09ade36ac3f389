import pytest

from tests.servers.fault_proxy import FaultProxy


@pytest.fixture
def proxy(swift, swift_location, monkeypatch):
    """Puts a ``FaultProxy`` between the store and the shared server."""
    with FaultProxy(swift.url) as proxy:
        monkeypatch.setenv("ST_AUTH", f"{proxy.url}/auth/v1.0")
        yield proxy


@pytest.fixture
def box(swift_location):
    """The name of the location's Swift container."""
    return swift_location.removeprefix("swift://")
