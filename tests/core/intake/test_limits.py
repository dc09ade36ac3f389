"""Lists, bags and archives that are too large, and sound ones at the edges of streaming."""

import bz2
import hashlib
import io
import os
import shutil
import struct
import subprocess
import tarfile
import threading
import tracemalloc
import zipfile

import pytest

import sirf_core
from sirf_core.errors import Refused
from sirf_core.intake import bag, limits, list_file, placing
from tests.boxes import content, entry, found, noise, write
from tests.support import need

MD5 = hashlib.md5(b"a").hexdigest()
LINE = f"{MD5}  a\n"
HASH = f"<hash><file>a</file><md5>{MD5}</md5></hash>"
DECLARATION = "BagIt-Version: 1.0\nTag-File-Character-Encoding: {}\n"
BAG = {
    "bagit.txt": DECLARATION.format("UTF-8"),
    "manifest-md5.txt": f"{MD5}  data/a\n",
    "data/a": "a",
}


@pytest.fixture
def lower(monkeypatch):
    def set_limits(**values):
        for name, value in values.items():
            monkeypatch.setattr(limits, name, value)

    return set_limits


@pytest.fixture
def add_list(box, tmp_path):
    def add(data, files=None, **options):
        listing = data if isinstance(data, os.PathLike) else write(tmp_path, {"l": data}) / "l"
        folder = write(tmp_path / "in", files or {"a": "a"})
        return sirf_core.add(box, folder, checksums=listing, **options)

    return add


@pytest.fixture
def add_archive(box, tmp_path):
    return lambda data: sirf_core.add(box, write(tmp_path, {"b.x": data}) / "b.x", bag=True)


def mhl(body):
    return f"<hashlist>{body}</hashlist>"


LISTS = {
    "endless line": ({}, "\0" * (3 << 20), "l, line 1 is over the limit of 1,048,576 characters"),
    "long line": ({"LINE": 99}, LINE + "#" * 100 + "\n", "l, line 2 is over the limit of 99 char"),
    "size": ({"LIST_SIZE": 1024}, LINE * 40, "l is over the limit of 1 KiB"),
    "entries": ({"LIST_ENTRIES": 3}, LINE * 4, "limit of 3 entries; split it"),
    "blank lines": ({"SPARE_LINES": 60}, LINE + "\n" * 80, "60 lines, and 10 for each entry"),
    "blank rows": ({"SPARE_LINES": 60}, "path,md5\n" + ",\n" * 80, "limit of 60 lines"),
    "prose": ({}, "some words\n" * 10_001, "10,000 lines of text before the first checksum"),
    "endless row": ({"LINE": 99}, "path,md5\n" + '"x\n",' * 99, "99 characters in a row"),
    "cell": ({}, "path,md5\n" + "x" * 200_000, r"line 2: field larger .*\(131072\); check"),
    "headings": ({}, "x," * 20_000, "line 1 is over the limit of 16,384 columns"),
    "cells": ({}, "path,md5\n" + "x," * 20_000, "line 2 is over the limit of 16,384 columns"),
    "hashdeep": ({}, "%%%% HASHDEEP\n%%%% " + "md5," * 20_000, "16,384 columns"),
    "long path": ({}, f"{MD5}  {'x' * 9000}", "line 1: the path .* 8,192 characters"),
    "deep path": ({}, f"{MD5}  {'x/' * 300}a", "256 folders deep"),
    "brackets": ({}, LINE + "MD5 (" + ")=" * 400_000 + " x y", "line 2 is not a digest"),
    "spaces": ({}, f"MD5 {MD5} a{' ' * 900_000}b", "8,192 characters"),
    "elements": ({"SPARE_ELEMENTS": 9}, mhl("<hash/>" * 9), "9 elements, and 100 for each entry"),
    "nesting": ({}, mhl("<a>" * 9000), "32 levels of nesting"),
    "text": ({"XML_ITEM": 1024}, mhl(f"<a>{'x' * 200_000}</a>"), "1 KiB in one element"),
    "attribute": ({"XML_ITEM": 1024}, mhl(f"<a b='{'x' * 200_000}'/>"), "1 KiB in one element"),
    "comments": ({"XML_ITEM": 1024}, mhl("<!---->" * 30_000), "1 KiB in one element"),
    "record": ({"XML_ITEM": 1024}, mhl(f"<hash>{'<a/>' * 50_000}</hash>"), "1 KiB in one element"),
    "hashes": ({"LIST_ENTRIES": 1}, mhl(HASH + HASH.replace(">a<", ">b<")), "limit of 1 entries"),
    "mhl path": ({}, mhl(HASH.replace(">a<", f">{'x' * 9000}<")), "8,192 characters"),
    "digits": ({}, mhl(f"<hash><xxhash>{'9' * 9000}</xxhash></hash>"), "length of a xxh32"),
    "doctype": ({}, "<!DOCTYPE h [<!ENTITY e 'x'>]>" + mhl("&e;"), "has a DOCTYPE"),
    "entity": ({}, mhl(HASH + "&e;"), "not valid XML: Entity 'e' not defined"),
}


@pytest.mark.parametrize("case", LISTS)
def test_a_list_over_a_limit_is_refused_by_name(case, lower, add_list, box):
    lowered, text, message = LISTS[case]
    lower(**lowered)
    with pytest.raises(Refused, match=message):
        add_list(text)
    assert not os.path.exists(box)


@pytest.mark.parametrize("text", [(LINE + "\n# note\n") * 200, mhl(HASH * 200)], ids=["md5", "mhl"])
def test_a_list_may_grow_with_its_entries(text, lower, add_list):
    lower(SPARE_LINES=60, SPARE_ELEMENTS=9)
    assert add_list(text).files == 1


@pytest.mark.parametrize(
    "text",
    [LINE * 20_000, "path,md5\n" + f"a,{MD5}\n" * 20_000, mhl(HASH * 20_000)],
    ids=["md5", "csv", "mhl"],
)
def test_a_list_is_not_held_whole(text, add_list, monkeypatch, tmp_path):
    add_list(mhl(HASH))  # so that imports are not counted
    monkeypatch.setattr(list_file, "CHUNK", 4096)
    listing = write(tmp_path, {"long": text}) / "long"
    tracemalloc.start()
    try:
        assert add_list(listing).findings == []
        assert tracemalloc.get_traced_memory()[1] < 3 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_pieces_may_end_anywhere_in_a_list(encoding, ending, add_list, monkeypatch):
    monkeypatch.setattr(list_file, "CHUNK", 7)
    files = {f"{'x' * number}é": "a" for number in range(8)}
    result = add_list("".join(f"{MD5}  {name}{ending}" for name in files).encode(encoding), files)
    assert (result.findings, result.unlisted, result.files) == ([], [], 8)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "iso-8859-1"])
def test_an_mhl_in_any_encoding(encoding, add_list):
    head = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>'
    result = add_list((head + mhl(HASH.replace(">a<", ">é<"))).encode(encoding), {"é": "a"})
    assert (result.findings, result.unlisted) == ([], [])


def test_a_named_encoding_needs_no_mark_but_must_be_of_text(add_list):
    assert add_list(LINE.encode("utf-16-le"), checksums_encoding="utf-16").files == 1
    with pytest.raises(Refused, match="'bz2' is not a known encoding"):
        add_list(bz2.compress(LINE.encode()), checksums_encoding="bz2")


def test_devices_and_pipes(add_list, lower, tmp_path, box):
    os.mkfifo(pipe := tmp_path / "pipe")
    (device := tmp_path / "device").symlink_to(os.devnull)
    with pytest.raises(Refused, match="device is a device or pipe, not a file"):
        add_list(device)
    with pytest.raises(Refused, match="pipe is a device or pipe; save the bag as a file"):
        sirf_core.add(box, pipe, bag=True)
    data = (LINE * 40_000 + f"{MD5}  é\n").encode("utf-8")
    writer = threading.Thread(target=pipe.write_bytes, args=[data])
    writer.start()
    assert add_list(pipe, {"a": "a", "é": "a"}).unlisted == []
    writer.join()
    lower(PIPE_SECONDS=0)
    with pytest.raises(Refused, match="pipe is a pipe that had no writer"):
        add_list(pipe)


def test_histories(add_list, lower, tmp_path):
    def refers(number):
        path = f"<path>ascmhl/{number}.mhl</path>"
        return mhl(f"{HASH}<references><hashlistreference>{path}</hashlistreference></references>")

    chain = "<ascmhldirectory><hashlist><path>0.mhl</path></hashlist></ascmhldirectory>"
    files = {f"{number}.mhl": refers((number + 1) % 4) for number in range(4)}
    history = write(tmp_path / "ascmhl", {"ascmhl_chain.xml": chain, **files})
    assert add_list(history).files == 1
    lower(HISTORY_DEPTH=3)
    with pytest.raises(Refused, match=r"chain\.xml is over the limit of 3 nested histories"):
        add_list(history)
    lower(GENERATIONS=2)
    with pytest.raises(Refused, match="limit of 2 generations; give the file of one"):
        add_list(history)
    (history / "0.mhl").unlink()
    os.mkfifo(history / "0.mhl")
    with pytest.raises(Refused, match=r"0\.mhl is a device or pipe"):
        add_list(history)


def test_running_out_of_memory_is_a_refusal(add_list, add_archive, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(placing, "NameIndex", exhausted)
    monkeypatch.setattr(bag, "NameIndex", exhausted)
    with pytest.raises(Refused, match="l needs more memory than this process is allowed"):
        add_list(LINE)
    with pytest.raises(Refused, match=r"b\.x needs more memory"):
        add_archive(zipped(BAG))


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return data.getvalue()


BAGS = {
    "declaration": ({}, {"bagit.txt": "x" * 70_000}, "bagit.txt is over the limit of 64 KiB"),
    "line": ({}, {"manifest-md5.txt": "0" * (2 << 20)}, "md5.txt, line 1 .* 1,048,576 characters"),
    "size": ({"SPARE_TAG_BYTES": 1024}, {"fetch.txt": " " * 10_000}, "1 KiB in tag files"),
    "blank lines": ({"SPARE_TAG_LINES": 9}, {"fetch.txt": "\n" * 30}, "9 lines in tag files"),
    "continued": (
        {"SPARE_TAG_LINES": 9},
        {"bag-info.txt": "A: b\n" + " c\n" * 30},
        "bag-info.txt is over the limit of 9 lines in tag files, and 2 for each file",
    ),
    "lines together": (
        {"SPARE_TAG_LINES": 50},
        {"fetch.txt": "\n" * 50, "bag-info.txt": "\n" * 50},
        "bag-info.txt is over the limit of 50 lines",
    ),
    "bytes together": (
        {"SPARE_TAG_BYTES": 50 << 10},
        {"fetch.txt": " " * 50_000, "bag-info.txt": " " * 50_000},
        "bag-info.txt is over the limit of 50 KiB",
    ),
    "manifests": ({}, {f"manifest-{n}.txt": "" for n in range(64)}, "limit of 64 manifests"),
    "path": ({}, {"manifest-md5.txt": f"{MD5} data/{'x' * 9000}"}, "line 1: the path .* 8,192"),
    "codec": ({}, {"bagit.txt": DECLARATION.format("zlib")}, "unknown encoding 'zlib'"),
    "held back": (
        {"LINE": 99},
        {"bagit.txt": DECLARATION.format("UTF-7"), "fetch.txt": "+" + "A" * 200},
        "fetch.txt is not in utf-7: one sequence is over the limit",
    ),
    "directory": ({"ZIP_DIRECTORY": 100}, {}, "central directory is over the limit of 100 bytes"),
    "members": ({"MEMBERS": 2}, {}, r"b\.x is over the limit of 2 members; if it is sound, unpack"),
    "implied folders": ({"MEMBERS": 9}, {"x/" * 9 + "y": ""}, "limit of 9 members"),
    "deep member": ({}, {"x/" * 300 + "y": ""}, "256 folders deep"),
}


@pytest.mark.parametrize("case", BAGS)
def test_a_bag_over_a_limit_is_refused_by_name(case, lower, add_archive):
    lowered, files, message = BAGS[case]
    lower(**lowered)
    with pytest.raises(Refused, match=message):
        add_archive(zipped(BAG | files))


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "UTF-16LE"])
def test_a_manifest_may_grow_with_the_bag(encoding, lower, add_archive, monkeypatch):
    lower(SPARE_TAG_LINES=0, SPARE_TAG_BYTES=0)
    monkeypatch.setattr(bag, "CHUNK", 7)
    files = {f"data/é{number}": "a" for number in range(20)}
    manifest = "".join(f"{MD5}  {name}\r\n" for name in files).encode(encoding)
    files |= {"bagit.txt": DECLARATION.format(encoding[:6]), "manifest-md5.txt": manifest}
    assert add_archive(zipped(files)).files == 22


def test_a_long_oxum_is_neither_slow_nor_quoted_whole(add_archive):
    info = f"Payload-Oxum:{' ' * 900_000}x y\nPayload-Oxum: {'9' * 9000}.1\n"
    (finding,) = add_archive(zipped(BAG | {"bag-info.txt": info})).findings
    assert finding.detail == f"its Payload-Oxum is {'9' * 70}, but the payload is 1.1"


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_bzip2_and_lzma_members_are_unpacked_as_they_are_read(method, add_archive, box):
    bomb = zipped(BAG | {"fetch.txt": bytes(40 << 20)}, method)
    tracemalloc.start()
    try:
        with pytest.raises(Refused, match=r"fetch\.txt, line 1 is over the limit"):
            add_archive(bomb)
        assert tracemalloc.get_traced_memory()[1] < 30 << 20
    finally:
        tracemalloc.stop()
    large = noise(1000) * 3000
    data = zipped(BAG | {"empty": "", "large": large}, method)
    crc = struct.pack("<I", zipfile.ZipFile(io.BytesIO(data)).getinfo("large").CRC)
    assert found(add_archive(data.replace(crc, bytes(4)))) == [("b/large", "failed")]
    assert add_archive(data).findings == []
    assert (content(box, "b/large"), content(box, "b/empty")) == (large, b"")


def test_a_zip_whose_members_share_bytes(add_archive):
    data = bytearray(zipped(BAG))
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 20, len(data))
    with pytest.raises(Refused, match="its members claim more bytes than it has"):
        add_archive(bytes(data))


def member(name="x", data=b"", form=tarfile.GNU_FORMAT, **fields):
    item = tarfile.TarInfo(name)
    item.size = len(data)
    for field, value in fields.items():
        setattr(item, field, value)
    return item.tobuf(form) + data + bytes(-len(data) % 512)


def with_pax(records, data=b""):
    return member(data=data, form=tarfile.PAX_FORMAT, pax_headers=records)


SPARSE = {"GNU.sparse.major": "1", "GNU.sparse.minor": "0", "GNU.sparse.realsize": "1"}
TARS = {
    "pax": ({}, member(type=tarfile.XHDTYPE, size=4 << 30), "byte 0 .* 16 MiB for one member"),
    "global": ({}, member() + member(type=tarfile.XGLTYPE, size=1 << 30), "byte 512 .* 16 MiB"),
    "long name": ({}, member(type=tarfile.GNUTYPE_LONGNAME, size=1 << 40), "16 MiB"),
    "chain": ({}, member(data=b"y", type=tarfile.GNUTYPE_LONGNAME) * 2000, "16 headers"),
    "name": ({}, member("x" * 9000), "8,192 characters"),
    "link": ({}, member(type=tarfile.LNKTYPE, linkname="x" * 9000), "8,192 characters"),
    "backwards": ({}, member("y") + member(size=-512), "bytes for a size"),
    "pax backwards": ({}, member("y") + with_pax({"size": "-1536"}), "bytes for a size"),
    "huge": ({}, with_pax({"size": "9" * 30}), "9,223,372,036,854,775,807 bytes for a size"),
    "digits": ({}, with_pax({"size": "9" * 900_000}), "255 digits in a row"),
    "overlap": ({}, member(data=b"2 " * 400_000 + b"=", type=tarfile.XHDTYPE), "a pax record"),
    "time": ({}, with_pax({"mtime": "1e300"}), "the years 1 to 9999"),
    "no time": ({}, with_pax({"mtime": "nan"}), "the years 1 to 9999"),
    "map": ({"TAR_HEADERS": 4096}, with_pax(SPARSE, b"99999\n" + b"0\n" * 9000), "4 KiB for one"),
    "extents": ({"EXTENTS": 2}, with_pax({"GNU.sparse.map": "0,0,1,0,2,0"}), "2 extents"),
    "extent": ({}, with_pax({"GNU.sparse.map": "0,-5"}), "bytes for a size"),
    "members": ({"MEMBERS": 1}, member() + member("y"), "limit of 1 members"),
    "repeats": ({"REPEATED_FOLDERS": 3}, member(type=tarfile.DIRTYPE) * 9, "3 repeated folders"),
}


@pytest.mark.parametrize("case", TARS)
def test_a_tar_over_a_limit_is_refused_by_name(case, lower, add_archive):
    lowered, data, message = TARS[case]
    lower(**lowered)
    with pytest.raises(Refused, match=rf"b\.x.*{message}"):
        add_archive(data + bytes(1024))


def test_large_attributes_and_chains_of_hard_links_are_sound(add_archive, box):
    data = b"".join(member(name, text.encode()) for name, text in BAG.items())
    data += with_pax({"SCHILY.xattr.user.x": "0" * (2 << 20), "path": "link0"}, b"linked")
    for number in range(1200):
        data += member(f"link{number + 1}", type=tarfile.LNKTYPE, linkname=f"./link{number}")
    assert add_archive(data + bytes(1024)).findings == []
    assert content(box, "b/link1200") == b"linked"


@pytest.mark.parametrize(
    "options",
    ["--format=gnu", *(f"--format=pax --sparse-version={v}" for v in ("0.0", "0.1", "1.0"))],
)
def test_what_gnu_tar_writes_is_sound(options, box, tmp_path):
    version = shutil.which("tar") and subprocess.check_output(["tar", "--version"])
    need(version and b"GNU" in version, "GNU tar is not installed")
    folder, long = write(tmp_path / "bag", BAG), "é" * 100
    with (folder / long).open("wb") as file:
        for number in range(40):
            file.seek(number << 16)
            file.write(b"data")
    os.utime(folder / long, (0, 10**9))
    subprocess.run(["tar", "-Sczf", "b.tgz", *options.split(), "bag"], cwd=tmp_path, check=True)
    assert sirf_core.add(box, tmp_path / "b.tgz", bag=True).findings == []
    assert content(box, f"bag/{long}") == (folder / long).read_bytes()
    assert entry(box, f"bag/{long}").mtime_ns == 10**18
