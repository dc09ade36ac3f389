"""Copies that drifted apart, other collections, and destinations that are not there."""

import hashlib
import io
import os
import shutil

import pytest

import sirf_core
from sirf_core import Extension, Metadata
from sirf_core.errors import Refused
from tests.boxes import content, entry, keys, names, snapshot, stored, write
from tests.support import on_a_terminal, sirf, sirf_json


def put(box, data, name="f", **options):
    return sirf_core.add_stream(box, io.BytesIO(data), name, **options)


@pytest.fixture
def forked(box, tmp_path):
    """Return the other copy. ``box`` has two drafts, and the other one final text."""
    put(box, b"base")
    sirf_core.copy(box, other := tmp_path / "other")
    put(box, b"draft 1")
    put(box, b"draft 2")
    put(other, b"final")
    return other


def test_a_fork_is_shown_until_a_version_settles_it(box, forked, tmp_path):
    result = sirf_core.copy(box, forked)
    assert (result.forks, "v2 is now v3" in result.notes[0]) == (["f"], True)
    assert sirf_core.copy(box, forked).forks == []
    for command in (["ls", forked], ["log", forked], ["log", forked, "f"]):
        assert "f has a fork: v4" in sirf(*command).stderr
    assert "changed in two copies" in sirf_core.get(forked, to=tmp_path / "out").notes[0]
    assert put(forked, b"draft 2").new_versions == 1
    sirf_core.copy(forked, box)
    assert sirf("ls", box).stderr == sirf("ls", forked).stderr == ""
    assert put(box, b"draft 2").unchanged == 1


def test_one_number_is_one_version_in_every_command(box, forked):
    sirf_core.copy(box, forked)
    for location in (box, forked):
        sirf_core.track(location)
    for data in (b"base", b"draft 1", b"draft 2", b"final"):
        for hit in sirf_core.find(hashlib.sha256(data).hexdigest()):
            for holder in hit.copies:
                assert content(holder.location, "f", hit.version) == data
    assert [f.detail for f in sirf_core.diff(box, forked).findings] == ["version 3"]
    assert [item.version for item in sirf_core.status(copies=2).collections[0].short] == [3]
    key = entry(forked, "f", 3).version_id
    sirf_core.hold(forked, "f", "case", version=3)
    with pytest.raises(Refused, match=r"\(version 3\) cannot"):
        sirf_core.rm(forked, "f", "r")
    lines = [line for k in keys(forked, "log/") for line in stored(forked, k).splitlines()]
    mine = [line for line in lines if line.startswith(b'{"version_id":"%s"' % key.encode())]
    assert [b'"version":2' in line for line in mine] == [True, True]  # the number it was given


def test_a_composite_has_numbers_comments_and_forks_of_its_own(box, source, tmp_path):
    sirf_core.add(box, source, composite=True, metadata=Metadata(message="as received"))
    sirf_core.copy(box, other := tmp_path / "other")
    sirf_core.add(box, write(source, {"here": "x"}), composite=True)
    (source / "here").unlink()
    sirf_core.add(other, write(source, {"there": "y"}), composite=True)
    manifests = [e for e in sirf_core.log(box, "docs").versions if e.role == "manifest"]
    assert [(e.version, e.message) for e in manifests] == [(1, "as received"), (2, None)]
    assert sirf_core.copy(other, box).forks == ["docs"]
    assert "the composite docs has a fork" in sirf("ls", box).stderr


def test_descriptions_merge_by_key(box, source, tmp_path):
    def describe(location, **values):
        extensions = [Extension("local", *item) for item in values.items()]
        sirf_core.add(location, source / "a.txt", metadata=Metadata(extensions=extensions))

    describe(box, shelf="A")
    sirf_core.copy(box, other := tmp_path / "other")
    describe(other, rights="embargoed", owner="library")
    for year in (1, 2):
        os.utime(source / "a.txt", (0, year))
        describe(box, shelf=f"B{year}", owner="museum")
    for pair in ((box, other), (other, box)):
        sirf_core.copy(*pair)
    for location in (box, other):
        found = entry(location, "a.txt")
        assert [(item.key, item.value) for item in found.extensions] == [
            *[("owner", "library"), ("owner", "museum")],
            *[("rights", "embargoed"), ("shelf", "B2")],
        ]
        assert (found.mtime_ns, sirf_core.verify(location).findings) == (2 * 10**9, [])
    assert sirf_core.copy(box, other).updated == sirf_core.copy(other, box).updated == 0


def test_another_collection_never_shadows_names_unasked(tmp_path):
    taxes, photos = tmp_path / "taxes", tmp_path / "photos"
    put(taxes, b"tax", "index")
    put(photos, b"photo", "index")
    before = snapshot(taxes)
    for more in ([], ["--dry-run"]):
        assert "--merge" in sirf("copy", photos, taxes, *more, code=2).stderr
    assert snapshot(taxes) == before
    assert sirf_json("copy", photos, taxes, "--merge")["forks"] == ["index"]


def test_another_collection_without_clashes_is_named_and_asked_about(tmp_path):
    taxes, photos = tmp_path / "taxes", tmp_path / "photos"
    put(taxes, b"tax", "return")
    put(photos, b"photo", "beach")
    assert "Copy into it?" in on_a_terminal("copy", photos, taxes, answer="n", code=2).stderr
    assert names(taxes) == ["return"]
    assert "collection taxes" in sirf("copy", photos, taxes, input="").stderr
    assert on_a_terminal("copy", photos, taxes, answer="n").stderr == ""


def test_an_empty_container_joins_the_collection_that_is_copied_to_it(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.init(copy := tmp_path / "copy")
    on_a_terminal("copy", box, copy, answer="n")
    assert sirf_core.info(copy).collection_id == sirf_core.info(box).collection_id


@pytest.mark.parametrize("command", ["init", "add", "copy"])
def test_no_container_is_made_silently_or_where_a_tracked_one_belongs(
    box, source, tmp_path, command
):
    sirf_core.add(box, source)
    disk = tmp_path / "mnt/backup"
    arguments = {"init": [disk], "add": [disk, source], "copy": [box, disk]}[command]
    assert f"created a new container at {disk}" in sirf(command, *arguments).stdout
    assert not sirf_json(command, *arguments)["created"]
    sirf_core.track(disk)
    shutil.rmtree(disk)
    assert "check that its disk is mounted" in sirf(command, *arguments, code=2).stderr
    assert not disk.exists()
    sirf_core.untrack(disk)
    assert sirf_json(command, *arguments)["created"]


def test_a_file_cannot_take_the_place_of_a_folder_that_has_no_entry(box):
    put(box, b"inner", "p/q")
    with pytest.raises(Refused, match="p is the folder of p/q"):
        put(box, b"outer", "p")
