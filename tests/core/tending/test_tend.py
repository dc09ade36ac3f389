"""What ``tend`` does to the copies of a collection."""

import os
import shutil
from pathlib import Path

import pytest

import sirf_core
from sirf_core.aid import tended
from sirf_core.aid.home import aid_path
from sirf_core.errors import Refused, Unreachable
from sirf_core.tending import round as round_module
from sirf_ltfs.tape import format_image, generations, pack_image
from tests.boxes import (
    catalog_key,
    content,
    flip,
    keys,
    lose,
    names,
    noise,
    replace,
    snapshot,
    write,
)
from tests.core.container.faults import MOMENTS, Crash, FaultyStore
from tests.misfortune import clock_off_by
from tests.support import sirf
from tests.tending import configure, statuses, tend_pair

DAY = 86400
FILES = ["docs/a.txt", "docs/b.txt", "docs/sub/c.bin"]


@pytest.fixture
def three(tmp_path, source):
    """A source, a disk and a tape, which have been tended once."""
    sirf_core.add(tmp_path / "box", source)
    tape = {"location": "ltfs-image:tape", "site": "vault", "interval": "30d", "budget": "due"}
    configure(tmp_path, {"box": "box", "disk": {"location": "disk", "pack": True}, "tape": tape})
    assert made(sirf_core.tend()) == ["disk", "tape"]
    return tmp_path


def is_quiet(result):
    assert (result.findings, result.incidents) == ([], [])
    return result.exit_code == 0


def made(result):
    assert result.findings == [] and {i.status for i in result.incidents} == {"made"}
    return [incident.location for incident in result.incidents]


def said(result, location):
    return [step.detail for step in result.steps if step.location == location]


def test_the_first_run_makes_and_tracks_every_copy(three):
    assert names("@disk") == names("@tape") == FILES
    assert sirf_core.info("@disk").packs == 1
    status = sirf_core.status(copies=3)
    assert status.exit_code == 0
    (tape,) = (copy for copy in status.collections[0].copies if copy.medium == "tape")
    assert (tape.site, tape.interval_seconds) == ("vault", 30 * DAY)


def test_a_dry_run_shows_the_plan_and_writes_nothing(tmp_path, source):
    sirf_core.add(tmp_path / "box", source)
    configure(tmp_path, {"box": "box", "disk": "disk"}, {"log": "log"}, budget="10%")
    before = snapshot("@box"), sorted(tmp_path.iterdir())
    result = sirf_core.tend(dry_run=True)
    assert said(result, "box") == ["would be tracked", "would be checked within a budget of 10%"]
    assert said(result, "disk")[0].startswith(f"would be made at {tmp_path}/disk, and get 3 files")
    assert (snapshot("@box"), sorted(tmp_path.iterdir())) == before
    assert not os.listdir(os.environ["SIRF_HOME"])


def test_every_copy_is_mended_from_the_others(three):
    flip("@box", "docs/a.txt")
    flip("@disk", "docs/a.txt")
    lose("@box", "docs/b.txt")
    result = sirf_core.tend()
    assert statuses(result.incidents) == [("box", "mended")] * 2 + [("disk", "mended")]
    assert result.exit_code == 0
    assert sirf_core.verify("@box").exit_code == sirf_core.verify("@disk").exit_code == 0
    assert is_quiet(sirf_core.tend())


def test_what_the_source_could_not_give_is_copied_once_it_is_mended(three, source):
    sirf_core.add("@box", write(source, {"d.txt": "delta"}))
    sirf_core.copy("@box", "@tape")
    flip("@box", "docs/d.txt")
    result = sirf_core.tend()
    assert (statuses(result.incidents), result.findings) == ([("box", "mended")], [])
    assert content("@disk", "docs/d.txt") == b"delta"


def test_damage_that_no_copy_can_mend_is_told_every_night(three, source):
    sirf_core.add("@box", write(source, {"d.txt": "delta"}))
    flip("@box", "docs/d.txt")
    for _ in range(2):
        result = sirf_core.tend()
        assert result.exit_code == 1
        assert [(f.location, f.status) for f in result.findings if f.name == "docs/d.txt"] == [
            ("box", "damaged")
        ]


def test_repair_stays_within_the_budget(three, monkeypatch):
    configure(three, {"box": "box", "disk": "disk"}, budget="1B")
    flip("@box", "docs/sub/c.bin")
    sirf_core.verify("@box", "docs/sub/c.bin")
    assert sirf_core.repair("@box", known=True, dry_run=True).ok == 0
    assert statuses(sirf_core.tend().incidents) == [("box", "mended")]


def test_nothing_is_ever_removed(three):
    sirf_core.rm("@box", "docs/a.txt", "a mistake")
    result = sirf_core.tend()
    assert is_quiet(result)
    assert names("@disk") == names("@tape") == FILES
    assert any("--removals" in note for note in result.notes)


@pytest.mark.parametrize("loses_the_aid", [False, True])
@pytest.mark.parametrize("which", ["disk", "box"])
def test_a_copy_that_has_vanished_is_made_anew_only_after_untrack(three, which, loses_the_aid):
    shutil.rmtree(three / which)
    if loses_the_aid:
        os.unlink(aid_path())
    for _ in range(2):
        assert statuses(sirf_core.tend().findings) == [(which, "missing")]
        assert not (three / which).exists()
    sirf_core.untrack(f"@{which}")
    assert sirf_core.tend().exit_code == (which == "box")
    assert (three / which).exists() == (which == "disk")


def test_a_copy_that_was_tracked_by_hand_is_not_made_anew_either(tmp_path, source):
    sirf_core.add(tmp_path / "box", source)
    for location in (tmp_path / "disk", f"ltfs-image:{tmp_path}/tape"):
        sirf_core.copy(tmp_path / "box", location)
        sirf_core.track(location)
        shutil.rmtree(str(location).removeprefix("ltfs-image:"))
    configure(tmp_path, {"box": "box", "disk": "disk", "tape": "ltfs-image:tape"})
    assert statuses(sirf_core.tend().findings) == [("disk", "missing")]
    assert not (tmp_path / "disk").exists() and not (tmp_path / "tape").exists()


@pytest.mark.parametrize("which", ["box", "disk"])
def test_a_swapped_container_is_neither_copied_nor_written_to(three, which):
    shutil.rmtree(three / which)
    sirf_core.add(three / "other", write(three / "junk", {"x": "x"}))
    (three / "other").rename(three / which)
    before = snapshot(f"@{which}")
    assert statuses(sirf_core.tend().findings) == [(which, "suspect")]
    assert snapshot(f"@{which}") == before and names("@tape") == FILES


def test_another_collection_is_not_joined(tmp_path, source):
    sirf_core.add(tmp_path / "box", source)
    sirf_core.add(tmp_path / "other", write(tmp_path / "junk", {"x": "x"}))
    configure(tmp_path, {"box": "box", "other": "other"})
    before = snapshot("@other")
    for _ in range(2):
        (finding,) = sirf_core.tend().findings
        assert "sirf copy @box @other --merge" in finding.detail
        assert snapshot("@other") == before
    sirf_core.copy("@box", "@other", merge=True)
    assert is_quiet(sirf_core.tend())


def test_one_container_under_two_names_is_one_copy(three):
    (three / "link").symlink_to("disk")
    configure(three, {"box": "box", "disk": "disk", "link": "link"})
    (finding,) = sirf_core.tend().findings
    assert finding.location == "link" and "same container" in finding.detail


def test_a_damaged_catalog_is_left_to_a_person_and_stops_only_its_copy(three, source):
    replace("@disk", catalog_key("@disk"), b"rubbish")
    sirf_core.add("@box", write(source, {"d.txt": "delta"}))
    result = sirf_core.tend()
    assert {f.location for f in result.findings} - {None} == {"disk"}
    assert "sirf recover" in result.findings[0].detail and "docs/d.txt" in names("@tape")
    sirf_core.recover("@disk")
    assert is_quiet(sirf_core.tend())


def test_a_damaged_commit_record_is_mended(three):
    replace("@box", keys("@box", "log/")[1], b"rubbish")
    result = sirf_core.tend()
    assert (statuses(result.incidents), result.findings) == ([("box", "mended")], [])
    assert is_quiet(sirf_core.tend())


def test_a_fault_in_a_plug_in_stops_only_its_copy(three, monkeypatch):
    real = round_module.verify
    flip("@disk", "docs/a.txt")

    def verify(store, **options):
        return 1 / 0 if store.named.name == "box" else real(store, **options)

    monkeypatch.setattr(round_module, "verify", verify)
    result = sirf_core.tend()
    assert statuses(result.findings) == [("box", "failed")]
    assert statuses(result.incidents) == [("disk", "mended")]


def test_a_lagging_catalog_is_written(three, source):
    sirf_core.add("@box", write(source, {"d.txt": "delta"}), defer_catalog=True)
    configure(three, {"box": "box", "disk": "disk"}, budget="due")
    assert sirf_core.info("@box").catalog_behind
    assert is_quiet(sirf_core.tend())
    assert not sirf_core.info("@box").catalog_behind


def test_a_budget_that_cannot_keep_up_is_told(three):
    configure(three, {"box": {"location": "box", "interval": "7d"}}, budget="1B")
    with clock_off_by(8 * DAY):
        result = sirf_core.tend()
    assert any("larger budget" in f.detail and f.location == "box" for f in result.findings)


def test_a_tape_is_not_written_for_history_alone(three):
    before = len(generations(three / "tape"))
    for _ in range(3):
        assert is_quiet(sirf_core.tend())
    assert len(generations(three / "tape")) == before


def test_a_shelved_tape_is_asked_for_only_when_due(three, source):
    (three / "tape").rename(three / "shelf")
    sirf_core.add("@box", write(source, {"d.txt": "delta"}))
    with clock_off_by(29 * DAY):
        assert is_quiet(sirf_core.tend())
    with clock_off_by(31 * DAY):
        (finding,) = sirf_core.tend().findings
        assert finding.status == "overdue" and "from vault" in finding.detail
        assert not (three / "tape").exists()
        (three / "shelf").rename(three / "tape")
        assert is_quiet(result := sirf_core.tend())
        assert "4 files ok" in said(result, "tape")


def test_required_counts_what_a_shelved_tape_lacks(three, source):
    (three / "tape").rename(three / "shelf")
    sirf_core.add("@box", write(source, {"d.txt": "delta"}))
    configure(three, {"box": "box", "disk": "disk", "tape": "ltfs-image:tape"}, required=3)
    (finding,) = sirf_core.tend().findings
    assert finding.status == "short" and "docs/d.txt" in finding.detail


def test_a_shelved_tape_that_alone_can_mend_a_file_is_named(three):
    (three / "tape").rename(three / "shelf")
    flip("@box", "docs/a.txt")
    flip("@disk", "docs/a.txt")
    result = sirf_core.tend()
    assert any("kept at vault" in f.detail for f in result.findings if f.name == "docs/a.txt")
    (three / "shelf").rename(three / "tape")
    assert sirf_core.tend().exit_code == 0


def test_another_cartridge_in_the_drive_is_left_alone(three):
    (three / "tape").rename(three / "shelf")
    format_image(three / "tape")
    assert is_quiet(sirf_core.tend())
    assert keys("@tape") == []


def test_a_tape_that_was_formatted_again_is_told_and_not_filled(three):
    format_image(three / "tape", overwrite=True)
    assert ("tape", "missing") in statuses(sirf_core.tend().findings)
    assert keys("@tape") == []
    sirf_core.untrack("@tape")
    assert made(sirf_core.tend()) == ["tape"]
    assert names("@tape") == FILES


def test_two_tapes_take_turns_in_one_drive(three):
    drive = "ltfs-image:tape"
    configure(three, {"box": "box", "tape": drive, "second": drive})
    (finding,) = sirf_core.tend().findings
    assert finding.location == "second" and "blank" in finding.detail
    (three / "tape").rename(three / "shelf")
    format_image(three / "tape")
    result = sirf_core.tend()
    assert made(result) == ["second"] and said(result, "tape")[0].startswith("on the shelf")
    assert sirf_core.status(copies=4).exit_code == 0


def test_a_set_of_tapes_is_one_copy(tmp_path):
    files = write(tmp_path / "big", {f"{n}.bin": noise(3 << 20, n) for n in range(3)})
    sirf_core.add(tmp_path / "box", files)
    configure(tmp_path, {"box": "box", "set": "ltfs-image:drive"})
    for number in range(2):
        if number:
            (tmp_path / "drive").rename(tmp_path / "shelf")
        format_image(tmp_path / "drive", capacity=8 << 20, block_size=4096)
        sirf_core.copy("@box", "@set", span=True)
    assert is_quiet(sirf_core.tend())
    sirf_core.add("@box", write(files, {"small": "small"}))
    assert is_quiet(sirf_core.tend())
    assert names("@set") == ["big/2.bin", "big/small"]
    sirf_core.add("@box", write(files, {"4.bin": noise(6 << 20)}))
    assert any("--span" in finding.detail for finding in sirf_core.tend().findings)


def test_a_finalized_copy_is_checked_and_mended_but_gets_nothing_new(three, source):
    sirf_core.finalize("@disk")
    flip("@disk", "docs/a.txt")
    result = sirf_core.tend()
    assert (statuses(result.incidents), result.findings) == ([("disk", "mended")], [])
    sirf_core.add("@box", write(source, {"d.txt": "delta"}))
    assert "finalized" in sirf_core.tend().findings[0].detail


def test_a_second_run_leaves_the_collection_to_the_first(three):
    before = snapshot("@box")
    with tended.alone("deeds"):
        result = sirf_core.tend()
    assert result.exit_code == 3 and "still at work" in result.findings[0].detail
    assert snapshot("@box") == before
    assert is_quiet(sirf_core.tend())


def test_damaged_notes_are_started_again(three):
    Path(tended.path_of("deeds")).write_text("[")
    assert statuses(sirf_core.tend().incidents) == [("deeds", "mended")]
    assert is_quiet(sirf_core.tend())


def test_an_unknown_collection_is_refused(three):
    with pytest.raises(Refused, match=r"did you mean deeds\?"):
        sirf_core.tend("deed")


def test_files_that_were_removed_from_a_copy_are_short_until_they_are_back(three):
    sirf_core.rm("@disk", "docs", "a mistake")
    result = sirf_core.tend()
    assert statuses(result.findings) == [("disk", "short")]
    assert "sirf reinstate @disk NAME --from @box" in result.findings[0].detail
    assert result.collections[0].objects == 3 and sirf_core.status(copies=3).exit_code == 1
    sirf_core.reinstate("@disk", "docs", "@box")
    assert is_quiet(sirf_core.tend())


def test_shelving_a_tape_does_not_hide_what_was_removed_from_it(three):
    sirf_core.rm("@tape", "docs/a.txt", "a mistake")
    (three / "tape").rename(three / "shelf")
    assert statuses(sirf_core.tend().findings) == [("tape", "short")]


def test_a_removal_that_meets_an_earlier_reinstatement_says_how_to_go_on(three):
    sirf_core.rm("@disk", "docs/a.txt", "a mistake")
    sirf_core.reinstate("@disk", "docs/a.txt", "@box")
    sirf_core.rm("@box", "docs/a.txt", "court order")
    assert "sirf rm removes them here" in sirf_core.copy("@box", "@disk", removals=True).notes[0]
    (finding,) = sirf_core.tend().findings
    assert "run sirf rm on that copy" in finding.detail
    sirf_core.rm("@disk", "docs/a.txt", "court order")
    assert is_quiet(sirf_core.tend())


def test_a_full_tape_is_short_on_the_shelf_too_until_a_set_takes_its_place(tmp_path):
    files = write(tmp_path / "big", {f"{n}.bin": noise(3 << 20, n) for n in range(3)})
    sirf_core.add(tmp_path / "box", files)
    configure(tmp_path, {"box": "box", "tape": "ltfs-image:drive"})

    def change_tape(shelf):
        (tmp_path / "drive").rename(tmp_path / shelf)
        format_image(tmp_path / "drive", capacity=8 << 20, block_size=4096)

    format_image(tmp_path / "drive", capacity=8 << 20, block_size=4096)
    assert "to begin a set" in sirf_core.tend().findings[0].detail
    change_tape("full")
    assert "to begin a set" in sirf_core.tend().findings[0].detail
    with pytest.raises(Unreachable, match="sirf untrack @tape"):
        sirf_core.copy("@box", "@tape", span=True)
    assert keys("@tape") == []
    sirf_core.untrack("@tape")
    assert sirf_core.copy("@box", "@tape", span=True).exit_code == 4
    assert "load a blank tape" in sirf_core.tend().findings[0].detail
    change_tape("one")
    assert "load a blank tape" in sirf_core.tend().findings[0].detail
    assert sirf_core.copy("@box", "@tape", span=True).exit_code == 0
    sirf_core.rm("@tape", "big/2.bin", "a mistake")
    assert "removed here" in sirf_core.tend().findings[0].detail
    change_tape("two")
    assert sirf_core.copy("@box", "@tape", span=True).files == 1
    change_tape("three")
    assert is_quiet(sirf_core.tend())


def test_renaming_the_collection_forgets_no_copy(three):
    (three / "disk").rename(three / "away")
    path = configure(three, {"box": "box", "disk": "usb"})
    path.write_text(path.read_text().replace('"deeds"', '"port"'))
    assert statuses(sirf_core.tend().findings) == [("disk", "missing")]


def test_a_destroyed_copy_says_how_to_go_on(three):
    sirf_core.destroy("@disk")
    (finding,) = sirf_core.tend().findings
    assert "give it another location" in finding.detail
    configure(three, {"box": "box", "disk": "new"})
    sirf_core.untrack("@disk")
    assert made(sirf_core.tend()) == ["disk"]


def test_a_destroyed_tape_says_the_same_from_the_shelf(three):
    sirf_core.destroy("@tape")
    (three / "tape").rename(three / "shelf")
    (finding,) = sirf_core.tend().findings
    assert "has been destroyed" in finding.detail


def test_an_erased_tape_of_a_set_is_told_until_its_files_are_written_again(tmp_path):
    files = write(tmp_path / "big", {f"{n}.bin": noise(3 << 20, n) for n in range(3)})
    sirf_core.add(tmp_path / "box", files)
    configure(tmp_path, {"box": "box", "set": "ltfs-image:drive"})
    drive = tmp_path / "drive"
    for shelf in ("one", "two"):
        format_image(drive, capacity=8 << 20, block_size=4096)
        sirf_core.copy("@box", "@set", span=True)
        sirf_core.tend()
        drive.rename(tmp_path / shelf)
    (tmp_path / "one").rename(drive)
    format_image(drive, capacity=8 << 20, block_size=4096, overwrite=True)
    for _ in range(2):
        (finding,) = sirf_core.tend().findings
        assert finding.status == "missing" and "short of 2 files" in finding.detail
    assert sirf_core.copy("@box", "@set", span=True).files == 2
    assert is_quiet(sirf_core.tend())


@pytest.fixture
def shelved_set(tmp_path):
    """The tapes ``one`` and ``two`` are a whole set, and the drive is empty."""
    files = write(tmp_path / "big", {f"{n}.bin": noise(3 << 20, n) for n in range(3)})
    sirf_core.add(tmp_path / "box", files)
    configure(tmp_path, {"box": "box", "set": "ltfs-image:drive"})
    for shelf in ("one", "two"):
        format_image(tmp_path / "drive", serial=shelf.upper() * 2, capacity=8 << 20)
        sirf_core.copy("@box", "@set", span=True)
        sirf_core.tend()
        (tmp_path / "drive").rename(tmp_path / shelf)
    return tmp_path


def tend_with(folder, tape):
    """Run with one tape in the drive, or none."""
    if tape is None:
        return sirf_core.tend()
    (folder / tape).rename(folder / "drive")
    try:
        return sirf_core.tend()
    finally:
        (folder / "drive").rename(folder / tape)


@pytest.mark.parametrize("untracked", [False, True])
@pytest.mark.parametrize("fate", ["destroyed", "erased", "lost"])
@pytest.mark.parametrize("gone", ["one", "two"])
def test_a_set_is_short_of_a_tape_only_until_its_files_are_written_again(
    shelved_set, gone, fate, untracked
):
    left = ["two" if gone == "one" else "one", None]
    if fate == "destroyed":
        sirf_core.destroy(shelved_set / gone)
        left.append(gone)
    elif fate == "erased":
        sirf("tape", "format", shelved_set / gone, "--force")
    if untracked or fate == "lost":
        sirf_core.info(shelved_set / left[0])  # so that it was last seen outside the drive
        sirf_core.untrack(gone.upper() * 2)
    (finding,) = sirf_core.status().findings
    assert "short of" in finding.detail and "copy --span" in finding.detail
    (told,) = sirf_core.tend().findings
    assert finding.detail in told.detail
    format_image(shelved_set / "drive", capacity=8 << 20)
    assert sirf_core.copy("@box", "@set", span=True).exit_code == 0
    (shelved_set / "drive").rename(shelved_set / "new")
    for tape in (*left, "new"):
        result = tend_with(shelved_set, tape)
        assert (result.findings, result.notes) == ([], [])
    assert sirf_core.status().findings == []


def test_an_untracked_tape_of_a_set_is_no_reason_to_untrack_another(shelved_set):
    sirf_core.untrack("TWOTWO")
    (stray,) = (f for f in tend_with(shelved_set, "two").findings if f.status == "suspect")
    assert "track it" in stray.detail and "untrack" not in stray.detail
    assert "untracked the tape ONEONE" in sirf("untrack", "@set").stderr


def test_a_destroyed_tape_that_tend_saw_last_stops_nothing(shelved_set):
    sirf_core.destroy(shelved_set / "two")
    (finding,) = tend_with(shelved_set, "two").findings
    assert "short of 1 file" in finding.detail


def test_a_set_goes_on_without_a_tape_that_a_new_finding_aid_never_saw(shelved_set):
    shutil.rmtree(Path(aid_path()).parent)
    (shelved_set / "two").rename(drive := shelved_set / "drive")
    with pytest.raises(Refused, match="run sirf track --accept"):
        sirf_core.copy("@box", "@set", span=True)
    sirf_core.track(drive, accept=True)
    assert sirf_core.copy("@box", "@set", span=True).exit_code == 4


def test_the_files_of_a_destroyed_tape_are_wanted_until_they_are_given_up(shelved_set):
    sirf_core.destroy(shelved_set / "one")
    assert sirf_core.get(shelved_set / "two", to=shelved_set / "out").exit_code != 0
    assert "untrack those" in sirf_core.track(shelved_set / "one", accept=True).notes[-1]
    assert sirf_core.status().exit_code == 1
    sirf_core.untrack("ONEONE")
    sirf_core.track(shelved_set / "two", accept=True)
    assert sirf_core.status().findings == []


def test_a_destroyed_copy_hides_no_short_set(shelved_set):
    sirf_core.copy("@box", disk := shelved_set / "disk")
    sirf_core.track(disk)
    sirf_core.destroy(disk)
    sirf_core.untrack("ONEONE")
    assert "short of 2 files" in sirf_core.status().findings[0].detail


@pytest.mark.parametrize("destroyed", [0, 1, 2])
def test_one_untrack_gives_up_a_set_of_which_no_tape_is_left(shelved_set, destroyed):
    tapes = [shelved_set / "one", shelved_set / "two"]
    for tape in tapes[:destroyed]:
        sirf_core.destroy(tape)
    for tape in tapes[destroyed:]:
        sirf("tape", "format", tape, "--force")
    assert "sirf untrack @set" in sirf_core.tend().findings[-1].detail
    sirf_core.untrack("@set")
    assert sirf_core.status().findings == []
    assert made(sirf_core.tend()) == ["set"]


@pytest.mark.parametrize("serial", [[], ["--serial", "NEW001"]])
def test_a_tape_that_is_erased_and_shelved_at_once_no_longer_counts(three, serial):
    (three / "tape").rename(shelf := three / "shelf")
    assert "no longer counts" in sirf("tape", "format", shelf, "--force", *serial).stderr
    sirf("tape", "format", shelf, "--force")
    assert statuses(sirf_core.tend().findings) == [("tape", "missing")]
    assert [finding.status for finding in sirf_core.status().findings] == ["suspect"]
    sirf_core.copy("@box", shelf)
    sirf_core.track(shelf)
    assert sirf_core.status(copies=3).findings == []


def test_packing_over_a_tracked_image_erases_it_too(three):
    pack_image(three / "tape", file := three / "tape.img")
    sirf_core.track(file)
    sirf("tape", "pack", three / "tape", file, "--force")
    assert sirf_core.status(copies=3).findings == []
    format_image(three / "blank")
    sirf("tape", "pack", three / "blank", file, "--force")
    assert sirf_core.status().exit_code == 1


def test_only_an_erasure_that_goes_ahead_is_told_and_a_duplicate_counts_again(three):
    sirf("tape", "format", three / "tape", "--force", "--serial", "bad", code=2)
    assert sirf_core.status(copies=3).findings == []
    sirf("tape", "format", shutil.copytree(three / "tape", three / "duplicate"), "--force")
    assert sirf_core.status().exit_code == 1
    assert is_quiet(sirf_core.tend())


def test_a_damaged_finding_aid_does_not_stop_formatting(three):
    Path(aid_path()).write_bytes(noise(5000))
    assert "may still be counted" in sirf("tape", "format", three / "tape", "--force").stderr
    assert keys("@tape") == []


def test_a_run_that_copies_nothing_does_not_forget_that_a_tape_is_full(tmp_path):
    files = write(tmp_path / "big", {f"{n}.bin": noise(3 << 20, n) for n in range(3)})
    sirf_core.add(box := tmp_path / "box", files)
    configure(tmp_path, {"box": "box", "tape": "ltfs-image:drive"})
    format_image(tmp_path / "drive", capacity=8 << 20, block_size=4096)
    sirf_core.tend()
    box.rename(tmp_path / "away")
    sirf_core.tend()
    (tmp_path / "away").rename(box)
    (tmp_path / "drive").rename(tmp_path / "shelf")
    (finding,) = sirf_core.tend().findings
    assert "it is full" in finding.detail


def test_the_log_is_never_added_to_another_file(three):
    configure(three, {"box": "box"}, {"log": "docs/a.txt"})
    assert statuses(sirf_core.tend().findings) == [("tend.log", "failed")]
    assert (three / "docs/a.txt").read_text() == "alpha"


@pytest.mark.parametrize("elsewhere", ["dsik", "ltfs-image:dsik"])
def test_another_path_does_not_make_a_vanished_copy_anew(three, elsewhere):
    (three / "disk").rename(three / "away")
    configure(three, {"box": "box", "disk": elsewhere})
    for _ in range(2):
        (finding,) = sirf_core.tend().findings
        assert finding.status == "missing" and f"last seen at {three}/disk" in finding.detail
        assert not (three / "dsik").exists()
        assert sirf_core.status().exit_code == 3
    configure(three, {"box": "box", "disk": "away"})
    assert is_quiet(sirf_core.tend())
    assert sirf_core.status(copies=3).exit_code == 0


def test_a_shelved_tape_keeps_its_name_when_the_drive_gets_another_path(three):
    (three / "tape").rename(three / "shelf")
    configure(three, {"box": "box", "tape": "ltfs-image:drive"})
    assert is_quiet(sirf_core.tend()) and not (three / "drive").exists()
    (three / "shelf").rename(three / "drive")
    assert "3 files ok" in said(sirf_core.tend(), "tape")


def test_only_configured_copies_count(three):
    configure(three, {"box": "box", "disk": "disk"}, required=2)
    shutil.rmtree(three / "disk")
    sirf_core.untrack("@disk")
    (three / "disk").write_text("in the way")
    result = sirf_core.tend()
    assert ("deeds", "short") in statuses(result.findings)
    assert [copy.label for copy in result.collections[0].copies] == ["box"]
    assert any("neither tended nor counted" in note for note in result.notes)


def test_swapping_two_paths_is_refused_until_it_is_confirmed(three):
    configure(three, {"box": "disk", "disk": "box"})
    for _ in range(2):
        assert statuses(sirf_core.tend().findings) == [("box", "failed"), ("disk", "failed")]
    sirf_core.untrack("@box")
    sirf_core.untrack("@disk")
    assert is_quiet(sirf_core.tend())


def test_with_its_notes_lost_it_tells_what_it_makes_and_of_the_real_tape(three):
    (three / "tape").rename(three / "shelf")
    shutil.rmtree(os.environ["SIRF_HOME"])
    assert made(sirf_core.tend()) == ["tape"]
    shutil.rmtree(three / "tape")
    (three / "shelf").rename(three / "tape")
    assert statuses(sirf_core.tend().findings) == [("tape", "suspect")]
    sirf_core.untrack("@tape")
    assert is_quiet(sirf_core.tend())


def test_another_tape_does_not_pass_for_a_name_in_any_command(three):
    (three / "tape").rename(three / "shelf")
    sirf_core.add(f"ltfs-image:{three}/tape", three / "docs")
    before = snapshot("@tape")
    for command in (sirf_core.verify, sirf_core.repair, lambda to: sirf_core.copy("@box", to)):
        with pytest.raises(Unreachable, match=r"@tape is the tape .* give its location"):
            command("@tape")
    assert snapshot("@tape") == before and sirf_core.verify(three / "tape").ok == 3


def test_a_budget_that_finds_mostly_damage_does_not_say_that_all_is_well(three):
    configure(three, {"box": "box", "plain": "plain"}, budget="1B")
    sirf_core.tend()
    for name in FILES:
        lose("@plain", name)
    found = [sirf_core.tend() for _ in range(4)]
    first = next(result for result in found if result.incidents)
    assert statuses(first.findings) == [("plain", "suspect")]


def test_what_was_written_off_is_mended_when_a_good_copy_comes_back(three):
    (three / "tape").rename(three / "shelf")
    for copy in ("@box", "@disk"):
        flip(copy, "docs/a.txt")
        sirf_core.recover(copy, "docs/a.txt", write_off=True)
    (three / "shelf").rename(three / "tape")
    assert sirf_core.tend().findings == []
    assert content("@box", "docs/a.txt") == content("@disk", "docs/a.txt") == b"alpha"


def test_a_dry_run_refuses_a_place_that_holds_other_things(three):
    configure(three, {"box": "box", "wrong": "docs"})
    (finding,) = sirf_core.tend(dry_run=True).findings
    assert "holds other things" in finding.detail


def test_a_damaged_finding_aid_is_told_once(three):
    Path(aid_path()).write_bytes(noise(5000))
    (finding,) = sirf_core.tend().findings
    assert "is damaged" in finding.detail


@pytest.mark.parametrize(
    ("tend", "more", "said"),
    [
        ({"metrics": "docs/a.txt"}, {}, r"tend\.metrics: .* must end in \.prom"),
        ({"log": "box/catalog.json"}, {}, r"tend\.log: it lies in @box"),
        ({"reports": "tape"}, {}, r"tend\.reports: it lies in @tape"),
        ({}, {"required": 3}, "required: the collection has only 2 locations"),
        ({}, {"tsa": "ftp://127.0.0.1"}, "tsa: it must start with https"),
    ],
)
def test_settings_that_could_only_do_harm_are_refused(tmp_path, tend, more, said):
    configure(tmp_path, {"box": "box", "tape": "ltfs-image:tape"}, tend, **more)
    with pytest.raises(Refused, match=said):
        sirf_core.tend()


@pytest.mark.slow
def test_a_run_stopped_anywhere_is_finished_and_told_by_the_next(in_memory, monkeypatch):
    world, saved = in_memory / "world", in_memory / "saved"
    box, disk = world / "box", world / "disk"
    monkeypatch.setenv("SIRF_HOME", str(world / "home"))
    sirf_core.add(box, write(world / "docs", {"a": "alpha", "b": "bravo"}))
    tend_pair(world, box, disk)
    sirf_core.add(box, write(world / "docs", {"c": "charlie"}))
    flip(disk, "docs/a")
    shutil.copytree(world, saved)
    with FaultyStore(disk) as counting:
        tend_pair(world, box, counting)
    assert counting.calls > 50
    for stop in range(1, counting.calls + 1):
        shutil.rmtree(world)
        shutil.copytree(saved, world)
        with FaultyStore(disk, stop, MOMENTS[stop % 3]) as store, pytest.raises(Crash):
            tend_pair(world, box, store)
        result = tend_pair(world, box, disk)
        told = " ".join(map(str, result.incidents))
        assert result.findings == [] and "interrupted" in told, stop
        assert "docs/a" in told or "mended: @disk: 1 file" in told, stop
        assert [content(disk, f"docs/{n}") for n in "abc"] == [b"alpha", b"bravo", b"charlie"]
