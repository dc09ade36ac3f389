"""What a release stored opens, whole, in every later one."""

import hashlib
import json
import tarfile

import pytest

import sirf_core
from sirf_core.container.layout import FORMAT
from sirf_core.errors import Refused
from tests.boxes import catalog_key, content, replace
from tests.support import ROOT, sirf_lines


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("medium", ["folder", "tape", "packed"])
def test_a_frozen_container_opens_whole(version, medium, tmp_path, source):
    frozen, box = ROOT / f"fixtures/format-{version}", tmp_path / medium
    with tarfile.open(frozen / f"{medium}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    expected = json.loads((frozen / f"{medium}.json").read_text())

    def check():
        rows = sirf_lines("ls", box, "collection", "letters", "--versions", "--removed")
        for row, wanted in zip(rows, expected["entries"], strict=True):
            assert row.items() >= wanted.items()
            if row["key"]:
                data = content(box, row["name"], row["version"])
                assert hashlib.sha256(data).hexdigest() == wanted["digests"]["sha256"]
        events = [[event.id, event.type] for event in sirf_core.log(box).events]
        assert events[: len(expected["events"])] == expected["events"]
        assert sirf_core.verify(box).findings == []

    check()
    for name, why in [
        ("inventory.csv", "forever"),
        ("letters", "until 2190"),
        ("photographs", "case 1"),
    ]:
        with pytest.raises(Refused, match=why):
            sirf_core.rm(box, f"collection/{name}", "a test")
    assert sirf_core.get(box, "letters", composite=True, to=tmp_path / "out").files == 2
    sirf_core.add(box, source)
    replace(box, catalog_key(box), None)
    sirf_core.recover(box)
    check()
