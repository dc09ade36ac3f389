"""Parity covers ciphertext, so it gives nothing away, and mends without the key."""

import shutil
from contextlib import nullcontext, suppress

import pytest

import sirf_core
from sirf_core.errors import NoKey
from tests import cloud
from tests.boxes import content, entry, found, noise, replace, snapshot, write
from tests.core.container.faults import Crash, FaultyStore
from tests.encrypting import Key, audit, without_key
from tests.protecting import (
    check_all_is_covered,
    covered_in,
    groups,
    in_turn,
    spoil_key,
    stock_repair_all,
)
from tests.support import sirf

pytestmark = pytest.mark.usefixtures("small_groups")
FILES = {"big": noise(700_000), "medium": noise(200_000, 1), "small": noise(20_000, 2)}


@pytest.fixture
def keys(box, tmp_path, age_key):
    """Fill the box, and return the stored object of each file."""
    docs = write(tmp_path / "docs", FILES)
    assert sirf_core.add(box, docs, parity="5%", encrypt_to=age_key.recipient).findings == []
    return {name: entry(box, f"docs/{name}").key for name in FILES}


@pytest.mark.parametrize(
    ("box", "has_key"),
    [
        *(("folder", False), ("folder", True)),
        *in_turn(("tape", False), ("swift", False), ("swift", True)),
    ],
    indirect=["box"],
)
def test_a_flipped_bit_and_a_lost_object_are_mended(box, keys, has_key):
    good = snapshot(box)
    spoil_key(box, keys["big"], 30, 1)  # in the header, without which none of it can be decrypted
    replace(box, keys["small"], None)
    assert (sirf_core.verify if has_key else audit)(box).within_reach == 2
    with nullcontext() if has_key else without_key():
        assert len(sirf_core.repair(box, dry_run=True).repaired) == 2
        result = sirf_core.repair(box)
    assert (len(result.repaired), result.findings, result.ciphertext) == (2, [], not has_key)
    assert all(snapshot(box)[key] == good[key] for key in keys.values())
    assert audit(box, budget="1").findings == sirf_core.verify(box).findings == []


def test_stock_par2_needs_no_key_and_parity_shows_nothing(box, tmp_path, age_key):
    docs = write(tmp_path / "docs", {"a telling name": b"a telling text", "empty": b""})
    sirf_core.add(box, docs, parity="100%", encrypt_to=age_key.recipient)
    good = snapshot(box)
    assert not any(b"telling" in data for data in good.values())
    for name in ("a telling name", "empty"):
        replace(box, entry(box, f"docs/{name}").key, None)
    twin = shutil.copytree(box, tmp_path / "twin")
    assert stock_repair_all(twin) and audit(twin).findings == []
    said = sirf("repair", box, env={"SIRF_IDENTITY": ""})
    assert "encrypted objects ok; repaired 2; 0 left" in said.stdout


def test_an_object_larger_than_a_group(box, tmp_path, age_key):
    film = write(tmp_path, {"film": noise(2_500_000)}) / "film"
    sirf_core.add(box, film, parity="5%", encrypt_to=age_key.recipient)
    spoil_key(box, entry(box, "film").key, (1 << 20) - 5000, 10_000)
    with without_key():
        assert sirf_core.repair(box).findings == []
    assert len(groups(box)) == 3 and content(box, "film") == film.read_bytes()


def test_without_the_key_what_parity_cannot_do_is_said_and_changes_nothing(box, keys, tmp_path):
    replace(box, keys["medium"], None)
    spoil_key(box, "catalog.json", 300, 1)
    before = snapshot(box)
    assert audit(box).beyond_reach == 2
    with without_key():
        details = {finding.name: finding.detail for finding in sirf_core.repair(box).findings}
        with pytest.raises(NoKey):
            sirf_core.repair(box, tmp_path / "other")
    with Key(tmp_path / "wrong").in_use(), pytest.raises(NoKey):
        sirf_core.repair(box)
    assert "beyond the reach" in details.pop(keys["medium"])
    assert "no parity covers it" in details.pop("catalog.json")
    assert snapshot(box) == before and not details


def test_what_was_removed_is_never_brought_back(box, keys):
    ((old, _),), before = groups(box).items(), snapshot(box)
    sirf_core.rm(box, "docs/small", "asked for")
    replace(box, old, before[old])  # as if the store had not let go of it
    spoil_key(box, keys["big"], 5000, 1)
    with without_key():
        assert [item.name for item in sirf_core.repair(box).repaired] == [keys["big"]]
    assert keys["small"] not in snapshot(box)


def test_a_file_that_a_copy_mends_is_other_ciphertext_and_gets_new_parity(box, keys, tmp_path):
    sirf_core.copy(box, other := tmp_path / "other")
    replace(box, keys["medium"], None)
    spoil_key(box, keys["big"], 5000, 1)
    assert found(sirf_core.verify(box)) == [("docs/big", "damaged"), ("docs/medium", "missing")]
    assert sirf_core.copy(other, box).mended == 2
    check_all_is_covered(box)
    assert keys["big"] not in {*snapshot(box), *covered_in(snapshot(box))}
    spoil_key(box, entry(box, "docs/medium").key, 5000, 1)
    with without_key():
        assert sirf_core.repair(box).findings == []
    assert audit(box).findings == sirf_core.verify(box).findings == []


@pytest.mark.parametrize("careless", in_turn(True, False, True)[:2])
def test_a_repair_without_the_key_that_is_stopped_anywhere(box, keys, tmp_path, careless):
    spoil_key(box, keys["big"], 5000, 1)
    saved = shutil.copytree(box, tmp_path / "saved")
    with without_key():
        with FaultyStore(box, careless=careless) as counting:
            sirf_core.repair(counting)
        changing = [stop for stop, (changes, _) in enumerate(counting._kinds, 1) if changes]
        assert changing and counting.is_durable
        for point in ((stop, moment) for stop in changing for moment in ("half", "after")):
            shutil.rmtree(box)
            shutil.copytree(saved, box)
            with FaultyStore(box, *point, careless=careless) as faulty, suppress(Crash):
                sirf_core.repair(faulty)
            with FaultyStore(box, careless=careless) as fresh:
                assert sirf_core.repair(fresh).findings == [], point
            assert audit(box).findings == [], point


def test_a_mending_add_leaves_the_rest_of_the_group_protected(box, keys, tmp_path):
    spoil_key(box, keys["big"], 1000, 10)
    sirf_core.verify(box)
    assert sirf_core.add(box, tmp_path / "docs").mended == 1
    assert not any("parity" in note for note in sirf_core.verify(box).notes)
    spoil_key(box, keys["small"], 1000, 10)
    assert sirf_core.repair(box).findings == []


def test_a_check_tells_of_parity_that_outlived_a_removal(box, keys):
    def is_told():
        return any("bring back" in note for note in sirf_core.verify(box).notes)

    replace(box, keys["big"], None)
    assert not is_told()
    assert sirf_core.rm(box, "docs/small", "asked for").exit_code == 1
    sirf_core.recover(box, "docs/big", write_off=True)
    assert is_told()
    sirf_core.parity(box)
    assert not is_told()


@pytest.mark.parametrize("box", ["swift"], indirect=True)
@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("key", ["clear", "with the key", "without"])
def test_swift_is_given_no_cause_to_quarantine_what_parity_needs(
    box, swift, tmp_path, age_key, pack, key
):
    """The file is far larger than its parity, and the bit flips on the disk of the only replica."""
    recipients = () if key == "clear" else age_key.recipient
    docs = write(tmp_path / "docs", FILES)
    sirf_core.add(box, docs, parity="10%", pack=pack, encrypt_to=recipients)
    name, big = box.removeprefix("swift://").partition("?")[0], entry(box, "docs/big")
    parity = next(each for each, names in groups(box).items() if big.key in names)
    swift.flip_byte(name, big.key, (big.offset or 0) + 300_000)
    swift.flip_byte(name, parity, 20_000)
    if key != "without":
        assert sirf_core.get(box, to=tmp_path / "out").findings == []
    with without_key() if key == "without" else nullcontext():
        assert sirf_core.verify(box).within_reach == 1
        assert "its parity" in {repair.source for repair in sirf_core.repair(box).repaired}
    assert content(box, "docs/big") == FILES["big"]


def test_without_the_key_cold_parity_is_not_called_absent(tmp_path, age_key, monkeypatch):
    cloud.install(monkeypatch)
    box, docs = f"cloud:{tmp_path}/box", write(tmp_path / "docs", FILES)
    sirf_core.add(box, docs, parity="5%", encrypt_to=age_key.recipient)
    spoil_key(box, key := entry(box, "docs/small").key, 1000, 10)
    parity = list(groups(box))
    with cloud.changing(tmp_path / "box") as traits:
        traits.cold += parity
    with without_key():
        for result in (sirf_core.verify(box), sirf_core.repair(box)):
            (finding,) = (f for f in result.findings if f.condition)
            assert "some parity cannot be read" in finding.detail
        repaired = sirf_core.repair(box, restore="bulk", wait=True).repaired
    assert [repair.name for repair in repaired] == [key]


def test_recovery_knows_a_file_that_was_mended_under_another_key(box, keys, tmp_path, age_key):
    sirf_core.copy(box, two := tmp_path / "two", parity="10%", encrypt_to=age_key.recipient)
    replace(two, keys["big"], None)
    sirf_core.repair(two, box)
    shutil.rmtree(two / "log")
    (two / "catalog.json").unlink()
    sirf_core.recover(two)
    assert {e.name: content(two, e.name) for e in sirf_core.ls(two) if e.has_bytes} == {
        f"docs/{name}": data for name, data in FILES.items()
    }
