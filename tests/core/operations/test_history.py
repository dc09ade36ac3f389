from datetime import datetime

from lxml import etree

import sirf_core
from sirf_core import Identifier, Metadata, Relation
from tests.boxes import every_store, flip, write
from tests.support import shared, sirf, sirf_lines

PREMIS = {"p": "http://www.loc.gov/premis/v3"}


@every_store
def test_an_objects_history_spans_versions_and_copies(box, source, tmp_path):
    origin = tmp_path / "origin"
    sirf("add", origin, source, "-m", "as received", env={"SIRF_AGENT": "the registrar"})
    sirf_core.verify(origin)
    sirf("add", origin, write(source, {"a.txt": "second"}), "-m", "rescanned")
    sirf_core.hold(origin, "docs/b.txt", "not about a")
    sirf_core.copy(origin, box)
    flip(box, "docs/a.txt", 1)
    sirf_core.verify(box, record=True)
    events = sirf_lines("log", box, "docs/a.txt")
    here = sirf_core.info(box).id
    assert [
        (e["type"], e["outcome"], [o["version"] for o in e["objects"]], e["container"] == here)
        for e in events
        if e["type"] != "metadata modification"
    ] == [
        ("ingestion", "success", [1], False),
        ("fixity check", "success", [1], False),
        ("ingestion", "success", [2], False),
        ("replication", "success", [1, 2], True),
        ("fixity check", "success", [2], True),
        ("fixity check", "failure", [1], True),
    ]
    assert events[0]["agents"][0]["id"] == "the registrar"
    assert events[0]["type_uri"] == "http://id.loc.gov/vocabulary/preservation/eventType/ing"
    table = sirf("log", box, "docs/a.txt").stdout
    assert table.index("as received") < table.index("rescanned")
    assert "not about a" not in table
    assert "not about a" in sirf("log", box).stdout


def test_premis_is_valid_and_its_links_resolve(box, source, tmp_path):
    write(source, {b"Th\xe9r\xe8se\x1f <&>\r": "odd"})
    (source / "link").symlink_to("a.txt")
    metadata = Metadata(
        identifiers=[Identifier("ARK", "ark:/9/x")], relations=[Relation("r", "urn:x")]
    )
    sirf_core.add(box, source, metadata=metadata, digests="sha256,md5", identify=True)
    sirf_core.add(box, write(source, {"a.txt": "second"}))
    sirf_core.rm(box, "docs/b.txt", "a <reason>")
    sirf_core.verify(box)
    sirf_core.copy(box, tmp_path / "copy")
    sirf_core.init(tmp_path / "empty")
    documents = [
        etree.fromstring(sirf("log", *arguments, "--premis", text=False).stdout)
        for arguments in ([tmp_path / "copy"], [box, "docs/a.txt"], [tmp_path / "empty"])
    ]

    def texts(name, document=documents[0]):
        return set(document.xpath(f"//p:{name}/text()", namespaces=PREMIS))

    assert "docs/Th\\xe9r\\xe8se\\x1f <&>\r" in texts("originalName")
    assert {"ingestion", "deletion", "fixity check", "replication"} <= texts("eventType")
    assert all(datetime.fromisoformat(time).tzinfo for time in texts("eventDateTime"))
    for document in documents:
        assert texts("linkingObjectIdentifierValue", document) <= texts(
            "objectIdentifierValue", document
        )
        assert texts("linkingAgentIdentifierValue", document) == texts(
            "agentIdentifierValue", document
        )
    schema = etree.XMLSchema(file=str(shared("data/premis/premis-v3-0.xsd")))
    for document in documents:
        schema.assertValid(document)
