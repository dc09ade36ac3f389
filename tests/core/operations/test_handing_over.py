"""Bags as zip and tar files, their fields, and what they keep back."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile

import bagit
import pytest
from lxml import etree
from msgspec.structs import replace

import sirf_core
from sirf_core import Extension, Metadata, Relation
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import History, Link, LogEvent
from sirf_core.errors import Full, Refused
from sirf_core.fixity.visits import reading
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.reports.withholding import Withholding
from sirf_core.transfer import bag_archives
from tests import cloud
from tests.boxes import both_stores, entry, flip, found, hand_made, lose, noise, write
from tests.support import need, shared, sirf, tree

ARCHIVES = ["bag.zip", "bag.tar", "bag.tar.gz"]
every_archive = pytest.mark.parametrize("name", ARCHIVES)
every_form = pytest.mark.parametrize("name", ["bag", *ARCHIVES])
LARGE = noise(5 << 20)


def unpacked(path, *options):
    """Return the bag that the usual tool makes of an export."""
    if path.is_dir():
        return path
    is_zip, folder = path.suffix.lower() == ".zip", path.parent / f"unpacked-{path.name}"
    command = ["unzip", "-q", *options] if is_zip else ["tar", "-xpf"]
    need(shutil.which(command[0]), f"{command[0]} is not installed")
    folder.mkdir()
    subprocess.run([*command, path], cwd=folder, check=True, env=os.environ | {"LC_ALL": "C.UTF-8"})
    (top,) = folder.iterdir()
    assert top.name == path.name.partition(".")[0]
    return top


def valid(path):
    bag = bagit.Bag(str(unpacked(path)))
    bag.validate()
    return bag


@both_stores
@pytest.mark.parametrize("name", [*ARCHIVES[:2], "bag.TGZ"])
def test_the_usual_tools_unpack_a_valid_bag(box, source, tmp_path, name):
    write(source, {"Müller/" + "ü" * 120: "long", "empty": "", "-rf": "x", "sub/z": "last"})
    (source / "nothing").mkdir()
    (source / "a.txt").chmod(0o750)
    for path in (source, *source.rglob("*")):
        os.utime(path, ns=(0, 10**18 + (10**9 if name == "bag.zip" else 123)))
    sirf_core.add(box, source, pack=True)
    result = sirf_core.export(box, bag=tmp_path / "new" / name, digest="sha512")
    assert (result.findings, result.notes, result.files, result.folders) == ([], [], 7, 4)
    assert os.listdir(tmp_path / "new") == [name]
    bag = valid(tmp_path / "new" / name)
    assert tree(f"{bag.path}/data/docs") == tree(source)
    assert sirf_core.add(tmp_path / "again", tmp_path / "new" / name, bag=True).findings == []
    with pytest.raises(Refused, match="already there"):
        sirf_core.export(box, bag=tmp_path / "new" / name)


def test_a_zip_beyond_the_old_limits_is_zip64(box, source, tmp_path, monkeypatch):
    sirf_core.add(box, source)
    with monkeypatch.context() as patch:
        patch.setattr(zipfile, "ZIP64_LIMIT", 1000)
        sirf_core.export(box, bag=tmp_path / "bag.zip")
    assert b"PK\x06\x06" in (tmp_path / "bag.zip").read_bytes()
    assert len(valid(tmp_path / "bag.zip").payload_entries()) == 3


def test_odd_names_and_times_are_kept_or_named(box, source, tmp_path):
    write(source, {"Icon\r": "icon", "what?": "q", "A.txt": "twin", b"caf\xe9": "latin"})
    os.utime(source / "b.txt", ns=(0, -1_500_000_000))
    sirf_core.add(box, source)
    refused = sirf_core.export(box, bag=tmp_path / "bag.zip")
    assert found(refused) == [("docs/caf\udce9", "failed")]
    assert "export a tar" in refused.findings[0].detail and not (tmp_path / "bag.zip").exists()
    sirf_core.export(box, bag=tmp_path / "bag.tar")
    back = tree(unpacked(tmp_path / "bag.tar") / "data/docs")
    assert back.pop("b.txt")[2] == b"bravo!" and back.items() <= tree(source).items()
    assert len(back) == 7
    sirf_core.rm(box, "docs/caf\udce9", "its name")
    notes = sirf_core.export(box, bag=tmp_path / "bag.zip").notes
    causes = {"-^": "Icon\r", "Windows": "what?", "in case": "A.txt", "their times": "b.txt"}
    for cause, name in causes.items():
        assert [note for note in notes if cause in note and f"docs/{name}" in note], notes
    bagit.Bag(str(unpacked(tmp_path / "bag.zip", "-^"))).validate()


@every_archive
def test_an_archive_with_a_bad_file_is_absent_and_all_are_named(box, source, tmp_path, name):
    sirf_core.add(box, write(source, {"a-large": LARGE}))
    flip(box, "docs/a-large")
    lose(box, "docs/b.txt")
    result = sirf_core.export(box, bag=tmp_path / "out" / name)
    assert found(result) == [("docs/a-large", "damaged"), ("docs/b.txt", "missing")]
    assert (result.exit_code, result.files, os.listdir(tmp_path / "out")) == (1, 0, [])
    assert entry(box, "docs/a-large").condition == "damaged"


@every_form
def test_no_bag_is_made_without_a_file_that_is_offline(source, tmp_path, monkeypatch, name):
    cloud.install(monkeypatch)
    sirf_core.add(box := f"cloud:{tmp_path}/box", source)
    with cloud.changing(tmp_path / "box") as traits:
        traits.cold.append(entry(box, "docs/a.txt").key)
    result = sirf_core.export(box, bag=tmp_path / name)
    assert (found(result), result.exit_code) == ([("docs/a.txt", "unchecked")], 3)
    assert not (tmp_path / name).is_file() and not (tmp_path / name / "bagit.txt").exists()


@every_archive
def test_a_bad_replica_of_a_large_file_is_taken_back(source, tmp_path, monkeypatch, name):
    cloud.install(monkeypatch, seed=1)  # whose first read is bad, and second good
    sirf_core.add(box := f"cloud:{tmp_path}/box", write(source, {"a0": b"ab" * (5 << 19)}))
    with cloud.changing(tmp_path / "box") as traits:
        traits.flaws[entry(box, "docs/a0").key] = 7
    result = sirf_core.export(box, bag=tmp_path / name)
    assert result.findings == [] and "one replica" in result.notes[0]
    assert len(valid(tmp_path / name).payload_entries()) == 4
    assert sirf_core.add(tmp_path / "again", tmp_path / name, bag=True).findings == []


@pytest.mark.parametrize("nameless", [True, False])
def test_a_full_disk_or_a_rival_leaves_nothing(box, source, tmp_path, monkeypatch, nameless):
    def full(self):
        raise OSError(28, "No space left on device")

    sirf_core.add(box, source)
    out = tmp_path / "out"
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE")
    with pytest.raises(Refused, match="exists"):
        sirf_core.export(box, bag=out / "a.tar", progress=lambda _: write(out, {"a.tar": "theirs"}))
    assert (out / "a.tar").read_text() == "theirs"
    sirf_core.export(box, bag=out / "b.tar")
    monkeypatch.setattr(bag_archives._Zip, "finish", full)
    with pytest.raises(Full, match=r"c\.zip"):
        sirf_core.export(box, bag=out / "c.zip")
    assert sorted(os.listdir(out)) == ["a.tar", "b.tar"]


def test_a_killed_export_leaves_no_archive(box, source, tmp_path):
    sirf_core.add(box, source)
    script = (
        "import os, sys, sirf_core\n"
        "sirf_core.export(sys.argv[1], bag=sys.argv[2], progress=lambda _: os.kill(os.getpid(), 9))"
    )
    done = subprocess.run([sys.executable, "-c", script, box, tmp_path / "out/bag.zip"])
    assert done.returncode == -signal.SIGKILL and not (tmp_path / "out/bag.zip").exists()


def test_targets_that_are_no_archive(box, source, tmp_path):
    sirf_core.add(box, source)
    (tmp_path / "there.zip").mkdir()
    for target in ("there.zip", "slash.zip/"):
        assert sirf_core.export(box, bag=f"{tmp_path}/{target}").notes == []
        assert (tmp_path / target / "bagit.txt").exists()
    assert "is a folder" in sirf_core.export(box, bag=tmp_path / "bag.tar.xz").notes[0]
    for target, why in ((f"{box}/a.zip", "inside the container"), (tmp_path / ".zip", "a name")):
        with pytest.raises(Refused, match=why):
            sirf_core.export(box, bag=target)


def test_an_archive_from_another_program_stays_within_its_folder(tmp_path):
    box = hand_made(tmp_path / "box", [("../x", {}, b"out"), ("fine", {}, b"no size is given")])
    assert found(sirf_core.export(box, bag=tmp_path / "bag.tar")) == [("../x", "failed")]
    assert sirf_core.export(box, "fine", bag=tmp_path / "bag.tar").findings == []
    assert valid(tmp_path / "bag.tar").info["Payload-Oxum"] == "16.1"


@every_form
def test_every_form_gives_the_tree_as_it_stood(box, source, tmp_path, name):
    sirf_core.add(box, source)
    moment, before = times.precise_now(), tree(source)
    sirf_core.add(box, write(source, {"a.txt": "changed", "later": "x"}))
    sirf_core.export(box, bag=tmp_path / name, as_of=moment, internal_notes=False)
    bag = valid(tmp_path / name)
    contents = {name: facts[2] for name, facts in tree(f"{bag.path}/data/docs").items()}
    assert contents == {name: facts[2] for name, facts in before.items()}
    assert not is_told(bag.path, "later")


def test_fields_reach_bag_info(box, source, tmp_path):
    sirf_core.add(box, source)
    fields = ["Contact-Name=Läsesal", "Contact-Name=a=b", "Note=one\nPayload-Oxum: 1.1\u2028three"]
    sirf("export", box, "--bag", tmp_path / "bag.zip", *(f"--bag-info={f}" for f in fields))
    info = valid(tmp_path / "bag.zip").info
    assert (info["Contact-Name"], info["Payload-Oxum"]) == (["Läsesal", "a=b"], "3011.3")
    assert info["Note"].split() == ["one", "Payload-Oxum:", "1.1", "three"]
    assert "has no =" in sirf("export", box, "--bag", "x", "--bag-info", "a:b", code=2).stderr
    with pytest.raises(Refused, match="only a bag"):
        sirf_core.export(box, checksums=tmp_path / "sums", bag_info={"a": "b"})


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"": "x"}, "empty"),
        ({"Key ": "x"}, "ends with a space"),
        ({"a:b": "x"}, "colon"),
        ({"a\nb": "x"}, "control character"),
        ({"payload-OXUM": "1.1"}, "reserved"),
        ({"BagIt-Version": "2"}, "bagit.txt"),
        ({"Key": "caf\udce9"}, "not UTF-8"),
        ([("Bag-Count", "1"), ("bag-count", "2")], "only once"),
        (["Key=value"], "a key and a value"),
        ({"Key": 7}, "both text"),
    ],
)
def test_bad_fields_are_refused_before_anything_is_done(tmp_path, fields, why):
    with pytest.raises(Refused, match=why):
        sirf_core.export(tmp_path / "box", bag=tmp_path / "bag", bag_info=fields)
    assert os.listdir(tmp_path) == []


def is_told(bag, word):
    files = tree(bag).items()
    return any(word in name or word.encode() in (data or b"") for name, (*_, data) in files)


@pytest.fixture
def annotated(source, tmp_path, monkeypatch):
    """A copy of a container in which every internal note holds the word SECRET."""
    first, box = tmp_path / "SECRET-place", tmp_path / "box"
    monkeypatch.setenv("SIRF_AGENT", "SECRET-login@SECRET-host")
    write(source, {"SECRET-removed": "x"})
    (source / "inside").symlink_to("sub/../a.txt")
    (source / "outside").symlink_to("/home/SECRET-target")
    (source / "detour").symlink_to("SECRET-removed/../a.txt")
    listed = write(tmp_path, {"SECRET-list.md5": "2c1743a391305fbf367df8e4f069f9f9  a.txt\n"})
    metadata = Metadata(
        message="SECRET-comment",
        extensions=[Extension("local", "shelf", "B4")],
        relations=[Relation("context", "docs/SECRET-removed"), Relation("context", "urn:x:open")],
    )
    sirf_core.add(first, source, metadata=metadata, checksums=listed / "SECRET-list.md5")
    sirf_core.add(first, write(source, {"b.txt": "v2"}), metadata=Metadata(message="SECRET-again"))
    sirf_core.hold(first, "docs/a.txt", "SECRET-case", reason="SECRET-why-held")
    sirf_core.hold(first, "docs/sub", "SECRET-over", reason="SECRET-once")
    sirf_core.release(first, "docs/sub", "SECRET-over", reason="SECRET-why-released")
    sirf_core.copy(first, box)
    sirf_core.rm(box, "docs/SECRET-removed", "SECRET-why-removed")
    sirf_core.rm(box, "docs/b.txt", "SECRET-old-version", version=1)
    flip(box, "docs/a.txt")
    sirf_core.repair(box, first)
    with sirf_core.keep_open(box) as kept, kept.commit() as commit:
        about = [entry(box, "docs/a.txt")]
        commit.event("validation", "SECRET-detail", about=about, extra={"SECRET": "SECRET-extra"})
    return box


def test_no_byte_of_a_bag_holds_an_internal_note(annotated, tmp_path):
    sirf_core.export(annotated, bag=tmp_path / "whole")
    for word in ("login", "comment", "case", "why-held", "why-removed", "list", "detail", "target"):
        assert is_told(tmp_path / "whole", f"SECRET-{word}"), word
    sirf("export", annotated, "--bag", tmp_path / "bag.tar", "--no-internal-notes")
    sirf_core.export(annotated, "docs/a.txt", bag=tmp_path / "one.zip", internal_notes=False)
    sirf_core.export(annotated, bag=tmp_path / "bag", internal_notes=False)
    sirf_core.export(annotated, mhl=tmp_path / "list.mhl", internal_notes=False)
    for name in ("bag.tar", "one.zip", "list.mhl"):
        assert b"SECRET" not in (tmp_path / name).read_bytes(), name
    assert b"b.txt" not in (tmp_path / "one.zip").read_bytes()
    assert "<hostname>withheld<" in (tmp_path / "list.mhl").read_text()
    assert not is_told(valid(tmp_path / "bag").path, "SECRET")

    lines = (tmp_path / "bag/metadata/entries.jsonl").read_text().splitlines()
    rows = {row["name"]: row for row in map(json.loads, lines)}
    assert rows["docs/a.txt"]["extensions"][0]["value"] == "B4"
    assert [item["value"] for item in rows["docs/a.txt"]["relations"]] == ["urn:x:open"]
    assert rows["docs/inside"]["target"] == "sub/../a.txt"
    premis = etree.parse(tmp_path / "bag/metadata/premis.xml")
    assert {"ingestion", "replication", "recovery"} <= {e.text for e in premis.iter("{*}eventType")}
    etree.XMLSchema(file=str(shared("data/premis/premis-v3-0.xsd"))).assertValid(premis)


def test_a_moved_file_keeps_its_history_but_not_its_earlier_name(box, source):
    sirf_core.add(box, source)
    old = Entry("v1", "the-file", "SECRET-name", digests={"md5": "0" * 32})
    new = replace(old, version_id="v2", name="new", parent_id="v1", moved_from=old.name)
    event = LogEvent(
        **dict.fromkeys(("id", "time", "type_uri", "outcome", "container", "request"), "x"),
        type="ingestion",
        detail=f"added {old.name}",
        agents=[],
        commit=1,
        objects=[Link(old.name, 1, "v1")],
        extra={"lookedAt": [old.name]},
    )
    with reading(box) as container:
        withholding = Withholding(container, EntryMap([new]))
        shown = withholding.history(History(container="c", versions=[new, old], events=[event]))
    sirf_core.write_premis(shown, premis := io.BytesIO())
    assert "SECRET" not in f"{shown} {premis.getvalue()}"
    assert [link.version_id for link in shown.events[0].objects] == ["v1"]
    assert premis.getvalue().count(b"<originalName") == 1
