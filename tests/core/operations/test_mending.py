"""repair, recover, diff and gc."""

import threading
from itertools import product

import pytest

import sirf_core
from sirf_core import Metadata
from sirf_core.errors import Conflict
from tests.boxes import (
    LOCAL,
    REMOTE,
    both_stores,
    catalog_key,
    content,
    entry,
    every_store,
    flip,
    found,
    keys,
    lose,
    names,
    noise,
    replace,
    snapshot,
    stored,
    tampering,
    write,
)
from tests.support import sirf, sirf_json, sirf_lines, tree


@every_store
@pytest.mark.parametrize("pack", [False, True])
def test_copies_damaged_in_different_places_mend_a_finalized_one(box, source, tmp_path, pack):
    one, two = tmp_path / "one", f"ltfs-image:{tmp_path}/two"
    sirf_core.add(one, write(source, {"large": noise(5 << 20), "good": "good"}))
    sirf_core.copy(one, two, pack=not pack)
    sirf_core.copy(one, box, pack=pack)
    sirf_core.finalize(box)
    for name in ("docs/a.txt", "docs/b.txt"):
        flip(box, name)
    lose(box, "docs/large")
    flip(one, "docs/a.txt")
    flip(two, "docs/b.txt")
    before = snapshot(box)
    plan = sirf_json("repair", box, "--from", tmp_path / "absent", one, two, "--dry-run", code=1)
    assert snapshot(box) == before
    result = sirf_json("repair", box, "--from", one, "--from", two)
    assert plan["repaired"] == result["repaired"]
    sources = {item["name"]: item["source"] for item in result["repaired"]}
    assert sources == {"docs/a.txt": two, "docs/b.txt": str(one), "docs/large": str(one)}
    assert (sirf_core.verify(box).findings, sirf_core.info(box).state) == ([], "FINALIZED")
    sirf_core.get(box, to=tmp_path / "out")
    assert tree(tmp_path / "out/docs") == tree(source)
    story = [(event.type, event.outcome) for event in sirf_core.log(box, "docs/a.txt").events][-3:]
    assert story == [
        ("fixity check", "failure"),
        ("recovery", "success"),
        ("fixity check", "success"),
    ]
    assert sirf_core.gc(box).leftovers == []


@pytest.mark.parametrize("pack", [False, True])
def test_what_no_copy_has_is_named_and_its_bytes_are_kept(box, source, tmp_path, pack):
    sirf_core.add(box, source, pack=pack)
    sirf_core.copy(box, tmp_path / "copy")
    for location, name in [
        (box, "docs/a.txt"),
        (box, "docs/b.txt"),
        (tmp_path / "copy", "docs/a.txt"),
    ]:
        flip(location, name)
    assert (
        "docs/a.txt: no copy could supply it"
        in sirf("repair", box, "--from", tmp_path / "copy", code=1).stdout
    )
    assert b"alqha" in stored(box, entry(box, "docs/a.txt").key)
    assert found(sirf_core.verify(box)) == [("docs/a.txt", "damaged")]


def test_records_packs_and_the_readme_are_mended_too(box, source, tmp_path):
    sirf_core.add(box, source, pack=True)
    sirf_core.copy(box, tmp_path / "copy")
    pack = entry(box, "docs/a.txt").key
    replace(box, pack, b"X" + stored(box, pack)[1:])
    replace(box, keys(box, "log/")[1], None)
    replace(box, "README.txt", b"scribble")
    assert (
        len(sirf_core.verify(box).findings)
        == len(sirf_core.repair(box, tmp_path / "copy").repaired)
        == 3
    )
    assert sirf_core.verify(box).findings == []


def test_the_same_bytes_under_another_identifier_will_do(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.add(tmp_path / "unrelated", source / "a.txt")
    lose(box, "docs/a.txt")
    assert sirf_core.repair(box, tmp_path / "unrelated").exit_code == 0
    assert content(box, "docs/a.txt") == b"alpha"


@pytest.mark.parametrize(
    ("box", "loss"),
    [*product(LOCAL, ["catalog", "cut catalog"]), *product(LOCAL + REMOTE, ["catalog and magic"])],
    indirect=["box"],
)
def test_recover_gives_back_the_same_listing(box, source, loss):
    sirf_core.add(box, write(source, {b"\xe9\n": "odd"}), pack=True)
    sirf_core.add(box, write(source, {"a.txt": "second"}), metadata=Metadata(message="m"))
    sirf_core.retain(box, "docs/a.txt", "1y")
    sirf_core.hold(box, "docs/sub", "case")
    sirf_core.rm(box, "docs/b.txt", "r")
    sirf_core.verify(box, add_digests="md5")
    before, info, key = (
        sirf_lines("ls", box, "--versions", "--removed"),
        sirf_core.info(box),
        catalog_key(box),
    )
    assert not sirf_core.recover(box).catalog_rebuilt
    replace(box, key, stored(box, key)[:5000] if loss == "cut catalog" else None)
    if "magic" in loss:
        replace(box, "magic.json", None)
    assert "sirf recover" in sirf("ls", box, code=1).stderr
    sirf("recover", box)
    assert sirf_lines("ls", box, "--versions", "--removed") == before
    assert (sirf_core.info(box).identifier, sirf_core.verify(box).findings) == (info.identifier, [])


def lose_all_records(box):
    for key in [*keys(box, "log/"), catalog_key(box)]:
        replace(box, key, None)


@every_store
def test_without_records_the_objects_speak_for_themselves(box, source):
    sirf_core.add(box, source)
    sirf_core.add(box, write(source, {"a.txt": "second"}))
    wanted = [e for e in sirf_core.ls(box, versions=True) if e.kind == "file"]
    lose_all_records(box)
    result = sirf_core.recover(box)
    assert (result.from_objects, result.exit_code) == (4, 1)
    assert "empty folders may be lost" in result.findings[-1].detail
    back = list(sirf_core.ls(box, versions=True))
    if sirf_core.info(box).medium == "folder":
        assert sorted(e.name for e in back) == sorted(f"recovered/{e.key}" for e in wanted)
    else:
        fields = (
            "name",
            "version",
            "version_id",
            "logical_id",
            "parent_id",
            "digests",
            "mtime_ns",
            "mode",
        )
        assert [[getattr(e, f) for f in fields] for e in back] == [
            [getattr(e, f) for f in fields] for e in wanted
        ]
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("witness", ["pack", "history"])
def test_on_a_folder_packs_and_copied_history_give_the_names(box, source, tmp_path, witness):
    sirf_core.add(box if witness == "pack" else tmp_path / "origin", source, pack=True)
    if witness == "history":
        sirf_core.copy(tmp_path / "origin", box)
    lose_all_records(box)
    sirf_core.recover(box)
    assert names(box) == ["docs/a.txt", "docs/b.txt", "docs/sub/c.bin"]
    assert sirf_core.verify(box).findings == []


@both_stores
@pytest.mark.parametrize("number", [2, 3])
def test_a_lost_record_with_a_lost_catalog_loses_no_bytes(box, source, number):
    sirf_core.add(box, source)
    sirf_core.add(box, write(source, {"d": "delta"}))
    replace(box, keys(box, "log/")[number - 1], None)
    replace(box, catalog_key(box), None)
    assert sirf_core.recover(box).from_objects == (3 if number == 2 else 1)
    assert found(sirf_core.verify(box)) == [("commit record 2", "missing")] * (number == 2)
    sirf_core.recover(box, write_off=True)
    result = sirf_core.verify(box)
    assert (result.ok, result.findings) == (4, [])


def test_a_lost_record_is_written_off_only_on_request(box, source):
    sirf_core.add(box, source)
    before = sirf_lines("ls", box)
    replace(box, keys(box, "log/")[1], b"garbage")
    assert "its events are lost" in sirf("recover", box, code=1).stdout
    assert sirf_core.verify(box).exit_code == 1
    assert sirf_json("recover", box, "--write-off")["written_off"] == 1
    assert sirf_core.verify(box).findings == []
    replace(box, "catalog.json", None)
    sirf("recover", box)
    assert sirf_lines("ls", box) == before


@both_stores
@pytest.mark.parametrize("catalog", ["stale", "lost"])
@pytest.mark.parametrize("number", [2, 3, 4])
def test_a_record_taken_from_a_copy_takes_effect(box, source, tmp_path, catalog, number):
    sirf_core.init(box)
    stale = stored(box, catalog_key(box))
    sirf_core.add(box, source)
    sirf_core.hold(box, "docs/a.txt", "case")
    sirf_core.add(box, write(tmp_path, {"d": "delta"}) / "d")
    sirf_core.copy(box, tmp_path / "copy")
    before = sirf_lines("ls", box)
    replace(box, keys(box, "log/")[number - 1], b"rotted")
    replace(box, catalog_key(box), stale if catalog == "stale" else None)
    assert sirf_core.verify(box).exit_code == 1
    sirf("gc", box, "--delete", "--grace", "0", code=1)
    assert sirf_core.recover(box).catalog_rebuilt
    assert (
        "may have placed a hold"
        in sirf("rm", box, names(box)[0], "--reason", "r", "-y", code=2).stderr
    )
    assert sirf_core.repair(box, tmp_path / "copy").findings == []
    assert (sirf_lines("ls", box), sirf_core.verify(box).findings) == (before, [])


def test_diff(box, source, tmp_path):
    copy = tmp_path / "copy"
    sirf_core.add(box, source)
    sirf_core.copy(box, copy, pack=True)
    assert sirf_json("diff", box, copy)["same"] == 5
    sirf_core.add(box, write(tmp_path, {"new": "n"}) / "new")
    sirf_core.hold(copy, "docs/a.txt", "case")
    sirf_core.rm(copy, "docs/b.txt", "r")
    assert [
        (f["name"], f["status"], f["detail"])
        for f in sirf_json("diff", box, copy, code=1)["findings"]
    ] == [
        ("docs/a.txt", "differs", "holds: none in A, case in B"),
        ("docs/b.txt", "differs", "removed in B only"),
        ("new", "only in A", "version 1"),
    ]


LEFTOVER = "01900000-0000-7000-8000-000000000001"


@every_store
def test_gc_removes_only_our_old_leftovers_and_only_on_request(box, source):
    sirf_core.add(box, source)
    with tampering(box) as store:
        store.put(LEFTOVER, b"half")
        store.put("notes.txt", b"someone's")

    def statuses(**options):
        return {item.key: item.status for item in sirf_core.gc(box, **options).leftovers}

    assert statuses(delete=True) == {LEFTOVER: "too recent", "notes.txt": "foreign"}
    assert statuses(grace="0") == {LEFTOVER: "removable", "notes.txt": "foreign"}
    assert statuses(grace="0", delete=True)[LEFTOVER] == "removed"
    assert statuses() == {"notes.txt": "foreign"}
    assert sirf_core.verify(box).ok == 3


@pytest.mark.parametrize("box", ["folder", "swift", "cdmi", "s3"], indirect=True)
def test_gc_spares_what_a_running_writer_has_yet_to_commit(box, source):
    sirf_core.init(box)
    outcomes = []

    def clean():
        try:
            outcomes.append(sirf_core.gc(box, delete=True, grace="0").leftovers)
        except Conflict as refusal:
            outcomes.append(str(refusal))

    cleaner = threading.Thread(target=clean)

    def when_all_are_stored(progress):
        if progress.objects_done == 3:
            cleaner.start()
            cleaner.join(1)

    sirf_core.add(box, source, progress=when_all_are_stored, jobs=1)
    cleaner.join()
    assert outcomes == [[]] or "another writer is at work" in outcomes[0]
    assert sirf_core.verify(box).ok == 3
