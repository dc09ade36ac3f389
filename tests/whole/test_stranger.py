"""A reader that knows only docs/format.md finds what the library finds."""

import os
import shutil
import tarfile
import tempfile
from pathlib import Path

import msgspec
import pytest

import sirf_core
from sirf_core import Extension, Identifier, Metadata, Relation
from tests.boxes import edit_catalog, entry, flip, lose, noise, write
from tests.support import ROOT, tree
from tests.whole import stranger


def comparable(entries, box):
    """Leave out when entries were checked, if the container began in format 1.

    Its catalog had no ``checkedIn``, so only its records say which commit a check counts from.
    """
    if "format 1" not in (Path(box) / "README.txt").read_text():
        return entries
    return {key: found | {"checked": None, "checked_in": 0} for key, found in entries.items()}


def agree(box):
    """Compare every way of reading a container, and return its latest entries by name."""
    container = stranger.Container(box)
    entries = container.from_catalog()
    replayed = container.from_records()
    assert comparable(replayed, box) == comparable(entries, box)
    for seed in range(4):
        assert container.from_records(seed) == replayed

    numbered = {
        found["version_id"]: found | {"version": number}
        for versions in stranger.versions(entries).values()
        for number, found in versions.items()
    }
    listed = sirf_core.ls(box, versions=True, removed=True)
    assert numbered == {e.version_id: stranger.from_record(msgspec.to_builtins(e)) for e in listed}

    latest = stranger.latest(entries)
    with tempfile.TemporaryDirectory(dir=Path(box).parent) as folder:
        result = sirf_core.get(box, to=folder)
        restored = tree(folder)
    failed = set()
    for name, found in latest.items():
        try:
            data = container.read(found) if found["kind"] == "file" else found["target"]
        except (stranger.Damage, FileNotFoundError):
            failed.add(name)
            continue
        mode, mtime_ns, content = restored.pop(name)
        assert content == data
        assert found["mtime_ns"] in (None, mtime_ns)
        assert found["mode"] in (None, mode & 0o7777)
    assert failed == {finding.name for finding in result.findings}
    # Only folders that names imply may be left.
    assert all(any(other.startswith(name + "/") for other in latest) for name in restored)
    return latest


def follow(box, *steps):
    """Take steps, and after each also read the container with every earlier catalog put back."""
    catalog = Path(box) / "catalog.json"
    earlier = [catalog.read_bytes()]
    agree(box)
    for step in steps:
        step()
        earlier.append(catalog.read_bytes())
        entries = stranger.Container(box).from_catalog()
        for data in earlier:
            catalog.write_bytes(data)
            assert stranger.Container(box).from_catalog() == entries
        latest = agree(box)
    catalog.write_bytes(earlier[0])
    assert agree(box) == latest
    catalog.write_bytes(earlier[-1])
    return latest


def change(box, source, text, **options):
    sirf_core.add(box, write(source, {"a.txt": text}), **options)


def note(box, source, **pairs):
    extensions = [Extension("o g", key, value) for key, value in pairs.items()]
    sirf_core.add(box, source, metadata=Metadata(extensions=extensions))


def data_of(box, found):
    return stranger.Container(box).read(found)


@pytest.fixture
def other(tmp_path):
    return str(tmp_path / "other")


@pytest.fixture(params=[False, True], ids=["loose", "packed"])
def filled(request, box, source):
    sirf_core.add(box, source, pack=request.param)
    return box


def test_names_and_metadata(box, source):
    write(source, {b"caf\xe9": "latin", "c\x01\n\u2028": "control", 'é"\\x41%41': "", "e/f": "f"})
    (source / "empty").mkdir()
    os.symlink(b"t\xff", source / "link")
    metadata = Metadata(
        identifiers=[Identifier("ARK", "ark:/99999/fk4x")],
        relations=[Relation("source", "urn:x:y")],
        retain="10y",
    )
    sirf_core.add(box, source, pack=True, digests="sha1,sha512,blake2b,xxh3", metadata=metadata)
    latest = follow(box, lambda: sirf_core.retain(box, "docs/a.txt", "forever"))
    assert data_of(box, latest["docs/caf\udce9"]) == b"latin"
    assert latest["docs/a.txt"]["retain_until"] == "forever"


def test_a_repack(box, source):
    sirf_core.add(box, source, pack=True)
    before = entry(box, "docs/a.txt").key
    latest = follow(box, lambda: sirf_core.rm(box, "docs/sub/c.bin", "unwanted"))
    assert latest["docs/a.txt"]["moves"] == 1
    assert latest["docs/a.txt"]["stored_as"] not in (None, before)


def test_a_latest_version_removed_and_reinstated(filled, source, other):
    change(filled, source, "second")
    change(filled, source, "the third")
    sirf_core.copy(filled, other)
    latest = follow(filled, lambda: sirf_core.rm(filled, "docs/a.txt", "wrong", version=3))
    assert data_of(filled, latest["docs/a.txt"]) == b"second"
    latest = follow(
        filled,
        lambda: sirf_core.verify(filled),
        lambda: sirf_core.reinstate(filled, "docs/a.txt", other),
    )
    assert data_of(filled, latest["docs/a.txt"]) == b"the third"
    assert latest["docs/a.txt"]["reinstated"] == 1


def test_a_fork(filled, source, other):
    sirf_core.copy(filled, other)
    change(filled, source, "ours")
    change(filled, source, "ours again")
    change(other, source, "theirs")
    follow(filled, lambda: sirf_core.copy(other, filled))
    numbered = stranger.versions(stranger.Container(filled).from_catalog())["docs/a.txt"]
    assert {n: found["version"] for n, found in numbered.items()} == {1: 1, 2: 2, 3: 2, 4: 3}
    follow(
        filled,
        lambda: sirf_core.hold(filled, "docs/a.txt", "case", version=3),
        lambda: change(filled, source, "settled"),
    )


def test_a_file_written_off(box, source, other):
    sirf_core.add(box, source)
    sirf_core.copy(box, other)
    lose(box, "docs/a.txt")
    latest = follow(
        box,
        lambda: sirf_core.verify(box),
        lambda: sirf_core.recover(box, ["docs/a.txt"], write_off=True),
    )
    assert latest["docs/a.txt"]["condition"] == "lost"
    assert entry(box, "docs/a.txt").is_lost
    follow(box, lambda: sirf_core.copy(other, box))


def test_a_record_written_off(box, source):
    sirf_core.add(box, source)
    change(box, source, "second")
    change(box, source, "the third")
    (Path(box) / stranger.Container(box).log()[-2]).unlink()
    with pytest.raises(stranger.Damage, match="log/"):
        stranger.Container(box).from_records()
    sirf_core.recover(box, write_off=True)
    agree(box)


def test_a_folder_that_became_a_file(filled, source):
    shutil.rmtree(source / "sub")
    write(source, {"sub": "a file now"})
    latest = follow(filled, lambda: sirf_core.add(filled, source))
    assert "docs/sub/c.bin" not in latest
    (source / "sub").unlink()
    write(source, {"sub/d": "a folder again"})
    latest = follow(filled, lambda: sirf_core.add(filled, source))
    assert {"docs/sub/c.bin", "docs/sub/d"} <= latest.keys()


def test_holds(box, source, other):
    sirf_core.add(box, source)
    latest = follow(
        box,
        lambda: sirf_core.hold(box, "docs/a.txt", "case", reason="a dispute"),
        lambda: sirf_core.copy(box, other),
        lambda: sirf_core.release(box, "docs/a.txt", "case"),
        lambda: sirf_core.hold(box, "docs/a.txt", "case"),
        lambda: sirf_core.copy(other, box),
    )
    assert sorted(bool(hold[-1]) for hold in latest["docs/a.txt"]["holds"]) == [False, True]


def test_extensions_edited_in_two_copies(box, source, other):
    note(box, source, kept="0", ahead="0", tied="0")
    sirf_core.copy(box, other)
    note(other, source, ahead="1", tied="theirs", **{"k/é:": "1"})
    note(other, source, ahead="2")
    latest = follow(
        box,
        lambda: note(box, source, ahead="3", tied="ours"),
        lambda: sirf_core.copy(other, box),
    )
    assert {extension[1:] for extension in latest["docs/a.txt"]["extensions"]} == {
        ("kept", "0"),
        ("ahead", "2"),
        ("tied", "ours"),
        ("tied", "theirs"),
        ("k/é:", "1"),
    }


def test_damage_found_and_mended(filled, source, other):
    sirf_core.add(filled, write(source, {"big": noise(100)}))
    sirf_core.copy(filled, other)
    flip(filled, "docs/a.txt")
    lose(filled, "docs/big")
    latest = follow(filled, lambda: sirf_core.verify(filled))
    assert [latest[n]["condition"] for n in ("docs/a.txt", "docs/big")] == ["damaged", "missing"]
    latest = follow(filled, lambda: sirf_core.repair(filled, [other]))
    assert not any(found["condition"] for found in latest.values())


@pytest.mark.parametrize("name", ["folder", "packed"])
def test_format_1_before_and_after_a_write(name, tmp_path, source):
    with tarfile.open(ROOT / "fixtures" / "format-1" / f"{name}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="tar")
    box = str(tmp_path / name)
    assert stranger.Container(box).magic["sirfStorageFormat"] == "1"
    follow(box, lambda: sirf_core.add(box, source), lambda: sirf_core.verify(box))
    assert stranger.Container(box).magic["sirfStorageFormat"] == "2"


def test_broken_seals(box, source):
    sirf_core.add(box, source)
    entries = stranger.Container(box).from_catalog()
    edit_catalog(box, b"a.txt", b"z.txt", reseal=False)
    with pytest.raises(stranger.Damage, match="catalog"):
        stranger.Container(box).from_catalog()
    assert stranger.Container(box).from_records() == entries
    magic = Path(box) / "magic.json"
    magic.write_bytes(magic.read_bytes().replace(b'"1.0"', b'"1.1"'))
    with pytest.raises(stranger.Damage, match="magic"):
        stranger.Container(box)
