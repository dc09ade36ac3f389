import uuid

import pytest

from sirf_core.store.contract import StoreContract

pytestmark = pytest.mark.slow


class TestOnMoto(StoreContract):
    @pytest.fixture
    def location(self, s3_location):
        return s3_location


class TestOnSwift(StoreContract):
    @pytest.fixture
    def location(self, swift, set_env):
        set_env(swift.s3_env)
        return f"s3://bucket-{uuid.uuid4().hex[:12]}"
