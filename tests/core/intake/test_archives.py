"""Bags in zip and tar files, as real tools write them and as those of other systems would."""

import gzip
import hashlib
import io
import os
import shutil
import struct
import subprocess
import sys
import tarfile
import tracemalloc
import unicodedata
import zipfile
import zlib
from contextlib import closing

import bagit
import pytest

import sirf_core
from sirf_core.errors import Refused
from sirf_core.intake.zip_reader import ZipReader
from tests.boxes import content, entry, found, names, noise, write
from tests.support import need

if sys.version_info >= (3, 14):
    zstd_zipfile = zipfile
else:
    from backports.zstd import zipfile as zstd_zipfile

APPLE_DOUBLE = b"\0\5\x16\7" + bytes(22)
# A repeat at a distance that only Deflate64 reaches.
PAYLOAD = {"a.txt": b"alpha", "Müller/é.bin": noise(40_000) * 8, "empty": b""}


def bag_files(payload, top="g/"):
    lines = (f"{hashlib.md5(data).hexdigest()}  data/{name}\n" for name, data in payload.items())
    files = {
        "bagit.txt": b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n",
        "manifest-md5.txt": "".join(lines).encode(),
        **{f"data/{name}": data for name, data in payload.items()},
    }
    return {top + name: data for name, data in files.items()}


def payload_of(box, top="g"):
    start = f"{top}/data/"
    return {n.removeprefix(start): content(box, n) for n in names(box) if n.startswith(start)}


@pytest.fixture
def packed(tmp_path):
    """Run a shell command beside the bag ``g``, and return the file ``out.*`` that it makes."""

    def pack(command, payload=PAYLOAD):
        for tool in {"zip", "7zz", "tar", "bsdtar", "zstd", "xz", "bzip2"} & set(command.split()):
            need(shutil.which(tool), f"{tool} is not installed")
        write(tmp_path, bag_files(payload))
        env = os.environ | {"LC_ALL": "C.UTF-8"}
        subprocess.run(["bash", "-ec", command], cwd=tmp_path, env=env, check=True)
        return max(tmp_path.glob("out.*"))

    return pack


@pytest.mark.parametrize(
    "command",
    [
        "zip -qr out.zip g",
        "zip -qrD -fz out.zip g",
        "zip -qr -Z bzip2 out.zip g",
        "zip -qr - g | cat > out.zip",
        "zip -qr in.zip g; cat /bin/true in.zip > out.exe",
        *(f"7zz a -tzip -mm={method} out.zip g" for method in ("Deflate64", "LZMA", "xz", "Copy")),
        *(f"tar --format={form} -cf out.tar g" for form in ("v7", "oldgnu", "ustar", "pax")),
        *(f"tar -I {tool} -cf out.tar.x g" for tool in ("zstd", "xz", "bzip2")),
        "tar -V label -cf out.tar g",
        "tar -V label --format=pax -cf out.tar g",
        "tar -g snapshot -cf out.tar g",
        "tar -Pcf out.tar $PWD/g",
        "tar -cf out.tar ./g/./ g/data/a.txt",
        "mv g/data/a.txt a; echo old > g/data/a.txt; tar -cf out.tar g; mv a g/data/a.txt; "
        "tar -rf out.tar g/data/a.txt",
        "mkfifo g/pipe; tar -cf out.tar g",
        "bsdtar -cf out.tar g",
        "bsdtar -acf out.zip g",
    ],
)
def test_what_real_tools_pack(command, packed, box):
    assert sirf_core.add(box, packed(command), bag=True).findings == []
    assert payload_of(box) == PAYLOAD


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("zip -qr -P secret out.zip g", "needs a password"),
        ("7zz a -tzip -mem=AES256 -psecret out.zip g", "needs a password"),
        ("7zz a -tzip -mm=PPMd out.zip g", "compressed by PPMd"),
        ("7zz a out.7z g", "in the form of 7-Zip"),
        ("zip -qr0 -s 200k out.zip g", "split zip"),
        ("tar -M -L 250 -c -f first -f out.tar g", "one volume of several"),
        ("echo x > README; tar -cf out.tar g README", "README beside the bag g"),
        ("cp -r g h; tar -cf out.tar g h", "beside the bag g"),
        ("mkfifo g/data/pipe; tar -cf out.tar g", "data/pipe is a device or FIFO"),
        ("echo x > g/data/._a.txt; tar -cf out.tar g", r"\._a.txt is in the payload but not"),
    ],
)
def test_what_cannot_be_taken_is_refused_with_the_cause(command, cause, packed, box):
    with pytest.raises(Refused, match=cause):
        sirf_core.add(box, packed(command), bag=True)


@pytest.mark.parametrize("method", ["Deflate64", "xz"])
def test_a_damaged_member_is_named(method, packed, box):
    path = packed(f"7zz a -tzip -mm={method} out.zip g")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0xFF
    path.write_bytes(data)
    assert [name for name, _ in found(sirf_core.add(box, path, bag=True))] == [
        "g/data/Müller/é.bin"
    ]
    assert names(box) == []


@pytest.mark.parametrize("command", ["zip -qry out.zip g", "tar -cf out.tar g"])
def test_links_that_a_manifest_lists(command, packed, box):
    payload = {"a": b"x", "hard": b"x", "sub/soft": b"x"}
    path = packed(f"ln -f g/data/a g/data/hard; ln -sf ../hard g/data/sub/soft; {command}", payload)
    (finding,) = sirf_core.add(box, path, bag=True).findings
    assert (finding.name, "--follow-links" in finding.detail) == ("g/data/sub/soft", True)
    assert sirf_core.add(box, path, bag=True, follow_links=True).findings == []
    assert payload_of(box) == payload


def test_deflate64_is_unpacked_in_little_memory(packed):
    payload = {"text": noise(2 << 20).hex().encode()}
    with closing(ZipReader(packed("7zz a -mx1 -mm=Deflate64 out.zip g", payload))) as archive:
        item = max(archive.members, key=lambda item: item.file_size)
        member = archive.open(item)
        tracemalloc.start()
        try:
            size = sum(map(len, iter(lambda: member.read(1 << 16), b"")))
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert (item.compress_type, size, peak < 1 << 20) == (9, 4 << 20, True)


def test_zstandard_in_a_zip(box, tmp_path):
    with zstd_zipfile.ZipFile(tmp_path / "b.zip", "w", zstd_zipfile.ZIP_ZSTANDARD) as archive:
        for name, data in bag_files(PAYLOAD).items():
            archive.writestr(name, data)
    assert sirf_core.add(box, tmp_path / "b.zip", bag=True).findings == []
    assert payload_of(box) == PAYLOAD


def test_the_time_in_a_zip_does_not_depend_on_its_zone(packed, box):
    path = packed("touch -d @1000000000.5 g/data/a.txt; TZ=JST-9 7zz a -mtc=on out.zip g")
    sirf_core.add(box, path, bag=True)
    assert entry(box, "g/data/a.txt").mtime_ns == 1_000_000_000_500_000_000


def test_info_zip_with_a_name_in_a_dos_code_page(packed, box, tmp_path):
    command = r"mv g/data/Müller g/data/$'M\x81ller'; LC_ALL=C zip -qr out.zip g"
    result = sirf_core.add(box, packed(command, {"Müller": b"a"}), bag=True)
    assert (result.findings, payload_of(box)) == ([], {"Müller": b"a"})
    sirf_core.get(box, to=tmp_path / "restored")
    bagit.Bag(str(tmp_path / "restored/g")).validate()


class WindowsMember(zipfile.ZipInfo):
    """One whose name is written as the given bytes, without the mark of UTF-8."""

    def __init__(self, raw):
        super().__init__(raw.decode("cp437"))
        self.create_system = 0

    def _encodeFilenameFlags(self):
        return self.filename.encode("cp437"), self.flag_bits


def windows_zip(path, files, encode, describe=lambda item, name: None):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in files.items():
            describe(item := WindowsMember(encode(name)), name)
            archive.writestr(item, data)
    return path


def tarred(path, files, **options):
    with tarfile.open(path, "w", format=tarfile.GNU_FORMAT, **options) as archive:
        for name, data in files.items():
            item = tarfile.TarInfo(name)
            item.size = len(data)
            archive.addfile(item, io.BytesIO(data))
    return path


@pytest.mark.parametrize(
    ("page", "word"),
    [
        ("cp850", "Øl"),
        ("cp852", "Łódź"),
        ("cp866", "Письмо"),
        ("cp1251", "Письмо"),
        ("cp932", "予定表"),  # of which two bytes are those of a backslash
        ("gbk", "学校"),
        ("gbk", "模"),  # which is valid UTF-8 too
        ("cp949", "사진"),
        ("utf-8", "Øl"),
    ],
)
@pytest.mark.parametrize("form", ["zip", "tar"])
def test_names_in_any_code_page_are_stored_as_listed(form, page, word, box, tmp_path):
    payload = {f"{word}/{word}": b"1", f"{word}/plain": b"2"}
    files = bag_files(payload, f"{word}/") | {f"{word}/{word}.txt": b"in no manifest"}
    if form == "zip":
        path = windows_zip(tmp_path / "b.zip", files, lambda name: name.encode(page))
    else:
        path = tarred(tmp_path / "b.tar", files, encoding=page)
    assert sirf_core.add(box, path, bag=True).findings == []
    assert sorted(names(box)) == sorted(files)


def test_one_code_page_reads_all_the_names(box, tmp_path):
    payload = {"é": b"1", "Ú": b"2"}  # the second in cp850 is the first in cp1252
    path = windows_zip(tmp_path / "b.zip", bag_files(payload), lambda name: name.encode("cp850"))
    assert (sirf_core.add(box, path, bag=True).findings, payload_of(box)) == ([], payload)


def test_the_bags_own_folder_is_spelled_like_the_archive(box, tmp_path):
    files = bag_files({"a": b"1"}, "Müller/")
    path = windows_zip(tmp_path / "Müller.zip", files, lambda name: name.encode("cp437"))
    sirf_core.add(box, path, bag=True)
    assert payload_of(box, "Müller") == {"a": b"1"}


@pytest.mark.parametrize("is_stale", [False, True])
def test_the_unicode_path_field(is_stale, box, tmp_path):
    def describe(item, name):
        crc = zlib.crc32(item.filename.encode("cp437")) ^ is_stale
        true = b"elsewhere" if is_stale else name.encode()
        item.extra = struct.pack("<HHBI", 0x7075, 5 + len(true), 1, crc) + true

    payload = {"plain" if is_stale else "Ωμέγα": b"1"}
    files = bag_files(payload)
    path = windows_zip(tmp_path / "b.zip", files, lambda n: n.encode("ascii", "replace"), describe)
    assert (sirf_core.add(box, path, bag=True).findings, payload_of(box)) == ([], payload)


def test_backslashes_and_folders_marked_only_by_an_attribute(box, tmp_path):
    def describe(item, name):
        item.external_attr = 0x10 if name == "g/data" else 0x20

    files = {"g/data": b""} | bag_files({"sub/é": b"1"})
    path = windows_zip(tmp_path / "b.zip", files, lambda n: n.replace("/", "\\").encode(), describe)
    assert (sirf_core.add(box, path, bag=True).findings, payload_of(box)) == ([], {"sub/é": b"1"})


def test_a_tar_from_a_mac(box, tmp_path):
    payload = {"Résumé/é": b"1", "._listed": APPLE_DOUBLE}
    litter = dict.fromkeys(("._g", ".DS_Store", "g/data/Résumé/._é", "g/._data"), APPLE_DOUBLE)
    files = {unicodedata.normalize("NFD", n): d for n, d in (litter | bag_files(payload)).items()}
    result = sirf_core.add(box, tarred(tmp_path / "b.tar", files), bag=True)
    assert (result.findings, payload_of(box)) == ([], payload)
    assert "g/._data" in names(box)
    assert all(name in "\n".join(result.notes) for name in ("._g", ".DS_Store", "Résumé/._"))


def test_two_members_that_differ_only_in_unicode_form_stay_two(box, tmp_path):
    payload = {"é": b"1", "e\u0301": b"2"}
    result = sirf_core.add(box, tarred(tmp_path / "b.tar", bag_files(payload)), bag=True)
    assert (result.findings, payload_of(box)) == ([], payload)


@pytest.mark.parametrize("harm", ["flipped", "zeroed", "cut inside", "cut before", "no trailer"])
def test_a_damaged_tar_does_not_pass_for_one_that_ends_early(box, packed, harm):
    path = packed("echo deed > g/z.txt; tar --sort=name -cf out.tar g")
    data = path.read_bytes()
    before, after = data[: (at := data.index(b"g/z.txt"))], data[at + 512 :]
    path.write_bytes(
        {
            "flipped": data.replace(b"g/z.txt", b"g/y.txt"),
            "zeroed": before + bytes(512) + after,
            "cut inside": data[: at + 100],
            "cut before": before,
            "no trailer": gzip.compress(data)[:-6],
        }[harm]
    )
    if harm == "cut before":
        assert "may have been cut off" in sirf_core.add(box, path, bag=True).notes[0]
        return
    with pytest.raises(Refused, match="whole zip or tar"):
        sirf_core.add(box, path, bag=True)
