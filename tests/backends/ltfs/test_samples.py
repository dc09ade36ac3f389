"""Images that the reference implementation wrote read as it reads them."""

import hashlib
import json
from base64 import b64encode

import pytest

from sirf_ltfs.format.volume import Volume
from sirf_ltfs.tape import check_image, generations, pack_image, unpack_image
from tests.backends.ltfs.images import codes, commit, contents, everything, records, sample
from tests.support import shared

CLEAN = ["plain", "generations", "index-rules"]


def expected(name):
    return json.loads(shared(f"data/ltfs/{name}.json").read_text())


def encoded(node):
    return {f"user.{key}": b64encode(value).decode() for key, value in node.xattrs.items()}


def entries(volume):
    found = []
    for path, node in volume.index.root.walk():
        entry = {"path": path, "uid": node.uid, "mtime_ns": node.modified}
        if node.kind == "link":
            entry |= {"type": "symlink", "target": node.target}
        elif node.kind == "folder":
            entry |= {"type": "directory", "xattrs": encoded(node)}
        else:
            first = node.extents[0] if node.extents else None
            entry |= {
                "type": "file",
                "size": node.length,
                "sha256": hashlib.sha256(b"".join(volume.stream(node))).hexdigest(),
                "xattrs": encoded(node),
                "readonly": node.readonly,
                "partition": first and first.partition,
                "startblock": first and first.block,
            }
        found.append(entry)
    return sorted(found, key=lambda entry: entry["path"])


def assert_reads_as(image, view, generation=None):
    with Volume(image, generation) as volume:
        assert entries(volume) == view["entries"]
        assert encoded(volume.index.root) == view["root_xattrs"]


@pytest.mark.parametrize("name", [*CLEAN, "crashed"])
def test_reads_as_recorded_and_writes_nothing(name, tmp_path):
    image, view = sample(name, tmp_path), expected(name)
    before = everything(image)
    assert_reads_as(image, view)
    with Volume(image) as volume:
        assert view["volume"] == {
            "volumeUUID": volume.label.uuid,
            "volumeSerial": volume.serial,
            "volumeName": volume.index.name,
            "volumeBlocksize": str(volume.label.block_size),
            "indexVersion": volume.index.head.version,
        }
        # The crashed image's view is the one after a repair, which adds a generation.
        assert volume.index.head.generation == view["generation"] - (name == "crashed")
    assert codes(image) == ({"interrupted"} if name == "crashed" else set())
    assert everything(image) == before


def test_older_generations(tmp_path):
    image = sample("generations", tmp_path)
    assert [one.generation for one in generations(image)] == [1, 2, 3, 4]
    for view in expected("generations")["history"]:
        assert_reads_as(image, view, view["generation"])


@pytest.mark.parametrize("name", CLEAN)
def test_single_file_form_loses_nothing(name, tmp_path):
    image = sample(name, tmp_path)
    pack_image(image, tmp_path / "one.img")
    assert_reads_as(tmp_path / "one.img", expected(name))
    unpack_image(tmp_path / "one.img", tmp_path / "again")
    assert records(tmp_path / "again") == records(image)


@pytest.mark.parametrize("name", [*CLEAN, "crashed"])
def test_adding_keeps_every_entry_and_the_data_partition(name, tmp_path):
    image = sample(name, tmp_path)
    before = {key: data for key, data in records(image).items() if key[0] == "1" and key[-1] != "E"}
    commit(image, {"~new": b"new"})
    with Volume(image) as volume:
        others = [entry for entry in entries(volume) if entry["path"] != "~new"]
    assert others == expected(name)["entries"]
    assert contents(image)["~new"] == b"new"
    assert records(image).items() >= before.items()
    assert codes(image) == set()


def test_repair_keeps_what_the_reference_keeps(tmp_path):
    image, view = sample("crashed", tmp_path), expected("crashed")
    report = check_image(image, repair=True)
    assert (report.findings, report.generation) == ([], view["generation"])
    with Volume(image) as volume:
        found = [entry | {"mtime_ns": 0} for entry in entries(volume)]
    assert found == [entry | {"mtime_ns": 0} for entry in view["after_full_recovery"]["entries"]]
    orphans = b"".join(data for path, data in contents(image).items() if "lostandfound" in path)
    assert hashlib.sha256(orphans).hexdigest() == view["lost"]["sha256"]
