import hashlib
import io
import os
import resource
import shutil
import subprocess

import pytest
import xxhash
from prov.model import ProvDocument

import sirf_core
from sirf_core import Metadata
from sirf_core.errors import Conflict, Refused, UnknownVersion
from sirf_core.intake.file_tree import FileTree
from tests.boxes import (
    both_stores,
    content,
    entry,
    flip,
    keys,
    names,
    noise,
    snapshot,
    stored,
    write,
)
from tests.support import SIRF, need, sirf, sirf_json, sirf_lines, tree


@pytest.fixture
def opened(monkeypatch):
    """The names of the source files that are opened."""
    seen, real = [], FileTree.open
    monkeypatch.setattr(FileTree, "open", lambda self, e: (seen.append(e.name), real(self, e))[1])
    return seen


@pytest.mark.parametrize("size", [0, 100, 5 << 20])
def test_every_digest_comes_from_one_pass(box, tmp_path, opened, size):
    data = noise(size)
    sirf_core.add(
        box, write(tmp_path / "in", {"f": data}), digests="sha256,SHA-512,sha1,md5,blake2b,xxHash"
    )
    wanted = {
        n: hashlib.new(n, data).hexdigest() for n in ("sha256", "sha512", "sha1", "md5", "blake2b")
    }
    assert entry(box, "in/f").digests == wanted | {"xxh64": xxhash.xxh64(data).hexdigest()}
    assert opened == ["in/f"]


@both_stores
def test_a_changed_file_is_a_new_version(box, source):
    sirf("add", box, source)
    result = sirf_json("add", box, write(source, {"a.txt": "changed"}), "-m", "corrected")
    assert (result["files"], result["new_versions"]) == (1, 1)
    first, second = sirf_lines("ls", box, "docs/a.txt", "--versions")
    assert (first["version"], second["version"], second["message"]) == (1, 2, "corrected")
    assert (second["logical_id"], second["parent_id"]) == (first["logical_id"], first["version_id"])
    assert (content(box, "docs/a.txt"), content(box, "docs/a.txt", 1)) == (b"changed", b"alpha")
    assert content(box, first["version_id"]) == b"alpha"
    assert content(box, first["logical_id"]) == b"changed"
    with pytest.raises(UnknownVersion, match="it has 1, 2"):
        content(box, "docs/a.txt", 3)


@both_stores
def test_an_unchanged_tree_is_not_read_and_writes_nothing(box, source, opened):
    sirf_core.add(box, source)
    before = snapshot(box)
    opened.clear()
    assert sirf_core.add(box, source).unchanged == 5
    assert (opened, snapshot(box)) == ([], before)
    assert sirf_core.add(box, source, rehash=True).unchanged == 5
    assert len(opened) == 3


def test_a_change_is_seen_even_with_the_same_size_and_date(box, source):
    sirf_core.add(box, source)
    was = (source / "a.txt").stat()
    while (source / "a.txt").stat().st_ctime_ns == was.st_ctime_ns:
        write(source, {"a.txt": "ALPHA"})
    os.utime(source / "a.txt", ns=(0, was.st_mtime_ns))
    assert sirf_core.add(box, source).new_versions == 1
    assert content(box, "docs/a.txt") == b"ALPHA"


def test_another_file_with_the_same_name_size_and_times_is_stored(box, tmp_path):
    paths = [write(tmp_path / card, {"clip": card}) / "clip" for card in "AB"]
    for path in paths * 2:  # unobserved changes within one tick of the clock get one change time
        os.utime(path, (0, 0))
    assert [sirf_core.add(box, path).files for path in paths] == [1, 1]
    with pytest.raises(Refused, match="clip is a file"):
        sirf_core.add(box, paths[0], name="clip/beneath")


def test_a_new_date_or_mode_is_noted_without_storing_the_bytes_again(box, source, tmp_path):
    sirf_core.add(box, source)
    os.utime(source / "a.txt", ns=(0, 10**18))
    (source / "b.txt").chmod(0o600)
    result = sirf_core.add(box, source)
    assert (result.files, result.updated) == (0, 2)
    sirf_core.get(box, to=tmp_path / "out")
    assert tree(tmp_path / "out/docs") == tree(source)


def test_adding_the_original_again_mends_a_damaged_version(box, source):
    sirf_core.add(box, source)
    flip(box, "docs/a.txt")
    sirf_core.verify(box)
    result = sirf_core.add(box, source)
    assert (result.mended, result.new_versions) == (1, 0)
    assert content(box, "docs/a.txt", 1) == b"alpha"


@pytest.mark.parametrize(
    ("pattern", "left"),
    [
        ("*.txt", ["docs/sub/c.bin"]),
        ("sub", ["docs/a.txt", "docs/b.txt"]),
        ("sub/*.bin", ["docs/a.txt", "docs/b.txt"]),
        ("/docs/a.txt", ["docs/b.txt", "docs/sub/c.bin"]),
        ("a.txt/", ["docs/a.txt", "docs/b.txt", "docs/sub/c.bin"]),
    ],
)
def test_excludes(box, source, pattern, left):
    sirf("add", box, source, "--exclude", pattern)
    assert names(box) == left


@both_stores
def test_standard_input(box):
    data = noise(5 << 20)
    for _ in range(2):
        sirf("add", box, "-", "--name", "dumps/db.sql", input=data, text=False)
    assert (content(box, "dumps/db.sql"), entry(box, "dumps/db.sql").version) == (data, 1)
    assert sirf_core.gc(box).leftovers == []
    assert "--name" in sirf("add", box, "-", code=2, input="").stderr
    with pytest.raises(Refused, match="cannot be a name"):
        sirf_core.add_stream(box, io.BytesIO(), "../x")


@both_stores
def test_the_archivists_metadata(box, source):
    sirf("add", box, source / "b.txt")
    options = ["--identifier", "ARK=ark:/99999/a", "--related", "describes=b.txt"]
    options += [
        "--related",
        "context=urn:x:1",
        "--extension",
        "museum:shelf=B=4",
        "--packaging",
        "XFDU",
    ]
    sirf("add", box, source / "a.txt", *options)
    sirf(
        "add",
        box,
        source / "a.txt",
        "--identifier",
        "DOI=10.5555/1",
        "--extension",
        "museum:shelf=C1",
    )
    assert entry(box, "a.txt").version == 1
    sirf("add", box, write(source, {"a.txt": "second"}) / "a.txt")
    (row,) = sirf_lines("ls", box, "ark:/99999/a")
    assert (row["version"], row["packaging"]) == (2, "XFDU")
    assert [item["value"] for item in row["identifiers"]] == ["ark:/99999/a", "10.5555/1"]
    assert row["extensions"] == [{"organization": "museum", "key": "shelf", "value": "C1"}]
    assert row["relations"] == [
        {"role": "context", "value": "urn:x:1", "type": "external"},
        {"role": "describes", "value": entry(box, "b.txt").version_id, "type": "internal"},
    ]
    assert sirf_core.verify(box).findings == []


def test_an_update_can_insist_on_its_parent(box, source):
    sirf_core.add(box, source / "a.txt")
    first = Metadata(parent=entry(box, "a.txt").version_id)
    sirf_core.add(box, write(source, {"a.txt": "mine"}) / "a.txt", metadata=first)
    with pytest.raises(Conflict, match="not the latest"):
        sirf_core.add(box, write(source, {"a.txt": "theirs"}) / "a.txt", metadata=first)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["absent"], "No such file"),
        (["docs", "--digest", "crc32"], "not a known digest"),
        (["docs", "--identifier", "ark"], "TYPE=VALUE"),
        (["docs/a.txt", "docs/b.txt", "--identifier", "ARK=x"], "names one thing"),
        (["docs/sub", "other/sub"], "both be stored as sub"),
        (["docs", "-m", "bell\a"], "control character"),
        (["docs", "--retain", "01/02/2190"], "ambiguous"),
    ],
)
def test_wrong_usage_is_refused_before_anything_is_made(tmp_path, source, arguments, reason):
    assert reason in sirf("add", "box", *arguments, code=2, cwd=tmp_path).stderr
    assert os.listdir(tmp_path) == ["docs"]


def without_privilege():
    """Return the prefix under which even root cannot read what it has no permission for."""
    if os.geteuid():
        return []
    need(shutil.which("setpriv"), "setpriv (util-linux) is needed to run this as root")
    return ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]


@both_stores
def test_what_cannot_be_read_is_named_and_the_rest_stored(box, source):
    os.mkfifo(source / "pipe")
    write(source, {"secret": "x", "locked/inside": "y"})
    for name in ("secret", "locked"):
        (source / name).chmod(0)
    command = [*without_privilege(), SIRF, "add", box, source, source / "absent"]
    done = subprocess.run(command, capture_output=True, text=True)
    (source / "locked").chmod(0o700)
    assert done.returncode == 1
    for name, why in [("docs/pipe", "it is a FIFO"), ("absent", "it cannot be read: No such")]:
        assert f"{name}: {why}" in done.stderr
    for name in ("secret", "locked"):
        assert f"docs/{name}: it cannot be read: Permission denied" in done.stderr
    assert names(box) == ["docs/a.txt", "docs/b.txt", "docs/sub/c.bin"]


@pytest.mark.parametrize("scheme", ["", "ltfs-image:"])
def test_a_container_does_not_swallow_itself(source, scheme):
    box = f"{scheme}{source}/sub/box"
    for _ in range(2):
        assert "is the container itself" in sirf("add", box, source).stderr
    assert len(names(box, versions=True)) == 3
    assert "is the container" in sirf("add", box, source / "sub/box", code=2).stderr


def test_a_full_disk_keeps_what_fitted(tmp_path):
    need(os.geteuid() == 0, "mounting a small file system needs root")
    disk, source = (
        tmp_path / "disk",
        write(tmp_path / "in", {f"{n}": noise(300_000, n) for n in range(9)}),
    )
    disk.mkdir()
    mounting = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk])
    need(mounting.returncode == 0, "a tmpfs cannot be mounted here")
    try:
        assert "the medium is full" in sirf("add", disk / "box", source, code=4).stderr
        assert 3 < sirf_json("verify", disk / "box")["ok"] < 9
        assert "No space left" in sirf("get", disk / "box", "--to", disk / "out", code=4).stderr
        assert not list((disk / "out").rglob(".sirf-part*"))
        subprocess.run(["mount", "-o", "remount,size=9m", disk], check=True)
        sirf("add", disk / "box", source)
        assert len(names(disk / "box", versions=True)) == 9
    finally:
        subprocess.run(["umount", disk], check=True)


@both_stores
def test_room_that_runs_out_unannounced_loses_nothing(box, source):
    sirf("add", box, source)
    write(source, {"large": noise(400_000)})

    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    assert "full" in sirf("add", box, source, code=4, preexec_fn=limited).stderr
    assert sirf_json("verify", box)["ok"] == 3
    assert sirf_json("add", box, source)["files"] == 1


def test_provenance_is_prov_json(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, tmp_path / "copy")
    texts = [
        stored(tmp_path / "copy", k).decode()
        for k in keys(tmp_path / "copy")
        if k.startswith("prov")
    ]
    provn = "\n".join(ProvDocument.deserialize(content=text).get_provn() for text in texts)
    ids = [sirf_core.info(location).id for location in (tmp_path / "copy", box)]
    assert "wasDerivedFrom(uuid:{}, uuid:{}".format(*ids) in provn
    assert provn.count("wasGeneratedBy") == 2


def test_formats_are_identified_from_the_bytes(box, tmp_path):
    from tests.support import ROOT

    image = (ROOT / "fixtures/collection/photographs/test chart.png").read_bytes()
    source = write(tmp_path / "in", {"disguised.txt": image, b"\xe9": image, "noise": noise(99)})
    sirf("add", box, source)
    sirf("add", box, source, "--identify")
    rows = sirf_lines("ls", box)[1:]
    assert [(row["format_id"], row["media_type"], row["version"]) for row in rows] == [
        ("fmt/11", "image/png", 1),
        ("UNKNOWN", None, 1),
        ("fmt/11", "image/png", 1),
    ]
