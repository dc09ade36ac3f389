"""Sets of cartridges, on a shelf and in a library."""

import itertools
import os
import random
import shutil

import pytest

import sirf_core
from sirf_core.aid.pulling import fewest
from sirf_core.errors import NotFound, Refused
from sirf_ltfs.tape import format_image
from tests.backends.ltfs.drives import Ours, either_ltfs, force, write_plain
from tests.backends.ltfs.images import edit_indexes, plain
from tests.backends.ltfs.mounts import mounted
from tests.boxes import flip, found, keys, names, noise, write
from tests.support import sirf, sirf_json, tree

SMALL = 1_200_000
"""Room for two of the files below."""


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "in", {f"{n // 3}/{n}": noise(400_000, n) for n in range(6)})


@pytest.fixture
def box(tmp_path, source):
    sirf_core.add(tmp_path / "box", source)
    return tmp_path / "box"


@pytest.fixture
def shelf(tmp_path):
    for number in range(1, 8):
        format_image(tmp_path / f"shelf/SET00{number}", serial=f"SET00{number}", capacity=SMALL)
    return tmp_path / "shelf"


@pytest.fixture
def tapes(box, shelf):
    assert sirf_core.copy(box, f"ltfs-image:{shelf}", span=True).cartridges == [
        "SET001",
        "SET002",
        "SET003",
    ]
    return sorted(shelf.iterdir())[:3]


def forget_the_shelf():
    shutil.rmtree(os.environ["SIRF_HOME"])


@either_ltfs
@pytest.mark.slow
def test_a_set_with_a_reformatted_cartridge_is_short_until_it_is_spanned_again(
    ltfs, tmp_path, monkeypatch
):
    box, source = (
        tmp_path / "box",
        write(tmp_path / "in", {f"{n:02}": noise(ltfs.FILE, n) for n in range(30)}),
    )
    sirf_core.add(box, source)
    sirf_core.track(box)
    images = []

    def span(image):
        with ltfs.mount(image) as drive:
            return sirf("copy", box, f"ltfs:{drive}", "--span", code=None).returncode

    while not images or span(images[-1]) == 4:
        assert len(images) < 3
        images.append(ltfs.format(tmp_path / f"{len(images)}", f"DUP00{len(images)}", ltfs.SMALL))
    assert len(images) == 3
    sirf("status", "--copies", 2)
    lost = names(images[1])
    with monkeypatch.context() as elsewhere:  # formatting on this machine would tell the aid
        elsewhere.setenv("SIRF_HOME", str(tmp_path / "another machine"))
        ltfs.format(images[1], "DUP001", ltfs.SMALL)
    with ltfs.mount(images[1]) as drive:
        assert "probably reformatted" in sirf("verify", drive, code=2).stderr
    assert f"DUP001: its set is short of {len(lost)} files" in sirf("status", code=1).stdout
    assert [item.name for item in sirf_core.status(copies=2).collections[0].short] == lost
    assert (span(images[1]), names(images[1])) == (0, lost)
    assert len(sirf_json("status", "--copies", 2)["collections"][0]["copies"]) == 4
    for image, code in zip(images, (4, 4, 0), strict=True):
        with ltfs.mount(image) as drive:
            sirf("get", drive, "--to", tmp_path / "out", code=code)
    assert tree(tmp_path / "out/in") == tree(source)


def test_a_cartridge_that_is_reformatted_half_way_is_written_again(box, shelf):
    first, *rest = sorted(shelf.iterdir())
    assert sirf_core.copy(box, first, span=True).exit_code == 4
    format_image(first, serial=first.name, capacity=SMALL, overwrite=True)
    codes = [sirf_core.copy(box, tape, span=True).exit_code for tape in (first, *rest[:2])]
    assert codes == [4, 4, 0]
    assert sorted(name for tape in (first, *rest[:2]) for name in names(tape)) == names(box)
    assert sirf_core.status().findings == []


def test_two_cartridges_that_share_a_serial_both_count_once_both_are_seen_again(box, tmp_path):
    twins = [tmp_path / "one", tmp_path / "two"]
    for tape in twins:
        format_image(tape, serial="SAME01")
        sirf_core.copy(box, tape)
        sirf_core.track(tape)
    assert sirf_core.status(copies=2).exit_code == 1
    with pytest.raises(Refused, match=r"\(reformatted, at ltfs-image:"):
        sirf_core.untrack("SAME01")
    for tape in twins * 2:
        sirf_core.info(tape)
        assert sirf_core.status(copies=2).findings == []


@pytest.mark.parametrize("has_aid", [True, False])
def test_a_restore_over_a_set_says_what_comes_next_and_when_it_is_complete(
    tapes, source, tmp_path, has_aid
):
    has_aid or forget_the_shelf()
    get = ("in/1", "--to", tmp_path / "out")
    said = sirf("get", tapes[0], *get, code=4).stdout
    assert "not complete: 3 more" in said
    assert ("next: SET002 (tape 2 of its set): 1 file" in said) == has_aid
    assert sirf_json("get", tapes[2], *get, code=4)["remaining"] == 1
    assert "the restore is complete" in sirf("get", tapes[1], *get).stderr
    assert tree(tmp_path / "out/in/1") == tree(source / "1")
    assert sirf_core.get(tapes[0], "in/0/0", to=tmp_path / "one").exit_code == 0


def test_a_name_on_another_tape_names_that_tape(tapes, tmp_path):
    with pytest.raises(NotFound, match="it is on SET003"):
        sirf_core.get(tapes[0], "in/1/5", to=tmp_path / "out")
    result = sirf_core.get(tapes[0], ["in/0/0", "in/1/5", "nowhere"], to=tmp_path / "out")
    assert (found(result), result.remaining) == ([("nowhere", "failed")], 1)


def test_a_later_version_on_a_later_tape_is_the_one_that_is_restored(
    box, tapes, shelf, source, tmp_path
):
    sirf_core.add(box, write(source, {"0/0": noise(400_000, 9), "new": "new"}))
    sirf_core.rm(box, "in/1/5", "asked for")
    sirf_core.copy(box, f"ltfs-image:{shelf}", span=True, removals=True)
    os.unlink(source / "1/5")
    used = [tape for tape in sorted(shelf.iterdir()) if keys(tape)]
    codes = [sirf_core.get(tape, to=tmp_path / "out").exit_code for tape in used]
    assert codes == [4, 4, 4, 0]
    assert {k: v[2] for k, v in tree(tmp_path / "out/in").items()} == {
        k: v[2] for k, v in tree(source).items()
    }
    forget_the_shelf()
    assert sirf_core.get(f"ltfs-image:{shelf}", to=tmp_path / "again").exit_code == 0
    assert (tmp_path / "again/in/0/0").read_bytes() == noise(400_000, 9)


def test_the_fewest_cartridges_are_listed_with_what_each_holds(box, tapes, tmp_path):
    listed = sirf_json("find", "in/0/*", "--cartridges")["cartridges"]
    assert [(c["label"], c["names"]) for c in listed] == [
        ("SET001", ["in/0/0", "in/0/1"]),
        ("SET002", ["in/0/2"]),
    ]
    format_image(whole := tmp_path / "whole", serial="ALL001")
    sirf_core.copy(box, whole)
    sirf_core.track(whole, site="vault")
    assert sirf("find", "*", "--cartridges").stdout.startswith("ALL001 (vault): 6 files")
    for tape in (whole, tapes[0]):
        flip(tape, "in/0/0")
        sirf_core.verify(tape)
    assert found(sirf_core.cartridges("in/0/*")) == [("in/0/0", "missing")]
    sirf_core.track(box)
    assert sirf_core.cartridges("in/0/*").elsewhere == ["in/0/0"]


@pytest.mark.parametrize("seed", range(30))
def test_no_smaller_choice_of_cartridges_would_do(seed):
    chance = random.Random(seed)
    needs = {frozenset(chance.sample(range(10), chance.randint(1, 3))) for _ in range(14)}
    chosen = fewest(needs)
    assert all(need & chosen for need in needs)
    for fewer in itertools.combinations(range(10), len(chosen) - 1):
        assert any(need.isdisjoint(fewer) for need in needs)


def test_a_library_gives_a_damaged_file_from_another_cartridge(box, tapes, shelf, source, tmp_path):
    library = f"ltfs-image:{shelf}"
    assert len(sirf_core.copy(box, library, span=True, span_set="second").cartridges) == 3
    flip(tapes[0], "in/0/1")
    flip(shelf / "SET004", "in/0/0")
    result = sirf_core.get(library, to=tmp_path / "out")
    assert (result.exit_code, result.files) == (0, 6)
    assert tree(tmp_path / "out/in") == tree(source)


def test_a_library_names_the_cartridge_that_it_lacks(tapes, shelf, tmp_path):
    tapes[1].rename(tmp_path / "off site")
    result = sirf_core.get(f"ltfs-image:{shelf}", to=tmp_path / "out")
    assert (result.exit_code, result.files, [c.label for c in result.cartridges]) == (
        4,
        4,
        ["SET002"],
    )
    with pytest.raises(NotFound, match="holds nothing named nowhere"):
        sirf_core.get(f"ltfs-image:{shelf}", "nowhere", to=tmp_path / "out")


def test_a_library_that_runs_out_of_blank_cartridges(box, shelf):
    for tape in sorted(shelf.iterdir())[2:]:
        shutil.rmtree(tape)
    for _ in range(2):
        assert "no more blank" in sirf("copy", box, f"ltfs-image:{shelf}", "--span", code=4).stderr
    format_image(shelf / "NEW001", serial="NEW001", capacity=SMALL)
    assert sirf_core.copy(box, f"ltfs-image:{shelf}", span=True).cartridges == ["NEW001"]


def short_sets():
    return [f.detail for f in sirf_core.status().findings if "the set is short" in f.detail]


def test_a_set_that_lacks_a_tape_is_short_however_that_came(box, shelf):
    first, second, third = sorted(shelf.iterdir())[:3]
    sirf_core.copy(box, first, span=True)
    assert "4 files" in short_sets()[0]
    assert len(sirf_core.cartridges("in").findings) == 4
    for tape in (second, third):
        sirf_core.copy(box, tape, span=True)
    assert sirf_core.status().findings == []
    sirf_core.untrack("SET001")
    assert "2 files (in/0/0, in/0/1)" in short_sets()[0]
    forget_the_shelf()
    for tape, short in ((second, True), (first, True), (third, False)):
        sirf_core.track(tape)
        assert bool(short_sets()) == short


def test_a_disk_that_gathers_a_set_says_what_it_lacks_until_it_is_whole(tapes, tmp_path):
    gathered, new = tmp_path / "gathered", tmp_path / "new"
    for tape in tapes[:2]:
        assert "has yet to get" in sirf_core.copy(tape, gathered).notes[-1]
    assert sirf_core.get(gathered, to=tmp_path / "out").cartridges[0].label == "SET003"
    format_image(new, serial="NEW001")
    sirf_core.copy(gathered, new, span=True, span_set="newer")
    for tape in tapes:
        sirf_core.untrack(tape.name)
    assert "2 files" in short_sets()[0]
    assert sirf_core.copy(tapes[2], gathered).notes == []
    assert sirf_core.info(gathered).span_number is None
    sirf_core.copy(gathered, new, span=True, span_set="newer")
    assert sirf_core.status().findings == sirf_core.verify(gathered).findings == []


def test_a_cartridge_that_replaces_one_of_a_set_takes_its_place(box, tapes, tmp_path):
    format_image(new := tmp_path / "new", serial="NEW001", capacity=SMALL + 100_000)
    sirf_core.copy(tapes[0], new)
    sirf_core.track(new)
    sirf_core.untrack("SET001")
    assert sirf_core.status().findings == []
    assert sirf_core.get(new, to=tmp_path / "out").remaining == 4
    assert sirf_core.copy(box, tapes[2], span=True).exit_code == 0


def test_a_machine_that_does_not_know_the_set_restores_the_latest(
    box, tapes, shelf, source, tmp_path
):
    sirf_core.add(box, write(source, {"0/0": noise(400_000, 9)}))
    sirf_core.copy(box, f"ltfs-image:{shelf}", span=True)
    assert (
        "another tape has a later version"
        in sirf("cat", tapes[0], "in/0/0", text=False).stderr.decode()
    )
    forget_the_shelf()
    codes = [
        sirf_core.get(t, to=tmp_path / "out", overwrite=True).exit_code
        for t in (shelf / "SET004", *tapes)
    ]
    forget_the_shelf()
    assert sirf_core.get(f"ltfs-image:{shelf}", "in/0/0", to=tmp_path / "one").exit_code == 0
    assert codes == [4, 4, 4, 0]
    assert {(tmp_path / to / "in/0/0").read_bytes() for to in ("out", "one")} == {noise(400_000, 9)}


def test_overwriting_does_not_trust_a_files_size_and_time(tapes, source, tmp_path):
    shutil.copytree(source, tmp_path / "out/in")
    rotten = write(tmp_path / "out", {"in/1/5": bytes(400_000)}) / "in/1/5"
    shutil.copystat(source / "1/5", rotten)
    result = sirf_core.get(tapes[0], to=tmp_path / "out", overwrite=True)
    assert [pull.names for pull in result.cartridges] == [["in/1/5"]]


def test_a_library_names_a_cartridge_that_cannot_be_read(box, tapes, shelf, tmp_path):
    for label in tapes[1].glob("?_[02]_R"):
        label.unlink()
    assert found(sirf_core.get(f"ltfs-image:{shelf}", to=tmp_path / "out")) == [
        ("SET002", "unchecked")
    ]
    assert found(sirf_core.status()) == [("SET002", "unchecked")]
    forget_the_shelf()
    assert "SET002 was passed over" in sirf("copy", box, f"ltfs-image:{shelf}", "--span").stderr


def lookalikes(shelf, algorithm, tracked):
    """Two plain tapes whose files agree in name, size and time, and one of them in its bytes."""
    for serial, data in (("ONE001", b"mine"), ("TWO001", b"ours")):
        files = {"d/a": data, "d/same": b"same"}
        tape = plain(shelf / serial, files, algorithm=algorithm, serial=serial)
        edit_indexes(tape, r"(<modifytime>)[^<]*", r"\g<1>2020-01-01T00:00:00.000000000Z")
        if serial[:3] in tracked:
            sirf_core.track(tape)
    return f"ltfs-image:{shelf}"


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("tracked", ["", "TWO", "ONE TWO"])
@pytest.mark.parametrize("algorithm", ["sha256", "md5", None])
def test_two_collections_with_one_name_are_a_conflict(tmp_path, algorithm, tracked, overwrite):
    library, kept = lookalikes(tmp_path / "shelf", algorithm, tracked), set()
    for _ in range(2):
        result = sirf_core.get(library, to=tmp_path / "out", overwrite=overwrite)
        assert [f for f in found(result) if f[1] != "unchecked"] == [("d/a", "conflict")]
        kept.add((tmp_path / "out/d/a").read_bytes())
    assert kept == {b"ours" if tracked == "TWO" else b"mine"}


@pytest.mark.parametrize("algorithm", ["sha256", "md5", None])
def test_a_library_does_not_take_a_stranger_for_its_file(tmp_path, algorithm):
    library = lookalikes(tmp_path / "shelf", algorithm, "ONE TWO")
    sirf_core.get(tmp_path / "shelf/ONE001", to=tmp_path / "out")
    (tmp_path / "shelf/ONE001").rename(tmp_path / "taken out")
    assert ("d/a", "exists") in found(sirf_core.get(library, to=tmp_path / "out"))


@pytest.mark.parametrize("order", [("a", "a/b"), ("a/b", "a")])
def test_overwriting_spares_what_another_collection_has_just_given(tmp_path, order):
    for serial, name in zip(("ONE001", "TWO001"), order, strict=True):
        plain(tmp_path / "shelf" / serial, {name: b"x"}, serial=serial)
    result = sirf_core.get(f"ltfs-image:{tmp_path}/shelf", to=tmp_path / "out", overwrite=True)
    assert (result.exit_code, (tmp_path / "out" / order[0]).read_bytes()) == (1, b"x")


def test_a_library_replaces_only_the_versions_that_it_has_just_written(shelf, tmp_path):
    library, small = f"ltfs-image:{shelf}", tmp_path / "small"
    sirf_core.add(small, write(tmp_path / "note", {"a": "first"}))
    sirf_core.copy(small, shelf / "SET001", span=True)
    sirf_core.get(library, to=tmp_path / "old")
    sirf_core.add(small, write(tmp_path / "note", {"a": "second"}))
    sirf_core.copy(small, shelf / "SET002", span=True)
    for to, findings, text in (
        ("new", [], "second"),
        ("new", [], "second"),
        ("old", [("note/a", "exists")], "first"),
    ):
        forget_the_shelf()
        assert found(sirf_core.get(library, to=tmp_path / to)) == findings
        assert (tmp_path / to / "note/a").read_text() == text


def test_a_library_names_the_tracked_tape_that_has_been_taken_out(tmp_path):
    for serial, name in (("ONE001", "p/a"), ("TWO001", "p/b")):
        sirf_core.track(plain(tmp_path / "shelf" / serial, {name: b"x"}, serial=serial))
    (tmp_path / "shelf/TWO001").rename(tmp_path / "taken out")
    library = f"ltfs-image:{tmp_path}/shelf"
    for wanted in ("p", "p/b", "p/*"):
        result = sirf_core.get(library, wanted, to=tmp_path / "out")
        assert (result.exit_code, [pull.label for pull in result.cartridges]) == (4, ["TWO001"])
    everything = sirf_core.get(library, to=tmp_path / "out")
    assert everything.exit_code == 0 and "1 tracked cartridge stayed" in everything.notes[0]


def test_a_link_that_leads_elsewhere_now_is_not_taken_for_restored(shelf, tmp_path):
    small, link = tmp_path / "small", write(tmp_path / "note", {"a": "a"}) / "link"
    for year, (serial, target) in enumerate((("SET001", "a"), ("SET002", "b"))):
        link.unlink(missing_ok=True)
        link.symlink_to(target)
        os.utime(link, (year * 4e7, year * 4e7), follow_symlinks=False)
        sirf_core.add(small, write(link.parent, {target: target}))
        sirf_core.copy(small, shelf / serial, span=True)
        if not year:
            sirf_core.get(shelf / serial, to=tmp_path / "out")
    (shelf / "SET002").rename(tmp_path / "taken out")
    for place in (shelf / "SET001", f"ltfs-image:{shelf}"):
        assert sirf_core.get(place, "note/link", to=tmp_path / "out").exit_code == 4


def test_a_library_hashes_what_only_an_absent_tapes_history_tells_of(tapes, shelf, tmp_path):
    library = f"ltfs-image:{shelf}"
    assert (
        "unless the set goes on after tape 3"
        in sirf_core.get(library, to=tmp_path / "out").notes[-1]
    )
    before = (altered := tmp_path / "out/in/0/0").stat()
    altered.write_bytes(bytes(before.st_size))
    os.utime(altered, ns=(before.st_mtime_ns,) * 2)
    tapes[0].rename(tmp_path / "taken out")
    forget_the_shelf()
    assert sirf_core.get(library, to=tmp_path / "out").remaining == 1


def test_a_library_reports_known_damage_every_time(tapes, shelf, tmp_path):
    flip(tapes[0], "in/0/0")
    for _ in range(2):
        result = sirf_core.get(f"ltfs-image:{shelf}", to=tmp_path / "out")
        assert (found(result), result.exit_code) == ([("in/0/0", "damaged")], 1)


def test_what_a_set_gained_after_its_first_tape_is_missed_in_a_copy_of_that(shelf, tmp_path):
    box, first, second, new = tmp_path / "box", *sorted(shelf.iterdir())[:3]
    for tape in (first, second):
        sirf_core.add(box, write(tmp_path / "in", {tape.name: "x"}))
        sirf_core.copy(box, tape, span=True)
    gathered = tmp_path / "gathered"
    assert "in/SET002" in sirf_core.copy(first, gathered).notes[-1]
    sirf_core.copy(gathered, new, span=True, span_set="newer")
    for _ in range(2):
        assert [sirf_core.get(p, to=tmp_path / "out").remaining for p in (gathered, new)] == [1, 1]
        for copy in sirf_core.status().collections[0].copies:
            copy.label == new.name or sirf_core.untrack(copy.label)
    assert sirf_core.track(new, accept=True).notes == ["no longer missed: 1 file (in/SET002)"]
    assert sirf_core.status().findings == []


def test_a_file_that_is_written_off_in_the_source_leaves_no_set_short(box, shelf):
    flip(box, "in/1/5")
    sirf_core.verify(box)
    sirf_core.copy(box, f"ltfs-image:{shelf}", span=True)
    assert "1 file" in short_sets()[0]
    sirf_core.recover(box, "in/1/5", write_off=True)
    sirf_core.copy(box, f"ltfs-image:{shelf}", span=True)
    assert sirf_core.status().findings == []


def test_a_library_does_not_span_onto_another_cartridge_in_the_last_tapes_place(
    box, tapes, shelf, tmp_path
):
    sirf_core.add(box, write(tmp_path / "in", {"more": "x"}))
    tapes[2].rename(tmp_path / "off site")
    sirf_core.add(f"ltfs-image:{tapes[2]}", write(tmp_path / "theirs", {"a": "alpha"}))
    for label in (shelf / "SET004").glob("?_[02]_R"):
        label.unlink()
    result = sirf_core.copy(box, f"ltfs-image:{shelf}", span=True)
    assert (result.cartridges, names(tapes[2])) == (["SET005"], ["theirs/a"])
    assert result.notes[0].startswith("SET004 was passed over")


def test_a_set_moves_to_a_larger_cartridge(tapes, source, tmp_path):
    format_image(new := tmp_path / "new", serial="NEW001")
    for tape in tapes:
        assert sirf_core.copy(tape, new).exit_code == 0
    sirf_core.track(new)
    for tape in tapes:
        sirf_core.untrack(tape.name)
    assert sirf_core.get(new, to=tmp_path / "out").exit_code == sirf_core.status().exit_code == 0
    assert tree(tmp_path / "out/in") == tree(source)


class TestMountedLibrary:
    """One mount with a folder for each cartridge, named by its barcode."""

    @pytest.fixture
    def source(self, tmp_path):
        return write(tmp_path / "in", {f"{n:02}": noise(1 << 20, n) for n in range(24)})

    @pytest.fixture
    def library(self, tmp_path):
        for number in range(6):
            Ours.format(tmp_path / f"slots/LIB00{number}L8", f"LIB00{number}", 20)
        with mounted(tmp_path / "slots", tmp_path / "library") as mount:
            write_plain(mount / "LIB000L8", {"old/film": b"film"})
            yield mount

    @staticmethod
    def loads(library):
        return [int(library.ask("mediaLoads", name)) for name in sorted(os.listdir(library))]

    def test_a_cartridge_in_it_is_a_tape_whose_index_is_written(self, library, tmp_path):
        sirf("add", library / "LIB001L8", write(tmp_path / "d", {"a": "alpha"}))
        assert sirf_json("info", f"ltfs:{library}/LIB001L8")["label"] == "LIB001"
        assert (
            f"use ltfs:{library}/LIB001L8" in sirf("init", library / "LIB001L8/log", code=2).stderr
        )
        for place in (library, f"ltfs:{library}"):
            assert (
                "is a library of 6 cartridges" in sirf("add", place, tmp_path / "d", code=2).stderr
            )
        library.kill()
        assert names(tmp_path / "slots/LIB001L8") == ["d/a"]

    def test_spanning_and_restoring_load_each_cartridge_once(self, library, box, source, tmp_path):
        written = sirf_json("copy", box, library, "--span")["cartridges"]
        assert written == ["LIB001L8", "LIB002L8", "LIB003L8"]
        assert self.loads(library) == [1, 1, 1, 1, 0, 0]
        assert sirf_json("get", library, "in", "--to", tmp_path / "out")["files"] == 24
        assert self.loads(library) == [1, 2, 2, 2, 0, 0]
        assert tree(tmp_path / "out/in") == tree(source)
        assert sirf_json("get", library, "--to", tmp_path / "out")["files"] == 1
        assert (tmp_path / "out/old/film").read_bytes() == b"film"

    def test_adding_the_folder_above_a_cartridge_checks_its_digests(self, library, tmp_path):
        os.setxattr(library / "LIB000L8/old/film", "user.ltfs.hash.sha1sum", b"0" * 40)
        assert found(sirf_core.add(tmp_path / "new", library)) == [
            ("library/LIB000L8/old/film", "damaged")
        ]

    def test_a_write_error_costs_only_that_cartridge(self, library, box):
        force(library / "LIB001L8", write=30)
        result = sirf_core.copy(box, library, span=True)
        assert (found(result), result.files, result.remaining) == ([("LIB001L8", "damaged")], 24, 0)
