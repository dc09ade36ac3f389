import csv
import io
import subprocess

import bagit
import pytest
from lxml import etree

import sirf_core
from tests.boxes import both_stores, entry, flip, write
from tests.support import shared, sirf, tree


@both_stores
def test_bagit_python_validates_the_exported_corpus(box, corpus, tmp_path):
    sirf_core.add(box, corpus, pack=True)
    sirf("export", box, "--bag", tmp_path / "bag")
    bagit.Bag(str(tmp_path / "bag")).validate()
    assert tree(tmp_path / "bag/data/corpus") == tree(corpus)
    schema = etree.XMLSchema(file=str(shared("data/premis/premis-v3-0.xsd")))
    schema.assertValid(etree.parse(tmp_path / "bag/metadata/premis.xml"))


@pytest.mark.parametrize(
    ("name", "version"), [("Icon\r", "1.0"), ("100%", "0.97"), ("a%0Ab", "1.0")]
)
def test_an_exported_bag_can_be_added_again(box, source, tmp_path, name, version):
    (source / "link").symlink_to("a.txt")
    sirf_core.add(box, write(source, {name: "odd"}))
    assert (
        "cannot hold links"
        in sirf("export", box, "--bag", tmp_path / "bag", "--digest", "sha512").stderr
    )
    assert version in (tmp_path / "bag/bagit.txt").read_text()
    assert "metadata/premis.xml" in (tmp_path / "bag/tagmanifest-sha512.txt").read_text()
    assert sirf_core.add(tmp_path / "again", tmp_path / "bag", bag=True).exit_code == 0
    if name != "a%0Ab":  # which bagit-python cannot read in any version
        bagit.Bag(str(tmp_path / "bag")).validate()
    assert "already there" in sirf("export", box, "--bag", tmp_path / "bag", code=2).stderr


def test_a_bag_with_a_damaged_file_is_not_made(box, source, tmp_path):
    sirf_core.add(box, source)
    flip(box, "docs/a.txt")
    sirf("export", box, "--bag", tmp_path / "bag", code=1)
    assert [path.name for path in (tmp_path / "bag").iterdir()] == ["data"]
    assert "a.txt" not in sirf("export", box, "--checksums", "-", "--digest", "md5", code=1).stdout


@pytest.mark.parametrize("algorithm", ["sha256", "md5"])
def test_gnu_tools_check_the_exported_list(box, source, tmp_path, algorithm):
    sirf_core.add(box, write(source, {b"a\\b\nc\r\xe9": "odd"}))
    sirf("export", box, "--checksums", tmp_path / "sums", "--digest", algorithm)
    done = subprocess.run(
        [f"{algorithm}sum", "--strict", "-c", "sums"], cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, done.stdout.count(b": OK")) == (0, 4)


def test_the_exported_mhl_is_valid_and_right(box, source, tmp_path):
    sirf_core.add(box, write(source, {"é & <x>": "odd"}))
    sirf("export", box, "--mhl", tmp_path / "out.mhl")
    result = sirf_core.add(tmp_path / "again", source, checksums=tmp_path / "out.mhl")
    assert (result.findings, result.unlisted) == ([], [])
    assert "xxh64" in entry(tmp_path / "again", "docs/a.txt").digests
    etree.XMLSchema(file=str(shared("data/mhl/ASCMHL.xsd"))).assertValid(
        etree.parse(tmp_path / "out.mhl")
    )


def test_names_stay_text_in_a_spreadsheet(box, tmp_path):
    risky = ["+1", "-2", "=cmd|calc", "@SUM(A1)"]
    folder = write(tmp_path / "in", dict.fromkeys([*risky, 'a,"b"\né'], "x"))
    paths = sorted(folder.iterdir())
    sirf_core.add(box, paths)
    data = sirf("ls", box, "--csv", text=False).stdout
    rows = list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"), newline="")))
    assert [row["name"] for row in rows] == [*(f"'{name}" for name in risky), 'a,"b"\né']
    result = sirf_core.add(
        tmp_path / "again", paths, checksums=write(tmp_path, {"l.csv": data}) / "l.csv"
    )
    assert (result.findings, result.unlisted) == ([], [])
