import os
import shutil

import pytest

import sirf_core
from sirf_core.errors import Damaged
from tests.boxes import both_stores, flip, found, hand_made, lose, noise, write
from tests.support import sirf, sirf_json, tree


def test_nothing_is_overwritten_unless_told(box, source, tmp_path):
    sirf_core.add(box, source)
    out = write(tmp_path / "out", {"docs/a.txt": "mine!", "docs/b.txt": "bravo!"})
    result = sirf_json("get", box, "--to", out, code=1)
    assert ([f["name"] for f in result["findings"]], result["already_there"]) == (["docs/a.txt"], 1)
    assert (out / "docs/a.txt").read_text() == "mine!"
    sirf("get", box, "--to", out, "--overwrite")
    assert tree(out / "docs") == tree(source)


@both_stores
@pytest.mark.parametrize("pack", [False, True])
def test_no_damaged_file_is_left_under_its_name(box, source, tmp_path, pack):
    sirf_core.add(box, write(source, {"large": noise(5 << 20)}), pack=pack)
    flip(box, "docs/a.txt")
    flip(box, "docs/large")
    out = write(tmp_path / "out", {"docs/large": "the one I had"})
    result = sirf_core.get(box, to=out, overwrite=True)
    assert found(result) == [("docs/a.txt", "damaged"), ("docs/large", "damaged")]
    assert sorted(os.listdir(out / "docs")) == ["b.txt", "large", "sub"]
    assert (out / "docs/large").read_text() == "the one I had"
    sirf_core.get(box, "docs/a.txt", to=out, keep_damaged=True)
    assert (out / "docs/a.txt.damaged").read_text() == "alqha"


def test_cat_never_gives_the_whole_of_a_damaged_file(box, source):
    sirf_core.add(box, write(source, {"large": noise(3 << 20)}))
    flip(box, "docs/large")
    flip(box, "docs/a.txt")
    lose(box, "docs/b.txt")
    assert len(sirf("cat", box, "docs/large", code=1, text=False).stdout) < 3 << 20
    assert sirf("cat", box, "docs/a.txt", code=1).stdout == ""
    with pytest.raises(Damaged, match=r"docs/b\.txt is missing"):
        list(sirf_core.cat(box, "docs/b.txt"))
    assert "is a folder" in sirf("cat", box, "docs/sub", code=2).stderr
    assert "nothing named docs/nope" in sirf("cat", box, "docs/nope", code=2).stderr


def test_names_folders_patterns_and_versions(box, source, tmp_path):
    sirf_core.add(box, write(source, {"[ab].txt": "literal", "subway": "not in sub"}))
    sirf_core.add(box, write(source, {"a.txt": "second"}))

    def got(*arguments, code=0):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        sirf("get", box, *arguments, "--to", tmp_path / "out", code=code)
        return {p.name: p.read_bytes()[:7] for p in (tmp_path / "out").rglob("*") if p.is_file()}

    assert list(got("docs/sub/")) == ["c.bin"]
    assert got("docs/[ab].txt") == {"[ab].txt": b"literal"}
    assert got("*/?.txt") == {"a.txt": b"second", "b.txt": b"bravo!"}
    assert got("docs/a.txt", "--version", "1") == {"a.txt": b"alpha"}
    assert got("docs/b.txt", "typo", code=1) == {"b.txt": b"bravo!"}
    assert got("typo", code=2) == {}


def test_a_folder_that_became_a_file(box, source, tmp_path):
    sirf_core.add(box, source)
    shutil.rmtree(source / "sub")
    sirf_core.add(box, write(source, {"sub": "now a file"}))
    assert sirf_core.get(box, to=tmp_path / "out").findings == []
    assert tree(tmp_path / "out/docs") == tree(source)
    assert sirf_core.get(box, "docs/sub/c.bin", to=tmp_path / "old").files == 1


def test_a_hand_made_catalog_writes_nothing_outside_the_target(tmp_path):
    outside = write(tmp_path / "outside", {"kept": "kept"})
    bad = ["../x", f"{outside}/x", "a/../../x", "link/x", "link/kept", "there/x", "nul\0"]
    box = hand_made(
        tmp_path / "box",
        [
            ("link", {"kind": "link", "target": str(outside)}, None),
            ("there", {"kind": "folder", "mode": "0777"}, None),
            ("stolen", {"storedAs": "../outside/kept"}, b"kept"),
            ("program", {"mode": "4755"}, b"fine"),
            *((name, {}, b"escaped") for name in bad),
        ],
    )
    (tmp_path / "out").mkdir()
    (tmp_path / "out/there").symlink_to(outside)
    before = tree(outside), outside.stat().st_mode
    result = sirf_core.get(box, to=tmp_path / "out")
    assert {finding.name for finding in result.findings} == {*bad, "there", "stolen"}
    sirf_core.get(box, "link/x", to=tmp_path / "out", overwrite=True)
    sirf_core.get(box, to=tmp_path / "out", overwrite=True)
    sirf_core.export(box, bag=tmp_path / "out/bag")
    sirf_core.rm(box, "stolen", "not ours")
    assert (tree(outside), outside.stat().st_mode) == before
    assert sorted(os.listdir(tmp_path)) == ["box", "out", "outside"]
    assert (tmp_path / "out/program").stat().st_mode & 0o7777 == 0o755


def test_restoring_into_the_container_is_refused(box, source):
    sirf_core.add(box, source)
    assert "inside the container" in sirf("get", box, "--to", f"{box}/out", code=2).stderr


def test_empty_files_in_a_pack_add_nothing_to_the_bytes_restored(box, tmp_path):
    files = {f"{number:02}": "" if number % 5 else "four" for number in range(20)}
    sirf_core.add(box, write(tmp_path / "docs", files), pack=True)
    result = sirf_core.get(box, to=tmp_path / "out", jobs=1)
    assert (result.files, result.bytes_restored) == (20, 16)
