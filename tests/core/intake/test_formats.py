import pytest

import sirf_core
from tests.boxes import entry, noise, write
from tests.support import ROOT

pytest.importorskip("pygfried")
IMAGE = (ROOT / "fixtures/collection/photographs/test chart.png").read_bytes()


def described(box, name):
    file = entry(box, f"in/{name}")
    warnings = [
        e.value for e in file.extensions if (e.organization, e.key) == ("siegfried", "warning")
    ]
    return file.format_id, file.media_type, "".join(warnings)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_guess_is_not_kept_as_a_fact(is_stored, box, tmp_path):
    files = {"sure.png": IMAGE, "noise.png": noise(99), "noise.csv": noise(99), "image.txt": IMAGE}
    folder = write(
        tmp_path / "in", files | {"class.jpg": b"\xca\xfe\xba\xbe\0\0\0\x32" + bytes(99)}
    )
    if is_stored:
        sirf_core.add(box, folder)
    sirf_core.add(box, folder, identify=True)
    assert sirf_core.add(box, folder).updated == 0
    assert described(box, "sure.png") == ("fmt/11", "image/png", "")
    assert described(box, "image.txt") == ("fmt/11", "image/png", "fmt/11: extension mismatch")
    assert described(box, "noise.png")[:2] == ("UNKNOWN", None)
    assert "match on extension only" in described(box, "noise.csv")[2]
    assert described(box, "class.jpg")[:2] == ("x-fmt/415", None)


@pytest.mark.parametrize("identify", [False, True])
def test_a_warning_does_not_pass_to_the_next_version(identify, box, tmp_path):
    sirf_core.add(box, write(tmp_path / "in", {"a.png": noise(99)}), identify=True)
    assert described(box, "a.png")[2]
    sirf_core.add(box, write(tmp_path / "in", {"a.png": IMAGE}), identify=identify)
    assert described(box, "a.png") == ("fmt/11" if identify else None, "image/png", "")


def test_a_media_type_that_was_given_is_no_guess(box, tmp_path):
    folder, given = write(tmp_path / "in", {"a.png": noise(99)}), "application/x-ours"
    sirf_core.add(box, folder, identify=True, metadata=sirf_core.Metadata(media_type=given))
    assert described(box, "a.png")[:2] == ("UNKNOWN", given)
