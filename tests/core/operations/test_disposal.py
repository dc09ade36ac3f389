import pytest

import sirf_core
from sirf_core import Metadata
from sirf_core.container import leases
from sirf_core.errors import Conflict, Refused, Removed
from sirf_core.model import times
from tests.boxes import content, entry, every_store, flip, found, names, snapshot, write
from tests.support import sirf, sirf_lines


@every_store
@pytest.mark.parametrize("pack", [False, True])
def test_removal_leaves_a_tombstone_and_is_not_undone(box, source, tmp_path, pack, monkeypatch):
    monkeypatch.setenv("SIRF_AGENT", "the registrar")
    sirf_core.add(box, source, pack=pack)
    sirf_core.copy(box, tmp_path / "copy")
    was = entry(box, "docs/b.txt")
    result = sirf_core.rm(box, "docs/b.txt", "donor's request")
    if box.startswith("ltfs"):
        assert "erases nothing" in result.notes[0]
    else:
        assert not any(b"bravo!" in data for data in snapshot(box).values())
    sirf_core.copy(tmp_path / "copy", box)
    assert sirf_core.repair(box, tmp_path / "copy").repaired == []
    sirf_core.copy(box, tmp_path / "third")
    for location in (box, tmp_path / "third"):
        assert names(location) == ["docs/a.txt", "docs/sub/c.bin"]
        stone = entry(location, "docs/b.txt")
        assert (stone.version_id, stone.digests) == (was.version_id, was.digests)
        assert (stone.removed.agent, stone.removed.reason) == ("the registrar", "donor's request")
        assert sirf_core.verify(location).findings == []
    with pytest.raises(Removed, match="donor's request"):
        content(box, "docs/b.txt")
    sirf_core.add(box, source)
    assert (entry(box, "docs/b.txt").version, entry(box, "docs/b.txt").parent_id) == (
        2,
        was.version_id,
    )


@every_store
def test_retention_and_holds_travel_and_block(box, source, tmp_path):
    origin = tmp_path / "origin"
    sirf_core.add(origin, source)
    sirf_core.copy(origin, box)
    sirf("retain", origin, "docs/a.txt", "--until", "2190-01-01")
    sirf("hold", origin, "docs/sub", "--id", "case 7")
    assert sirf_core.copy(origin, box).updated == 3
    for name, why in [
        ("docs/a.txt", "retained until 2190"),
        ("docs/sub/c.bin", "hold case 7"),
        ("docs", "cannot"),
    ]:
        with pytest.raises(Refused, match=why):
            sirf_core.rm(box, name, "tidying")
    with pytest.raises(Refused, match="cannot be removed"):
        sirf_core.destroy(box)
    assert len(names(box)) == 3
    sirf("hold", origin, "docs/sub", "--id", "case 7", "--release")
    sirf_core.copy(box, origin)  # an older copy of a hold does not bring it back
    sirf_core.copy(origin, box)
    assert sirf_core.rm(box, "docs/sub", "case closed").changed == 2


def test_retention_only_lengthens_and_then_runs_out(box, source, monkeypatch):
    sirf_core.add(box, source, metadata=Metadata(retain="10y"))
    assert "only be lengthened" in sirf("retain", box, "docs", "--for", "1y", code=2).stderr
    assert "ambiguous" in sirf("retain", box, "docs", "--until", "03/04/2190", code=2).stderr
    sirf("retain", box, "docs/b.txt", "--forever")
    monkeypatch.setattr(times, "now", lambda: "2300-01-01T00:00:00Z")
    assert sirf_core.rm(box, "docs/a.txt", "expired").changed == 1
    with pytest.raises(Refused, match="forever"):
        sirf_core.rm(box, "docs/b.txt", "expired")


def test_each_hold_is_released_by_itself(box, source):
    sirf_core.add(box, source)
    for case in ("one", "two"):
        sirf_core.hold(box, "docs/a.txt", case)
    assert (
        "it has one, two"
        in sirf("hold", box, "docs/a.txt", "--id", "3", "--release", code=2).stderr
    )
    sirf_core.release(box, "docs/a.txt", "one")
    assert sirf_lines("ls", box, "docs/a.txt")[0]["holds"] == ["two"]


def test_a_copy_follows_removals_only_when_told(box, source, tmp_path):
    copy = tmp_path / "copy"
    sirf_core.add(box, source)
    sirf_core.copy(box, copy, pack=True)
    sirf_core.hold(copy, "docs/b.txt", "local case")
    sirf_core.rm(box, ["docs/a.txt", "docs/b.txt"], "duplicates")
    assert "--removals" in sirf_core.copy(box, copy).notes[0]
    assert len(names(copy)) == 3
    result = sirf_core.copy(box, copy, removals=True)
    assert (result.removed, found(result)) == (1, [("docs/b.txt", "conflict")])
    assert not any(b"alpha" in data for data in snapshot(copy).values())
    assert sirf_core.verify(copy).ok == 2


def test_one_version_can_go_and_names_are_not_patterns(box, source):
    sirf_core.add(box, source)
    sirf_core.add(box, write(source, {"a.txt": "a mistake"}))
    sirf("rm", box, "docs/*", "--reason", "r", "--yes", code=2)
    sirf("rm", box, "docs/a.txt", "--version", "2", "--reason", "r", "--yes")
    assert content(box, "docs/a.txt") == b"alpha"


@pytest.mark.parametrize("command", [["rm", "docs", "--reason", "r"], ["finalize"], ["destroy"]])
def test_the_prompt(box, source, command):
    sirf_core.add(box, source)
    before, arguments = snapshot(box), [command[0], box, *command[1:]]
    assert "--yes" in sirf(*arguments, input="", code=2).stderr
    sirf(*arguments, input="n\n", code=2)
    assert snapshot(box) == before
    sirf(*arguments, input="y\n")
    assert snapshot(box) != before


def test_a_pack_with_a_damaged_neighbour_is_not_rewritten(box, source):
    sirf_core.add(box, source, pack=True)
    flip(box, "docs/a.txt")
    with pytest.raises(Refused, match=r"docs/a\.txt shares a pack"):
        sirf_core.rm(box, "docs/b.txt", "r")
    assert content(box, "docs/b.txt") == b"bravo!"
    assert sirf_core.gc(box).leftovers == []


@every_store
def test_finalized_then_destroyed(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.finalize(box)
    for change in (lambda: sirf_core.add(box, source), lambda: sirf_core.rm(box, "docs", "r")):
        with pytest.raises(Refused, match="finalized"):
            change()
    assert sirf_core.copy(box, tmp_path / "copy").files == 3
    assert sirf_core.destroy(box, "end of life").changed == 5
    assert sirf_core.info(box).state == "DESTROYED"
    assert "end of life" in sirf_core.log(box).events[-1].detail
    assert not any(b"bravo!" in data for data in snapshot(box).values())
    for use in (lambda: names(box), lambda: sirf_core.copy(tmp_path / "copy", box)):
        with pytest.raises(Refused, match="destroyed"):
            use()


on_a_server = pytest.mark.parametrize("box", ["cdmi"], indirect=True)
CLOSINGS = {
    "rm": lambda box, **options: sirf_core.rm(box, "docs/b.txt", "r", **options),
    "finalize": sirf_core.finalize,
    "destroy": sirf_core.destroy,
}


@on_a_server
@pytest.mark.parametrize("name", CLOSINGS)
def test_what_removes_or_closes_runs_alone(box, source, name, monkeypatch):
    monkeypatch.setattr(leases, "_PATIENCE", 0)

    def close_meanwhile(_):
        with pytest.raises(Conflict, match="another writer is at work"):
            CLOSINGS[name](box)

    def hold_meanwhile(_):
        with pytest.raises(Conflict, match="closing is at work"):
            sirf_core.hold(box, "docs/b.txt", "too late")
        return True

    assert sirf_core.add(box, source, progress=close_meanwhile, jobs=1).files == 3
    assert CLOSINGS[name](box, confirm=hold_meanwhile).exit_code == 0


@on_a_server
def test_writers_that_a_lagging_listing_hid_from_each_other(box, source, monkeypatch):
    monkeypatch.setattr(leases.Lease, "_has_rival", lambda _: False)
    sirf_core.add(box, source)

    def hold_meanwhile(_):
        return sirf_core.hold(box, "docs/b.txt", "just in time").changed

    for _ in range(2):
        assert found(CLOSINGS["rm"](box, confirm=hold_meanwhile)) == [("docs/b.txt", "conflict")]
    sirf_core.gc(box, delete=True, grace="0")
    assert b"bravo!" in snapshot(box).values()
    with pytest.raises(Conflict, match="became finalized meanwhile"):
        sirf_core.add(box, write(source, {"late": "x"}), progress=lambda _: sirf_core.finalize(box))


@on_a_server
def test_a_pack_that_racing_copies_left_over_is_erased_too(box, source, tmp_path):
    sirf_core.add(tmp_path / "origin", source)
    rivals = [lambda: sirf_core.copy(tmp_path / "origin", box, pack=True)]
    sirf_core.copy(
        tmp_path / "origin", box, pack=True, progress=lambda _: rivals and rivals.pop()()
    )
    assert sirf_core.info(box).packs == 2
    sirf_core.rm(box, "docs/b.txt", "r")
    assert not any(b"bravo!" in data for data in snapshot(box).values())
    assert sirf_core.verify(box).findings == []
