"""Knowing what ``add`` would do, choosing what it takes, and whether the source can go."""

import shutil

import pytest

import sirf_core
from sirf_core.errors import NotFound, Refused
from tests.backends.ltfs.images import plain
from tests.boxes import flip, found, names, snapshot, write
from tests.support import on_a_terminal, sirf


@pytest.fixture
def folder(tmp_path):
    return write(
        tmp_path / "f", {"a": "alpha", "b": "bravo!", "sub/c": "charlie", "sub/é.tmp": "e"}
    )


@pytest.fixture
def box(tmp_path, folder):
    sirf_core.add(tmp_path / "box", folder)
    return tmp_path / "box"


def test_a_dry_run_lists_what_the_real_one_does_and_writes_nothing(box, folder, tmp_path):
    (folder / "b").rename(folder / "moved")
    (folder / "sub/c").unlink()
    write(folder, {"a": "other", "new": "n"})
    before, lines = (
        snapshot(box),
        ["changed: f/a", "moved: f/b -> f/moved", "new: f/new", "gone: f/sub/c"],
    )
    foreseen = sirf("add", box, folder, "--dry-run").stdout.splitlines()
    assert (foreseen[:-1], snapshot(box)) == (lines, before)
    done = sirf("add", box, folder, "-v").stdout.splitlines()
    assert done == [*lines, foreseen[-1].replace("would add", "added")]
    assert "would create" in sirf("add", tmp_path / "new", folder, "--dry-run").stdout
    assert not (tmp_path / "new").exists()


def test_another_folder_of_the_same_name_is_pointed_out(box, folder, tmp_path):
    other = write(tmp_path / "donor/f", {"a": "another", "z": "zulu"})
    before = snapshot(box)
    assert "may be another folder" in on_a_terminal("add", box, other, answer="n", code=2).stderr
    assert snapshot(box) == before
    assert sirf_core.add(box, write(folder, {"a": "edited", "more": "m"})).notes == []
    assert "--name" in sirf("add", box, other).stderr


@pytest.mark.parametrize(
    "saved",
    [
        b"# scratch\n\n*.tmp\nb",
        "\ufeffé.tmp \r\nb\r\n".encode(),
        "é.tmp\r\nb\r\n".encode("utf-16"),
    ],
)
def test_patterns_from_a_file(folder, tmp_path, saved):
    listing = write(tmp_path, {"patterns": saved}) / "patterns"
    sirf("add", tmp_path / "new", folder, "--exclude-from", listing)
    assert names(tmp_path / "new") == ["f/a", "f/sub/c"]


@pytest.mark.parametrize(
    ("saved", "words"), [("é".encode("cp1252"), "not UTF-8"), ("ab".encode("utf-16-le"), "UTF-16")]
)
def test_patterns_that_would_be_misread_are_refused(folder, tmp_path, saved, words):
    with pytest.raises(Refused, match=words):
        sirf_core.add(tmp_path / "new", folder, exclude_from=write(tmp_path, {"p": saved}) / "p")


@pytest.mark.parametrize("form", ["a\nsub/c\n", "a \n sub/c", "./a\0./sub/c\0", "f/a\r\n{}/sub/c"])
def test_files_from_a_list(folder, tmp_path, form):
    sirf("add", "new", "f", "--files-from", "-", input=form.format(folder), cwd=tmp_path)
    assert [e.name for e in sirf_core.ls(tmp_path / "new")] == ["f", "f/a", "f/sub", "f/sub/c"]


def test_a_list_of_files_that_is_wrong(folder, tmp_path):
    def add(text):
        listing = write(tmp_path, {"list": text}) / "list"
        return sirf_core.add(tmp_path / "new", folder, files_from=listing)

    assert found(add("sub\nabsent\na/b")) == [("f/a", "failed"), ("f/absent", "failed")]
    assert names(tmp_path / "new") == ["f/sub/c", "f/sub/é.tmp"]
    for text, words in (("../list", "not within"), ("\n", "empty"), (b"sub/\xe9.tmp", "not UTF-8")):
        with pytest.raises(Refused, match=words):
            add(text)


def test_an_option_with_two_values_is_refused(box, folder):
    assert (
        "'10y' and '1y'"
        in sirf("add", box, folder, "--retain=10y", "--retain", "1y", code=2).stderr
    )
    assert (
        "one value" in sirf("tape", "format", "t", "--serial", "A", "--serial", "B", code=2).stderr
    )
    sirf("add", box, folder, "-j1", "-j2", "-m", "same", "-m", "same")


def test_a_source_can_go_only_if_all_of_it_is_stored_and_good(box, folder):
    assert "4 files stored and good: that is all" in sirf("diff", box, folder).stdout
    rotten = write(folder, {"a": "alphA", "copy": "charlie"})
    (folder / "empty").mkdir()
    (folder / "link").symlink_to("a")
    flip(box, "f/b")
    sirf_core.rm(box, "f/sub/é.tmp", "a test")
    result = sirf_core.diff_source(box, rotten)
    assert [(f.name, f.status) for f in result.findings] == [
        ("f/a", "differs"),
        ("f/b", "damaged"),
        *((f"f/{name}", "not stored") for name in ("copy", "empty", "link", "sub/é.tmp")),
    ]
    assert "f/sub/c" in result.findings[2].detail and result.same == 1
    assert sirf_core.info(box).damaged == 1
    assert "keep" in sirf("diff", box, folder, code=1).stdout


def test_an_older_state_under_another_name_is_stored_too(box, folder, tmp_path):
    drive = shutil.copytree(folder, tmp_path / "USB")
    sirf_core.add(box, write(folder, {"a": "later"}))
    assert "--name" in sirf("diff", box, drive, code=1).stderr
    assert "older version" in sirf("diff", box, drive, "--name", "f").stderr


def test_a_drive_that_is_not_mounted_or_holds_the_container_cannot_go(box, folder, tmp_path):
    (tmp_path / "mnt/f").mkdir(parents=True)
    with pytest.raises(NotFound, match="mounted"):
        sirf_core.diff_source(box, tmp_path / "mnt/f")
    sirf_core.add(inner := folder / "box", folder)
    assert found(sirf_core.diff_source(inner, folder)) == [("f", "not stored")]


def test_a_file_or_a_plain_tape_is_a_source_too(box, folder, tmp_path):
    tape = f"ltfs-image:{plain(tmp_path / 'tape', {'x': b'x'})}"
    for source in (folder / "a", tape):
        sirf("diff", box, source, code=1)
        sirf_core.add(box, source)
        sirf("diff", box, source)
