import pytest

pytest.register_assert_rewrite("tests.servers.fault_suite")
