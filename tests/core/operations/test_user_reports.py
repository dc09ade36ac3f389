"""What users of other tools ran into with names and trees, on both stores."""

import json
import os
import unicodedata

import pytest
from lxml import etree

import sirf_core
from sirf_core.intake import file_tree
from sirf_core.store import open_store
from sirf_core.transfer.target_folder import TargetFolder
from tests.boxes import both_stores, catalog_key, content, entry, found, keys, names, stored, write
from tests.core.container.faults import Crash, FaultyStore
from tests.support import sirf, sirf_lines, tree

pytestmark = both_stores
NFC = "Smörgåsbord.txt"
NFD = unicodedata.normalize("NFD", NFC)


def round_trip(box, source):
    sirf("add", box, source)
    sirf("get", box, "--to", source.parent / "out")
    assert tree(source.parent / "out" / source.name) == tree(source)
    (etree.fromstring if catalog_key(box).endswith("xml") else json.loads)(
        stored(box, catalog_key(box))
    )


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        (b"file%0A1.txt", "file%0A1.txt"),
        (b"Icon\r", r"Icon\r"),
        (b"two\nlines", r"two\nlines"),
        (b"trailing space ", "trailing space "),
        (b"Th\xe9r\xe8se.pdf", r"Th\xe9r\xe8se.pdf"),
        (b"a:b", "a:b"),
        (b"unit\x1fseparator", r"unit\x1fseparator"),
    ],
)
def test_names_survive_exactly(box, tmp_path, name, shown):
    source = write(tmp_path / "in", {name: name})
    round_trip(box, source)
    assert sirf("ls", box).stdout.endswith(f"in/{shown}\n")
    row = sirf_lines("ls", box)[1]
    assert os.fsencode(row["name"]) == b"in/" + name
    assert row["key"].isascii()
    assert sirf("cat", box, row["name"], text=False).stdout == name


def test_unicode_twins_are_never_merged(box, tmp_path):
    round_trip(box, write(tmp_path / "in", {f"both/{NFC}": "c", f"both/{NFD}": "d", NFD: "only"}))
    assert (content(box, f"in/both/{NFC}"), content(box, f"in/both/{NFD}")) == (b"c", b"d")
    assert content(box, f"in/{NFC}") == b"only"


def test_case_twins_overwrite_nothing_on_a_disk_that_ignores_case(box, tmp_path, monkeypatch):
    round_trip(box, write(tmp_path / "in", {"foo/bar.txt": "lower", "foo/Bar.txt": "upper"}))
    lstat = os.lstat

    def ignoring_case(name, *, dir_fd=None):
        if dir_fd is not None:
            there = [n for n in os.listdir(dir_fd) if n.lower() == os.fsdecode(name).lower()]
            name = there[0] if there else name
        return lstat(name, dir_fd=dir_fd)

    monkeypatch.setattr(os, "lstat", ignoring_case)
    result = sirf_core.get(box, to=tmp_path / "mac", overwrite=True, jobs=1)
    assert found(result) == [("in/foo/bar.txt", "exists")]
    assert [(p.name, p.read_text()) for p in (tmp_path / "mac/in/foo").iterdir()] == [
        ("Bar.txt", "upper")
    ]


def test_empty_folders_need_no_placeholder(box, tmp_path):
    (tmp_path / "in/nothing was found here").mkdir(parents=True)
    round_trip(box, tmp_path / "in")
    assert [row["key"] for row in sirf_lines("ls", box)] == [None, None]


def test_links_stay_links_unless_followed(box, source, tmp_path):
    for name, target in {"to folder": "sub", "dangling": "no\x1f/where", "up": "."}.items():
        (source / name).symlink_to(target)
    round_trip(box, source)
    result = sirf_core.add(box, source, name="followed", follow_links=True)
    assert found(result) == [("followed/up", "failed")]
    assert any("followed/dangling was stored as a link" in note for note in result.notes)
    assert content(box, "followed/to folder/c.bin") == (source / "sub/c.bin").read_bytes()


def test_times_and_modes_come_back_in_full(box, source):
    for path, mode in (
        (source / "a.txt", 0o440),
        (source / "b.txt", 0o755),
        (source / "sub", 0o555),
    ):
        path.chmod(mode)
    os.utime(source / "a.txt", ns=(0, -86_400_123_456_789))
    os.utime(source / "sub", ns=(0, 946_684_800_987_654_321))
    round_trip(box, source)


@pytest.mark.parametrize("size", [10, 5 << 20])
@pytest.mark.parametrize("changes", [1, 99])
def test_a_file_that_changes_is_tried_again_and_then_failed(
    box, source, monkeypatch, size, changes
):
    write(source, {"live": b"x" * size})
    confirm, left = file_tree._OpenFile.confirm, [changes]

    def while_it_grows(file, length):
        if length >= size and file.before.st_ino == (source / "live").stat().st_ino and left[0]:
            left[0] -= 1
            with (source / "live").open("ab") as growing:
                growing.write(b"y")
        confirm(file, length)

    monkeypatch.setattr(file_tree._OpenFile, "confirm", while_it_grows)
    result = sirf_core.add(box, source)
    if changes == 1:
        assert content(box, "docs/live") == b"x" * size + b"y"
    else:
        assert (found(result), result.files) == ([("docs/live", "failed")], 3)
        assert sirf_core.add(box, source, allow_changing=True).findings == []
        assert content(box, "docs/live") == b"x" * size + b"yyy"
    assert sirf_core.verify(box).findings == sirf_core.gc(box).leftovers == []


def test_a_failed_run_leaves_the_source_alone(box, source):
    before = tree(source)
    with FaultyStore(box) as counting:
        sirf_core.init(counting)
    with FaultyStore(box, 14, "half") as faulty, pytest.raises(Crash):
        sirf_core.add(faulty, source)
    assert tree(source) == before
    round_trip(box, source)
    assert [e.version for e in sirf_core.ls(box, versions=True)] == [1] * 5


def test_many_files_take_one_catalog_and_one_record(box, tmp_path, monkeypatch):
    source = write(tmp_path / "in", {f"{n % 50}/{n}": str(n) for n in range(5001)})
    sirf_core.init(box)
    with open_store(box) as store:
        put, written = store.put, []
        monkeypatch.setattr(
            store, "put", lambda key, *a, **k: (written.append(key), put(key, *a, **k))
        )
        assert sirf_core.add(store, source).files == 5001
    assert written.count(catalog_key(box)) == 1
    assert len(keys(box, "log/")) == 2
    assert sirf_core.verify(box).ok == len(names(box)) == 5001
    assert entry(box, "in/0/5000").size == 4
    assert sirf_core.get(box, to=tmp_path / "out").files == 5001
    assert tree(tmp_path / "out/in") == tree(source)


def test_a_disk_without_hard_links_is_still_not_overwritten(box, source, tmp_path, monkeypatch):
    def no_links(*_, **__):
        raise OSError(1, "Operation not permitted")

    sirf_core.add(box, source)
    monkeypatch.setattr(os, "link", no_links)
    monkeypatch.setattr(TargetFolder, "_occupant", lambda *_, **__: None)  # as if it came late
    write(tmp_path / "out", {"docs/a.txt": "mine"})
    result = sirf_core.get(box, ["docs/a.txt", "docs/b.txt"], to=tmp_path / "out")
    assert found(result) == [("docs/a.txt", "failed")]
    assert [(tmp_path / "out/docs" / n).read_text() for n in ("a.txt", "b.txt")] == [
        "mine",
        "bravo!",
    ]
