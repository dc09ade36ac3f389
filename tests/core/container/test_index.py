"""A large container's index on this machine changes no answer, only the time."""

import os
import random
import shutil
import stat
from contextlib import suppress
from pathlib import Path

import pytest

import sirf_core
from sirf_core import Identifier, Metadata
from sirf_core.container import container as container_module
from sirf_core.container import index, indexed, layout, opening
from sirf_core.errors import CatalogError, Refused
from sirf_core.fixity import plan
from tests.boxes import (
    catalog_key,
    content,
    edit_catalog,
    every_store,
    flip,
    keys,
    names,
    replace,
    stored,
    write,
)
from tests.core.container.faults import decode_each_line_once
from tests.support import sirf, sirf_json

ARK = "ark:/99999/fk4x"


@pytest.fixture(autouse=True)
def all_is_large(monkeypatch):
    monkeypatch.setattr(layout, "LARGE_CATALOG", 0)
    monkeypatch.setattr(index, "_PER_BLOCK", 2)
    monkeypatch.setattr(index, "_PER_PAGE", 3)
    monkeypatch.setattr(plan, "_FEW_OWN", 0)


@pytest.fixture
def fetches(monkeypatch):
    """The whole catalogs that have been read."""
    seen, load = [], opening.load_catalog
    monkeypatch.setattr(opening, "load_catalog", lambda c, *a: seen.append(c.name) or load(c, *a))
    return seen


@pytest.fixture
def filled(box, source):
    write(source, {f"many/{n}": f"file {n}" for n in range(30)} | {b"caf\xe9": "latin"})
    sirf_core.add(box, source)
    sirf_core.add(box, source / "a.txt", metadata=Metadata(identifiers=[Identifier("ARK", ARK)]))
    sirf_core.info(box)
    assert index_files()


def index_files():
    return sorted(Path(os.environ["SIRF_HOME"], "cache").glob("*/entries.sqlite"))


def answers(box):
    info = sirf_core.info(box)
    info.free_bytes = None
    wanted = [(), "docs/many/1", "docs/many", "*/2*", ARK, "docs/caf\udce9"]
    return info, [list(sirf_core.ls(box, some, versions=True, removed=True)) for some in wanted]


def require_same_answers(box):
    with_index = answers(box)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SIRF_CACHE_SIZE", "0")
        assert with_index == answers(box)
    return with_index


@every_store
def test_small_jobs_read_no_catalog(box, filled, tmp_path, fetches):
    assert content(box, "docs/many/7") == b"file 7"
    assert sirf_core.info(box).files == 35
    assert sirf_core.verify(box, "docs/a.txt").ok == 1
    if not box.startswith("ltfs"):
        assert sirf_core.verify(box, budget="20").exit_code == 0
        assert sirf_core.add(box, write(tmp_path / "d", {"x": "x"}), defer_catalog=True).files == 1
        assert content(box, "d/x") == b"x"
        assert sirf_core.info(box).catalog_behind == 4
    assert fetches == []
    require_same_answers(box)


@every_store
def test_it_follows_what_another_machine_commits(box, filled, source, tmp_path, fetches):
    for work in (
        lambda: sirf_core.add(box, write(source, {"many/1": "changed", "new": "new"})),
        lambda: sirf_core.hold(box, "docs/many/2", "case"),
        lambda: sirf_core.verify(box, record=True),
        lambda: sirf_core.rm(box, "docs/many/11", "asked for"),
        lambda: sirf_core.add(box, write(tmp_path / "d", {"x": "x"}), composite=True),
        lambda: flip(box, "docs/many/12") or sirf_core.verify(box, record=True),
        lambda: sirf_core.finalize(box),
    ):
        with pytest.MonkeyPatch.context() as elsewhere:
            elsewhere.setenv("SIRF_HOME", str(tmp_path / "another machine"))
            work()
        fetches.clear()
        sirf_core.info(box)
        assert fetches == []
        require_same_answers(box)


def test_it_is_written_again_when_much_has_changed(box, filled, source, fetches, monkeypatch):
    monkeypatch.setattr(indexed, "_FEW_RECORDS", 1)
    before = index_files()[0].read_bytes()
    sirf_core.add(box, write(source, {"one": "1"}))
    sirf_core.add(box, write(source, {"two": "2"}))
    fetches.clear()
    assert content(box, "docs/one") == b"1"
    assert fetches == []
    assert index_files()[0].read_bytes() != before
    require_same_answers(box)


def test_a_copy_with_nothing_to_do_reads_no_catalog_and_one_with_work_writes_it(
    box, filled, source, tmp_path, fetches
):
    copy = str(tmp_path / "copy")
    sirf_core.copy(box, copy)
    sirf_core.info(copy)
    sirf_core.verify(box, "docs/a.txt")
    fetches.clear()
    assert [sirf_core.copy(box, copy).files for _ in range(2)] == [0, 0]
    assert (fetches, sirf_core.info(copy).catalog_behind) == ([], 1)
    sirf_core.add(box, write(source, {"new": "new"}), defer_catalog=True)
    assert sirf_core.copy(box, copy).files == 1
    assert b"docs/new" in stored(copy, "catalog.json")
    assert sirf_core.verify(copy).findings == []


def test_no_damage_to_any_of_its_files_changes_an_answer(box, filled, monkeypatch):
    decode_each_line_once(monkeypatch)
    right, chance = require_same_answers(box), random.Random(0)
    folder = index_files()[0].parent
    files = {path: path.read_bytes() for path in sorted(folder.iterdir())}
    assert len(files) == 3
    for _ in range(150):
        shutil.rmtree(folder, ignore_errors=True)
        write(folder, {path.name: data for path, data in files.items()})
        path = chance.choices([*files], [len(data) ** 0.5 for data in files.values()])[0]
        data = bytearray(files[path])
        at = chance.choice([n for n, byte in enumerate(data) if byte])
        match chance.randrange(8):
            case 0:
                del data[at:]
            case 1:
                data[at : at + 500] = bytes(500)
            case _:
                data[at] ^= 1 << chance.randrange(8)
        path.write_bytes(data)
        assert answers(box) == right


def test_the_index_of_a_clone_that_went_another_way_is_not_believed(box, filled, source, tmp_path):
    clone = shutil.copytree(box, tmp_path / "clone")
    sirf_core.add(clone, write(tmp_path / "theirs", {"x": "x"}))
    sirf_core.add(clone, write(tmp_path / "theirs", {"y": "y"}))
    sirf_core.add(box, write(tmp_path / "ours", {"x": "x"}))
    shutil.rmtree(index_files()[0].parent)
    assert "ours/x" in names(box)
    shutil.rmtree(box)
    os.rename(clone, box)
    assert {"ours/x", "theirs/x"} & set(names(box)) == {"theirs/x"}


def test_a_rollback_is_not_covered_up(box, filled, tmp_path):
    earlier = shutil.copytree(box, tmp_path / "earlier")
    sirf_core.add(box, write(tmp_path / "d", {"x": "x"}))
    shutil.rmtree(index_files()[0].parent)
    assert "d/x" in names(box)
    shutil.rmtree(box)
    os.rename(earlier, box)
    assert "d/x" not in names(box)


@pytest.mark.parametrize(
    ("box", "after_a_commit"),
    [("folder", False), ("folder", True), ("tape", False)],
    indirect=["box"],
)
def test_a_changed_catalog_is_read(box, filled, after_a_commit):
    if after_a_commit:
        sirf_core.hold(box, "docs/a.txt", "case")
    edit_catalog(box, b"docs/many/7", b"docs/many/X", reseal=False)
    assert sirf_core.info(box).state == "ERROR"
    assert index_files() == []


def rot_unseen(box):
    """Change the catalog as a failing disk does, with no new time."""
    path = Path(box, "catalog.json")
    before = path.stat()
    path.write_bytes(path.read_bytes().replace(b"docs/many/7", b"docs/many/X"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_budget_gets_round_to_a_catalog_that_the_index_hides(box, filled):
    rot_unseen(box)
    nights = [sirf_core.verify(box, budget="1/3") for _ in range(6)]
    codes = [night.exit_code for night in nights]
    assert codes == sorted(codes)
    assert (codes[0], codes[3]) == (0, 1)
    assert "catalog" in nights[-1].findings[0].detail


def test_a_check_that_meets_the_rot_when_it_writes_is_red(box, filled, monkeypatch):
    monkeypatch.setattr(container_module, "_LAG", 0)
    rot_unseen(box)
    assert [f.name for f in sirf_core.verify(box, "docs/a.txt").findings] == ["catalog.json"]


@pytest.mark.parametrize("meeting", [sirf_core.verify, sirf_core.finalize])
def test_it_hides_no_rot_that_another_command_has_met(box, filled, source, meeting):
    sirf_core.track(box)
    rot_unseen(box)
    with suppress(CatalogError):
        meeting(box)
    assert sirf_core.status().exit_code == 1
    assert sirf_core.verify(box, "docs/a.txt").exit_code == sirf_core.status().exit_code == 1
    with pytest.raises(CatalogError):
        sirf_core.add(box, write(source, {"new": "new"}), defer_catalog=True)


def test_it_is_never_evidence(box, filled, source, tmp_path):
    copy = str(tmp_path / "copy")
    sirf_core.copy(box, copy)
    sirf_core.add(copy, write(source, {"new": "new"}))
    rot_unseen(box)
    rotten = stored(box, "catalog.json")
    assert sirf_core.info(box).findings == []
    folder = index_files()[0].parent
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    for work in (
        lambda: sirf_core.rm(box, "docs/a.txt", "asked for"),
        lambda: sirf_core.gc(box, delete=True),
        lambda: sirf_core.update_catalog(box),
        lambda: sirf_core.copy(copy, box),
    ):
        write(folder, files)
        with pytest.raises(CatalogError, match="sirf recover"):
            work()
    assert stored(box, "catalog.json") == rotten
    assert sirf_core.verify(box).exit_code == 1


def test_what_a_forged_catalog_put_into_it_goes_with_recovery(box, filled, tmp_path):
    edit_catalog(box, b"docs/many/7", b"docs/many/X", reseal=True)
    assert "docs/many/X" in names(box)
    with pytest.MonkeyPatch.context() as elsewhere:
        elsewhere.setenv("SIRF_HOME", str(tmp_path / "another machine"))
        assert sirf_core.recover(box).catalog_rebuilt
    assert "docs/many/X" not in names(box)


def test_it_is_private_and_bounded(box, filled, tmp_path, monkeypatch):
    (first,) = index_files()
    modes = {stat.S_IMODE(path.stat().st_mode) for path in first.parent.iterdir()}
    assert (modes, stat.S_IMODE(first.parent.stat().st_mode)) == ({0o600}, 0o700)
    monkeypatch.setenv("SIRF_CACHE_SIZE", str(int(first.stat().st_size * 2.5)))
    stranger = write(first.parent.parent / "not ours", {"x": bytes(10**6)})
    for name in ("second", "third"):
        sirf_core.info(box)
        sirf_core.info(shutil.copytree(box, tmp_path / name))
    assert len(index_files()) == 2
    assert first.exists()
    assert (stranger / "x").exists()


def test_a_cache_that_cannot_be_written_stops_nothing(box, source):
    sirf_core.add(box, source)
    write(os.environ["SIRF_HOME"], {"cache": "a file in its way"})
    assert content(box, "docs/a.txt") == b"alpha"


@every_store
def test_a_deferred_add_is_whole_without_the_catalog(box, filled, tmp_path):
    before = stored(box, catalog_key(box))
    sirf("add", box, write(tmp_path / "d", {"x": "x"}), "--defer-catalog")
    lag = 0 if box.startswith("ltfs") else 2
    assert (stored(box, catalog_key(box)) == before) == bool(lag)
    assert ("2 commits behind" in sirf("info", box).stdout) == bool(lag)
    assert sirf("cat", box, "d/x").stdout == "x"
    assert sirf_core.gc(box, grace="0").leftovers == []
    records = keys(box, "log/")
    assert sirf_json("catalog", box)["commits"] == lag
    assert b"d/x" in stored(box, catalog_key(box))
    assert (keys(box, "log/"), sirf_core.info(box).catalog_behind) == (records, 0)
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("which", [slice(-1, None), slice(-2, -1), slice(None)])
def test_lost_records_make_no_leftovers_of_a_deferred_add(box, filled, tmp_path, which):
    sirf_core.add(box, write(tmp_path / "d", {"x": "only here"}), defer_catalog=True)
    for key in keys(box, "log/")[which]:
        replace(box, key, None)
    sirf_core.verify(box)
    with suppress(CatalogError, Refused):
        sirf_core.gc(box, delete=True, grace="0")
    sirf_core.recover(box, write_off=True)
    sirf_core.gc(box, delete=True, grace="0")
    assert b"only here" in [content(box, name) for name in names(box)]


def test_a_deferred_add_mends_and_counts_versions(box, filled, source):
    flip(box, "docs/a.txt")
    sirf_core.verify(box)
    sirf_core.info(box)
    result = sirf_core.add(box, write(source, {"b.txt": "other"}), defer_catalog=True)
    assert (result.mended, result.new_versions) == (1, 1)
    assert sirf_core.verify(box).findings == []


def test_a_check_writes_the_catalog_for_damage_and_now_and_then(box, filled, monkeypatch):
    monkeypatch.setattr(container_module, "_LAG", 2)

    def lag_after_a_check():
        sirf_core.verify(box, "docs/a.txt")
        return sirf_core.info(box).catalog_behind

    assert [lag_after_a_check() for _ in range(4)] == [1, 2, 0, 1]
    flip(box, "docs/a.txt")
    assert lag_after_a_check() == 0


def test_the_finding_aid_keeps_up_with_a_catalog_that_lags(box, filled, tmp_path):
    sirf_core.track(box)
    sirf_core.verify(box, "docs/a.txt")
    sirf_core.add(box, write(tmp_path / "d", {"x": "x"}), defer_catalog=True)
    assert [hit.name for hit in sirf_core.find("d/x")] == ["d/x"]
    replace(box, keys(box, "log/")[-1], None)
    assert "rolled back" in sirf_core.info(box).findings[0].detail
