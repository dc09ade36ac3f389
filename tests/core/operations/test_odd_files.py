"""Holes, paths beyond PATH_MAX, and times and modes that a disk cannot hold."""

import errno
import os
import subprocess
from pathlib import Path

import bagit
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sirf_core
from sirf_core import durability
from tests.boxes import both_stores, content, entry, hand_made, noise, write
from tests.support import need, tree

SIZE = 8 << 20


def taken(path):
    return os.stat(path).st_blocks * 512


@pytest.fixture
def holey(source):
    """Holes at the start, in the middle and at the end."""
    with open(source / "disk.img", "wb") as file:
        for place in (70_000, SIZE // 2):
            file.seek(place)
            file.write(noise(100))
        file.truncate(SIZE)
    need(taken(source / "disk.img") < SIZE // 100, "this file system has no holes")
    return source


def test_holes_outlast_add_copy_a_tape_and_get(holey, tmp_path):
    first, tape, second = tmp_path / "first", f"ltfs-image:{tmp_path}/tape", tmp_path / "second"
    sirf_core.add(first, holey)
    sirf_core.copy(first, tape)
    sirf_core.copy(tape, second)
    assert sum(map(taken, (tmp_path / "tape").iterdir())) >= SIZE
    for box in (first, second):
        assert taken(box / entry(box, "docs/disk.img").key) < SIZE // 100
        assert sirf_core.verify(box).findings == []
    assert sirf_core.get(tape, to=tmp_path / "out").findings == []
    assert tree(tmp_path / "out/docs") == tree(holey)
    assert taken(tmp_path / "out/docs/disk.img") < SIZE // 100


@pytest.mark.parametrize("kind", ["fuse", "fuse.ltfs", "ltfs"])
def test_no_hole_is_made_on_what_may_be_a_tape(box, holey, tmp_path, monkeypatch, kind):
    sirf_core.add(box, holey)
    monkeypatch.setattr(durability, "_file_system", lambda device: kind)
    sirf_core.get(box, to=tmp_path / "out")
    assert taken(tmp_path / "out/docs/disk.img") >= SIZE


lengths = st.sampled_from([1, 4095, 4096, 4097, 32767, 32768, 40000, 70001])


@settings(max_examples=40)
@given(st.lists(st.lists(st.tuples(st.sampled_from([b"\0", b"x"]), lengths), max_size=4)))
def test_any_mixture_of_zeros_reads_back_the_same(tmp_path, layout):
    pieces = [b"".join(byte * length for byte, length in runs) for runs in layout]
    with open(tmp_path / "file", "wb", 0) as file:
        durability.write_sparse(file.fileno(), pieces)
    assert (tmp_path / "file").read_bytes() == b"".join(pieces)


def listing(folder):
    """GNU find walks to any depth."""
    command = ["find", "-printf", r"%p %y %m %T@ %l\n", "-type", "f", "-execdir", "cat", "{}", ";"]
    done = subprocess.run(
        command, cwd=folder, capture_output=True, check=True, env={"PATH": "/bin"}
    )
    return sorted(done.stdout.splitlines())


@pytest.fixture
def deep(tmp_path, monkeypatch):
    """The stored name of a folder that lies 5,000 bytes down."""
    monkeypatch.chdir(write(tmp_path / "deep", {"top": "top\n"}))
    for _ in range(25):
        os.mkdir("é" * 100)
        os.chdir("é" * 100)
    Path("file").write_text("far down\n")
    Path("other").write_text("beside it\n")
    os.symlink("file", "link")
    os.chdir(tmp_path)
    return "deep" + ("/" + "é" * 100) * 25


@both_stores
@pytest.mark.parametrize("pack", [False, True])
def test_paths_beyond_path_max_are_stored_and_restored(box, deep, tmp_path, pack):
    before = len(os.listdir("/proc/self/fd"))
    assert sirf_core.add(box, "deep", pack=pack).findings == []
    assert len(os.listdir("/proc/self/fd")) <= before
    assert sirf_core.get(box, to="out").findings == []
    assert listing("out/deep") == listing("deep")
    assert b"far down" in listing("out/deep")
    assert sirf_core.add(box, "deep").files == 0


def test_long_paths_with_links_followed_and_from_far_down(box, deep, tmp_path):
    assert sirf_core.add(box, "deep", follow_links=True).findings == []
    assert content(box, f"{deep}/link") == b"far down\n"
    assert sirf_core.export(box, bag="bag", digest="md5").findings == []
    assert bagit.Bag("bag").entries[f"data/{deep}/file"]["md5"]
    for part in deep.split("/"):
        os.chdir(part)
    assert sirf_core.add(box, "other").files == 1


def test_a_time_that_the_disk_cannot_hold_is_noted(tmp_path):
    never = {"mtimeNs": str(10**30)}
    link = {"kind": "link", "target": "a"}
    box = hand_made(
        tmp_path / "box",
        [
            ("a", never, b"a"),
            ("b", {"mtimeNs": str(10**18)}, b"b"),
            ("folder", never | {"kind": "folder"}, None),
            ("link", never | link, None),
        ],
    )
    result = sirf_core.get(box, to=tmp_path / "out")
    (note,) = result.notes
    assert "cannot hold the modification time of 3 names" in note
    assert note.endswith(": a, folder, link")
    assert (result.findings, (tmp_path / "out/a").read_text()) == ([], "a")


def test_a_disk_like_fat_gets_one_note_for_each_loss(box, source, tmp_path, monkeypatch):
    def no_modes(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    def coarse(fd, ns):
        real(fd, ns=(max(ns[0] // (2 * 10**9) * 2, 315532800) * 10**9,) * 2)

    write(source, {str(number): "x" for number in range(9)})
    for path in (source, *source.rglob("*")):
        os.utime(path, ns=(0, 0 if path.name == "a.txt" else 10**18 + 5))
    sirf_core.add(box, source)
    assert sirf_core.get(box, to=tmp_path / "good").notes == []
    real = os.utime
    monkeypatch.setattr(os, "fchmod", no_modes)
    monkeypatch.setattr(os, "utime", coarse)
    result = sirf_core.get(box, to=tmp_path / "out", jobs=2)
    time, rounding, mode = result.notes
    assert "hold the modification time of 1 name" in time and time.endswith("docs/a.txt")
    assert "rounded the modification time of 13 names" in rounding
    assert "mode of 14 names" in mode and mode.endswith("docs/3 and 9 more")
    assert (result.findings, result.files) == ([], 12)
