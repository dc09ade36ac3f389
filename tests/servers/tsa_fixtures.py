"""Fixtures that serve time-stamps."""

import pytest


@pytest.fixture(scope="session")
def tsa(tmp_path_factory):
    """An authority that all tests share. One that stops it must start it again."""
    from tests.servers.tsa import Authority

    with Authority(tmp_path_factory.mktemp("tsa")) as authority:
        yield authority
