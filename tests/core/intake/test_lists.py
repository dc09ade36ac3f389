import hashlib
import re
import shutil
import subprocess
import unicodedata

import pytest
import xxhash

import sirf_core
from sirf_core.errors import Refused
from tests.boxes import entry, found, names, write
from tests.support import need, shared, sirf

FILES = {"plain.txt": b"one", "sub/Résumé, 2; final.txt": b"two", "sub/plain.txt": b"three"}
MD5 = {name: hashlib.md5(data).hexdigest() for name, data in FILES.items()}


def rows(pattern):
    lines = []
    for name, md5 in MD5.items():
        folder, _, base = name.rpartition("/")
        fields = {"name": name, "folder": folder, "base": base, "size": len(FILES[name])}
        lines.append(pattern.format(md5=md5, **fields) + "\n")
    return "".join(lines)


FORMS = {
    "gnu": rows("{md5}  {name}"),
    "gnu binary": rows("{md5} *./{name}"),
    "from the parent": rows("{md5}  in/{name}"),
    "from another machine": rows("{md5}  D:/Transfers/2024/{name}"),
    "bsd": rows("MD5 ({name}) = {md5}"),
    "openssl": rows("MD5({name})= {md5}"),
    "hashdeep": "%%%% HASHDEEP-1.0\n%%%% size,md5,filename\n## $ hashdeep\n"
    + rows("{size},{md5},{name}"),
    "powershell": "\nAlgorithm  Hash  Path\n---------  ----  ----\n"
    + rows("MD5   {md5}   C:/in/{name}   "),
    "powershell csv": '#TYPE FileHash\n"Algorithm","Hash","Path"\n'
    + rows('"MD5","{md5}","C:/in/{name}"'),
    "csv": "File name,Size,MD5 checksum\n" + rows('"{name}",{size},{md5}'),
    "semicolons": "sep=;\nchecksum;path\n" + rows('{md5};"{name}"') + ";\n",
    "tabs": "path\tmd5\n" + rows("{name}\t{md5}"),
    "tagged values": "path,checksum\n" + rows('"{name}",md5:{md5}'),
    "folder and name": "Name,Path,MD5\n" + rows('"{base}",C:/in/{folder},{md5}'),
    "no header": rows('"{name}",{md5}'),
}
SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows code page": lambda text: text.encode("cp1252"),
    "dos code page": lambda text: text.encode("cp850"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "backslashes": lambda text: text.replace("/", "\\").encode(),
    "upper case": lambda text: re.sub("[0-9a-f]{32}", lambda m: m[0].upper(), text).encode(),
    "blanks and comments": lambda text: (text.replace("\n", "\n\n") + "# the end").encode(),
    "title": lambda text: ("Checksums for accession 2024/17\n\n" + text).encode(),
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
}


@pytest.fixture
def add(box, tmp_path):
    def with_list(data, name="list.txt", files=FILES, **options):
        listing = write(tmp_path, {name: data}) / name
        return sirf_core.add(box, write(tmp_path / "in", files), checksums=listing, **options)

    return with_list


@pytest.mark.parametrize("form", FORMS)
def test_every_form_as_people_save_it(form, add, box):
    for how, save in SAVED.items():
        shutil.rmtree(box, ignore_errors=True)
        result = add(save(FORMS[form]))
        assert (result.findings, result.unlisted) == ([], []), how
        assert {
            e.name[3:]: (e.digests["md5"], e.originators) for e in sirf_core.ls(box) if e.size
        } == {name: (md5, (("md5", "list.txt"),)) for name, md5 in MD5.items()}, how


@pytest.mark.parametrize("form", FORMS)
def test_a_mismatch_names_the_file_and_commits_nothing(form, add, box):
    result = add(FORMS[form], files=FILES | {"sub/plain.txt": b"THREE"})
    assert (found(result), result.files, names(box)) == ([("in/sub/plain.txt", "damaged")], 0, [])


@pytest.mark.parametrize(
    "tool", ["md5sum", "sha256sum --tag", "sha512sum -b", "b2sum", "sha1sum", "hashdeep -l"]
)
def test_lists_that_the_real_tools_write(tool, box, tmp_path):
    need(shutil.which(tool.split()[0]), f"{tool} is not installed")
    awkward = {b"back\\slash": b"4", b"space ": b"5", b"\xe9": b"6", b"(a) = b": b"7"}
    files = FILES | awkward | ({} if "hashdeep" in tool else {b"new\nline": b"8", b"Icon\r": b"9"})
    folder, listing = write(tmp_path / "in", files), tmp_path / f"{tool.split()[0]}.txt"
    done = subprocess.run(
        f"find . -type f -exec {tool} {{}} +", shell=True, cwd=folder, capture_output=True
    )
    listing.write_bytes(done.stdout)
    result = sirf_core.add(box, folder, checksums=listing)
    assert (result.findings, result.unlisted, result.files) == ([], [], len(files))


def test_files_that_the_list_leaves_out_are_reported(box, tmp_path):
    folder = write(tmp_path / "in", FILES | {"extra": b"", "MD5SUMS": FORMS["gnu"]})
    done = sirf("add", box, folder, "--checksums", folder / "MD5SUMS")
    assert done.stderr == "sirf: not in the checksum list: in/extra\n"
    assert len(names(box)) == 5


def test_a_listed_file_that_is_absent_is_not_taken_for_its_namesake(add, box):
    files = {name: data for name, data in FILES.items() if name != "sub/plain.txt"}
    assert found(add(FORMS["gnu"], files=files)) == [("sub/plain.txt", "missing")]
    assert add(FORMS["gnu"], exclude=["sub"]).files == 1


def test_what_is_assumed_or_passed_over_is_said(add):
    assert add(rows("{md5}  old/{name}")).notes == ["the list's old/ was taken to mean in/"]
    assert (
        add(FORMS["csv"] + "Total,11,\n").notes[0].startswith("Total is absent; list.txt, line 5")
    )


def test_a_file_that_is_already_stored_is_still_checked(add, box, tmp_path):
    sirf_core.add(box, write(tmp_path / "in", FILES))
    assert found(add(FORMS["gnu"].replace(MD5["plain.txt"], "0" * 32))) == [
        ("in/plain.txt", "damaged")
    ]
    assert "md5" not in entry(box, "in/sub/plain.txt").digests
    assert add(FORMS["gnu"]).files == 0
    assert entry(box, "in/plain.txt").digests["md5"] == MD5["plain.txt"]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "holds no checksums"),
        ("just words\n", "holds no checksums"),
        (FORMS["gnu"] + "cut off\n", "line 4 is not a digest"),
        (FORMS["gnu"][1:], "line 1: no known algorithm has digests of 31 digits"),
        (FORMS["gnu"] + "0" * 32 + "  plain.txt\n", "listed again with another digest"),
        ("TIGER (plain.txt) = " + "0" * 48, "algorithm TIGER"),
        ("path,md5\nplain.txt,1.23457E+31\n", "a spreadsheet has turned it"),
        ("md5,path\n" + rows("{md5},{name}"), "too many cells"),
        ("<hashlist><hash>", "not valid XML"),
    ],
)
def test_a_list_that_cannot_be_read_is_refused_with_the_cause(add, text, reason):
    with pytest.raises(Refused, match=reason):
        add(text)


def test_a_code_page_that_could_mean_two_files_must_be_named(add):
    files, data = {"é": b"one", "Ú": b"one"}, MD5["plain.txt"].encode() + b"  \xe9\n"
    with pytest.raises(Refused, match=r"ambiguous.*--checksums-encoding"):
        add(data, files=files)
    assert add(data, files=files, checksums_encoding="cp850").unlisted == ["in/é"]


def test_mhl_1(add, box):
    big_endian = xxhash.xxh64(b"one").hexdigest()
    hashes = {
        "plain.txt": f"<xxhash64be>{big_endian}</xxhash64be>",
        "sub\\plain.txt": f"<xxhash64>{xxhash.xxh64(b'three').digest()[::-1].hex()}</xxhash64>",
        "sub/Résumé, 2; final.txt": f"<xxhash>{xxhash.xxh32(b'two').intdigest()}</xxhash>",
    }
    body = "".join(
        f"<hash><file>{n}</file><size>3</size>{h}<hashdate>x</hashdate></hash>"
        for n, h in hashes.items()
    )
    result = add(f'<hashlist version="1.1">{body}</hashlist>', "roll.mhl")
    assert (result.findings, result.unlisted) == ([], [])
    assert entry(box, "in/plain.txt").digests["xxh64"] == big_endian


@pytest.mark.parametrize(
    "which", ["", "ascmhl", "ascmhl/ascmhl_chain.xml", "ascmhl/0001*", "ascmhl/*14*"]
)
def test_asc_mhl_scenarios(tmp_path, which):
    def add(card, box):
        listing = next(card.glob(which), card) if which else card
        return sirf_core.add(tmp_path / box, card, checksums=listing)

    result = add(shared("data/mhl/scenario_01/travel_01/A002R2EC"), "good")
    assert (result.findings, result.unlisted) == ([], [])
    result = add(shared("data/mhl/scenario_04/file_server/A002R2EC"), "bad")
    assert (found(result), result.files) == ([("A002R2EC/Sidecar.txt", "damaged")], 0)


def test_an_edited_generation_is_noticed(box, tmp_path):
    card = shutil.copytree(
        shared("data/mhl/scenario_01/travel_01/A002R2EC"),
        tmp_path / "card",
        copy_function=shutil.copyfile,
    )
    (generation,) = card.glob("ascmhl/*.mhl")
    generation.write_text(generation.read_text().replace("myHost", "myGhost"))
    with pytest.raises(Refused, match="has been changed"):
        sirf_core.add(box, card, checksums=card)
