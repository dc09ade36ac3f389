import pytest


@pytest.fixture(autouse=True)
def few_retries(monkeypatch):
    monkeypatch.setenv("SIRF_RETRIES", "1")
