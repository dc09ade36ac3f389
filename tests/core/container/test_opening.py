import hashlib
import json
import os
import random
import shutil

import pytest

import sirf_core
from sirf_core import spill
from sirf_core.catalog import limits
from sirf_core.container import description
from sirf_core.container.layout import FORMAT
from sirf_core.container.magic import Magic
from sirf_core.errors import CatalogError, Refused, SirfError, Unsupported
from tests.boxes import (
    both_stores,
    catalog_key,
    content,
    edit_catalog,
    every_store,
    found,
    hand_made,
    keys,
    names,
    replace,
    snapshot,
    stored,
    write,
)
from tests.support import shared, sirf, sirf_json, sirf_lines

FILES = ["docs/a.txt", "docs/b.txt", "docs/sub/c.bin"]


@both_stores
@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", bytes.upper]
)
def test_a_damaged_catalog_is_named_and_nothing_is_lost(box, source, damage):
    sirf_core.add(box, source)
    replace(box, catalog_key(box), damage(stored(box, catalog_key(box))))
    before = snapshot(box)
    listed = sirf("ls", box, code=1)
    assert "docs/a.txt" in listed.stdout
    for done in (listed, sirf("add", box, source, code=1)):
        assert "the catalog is damaged" in done.stderr
        assert "sirf recover" in done.stderr
    assert found(sirf_core.verify(box)) == [(catalog_key(box), "damaged")]
    assert sirf_core.get(box, to=source.parent / "out").files == 3
    assert snapshot(box) == before


@every_store
def test_a_record_that_the_catalog_lacks_is_applied(box, source):
    sirf_core.add(box, source)
    older = stored(box, catalog_key(box))
    sirf_core.add(box, write(source, {"a.txt": "second"}))
    replace(box, catalog_key(box), older)
    assert content(box, "docs/a.txt") == b"second"
    assert stored(box, catalog_key(box)) == older
    assert sirf_core.add(box, source).files == 0
    assert hashlib.sha256(b"second").hexdigest().encode() in stored(box, catalog_key(box))


def test_a_newer_format_is_refused_by_name(box, source):
    sirf_core.add(box, source)
    replace(box, "magic.json", Magic.new("catalog.json", FORMAT + 1).to_bytes())
    for command in (sirf_core.info, sirf_core.recover):
        with pytest.raises(Unsupported, match=rf"format {FORMAT + 1}.*upgrade"):
            command(box)


@pytest.mark.parametrize(
    "files", [{"notes.txt": "mine"}, {"catalog.json": "{}"}, {"magic.json": "[]"}]
)
def test_a_folder_of_other_things_never_becomes_a_container(tmp_path, source, files):
    folder = write(tmp_path / "theirs", files)
    sirf_core.add(tmp_path / "box", source)
    for command in (["init", folder], ["add", folder, source], ["copy", tmp_path / "box", folder]):
        assert str(folder) in sirf(*command, code=2).stderr
    sirf("recover", folder, code=2)
    assert os.listdir(folder) == list(files)


def test_reading_an_absent_container_creates_nothing(tmp_path):
    for command in ("ls", "info", "verify", "log", "gc", "recover", "track", "validate"):
        assert "no SIRF container" in sirf(command, tmp_path / "typo", code=2).stderr
    assert "no back end" in sirf("init", "swfit://box", code=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("sample", "ok", "versions"), [("empty", 0, []), ("full", 5, [1, 2])])
def test_containers_of_opensirf_list_and_verify(sample, ok, versions):
    folder = shared(f"data/sirf/opensirf-container-{sample}")
    before = snapshot(folder)
    listed = sirf_lines("ls", folder, "--versions")
    assert [row["version"] for row in listed if row["name"] == "report.txt"] == versions
    result = sirf_json("verify", folder, code=3)
    assert (result["ok"], result["damaged"], result["missing"], result["unchecked"]) == (
        ok,
        0,
        0,
        1,
    )
    assert result["findings"][0]["name"] == "provenance.po.json"
    assert snapshot(folder) == before


def test_a_foreign_container_is_taken_over_with_all_it_had(tmp_path, source):
    box = tmp_path / "box"
    shutil.copytree(shared("data/sirf/opensirf-container-full"), box, copy_function=shutil.copyfile)
    box.chmod(0o755)
    before = json.loads((box / "catalog.json").read_text())
    before["vendor"] = {"rank": 1}
    before["objectsSet"]["objectInformation"][0]["shelf"] = ["a", None]
    (box / "catalog.json").write_text(json.dumps(before))
    sirf_core.add(box, source)
    assert sirf_core.verify(box, add_digests="sha256").digests_added
    (box / "catalog.json").unlink()
    assert sirf_core.recover(box).exit_code == 0
    after = json.loads((box / "catalog.json").read_text())
    assert after["vendor"] == {"rank": 1}
    assert after["containerInformation"]["containerState"]["containerStateValue"] == "ACTIVE"
    now = {info["versionIdentifierUUID"]: info for info in after["objectsSet"]["objectInformation"]}
    for info in before["objectsSet"]["objectInformation"]:
        for member in ("objectIdentifiers", "objectCreationDate", "objectAuditLog", "shelf"):
            assert now[info["versionIdentifierUUID"]].get(member) == info.get(member)
    assert content(box, "report.txt", 1) == (box / "report-1.0").read_bytes()
    sirf_core.copy(box, f"ltfs-image:{tmp_path}/tape")
    assert b"example.org/audit/1" in stored(tmp_path / "tape", "catalog.xml")
    assert sirf_core.diff(box, tmp_path / "tape").findings == []


def test_members_that_other_software_adds_to_our_catalog_survive(box, source):
    sirf_core.add(box, source)
    catalog = json.loads(stored(box, "catalog.json"))
    del catalog["containerInformation"]["sirfStorage"], catalog["sirfStorageSeal"]
    catalog["objectsSet"]["objectInformation"][-2]["shelf"] = "B4"
    replace(box, "catalog.json", json.dumps(catalog, indent=1, sort_keys=True).encode())
    identity = sirf_core.info(box).id
    assert names(box) == FILES
    assert "seal does not hold" in sirf_core.verify(box).findings[0].detail
    sirf_core.add(box, write(source, {"d": "delta"}))
    assert sirf_core.verify(box).findings == []
    assert b'"shelf":"B4"' in stored(box, "catalog.json")
    assert (
        sirf_core.info(box).id
        == identity
        == catalog["containerInformation"]["containerIdentifier"]["containerIdentifierValue"]
    )


def test_foreign_objects_that_share_a_name_are_both_restored(tmp_path):
    box = hand_made(tmp_path / "box", [("same", {}, b"one"), ("same", {}, b"two")])
    text = (box / "catalog.json").read_text().replace("sirf-storage", "someone")
    (box / "catalog.json").write_text(text)
    sirf_core.get(box, to=tmp_path / "out")
    assert {p.name: p.read_text() for p in (tmp_path / "out").iterdir()} == {
        "same": "one",
        "same~po1": "two",
    }
    (box / "catalog.json").write_text(text.replace("po1", "po0"))
    with pytest.raises(CatalogError, match="two entries have the version identifier po0"):
        names(box)


def test_large_collections_of_entries_move_to_disk(box, source, tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "IN_MEMORY", 2)
    monkeypatch.setattr(description, "LISTED", 3)
    sirf_core.add(box, write(source, {b"\xe9": "latin"}))
    for number in range(6):
        sirf_core.hold(box, "docs/a.txt", "case") if number % 2 else sirf_core.verify(
            box, "docs/a.txt"
        )
        number % 2 and sirf_core.release(box, "docs/a.txt", "case")
    head = json.loads(stored(box, "catalog.json"))["containerInformation"]
    assert len(head["containerAuditLog"]) == 3 < len(keys(box, "log/"))
    sirf_core.copy(box, tmp_path / "copy")
    for location in (box, tmp_path / "copy"):
        result = sirf_core.verify(location)
        assert (result.ok, result.findings) == (4, [])
    assert content(tmp_path / "copy", "docs/\udce9") == b"latin"


def mutated(data, chance):
    data, at = bytearray(data), chance.randrange(len(data))
    tokens = [b"null", b"[]", b"{}", b"-1", b'""', b"9" * 30, b'"\\ud800"', b"\n", b"<a/>", b"../"]
    match chance.randrange(5):
        case 0:
            data[at] ^= 1 << chance.randrange(8)
        case 1:
            del data[at : at + chance.choice([1, 20, 10_000])]
        case 2:
            data[at:at] = chance.choice(tokens)
        case _:  # one whole value, so that the syntax still holds
            opener, closer = (b">", b"<") if data.startswith(b"<") else (b":", b",")
            start = data.find(opener, at) + 1
            data[start : min(data.find(closer, start) % len(data), start + 80)] = chance.choice(
                tokens
            )
    return bytes(data)


def try_everything(box, scratch):
    for step in (
        lambda: list(sirf_core.ls(box, versions=True, own=True)),
        lambda: sirf_core.info(box),
        lambda: sirf_core.log(box),
        lambda: sirf_core.validate(box),
        lambda: sirf_core.get(box, to=scratch / "out"),
        lambda: sirf_core.verify(box, record=False),
        lambda: sirf_core.copy(box, scratch / "copy", dry_run=True),
    ):
        try:
            step()
        except SirfError as error:
            assert str(error)


@pytest.mark.parametrize("key", ["catalog.json", "catalog.xml"])
def test_mutated_catalogs_never_crash(tmp_path, source, key):
    box = tmp_path / "box"
    sirf_core.add(f"ltfs-image:{tmp_path}/tape" if key.endswith("xml") else box, source, pack=True)
    if key.endswith("xml"):
        write(box, snapshot(tmp_path / "tape"))
    original, chance = (box / key).read_bytes(), random.Random(key)
    for number in range(int(os.environ.get("SIRF_TEST_MUTATIONS", 80))):
        data = mutated(original, chance)
        (box / key).write_bytes(data)
        if number % 2 and data.count(b"\n") > 1:
            edit_catalog(box, data[:1], data[:1], reseal=True)
        try_everything(box, tmp_path)
        if not number % 2 and data != original:
            assert sirf_core.verify(box, record=False).exit_code == 1
    assert sorted(os.listdir(tmp_path)) in (["box", "docs", "out"], ["box", "docs", "out", "tape"])


def test_mutated_records_never_crash(tmp_path, source):
    box = tmp_path / "box"
    sirf_core.init(box)
    first = (box / "catalog.json").read_bytes()
    sirf_core.add(box, source, pack=True)
    sirf_core.verify(box)
    (box / "catalog.json").write_bytes(first)
    chance = random.Random(1)
    for _ in range(int(os.environ.get("SIRF_TEST_MUTATIONS", 80))):
        record = chance.choice(sorted((box / "log").iterdir()))
        data = mutated(record.read_bytes(), chance)
        # Named by its new digest, so that it gets past that check and into the parser.
        forged = record.with_name(f"{record.name[:9]}{hashlib.sha256(data).hexdigest()}.jsonl")
        if forged != record:
            forged.write_bytes(data)
            try_everything(box, tmp_path)
            forged.unlink()
    assert sirf_core.verify(box).findings == []


def test_a_record_with_an_endless_line_is_refused_and_its_number_not_reused(box, source):
    sirf_core.add(box, source)
    data = b"x" * (limits.ITEM + 2**21)
    replace(box, f"log/00000009-{hashlib.sha256(data).hexdigest()}.jsonl", data)
    assert "larger than the limit" in sirf_core.verify(box).findings[0].detail
    sirf_core.recover(box, write_off=True)
    assert keys(box, "log/")[-1].startswith("log/00000010-")
    assert sirf_core.verify(box).findings == []


def test_metadata_too_large_to_read_back_is_refused(box, source):
    with pytest.raises(Refused, match="larger than 256 KiB"):
        sirf_core.add(box, source, metadata=sirf_core.Metadata(message="x" * 300_000))
