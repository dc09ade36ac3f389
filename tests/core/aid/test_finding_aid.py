import hashlib
import os
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

import sirf_core
from sirf_core import Identifier, Metadata
from sirf_core.aid.home import aid_path
from tests.boxes import entry, every_store, flip, snapshot, write
from tests.support import sirf, sirf_json
from tests.tending import configure


def hits(*query, **options):
    return [hit.name for hit in sirf_core.find(query, **options)]


def test_search_with_the_tape_on_the_shelf(source, tmp_path):
    tape = tmp_path / "tape"
    os.utime(
        write(source, {"Smo\u0308rga\u030asbord.PDF": "x", b"\xe9": "y"}) / "a.txt", (0, 10**9)
    )
    sirf_core.add(f"ltfs-image:{tape}", source)
    sirf_core.add(
        tape, source / "b.txt", metadata=Metadata(identifiers=[Identifier("ARK", "ark:/9/B")])
    )
    version_id = entry(tape, "docs/sub/c.bin").version_id
    sirf("track", tape, "--label", "A-17", "--site", "the vault")
    shutil.rmtree(tape)
    digest = hashlib.sha256(b"alpha").hexdigest()
    for query in (digest.upper(), digest[:8], "A.TXT", "a.t?t", "2001-09-09", "2000..2002"):
        assert hits(query) == ["docs/a.txt"], query
    assert (
        hits("smörgås")
        == hits("application/pdf")
        == hits("*.pdf")
        == ["docs/Smo\u0308rga\u030asbord.PDF"]
    )
    assert (hits("ark:/9/B"), hits(version_id)) == (["b.txt"], ["docs/sub/c.bin"])
    assert hits("text/*", "docs/") == ["docs/a.txt", "docs/b.txt"]
    assert hits("a.txt", by="format") == []
    assert "on A-17 (tape, the vault, offline)" in sirf("find", "a.txt").stdout
    assert "ambiguous" in sirf("find", "01/02/2001", "--by", "date", code=2).stderr


@every_store
def test_later_commands_keep_it_current(box, source, tmp_path):
    sirf_core.add(box, source)
    before = snapshot(box)
    sirf_core.track(box)
    assert snapshot(box) == before
    sirf_core.add(box, write(source, {"new.txt": "new"}))
    sirf_core.rm(box, "docs/b.txt", "r")
    assert hits(".txt") == ["docs/a.txt", "docs/new.txt"]
    sirf_core.copy(box, tmp_path / "copy")
    sirf_core.track(tmp_path / "copy")
    sirf_core.finalize(box)
    assert sirf_core.status(copies=2).exit_code == 0
    flip(box, "docs/a.txt")
    sirf_core.verify(box)
    (collection,) = sirf_json("status", "--copies", "2", code=1)["collections"]
    assert [(s["name"], s["verified_copies"]) for s in collection["short"]] == [("docs/a.txt", 1)]
    sirf_core.repair(box, tmp_path / "copy")
    assert sirf_core.status(copies=2).findings == []


def test_offline_is_not_missing_and_each_copy_has_its_own_interval(box, source, tmp_path):
    tape = tmp_path / "tape"
    sirf_core.add(box, source)
    sirf_core.copy(box, f"ltfs-image:{tape}")
    sirf_core.track(box, interval="30d")
    sirf_core.track(tape, label="T1")
    tape.rename(tmp_path / "shelved")
    said = sirf("status", "--copies", "2").stdout
    assert "offline" in said
    assert "missing" not in said
    assert "2 of 3 copies: docs/a.txt" in sirf("status", "--copies", "3", code=1).stdout
    sirf_core.track(tmp_path / "shelved", interval="0.01s")
    time.sleep(0.02)
    assert [(f.name, f.status) for f in sirf_core.status().findings] == [("T1", "overdue")]
    assert len(sirf_core.status(copies=2).collections[0].short) == 3
    sirf("untrack", "T1")
    assert sirf_core.status().findings == []


@pytest.mark.parametrize("trick", ["swapped", "rolled back"])
def test_a_container_that_is_valid_but_not_ours_is_noticed(box, source, tmp_path, trick):
    sirf_core.add(box, source)
    other = tmp_path / "other"
    sirf_core.add(other, source) if trick == "swapped" else shutil.copytree(box, other)
    sirf_core.track(box)
    sirf_core.add(box, write(source, {"new": "new"}))
    shutil.rmtree(box)
    other.rename(box)
    assert trick in sirf("verify", box, code=1).stdout
    assert trick in sirf("add", box, source / "a.txt").stderr
    assert trick in sirf("status", code=1).stdout
    sirf("gc", box, "--delete", code=2)
    sirf("track", box, code=1)
    assert hits("new") == ["docs/new"]
    sirf("track", box, "--accept")
    assert (hits("new"), sirf_core.verify(box).findings, sirf_core.status().findings) == (
        [],
        [],
        [],
    )


def test_retired_wiped_and_thinned_copies_do_not_hide_a_shortfall(box, source, tmp_path):
    sirf_core.add(box, source)
    retired, wiped = tmp_path / "retired", tmp_path / "wiped"
    for copy in (retired, wiped):
        sirf_core.copy(box, copy)
    for location in (box, retired, wiped):
        sirf_core.track(location)
    sirf_core.destroy(retired)
    assert [item.verified_copies for item in sirf_core.status(copies=3).collections[0].short] == [
        2
    ] * 3
    sirf_core.rm(box, "docs/a.txt", "r")
    assert "removed from one copy but still in others" in sirf_core.status().notes[0]
    shutil.rmtree(wiped)
    wiped.mkdir()
    assert "offline" in sirf("status", "--copies", "2").stdout
    sirf("verify", write(wiped, {"something": "else"}), code=2)
    assert "no longer there" in sirf("status", code=1).stdout


def test_a_moved_container_is_not_counted_twice(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.track(box)
    sirf_core.track(shutil.move(box, tmp_path / "moved"))
    assert len(sirf_core.status().collections[0].copies) == 1


def test_trouble_with_the_aid_never_stops_other_work(box, source):
    sirf_core.add(box, source)
    sirf_core.track(box)
    with closing(sqlite3.connect(aid_path())) as db:
        db.execute("PRAGMA user_version = 99")
    assert "schema version 99" in sirf("find", "a", code=2).stderr
    with open(aid_path(), "wb") as file:
        file.write(b"not a database" * 100)
    assert "sirf track" in sirf("status", code=2).stderr
    assert "is damaged" in sirf("verify", box).stderr
    os.unlink(aid_path())
    sirf_core.track(box)
    assert hits("a.txt") == ["docs/a.txt"]


@pytest.mark.parametrize("first", ["track", "tend"])
def test_a_new_aid_and_its_folder_are_private(box, source, tmp_path, monkeypatch, first):
    monkeypatch.setenv("SIRF_HOME", str(home := tmp_path / "new/home"))
    sirf_core.add(box, source)
    configure(tmp_path, {"box": box})
    mask = os.umask(0o022)
    try:
        sirf_core.track(box) if first == "track" else sirf_core.tend()
    finally:
        os.umask(mask)
    assert [os.stat(path).st_mode & 0o777 for path in (home, aid_path())] == [0o700, 0o600]


def test_its_usual_place_is_the_users_data_folder(monkeypatch):
    from platformdirs import user_data_dir

    monkeypatch.delenv("SIRF_HOME")
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    assert os.path.dirname(aid_path()) == user_data_dir("sirf-storage")
