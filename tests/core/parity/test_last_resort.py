"""Parity is of use where nothing else is left: no record, no room, or no other good copy."""

import shutil

import pytest

import sirf_core
from sirf_core.container.parity import program
from sirf_core.errors import Unsupported
from sirf_ltfs.format.blank import format_image
from tests.backends.ltfs.images import data_records
from tests.boxes import (
    catalog_key,
    content,
    entry,
    flip,
    found,
    keys,
    lose,
    noise,
    replace,
    snapshot,
    stored,
    tampering,
    write,
)
from tests.protecting import groups, in_turn, spoil
from tests.support import tree

pytestmark = pytest.mark.usefixtures("small_groups")
FILES = {f"f{number}": noise(20_000, number) for number in range(25)}


@pytest.fixture(params=["loose", "packed", "encrypted", "encrypted and packed"])
def guarded(request, box, tmp_path, age_key):
    docs = write(tmp_path / "docs", FILES)
    recipients = age_key.recipient if "encrypted" in request.param else ()
    sirf_core.add(box, docs, parity="20%", pack="packed" in request.param, encrypt_to=recipients)
    return box


def forget(box):
    for key in ("catalog.json", *keys(box, "log/")):
        replace(box, key, None)


def everything(box):
    return sorted(content(box, each.name) for each in sirf_core.ls(box) if each.has_bytes)


def test_recovery_takes_no_digest_of_bytes_that_parity_knows_to_be_wrong(guarded):
    flip(guarded, "docs/f2")
    if entry(guarded, "docs/f3").offset is None:
        lose(guarded, "docs/f3")
    forget(guarded)
    before = snapshot(guarded)
    assert "from parity" in sirf_core.recover(guarded, dry_run=True).steps[0]
    assert snapshot(guarded) == before
    sirf_core.recover(guarded)
    assert sirf_core.repair(guarded).findings == []
    assert everything(guarded) == sorted(FILES.values())


def test_so_too_for_an_object_in_parts(box, tmp_path):
    sirf_core.add(box, write(tmp_path / "docs", {"big": (data := noise(2_500_000))}), parity="5%")
    spoil(box, "docs/big", 1_200_000, 10)
    forget(box)
    sirf_core.recover(box)
    assert everything(box) == [data]


@pytest.mark.parametrize("spared", [0, 2000])
def test_what_recovery_cannot_mend_is_damaged_and_keeps_its_parity(guarded, spared):
    hurt = {entry(guarded, f"docs/f{number}").key for number in range(1, 20, 2)}
    for key in hurt:
        data = stored(guarded, key)
        replace(
            guarded, key, data[:spared] + bytes(len(data) - spared * 2) + data[len(data) - spared :]
        )
    forget(guarded)
    needed = {key for key, names in groups(guarded).items() if names & hurt}
    result = sirf_core.recover(guarded)
    reported = {f.version_id for f in result.findings if f.status == "damaged"}
    assert reported and reported <= hurt
    assert sirf_core.repair(guarded).exit_code == sirf_core.verify(guarded).exit_code == 1
    sirf_core.parity(guarded)
    sirf_core.gc(guarded, delete=True, grace="0")
    assert {k for k, names in groups(guarded).items() if names & reported} & needed
    files = [each.version_id for each in sirf_core.ls(guarded) if each.condition]
    sirf_core.recover(guarded, files, write_off=True)
    assert sirf_core.repair(guarded).findings == sirf_core.verify(guarded).findings == []


def test_recovery_waits_for_par2_only_if_it_is_needed(box, tmp_path, monkeypatch):
    sirf_core.add(box, write(tmp_path / "docs", FILES), parity="20%")
    key = entry(box, "docs/f2").key
    forget(box)
    shutil.copytree(box, tmp_path / "sound")
    replace(box, key, None)
    monkeypatch.setattr(program, "find", lambda: None)
    with pytest.raises(Unsupported, match="par2"):
        sirf_core.recover(box)
    assert sirf_core.recover(tmp_path / "sound").from_objects == len(FILES)


def test_get_and_copy_rebuild_on_the_way_and_write_nothing(guarded, tmp_path):
    flip(guarded, "docs/f2")
    sirf_core.verify(guarded)
    before = snapshot(guarded)
    got = sirf_core.get(guarded, to=tmp_path / "back")
    assert len(got.notes) == 1
    assert tree(tmp_path / "back/docs") == tree(tmp_path / "docs")
    for pack in (False, True):
        copied = sirf_core.copy(guarded, rescue := tmp_path / f"rescue{pack}", pack=pack)
        assert everything(rescue) == sorted(FILES.values())
        for result in (got, copied):
            assert (result.findings, result.files) == ([], len(FILES))
            assert any("rebuilt from its parity" in n and "docs/f2" in n for n in result.notes)
    assert snapshot(guarded) == before
    assert entry(guarded, "docs/f2").condition == "damaged"


def test_what_parity_cannot_give_is_still_reported(box, tmp_path):
    sirf_core.add(box, write(tmp_path / "docs", {"a": noise(500_000)}), parity="5%")
    lose(box, "docs/a")
    assert found(sirf_core.get(box, to=tmp_path / "back")) == [("docs/a", "missing")]
    assert found(sirf_core.copy(box, tmp_path / "copy")) == [("docs/a", "missing")]


def test_a_full_tape_gives_its_files_back(tmp_path):
    files = {f"f{number}": noise(900_000, number) for number in range(12)}
    sirf_core.add(box := tmp_path / "box", write(tmp_path / "docs", files))
    format_image(tape := tmp_path / "tape", capacity=12 << 20, block_size=16 << 10)
    assert sirf_core.copy(box, tape, span=True, parity="10%").remaining
    block = data_records(tape, entry(tape, "docs/f0").key)[3]
    block.write_bytes(bytes(block.stat().st_size))
    sirf_core.get(tape, "docs/f0", to=tmp_path / "back")
    assert (tmp_path / "back/docs/f0").read_bytes() == files["f0"]
    assert sirf_core.copy(tape, tmp_path / "rescue").findings == []
    assert content(tmp_path / "rescue", "docs/f0") == files["f0"]


def test_a_removal_keeps_what_parity_will_need_once_a_copy_has_helped(box, tmp_path):
    files = {f"f{number}": noise(50_000, number) for number in range(10)}
    sirf_core.add(box, write(tmp_path / "docs", files), parity="15%")
    sirf_core.copy(box, two := tmp_path / "two")
    for where, name in ((box, "f1"), (box, "f2"), (two, "f2")):
        lose(where, f"docs/{name}")
    doomed = entry(box, "docs/f3").key
    assert sirf_core.rm(box, "docs/f3", "asked for").exit_code == 1
    assert sirf_core.repair(box, two).findings == []
    assert content(box, "docs/f2") == files["f2"]
    assert sirf_core.rm(box, "docs/f3", "asked for").exit_code == 0
    assert doomed not in keys(box)


@pytest.fixture(params=["clear", "encrypted", "in parts"])
def beyond_reach(request, box, tmp_path, age_key):
    """Two files were recovered beyond the reach of parity. Give them as they were stored."""
    size = 1_200_000 if request.param == "in parts" else 50_000
    files = {f"f{number}": noise(size, number) for number in range(10 if size < 10**6 else 2)}
    recipients = age_key.recipient if request.param == "encrypted" else ()
    sirf_core.add(box, write(tmp_path / "docs", files), parity="15%", encrypt_to=recipients)
    good = {(key := entry(box, f"docs/{n}").key): stored(box, key) for n in ("f0", "f1")}
    for key, data in good.items():
        replace(box, key, data[:300] + bytes(len(data) - 300))
    forget(box)
    sirf_core.recover(box)
    return good


def test_nothing_passes_what_recovery_found_damaged(box, beyond_reach, tmp_path):
    before = groups(box).keys()
    for result in (
        sirf_core.copy(box, tmp_path / "copy"),
        sirf_core.get(box, to=tmp_path / "back"),
        sirf_core.verify(box, add_digests="sha512"),
        sirf_core.repair(box, tmp_path / "copy"),
        sirf_core.verify(box),
    ):
        assert {f.version_id for f in result.findings if f.condition} == beyond_reach.keys()
    assert before <= groups(box).keys()


@pytest.mark.parametrize("beyond_reach", ["clear", "encrypted"], indirect=True)
def test_its_parity_mends_it_once_it_is_within_reach(box, beyond_reach):
    first, second = beyond_reach
    replace(box, first, beyond_reach[first])
    sirf_core.repair(box)
    assert stored(box, second) == beyond_reach[second]
    sirf_core.verify(box, add_digests="sha256")
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("encrypted", [False, True])
@pytest.mark.parametrize("is_gone", [False, True])
def test_the_files_of_a_pack_are_entered_once_parity_has_mended_it(
    box, tmp_path, age_key, encrypted, is_gone
):
    recipients = age_key.recipient if encrypted else ()
    small = {f"f{number}": noise(5000, number) for number in range(10)}
    large = {f"f{number}": noise(60_000, number) for number in range(10)}
    sirf_core.add(box, write(tmp_path / "large", large), encrypt_to=recipients)
    sirf_core.add(box, write(tmp_path / "small", small), pack=True, parity="15%")
    pack, other = entry(box, "small/f0").key, entry(box, "large/f0").key
    good = stored(box, other)
    replace(box, pack, None if is_gone else stored(box, pack)[:10_000])
    replace(box, other, None)
    forget(box)
    sirf_core.recover(box)
    assert sirf_core.repair(box).exit_code == 1
    replace(box, other, good)
    sirf_core.repair(box)
    assert {name: content(box, f"small/{name}") for name in small} == small
    sirf_core.verify(box, add_digests="sha256")
    assert sirf_core.verify(box).findings == []


def test_recovery_does_not_mend_what_is_left_of_a_removed_file(box, tmp_path, age_key):
    files = {f"f{number}": noise(50_000, number) for number in range(10)}
    sirf_core.add(box, write(tmp_path / "docs", files), parity="15%", encrypt_to=age_key.recipient)
    sirf_core.copy(box, two := tmp_path / "two")
    lose(two, "docs/f1")
    good = {(key := entry(box, f"docs/{n}").key): stored(box, key) for n in ("f0", "f1")}
    for key, data in good.items():
        replace(box, key, data[:5000] + bytes(len(data) - 5000))
    first, second = good
    sirf_core.repair(box, two)
    assert (first, "conflict") in found(sirf_core.rm(box, "docs/f0", "asked for"))
    replace(box, second, good[second])
    replace(box, "catalog.json", None)
    assert sirf_core.recover(box).steps == []
    assert entry(box, "docs/f0").removed
    assert sirf_core.repair(box).findings == []
    assert sirf_core.rm(box, "docs/f0", "asked for").findings == []
    assert first not in keys(box)


@pytest.mark.parametrize(("share", "taken"), [("1%", "5%"), ("20%", "20%"), ("50%", "50%")])
def test_recovery_does_not_lower_the_share(box, tmp_path, share, taken):
    files = {f"f{number}": noise(150_000, number) for number in range(6)}
    sirf_core.add(box, write(tmp_path / "docs", files), parity=share)
    forget(box)
    assert any(f"taken to be {taken}" in note for note in sirf_core.recover(box).notes)


@pytest.mark.parametrize("box", ["tape", *in_turn("swift", "s3", "cdmi")], indirect=True)
def test_an_object_that_recovery_mends_keeps_the_name_that_it_carries(box, tmp_path):
    sirf_core.add(box, write(tmp_path / "docs", {"a": FILES["f0"]}), parity="20%")
    key = entry(box, "docs/a").key
    with tampering(box) as store:
        store.put(key, b"rot" + FILES["f0"][3:], metadata=store.get_metadata(key), atomic=True)
    for lost in (catalog_key(box), *keys(box, "log/")):
        replace(box, lost, None)
    assert "from parity" in sirf_core.recover(box).steps[0]
    assert content(box, "docs/a") == FILES["f0"]
