"""The store contract, on each kind of server that must pass it."""

import os
import uuid
from urllib.parse import urlsplit

import pytest

from sirf_cdmi.address import encode, parse
from sirf_cdmi.client import Client
from sirf_cdmi.listing import children
from sirf_core.store.contract import StoreContract

pytestmark = pytest.mark.slow


class OnTestServer(StoreContract):
    many = 1020

    @pytest.fixture
    def location(self, start_cdmi):
        return start_cdmi(self.mode).location()


class TestDialect1(OnTestServer):
    mode = "1.1"


class TestDialect2(OnTestServer):
    mode = "2.0"


class TestCdmiProxy(OnTestServer):
    mode = "cdmi-proxy"


class TestOnedata(OnTestServer):
    mode = "onedata"


class TestOutsideServer(StoreContract):
    """Runs below ``SIRF_TEST_CDMI_URL``. ``SIRF_TEST_CDMI_USER`` stands for ``CDMI_USER``, etc."""

    many = 1020
    __test__ = "SIRF_TEST_CDMI_URL" in os.environ

    @pytest.fixture
    def location(self, monkeypatch):
        monkeypatch.delenv("SIRF_RETRIES")
        for name, value in list(os.environ.items()):
            if name.startswith("SIRF_TEST_CDMI_"):
                monkeypatch.setenv(name.removeprefix("SIRF_TEST_"), value)
        url = urlsplit(parse(os.environ["SIRF_TEST_CDMI_URL"]).location)
        location = url._replace(path=f"{url.path}/sirf-test-{uuid.uuid4().hex}").geturl()
        yield location
        client = Client(parse(location))
        if client.has_container(client.address.path):
            remove(client, client.address.path)
        client.transport.close()


def remove(client, path):
    for name in children(client, path) if path.endswith("/") else []:
        remove(client, path + encode(name))
    client.delete(path)
