"""What a release stored opens, whole, in every later one."""

import gzip
import hashlib
import json
import os
import re
import shutil
import sqlite3
import subprocess
import tarfile
from contextlib import closing, suppress
from functools import partial
from itertools import product
from pathlib import Path

import pytest

import sirf_core
from sirf_core.aid.home import aid_path
from sirf_core.container.layout import FORMAT
from sirf_core.errors import Refused
from tests.boxes import catalog_key, content, entry, keys, replace, snapshot, stored
from tests.core.container.faults import MOMENTS, Crash, FaultyStore
from tests.support import ROOT, sirf, sirf_lines


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("medium", ["folder", "tape", "packed"])
def test_a_frozen_container_opens_whole(version, medium, tmp_path, source):
    frozen, box = ROOT / f"fixtures/format-{version}", tmp_path / medium
    with tarfile.open(frozen / f"{medium}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    expected = json.loads((frozen / f"{medium}.json").read_text())

    def check():
        rows = sirf_lines("ls", box, "collection", "letters", "--versions", "--removed")
        for row, wanted in zip(rows, expected["entries"], strict=True):
            assert row.items() >= wanted.items()
            if row["key"]:
                data = content(box, row["name"], row["version"])
                assert hashlib.sha256(data).hexdigest() == wanted["digests"]["sha256"]
        events = [[event.id, event.type] for event in sirf_core.log(box).events]
        assert events[: len(expected["events"])] == expected["events"]
        assert sirf_core.verify(box).findings == []

    check()
    for name, why in [
        ("inventory.csv", "forever"),
        ("letters", "until 2190"),
        ("photographs", "case 1"),
    ]:
        with pytest.raises(Refused, match=why):
            sirf_core.rm(box, f"collection/{name}", "a test")
    assert sirf_core.get(box, "letters", composite=True, to=tmp_path / "out").files == 2
    sirf_core.add(box, source)
    replace(box, catalog_key(box), None)
    sirf_core.recover(box)
    check()


@pytest.mark.parametrize("name", ["parity", "encrypted"])
def test_frozen_parity_mends_and_frozen_ciphertext_opens(name, tmp_path, source, monkeypatch):
    shutil.unpack_archive(ROOT / "fixtures/format-2/protected.tar.gz", tmp_path, filter="data")
    box, digests = tmp_path / name, json.loads((tmp_path / "digests.json").read_text())
    with monkeypatch.context() as patch:
        patch.setenv("SIRF_IDENTITY", str(tmp_path / "key.txt"))
        key = entry(box, "collection/two chunks.bin").key
    assert (result := sirf_core.verify(box)).findings == []
    assert result.ciphertext == (name == "encrypted")
    replace(box, key, None)
    assert sirf_core.repair(box).exit_code == 0
    monkeypatch.setenv("SIRF_IDENTITY", str(tmp_path / "key.txt"))
    for version_id, digest in digests.items():
        assert hashlib.sha256(data := content(box, version_id)).hexdigest() == digest
        sirf_core.export_evidence(box, version_id, to=(record := tmp_path / f"{version_id}.ers"))
        assert sirf_core.check_evidence(record, [data], trust=tmp_path / "ca.pem").exit_code == 0
    assert entry(box, "collection/list.csv").moved_from == "collection/inventory.csv"
    replace(box, "README.txt", b"scribble")
    assert sirf_core.add(box, source).findings == sirf_core.repair(box).findings == []
    assert sirf_core.verify(box).findings == []


def thaw(medium, folder):
    shutil.unpack_archive(ROOT / f"fixtures/format-1/{medium}.tar.gz", folder, filter="data")
    return folder / medium


def formats(box):
    """Return the format that the magic object, the catalog and the last record each give."""
    texts = (stored(box, key) for key in ("magic.json", catalog_key(box), keys(box, "log/")[-1]))
    return [int(re.search(rb'(?i)format(?:": ?"?|>)([0-9])', text)[1]) for text in texts]


@pytest.mark.parametrize("medium", ["folder", "tape"])
def test_only_a_write_upgrades_and_it_says_so_and_rewrites_no_object(medium, tmp_path, source):
    box = thaw(medium, tmp_path)
    before = snapshot(box)
    for command in ("ls", "info", "log", "gc", "recover", "repair", "validate", "track"):
        sirf(command, box)
    sirf("verify", box, "--no-record")
    sirf("copy", box, tmp_path / "copy")
    assert (snapshot(box), sirf_core.info(box).format) == (before, 1)
    assert "upgraded to format 2" in sirf("add", box, source).stderr
    after = snapshot(box)
    assert {key for key in before if before[key] != after[key]} == {"magic.json", catalog_key(box)}
    assert (formats(box), b"format 2" in after["README-2.txt"]) == ([2, 2, 2], True)
    assert sirf("hold", box, "docs", "--id", "case").stderr == ""
    for key in ("README.txt", "README-2.txt"):
        replace(box, key, b"scribble")
    assert sirf_core.repair(box).findings == sirf_core.verify(box).findings == []


@pytest.mark.parametrize(
    "kind",
    [
        "folder",
        pytest.param("careless", marks=pytest.mark.slow),
        pytest.param("tape", marks=pytest.mark.slow),
    ],
)
def test_an_upgrade_that_is_killed_anywhere_loses_nothing(kind, in_memory, record_property):
    box = in_memory / ("tape" if kind == "tape" else "folder")

    def store(*stop):
        return FaultyStore(box, *stop, careless=kind == "careless")

    def listing(location):
        return [
            (e.version_id, e.digests) for e in sirf_core.ls(location, versions=True, removed=True)
        ]

    wanted = listing(thaw(box.name, in_memory))
    with store() as counting:
        sirf_core.hold(counting, "letters", "case")
    record_property("fault points", counting.calls * len(MOMENTS))
    for stop in product(range(1, counting.calls + 1), MOMENTS):
        shutil.rmtree(box)
        thaw(box.name, in_memory)
        with store(*stop) as faulty, suppress(Crash):
            sirf_core.hold(faulty, "letters", "case")
        with store() as fresh:
            assert listing(fresh) == wanted, stop
            is_held = bool(next(sirf_core.ls(fresh, "letters")).active_holds)
            assert sirf_core.info(fresh).format == (2 if is_held else 1), stop
            sirf_core.hold(fresh, "letters", "case")
            assert sirf_core.verify(fresh, record=False).findings == [], stop
        assert formats(box) == [2, 2, 2], stop


def test_a_frozen_finding_aid_opens_whole_and_takes_further_writes(tmp_path, source):
    """It tracked the three frozen containers, and alone knew of damage in the folder."""
    with gzip.open(ROOT / "fixtures/format-1/finding-aid.sqlite.gz") as frozen:
        Path(aid_path()).write_bytes(frozen.read())
    with closing(sqlite3.connect(aid_path())) as db, db:
        for column in ("place", "location", "path"):
            moved = f"CAST(replace({column}, '/srv/archive', ?) AS BLOB)"
            db.execute(f"UPDATE copies SET {column} = {moved}", [str(tmp_path)])
    name = "collection/letters/accession-note.txt"

    def check():
        (collection,) = sirf_core.status(copies=3).collections
        copies = [(copy.label, copy.site, copy.damaged) for copy in collection.copies]
        assert copies == [("ARC001", "vault", 0), ("folder", "office", 1), ("packed", "", 0)]
        assert [(item.name, item.verified_copies) for item in collection.short] == [(name, 2)]
        assert [len(hit.copies) for hit in sirf_core.find(name)] == [3]

    check()
    folder, *others = (thaw(medium, tmp_path) for medium in ("folder", "tape", "packed"))
    for box in (folder, *others):
        sirf_core.info(box)
    check()
    assert entry(folder, name).condition == "damaged"
    sirf_core.add(folder, source)
    for box in others:
        sirf_core.copy(folder, box)
    check()
    assert sirf_core.verify(folder).findings == sirf_core.status(copies=3).findings == []


def test_the_earlier_release_refuses_an_upgraded_container_by_name(tmp_path, source):
    if not (earlier := os.environ.get("SIRF_EARLIER")):
        pytest.skip("SIRF_EARLIER does not name the command of a release that reads only format 1")
    box, run = tmp_path / "box", partial(subprocess.run, capture_output=True, text=True)
    run([earlier, "add", box, source], check=True)
    before = snapshot(box)
    sirf_core.verify(box)
    for restored in ([], ["magic.json"], ["catalog.json"]):  # until only the record says so
        for key in restored:
            replace(box, key, before[key])
        for command in ("ls", "recover"):
            assert "format 2" in run([earlier, command, box]).stderr
