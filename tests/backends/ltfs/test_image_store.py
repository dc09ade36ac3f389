import pytest

from sirf_core.store.contract import StoreContract


class TestImageStore(StoreContract):
    @pytest.fixture
    def location(self, tmp_path):
        return f"ltfs-image:{tmp_path}/deep/tape"
