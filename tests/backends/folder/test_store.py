import pytest

from sirf_core.store.contract import StoreContract


class TestFolderStore(StoreContract):
    @pytest.fixture
    def location(self, tmp_path):
        return str(tmp_path / "deep" / "box")
