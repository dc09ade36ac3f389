import pytest

from tests.servers.cdmi_fixtures import cdmi, cdmi_location, start_cdmi  # noqa: F401


@pytest.fixture(autouse=True)
def few_retries(monkeypatch):
    monkeypatch.setenv("SIRF_RETRIES", "1")
