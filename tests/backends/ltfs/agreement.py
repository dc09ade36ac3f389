"""Checks that the reference implementation agrees with us about an image."""

import shutil
import subprocess

from sirf_ltfs.tape import extract_image
from tests.backends.ltfs.images import records, view
from tests.backends.ltfs.mounts import reference_mounted


def assert_ltfsck_changes_nothing(image):
    """Its exit code is the same for a sound volume and for one that it cut back."""
    copy = shutil.copytree(image, image.with_name("checked"))
    for path in copy.glob("attr_*_80c"):
        path.unlink()
    done = subprocess.run(["ltfsck", "-e", "file", copy], capture_output=True, text=True)
    assert "Volume is consistent" in done.stderr, done.stderr
    assert records(copy) == records(image)
    shutil.rmtree(copy)


def assert_mounts_as_we_read_it(image, tmp_path):
    if image.is_dir():
        assert_ltfsck_changes_nothing(image)
    out = tmp_path / "extracted"
    assert extract_image(image, out).findings == []
    with reference_mounted(image, tmp_path / "ref") as mount:
        assert view(mount) == view(out)
    shutil.rmtree(out)
