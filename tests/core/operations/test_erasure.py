"""No command erases the last good bytes of a live version."""

import os
import re
import shutil

import pytest

import sirf_core
from sirf_core import Extension, Metadata
from sirf_core.errors import CatalogError, Full, Refused, Removed
from sirf_core.store import open_store
from tests.boxes import (
    both_stores,
    content,
    entry,
    every_store,
    flip,
    found,
    keys,
    lose,
    names,
    noise,
    replace,
    snapshot,
    stored,
    write,
)
from tests.misfortune import nearly_full
from tests.support import ROOT, on_a_terminal, sirf, sirf_json


def test_only_the_door_deletes():
    """Leases and sums are no part of a container."""
    sources = (ROOT / "sirf_core").rglob("*.py")
    deleting = {p.name for p in sources if re.search(r"store\.delete\(|remove=True", p.read_text())}
    assert deleting - {"contract.py"} == {"erasure.py", "leases.py", "sums.py"}


@pytest.fixture
def bag(box, tmp_path):
    """Two versions of a composite. Only the first has ``old``, and only the second ``new``."""
    folder = write(tmp_path / "bag", {"master": "master", "notes": "one", "old": "old"})
    sirf_core.add(box, folder, composite=True, metadata=Metadata(message="as received"))
    (folder / "old").unlink()
    sirf_core.add(box, write(folder, {"notes": "two!", "new": "new"}), composite=True)
    return folder


def restored(box, tmp_path, version):
    target = tmp_path / f"version {version}"
    assert sirf_core.get(box, "bag", version=version, to=target).findings == []
    return {path.name: path.read_text() for path in (target / "bag").iterdir()}


@both_stores
def test_one_version_of_a_composite_takes_only_what_no_other_lists(box, bag, tmp_path):
    assert restored(box, tmp_path, 1) == {"master": "master", "notes": "one", "old": "old"}
    before = snapshot(box)
    plan = sirf("rm", box, "bag", "--version", 1, "--reason", "r", "--dry-run").stdout
    assert snapshot(box) == before
    assert re.findall("would remove: (.*)", plan) == [
        "bag v1 (composite)",
        "bag/notes v1",
        "bag/old v1",
    ]
    sirf_core.rm(box, "bag", "superseded", version=1)
    assert restored(box, tmp_path, 2) == {"master": "master", "notes": "two!", "new": "new"}


def test_a_hold_on_a_composite_covers_that_version_of_it(box, bag):
    sirf_core.hold(box, "bag", "case", version=2)
    held = [(e.name, e.version) for e in sirf_core.ls(box, versions=True) if e.active_holds]
    assert held == [("bag", 1), ("bag/master", 1), ("bag/new", 1), ("bag/notes", 2)]


def test_a_manifest_that_cannot_be_read_keeps_its_parts(box, bag):
    manifest = next(e for e in sirf_core.ls(box, own=True) if e.role == "manifest")
    replace(box, manifest.key, b"{}")
    with pytest.raises(Refused, match="may be part of a composite"):
        sirf_core.rm(box, "bag/new", "r")


def test_removals_spare_the_parts_of_a_composite_that_only_the_copy_has(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, copy := tmp_path / "copy")
    sirf_core.add(copy, source, composite=True)
    sirf_core.rm(box, "docs/a.txt", "r")
    assert found(sirf_core.copy(box, copy, removals=True)) == [("docs/a.txt", "conflict")]
    assert content(copy, "docs/a.txt") == b"alpha"


@pytest.mark.parametrize("successor", ["renamed", "replaced"])
@pytest.mark.parametrize("way", ["directly", "written off", "through a third copy"])
def test_removals_wait_for_a_successor(box, source, tmp_path, successor, way):
    copy, origin = tmp_path / "copy", box
    sirf_core.add(box, source)
    sirf_core.copy(box, copy)
    name, data = ("new.txt", "alpha") if successor == "renamed" else ("a.txt", "alpha, again")
    sirf_core.add(box, write(source, {name: data}))
    sirf_core.rm(box, "docs/a.txt", "superseded", version=1)
    flip(box, f"docs/{name}")
    if way == "written off":
        sirf_core.recover(box, f"docs/{name}", write_off=True)
    elif way != "directly":
        sirf_core.copy(box, origin := tmp_path / "third")
    assert sirf_core.copy(origin, copy, removals=True).removed == 0
    assert content(copy, "docs/a.txt", version=1) == b"alpha"


def test_removing_a_damaged_file_does_not_remove_its_good_copy(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, copy := tmp_path / "copy")
    flip(box, "docs/a.txt")
    sirf_core.verify(box)
    sirf_core.rm(box, "docs/a.txt", "it is damaged")
    assert "last good copy" in sirf_core.copy(box, copy, removals=True).findings[0].detail
    assert content(copy, "docs/a.txt") == b"alpha"


def test_a_file_stays_while_it_alone_could_mend_its_twin(box, source):
    sirf_core.add(box, write(source, {"twin.txt": "alpha"}))
    flip(box, "docs/twin.txt")
    with pytest.raises(Refused, match=r"last good bytes of docs/twin\.txt"):
        sirf_core.rm(box, "docs/a.txt", "a duplicate")
    assert sirf_core.repair(box).exit_code == 0
    sirf_core.rm(box, "docs/a.txt", "a duplicate")
    assert content(box, "docs/twin.txt") == b"alpha"


def test_gc_keeps_a_leftover_that_has_the_last_good_bytes(box, source):
    sirf_core.add(box, source)
    replace(box, leftover := "object-" + "0" * 40, b"alpha")
    flip(box, "docs/a.txt")
    sirf_core.verify(box)
    (item,) = sirf_core.gc(box, delete=True, grace="0").leftovers
    assert (item.key, item.status, "docs/a.txt" in item.detail) == (leftover, "kept", True)
    assert sirf_core.recover(box).steps == [f"find docs/a.txt in {leftover}"]
    assert (content(box, "docs/a.txt"), sirf_core.verify(box).findings) == (b"alpha", [])


@pytest.mark.parametrize("log", ["kept", "lost"])
def test_a_catalog_from_another_copy_erases_nothing(box, source, tmp_path, log):
    sirf_core.add(box, source)
    sirf_core.copy(box, tmp_path / "packed", pack=True)
    replace(box, "catalog.json", stored(tmp_path / "packed", "catalog.json"))
    if log == "lost":
        shutil.rmtree(f"{box}/log")
    before = snapshot(box)
    with pytest.raises((CatalogError, Refused)):
        sirf_core.gc(box, delete=True, grace="0")
    assert snapshot(box) == before
    sirf_core.recover(box, write_off=True)
    sirf_core.gc(box, delete=True, grace="0")
    assert content(box, "docs/a.txt") == b"alpha"


@pytest.mark.parametrize("way", ["repair", "write-off"])
def test_the_removal_in_a_twins_catalog_is_not_followed(box, source, tmp_path, way):
    sirf_core.add(box, source)
    sirf_core.rm(twin := shutil.copytree(box, tmp_path / "twin"), "docs/a.txt", "not wanted there")
    replace(box, "catalog.json", stored(twin, "catalog.json"))
    sirf_core.repair(box, twin) if way == "repair" else sirf_core.recover(box, write_off=True)
    sirf_core.gc(box, delete=True, grace="0")
    assert (content(box, "docs/a.txt"), sirf_core.verify(box).findings) == (b"alpha", [])


def test_a_delete_that_the_store_refuses_is_reported_until_it_works(box, source):
    sirf_core.add(box, source)
    key = entry(box, "docs/a.txt").key
    with open_store(box) as store:

        def forbidden(key):
            raise Refused("403 Forbidden")

        store.delete = forbidden
        assert found(sirf_core.rm(store, "docs/a.txt", "r")) == [(key, "failed")]
        result = sirf_core.gc(store, delete=True, grace="0")
    assert ([item.status for item in result.leftovers], result.exit_code) == (["kept"], 1)
    assert "the removed docs/a.txt" in sirf("gc", box, "--delete", "--dry-run", "--grace", 0).stdout
    assert key in keys(box)
    sirf_core.gc(box, delete=True, grace="0")
    assert key not in keys(box)


@pytest.mark.parametrize("command", ["rm", "destroy", "removals"])
def test_nothing_is_erased_in_a_container_that_was_rolled_back(box, source, tmp_path, command):
    sirf_core.add(box, source)
    sirf_core.copy(box, other := tmp_path / "other")
    sirf_core.rm(other, "docs/a.txt", "r")
    older = shutil.copytree(box, tmp_path / "older")
    sirf_core.hold(box, "docs", "case")
    sirf_core.track(box)
    shutil.rmtree(box)
    older.rename(box)
    with pytest.raises(Refused, match="rolled back"):
        {
            "rm": lambda: sirf_core.rm(box, "docs/a.txt", "r"),
            "destroy": lambda: sirf_core.destroy(box),
            "removals": lambda: sirf_core.copy(other, box, removals=True),
        }[command]()
    assert len(names(box)) == 3


def test_removals_are_named_first_and_asked_about_on_a_terminal(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, copy := tmp_path / "copy")
    sirf_core.hold(copy, "docs/b.txt", "case")
    sirf_core.rm(box, ["docs/a.txt", "docs/b.txt"], "r")
    before, command = snapshot(copy), ("copy", box, copy, "--removals")
    plan = sirf_json(*command, "--dry-run", code=1)["removals"]
    assert [(item["name"], item["version"]) for item in plan] == [("docs/a.txt", 1)]
    question = on_a_terminal(*command, answer="n", code=2).stderr
    assert ("docs/a.txt" in question, "docs/b.txt" in question) == (True, False)
    assert snapshot(copy) == before
    assert "removed: docs/a.txt v1" in sirf(*command, input="", code=1).stdout  # as a script does


@pytest.mark.parametrize("command", ["retain", "add"])
def test_a_very_long_retention_is_asked_about_on_a_terminal(box, source, command):
    sirf_core.add(box, source)
    start = (
        ("retain", box, "docs", "--for")
        if command == "retain"
        else ("add", box, source, "--retain")
    )
    assert "never be shortened" in on_a_terminal(*start, "100y", answer="n", code=2).stderr
    assert entry(box, "docs/a.txt").retain_until is None
    assert on_a_terminal(*start, "10y", answer="n").stderr == ""
    sirf(*start, "100y", input="")
    assert entry(box, "docs/a.txt").retain_until > "2100"


@every_store
@pytest.mark.parametrize("pack", [False, True])
def test_a_removal_is_undone_from_another_copy(box, source, tmp_path, pack):
    spare, follower = tmp_path / "spare", tmp_path / "follower"
    sirf_core.add(box, source, pack=pack, metadata=Metadata(extensions=[Extension("a", "b", "c")]))
    for copy in (spare, follower):
        sirf_core.copy(box, copy)
    was = entry(box, "docs/sub/c.bin")
    sirf_core.rm(box, "docs/sub", "a mistake")
    sirf_core.copy(box, follower, removals=True)
    assert sirf_core.reinstate(box, "docs/sub", follower).exit_code == 1
    sirf_core.reinstate(box, "docs/sub", spare, reason="removed by mistake")
    assert sirf_core.copy(follower, box, removals=True).removed == 0
    assert sirf_core.copy(box, follower).mended == 1
    for copy in (box, follower):
        now = entry(copy, was.name)
        assert (now.version_id, now.version, now.extensions) == (was.version_id, 1, was.extensions)
        assert (content(copy, was.name), sirf_core.verify(copy).findings) == (noise(3000), [])
    assert any(
        "removed by mistake" in event.detail for event in sirf_core.log(box, was.name).events
    )
    sirf_core.rm(box, was.name, "this time on purpose")
    assert sirf_core.copy(box, spare, removals=True).removed == 1


def test_a_write_off_concerns_one_copy_and_weakens_nothing(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, copy := tmp_path / "copy")
    sirf_core.hold(box, "docs/a.txt", "case")
    lose(box, "docs/a.txt")
    sirf_core.recover(box, "docs/a.txt", write_off=True)
    with pytest.raises(Refused, match="hold case"):
        sirf_core.destroy(box)
    assert sirf_core.copy(box, copy, removals=True).exit_code == 0
    assert entry(copy, "docs/a.txt").active_holds == ["case"]
    assert (sirf_core.copy(copy, box).mended, content(box, "docs/a.txt")) == (1, b"alpha")


def test_mending_a_lost_file_does_not_undo_its_removal_elsewhere(box, source, tmp_path):
    sirf_core.add(box, source)
    for copy in (second := tmp_path / "second", third := tmp_path / "third"):
        sirf_core.copy(box, copy)
    lose(second, "docs/a.txt")
    sirf_core.recover(second, "docs/a.txt", write_off=True)
    sirf_core.rm(box, "docs/a.txt", "court order")
    sirf_core.copy(third, second)
    sirf_core.copy(second, box)
    with pytest.raises(Removed, match="court order"):
        content(box, "docs/a.txt")


@pytest.mark.parametrize("command", ["rm", "destroy"])
def test_a_removal_makes_room_on_a_full_disk(box, source, command):
    sirf_core.add(box, write(source, {"large": noise(200_000)}))
    key = entry(box, "docs/large").key
    with nearly_full(box, 0):
        with pytest.raises(Full, match="remove a large file"):
            sirf_core.rm(box, "docs/a.txt", "too small to help")
        assert content(box, "docs/a.txt") == b"alpha"
        result = sirf_core.rm(box, "docs/large", "r") if command == "rm" else sirf_core.destroy(box)
    assert (result.exit_code, os.path.exists(f"{box}/{key}")) == (0, False)
    assert sirf_core.info(box).removed == (1 if command == "rm" else 6)


def test_a_removal_tells_of_leftovers_that_may_have_the_same_bytes(box, tmp_path):
    def tells(result):
        return any("sirf gc" in note for note in result.notes)

    docs = write(tmp_path / "d", {"a": "alpha", "b": "bravo"})
    sirf_core.add(box, docs)
    assert not tells(sirf_core.rm(box, "d/a", "asked for"))
    sirf_core.add(other := tmp_path / "other", docs)
    replace(box, entry(other, "d/b").key, b"bravo")  # as an add that was killed leaves it
    assert tells(sirf_core.rm(box, "d/b", "asked for"))
    assert tells(sirf_core.destroy(box, "asked for"))
