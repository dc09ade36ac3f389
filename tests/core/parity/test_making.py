"""Parity is a choice of each copy, is kept up by later writes, and costs what the work does."""

import io
import os
import random
import subprocess
import tempfile
import tracemalloc
from pathlib import Path

import pytest

import sirf_core
from sirf_core.container import layout
from sirf_core.container.parity import program, scheme
from sirf_core.container.parity.packets import ParityFile
from sirf_core.errors import Refused, Unsupported
from sirf_core.store import Space
from sirf_core.transfer.parity import plan
from sirf_ltfs.format.blank import format_image
from tests.backends.ltfs.images import data_records
from tests.boxes import entry, flip, found, keys, lose, noise, snapshot, stored, write
from tests.misfortune import nearly_full
from tests.protecting import STOCK, check_all_is_covered, covered_in, groups, in_turn, in_use
from tests.support import SIRF, sirf, sirf_json

small = pytest.mark.usefixtures("small_groups")


def files(folder, number, size):
    return write(folder, {f"{n:03}": noise(size, n) for n in range(number)})


@pytest.fixture
def par2_inputs(monkeypatch):
    """The sizes of the files that each run of par2 is given."""
    runs, create = [], program.create

    def noting(folder, names, *rest):
        assert {path.name for path in folder.iterdir()} == set(names)
        runs.append([(folder / name).stat().st_size for name in names])
        return create(folder, names, *rest)

    monkeypatch.setattr(program, "create", noting)
    return runs


def test_the_commands_as_a_user_types_them(box, source, tmp_path):
    assert "of parity" in sirf("add", box, source, "--parity", "5%").stdout
    assert "5%" in sirf("info", box).stdout
    lose(box, "docs/sub/c.bin")
    assert "within the reach of parity" in str(sirf("verify", box, code=1))
    assert "missing, from its parity" in str(sirf("repair", box))
    sirf("add", box, "-", "--name", "note", "--parity", "7%", input="from a pipe")
    check_all_is_covered(box)
    assert "nothing to do" in sirf("parity", box).stdout
    assert sirf_json("parity", box, "none", "--dry-run")["retired"] == len(groups(box)) > 0
    assert "no parity; erased" in sirf("parity", box, "none").stdout
    assert (groups(box), sirf_json("info", box)["parity"]) == ({}, None)
    sirf("copy", box, other := tmp_path / "other")
    assert "give the share" in sirf("parity", other, code=2).stderr


@pytest.mark.parametrize("share", ["5", "0.5%", "101%", "-5%", "", "five", "nan%", 5])
def test_a_wrong_share_is_refused_before_anything_is_written(box, source, share):
    with pytest.raises(Refused, match="share of parity"):
        sirf_core.add(box, source, parity=share)
    assert not os.path.exists(box)


def test_a_missing_par2_is_refused_before_anything_is_written(box, source, tmp_path, monkeypatch):
    sirf_core.add(box, source, parity="5%")
    before = snapshot(box)
    monkeypatch.setattr(program, "find", lambda: None)
    for write_to in (
        lambda: sirf_core.add(tmp_path / "new", source, parity="5%"),
        lambda: sirf_core.copy(box, tmp_path / "new", parity="5%"),
        lambda: sirf_core.add(box, source, name="again"),
        lambda: sirf_core.parity(box, "9%"),
    ):
        with pytest.raises(Unsupported, match="'parity' extra"):
            write_to()
    assert snapshot(box) == before and not (tmp_path / "new").exists()
    assert sirf_core.parity(box, "none").findings == []
    assert sirf_core.add(box, source, name="again").findings == []


def test_par2_is_found_beside_python_and_then_on_the_path(box, source, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "/usr/bin")
    assert program.find() != "/usr/bin/par2"
    monkeypatch.setattr("sys.executable", str(tmp_path / "python"))
    assert program.find() == "/usr/bin/par2"
    assert sirf_core.add(box, source, parity="5%").findings == []
    lose(box, "docs/a.txt")
    assert sirf_core.repair(box).findings == []


@pytest.mark.parametrize("script", ["echo out of luck >&2; exit 7", "touch _.vol0+1.par2"])
def test_a_par2_that_fails_costs_no_file(box, source, tmp_path, monkeypatch, script):
    (fake := tmp_path / "par2").write_text(f"#!/bin/sh\n{script}\n")
    fake.chmod(0o755)
    monkeypatch.setattr(program, "find", lambda: str(fake))
    result = sirf_core.add(box, source, parity="5%")
    assert (result.files, found(result), groups(box)) == (3, [("parity", "failed")], {})
    assert ("out of luck" in result.findings[0].detail) == ("luck" in script)


@small
def test_it_stays_with_its_copy_and_is_kept_up_by_every_write(box, source, tmp_path):
    sirf_core.add(box, source, parity="5%")
    sirf_core.copy(box, other := tmp_path / "other")
    assert (groups(other), sirf_core.info(other).parity) == ({}, None)
    assert sirf_core.diff(box, other).findings == []

    def through_an_open_container():
        with sirf_core.keep_open(box) as kept, kept.commit() as commit:
            commit.add("kept", b"through an open container")

    sirf_core.add(other, source, name="elsewhere")
    sirf_core.rm(box, "docs/a.txt", "a mistake")
    for writing in (
        lambda: sirf_core.add(box, source, name="packed", pack=True),
        lambda: sirf_core.add(box, source, name="whole", composite=True, defer_catalog=True),
        lambda: sirf_core.add_stream(box, io.BytesIO(b"a stream"), "stream"),
        lambda: sirf_core.reinstate(box, "docs/a.txt", other),
        lambda: sirf_core.copy(other, box),
        through_an_open_container,
    ):
        before = in_use(box)
        writing()
        assert in_use(box) > before
        check_all_is_covered(box)
    assert sirf_core.copy(other, box).parity_bytes == 0


@small
def test_a_configured_location_has_its_share(box, source, tmp_path, monkeypatch):
    (config := tmp_path / "config.toml").write_text(
        f'[locations.box]\nlocation = "{box}"\nparity = "12%"\n'
    )
    monkeypatch.setenv("SIRF_CONFIG", str(config))
    sirf_core.add(first := tmp_path / "first", source)
    sirf_core.copy(first, "@box")
    assert sirf_core.info(box).parity == 12
    check_all_is_covered(box)
    config.write_text(config.read_text().replace("12%", "lots"))
    with pytest.raises(Refused, match="parity"):
        sirf_core.add("@box", source)


@small
def test_groups_are_bounded_and_the_share_can_change(box, tmp_path, par2_inputs):
    sirf_core.add(box, files(tmp_path / "many", 50, 300))
    sirf_core.add(box, [files(tmp_path / "few", 7, 300_000), files(tmp_path / "one", 1, 2_500_000)])
    size = 50 * 300 + 7 * 300_000 + 2_500_000
    for share in (5, 20, 10):
        planned = sirf_core.parity(box, f"{share}%", dry_run=True)
        result = sirf_core.parity(box, f"{share}%")
        assert (result.protected, result.retired) == (planned.protected, planned.retired)
        held = sum(len(stored(box, key)) for key in groups(box))
        assert held == result.bytes_stored == sirf_core.info(box).parity_bytes
        assert size * share / 100 < held < size * share / 100 + 250_000
        check_all_is_covered(box)
    assert max(map(sum, par2_inputs)) <= 1 << 20 and max(map(len, par2_inputs)) == 20


@small
def test_small_daily_adds_gain_reach_and_cost_little(box, tmp_path, par2_inputs, monkeypatch):
    monkeypatch.setattr(plan, "_SMALL_GROUP", 0)
    monkeypatch.setattr(scheme, "GROUP_MEMBERS", 1000)
    sirf_core.add(box, files(tmp_path / "old", 4, 1 << 20), parity="10%")
    old, par2_inputs[:] = groups(box), []
    for day in range(24):
        sirf_core.add_stream(box, io.BytesIO(noise(10_000, day)), f"day {day}")
    assert groups(box).items() >= old.items() and len(groups(box)) <= len(old) + 4
    assert sum(map(sum, par2_inputs)) < 5 * 24 * 10_000
    assert len(stored(box, "catalog.json").split(entry(box, "day 0").key.encode())) < 8
    lose(box, "day 0")  # of which its own day's parity could have mended a fifth
    flip(box, "day 23")
    assert sirf_core.repair(box).findings == []


@small
def test_an_add_to_a_large_container_looks_only_at_what_is_new(box, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "LARGE_CATALOG", 0)
    sirf_core.add(box, files(tmp_path / "old", 60, 100), parity="5%")
    looked_at, is_coverable = [], plan.is_coverable
    monkeypatch.setattr(
        plan, "is_coverable", lambda e, s: looked_at.append(e.name) or is_coverable(e, s)
    )
    for name in ("one", "two"):
        sirf_core.add_stream(box, io.BytesIO(b"new"), name, defer_catalog=True)
    assert set(looked_at) == {"one", "two"}
    check_all_is_covered(box)


@small
@pytest.mark.parametrize("size", [1000, 2_500_000])
def test_only_bytes_that_are_proven_good_get_parity(box, tmp_path, size):
    sirf_core.add(box, write(tmp_path / "docs", {"bad": noise(size), "good": "fine"}))
    flip(box, "docs/bad")
    assert found(sirf_core.parity(box, "5%")) == [("docs/bad", "damaged")]
    assert covered_in(snapshot(box)) == {entry(box, "docs/good").key}
    assert entry(box, "docs/bad").condition == "damaged"
    assert sirf_core.add(box, tmp_path / "docs").mended == 1
    check_all_is_covered(box)


@pytest.mark.parametrize("trouble", [None, "rot", "a change while par2 runs", "stock"])
def test_a_large_group_in_a_folder_is_read_where_it_lies(
    tmp_path, quick_par2, monkeypatch, trouble
):
    box, create, sources = tmp_path / "odd * box", program.create, []
    sirf_core.add(box, files(tmp_path / "docs", 2, 2_500_000))
    path = box / entry(box, "docs/000").key

    def creating(source, *rest):
        sources.append(source)
        if source != box or trouble != "a change while par2 runs":
            return create(source, *rest)
        good = path.rename(tmp_path / "good")
        path.write_bytes(bytes(2_500_000))
        made = create(source, *rest)
        good.rename(path)
        return made

    monkeypatch.setattr(program, "create", creating)
    if trouble == "stock":
        monkeypatch.setattr(program, "find", lambda: STOCK)
    if trouble == "rot":
        flip(box, "docs/000")
    assert sirf_core.parity(box, "5%").protected == 2 - (trouble == "rot")
    assert sources[0] == box and len(sources) == (1 if trouble in (None, "stock") else 2)
    flip(box, "docs/001")
    assert [item.name for item in sirf_core.repair(box).repaired] == ["docs/001"]


@small
def test_a_disk_that_fills_up_keeps_the_files_and_says_what_is_left(box, tmp_path):
    sirf_core.add(box, files(tmp_path / "docs", 3, 900_000))
    with nearly_full(box, 150_000):
        result = sirf_core.parity(box, "10%")
    assert (found(result), result.protected, result.unprotected) == ([("parity", "failed")], 1, 2)
    assert sirf_core.gc(box, grace="0").leftovers == []
    assert sirf_core.parity(box).protected == 2


@small
def test_a_budget_counts_parity_like_files(box, tmp_path):
    sirf_core.add(box, files(tmp_path / "docs", 4, 1 << 20), parity="100%")
    assert sirf_core.verify(box, budget="1M").bytes_transferred < 3 << 20


@small
@pytest.mark.parametrize("number", [1, 3])
def test_on_tape_it_lies_well_away_from_its_group(tmp_path, number):
    format_image(image := tmp_path / "tape", block_size=4096)
    sirf_core.add(
        box := f"ltfs-image:{image}", files(tmp_path / "docs", number, 1 << 20), parity="5%"
    )

    def blocks(key):
        return [int(path.name.split("_")[1]) for path in data_records(image, key)]

    assert len(groups(box)) == number
    for key, (member,) in groups(box).items():
        assert (min(blocks(key)) - max(blocks(member))) * 4096 >= (1 << 20) // 8
    assert sirf_core.gc(box, grace="0").leftovers == []


@small
@pytest.mark.parametrize("pack", [False, True])
def test_spanning_counts_it(box, tmp_path, pack, monkeypatch):
    monkeypatch.setattr(scheme, "GROUP_BYTES", 4 << 20)
    sirf_core.add(box, files(tmp_path / "docs", 30, 200_000))
    for number in range(8):
        format_image(tmp_path / f"lib/SET00{number}", serial=f"SET00{number}", capacity=4_000_000)
    library, options = f"ltfs-image:{tmp_path}/lib", {"span": True, "pack": pack}
    without = sirf_core.copy(box, library, dry_run=True, **options).tapes_needed
    needed = sirf_core.copy(box, library, dry_run=True, parity="50%", **options).tapes_needed
    result = sirf_core.copy(box, library, parity="50%", **options)
    assert (result.findings, result.files, len(result.cartridges)) == ([], 30, needed)
    assert needed > without
    for name in result.cartridges:
        check_all_is_covered(f"{library}/{name}")


def test_the_room_that_is_set_aside_is_enough_for_any_group(quick_par2, tmp_path):
    chance, space = random.Random(1), Space(free=0, capacity=0)
    for number, largest, share in [
        (1000, 9, 1),
        (300, 9000, 5),
        (3, 9_000_000, 1),
        (40, 99_000, 100),
    ]:
        sizes = [chance.randint(1, largest) for _ in range(number)]
        docs = write(tmp_path / f"docs{number}", {str(n): bytes(s) for n, s in enumerate(sizes)})
        result = sirf_core.add(tmp_path / f"box{number}", docs, parity=f"{share}%")
        how = scheme.Scheme(share, scheme.LEAST)
        assert (
            0
            < result.parity_bytes
            <= how.reserve(space) + sum(how.cost(space, size, alone=True) for size in sizes)
        )


@small
def test_no_par2_file_can_name_a_path_or_break_its_reader(box, source, tmp_path):
    sirf_core.add(box, source, parity="5%")
    good, chance = stored(box, *groups(box)), random.Random(0)
    for _ in range(100):
        start = chance.randrange(len(good))
        data = good[:start] + chance.randbytes(chance.randrange(99)) + good[start + 50 :]
        assert len(ParityFile(io.BytesIO(data)).members) == 3
    write(tmp_path / "evil", {"sub/name": "text"})
    with program.create(tmp_path / "evil", ["sub/name"], 4, 1, tmp_path).open("rb") as file:
        assert ParityFile(file).members == {}


@small
def test_scratch_is_private_and_what_a_killed_run_left_is_removed(
    box, source, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    write(tmp_path / "scratch/sirf-parity-killed", {"copy": "of a file"})
    with program.scratch_folder() as in_use_now:
        (in_use_now / "copy").touch()
        sirf_core.add(box, source, parity="5%")
        assert list(Path(tempfile.gettempdir()).iterdir()) == [in_use_now]
        assert in_use_now.stat().st_mode & 0o077 == 0
    assert any(key.endswith(".par2") for key in keys(box))


def test_no_group_or_object_is_held_in_memory(box, tmp_path, quick_par2, monkeypatch):
    monkeypatch.setattr(scheme, "GROUP_BYTES", 30 << 20)
    docs = write(tmp_path / "docs", {"whole": noise(28 << 20), "in parts": noise(40 << 20, 1)})
    sirf_core.add(box, docs)
    tracemalloc.start()
    try:
        assert sirf_core.parity(box, "5%").protected == 2
        for name in ("whole", "in parts"):
            with Path(box, entry(box, f"docs/{name}").key).open("r+b") as file:
                file.write(b"rot")
        assert len(sirf_core.repair(box, jobs=1).repaired) == 2
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("box", in_turn("swift", "folder", "cdmi"), indirect=True)
def test_writers_that_race_leave_every_file_with_parity(box, tmp_path, source):
    sirf_core.add(box, source, parity="5%")
    folders = [files(tmp_path / f"writer{number}", 3, 1000 + number) for number in range(3)]
    writers = [subprocess.Popen([SIRF, "add", "-q", box, folder]) for folder in folders]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    check_all_is_covered(box)
    assert sirf_core.rm(box, "docs", "asked for").findings == sirf_core.verify(box).findings == []
    check_all_is_covered(box)
