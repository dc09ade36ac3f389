"""No parity outlives bytes that it could bring back, unless it may be needed and that is said."""

import shutil
from pathlib import Path

import pytest

import sirf_core
from sirf_core.container import erasure
from sirf_core.container.parity import program
from sirf_core.model.identifiers import new_identifier
from sirf_core.transfer.parity.upkeep import Upkeep
from tests import cloud
from tests.boxes import content, entry, flip, found, keys, lose, noise, snapshot, write
from tests.core.container.faults import Crash
from tests.misfortune import nearly_full
from tests.protecting import check_all_is_covered, groups, stock_repair_all

pytestmark = pytest.mark.usefixtures("small_groups")
SECRET = noise(20_000, 9)
FILES = {"big": noise(700_000), "medium": noise(200_000, 1), "secret": SECRET}


@pytest.fixture
def docs(tmp_path):
    return write(tmp_path / "docs", FILES)


def can_be_brought_back(box):
    shutil.rmtree(twin := Path(f"{box}-twin"), ignore_errors=True)
    stock_repair_all(shutil.copytree(box, twin))
    return any(SECRET in path.read_bytes() for path in twin.iterdir() if path.is_file())


def remove_from_an_open_container(box):
    with sirf_core.keep_open(box) as kept:
        return kept.remove(kept.lookup("docs/secret"), "asked for")


def follow_a_removal(box):
    sirf_core.copy(box, other := f"{box}-other")
    sirf_core.rm(other, "docs/secret", "asked for")
    return sirf_core.copy(other, box, removals=True)


def rm(box):
    return sirf_core.rm(box, "docs/secret", "asked for")


WAYS = [rm, remove_from_an_open_container, follow_a_removal, sirf_core.destroy]


def test_deleting_the_object_alone_would_not_do(box, docs):
    sirf_core.add(box, docs, parity="5%")
    lose(box, "docs/secret")
    assert can_be_brought_back(box)


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_erasing_erases_parity_and_protects_the_rest(box, docs, way, pack):
    sirf_core.add(box, docs, parity="100%", pack=pack)
    assert way(box).findings == []
    assert not can_be_brought_back(box)
    if way is sirf_core.destroy:
        assert groups(box) == {}
        return
    check_all_is_covered(box)
    flip(box, "docs/big")
    assert [r.source for r in sirf_core.repair(box).repaired] == ["its parity"]
    assert sirf_core.gc(box, grace="0").leftovers == []


@pytest.mark.parametrize("way", WAYS)
def test_a_missing_par2_blocks_no_erasure(box, docs, way, monkeypatch):
    sirf_core.add(box, docs, parity="5%")
    with monkeypatch.context() as patch:
        patch.setattr(program, "find", lambda: None)
        result = way(box)
    assert (result.findings, groups(box)) == ([], {})
    assert not can_be_brought_back(box)
    if way is not sirf_core.destroy:
        assert "par2, which was not found" in result.notes[-1]
        assert "2 stored objects" in sirf_core.verify(box).notes[-1]
        sirf_core.add(box, docs / "big")
        check_all_is_covered(box)


def test_gc_finishes_an_erasure_that_was_cut_off(box, docs, monkeypatch):
    def die(*_):
        raise Crash

    sirf_core.add(box, docs, parity="5%")
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(Upkeep, "erase_what_is_removed", die)
        rm(box)
    assert sirf_core.gc(box, delete=True, grace="0").findings == []
    assert not can_be_brought_back(box)
    check_all_is_covered(box)


def test_parity_that_was_never_committed_is_erased_too(box, docs, tmp_path):
    sirf_core.add(box, docs, parity="5%")
    (key,) = groups(box)
    shutil.copy(Path(box, key), Path(box, f"parity-{new_identifier()}.par2"))
    assert len(groups(box)) == 2
    assert rm(box).findings == []
    assert not can_be_brought_back(box)


def test_damage_that_nobody_knew_of_is_mended_before_its_parity_goes(box, docs):
    sirf_core.add(box, docs, parity="3%")  # too little for the damage and the secret together
    with Path(box, entry(box, "docs/big").key).open("r+b") as file:
        file.write(bytes(20_000))
    result = rm(box)
    assert result.findings == [] and "mended from parity: docs/big" in result.notes[-1]
    assert content(box, "docs/big") == FILES["big"]
    assert not can_be_brought_back(box)
    check_all_is_covered(box)


def test_what_cannot_be_mended_now_keeps_its_parity_and_all_that_it_needs(box, docs, monkeypatch):
    sirf_core.add(box, docs, parity="3%")
    (key,), secret = groups(box), entry(box, "docs/secret").key
    with Path(box, entry(box, "docs/big").key).open("r+b") as file:
        file.write(bytes(20_000))
    with monkeypatch.context() as patch:
        patch.setattr(program, "find", lambda: None)
        result = rm(box)
        assert {(key, "conflict"), (secret, "conflict")} <= set(found(result))
        assert "last way to mend docs/big" in str(result.findings)
        sirf_core.gc(box, delete=True, grace="0")
        assert sirf_core.parity(box, "none").exit_code == 1
        assert {key, secret} <= set(keys(box))
    assert sirf_core.repair(box).findings == rm(box).findings == []
    assert content(box, "docs/big") == FILES["big"]
    assert not can_be_brought_back(box)


def test_parity_stays_for_a_file_beyond_reach_until_that_is_written_off(box, docs):
    sirf_core.add(box, docs, parity="5%")
    (key,), secret = groups(box), entry(box, "docs/secret").key
    lose(box, "docs/medium")
    assert (key, "conflict") in found(rm(box))
    assert key in keys(box) and secret not in keys(box)
    sirf_core.recover(box, "docs/medium", write_off=True)
    assert rm(box).findings == []
    assert list(groups(box).values()) == [{entry(box, "docs/big").key}]


def test_the_door_itself_keeps_parity_that_a_file_may_need(box, docs):
    sirf_core.add(box, docs, parity="5%")
    (key,) = groups(box)
    flip(box, "docs/big")
    with sirf_core.keep_open(box) as kept:
        plan = erasure.plan_erasure(kept._state.container, [key], leaving=[key])
    assert plan.keys == [] and "docs/big" in plan.kept[key]


def test_members_that_are_offline_keep_the_parity_until_it_is_dropped(tmp_path, docs, monkeypatch):
    cloud.install(monkeypatch)
    sirf_core.add(box := f"cloud:{tmp_path}/box", docs, parity="5%")
    (key,) = groups(box)
    with cloud.changing(tmp_path / "box") as traits:
        traits.cold.append(entry(box, "docs/medium").key)
    (finding,) = rm(box).findings
    assert finding.name == key and "docs/medium, which cannot be checked" in finding.detail
    assert sirf_core.parity(box, "none").findings == []
    assert not any(key.endswith(".par2") for key in keys(box))


@pytest.mark.parametrize("free", [0, 3000, 12_000])
def test_a_full_disk_blocks_no_erasure(box, docs, free):
    sirf_core.add(box, docs, parity="10%")
    with nearly_full(box, free):
        assert sirf_core.rm(box, ["docs/secret", "docs/medium"], "asked for").findings == []
    assert not can_be_brought_back(box)
    check_all_is_covered(box)


def test_a_held_file_keeps_its_parity_and_a_renamed_one_shares_it(box, docs):
    sirf_core.add(box, docs, parity="5%")
    sirf_core.hold(box, "docs/big", "case")
    (docs / "medium").rename(docs / "moved")
    before = groups(box)
    assert sirf_core.add(box, docs).moved == 1
    sirf_core.rm(box, "docs/medium", "the old name")
    assert groups(box) == before
    assert rm(box).findings == []
    check_all_is_covered(box)
    assert not any(SECRET in data for data in snapshot(box).values())
