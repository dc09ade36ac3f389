import hashlib
import io
import shutil
import tarfile
import zipfile

import bagit
import pytest

import sirf_core
from sirf_core.errors import NotFound, Refused
from tests.boxes import content, entry, every_store, flip, found, names, noise, write
from tests.support import shared, sirf, tree

CAUSES = {
    "baginfo-missing-encoding": "has no Tag-File-Character-Encoding",
    "bom-in-bagit.txt": "byte-order mark",
    "corrupt-data-file": "data/bare-filename: its md5 is",
    "corrupt-tag-file": "bag-info.txt: its md5 is",
    "extra-file-in-bag": "data/bar is in the payload but not listed",
    "invalid-version-number": "version '.97'",
    "missing-baginfo": "bag-info.txt: the bag is incomplete",
    "missing-bagit.txt": "bagit.txt is missing",
    "same-filename-listed-twice-with-different-hashes": "twice, with different digests",
    "same-filename-listed-twice-with-the-same-hash": "twice, with the same digest",
    "bagit-with-invalid-whitespace": "whitespace",
    "notAllManifestsListAllFiles": "data/missingFromManifest.txt is in the payload",
}


def bag(folder, files, version="1.0", listed=None):
    """Write a bag by hand. ``listed`` spells the manifest's names where they differ."""
    lines = [
        hashlib.md5(data).hexdigest().encode() + b"  data/" + (listed or {}).get(name, name) + b"\n"
        for name, data in files.items()
    ]
    declaration = f"BagIt-Version: {version}\nTag-File-Character-Encoding: UTF-8\n"
    payload = {b"data/" + name: data for name, data in files.items()}
    return write(folder, {"bagit.txt": declaration, "manifest-md5.txt": b"".join(lines), **payload})


def outcome(box, path):
    try:
        result = sirf_core.add(box, path, bag=True)
    except Refused as error:
        return 2, str(error)
    return result.exit_code, "\n".join(
        [*(f"{f.name}: {f.detail}" for f in result.findings), *result.notes]
    )


def holds_nothing(box):
    try:
        return not list(sirf_core.ls(box)) and not sirf_core.gc(box).leftovers
    except NotFound:
        return True


def test_the_conformance_suite(tmp_path):
    with tarfile.open(shared("data/bagit/conformance-suite.tar.gz")) as archive:
        archive.extractall(tmp_path / "suite", filter="data")
    bags = sorted((tmp_path / "suite").glob("v*/*/*"))
    assert len(bags) == 46
    for number, path in enumerate(bags):
        box, before = tmp_path / f"box{number}", tree(path)
        code, said = outcome(box, path)
        assert tree(path) == before
        if path.parent.name == "invalid":
            assert code != 0 and CAUSES[path.name] in said, (path, said)
            assert holds_nothing(box)
        else:
            assert code == 0 and (path.parent.name == "valid" or "warning" in said), (path, said)
            sirf_core.get(box, to=tmp_path / f"out{number}")
            assert tree(tmp_path / f"out{number}" / path.name) == before


@pytest.mark.parametrize("form", ["dir", "zip", "tar", "gztar", "flat zip"])
def test_a_bag_becomes_one_composite(box, source, tmp_path, form):
    bagit.make_bag(str(write(source, {"large": noise(5 << 20)})), checksums=["md5", "sha512"])
    path = source
    if form != "dir":
        where = (source, ".") if form == "flat zip" else (tmp_path, "docs")
        path = shutil.make_archive(tmp_path / "docs", form.split()[-1], *where)
    result = sirf_core.add(box, path, bag=True)
    file = entry(box, "docs/data/a.txt")
    assert sorted(file.digests) == ["md5", "sha256", "sha512"]
    assert dict(file.originators) == dict.fromkeys(["md5", "sha512"], "the bag's manifest")
    manifest = content(box, result.composite).decode()
    assert all(e.version_id in manifest for e in sirf_core.ls(box))
    assert file.digests["sha256"] in manifest
    assert sirf_core.add(box, path, bag=True).composite == result.composite
    sirf_core.get(box, to=tmp_path / "out")
    bagit.Bag(str(tmp_path / "out/docs")).validate()


@every_store
def test_a_wrong_digest_commits_nothing(box, tmp_path):
    path = bag(tmp_path / "bag", {b"a": b"alpha", b"b": b"bravo", b"c": noise(5 << 20)})
    write(path, {"data/c": noise(5 << 20, 1)})
    assert "bag/data/c: its md5 is" in sirf("add", box, path, "--bag", code=1).stderr
    assert holds_nothing(box)


def test_an_incomplete_bag_is_refused_and_nothing_fetched(box, tmp_path):
    path = bag(tmp_path / "bag", {b"a": b"alpha", b"b": b"bravo"})
    (path / "data/b").rename(tmp_path / "elsewhere")
    write(path, {"fetch.txt": f"file://{tmp_path}/elsewhere 5 data/b\n"})
    code, said = outcome(box, path)
    assert (code, holds_nothing(box)) == (1, True)
    assert "nothing is ever fetched" in said


def test_payload_oxum_catches_a_file_dropped_with_its_line(box, tmp_path):
    path = write(bag(tmp_path / "bag", {b"a": b"alpha"}), {"bag-info.txt": "Payload-Oxum: 10.2\n"})
    assert "Payload-Oxum is 10.2" in outcome(box, path)[1]
    assert holds_nothing(box)


@pytest.mark.parametrize(
    "path", ["../secret", "/etc/hostname", "data/../../secret", "~/x", "bagit.txt"]
)
@pytest.mark.parametrize("file", ["manifest-md5.txt", "fetch.txt"])
def test_paths_out_of_scope_are_refused(box, tmp_path, file, path):
    folder = bag(tmp_path / "bag", {b"a": b"alpha"})
    with (folder / file).open("a") as listing:
        listing.write(f"{'urn:x -' if file == 'fetch.txt' else '0' * 32} {path}\n")
    code, said = outcome(box, folder)
    assert code == 2
    assert f"the path {path}" in said


@pytest.mark.parametrize(
    ("name", "spelled", "version", "warning"),
    [
        (b"file%0A1.txt", b"file%250A1.txt", "1.0", None),
        (b"file%0A1.txt", b"file%0A1.txt", "0.97", "percent sign"),
        (b"Icon\r", b"Icon%0D", "0.97", None),
        (b"space ", b"space ", "1.0", None),
        (b"Th\xe9r\xe8se", b"Th\xe9r\xe8se", "1.0", None),
        (b"Th\xe9r\xe8se", "Thérèse".encode(), "1.0", "another Unicode form or encoding"),
    ],
)
def test_awkward_names_in_manifests(box, tmp_path, name, spelled, version, warning):
    code, said = outcome(box, bag(tmp_path / "bag", {name: b"x"}, version, {name: spelled}))
    assert code == 0
    assert warning in said if warning else not said
    assert content(box, "bag/data/" + name.decode(errors="surrogateescape")) == b"x"


def test_a_byte_order_mark_is_not_part_of_a_digest(box, tmp_path):
    manifest = bag(tmp_path / "bag", {b"a": b"alpha"}) / "manifest-md5.txt"
    manifest.write_bytes(b"\xef\xbb\xbf" + manifest.read_bytes())
    assert outcome(box, tmp_path / "bag") == (
        0,
        "warning: manifest-md5.txt begins with a byte-order mark",
    )


def test_a_zip_keeps_the_bytes_of_a_latin_1_name(box, tmp_path):
    folder = bag(tmp_path / "bag", {b"ThXrXse": b"x"}, listed={b"ThXrXse": b"Th\xe9r\xe8se"})
    path = tmp_path / shutil.make_archive(tmp_path / "bag", "zip", tmp_path, folder.name)
    path.write_bytes(path.read_bytes().replace(b"ThXrXse", b"Th\xe9r\xe8se"))
    assert outcome(box, path) == (0, "")
    assert "bag/data/Th\udce9r\udce8se" in names(box)


def test_broken_archives_are_refused_with_the_cause(box, tmp_path):
    folder = bag(tmp_path / "bag", {b"a": noise(50_000)})
    for form in ("zip", "gztar", "tar"):
        path = tmp_path / shutil.make_archive(tmp_path / "bag", form, tmp_path, folder.name)
        path.write_bytes(path.read_bytes()[:20_000])
        assert "not a folder, or a whole zip or tar" in outcome(box, path)[1]
    with zipfile.ZipFile(data := io.BytesIO(), "w") as escaping:
        escaping.writestr("../x", "x")
    assert "leads outside" in outcome(box, write(tmp_path, {"e.zip": data.getvalue()}) / "e.zip")[1]
    assert holds_nothing(box)


def test_a_composite_is_restored_as_it_was_and_removed_whole(box, source, tmp_path):
    sirf("add", box, source, "--composite")
    first = tree(source)
    (source / "b.txt").unlink()
    sirf("add", box, write(source, {"a.txt": "second"}), "--composite")
    for version, wanted in (([], tree(source)), (["--version", "1"], first)):
        out = tmp_path / f"out{len(version)}"
        sirf("get", box, "docs", "--composite", *version, "--to", out)
        assert tree(out / "docs") == wanted
    assert (
        "part of the composite docs"
        in sirf("rm", box, "docs/b.txt", "--reason", "r", "-y", code=2).stderr
    )
    sirf_core.rm(box, "docs/b.txt", "r", break_composites=True)
    assert sirf_core.info(box).composites == 1
    sirf_core.rm(box, "docs", "r")
    assert sirf_core.info(box).composites == 0


def test_a_manifest_is_not_copied_without_its_parts(box, source, tmp_path):
    sirf_core.add(box, source, composite=True)
    flip(box, "docs/sub/c.bin")
    assert found(sirf_core.copy(box, tmp_path / "copy")) == [("docs/sub/c.bin", "damaged")]
    assert sirf_core.info(tmp_path / "copy").composites == 0
