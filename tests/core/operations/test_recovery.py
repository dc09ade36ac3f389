"""One bad object stops only itself, and every state has a command that leads out of it."""

import json
import os
import shutil

import pytest
from msgspec.structs import replace as changed

import sirf_core
from sirf_core.errors import CatalogError, Full, Refused, Unreachable
from sirf_core.store import open_store
from tests.boxes import (
    both_stores,
    catalog_key,
    content,
    edit_catalog,
    entry,
    found,
    hand_made,
    keys,
    names,
    noise,
    replace,
    snapshot,
    stored,
    write,
)
from tests.misfortune import nearly_full, unreadable
from tests.support import ROOT, sirf, sirf_json

FILES = ["docs/a.txt", "docs/b.txt", "docs/sub/c.bin"]


def lose_with_the_catalog(box, *records):
    for key in (*records, catalog_key(box)):
        replace(box, key, None)


@both_stores
def test_a_dry_run_shows_what_recovery_then_does(box, source):
    sirf_core.add(box, source)
    sirf("recover", box, "--dry-run")
    replace(box, "README.txt", None)
    lose_with_the_catalog(box)
    before = snapshot(box)
    plan = sirf_json("recover", box, "--write-off", "--dry-run", code=1)
    assert (snapshot(box), plan["steps"]) == (before, ["write off README.txt, which is missing"])
    assert sirf_json("recover", box, "--write-off") == plan | {"dry_run": False}


def test_survivors_of_a_repack_whose_record_is_lost_are_found(box, source, tmp_path):
    sirf_core.add(box, write(source, {"empty": ""}), pack=True)
    sirf_core.rm(box, "docs/a.txt", "r")
    sirf_core.add(box, write(tmp_path / "more", {"x": "x", "y": "y"}), pack=True)
    lose_with_the_catalog(box, keys(box, "log/")[2])
    sirf_core.recover(box, write_off=True)
    sirf_core.rm(box, "more/x", "unrelated")
    sirf_core.gc(box, delete=True, grace="0")
    assert (content(box, "docs/b.txt"), content(box, "docs/empty")) == (b"bravo!", b"")
    sirf_core.rm(box, "docs/a.txt", "again")
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("pack", [False, True])
def test_bytes_overrule_the_tombstone_of_another_copy(box, source, tmp_path, pack):
    sirf_core.add(origin := tmp_path / "origin", source)
    sirf_core.copy(origin, box, pack=pack)
    sirf_core.rm(origin, "docs/a.txt", "a mistake")
    sirf_core.copy(origin, box)
    lose_with_the_catalog(box, *keys(box, "log/"))
    sirf_core.recover(box)
    sirf_core.gc(box, delete=True, grace="0")
    assert content(box, "docs/a.txt") == b"alpha"
    assert sirf_core.info(box).collection_id == sirf_core.info(origin).collection_id


def test_a_reinstatement_whose_record_is_lost_stands(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, tmp_path / "copy")
    sirf_core.rm(box, "docs/a.txt", "a mistake")
    sirf_core.reinstate(box, "docs/a.txt", tmp_path / "copy")
    lose_with_the_catalog(box, keys(box, "log/")[-1])
    sirf_core.recover(box)
    sirf_core.gc(box, delete=True, grace="0")
    assert names(box) == FILES


def test_the_objects_of_a_lost_last_commit_are_kept_whatever_their_dates(box, source):
    sirf_core.add(box, source)
    key = entry(box, "docs/a.txt").key
    os.utime(f"{box}/{key}", (0, 0))
    lose_with_the_catalog(box, keys(box, "log/")[-1])
    sirf_core.recover(box)
    sirf_core.gc(box, delete=True, grace="0")
    assert content(box, f"recovered/{key}") == b"alpha"


@both_stores
@pytest.mark.parametrize("catalog", ["kept", "lost"])
def test_damaged_records_still_protect(box, source, catalog):
    sirf_core.add(box, source)
    sirf_core.hold(box, "docs/a.txt", "case")
    sirf_core.finalize(box)
    for key in keys(box, "log/")[-2:]:
        replace(box, key, stored(box, key).replace(b"success", b"succesz"))
    if catalog == "lost":
        lose_with_the_catalog(box)
    assert sirf_core.recover(box, write_off=True).written_off == 2
    assert (sirf_core.info(box).state, sirf_core.verify(box).findings) == ("FINALIZED", [])
    assert entry(box, "docs/a.txt").active_holds == ["case"]


def test_a_retention_that_other_software_wrote_is_kept_and_named(box, source):
    sirf_core.add(box, source)
    catalog = json.loads(stored(box, "catalog.json"))
    del catalog["containerInformation"]["sirfStorage"], catalog["sirfStorageSeal"]
    info = next(o for o in catalog["objectsSet"]["objectInformation"] if "docs/a.txt" in str(o))
    info["objectRetention"] = {"retentionType": "time_period", "retentionValue": "forever"}
    replace(box, "catalog.json", json.dumps(catalog).encode())
    assert "docs/a.txt: it is retained forever" in sirf("recover", box).stdout
    assert (entry(box, "docs/a.txt").retain_until, sirf_core.verify(box).findings) == (
        "forever",
        [],
    )


@both_stores
@pytest.mark.parametrize(
    "member",
    [b"containerSpecificationVersion", b"sirfStorageSeal", b"objectLastAccessedDate", b"format"],
)
def test_no_write_seals_a_rotten_catalog(box, source, member):
    sirf_core.add(box, source)
    rotten = member[:-1] + b"_"
    old, new = (member, rotten)
    if member == b"format":  # its digit, which must not pass for a later format
        old, new = (
            (b"<format>2", b"<format>3")
            if box.startswith("ltfs")
            else (b'"format":"2', b'"format":"3')
        )
    edit_catalog(box, old, new, reseal=False)
    with pytest.raises(CatalogError, match="sirf recover"):
        sirf_core.add(box, source)
    assert sirf_core.recover(box).catalog_rebuilt
    assert new not in stored(box, catalog_key(box))
    assert sirf_core.verify(box).findings == sirf_core.validate(box).findings == []


@pytest.mark.parametrize("format", [1, 2])
def test_every_byte_of_the_magic_object_is_under_fixity(in_memory, source, format):
    box = in_memory / "folder"
    if format == 1:
        shutil.unpack_archive(ROOT / "fixtures/format-1/folder.tar.gz", in_memory, filter="data")
    else:
        sirf_core.add(box, source)
    good = (box / "magic.json").read_bytes()
    digit = good.index(b'Format": "') + 10
    flips = [(at, 1 << at % 8) for at in [*range(len(good.rstrip()) + 2), 511]]
    for at, bit in [*flips, (digit, 1), (digit, 2), (digit, 4)]:
        (box / "magic.json").write_bytes(good[:at] + bytes([good[at] ^ bit]) + good[at + 1 :])
        assert sirf_core.info(box).findings[0].name == "magic.json", (at, bit)
    for old, new in ((b"catalog.json", b"catalog.jsoo"), (b'Level": "1', b'Level": "3')):
        (box / "magic.json").write_bytes(good.replace(old, new))
        assert sirf_core.recover(box).magic_rebuilt
        assert (
            b"jsoo" not in (box / "magic.json").read_bytes(),
            sirf_core.verify(box).findings,
        ) == (True, [])


def test_the_magic_objects_other_form_is_checked_too(source, tmp_path):
    sirf_core.add(tape := f"ltfs-image:{tmp_path}/tape", source)
    with open_store(tape) as store, store.lock():
        store.set_metadata(None, {"sirfLevel": "3"})
        store.sync()
    assert found(sirf_core.verify(tape)) == [("magic.json", "damaged")]
    assert sirf_core.repair(tape).findings == sirf_core.verify(tape).findings == []


def test_litter_blocks_nothing_and_is_never_content(tmp_path, source):
    litter = {".DS_Store": "x", "Thumbs.db": "x", "._catalog.json": "x", ".Trashes/501/a": "x"}
    sirf_core.add(box := write(tmp_path / "box", litter), source)
    lose_with_the_catalog(box, keys(box, "log/")[0])
    sirf_core.recover(box, adopt=True, write_off=True)
    assert (names(box), sirf_core.gc(box).leftovers) == (FILES, [])


@pytest.mark.parametrize("role", ["salvage", "manifest", "provenance", "readme"])
def test_any_of_the_containers_own_objects_can_be_written_off(box, source, role):
    sirf_core.add(box, source, composite=True)
    replace(box, "catalog.json", stored(box, "catalog.json")[:-300])
    sirf_core.recover(box)
    replace(box, next(e.key for e in sirf_core.ls(box, own=True) if e.role == role), None)
    assert sirf_core.verify(box).exit_code == 1
    assert sirf_core.recover(box, write_off=True).written_off == 1
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("on", ["open", "read"])
def test_an_unreadable_object_stops_only_itself(box, source, tmp_path, on):
    sirf_core.add(box, source)
    sirf_core.copy(box, tmp_path / "copy")
    with unreadable({f"{box}/{entry(box, 'docs/a.txt').key}"}, on=on):
        for result in (
            sirf_core.get(box, to=tmp_path / "out"),
            sirf_core.copy(box, tmp_path / "new"),
        ):
            assert (result.files, found(result)) == (2, [("docs/a.txt", "damaged")])
        assert sirf_core.repair(box, tmp_path / "copy").findings == []
        assert (content(box, "docs/a.txt"), sirf_core.verify(box).findings) == (b"alpha", [])


def test_a_server_error_on_one_object_stops_only_that(box, source, tmp_path):
    sirf_core.add(box, source)
    with open_store(box) as store:
        real, key = store.open, entry(box, "docs/a.txt").key

        def failing(wanted, **options):
            if wanted == key:
                raise Unreachable("500 Internal Error")
            return real(wanted, **options)

        store.open = failing
        result = sirf_core.get(store, to=tmp_path / "out", jobs=1)
    assert (result.files, found(result), result.exit_code) == (2, [("docs/a.txt", "unchecked")], 3)


@pytest.mark.parametrize("key", ["catalog.json", "magic.json", "log/"])
def test_an_unreadable_catalog_magic_object_or_log_stops_no_rescue(
    box, source, tmp_path, key, monkeypatch
):
    sirf_core.add(box, source)
    real = os.scandir

    def listing(path):
        if key == "log/" and str(path).endswith("box/log"):
            raise OSError(5, "Input/output error")
        return real(path)

    monkeypatch.setattr(os, "scandir", listing)
    with unreadable({f"{box}/{key}"}):
        for result in (
            sirf_core.get(box, to=tmp_path / "out"),
            sirf_core.copy(box, tmp_path / "new"),
        ):
            assert (result.files, found(result)) == (3, [(key, "damaged")])


def test_changed_files_are_committed_as_far_as_they_fit(box, tmp_path):
    folder = write(tmp_path / "in", {f"{n}": noise(50_000, n) for n in range(10)})
    sirf_core.add(box, folder)
    write(folder, {f"{n}": noise(50_000, n + 10) for n in range(10)})
    with open_store(box) as store:
        medium = store.describe()
        store.describe = lambda: changed(medium, space=changed(medium.space, free=300_000))
        result = sirf_core.add(store, folder)
    assert (result.new_versions, result.remaining, result.exit_code) == (4, 6, 4)


@pytest.mark.parametrize("command", ["add", "copy", "composite"])
def test_a_disk_that_fills_unforeseen_keeps_what_fits_and_no_orphan(box, tmp_path, command):
    folder = write(tmp_path / "in", {f"{n}": noise(50_000, n) for n in range(10)})
    sirf_core.add(origin := tmp_path / "origin", folder)
    sirf_core.init(box)
    with nearly_full(box, 400_100):
        if command == "copy":
            result = sirf_core.copy(origin, box, jobs=1)
        else:
            result = sirf_core.add(box, folder, composite=command == "composite", jobs=1)
    assert (result.exit_code, result.files > 0) == (4, command != "composite")
    assert (len(names(box)), sirf_core.gc(box, grace="0").leftovers) == (result.files, [])
    assert sirf_core.verify(box).findings == []


def test_a_damaged_catalog_on_a_full_disk_has_a_way_out(box, source):
    sirf_core.add(box, write(source, {"large": noise(200_000)}))
    edit_catalog(box, b"docs/a.txt", b"docs/z.txt", reseal=False)
    with nearly_full(box, 0):
        with pytest.raises(Full, match="what was committed is safe"):
            sirf_core.recover(box)
        sirf_core.rm(box, "docs/large", "r")
    assert (names(box), sirf_core.verify(box).findings) == (FILES, [])


def test_recover_tells_of_a_rollback(box, source):
    sirf_core.add(box, source / "a.txt")
    older = stored(box, "catalog.json")
    sirf_core.add(box, source / "b.txt")
    sirf_core.track(box)
    replace(box, keys(box, "log/")[-1], None)
    replace(box, "catalog.json", older)
    assert "--adopt" in sirf("recover", box, code=1).stdout
    assert sirf_core.repair(box).exit_code == 1


@pytest.mark.parametrize("what", ["record", "manifest"])
def test_an_object_that_has_grown_is_read_no_further_than_its_size(box, source, tmp_path, what):
    sirf_core.add(box, source, composite=True)
    sirf_core.copy(box, tmp_path / "copy")
    key = keys(box, "log/")[-1] if what == "record" else entry(box, "docs").key
    os.truncate(f"{box}/{key}", 1 << 40 if what == "record" else 64 << 20)
    if what == "manifest":
        with pytest.raises(Refused, match="bytes that were stored"):
            sirf_core.rm(box, "docs/a.txt", "r")
    assert (
        len(sirf_core.repair(box, tmp_path / "copy").repaired),
        sirf_core.verify(box).findings,
    ) == (1, [])


def test_counts_out_of_range_are_refused_by_name(tmp_path):
    box = hand_made(tmp_path / "box", [("a", {"size": str(1 << 62)}, b"x")])
    assert "out of range" in sirf("ls", box, code=1).stderr


def test_a_pack_is_read_though_a_later_record_tells_of_one_member(box, source):
    sirf_core.add(box, source, pack=True)
    sirf_core.hold(box, "docs/a.txt", "case")
    replace(box, keys(box, "log/")[1], None)
    replace(box, "catalog.json", None)
    sirf_core.recover(box, write_off=True)
    assert names(box) == ["docs/a.txt", "docs/b.txt", "docs/sub/c.bin"]
    assert sirf_core.verify(box).findings == []


def test_a_record_that_is_written_off_is_no_fault_while_the_catalog_lags(box, source):
    sirf_core.add(box, source)
    before = stored(box, "catalog.json")
    sirf_core.verify(box)
    replace(box, keys(box, "log/")[-1], b"rotten")
    sirf_core.recover(box, write_off=True)
    replace(box, "catalog.json", before)
    assert sirf_core.add(box, write(source, {"new": "new"})).files == 1
    assert sirf_core.verify(box).findings == []


def test_a_pack_gives_back_the_member_whose_line_in_the_catalog_has_rotted(box, source):
    sirf_core.add(box, source, pack=True)
    replace(box, keys(box, "log/")[1], None)
    edit_catalog(box, b'"docs/b.txt"', b"'docs/b.txt", reseal=False)
    sirf_core.recover(box, write_off=True)
    assert content(box, "docs/b.txt") == b"bravo!"


def test_a_written_off_file_takes_all_that_can_be_read_out_of_its_pack(box, tmp_path, age_key):
    good = noise(200_000, 1)
    source = write(tmp_path / "d", {"a": good, "b": "b"})
    sirf_core.add(box, source, pack=True, encrypt_to=age_key.recipient)
    member = entry(box, "d/a")
    data = bytearray(stored(box, member.key))
    data[100_000] ^= 1
    replace(box, member.key, bytes(data))
    sirf_core.recover(box, "d/a", write_off=True)
    sirf_core.rm(box, "d/b", "asked for")
    assert member.key not in keys(box)
    sirf_core.get(box, "d/a", to=tmp_path / "out", keep_damaged=True)
    (kept,) = (path for path in (tmp_path / "out").rglob("a*") if path.is_file())
    start = (64 << 10) - member.offset
    assert kept.read_bytes() == good[:start] + bytes(64 << 10) + good[start + (64 << 10) :]


def lose_catalog_and_log(box):
    for key in (catalog_key(box), *keys(box, "log/")):
        replace(box, key, None)


@both_stores
@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("has_parity", [False, True])
@pytest.mark.parametrize("is_tracked", [False, True])
def test_damage_that_the_aid_knows_outlives_the_catalog_and_log(
    box, tmp_path, pack, has_parity, is_tracked
):
    source = write(tmp_path / "d", {"a": noise(9000, 1), "b": noise(9000, 2)})
    sirf_core.add(box, source, pack=pack, parity="5%" if has_parity else None)
    if is_tracked:
        sirf_core.track(box)
    hurt = entry(box, "d/a")
    data = bytearray(stored(box, hurt.key))
    data[(hurt.offset or 0) + 10] ^= 1
    replace(box, hurt.key, bytes(data))
    assert sirf_core.verify(box).exit_code == 1
    lose_catalog_and_log(box)
    sirf_core.recover(box)
    if is_tracked:
        sirf_core.track(box, accept=True)
    marked = {item.version_id for item in sirf_core.ls(box) if item.condition}
    assert marked == (set() if has_parity else {hurt.version_id})
    assert sirf_core.verify(box, budget="1").exit_code == (not has_parity)


@pytest.fixture
def nameless(box, tmp_path):
    """Give the name of a file that lost its name and digest while it was known to be damaged."""
    sirf_core.add(box, write(tmp_path / "d", {"a": "alpha", "b": "bravo"}))
    sirf_core.copy(box, tmp_path / "two")
    replace(box, key := entry(box, "d/a").key, b"alphA")
    sirf_core.verify(box)
    lose_catalog_and_log(box)
    sirf_core.recover(box)
    return f"recovered/{key}"


@pytest.mark.parametrize("is_tracked", [False, True])
@pytest.mark.parametrize("is_mended", [False, True])
def test_a_second_loss_keeps_damage_unless_it_was_mended(
    box, nameless, tmp_path, is_tracked, is_mended
):
    if is_tracked:
        sirf_core.track(box)
    if is_mended:
        assert sirf_core.repair(box, tmp_path / "two").findings == []
    lose_catalog_and_log(box)
    sirf_core.recover(box)
    assert [e.name for e in sirf_core.ls(box) if e.condition] == ([] if is_mended else [nameless])


def test_a_write_off_does_not_pass_a_file_without_a_digest(box, nameless, tmp_path):
    sirf_core.recover(box, nameless, write_off=True)
    result = sirf_core.get(box, nameless, to=tmp_path / "out", keep_damaged=True)
    assert [finding.status for finding in result.findings] == ["damaged"]
    assert [path.suffix for path in (tmp_path / "out").rglob("*-*")] == [".damaged"]
    assert sirf_core.repair(box, tmp_path / "two").findings == []
    assert content(box, nameless) == b"alpha"


@pytest.mark.parametrize("is_mended", [False, True])
def test_a_second_loss_does_not_pass_what_was_written_off(box, nameless, tmp_path, is_mended):
    sirf_core.recover(box, nameless, write_off=True)
    assert sirf_core.verify(box).findings == []
    if is_mended:
        sirf_core.repair(box, tmp_path / "two")
    lose_catalog_and_log(box)
    sirf_core.recover(box)
    assert [e.name for e in sirf_core.ls(box) if e.condition] == ([] if is_mended else [nameless])
