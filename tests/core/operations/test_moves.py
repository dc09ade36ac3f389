"""A file that was renamed is stored once, and stays the same file."""

import os
from unittest import mock

import pytest

import sirf_core
from sirf_core import Identifier, Metadata
from sirf_core.errors import Refused
from sirf_ltfs.tape import format_image
from tests import cloud
from tests.boxes import (
    content,
    entry,
    every_store,
    flip,
    found,
    keys,
    lose,
    noise,
    replace,
    snapshot,
    write,
)
from tests.support import sirf, tree

ONE, TWO = noise(3000, 1), noise(3000, 2)
packed_or_not = pytest.mark.parametrize("pack", [False, True])


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "f", {"old/one": ONE, "old/two": TWO, "stays": "here"})


def rename(box, folder, **options):
    sirf_core.add(box, folder, **options)
    (folder / "old").rename(folder / "new")
    return sirf_core.add(box, folder, itemize=True, **options)


def times_stored(box, data=ONE):
    return sum(stored.count(data) for stored in snapshot(box).values())


def moves(result):
    return {change.name: change.moved_from for change in result.changes if change.moved_from}


@packed_or_not
def test_a_renamed_file_keeps_its_identity_and_protection(box, folder, pack):
    ark = Metadata(identifiers=[Identifier("ARK", "ark:/1/x")])
    sirf_core.add(box, folder, pack=pack)
    sirf_core.add(box, folder / "old/one", name="f/old/one", metadata=ark)
    sirf_core.hold(box, "f/old/one", "case")
    sirf_core.retain(box, "f/old/one", "2190-01-01")
    result = rename(box, folder)
    assert (result.files, result.moved, result.gone, result.bytes_stored) == (0, 2, 0, 0)
    old, new = entry(box, "f/old/one"), entry(box, "f/new/one")
    for field in ("logical_id", "holds", "retain_until", "identifiers", "digests"):
        assert getattr(new, field) == getattr(old, field)
    assert (old.has_left, new.has_left, new.parent_id) == (True, False, old.version_id)
    assert (times_stored(box), content(box, "ark:/1/x")) == (1, ONE)
    shown = sirf("log", box, "f/new/one").stdout
    assert all(text in shown for text in ("moved from f/old/one", "filename change", "ingestion"))
    assert sirf_core.validate(box).findings == []


@packed_or_not
@pytest.mark.parametrize("before", [False, True])
def test_a_copy_has_the_bytes_once(box, folder, tmp_path, before, pack):
    sirf_core.add(box, folder)
    before and sirf_core.copy(box, tmp_path / "copy", pack=pack)
    rename(box, folder)
    foreseen = sirf_core.copy(box, tmp_path / "copy", dry_run=True)
    result = sirf_core.copy(box, tmp_path / "copy", pack=pack)
    for each in (foreseen, result):
        assert (each.moved, each.bytes_stored) == (2, 0 if before else 6004)
    assert (times_stored(tmp_path / "copy"), content(tmp_path / "copy", "f/new/one")) == (1, ONE)
    assert sirf_core.diff(box, tmp_path / "copy").findings == []


@every_store
def test_the_new_name_outlives_the_old_on_every_store(box, folder, tmp_path):
    assert rename(box, folder).moved == 2
    assert sirf_core.rm(box, "f/old", "a test").findings == []
    assert (
        sirf_core.gc(box, delete=True, grace="0").findings == sirf_core.verify(box).findings == []
    )
    sirf_core.get(box, to=tmp_path / "out", as_of="now")
    assert tree(tmp_path / "out/f") == tree(folder)


def test_a_move_fits_on_a_tape_that_has_no_room_for_the_bytes_again(box, tmp_path):
    format_image(tape := tmp_path / "tape", serial="SMALL1", capacity=2_000_000)
    folder = write(tmp_path / "f", {"old/large": noise(1_200_000)})
    sirf_core.add(box, folder)
    sirf_core.copy(box, tape)
    rename(box, folder)
    assert sirf_core.copy(box, tape).exit_code == 0
    (folder / "new").rename(folder / "newer")
    assert (sirf_core.add(tape, folder).moved, sirf_core.verify(tape).ok) == (1, 3)


@packed_or_not
@pytest.mark.parametrize("order", [("old", "new"), ("new", "old")])
def test_the_bytes_go_only_with_the_last_name(box, folder, tmp_path, order, pack):
    rename(box, folder, pack=pack)
    sirf_core.copy(box, copy := tmp_path / "copy", pack=pack)
    first, second = (f"f/{name}/one" for name in order)
    result = sirf_core.rm(box, first, "a test")
    assert result.exit_code == 0 and second in result.notes[0]
    assert sirf_core.copy(box, copy, removals=True).exit_code == 0
    for place in (box, copy):
        assert sirf_core.gc(place, delete=True, grace="0").findings == []
        replace(place, "catalog.json", None)
        sirf_core.recover(place)
        assert content(place, second) == ONE and entry(place, first).removed
    sirf_core.rm(box, second, "a test")
    sirf_core.copy(box, copy, removals=True)
    for place in (box, copy):
        assert (times_stored(place), times_stored(place, TWO)) == (0, 1)
        assert sirf_core.verify(place).findings == []


@packed_or_not
@pytest.mark.parametrize("spoil", [flip, lose])
def test_damage_is_of_both_names_and_is_mended_once(box, folder, tmp_path, spoil, pack):
    rename(box, folder, pack=pack)
    sirf_core.copy(box, tmp_path / "copy")
    spoil(box, "f/old/one")
    assert {"f/new/one", "f/old/one"} <= {name for name, _ in found(sirf_core.verify(box))}
    assert sirf_core.repair(box, tmp_path / "copy").findings == []
    assert (sirf_core.verify(box).findings, times_stored(box), times_stored(box, TWO)) == ([], 1, 1)


def test_damage_that_was_met_under_the_old_name_is_known_of_the_new(box, folder):
    rename(box, folder)
    flip(box, "f/old/one")
    sirf_core.verify(box, "f/old/one")
    assert entry(box, "f/new/one").condition == "damaged"
    assert sirf_core.add(box, folder).mended == 2
    assert (sirf_core.verify(box).findings, sirf_core.info(box).damaged) == ([], 0)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_one_repair_mends_a_bad_replica_under_all_its_names(folder, tmp_path, monkeypatch, seed):
    cloud.install(monkeypatch, seed)
    rename(box := f"cloud:{tmp_path}/box", folder)
    with cloud.changing(tmp_path / "box") as traits:
        traits.flaws[entry(box, "f/old/one").key] = 5
    repaired = next(filter(None, (sirf_core.repair(box).repaired for _ in range(60))))
    assert [item.name for item in repaired] == ["f/new/one", "f/old/one"]
    assert (sirf_core.info(box).damaged, cloud.Traits(tmp_path / "box").flaws) == (0, {})


def test_a_check_reads_shared_bytes_once(box, folder):
    rename(box, folder)
    with mock.patch("os.pread", wraps=os.pread) as reading:
        assert sirf_core.verify(box, jobs=1).ok == 5
    assert sum(call.args[1] > 3000 and call.args[1] < 3002 for call in reading.call_args_list) == 2


def test_bytes_that_are_known_to_be_damaged_are_not_shared(box, folder):
    sirf_core.add(box, folder)
    flip(box, "f/old/one")
    sirf_core.verify(box)
    (folder / "old").rename(folder / "new")
    result = sirf_core.add(box, folder)
    assert (result.files, result.moved, result.mended, result.gone) == (1, 1, 1, 0)
    assert entry(box, "f/new/one").logical_id == entry(box, "f/old/one").logical_id
    assert sirf_core.verify(box).findings == []


def test_a_new_name_is_copied_though_its_old_one_cannot_be(box, folder, tmp_path):
    rename(box, folder)
    sirf_core.copy(box, spare := tmp_path / "spare")
    flip(box, "f/old/one")
    result = sirf_core.copy(box, copy := tmp_path / "copy")
    assert found(result) == [("f/new/one", "damaged"), ("f/old/one", "damaged")]
    assert (sirf_core.copy(spare, copy).moved, times_stored(copy)) == (1, 1)


def test_a_swap_and_a_way_back(box, folder):
    sirf_core.add(box, folder)
    was = entry(box, "f/old/one").logical_id
    for data in (TWO, ONE):
        aside = (folder / "old/one").rename(folder / "aside")
        (folder / "old/two").rename(folder / "old/one")
        aside.rename(folder / "old/two")
        result = sirf_core.add(box, folder, itemize=True)
        assert moves(result) == {"f/old/one": "f/old/two", "f/old/two": "f/old/one"}
        assert (content(box, "f/old/one"), content(box, was), result.suspect) == (data, ONE, [])
    assert sirf_core.rm(box, was, "a test").changed == 3
    assert (times_stored(box), content(box, "f/old/two")) == (0, TWO)


def test_a_file_that_was_copied_and_then_edited_has_not_moved(box, folder):
    sirf_core.add(box, folder)
    (folder / "old/two").rename(folder / "rotated")
    write(folder, {"backup": ONE, "old/one": "edited", "old/two": "begun anew"})
    os.utime(folder / "backup", (1, 1))
    assert moves(sirf_core.add(box, folder, itemize=True)) == {"f/rotated": "f/old/two"}


def test_a_file_may_leave_on_one_day_and_come_on_another(box, folder, tmp_path):
    sirf_core.add(box, folder)
    away = (folder / "old/one").rename(tmp_path / "away")
    assert sirf_core.add(box, folder).gone == 1
    away.rename(folder / "back")
    assert moves(sirf_core.add(box, folder, itemize=True)) == {"f/back": "f/old/one"}
    sirf_core.add(box, write(folder, {"old/one": "a stranger"}))
    assert entry(box, "f/old/one").logical_id != entry(box, "f/back").logical_id


def test_files_with_the_same_bytes_each_keep_their_own_identity(box, tmp_path):
    folder = write(tmp_path / "f", {f"old/{n}": text for n in range(4) for text in ["x" * (n % 2)]})
    assert moves(rename(box, folder)) == {f"f/new/{n}": f"f/old/{n}" for n in range(4)}


def test_a_hold_that_came_along_blocks_the_new_name(box, folder):
    sirf_core.add(box, folder)
    sirf_core.hold(box, "f/old", "case")
    rename(box, folder)
    before = keys(box)
    with pytest.raises(Refused, match="hold case"):
        sirf_core.rm(box, "f/new/one", "a test")
    assert keys(box) == before


def test_a_hold_is_on_the_file_under_all_its_names(box, folder, tmp_path):
    sirf_core.add(box, folder)
    sirf_core.copy(box, other := tmp_path / "other")
    sirf_core.hold(other, "f/old/one", "case")
    rename(box, folder)
    sirf_core.copy(other, box)
    with pytest.raises(Refused, match="same file as f/old/one, and it is under hold case"):
        sirf_core.rm(box, "f/new/one", "a test")
    assert sirf_core.release(box, "f/new/one", "case").changed == 1
    assert sirf_core.hold(box, "f/new/two", "case").changed == 2


def test_a_copy_says_if_a_file_that_it_removed_comes_under_a_new_name(box, folder, tmp_path):
    sirf_core.add(box, folder)
    sirf_core.copy(box, other := tmp_path / "other")
    sirf_core.rm(other, "f/old/one", "a test")
    rename(box, folder)
    assert sirf_core.copy(box, other).notes[-1].endswith("destination: f/new/one")


def test_a_bag_for_outsiders_does_not_tell_the_old_name(box, folder, tmp_path):
    rename(box, folder)
    for name, notes in (("inside", True), ("outside", False)):
        sirf_core.export(box, "f/new", bag=(bag := tmp_path / f"{name}.tar"), internal_notes=notes)
        assert (b"f/old" in bag.read_bytes()) == notes
