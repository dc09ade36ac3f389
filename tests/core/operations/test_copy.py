import shutil
import subprocess

import pytest

import sirf_core
from sirf_core.errors import Refused, Transient, Unreachable
from sirf_core.execution import batches
from sirf_core.store import chunks, open_store
from tests.boxes import (
    content,
    entry,
    every_store,
    flip,
    found,
    keys,
    lose,
    names,
    noise,
    snapshot,
    write,
)
from tests.support import sirf, sirf_json, sirf_lines, tree


@pytest.fixture
def origin(tmp_path, source):
    sirf_core.add(tmp_path / "origin", source)
    sirf_core.add(tmp_path / "origin", write(source, {"a.txt": "second", "large": noise(5 << 20)}))
    return tmp_path / "origin"


def identities(box):
    return [row | {"key": None, "offset": None} for row in sirf_lines("ls", box, "--versions")]


@every_store
@pytest.mark.parametrize("pack", [False, True])
def test_a_copy_keeps_everything_and_is_incremental(box, origin, source, tmp_path, pack):
    before = snapshot(origin)
    assert sirf_core.copy(origin, box, pack=pack).files == 5
    assert snapshot(origin) == before
    assert identities(box) == identities(origin)
    assert {e.id for e in sirf_core.log(origin).events} < {e.id for e in sirf_core.log(box).events}
    assert (entry(box, "docs/b.txt").offset is not None) == pack
    before = snapshot(box)
    assert sirf_core.copy(origin, box).already_there == 5
    assert snapshot(box) == before
    sirf_core.add(origin, write(source, {"new": "new"}))
    assert sirf_core.copy(origin, box).files == 1
    sirf_core.copy(box, tmp_path / "back")
    assert entry(tmp_path / "back", "docs/b.txt").offset is None
    assert (
        sirf_core.verify(box).findings == sirf_core.diff(origin, tmp_path / "back").findings == []
    )
    sirf_core.get(box, to=tmp_path / "out")
    assert tree(tmp_path / "out/docs") == tree(source)


@every_store
def test_a_damaged_object_is_never_passed_on(box, origin):
    flip(origin, "docs/large")
    flip(origin, "docs/b.txt")
    lose(origin, "docs/sub/c.bin")
    result = sirf_core.copy(origin, box)
    assert found(result) == [
        ("docs/b.txt", "damaged"),
        ("docs/large", "damaged"),
        ("docs/sub/c.bin", "missing"),
    ]
    assert names(box) == ["docs/a.txt"]
    assert sirf_core.gc(box).leftovers == []


@pytest.mark.parametrize("pack", [False, True])
def test_what_fails_its_read_back_is_not_committed(box, origin, monkeypatch, pack):
    with open_store(box) as store:
        put = store.put

        def corrupting(key, source, **options):
            put(key, b"".join(chunks(source)).replace(b"bravo!", b"bravo?"), **options)

        monkeypatch.setattr(store, "put", corrupting)
        result = sirf_core.copy(origin, store, pack=pack)
    assert ("docs/b.txt", "damaged") in found(result)
    assert "docs/b.txt" not in names(box)
    assert sirf_core.verify(box).findings == []
    assert sirf_core.copy(origin, box).exit_code == 0
    assert content(box, "docs/b.txt") == b"bravo!"


def test_a_broken_transfer_is_retried_and_a_dead_store_keeps_what_was_done(
    box, origin, monkeypatch
):
    monkeypatch.setenv("SIRF_RETRIES", "1")
    large, first = entry(origin, "docs/large").key, entry(origin, "docs/b.txt").key
    with open_store(box) as store:
        put, sent = store.put, []

        def failing(key, source, **options):
            sent.append(key)
            if key == large or (key == first and sent.count(key) == 1):
                raise Transient("connection reset")
            put(key, source, **options)

        monkeypatch.setattr(store, "put", failing)
        with pytest.raises(Unreachable, match="gave up after 2 tries"):
            sirf_core.copy(origin, store, jobs=1)
    assert sirf_core.verify(box).ok == 4
    assert sirf_core.copy(origin, box).files == 1


def test_a_long_job_commits_at_checkpoints(box, origin, monkeypatch):
    monkeypatch.setenv("SIRF_CHECKPOINT", "0")
    sirf_core.copy(origin, box)
    assert len(keys(box, "log/")) > 4
    assert (sirf_core.verify(box).findings, identities(box)) == ([], identities(origin))


def test_clones_that_drifted_apart_merge(origin, source, tmp_path):
    clone = shutil.copytree(origin, tmp_path / "clone")
    sirf_core.add(origin, write(source, {"b.txt": "here"}))
    sirf_core.add(clone, write(source, {"b.txt": "there"}))
    sirf_core.copy(origin, clone)
    sirf_core.copy(clone, origin)
    for box in (origin, clone):
        assert [content(box, "docs/b.txt", n) for n in (1, 2, 3)] == [b"bravo!", b"here", b"there"]
        assert sirf_core.verify(box).findings == []
    with pytest.raises(Refused, match="same container"):
        sirf_core.copy(origin, f"{origin}/")
    with pytest.raises(Refused, match="inside the source"):
        sirf_core.copy(origin, origin / "sub")


def test_a_dry_run_writes_nothing(origin, tmp_path):
    assert sirf_json("copy", origin, tmp_path / "new", "--dry-run")["files"] == 5
    assert not (tmp_path / "new").exists()


def test_packs_are_plain_tars_of_bounded_size(box, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_PACK_BYTES", 10_000)
    source = write(tmp_path / "in", {f"{n}": noise(1000, n) for n in range(30)} | {"empty": b""})
    sirf_core.add(box, source, pack=True)
    packs = [key for key in keys(box) if key.startswith("pack-")]
    assert len(packs) == 3
    for pack in packs:
        subprocess.run(["tar", "-xf", f"{box}/{pack}"], cwd=tmp_path, check=True)
    for e in sirf_core.ls(box, "in/*"):
        assert (
            (tmp_path / e.version_id).read_bytes()
            == (tmp_path / e.name).read_bytes()
            == content(box, e.name)
        )


def test_packing_is_suggested_where_it_helps(tmp_path):
    source = write(tmp_path / "in", {f"{n}": "x" for n in range(250)})
    assert "--pack" not in sirf("add", tmp_path / "box", source).stderr
    assert "--pack" in sirf("add", f"ltfs-image:{tmp_path}/t1", source).stderr
    assert "--pack" in sirf("copy", tmp_path / "box", f"ltfs-image:{tmp_path}/t2").stderr
    assert (
        "--pack" not in sirf("copy", tmp_path / "box", f"ltfs-image:{tmp_path}/t3", "--pack").stderr
    )
