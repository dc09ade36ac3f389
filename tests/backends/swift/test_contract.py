import pytest

from sirf_core.store.contract import StoreContract


class TestSwiftStore(StoreContract):
    @pytest.fixture
    def location(self, swift_location):
        return swift_location


class TestSegmented(StoreContract):
    """Every object of more than a few bytes is a static large object."""

    many = 20

    @pytest.fixture
    def location(self, swift_location):
        return f"{swift_location}?segment_above=1K&segment_size=1M"
