"""Recovery from a lost record when something else is wrong too."""

import subprocess
import sys

import pytest

import sirf_core
from sirf_core.errors import Refused
from tests.boxes import (
    catalog_key,
    content,
    entry,
    flip,
    found,
    keys,
    names,
    replace,
    stored,
    write,
)

FILES = {"a": b"alpha", "b": b"bravo", "c": b"charlie"}
either_way = pytest.mark.parametrize("pack", [False, True])


@pytest.fixture
def docs(tmp_path):
    return write(tmp_path / "d", FILES)


def forget(box, number):
    """Lose a commit record, and the catalog with it."""
    for key in (keys(box, "log/")[number - 1], catalog_key(box)):
        replace(box, key, None)


@pytest.mark.parametrize("spoilt", [b'"d/b"', b"pack-index.jsonl"])
def test_members_that_a_packs_index_no_longer_names_are_entered(box, docs, spoilt):
    sirf_core.add(box, docs, pack=True)
    key = entry(box, "d/a").key
    replace(box, key, stored(box, key).replace(spoilt, b"?" + spoilt[1:]))
    forget(box, 2)
    assert sirf_core.recover(box).exit_code == 1
    files = {content(box, name): name for name in names(box)}
    assert files.keys() >= set(FILES.values())
    with pytest.raises(Refused, match="--write-off"):
        sirf_core.rm(box, files[b"alpha"], "test")
    sirf_core.recover(box, write_off=True)
    sirf_core.rm(box, files[b"alpha"], "test")
    assert {content(box, name) for name in names(box)} >= {b"bravo", b"charlie"}


def test_a_recovered_pack_does_not_vouch_for_a_rotten_member(box, docs, tmp_path):
    sirf_core.add(box, docs, pack=True)
    sirf_core.copy(box, tmp_path / "good")
    flip(box, "d/a")
    forget(box, 2)
    sirf_core.recover(box, write_off=True)
    for _ in range(2):
        assert found(sirf_core.verify(box)) == [("d/a", "damaged")]
    assert sirf_core.repair(box, tmp_path / "good").exit_code == 0
    assert content(box, "d/a") == b"alpha"


@either_way
@pytest.mark.parametrize("is_known", [False, True])
def test_a_record_that_comes_back_shows_what_rotted_before_recovery(
    box, docs, tmp_path, pack, is_known
):
    sirf_core.add(box, docs, pack=pack)
    sirf_core.hold(box, "d", "so that a later record names the lost one")
    sirf_core.copy(box, tmp_path / "good")
    flip(box, "d/a")
    if is_known:
        sirf_core.verify(box)
    forget(box, 2)
    sirf_core.recover(box)
    assert sirf_core.repair(box, tmp_path / "good").exit_code == 0
    assert content(box, "d/a") == b"alpha"
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("way_out", ["repair", "write-off"])
def test_damage_that_was_known_is_not_given_a_digest_of_its_own(box, docs, tmp_path, way_out):
    sirf_core.add(box, docs)
    sirf_core.copy(box, tmp_path / "good")
    key = entry(box, "d/a").version_id
    flip(box, "d/a")
    sirf_core.verify(box)
    forget(box, 2)
    sirf_core.recover(box, write_off=True)
    assert (f"recovered/{key}", "damaged") in found(sirf_core.verify(box))
    if way_out == "repair":
        sirf_core.repair(box, tmp_path / "good")
        assert content(box, key) == b"alpha"
    else:
        sirf_core.recover(box, key, write_off=True)
    assert sirf_core.verify(box).findings == []


def test_mending_lost_records_leaves_no_file_of_a_later_one_to_gc(box, docs, tmp_path):
    sirf_core.add(box, docs)
    sirf_core.copy(box, tmp_path / "good")
    sirf_core.add(box, write(tmp_path / "e", {"x": "the only copy"}), defer_catalog=True)
    for key in keys(box, "log/"):
        replace(box, key, None)
    assert "may be of a lost commit" in sirf_core.repair(box, tmp_path / "good").notes[0]
    sirf_core.gc(box, delete=True, grace="0")
    assert b"the only copy" in [content(box, name) for name in names(box)]


def test_a_member_is_found_in_a_pack_of_which_only_another_is_known(box, docs):
    sirf_core.add(box, docs, pack=True)
    sirf_core.rm(box, "d/b", "test")
    sirf_core.hold(box, "d/a", "case")
    forget(box, 3)
    sirf_core.recover(box, write_off=True)
    assert content(box, "d/c") == b"charlie"


def test_a_sound_catalog_is_not_kept_as_damaged(box, docs):
    sirf_core.add(box, docs)
    sirf_core.add(box, write(docs, {"e": "echo"}), defer_catalog=True)
    replace(box, keys(box, "log/")[-2], b"rotten")
    assert sirf_core.recover(box, write_off=True).catalog_rebuilt
    assert not any(key.startswith("salvage-") for key in keys(box))


@pytest.mark.parametrize("small", ["spill.IN_MEMORY = 2", "streams.SMALL = 10"])
def test_full_scratch_space_is_not_taken_for_a_full_store(box, tmp_path, small):
    sirf_core.add(box, write(tmp_path / "d", {f"{n}": "x" for n in range(400)}))
    script = (
        "import tempfile; tempfile.TemporaryFile = lambda *_, **__: open('/dev/full', 'w+b'); "
        f"from sirf_core import spill, streams; {small}; from sirf_core.cli.app import run; run()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "verify", box], capture_output=True, text=True
    )
    assert done.returncode == 3 and "Traceback" not in done.stderr
    assert "set TMPDIR" in done.stdout + done.stderr


def test_a_copy_overrules_a_digest_that_recovery_took_of_rotten_bytes(box, docs, tmp_path):
    sirf_core.add(box, docs)
    sirf_core.copy(box, tmp_path / "good")
    flip(box, "d/a")
    forget(box, 2)
    sirf_core.recover(box, write_off=True)
    assert sirf_core.copy(tmp_path / "good", box).findings == sirf_core.verify(box).findings == []
    assert {name: content(box, name) for name in names(box)} == {
        f"d/{name}": data for name, data in FILES.items()
    }
