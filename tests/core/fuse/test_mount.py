import errno
import hashlib
import os
import subprocess

import pytest

import sirf_core
from sirf_core.model import times
from tests.backends.ltfs.mounts import need_fuse, serving
from tests.boxes import entry, every_store, flip, lose, noise, replace, snapshot, write
from tests.support import SIRF, shared, sirf, tree


def mounted(box, at):
    need_fuse()
    return serving([SIRF, "mount", "--foreground", box, at], at)


@every_store
def test_a_container_under_its_original_names(box, source, tmp_path):
    (source / "link").symlink_to("a.txt")
    (source / "empty").mkdir()
    sirf_core.add(
        box, write(source, {b"\xe9\n": "odd", "large": noise(3 << 20), "zero": ""}), pack=True
    )
    sirf_core.add(box, write(source, {"a.txt": "second"}))
    before = snapshot(box)
    with mounted(box, tmp_path / "mnt") as at:
        assert tree(at / "docs") == tree(source)
        assert (at / ".versions/docs/a.txt/1").read_text() == "alpha"
        assert (
            os.getxattr(at / "docs/a.txt", "user.sirf.version_id").decode()
            == entry(box, "docs/a.txt").version_id
        )
        assert (
            os.getxattr(at / "docs/a.txt", "user.sirf.sha256").decode()
            == hashlib.sha256(b"second").hexdigest()
        )
        assert "user.sirf.logical_id" in os.listxattr(at / "docs/a.txt")
        with open(at / "docs/large", "rb", 0) as file:
            for offset in (2_000_000, 17, (3 << 20) - 5):
                assert os.pread(file.fileno(), 9, offset) == noise(3 << 20)[offset:][:9]
        with pytest.raises(OSError, match="Read-only"):
            (at / "docs/new").touch()
    assert snapshot(box) == before


def test_the_tree_as_it_stood(box, source, tmp_path):
    need_fuse()
    sirf_core.add(box, source)
    moment, seen, at = times.precise_now(), tree(source), tmp_path / "mnt"
    (source / "a.txt").rename(source / "renamed")
    sirf_core.add(box, source)
    with serving([SIRF, "mount", "--foreground", box, at, "--as-of", moment], at):
        assert (os.listdir(at), tree(at / "docs")) == (["docs"], seen)


def test_a_full_read_of_a_damaged_object_fails(box, tmp_path):
    sizes = {"small": 10, "large": 3 << 20, "short": 300_000, "long": 8192, "gone": 10, "good": 10}
    sirf_core.add(box, write(tmp_path / "in", {name: noise(size) for name, size in sizes.items()}))
    flip(box, "in/small")
    flip(box, "in/large")
    replace(box, entry(box, "in/short").key, noise(300_000)[:1000])
    replace(box, entry(box, "in/long").key, noise(8192) + b"!")
    lose(box, "in/gone")
    with mounted(box, tmp_path / "mnt") as at:
        for name in [*sizes.keys() - {"good"}] * 2:
            with pytest.raises(OSError) as failure:
                (at / f"in/{name}").read_bytes()
            assert failure.value.errno == errno.EIO
        with open(at / "in/large", "rb", 0) as file, pytest.raises(OSError, match="Input/output"):
            os.pread(file.fileno(), 100, (3 << 20) - 100)
        assert (at / "in/good").read_bytes() == noise(10)


def test_a_mount_in_the_background_is_ready_on_return(tmp_path):
    need_fuse()
    box = shared("data/sirf/opensirf-container-full")
    assert (
        "no SIRF container" in sirf("mount", tmp_path / "absent", tmp_path / "mnt", code=2).stderr
    )
    sirf("mount", box, tmp_path / "mnt")
    try:
        assert (tmp_path / "mnt/report.txt").read_bytes() == (box / "report-2.0").read_bytes()
        assert "in use" in sirf("mount", box, tmp_path / "mnt", code=2).stderr
    finally:
        subprocess.run(["fusermount3", "-u", tmp_path / "mnt"], check=True)


def test_a_mount_that_others_have_overtaken_tells_of_real_damage_only(box, source, tmp_path):
    sirf_core.add(box, source, pack=True)
    sirf_core.add(box, write(tmp_path / "loose", {"x": "a file of its own"}))
    sirf_core.track(box)
    with mounted(box, tmp_path / "mnt") as at:
        sirf_core.rm(box, "docs/b.txt", "asked for")
        with pytest.raises(OSError, match="Input/output"):
            (at / "docs/a.txt").read_bytes()
        assert sirf_core.status().findings == []
        sirf_core.verify(box)
        flip(box, "loose/x")
        with pytest.raises(OSError, match="Input/output"):
            (at / "loose/x").read_bytes()
    assert [f.name for f in sirf_core.verify(box, budget="1").findings] == ["loose/x"]


def test_an_encrypted_container_is_read_at_any_place(box, source, age_key, tmp_path):
    data = noise(3 << 20)
    sirf_core.add(box, write(source, {"large": data}), pack=True, encrypt_to=age_key.recipient)
    with mounted(box, tmp_path / "mnt") as at:
        with open(at / "docs/large", "rb") as file:
            for offset in (2_000_001, 65_530, len(data) - 5):
                assert os.pread(file.fileno(), 10, offset) == data[offset:][:10]
        assert tree(at / "docs") == tree(source)


def test_a_key_from_a_pipe_reaches_the_process_in_the_background(box, source, age_key, tmp_path):
    need_fuse()
    sirf_core.add(box, source, encrypt_to=age_key.recipient)
    (at := tmp_path / "mnt").mkdir()
    sirf("mount", box, at, env={"SIRF_IDENTITY": "/dev/stdin"}, input=age_key.path.read_text())
    try:
        assert (at / "docs/a.txt").read_text() == "alpha"
    finally:
        subprocess.run(["fusermount3", "-u", at], check=True)
