"""Tapes that hold plain files and no container."""

import hashlib
import os
import random
import shutil
import zlib

import pytest

import sirf_core
from sirf_core.errors import NotFound, Refused
from tests.backends.ltfs.drives import Ours, blocks_read, either_ltfs, write_plain
from tests.backends.ltfs.images import (
    build,
    commit,
    data_records,
    edit_indexes,
    everything,
    index_records,
    noise,
    odd_tree,
    plain,
    records,
    view,
)
from tests.boxes import content, entry, found, names, write
from tests.support import sirf, sirf_json, sirf_lines


def alter(image, name):
    record = data_records(image, name)[0]
    data = bytearray(record.read_bytes())
    data[5] ^= 1
    record.write_bytes(data)


def saved_index(image, path):
    path.write_bytes(b"".join(record.read_bytes() for record in index_records(image, "b")))
    return path


@either_ltfs
@pytest.mark.slow
def test_a_thousand_files_are_tracked_searched_verified_and_migrated(ltfs, image, box):
    order = random.Random(1).sample(range(1000), 1000)
    files = {f"reel {n % 7}/take-{n:04}.mov": noise(20_000 + n, n) for n in order}
    bad = "reel 3/take-0500.mov"
    with ltfs.mount(ltfs.format(image, "OLD001")) as drive:
        write_plain(drive, files)
    (record,) = {r for r in data_records(image, bad) if files[bad][:64] in r.read_bytes()}
    record.write_bytes(record.read_bytes().replace(files[bad][:64], bytes(64)))
    before = records(image)
    with ltfs.mount(image) as drive:
        assert sirf_json("track", f"ltfs:{drive}", "--site", "cellar")["objects"] == 1000
    (hit,) = sirf_lines("find", "take-0123")
    assert [(c["label"], c["site"]) for c in hit["copies"]] == [("OLD001", "cellar")]
    for command in (("verify", "{}"), ("add", box, "{}")):
        with ltfs.mount(image) as drive, blocks_read(image) as blocks:
            result = sirf_json(*(str(a).format(f"ltfs:{drive}") for a in command), code=1)
        assert [(f["name"].removeprefix("OLD001/"), f["status"]) for f in result["findings"]] == [
            (bad, "damaged")
        ]
        assert len(set(blocks)) > 100 and blocks == sorted(blocks)
    assert records(image) == before
    (collection,) = sirf_json("status", code=1)["collections"]
    assert [item["name"] for item in collection["short"]] == [bad]
    stored = {e.name: e for e in sirf_core.ls(box) if e.kind == "file"}
    assert len(stored) == 999
    for name in files.keys() - {bad}:
        digests = {alg: hashlib.new(alg, files[name]).hexdigest() for alg in ("sha1", "sha256")}
        assert stored[f"OLD001/{name}"].digests == digests
    assert sirf_core.verify(box).ok == 999


def test_a_file_without_a_digest_is_checked_from_the_second_time_on(image):
    plain(image, {"a": noise(9000), "b": noise(9000, 1)}, None)
    first = sirf_core.verify(image)
    assert (first.exit_code, first.unchecked, first.digests_added) == (3, 2, 2)
    assert (sirf_core.verify(image).exit_code, sirf_core.track(image).objects) == (0, 2)
    assert [hit.name for hit in sirf_core.find(hashlib.sha256(noise(9000)).hexdigest())] == ["a"]
    alter(image, "b")
    for _ in range(2):
        assert found(sirf_core.verify(image)) == [("b", "damaged")]
    added = sirf_core.add(image.with_name("box"), f"ltfs-image:{image}", name="t")
    assert "the first reading of the tape says" in added.findings[0].detail


def test_status_counts_it_once_it_is_verified_and_a_twin_as_a_second_copy(tmp_path):
    tapes = [
        plain(tmp_path / serial, {"d/a": b"alpha"}, serial=serial)
        for serial in ("AAA001", "BBB001")
    ]
    for tape in tapes:
        sirf_core.track(tape)
    assert {f.status for f in sirf_core.status().findings} == {"overdue", "short"}
    for tape in tapes:
        sirf_core.verify(tape)
        shutil.rmtree(tape)
    assert sirf_core.status(copies=2).findings == []


def test_files_that_are_added_are_learned_and_those_that_go_are_missed(image):
    plain(image, {"a": b"alpha", "b": b"bravo"})
    sirf_core.track(image)
    with Ours.mount(image) as drive:
        write_plain(drive, {"c": b"charlie"})
        os.unlink(drive / "b")
        os.setxattr(
            drive / "a", "user.ltfs.hash.sha1sum", hashlib.sha1(b"alpha").hexdigest().encode()
        )
    result = sirf_core.verify(image)
    assert (result.ok, found(result)) == (2, [("b", "missing")])
    assert [item.name for item in sirf_core.status().collections[0].short] == ["b"]
    sirf_core.track(image, accept=True)
    assert sirf_core.status().findings == []
    with Ours.mount(image) as drive:
        for name in "ac":
            os.unlink(drive / name)
    assert sirf_core.verify(image).missing == 2
    assert sirf_core.track(image, accept=True).objects == 0


@pytest.mark.parametrize("first_reading", ["verify", "add"])
def test_a_first_digest_follows_its_file_through_what_leaves_its_bytes_alone(
    image, box, first_reading
):
    plain(image, {"d/a": noise(9000)}, None)
    sirf_core.verify(image) if first_reading == "verify" else sirf_core.add(
        box, f"ltfs-image:{image}"
    )
    alter(image, "d/a")
    with Ours.mount(image) as drive:
        os.utime(drive / "d/a")
        os.rename(drive / "d", drive / "e")
        digest = hashlib.md5((drive / "e/a").read_bytes()).hexdigest()
        os.setxattr(drive / "e/a", "user.ltfs.hash.md5sum", digest.encode())
        assert found(sirf_core.verify(drive)) == [("e/a", "damaged")]
        write_plain(drive, {"e/a": noise(9000, 1)}, "md5")
        assert sirf_core.verify(drive).exit_code == 0


@pytest.mark.parametrize(
    ("encoding", "declared"),
    [
        ("utf-16", "UTF-16"),
        ("utf-16", "UTF-8"),
        ("utf-16-be", "UTF-16"),
        ("latin-1", "ISO-8859-1"),
        ("utf-8-sig", "utf-8"),
        ("utf-8", "utf-16"),
    ],
)
def test_an_index_as_an_editor_or_a_shell_saved_it(image, tmp_path, encoding, declared):
    index = saved_index(plain(image, {"café": b"1"}), tmp_path / "index.xml")
    text = index.read_text().replace('"UTF-8"', f'"{declared}"').replace("\n", "\r\n")
    index.write_bytes(text.encode(encoding))
    assert names(index) == ["café"]


def test_a_saved_index_stands_for_the_cartridge_until_that_is_seen(image, tmp_path):
    plain(image, {"d/a": b"alpha"}, serial="OLD002", name="Rushes")
    old = saved_index(image, tmp_path / "old.schema")
    assert names(old) == ["d/a"]
    assert sirf_json("track", old)["label"] == "Rushes"
    assert "Rushes (tape)" in sirf("find", "d/a").stdout
    for command in (("verify",), ("get", "--to", tmp_path / "out"), ("cat", "d/a")):
        assert "only an index" in sirf(command[0], old, *command[1:], code=2).stderr
    commit(image, {"b": b"bravo"}, metadata={"md5sum": hashlib.md5(b"bravo").hexdigest()})
    assert sirf_core.verify(image).ok == 2
    assert names(old) == ["d/a"]
    with pytest.raises(Refused, match="later state"):
        sirf_core.track(old)
    status = sirf_core.status()
    assert ([c.label for c in status.collections[0].copies], status.findings) == (["OLD002"], [])


def test_the_index_of_a_container_is_not_tracked_as_plain_files(image, tmp_path, source):
    sirf_core.add(f"ltfs-image:{image}", source)
    with pytest.raises(Refused, match="track the cartridge itself"):
        sirf_core.track(saved_index(image, tmp_path / "index.xml"))


def test_nothing_writes_to_it(image, source, tmp_path):
    plain(image, {"a": b"alpha"})
    sirf_core.add(tmp_path / "box", source)
    before = everything(image)
    for command in (
        ("add", image, source),
        ("init", image),
        ("copy", tmp_path / "box", image),
        ("copy", tmp_path / "box", image, "--span"),
        ("verify", image, "--record"),
        ("verify", image, "--add-digest", "sha512"),
        ("recover", image, "--adopt"),
        ("repair", image),
        ("gc", image, "--delete"),
        ("rm", image, "a", "--reason", "x", "-y"),
        ("finalize", image, "--lock", "-y"),
        ("destroy", image, "-y"),
    ):
        sirf(*command, code=2)
    assert "sirf add takes them" in sirf("copy", image, tmp_path / "other", code=2).stderr
    assert sirf_core.verify(image, budget="1").ok == 1
    assert everything(image) == before


@pytest.mark.parametrize("how", ["path", "mount", "image"])
def test_every_kind_of_name_comes_off_a_tape(image, tmp_path, box, how):
    tree = odd_tree(tmp_path / "tree")
    with Ours.mount(Ours.format(image, "ODD001")) as drive:
        shutil.copytree(tree, drive / "tree", symlinks=True)
        place = {"path": drive, "mount": f"ltfs:{drive}", "image": f"ltfs-image:{image}"}[how]
        os.setxattr(drive, "user.ltfs.sync", b"1")
        assert sirf_core.add(box, place, name="t").findings == []
        assert sirf_core.add(box, place, name="t").files == 0
        assert sirf_core.get(place, to=tmp_path / "direct").findings == []
    sirf_core.get(box, to=tmp_path / "out")
    for restored in (tmp_path / "out/t/tree", tmp_path / "direct/tree"):
        assert {name: seen[0] for name, seen in view(restored).items()} == {
            name: seen[0] for name, seen in view(tree).items()
        }


def test_parts_of_a_mounted_tape_are_read_forward_and_only_once(image, box, tmp_path):
    files = {
        name: noise(200_000, n) for n, name in enumerate(["z/2", "loose", "a/1", "z/1", "a/2"])
    }
    with Ours.mount(Ours.format(image, "OLD003")) as drive:
        write_plain(drive, files)
    alter(image, "z/1")
    with Ours.mount(image) as drive:
        paths = [drive / "a", drive / "loose", drive / "z", write(tmp_path / "disk", {"d": "d"})]
        with blocks_read(image) as blocks:
            assert found(sirf_core.add(box, paths)) == [("z/1", "damaged")]
        assert blocks == sorted(blocks)
        with blocks_read(image) as blocks:
            assert sirf_core.add(box, paths[:2]).files == 0
        assert blocks == []
    assert dict(entry(box, "loose").originators) == {"sha1": "the tape"}
    assert content(box, "disk/d") == b"d"


@pytest.mark.parametrize("order", ["big", "little"])
def test_a_crc_is_compared(image, order):
    crc = zlib.crc32(noise(100)).to_bytes(4, order).hex()
    commit(build(image), {"a": noise(100)}, metadata={"crc32sum": crc})
    assert sirf_core.verify(image).ok == sirf_json("tape", "check", image)["hashed"] == 1
    alter(image, "a")
    assert found(sirf_core.verify(image)) == [("a", "damaged")]
    assert "crc32sum" in sirf("tape", "check", image, code=1).stdout


def test_a_value_that_is_no_digest_condemns_nothing(image):
    commit(build(image), {"a": b"alpha"}, metadata={"md5sum": "unknown"})
    assert found(sirf_core.verify(image)) == [("a", "unchecked")]


def test_a_file_that_was_still_being_written_is_shown(image):
    build(image, {"a": b"half"})
    edit_indexes(image, "<name>a</name>", "<name>a</name><openforwrite>true</openforwrite>")
    assert "a  (unfinished)" in sirf("tape", "ls", image).stdout
    assert "unfinished: a" in sirf("tape", "check", image, code=1).stdout
    assert "may be short: a" in sirf("ls", image).stderr


def test_a_tracked_container_that_lost_its_account_is_not_taken_for_plain_files(image, source):
    sirf_core.add(f"ltfs-image:{image}", source)
    sirf_core.track(image)
    with Ours.mount(image) as drive:
        shutil.rmtree(drive / "log")
        os.unlink(drive / "magic.json")
        for name in os.listxattr(drive):
            os.removexattr(drive, name)
    with pytest.raises(NotFound):
        sirf_core.verify(image)
    assert sirf_core.status().findings[0].status == "suspect"
