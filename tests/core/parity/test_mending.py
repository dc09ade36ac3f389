"""With no second copy, damage is mended by sirf and by stock par2, or reported and left alone."""

import shutil
import subprocess
from pathlib import Path

import pytest

import sirf_core
from sirf_core.container.parity import program
from sirf_core.store import open_store
from sirf_ltfs.format.blank import format_image
from tests import cloud
from tests.backends.ltfs.images import data_records
from tests.boxes import (
    content,
    entry,
    flip,
    found,
    lose,
    noise,
    replace,
    snapshot,
    stored,
    write,
)
from tests.misfortune import unreadable
from tests.protecting import (
    STOCK,
    check_all_is_covered,
    groups,
    in_turn,
    spoil,
    spoil_key,
    stock_repair_all,
)
from tests.support import sirf, sirf_json

pytestmark = pytest.mark.usefixtures("small_groups")
FILES = {"big": noise(700_000), "medium": noise(200_000, 1), "small": noise(30_000, 2)}
FILES |= {"tiny": b"x", "empty": b""}
DAMAGE = {
    "a flipped bit": lambda box: flip(box, "docs/big"),
    "a run": lambda box: spoil(box, "docs/big", 100_000, 40_000),
    "a lost file": lambda box: lose(box, "docs/small"),
    "a lost end": lambda box: cut(box, "docs/big", 670_000, b""),
    "an added end": lambda box: cut(box, "docs/big", 700_000, b"more"),
    "a dropped byte": lambda box: cut(box, "docs/big", 9, FILES["big"][10:]),
}


def cut(box, name, length, end):
    key = entry(box, name).key
    replace(box, key, stored(box, key)[:length] + end)


@pytest.fixture
def docs(tmp_path):
    return write(tmp_path / "docs", FILES)


def objects(box):
    return {k: v for k, v in snapshot(box).items() if not k.startswith(("log/", "catalog"))}


@pytest.mark.parametrize("damage", DAMAGE)
def test_sirf_and_stock_par2_both_mend_it(box, docs, tmp_path, damage):
    sirf_core.add(box, docs, parity="5%")
    good = objects(box)
    DAMAGE[damage](box)
    twin = shutil.copytree(box, tmp_path / "twin")
    assert stock_repair_all(twin)
    assert objects(twin).items() >= good.items()

    checked = sirf_core.verify(box)
    assert checked.exit_code == 1
    # Only par2 itself searches for slices that have moved.
    assert checked.within_reach == (damage != "a dropped byte")
    before = snapshot(box)
    assert [r.source for r in sirf_core.repair(box, dry_run=True).repaired] == ["its parity"]
    assert snapshot(box) == before
    result = sirf_core.repair(box)
    assert ([r.source for r in result.repaired], result.findings) == (["its parity"], [])
    assert objects(box) == good
    assert sirf_core.verify(box, budget="1").findings == []


@pytest.mark.parametrize(
    ("box", "pack"),
    [
        *(("folder", True), ("tape", False)),
        *in_turn(("swift", False), ("swift", True), ("s3", False)),
        *in_turn(("tape", True), ("cdmi", False), ("cdmi", True)),
    ],
    indirect=["box"],
)
def test_on_every_store(box, docs, tmp_path, pack):
    sirf_core.add(tmp_path / "first", docs)
    assert sirf_core.copy(tmp_path / "first", box, pack=pack, parity="10%").parity_bytes > 93_000
    flip(box, "docs/big")
    pack or lose(box, "docs/small")
    assert sirf_core.verify(box).within_reach == 2 - pack
    assert sirf_core.repair(box).findings == sirf_core.verify(box).findings == []
    assert {name: content(box, f"docs/{name}") for name in FILES} == FILES
    assert sirf_core.rm(box, "docs/medium", "asked for").findings == []
    check_all_is_covered(box)
    assert [item for item in sirf_core.gc(box, grace="0").leftovers if "par2" in item.key] == []
    assert sirf_core.validate(box).errors == 0


@pytest.mark.parametrize("how", ["unreadable", "garbled"])
def test_a_run_of_bad_tape_blocks(tmp_path, docs, how):
    format_image(image := tmp_path / "tape", block_size=4096)
    sirf_core.add(box := f"ltfs-image:{image}", docs, parity="5%")
    for record in data_records(image, key := entry(box, "docs/big").key)[50:58]:
        record.unlink() if how == "unreadable" else record.write_bytes(noise(4096, 7))
    assert sirf_core.verify(box).within_reach == 1
    sirf("tape", "extract", image, "--to", out := tmp_path / "out", code=1)
    (left,) = out.glob(f"{key}.damaged")
    assert left.rename(out / key).read_bytes() != FILES["big"]
    assert stock_repair_all(out) and (out / key).read_bytes() == FILES["big"]
    assert sirf_core.repair(box).findings == []
    assert content(box, "docs/big") == FILES["big"]


def test_damage_beyond_reach_is_reported_and_changes_nothing(box, docs):
    sirf_core.add(box, docs, parity="5%")
    lose(box, "docs/medium")
    before = snapshot(box)
    checked = sirf_json("verify", box, "--no-record", code=1)
    assert (checked["within_reach"], checked["beyond_reach"]) == (0, 1)
    assert "beyond the reach of parity" in checked["findings"][0]["detail"]
    result = sirf_core.repair(box)
    assert found(result) == [("docs/medium", "missing")]
    assert "beyond the reach of parity" in result.findings[0].detail
    assert snapshot(box) == before
    assert not stock_repair_all(box)


def test_a_copy_and_parity_mend_together_what_neither_can(box, docs, tmp_path):
    sirf_core.add(box, docs, parity="5%")
    sirf_core.add(other := tmp_path / "other", docs / "medium")
    lose(box, "docs/medium")
    flip(box, "docs/big")
    result = sirf_core.repair(box, other)
    assert [(r.name, r.source) for r in result.repaired] == [
        ("docs/big", "its parity"),
        ("docs/medium", str(other)),
    ]
    assert result.findings == sirf_core.verify(box).findings == []


def test_what_par2_gives_is_not_trusted(box, docs, monkeypatch):
    sirf_core.add(box, docs, parity="5%")
    flip(box, "docs/big")
    before, key = snapshot(box), entry(box, "docs/big").key
    monkeypatch.setattr(
        program, "repair", lambda folder: (folder / key).write_bytes(bytes(700_000))
    )
    (finding,) = sirf_core.repair(box).findings
    assert "what its parity gives is not right" in finding.detail
    assert snapshot(box) == before


@pytest.mark.parametrize("where", ["start", "middle", "end", "all"])
def test_damaged_parity_still_mends_and_is_made_anew(box, docs, where):
    sirf_core.add(box, docs, parity="5%")
    (key,) = groups(box)
    size = len(stored(box, key))
    if where == "all":
        replace(box, key, None)
    else:
        spoil_key(box, key, {"start": 0, "middle": size // 2, "end": size - 9000}[where], 9000)
        flip(box, "docs/big")
    assert "sirf repair makes anew" in sirf_core.verify(box).findings[-1].detail
    assert sirf_core.track(box) and sirf_core.status(copies=1).exit_code == 1
    result = sirf_core.repair(box)
    assert key in [item.name for item in result.repaired]
    assert result.findings == sirf_core.verify(box).findings == []
    assert key not in groups(box)
    check_all_is_covered(box)


def test_an_object_larger_than_a_group_is_mended_part_by_part(box, tmp_path):
    data = noise(3_500_000)
    sirf_core.add(box, write(tmp_path / "in", {"film": data}) / "film", parity="5%")
    key = entry(box, "film").key
    parts = {name: parity for parity, (name,) in groups(box).items()}
    assert set(parts) == {f"{key}@{number << 20}" for number in range(4)}
    spoil(box, "film", (1 << 20) - 30_000, 60_000)  # more than one part's parity could mend
    replace(box, parts[f"{key}@{3 << 20}"], None)

    twin = Path(shutil.copytree(box, tmp_path / "twin"))
    readme = (twin / "README.txt").read_text()
    steps = readme[readme.index("tail -c +$((START") : readme.index("Then check the bytes")]
    for start in (0, 1 << 20):
        words = {"FILE": key, "START": start, "LENGTH": 1 << 20, "par2 repair": f"{STOCK} repair"}
        script = steps.replace("parity-THAT-ONE.par2", parts[f"{key}@{start}"])
        for word, value in words.items():
            script = script.replace(word, str(value))
        subprocess.run(["sh", "-ec", script], cwd=twin, check=True, capture_output=True)
    assert (twin / key).read_bytes() == data

    assert sirf_core.verify(box).within_reach == 1
    assert sirf_core.repair(box).findings == []
    assert content(box, "film") == data
    assert len(groups(box)) == 4
    spoil(box, "film", 0, 100_000)
    assert sirf_core.verify(box).beyond_reach == 1


def test_an_empty_file_needs_no_parity_to_come_back(box, docs):
    sirf_core.add(box, docs, parity="5%")
    lose(box, "docs/empty")
    assert sirf_core.verify(box).within_reach == 1
    assert sirf_core.repair(box).findings == sirf_core.verify(box).findings == []


def test_a_finalized_container_gets_parity_and_is_mended(box, docs):
    sirf_core.add(box, docs)
    sirf_core.finalize(box)
    assert sirf_core.parity(box, "5%").protected == 4
    flip(box, "docs/big")
    assert sirf_core.repair(box).findings == []
    assert sirf_core.info(box).state == "FINALIZED"


def test_a_file_that_was_written_off_comes_back(box, docs):
    sirf_core.add(box, docs, parity="5%")
    lose(box, "docs/small")
    sirf_core.recover(box, "docs/small", write_off=True)
    assert [(r.name, r.was) for r in sirf_core.repair(box).repaired] == [("docs/small", "lost")]
    assert content(box, "docs/small") == FILES["small"]


def test_parity_outlives_the_catalog_and_the_log(box, docs):
    sirf_core.add(box, docs, parity="5%")
    shutil.rmtree(Path(box, "log"))
    replace(box, "catalog.json", None)
    sirf_core.recover(box, write_off=True)
    key = next(e.key for e in sirf_core.ls(box) if e.size == 700_000)
    spoil_key(box, key, 5, 5)
    assert sirf_core.repair(box).findings == []
    assert stored(box, key) == FILES["big"]
    assert sirf_core.info(box).parity == 5
    check_all_is_covered(box)


def test_an_object_on_a_bad_spot_moves(box, docs):
    sirf_core.add(box, docs, parity="5%")
    with unreadable({f"{box}/{entry(box, 'docs/small').key}"}):
        assert sirf_core.repair(box).findings == []
        assert content(box, "docs/small") == FILES["small"]
    sirf_core.gc(box, delete=True, grace="0")
    check_all_is_covered(box)


@pytest.mark.parametrize("pack", [False, True])
def test_a_locked_object_is_mended_beside_itself_and_locked_again(
    tmp_path, docs, monkeypatch, pack
):
    cloud.install(monkeypatch)
    sirf_core.add(box := f"cloud:{tmp_path}/box", docs, parity="5%", pack=pack)
    sirf_core.hold(box, "docs/big", "case", lock=True)
    with (tmp_path / "box" / entry(box, "docs/big").key).open("r+b") as file:
        file.seek(9000)
        file.write(b"rot")
    assert sirf_core.repair(box).findings == []
    assert content(box, "docs/big") == FILES["big"]
    with open_store(box) as store:
        assert store.protection(entry(box, "docs/big").key).holds
    check_all_is_covered(box)


def test_what_is_offline_is_restored_only_when_that_is_asked(tmp_path, docs, monkeypatch):
    cloud.install(monkeypatch)
    sirf_core.add(box := f"cloud:{tmp_path}/box", docs, parity="5%")
    flip(box, "docs/big")
    with cloud.changing(tmp_path / "box") as traits:
        traits.cold.append(key := entry(box, "docs/medium").key)
    assert "offline" in next(f for f in sirf_core.repair(box).findings if f.condition).detail
    assert cloud.CloudStore.restored == []
    assert [r.name for r in sirf_core.repair(box, restore="bulk", wait=True).repaired] == [
        "docs/big"
    ]
    assert cloud.CloudStore.restored == [key]


def test_without_par2_everything_is_still_read_and_copies_still_mend(
    box, docs, tmp_path, monkeypatch
):
    sirf_core.add(box, docs, parity="5%")
    monkeypatch.setattr(program, "find", lambda: None)
    sirf_core.copy(box, other := tmp_path / "other")
    flip(box, "docs/big")
    assert sirf_core.verify(box).within_reach == 1
    assert "par2, which was not found" in sirf_core.repair(box).findings[0].detail
    assert sirf_core.repair(box, other).findings == []
