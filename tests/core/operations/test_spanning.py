import os
import shutil

import pytest

import sirf_core
from sirf_ltfs.tape import format_image
from tests.boxes import content, flip, found, keys, lose, names, noise, snapshot, write
from tests.support import sirf, sirf_json, sirf_lines, tree


def span(box, shelf, capacity, *options):
    """Feed cartridges through one drive until the job is done, and return them."""
    shelf.mkdir()
    drive, tapes, code = shelf / "drive", [], 4
    while code == 4:
        assert len(tapes) < 20
        serial = f"{shelf.name[:3].upper()}{len(tapes) + 1:03}"
        format_image(drive, serial=serial, capacity=capacity)
        if not tapes:
            needed = sirf_json("copy", box, drive, "--span", "--dry-run", *options)["tapes_needed"]
            assert keys(drive) == []
        code = sirf("copy", box, drive, "--span", *options, code=None).returncode
        tapes.append(drive.rename(shelf / serial))
    assert (code, len(tapes)) == (0, needed)
    return tapes


@pytest.mark.parametrize("options", [[], ["--pack"]])
def test_the_corpus_spans_small_tapes(box, corpus, tmp_path, options):
    sirf_core.add(box, corpus)
    tapes = span(box, tmp_path / "shelf", 5 << 20, *options)
    assert len(tapes) >= 3
    for number, tape in enumerate(tapes, 1):
        assert sirf_core.verify(tape).findings == []
        assert sirf_core.info(tape).span_number == number
        assert sirf_core.get(tape, to=tmp_path / "out").findings == []
    assert tree(tmp_path / "out/corpus") == tree(corpus)
    holder = {name: tape.name for tape in tapes for name in names(tape)}
    assert sum(len(names(tape)) for tape in tapes) == len(holder) == 206
    shutil.rmtree(tmp_path / "shelf")
    hits = [hit for hit in sirf_lines("find", "*") if hit["kind"] == "file"]
    assert {hit["name"]: [c["label"] for c in hit["copies"]] for hit in hits} == {
        n: [t] for n, t in holder.items()
    }
    assert sirf_json("status")["collections"][0]["objects"] == 206


@pytest.fixture
def spanned(box, tmp_path):
    source = write(tmp_path / "in", {f"{n}": noise(400_000, n) for n in range(5)})
    sirf_core.add(box, source)
    sirf_core.add(box, write(source, {"0": noise(400_000, 9)}))
    return span(box, tmp_path / "shelf", 1_200_000)


def test_versions_stay_together_and_a_whole_set_takes_no_more_tape(box, spanned, tmp_path):
    assert [names(tape, versions=True) for tape in spanned] == [
        ["in/0", "in/0"],
        ["in/1", "in/2"],
        ["in/3", "in/4"],
    ]
    format_image(tmp_path / "spare", capacity=1_200_000)
    assert "not needed" in sirf("copy", box, tmp_path / "spare", "--span").stderr
    assert keys(tmp_path / "spare") == []
    assert len(span(box, tmp_path / "other", 1_200_000, "--set", "off site")) == 3
    assert sirf("status", "--copies", "2").returncode == 0
    assert "another set" in sirf("copy", box, spanned[0], "--span", "--set", "x", code=2).stderr


def test_the_set_goes_on_after_the_finding_aid_is_rebuilt(box, spanned, tmp_path):
    shutil.rmtree(os.environ["SIRF_HOME"])
    assert "follows 2 tapes" in sirf("copy", box, spanned[2], "--span", code=2).stderr
    assert "tape 3 of a set" in sirf("cat", spanned[2], "in/0", code=2).stderr
    for tape in spanned:
        sirf_core.track(tape)
    sirf_core.add(box, write(tmp_path / "in", {"5": noise(400_000, 5)}))
    before = snapshot(spanned[0])
    sirf("copy", box, spanned[0], "--span", code=4)
    assert names(spanned[0]) == ["in/0"]
    assert snapshot(spanned[0]).keys() >= before.keys()
    (last,) = span(box, tmp_path / "later", 1_200_000)
    assert (names(last), sirf_core.info(last).span_number) == (["in/5"], 4)
    assert content(last, "in/5") == noise(400_000, 5)


def test_an_object_larger_than_a_cartridge_is_refused_first(box, tmp_path):
    sirf_core.add(box, write(tmp_path / "in", {"a": "small", "film": noise(2 << 20)}))
    format_image(tmp_path / "tape", capacity=1 << 20)
    assert (
        "in/film (2.0 MiB) is larger"
        in sirf("copy", box, tmp_path / "tape", "--span", code=2).stderr
    )
    assert keys(tmp_path / "tape") == []
    sirf("copy", box, tmp_path / "tape", code=4)
    assert names(tmp_path / "tape") == ["in/a"]


@pytest.fixture
def blank(tmp_path):
    """Gives a new cartridge, which has room for two of the files above."""
    serials = (f"NEW{number:03}" for number in range(1, 99))

    def new_tape():
        path = tmp_path / next(serials)
        format_image(path, serial=path.name, capacity=1_200_000)
        return path

    return new_tape


@pytest.mark.parametrize("how", ["destroy", "rm"])
def test_a_tombstone_on_a_tape_is_no_copy(box, spanned, blank, how):
    sirf_core.destroy(spanned[1]) if how == "destroy" else sirf_core.rm(spanned[1], "in", "oops")
    assert sirf_core.copy(box, tape := blank(), span=True).exit_code == 0
    assert names(tape) == ["in/1", "in/2"]


def test_a_file_that_is_bad_in_the_source_keeps_no_other_off_a_tape(box, tmp_path, blank):
    sirf_core.add(box, write(tmp_path / "in", {"a": noise(800_000), "b": noise(400_000, 1)}))
    flip(box, "in/a")
    sirf_core.verify(box)
    result = sirf_core.copy(box, first := blank(), span=True)
    assert (found(result), result.exit_code, names(first)) == ([("in/a", "damaged")], 1, ["in/b"])
    assert sirf_core.copy(box, spare := blank(), span=True).exit_code == 1
    sirf_core.recover(box, "in/a", write_off=True)
    assert sirf_core.copy(box, spare, span=True).exit_code == 0
    assert keys(spare) == []


def test_a_tape_that_replaces_a_lost_one_overwrites_no_later_version(box, spanned, tmp_path, blank):
    sirf_core.add(box, write(tmp_path / "in", {"1": "later"}))
    sirf_core.copy(box, spanned[2], span=True)
    sirf_core.untrack(spanned[1].name)
    sirf_core.copy(box, again := blank(), span=True)
    for tape in (spanned[0], spanned[2], again):
        result = sirf_core.get(tape, to=tmp_path / "out", overwrite=True)
    assert tree(tmp_path / "out/in") == tree(tmp_path / "in")
    assert result.notes[0].endswith("later than this tape's: in/1")
    write(tmp_path / "out", {"in/1": "junk!"})
    assert "tape lacks" in sirf_core.get(again, to=tmp_path / "out", overwrite=True).notes[0]
    assert (tmp_path / "out/in/1").read_bytes() == noise(400_000, 1)
    write(tmp_path / "out", {"in/1": "later"})
    sirf_core.get(again, "in/1", version=1, to=tmp_path / "out", overwrite=True)
    assert (tmp_path / "out/in/1").read_bytes() == noise(400_000, 1)


def test_tapes_that_lack_a_hold_are_named(box, spanned, blank):
    sirf_core.hold(box, "in/2", "case")
    assert sirf_core.copy(box, spare := blank(), span=True).notes[-1].endswith("each: SHE002")
    sirf_core.copy(box, spanned[1], span=True)
    assert len(sirf_core.copy(box, spare, span=True).notes) == 1


def test_a_tape_too_full_to_mend_still_follows_removals(box, spanned, blank):
    lose(spanned[1], "in/1")
    sirf_core.verify(spanned[1])
    assert sirf_core.copy(box, spanned[1], span=True).exit_code == 4
    assert sirf_core.copy(box, blank(), span=True).files == 1
    sirf_core.rm(box, "in/2", "asked for")
    result = sirf_core.copy(box, spanned[1], span=True, removals=True)
    assert (result.removed, result.exit_code) == (1, 0)
