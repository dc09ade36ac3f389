"""Known damage stays known, a check reads the medium, and no clock orders anything."""

import io
import os
import shutil
from contextlib import suppress

import pytest

import sirf_core
from sirf_core.errors import Damaged, Refused, Unreachable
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
    noise,
    replace,
    snapshot,
    stored,
    write,
)
from tests.misfortune import YEAR, clock_off_by
from tests.support import sirf, sirf_json

HURT = [("docs/b.txt", "damaged")]


def test_the_nightly_check_stays_red_until_the_damage_is_mended(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, tmp_path / "copy")
    sirf_core.track(box)
    flip(box, "docs/b.txt")
    sirf_core.verify(box)
    for _ in range(3):
        assert found(sirf_core.verify(box, budget="1", report=tmp_path / "r.html")) == HURT
        assert "Damage was found" in (tmp_path / "r.html").read_text()
    one = sirf_core.verify(box, "docs/a.txt", report=tmp_path / "r.html")
    assert "not mended yet" in one.notes[0]
    assert "Damage was found" in (tmp_path / "r.html").read_text()
    assert (sirf_core.status().exit_code, sirf_core.info(box).damaged) == (1, 1)
    sirf_core.repair(box, tmp_path / "copy")
    assert sirf_core.verify(box, budget="1").exit_code == sirf_core.status().exit_code == 0


MEETINGS = {
    "get": lambda box, out: sirf_core.get(box, to=out),
    "cat": lambda box, out: content(box, "docs/b.txt"),
    "copy": sirf_core.copy,
    "bag": lambda box, out: sirf_core.export(box, bag=out),
    "list": lambda box, out: sirf_core.export(box, checksums=out, digest="md5"),
    "verify": lambda box, out: sirf_core.verify(box, record=False),
    "repair": lambda box, out: sirf_core.repair(box, dry_run=True),
    "recover": lambda box, out: sirf_core.recover(box, "docs", write_off=True, dry_run=True),
}


@both_stores
@pytest.mark.parametrize("command", MEETINGS)
def test_whatever_meets_damage_keeps_it_known(box, source, tmp_path, command, monkeypatch):
    sirf_core.add(box, source)
    flip(box, "docs/b.txt")
    before = snapshot(box)
    with suppress(Damaged):
        MEETINGS[command](box, tmp_path / "out")
    assert snapshot(box) == before
    assert entry(box, "docs/b.txt").condition == "damaged"
    sirf_core.hold(box, "docs/a.txt", "any commit")
    monkeypatch.setenv("SIRF_HOME", str(tmp_path / "another machine"))
    assert found(sirf_core.verify(box, budget="1")) == HURT


@pytest.mark.parametrize("command", [sirf_core.validate, sirf_core.recover, sirf_core.log])
def test_a_lost_record_is_kept_known_too(box, source, command):
    sirf_core.add(box, source)
    sirf_core.track(box)
    replace(box, keys(box, "log/")[1], None)
    assert command(box).exit_code == sirf_core.status().exit_code == 1


@every_store
@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("way", ["add", "stream", "copy"])
def test_the_original_or_a_good_copy_mends_in_place(box, source, tmp_path, pack, way):
    sirf_core.add(tmp_path / "origin", source)
    sirf_core.copy(tmp_path / "origin", box, pack=pack)
    was = entry(box, "docs/b.txt")
    flip(box, "docs/b.txt")
    sirf_core.get(box, to=tmp_path / "out")
    if way == "copy":
        result = sirf_core.copy(tmp_path / "origin", box)
        assert result.already_there == 2
    elif way == "stream":
        result = sirf_core.add_stream(box, io.BytesIO(b"bravo!"), "docs/b.txt")
        assert result.unchanged == 0
    else:
        result = sirf_core.add(box, source)
    now = entry(box, "docs/b.txt")
    assert (result.mended, result.exit_code, now.version_id) == (1, 0, was.version_id)
    assert pack or now.key == was.key
    assert (sirf_core.verify(box).findings, sirf_core.gc(box, grace="0").leftovers) == ([], [])


def test_an_older_version_and_a_manifest_are_mended_by_their_originals(box, source):
    sirf_core.add(box, source, composite=True)
    lose(box, "docs")  # the last entry of that name is the manifest
    sirf_core.verify(box)
    assert sirf_core.add(box, source, composite=True).mended == 1
    sirf_core.add(box, write(source, {"a.txt": "second"}))
    lose(box, "docs/a.txt", 1)
    sirf_core.verify(box)
    assert sirf_core.add(box, write(source, {"found again": "alpha"})).mended == 1
    assert sirf_core.verify(box).findings == []


def test_a_copy_that_cannot_mend_says_so(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, copy := tmp_path / "copy")
    for location in (box, copy):
        flip(location, "docs/b.txt")
    sirf_core.verify(copy)
    assert found(sirf_core.copy(box, copy)) == HURT
    assert entry(box, "docs/b.txt").condition == "damaged"


def test_a_file_that_was_put_right_by_hand_is_good_again(box, source):
    sirf_core.add(box, source)
    flip(box, "docs/b.txt")
    sirf_core.verify(box)
    sirf_core.finalize(box)
    replace(box, entry(box, "docs/b.txt").key, b"bravo!")
    assert (
        found(sirf_core.verify(box, "docs/b.txt")) == found(sirf_core.verify(box, budget="1")) == []
    )


def test_a_check_that_began_earlier_does_not_clear_later_damage(box, source, tmp_path, monkeypatch):
    sirf_core.add(box, source, jobs=1)  # so that they are checked in the order of their names
    with open_store(box) as store:
        real, last = store.open, entry(box, "docs/sub/c.bin").key

        def meanwhile(key, **options):
            if key == last:
                flip(box, "docs/b.txt")
                sirf_core.verify(box)
            return real(key, **options)

        store.open = meanwhile
        assert sirf_core.verify(store, jobs=1).ok == 3
    monkeypatch.setenv("SIRF_HOME", str(tmp_path / "another machine"))
    assert entry(box, "docs/b.txt").condition == "damaged"


@both_stores
@pytest.mark.parametrize("skew", [YEAR, -YEAR])
def test_a_wrong_clock_hides_nothing_and_starves_nothing(box, source, skew):
    def night():
        return [item.name for item in sirf_core.verify(box, budget="1", itemize=True).objects]

    sirf_core.add(box, source)
    sirf_core.track(box, interval="30d")
    with clock_off_by(skew):
        first = night()
    assert sirf_core.status().collections[0].copies[0].overdue == 1
    assert [night(), night(), night()] == [["docs/b.txt"], ["docs/sub/c.bin"], first]
    with clock_off_by(skew):
        sirf_core.verify(box)
    flip(box, "docs/b.txt")
    sirf_core.verify(box)
    assert (entry(box, "docs/b.txt").condition, sirf_core.status().exit_code) == ("damaged", 1)


def test_the_log_is_in_the_order_of_commits(box, source):
    with clock_off_by(YEAR):
        sirf_core.add(box, source)
    sirf_core.hold(box, "docs", "case")
    assert [event.commit for event in sirf_core.log(box).events] == [1, 2, 3]


@both_stores
def test_a_check_reads_past_the_cache(box, source):
    sirf_core.add(box, source, pack=True)
    with open_store(box) as store:
        asked = {}
        for method in ("open", "open_seekable"):

            def noting(key, real=getattr(store, method), **options):  # noqa: B008
                asked[key] = options.get("fresh")
                return real(key, **options)

            setattr(store, method, noting)
        sirf_core.verify(store, record=False, jobs=1)
    assert asked == dict.fromkeys(snapshot(box).keys() - {".sirf-lock"}, True)


def test_a_budget_whose_progress_can_be_kept_nowhere_is_not_green(box, source, monkeypatch):
    sirf_core.add(box, source)
    sirf_core.finalize(box)
    monkeypatch.setenv("SIRF_HOME", os.devnull)
    assert "neither in the container nor" in sirf("verify", box, "--budget", 1, code=3).stdout
    sirf("verify", box, "--budget", "100%")


def test_status_is_never_greener_than_the_last_check(box, source):
    sirf_core.add(box, source)
    sirf_core.track(box)
    with open_store(box) as store:
        real, key = store.open, entry(box, "docs/a.txt").key

        def failing(wanted, **options):
            if wanted == key:
                raise Unreachable("500 Internal Error")
            return real(wanted, **options)

        store.open = failing
        assert sirf_core.verify(store).exit_code == 3
    sirf_core.verify(box, "docs/b.txt")
    assert "not wholly checked" in sirf("status", code=3).stdout
    assert sirf_core.verify(box).exit_code == sirf_core.status().exit_code == 0


def test_asking_for_copies_of_nothing_is_not_green():
    sirf("status")
    assert "sirf track" in sirf("status", "--copies", 2, code=1).stdout


def verified_copies():
    return [item.verified_copies for item in sirf_core.status(copies=9).collections[0].short]


def test_a_duplicate_counts_only_as_far_as_it_was_read(box, source, tmp_path):
    sirf_core.add(box, source)
    twin = shutil.copytree(box, tmp_path / "twin")
    lose(twin, "docs/a.txt")
    sirf_core.track(box)
    assert found(sirf_core.track(twin)) == [("docs/a.txt", "missing")]
    assert verified_copies() == [1, 1, 1]
    sirf_core.verify(twin)
    assert verified_copies() == [1, 2, 2]


def test_what_one_copy_retains_is_still_wanted(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, copy := tmp_path / "copy")
    sirf_core.retain(box, "docs/a.txt", "1y")
    sirf_core.rm(copy, ["docs/a.txt", "docs/b.txt"], "needed room")
    for location in (box, copy):
        sirf_core.track(location)
    (collection,) = sirf_core.status(copies=2).collections
    assert ([item.name for item in collection.short], collection.lingering) == (["docs/a.txt"], 1)


def test_an_entry_that_recovery_lost_is_no_longer_counted(box, source, tmp_path):
    sirf_core.add(box, source / "a.txt")
    sirf_core.add(box, source / "b.txt")
    sirf_core.track(box)
    lose(box, "a.txt")
    for key in (keys(box, "log/")[1], "catalog.json"):
        replace(box, key, None)
    sirf_core.recover(box, write_off=True)
    assert (list(sirf_core.find("a.txt")), verified_copies()) == ([], [0, 1])
    sirf_core.track(box, accept=True)
    sirf_core.verify(box)
    assert sirf_core.status().findings == []


@pytest.mark.parametrize("pack", [False, True])
def test_a_loss_can_be_accepted_even_in_a_finalized_container(box, source, tmp_path, pack):
    sirf_core.add(box, source, pack=pack)
    sirf_core.add(box, write(source, {"b.txt": "second", "c.txt": "third"}), pack=pack)
    sirf_core.finalize(box)
    sirf_core.track(box)
    with pytest.raises(Refused, match="nothing of docs"):
        sirf_core.recover(box, "docs", write_off=True)
    good = stored(box, key := entry(box, "docs/b.txt").key)
    flip(box, "docs/b.txt")
    sirf("recover", box, "docs/b.txt", "--write-off")
    for budget in ("1", "100%"):
        assert sirf_json("verify", box, "--budget", budget)["written_off"] == 1
    assert found(sirf_core.get(box, to=tmp_path / "out")) == HURT  # never the older version
    sirf_core.gc(box, delete=True, grace="0")
    assert sirf_core.verify(box).exit_code == sirf_core.status().exit_code == 0
    assert key in keys(box)
    replace(box, key, good)  # as when the fault was in a cable
    assert sirf_core.verify(box).written_off == sirf_core.info(box).written_off == 0


def test_a_source_that_rots_is_stored_and_named(box, source):
    sirf_core.add(box, write(source, {"large": noise(100)}))
    seen = (source / "large").stat()
    os.utime(write(source, {"large": noise(100, 1)}) / "large", ns=(0, seen.st_mtime_ns))
    result = sirf_core.add(box, write(source, {"a.txt": "omega"}))
    assert (result.new_versions, result.suspect) == (2, ["docs/large"])
    assert "docs/large" in result.notes[0]
