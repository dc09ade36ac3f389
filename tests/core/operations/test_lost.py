"""A file that is written off stays known, stops nothing, and costs no other copy its bytes."""

import pytest

import sirf_core
from sirf_core.container import erasure
from tests.boxes import content, entry, flip, found, lose, names, replace, snapshot, stored, write


def write_off(box, name):
    flip(box, name)
    assert sirf_core.recover(box, name, write_off=True).written_off


def test_a_new_copy_knows_of_it_and_can_be_mended(box, source, tmp_path):
    good, copy = tmp_path / "good", tmp_path / "copy"
    sirf_core.add(box, source, composite=True)
    sirf_core.add(box, write(source, {"a.txt": "second"}), composite=True)
    sirf_core.copy(box, good)
    sirf_core.hold(box, "docs/a.txt", "case")
    write_off(box, "docs/a.txt")
    result = sirf_core.copy(box, copy)
    assert (result.files, result.exit_code) == (3, 0)
    assert result.notes[0].endswith("not copied: docs/a.txt")
    assert found(sirf_core.get(copy, to=tmp_path / "out")) == [("docs/a.txt", "missing")]
    assert sirf_core.verify(copy).written_off == sirf_core.info(copy).composites == 1
    assert sirf_core.copy(good, copy).mended == 1
    assert content(copy, "docs/a.txt") == b"second"
    assert entry(copy, "docs/a.txt").active_holds == ["case"]


def test_removing_it_does_not_erase_the_good_bytes_under_its_old_name(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, copy := tmp_path / "copy")
    sirf_core.add(box, source / "a.txt", name="renamed")
    sirf_core.rm(box, "docs/a.txt", "renamed")
    write_off(box, "renamed")
    sirf_core.rm(box, "renamed", "lost anyway")
    for _ in range(2):
        assert found(sirf_core.copy(box, copy, removals=True)) == [("docs/a.txt", "conflict")]
    assert content(copy, "docs/a.txt") == b"alpha"


@pytest.mark.parametrize("harm", [flip, lose])
def test_it_does_not_keep_its_neighbours_in_their_pack(box, source, harm):
    sirf_core.add(box, source, pack=True)
    sirf_core.hold(box, "docs/a.txt", "case")
    harm(box, "docs/a.txt")
    sirf_core.recover(box, "docs", write_off=True)
    assert sirf_core.rm(box, "docs/b.txt", "asked for").exit_code == 0
    assert not any(b"bravo!" in data for data in snapshot(box).values())
    assert (lost := entry(box, "docs/a.txt")).is_lost
    assert harm is lose or stored(box, lost.key) == b"alqha"
    assert sirf_core.verify(box).findings == []


def test_a_recovery_in_doubt_undoes_no_removal_in_another_copy(box, source, tmp_path, monkeypatch):
    sirf_core.add(box, source)
    sirf_core.copy(box, copy := tmp_path / "copy")
    with monkeypatch.context() as patch:
        patch.setattr(erasure, "erase", lambda writer, plan: [])
        sirf_core.rm(box, "docs/a.txt", "a court order")
    sirf_core.copy(box, copy, removals=True)
    replace(box, "catalog.json", None)
    assert any("live again" in note for note in sirf_core.recover(box).notes)
    sirf_core.copy(box, copy)
    assert ("docs/a.txt" in names(box), "docs/a.txt" in names(copy)) == (True, False)
    assert sirf_core.reinstate(copy, "docs/a.txt", box).changed == 1
    assert entry(copy, "docs/a.txt").reinstated == 3
