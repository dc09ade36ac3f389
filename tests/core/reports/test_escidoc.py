"""``log --escidoc``."""

import io

import pytest
from lxml import etree

import sirf_core
from sirf_core import Entry, History, Identifier, Metadata
from sirf_core.errors import Refused
from tests.boxes import flip, write
from tests.support import shared, sirf


@pytest.fixture(scope="module")
def schema():
    return etree.XMLSchema(file=str(shared("data/escidoc/xsd/common/0.4/version-history.xsd")))


@pytest.fixture
def written(schema):
    def read(where, name):
        history = where if isinstance(where, History) else sirf_core.log(where, name)
        sirf_core.write_escidoc(history, file := io.BytesIO(), name)
        schema.assertValid(root := etree.fromstring(file.getvalue()))
        return root

    return read


def texts(element, tag):
    return [found.text or "" for found in element.iter(f"{{*}}{tag}")]


def outline(root):
    return [
        (int(*texts(v, "version-number")), *texts(v, "version-status"), texts(v, "eventType"))
        for v in root
    ]


def test_the_command_gives_each_version_with_its_events(box, source, schema, tmp_path):
    sirf("add", box, source, "-m", "as received", env={"SIRF_AGENT": "the registrar"})
    sirf_core.add(box, write(source, {"a.txt": "second"}))
    sirf_core.copy(box, copy := tmp_path / "copy")
    sirf_core.rm(copy, "docs/a.txt", "a <reason>", version=1)
    root = etree.fromstring(sirf("log", copy, "./docs/a.txt", "--escidoc", text=False).stdout)
    schema.assertValid(root)
    assert outline(root) == [
        (2, "released", ["replication", "update"]),
        (1, "withdrawn", ["deletion", "replication", "create"]),
    ]
    ids = [entry.version_id for entry in sirf_core.log(copy, "docs/a.txt").versions]
    assert [version.get("objid") for version in root] == ids[::-1]
    (comment,) = texts(root[1], "comment")
    assert comment.startswith("as received; removed on") and comment.endswith("a <reason>")
    assert "the registrar" in texts(root[1], "linkingAgentIdentifierValue")
    assert ids[0] in texts(root[0], "linkingObjectIdentifierValue")
    assert root.get("last-modification-date") == texts(root[1], "eventDateTime")[0]


def test_a_composite_has_the_versions_of_its_manifest(box, source, written):
    ark = Metadata(identifiers=[Identifier("ARK", "ark:/9/x")])
    for text in ("one", "two", "three"):
        sirf_core.add(box, write(source, {"a.txt": text}), composite=True, metadata=ark)
    root = written(box, "docs/")
    assert outline(root) == [
        (3, "released", ["update"]),
        (2, "released", ["update"]),
        (1, "released", ["create"]),
    ]
    manifests = [e for e in sirf_core.log(box, "docs").versions if e.role == "manifest"]
    assert root[0].get("objid") == manifests[-1].version_id
    assert "ark:/9/x" in texts(root[0], "linkingObjectIdentifierValue")


def test_a_moved_file_keeps_the_numbers_of_its_name_and_tells_where_it_was(box, source, written):
    sirf_core.add(box, source)
    sirf_core.add(box, write(source, {"a.txt": "second"}))
    (source / "a.txt").rename(source / "z.txt")
    sirf_core.add(box, source)
    root = written(box, "docs/z.txt")
    assert outline(root) == [(1, "released", ["create"])]
    assert texts(root, "comment") == ["moved from docs/a.txt"]
    assert written(box, "docs/a.txt")[0].get("objid") in texts(root, "linkingObjectIdentifierValue")


def test_a_fork_and_damage_are_told(box, source, tmp_path, written):
    sirf_core.add(box, source)
    sirf_core.copy(box, other := tmp_path / "other")
    for place, text in ((box, "here"), (other, "there")):
        sirf_core.add(place, write(source, {"a.txt": text}))
    sirf_core.copy(other, box)
    flip(box, "docs/a.txt", 1)
    sirf_core.verify(box)
    root = written(box, "docs/a.txt")
    assert [(number, events[-1]) for number, _, events in outline(root)] == [
        (3, "update"),
        (2, "update"),
        (1, "create"),
    ]
    assert texts(root, "comment") == ["made from version 1", "", "its bytes are damaged"]


def test_odd_names_stay_text(box, source, written):
    write(source, {b"Th\xe9r\xe8se\x1f <&>*": "odd", "e\u0301": "decomposed"})
    sirf_core.add(box, source)
    for name, shown in (
        ("docs/Th\udce9r\udce8se\x1f <&>*", "docs/Th\\xe9r\\xe8se\\x1f <&>*"),
        ("docs/\xe9", "docs/e\u0301"),
    ):
        assert f"Version 1 of {shown}" in written(box, name)[0].values()


def test_a_version_of_which_the_log_is_silent_is_valid_too(written):
    versions = [
        Entry("1 \0" * 100, "", "old"),
        Entry("2", "", "old", version=2, created="2016-02-03T04:05:06Z"),
    ]
    root = written(History(container="not a host", versions=versions), "old")
    assert outline(root) == [(2, "released", ["update"]), (1, "released", ["create"])]
    assert texts(root, "eventDateTime") == ["2016-02-03T04:05:06Z", "1970-01-01T00:00:00Z"]
    assert "the time is not known" in texts(root, "eventDetail")[1]


def test_only_one_file_or_composite_will_do(box, source):
    sirf_core.add(box, source)
    for name in ("docs", "docs/*.txt"):
        with pytest.raises(Refused, match="one file or composite"):
            sirf_core.write_escidoc(sirf_core.log(box, name), file := io.BytesIO(), name)
        assert file.getvalue() == b""
    for more in ([], ["docs/a.txt", "docs/b.txt"], ["docs/a.txt", "--premis"]):
        done = sirf("log", box, "--escidoc", *more, code=2)
        assert done.stdout == "" and "--escidoc" in done.stderr
