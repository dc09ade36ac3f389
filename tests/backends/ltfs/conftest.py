import pytest

from tests.backends.ltfs.mounts import mounted


@pytest.fixture
def image(tmp_path):
    """Where a test's image goes. Nothing is there yet."""
    return tmp_path / "tape"


@pytest.fixture
def mount(image, tmp_path):
    """A new image, mounted by our own mount."""
    with mounted(image, tmp_path / "mnt") as mount:
        yield mount
