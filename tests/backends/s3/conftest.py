import pytest

pytest.register_assert_rewrite("tests.servers.fault_suite", "tests.backends.s3.object_lock_suite")
