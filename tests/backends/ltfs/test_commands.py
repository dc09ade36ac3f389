"""``sirf tape`` as a user runs it."""

import os
from base64 import b64decode

import pytest

from sirf_core.errors import Refused
from sirf_ltfs.format.volume import Volume
from sirf_ltfs.tape import extract_image, format_image, pack_image, unpack_image
from tests.backends.ltfs.images import (
    build,
    commit,
    contents,
    data_records,
    edit_indexes,
    everything,
    index_records,
    noise,
    records,
)
from tests.support import sirf, sirf_json, sirf_lines


def test_format_takes_every_setting_and_erases_only_when_told(image):
    settings = ["--serial", "ARC001", "--name", "Vol: é", "--block-size", "64K", "--capacity", "5M"]
    made = sirf_json("tape", "format", image, *settings, "--rules", "size=2K/name=*.xml:a?")
    with Volume(image) as volume:
        assert made == {"serial": "ARC001", "uuid": volume.label.uuid, "name": "Vol: é"}
        assert (volume.index.name, volume.label.block_size) == ("Vol: é", 65536)
        assert str(volume.index.rules) == "size=2048/name=*.xml:a?"
        assert volume.tape.capacity(made["uuid"]).data_bytes == 5 << 20
    commit(image, {"a": noise(200_000)})
    (image / "notes.txt").write_text("mine")
    assert "--force" in sirf("tape", "format", image, code=2).stderr
    assert contents(image) == {"a": noise(200_000)}
    sirf("tape", "format", image, "--force")
    assert (contents(image), len(records(image))) == ({}, 16)
    assert (image / "notes.txt").exists()


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"serial": "arc1"}, "six capitals or digits"),
        ({"block_size": 512}, "4K to 4M"),
        ({"capacity": 100}, "64K"),
        ({"name": "a/b"}, "no '/'"),
        ({"rules": "name=*.xml"}, "write them like"),
        ({"rules": "size=lots"}, "not a size"),
    ],
)
def test_format_refuses_bad_settings_before_making_anything(image, settings, reason):
    with pytest.raises(Refused, match=reason):
        format_image(image, **settings)
    assert not image.exists()


def test_force_never_formats_a_folder_of_other_things(tmp_path):
    (tmp_path / "mine").touch()
    with pytest.raises(Refused, match="holds other things"):
        format_image(tmp_path, overwrite=True)
    assert os.listdir(tmp_path) == ["mine"]


def test_ls(image, tmp_path):
    build(image, {"d/a": b"old"})
    commit(image, {"d/a": b"newer", "z": b""}, metadata={"note": "hello"})
    folder, file, _ = sirf_lines("tape", "ls", image)
    assert (folder["name"], folder["kind"]) == ("d", "folder")
    assert (file["name"], file["size"], file["partition"]) == ("d/a", 5, "b")
    assert b64decode(file["xattrs"]["note"]) == b"hello"
    assert [one["size"] for one in sirf_lines("tape", "ls", image, "d/a", "--generation", 2)] == [3]
    history = sirf("tape", "ls", image, "--generations").stdout.splitlines()
    assert [line.split()[0] for line in history] == ["GENERATION", "1", "2", "3"]
    assert "no generation 7" in sirf("tape", "ls", image, "--generation", 7, code=2).stderr
    assert "has no absent" in sirf("tape", "ls", image, "absent", code=2).stderr

    saved = tmp_path / "saved.schema"
    saved.write_bytes(index_records(image, "a")[0].read_bytes().replace(b">z<", b">z&#10;<"))
    lines = sirf("tape", "ls", saved).stdout.splitlines()
    assert [line.split()[-1] for line in lines] == ["d/", "d/a", r"z\n"]
    os.truncate(saved, 900)
    assert "not well-formed" in sirf("tape", "ls", saved, code=1).stderr


def test_check_and_repair_say_what_they_find_and_do(image):
    build(image, {"a": b"1"})
    index_records(image, "a")[0].write_bytes(b"junk")
    assert "a:5 is damaged" in sirf("tape", "ls", image, code=1).stderr
    before = everything(image)
    assert [one["code"] for one in sirf_json("tape", "check", image, code=1)["findings"]] == [
        "index-copy"
    ]
    assert everything(image) == before
    said = sirf("tape", "check", image, "--repair").stdout
    assert "wrote generation 3" in said and "consistent" in said
    before = records(image)
    assert sirf_json("tape", "check", image, "--repair")["actions"] == []
    assert records(image) == before


def test_extract_picks_and_overwrites_only_when_told(image, tmp_path):
    build(image, {"d/a": b"old", "d/b": b"b", "c": b"c"}, {"d/a": b"new"})
    out = tmp_path / "out"
    assert sirf_json("tape", "extract", image, "d/a", "--to", out, "--generation", 2)["files"] == 1
    assert "d/a: it exists" in sirf("tape", "extract", image, "d/", "--to", out, code=1).stderr
    assert [(out / "d" / name).read_bytes() for name in "ab"] == [b"old", b"b"]
    sirf("tape", "extract", image, "--to", out, "--overwrite")
    assert (out / "d" / "a").read_bytes() == b"new"


def test_extract_leaves_no_damaged_file_under_its_name(image, tmp_path):
    build(image, {"short": noise(5000), "good": b"good"})
    commit(image, {"flipped": b"hello"}, metadata={"md5sum": "5d41402abc4b2a76b9719d911017c592"})
    os.truncate(data_records(image, "short")[1], 10)
    data_records(image, "flipped")[0].write_bytes(b"jello")
    report = extract_image(image, tmp_path / "out")
    assert [finding.path for finding in report.findings] == ["short", "flipped"]
    assert sorted(os.listdir(tmp_path / "out")) == ["flipped.damaged", "good", "short.damaged"]
    assert (tmp_path / "out/short.damaged").read_bytes() == noise(5000)[:4096] + bytes(904)
    assert "unreadable bytes 4096 to 4999" in report.findings[0].detail


def test_extract_follows_no_link_out_of_the_target(image, tmp_path):
    build(image, {"d/a": b"1", "b": b"2", "link": b""})
    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere"
    edit_indexes(image, "<name>link</name>", f"<name>link</name><symlink>{elsewhere}</symlink>")
    for folder in (out, elsewhere):
        folder.mkdir()
    (out / "d").symlink_to(elsewhere)
    (out / "b").symlink_to(elsewhere / "b")
    report = extract_image(image, out, overwrite=True)
    assert {finding.path for finding in report.findings} == {"d", "d/a"}
    assert (os.listdir(elsewhere), os.readlink(out / "link")) == ([], str(elsewhere))


def test_pack_and_unpack(image, tmp_path):
    build(image, {"a": noise(9000)}, capacity=3 << 20)
    one, again = tmp_path / "one.img", tmp_path / "again"
    sirf("tape", "pack", image, one)
    assert sirf_json("tape", "check", one)["files"] == 1
    sirf("tape", "unpack", one, again)
    assert records(again) == records(image)
    assert (again / "data_capacity").read_text() == (image / "data_capacity").read_text()
    with pytest.raises(Refused, match="--force"):
        pack_image(image, one)
    with pytest.raises(Refused, match="already"):
        unpack_image(one, again)

    os.truncate(one, one.stat().st_size // 2)
    assert "not a whole single-file" in sirf("tape", "ls", one, code=1).stderr
    data_records(image, "a")[1].unlink()
    assert "is missing" in sirf("tape", "pack", image, tmp_path / "two.img", code=1).stderr
    assert sorted(os.listdir(tmp_path)) == ["again", "one.img", "tape"]
