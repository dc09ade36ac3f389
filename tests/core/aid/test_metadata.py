"""Searching extensions and the fields of bags."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import bagit
import pytest

import sirf_core
from sirf_core import Extension, Metadata
from sirf_core.aid import schema
from sirf_core.aid.home import aid_path
from sirf_core.errors import Unreachable
from sirf_folder import FolderStore
from sirf_ltfs.image_store import ImageStore
from tests import cloud
from tests.boxes import entry, flip, write
from tests.support import sirf

INFO = {"Source-Organization": "Harbour Trust", "Contact-Name": ["Östra läsesalen", "Front Desk"]}


def hits(*query, **options):
    return [hit.name for hit in sirf_core.find(query, **options)]


@pytest.fixture
def gift(tmp_path):
    folder = write(tmp_path / "gift", {"one.tif": "1", "two.txt": "2"})
    bagit.make_bag(str(folder), dict(INFO), checksums=["md5"])
    return folder


@pytest.fixture
def opened(monkeypatch):
    """The keys that have been asked of any folder or tape image."""
    keys = []
    for kind in (FolderStore, ImageStore):

        def spy(self, key, real=kind.open, **options):
            keys.append(key)
            return real(self, key, **options)

        monkeypatch.setattr(kind, "open", spy)
    return keys


def test_extensions_by_value_and_by_key(box, source):
    def add(name, *fields):
        sirf_core.add(box, source / name, metadata=Metadata(extensions=fields))

    add("a.txt", Extension("local", "box", "7"), Extension("dc", "title", "The  Straße\nx=y"))
    sirf_core.track(box)
    add("b.txt", Extension("local", "box", "17"))
    for query in ("box=7", "LOCAL:Box=7", "strasse", "the straße", "dc:title=the*", "x=y"):
        assert hits(query) == ["a.txt"], query
    assert hits("box=*7") == hits("7", by="metadata") == ["a.txt", "b.txt"]
    assert (hits("1?", by="metadata"), hits("1?")) == (["b.txt"], [])
    assert hits("title") == hits("dc:box=7") == hits("a.txt", by="metadata") == []
    assert hits("strasse", by="name") == []
    add("a.txt", Extension("local", "box", "8"))
    assert (hits("box=7"), hits("box=8")) == ([], ["a.txt"])


def test_a_bag_is_found_by_its_fields_with_the_tape_on_the_shelf(gift, source, tmp_path):
    tape = tmp_path / "tape"
    sirf_core.add(f"ltfs-image:{tape}", source, name="gift-2")
    sirf_core.track(tape, label="A-17")
    sirf_core.add(tape, source, name="gift0")
    sirf_core.add(tape, gift, bag=True, pack=True)
    everything = [e.name for e in sirf_core.ls(tape, "gift") if e.role == "content"]
    shutil.rmtree(tape)
    for query in ("harbour", "ÖSTRA", "contact-name=front desk", "bag-info:Source-Organization=H*"):
        assert hits(query) == everything, query
    assert hits("harbour", "*.tif") == ["gift/data/one.tif"]
    assert hits("contact") == hits("github") == hits("Contact-Name=front") == []
    assert "gift/data/one.tif" in sirf_core.cartridges("harbour").cartridges[0].names
    assert "gift  v1  folder  on A-17" in sirf("find", "--by", "metadata", "trust").stdout


def test_it_is_read_once_and_from_no_further_copy(box, gift, tmp_path, opened):
    sirf_core.add(box, gift, bag=True)
    sirf_core.copy(box, tape := f"ltfs-image:{tmp_path}/tape")
    key = entry(box, "gift/bag-info.txt").key
    opened.clear()
    sirf_core.track(box)
    sirf_core.track(tape)
    sirf_core.add(box, gift / "bagit.txt")
    sirf_core.info(tape)
    assert opened.count(key) == 1
    sirf_core.untrack(box)
    assert hits("harbour", "one") == ["gift/data/one.tif"]
    sirf_core.rm(tape, "gift/bag-info.txt", "the donor asked", break_composites=True)
    assert hits("harbour") == []


def test_an_offline_one_is_left_until_it_has_been_checked(gift, tmp_path, monkeypatch, opened):
    cloud.install(monkeypatch)
    sirf_core.add(box := f"cloud:{tmp_path}/box", gift, bag=True)
    with cloud.changing(tmp_path / "box") as traits:
        traits.cold.append(key := entry(box, "gift/bag-info.txt").key)
    assert sirf_core.track(box).findings == []
    sirf_core.add(box, gift / "bagit.txt")
    assert (hits("harbour"), opened.count(key), cloud.CloudStore.restored) == ([], 1, [])
    sirf_core.verify(box, restore="bulk", wait=True)
    assert hits("harbour", "one") == ["gift/data/one.tif"]


def test_damage_that_is_met_stays_known_and_a_mended_one_is_read(box, gift, tmp_path):
    sirf_core.add(box, gift, bag=True)
    sirf_core.copy(box, tmp_path / "spare")
    flip(box, "gift/bag-info.txt")
    sirf_core.track(box)
    assert (hits("harbour"), entry(box, "gift/bag-info.txt").condition) == ([], "damaged")
    assert sirf_core.status().collections[0].copies[0].damaged == 1
    sirf_core.repair(box, tmp_path / "spare")
    assert hits("harbour", "one") == ["gift/data/one.tif"]


def test_what_a_silent_store_did_not_give_is_read_at_the_next_visit(box, gift, monkeypatch):
    def silent(*_):
        raise Unreachable("no answer")

    sirf_core.add(box, gift, bag=True)
    with monkeypatch.context() as patch:
        patch.setattr("sirf_core.aid.bags._bytes", silent)
        assert sirf_core.track(box).findings == []
    assert hits("harbour") == []
    sirf_core.info(box)
    assert hits("harbour", "one") == ["gift/data/one.tif"]


@pytest.mark.parametrize("encoding", ["UTF-16", "windows-1251", "UTF-8"])
def test_the_declared_encoding_and_folded_lines(box, tmp_path, encoding):
    files = {
        "bagit.txt": f"BagIt-Version: 0.97\nTag-File-Character-Encoding: {encoding}\n",
        "bag-info.txt": "Title : Война\r\n   и мир\r\nOther: x\r\n".encode(encoding),
        "manifest-md5.txt": "c4ca4238a0b923820dcc509a6f75849b  data/a\n".encode(encoding),
        "data/a": "1",
    }
    sirf_core.add(box, write(tmp_path / "old", files), bag=True)
    sirf_core.track(box)
    assert hits("title=война и мир", "data/") == ["old/data/a"]


def test_a_container_that_was_tracked_before_gains_them_at_its_next_visit(box, gift):
    sirf_core.add(box, gift, bag=True, metadata=Metadata(extensions=[Extension("a", "b", "c")]))
    sirf_core.track(box)
    new = Path(aid_path()).rename(Path(aid_path()).with_name("new"))
    with closing(sqlite3.connect(aid_path())) as db, db:
        for statement in (*schema._FIRST, *schema._SECOND, "PRAGMA user_version = 2"):
            db.execute(statement)
        db.commit()
        db.execute("ATTACH ? AS new", [str(new)])
        for table in ("copies", "holdings"):
            columns = ", ".join(row[1] for row in db.execute(f"PRAGMA main.table_info({table})"))
            db.execute(f"INSERT INTO main.{table} SELECT {columns} FROM new.{table}")
    assert (hits("one.tif"), hits("harbour"), hits("b=c")) == (["gift/data/one.tif"], [], [])
    sirf_core.info(box)
    assert hits("harbour", "b=c", "one") == ["gift/data/one.tif"]
