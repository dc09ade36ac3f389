"""Fixtures on moto's S3 server."""

import uuid
from functools import cache
from importlib.util import find_spec
from unittest import mock

import pytest

from tests.servers.s3_server import S3Server
from tests.support import need


@pytest.fixture(scope="session")
def s3():
    """A shared ``S3Server``."""
    need(find_spec("moto"), "S3 tests need the test extra: run pip install '.[test]'")
    from botocore import parsers

    # Each listing brings the same dates again, and botocore is slow to read them.
    read_date = cache(parsers.DEFAULT_TIMESTAMP_PARSER)
    with S3Server() as server, mock.patch.object(parsers, "DEFAULT_TIMESTAMP_PARSER", read_date):
        yield server


@pytest.fixture
def s3_location(s3, monkeypatch):
    """An ``s3://BUCKET/box`` whose bucket is yet to be made, with the environment set for it."""
    for name, value in s3.env.items():
        monkeypatch.setenv(name, value)
    return f"s3://bucket-{uuid.uuid4().hex[:12]}/box"
