import pytest

pytest.register_assert_rewrite("tests.servers.fault_suite")

from tests.servers.s3_fixtures import s3, s3_location  # noqa: E402, F401
from tests.servers.swift_fixtures import set_env, swift  # noqa: E402, F401
