"""What left a source, and the tree as it stood."""

import os
import shutil
import time

import pytest

import sirf_core
from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.model import times
from sirf_ltfs.tape import format_image
from tests.boxes import found, hand_made, keys, names, noise, replace, write
from tests.core.container.faults import Crash, FaultyStore
from tests.misfortune import YEAR, clock_off_by
from tests.support import ROOT, sirf, sirf_json, sirf_lines, tree


@pytest.fixture
def box(tmp_path):
    return tmp_path / "box"


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "f", {"a": "first", "sub/b": "b", "sub/c.tmp": "c"})


@pytest.fixture
def then(box, folder):
    """A time between two adds."""
    sirf_core.add(box, folder)
    moment = times.precise_now()
    (folder / "sub/b").unlink()
    sirf_core.add(box, write(folder, {"a": "second", "d": "d"}))
    return moment


def test_plain_get_restores_all_and_says_what_had_left(box, then, tmp_path):
    result = sirf_json("get", box, "--to", tmp_path / "out")
    assert (result["files"], result["left"]) == (4, 1) and "--as-of now" in result["notes"][0]
    assert "f/sub/b  (left the source)" in sirf("ls", box).stdout
    assert names(box, as_of="now") == ["f/a", "f/d", "f/sub/c.tmp"]


def test_each_command_takes_a_time(box, then, tmp_path):
    listed = sirf_lines("ls", box, "f/a", "f/sub", "--as-of", then)
    assert [(row["name"], row["version"]) for row in listed][:3] == [
        ("f/a", 1),
        ("f/sub", 1),
        ("f/sub/b", 1),
    ]
    sums = sirf("export", box, "--checksums", "-", "--as-of", then).stdout
    assert [line.split()[1] for line in sums.splitlines()] == ["f/a", "f/sub/b", "f/sub/c.tmp"]
    sirf("get", box, "f/a", "--to", tmp_path / "out", "--as-of", then)
    assert (tmp_path / "out/f/a").read_text() == "first"


def test_log_lists_the_points_and_each_can_be_given_back(box, then):
    shown = [line.split()[0] for line in sirf("log", box, "--points").stdout.splitlines()[1:]]
    assert ["f/d" in names(box, as_of=point) for point in shown] == [False, True]
    assert shown[0] in sirf("log", box).stdout


def test_a_day_and_a_time_without_a_zone_are_local(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-2")
        time.tzset()
        got = [times.parse_moment(t) for t in ("2026-03-17", "2026-03-17 12:00", "20260317T1200Z")]
    time.tzset()
    assert got == [f"2026-03-17T{t}.999999Z" for t in ("21:59:59", "10:00:00", "12:00:00")]
    for text in ("03/04/2026", "tuesday", "", "2026-03"):
        with pytest.raises(Refused, match="no time"):
            times.parse_moment(text)


def test_before_the_first_add_there_is_no_tree(box, then):
    with pytest.raises(NotFound, match="the first was at"):
        names(box, as_of="2001-01-01")


def test_what_was_not_looked_at_has_not_left(box, folder, tmp_path, monkeypatch):
    sirf_core.add(box, folder)
    (folder / "sub/c.tmp").unlink()
    listing = write(tmp_path, {"list": "a\n"}) / "list"
    for options in ({"exclude": "*.tmp"}, {"exclude": "sub/"}, {"files_from": listing}):
        assert sirf_core.add(box, folder, **options).gone == 0

    def listdir(path, real=os.listdir):
        if os.fsdecode(path).endswith("/sub"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", listdir)
        result = sirf_core.add(box, folder)
    assert (found(result), result.gone) == ([("f/sub", "failed")], 0)
    assert names(box, as_of="now") == ["f/a", "f/sub/b", "f/sub/c.tmp"]
    assert sirf_core.add(box, folder).gone == 1


def test_each_folder_is_as_its_own_last_add_saw_it(box, folder, then, tmp_path):
    sirf_core.add(box, write(tmp_path / "other", {"x": "x"}))
    sirf_core.add(box, write(tmp_path, {"extra": "e"}) / "extra", name="f/sub/extra")
    moment = times.precise_now()
    sirf_core.add(box, folder)
    assert names(box, as_of=moment) == ["f/a", "f/d", "f/sub/c.tmp", "f/sub/extra", "other/x"]
    assert "f/sub/extra" not in names(box, as_of="2999-01-01")


def test_what_no_add_brought_is_in_the_tree_too(box, folder, tmp_path):
    sirf_core.copy(hand_made(tmp_path / "theirs", [("gift", {}, b"x")]), box)
    assert names(box, as_of="now") == ["gift"]
    sirf_core.add(box, folder)
    assert names(box, as_of="now") == ["f/a", "f/sub/b", "f/sub/c.tmp", "gift"]


def test_a_wrong_clock_does_not_hide_the_last_add(box, folder, then):
    with clock_off_by(-YEAR):
        sirf_core.add(box, write(folder, {"late": "x"}))
    sirf_core.copy(box, other := box.with_name("other"))
    with clock_off_by(-2 * YEAR):
        sirf_core.add(other, write(folder, {"later": "y"}))
    assert {"f/late", "f/later"} <= set(names(other, as_of="now"))


def test_what_was_removed_since_is_named(box, then, tmp_path):
    sirf_core.rm(box, "f/sub/b", "a test")
    result = sirf_core.get(box, to=tmp_path / "out", as_of=then)
    assert (result.files, result.exit_code) == (2, 0) and "f/sub/b" in result.notes[-1]


def test_an_older_version_does_not_stand_in_for_one_that_was_removed(box, then):
    sirf_core.rm(box, "f/a", "a test", version=2)
    assert names(box, as_of="now") == ["f/d", "f/sub/c.tmp"]


def test_a_lost_record_is_a_finding_and_hides_no_earlier_one(box, folder, then, tmp_path):
    sirf_core.add(box, write(folder, {"e": "e"}))
    replace(box, keys(box, "log/")[2], None)
    result = sirf_core.get(box, to=tmp_path / "out", as_of="2999-01-01")
    assert found(result) == [("commit record 3", "missing")]
    assert (tmp_path / "out/f/e").exists() and (tmp_path / "out/f/sub/c.tmp").exists()
    with pytest.raises(Damaged, match="may not be whole"):
        names(box, as_of="2999-01-01")
    assert names(box, as_of="now") == ["f/a", "f/d", "f/e", "f/sub/c.tmp"]


def test_checkpoints_are_no_points_unless_the_add_broke_off(box, folder, monkeypatch):
    monkeypatch.setenv("SIRF_CHECKPOINT", "0.000001")
    sirf_core.add(box, folder, jobs=1)
    assert [point.finished for point in sirf_core.log(box).points] == [True]
    write(folder, {f"more/{n}": str(n) for n in range(8)})
    with FaultyStore(box, 30, "before") as dying, pytest.raises(Crash):
        sirf_core.add(dying, folder, jobs=1)
    assert "did not finish" in sirf("ls", box, "--as-of", "2999-01-01").stderr


def test_format_1_has_points_but_no_absences(tmp_path):
    shutil.unpack_archive(ROOT / "fixtures/format-1/packed.tar.gz", tmp_path, filter="data")
    box = tmp_path / "packed"
    first = sirf_core.log(box).points[0]
    result = sirf_core.get(box, "collection/inventory.csv", to=tmp_path / "out", as_of=first.time)
    original = (ROOT / "fixtures/collection/inventory.csv").read_bytes()
    assert (tmp_path / "out/collection/inventory.csv").read_bytes() == original
    assert any("not known which files had left collection" in note for note in result.notes)


def test_the_past_comes_from_a_set_of_tapes(box, tmp_path):
    for number in range(1, 6):
        format_image(tmp_path / f"lib/SET00{number}", serial=f"SET00{number}", capacity=1_200_000)
    library, past = f"ltfs-image:{tmp_path}/lib", []
    folder = write(tmp_path / "live/f", {str(n): noise(400_000, n) for n in range(3)})
    for _ in range(2):
        with clock_off_by(-YEAR * (not past)):
            sirf_core.add(box, folder)
            past.append((times.precise_now(), tree(folder.parent)))
        sirf_core.copy(box, library, span=True)
        (folder / "0").unlink(missing_ok=True)
        write(folder, {"1": noise(400_000, 9), "3": noise(400_000, 3)})
    for number, (moment, seen) in enumerate([*past, ("now", past[1][1])]):
        assert sirf_core.get(library, to=tmp_path / str(number), as_of=moment).exit_code == 0
        assert tree(tmp_path / str(number)) == seen
    tapes, to = sorted((tmp_path / "lib").iterdir()), tmp_path / "by hand"
    assert [sirf_core.get(t, to=to, as_of=past[0][0]).exit_code for t in tapes[:2]] == [4, 0]
    with pytest.raises(Refused, match="later history"):
        sirf_core.get(tapes[0], to=tmp_path / "stale", as_of="now")
    for tape in tapes[:3]:
        sirf_core.copy(tape, tmp_path / "gathered")
    sirf_core.get(tmp_path / "gathered", to=tmp_path / "present", as_of="now")
    assert tree(tmp_path / "present") == past[1][1]
