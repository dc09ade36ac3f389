import errno
import io
import json
import shutil

import pytest

import sirf_core
from sirf_core.container import layout
from sirf_core.container.conformance import RULES
from sirf_core.errors import Damaged
from sirf_core.store import open_store
from tests.boxes import entry, every_store, replace, stored, tampering, write
from tests.support import shared, sirf_json

MAGIC = {"containerSpecification": "1.0", "sirfLevel": "1", "sirfCatalogId": "catalog.json"}
with_metadata = pytest.mark.parametrize("box", ["tape", "cdmi"], indirect=True)


def codes(location):
    return [finding.code for finding in sirf_core.validate(location).findings]


@every_store
def test_our_containers_are_valid(box, source, tmp_path):
    sirf_core.add(tmp_path / "origin", source)
    sirf_core.add_stream(tmp_path / "origin", io.BytesIO(b"second"), "docs/a.txt")
    sirf_core.copy(tmp_path / "origin", box, pack=True)
    sirf_core.rm(box, "docs/b.txt", "r")
    assert sirf_json("validate", box)["findings"] == []


def test_where_opensirf_departs_from_the_standard():
    result = sirf_json("validate", shared("data/sirf/opensirf-container-full"), code=1)
    errors = {(f["code"], f["clause"]) for f in result["findings"] if f["status"] == "error"}
    assert errors == {("STATE-UNKNOWN", "6.3"), ("PROVENANCE-MISSING", "6.4")}
    assert sirf_json("validate", shared("data/sirf/recommended-catalog.xml"))["errors"] == 0


def test_every_rule_can_fail(box, source, tmp_path):
    sirf_core.add(box, source)
    sirf_core.add(box, write(source, {"a.txt": "second"}))
    text = stored(box, "catalog.json")

    def head(catalog):
        return catalog["containerInformation"]

    def file(catalog):
        return next(
            o for o in reversed(catalog["objectsSet"]["objectInformation"]) if "a.txt" in str(o)
        )

    def ids(catalog):
        return file(catalog)["objectIdentifiers"][0]

    def provenance(catalog):
        return head(catalog)["containerProvenance"][0]["containerProvenanceReference"]

    def audit_log(catalog):
        return head(catalog)["containerAuditLog"][0]["containerAuditLogReference"]

    def parent(catalog):
        objects = catalog["objectsSet"]["objectInformation"]
        return next(o for o in objects if o["versionIdentifierUUID"] == first)

    value, first = "objectIdentifierValue", entry(box, "docs/a.txt", 1).version_id
    edits = {
        "CATALOG-MALFORMED": lambda c: c.pop("containerInformation"),
        "MAGIC-CONTRADICTS": lambda c: head(c)["containerSpecification"].update(
            containerSpecificationVersion="2.0"
        ),
        "CATALOG-ID": lambda c: c.update(catalogId="other.json"),
        "OBJECT-UNLISTED": lambda c: c["objectsSet"]["objectInformation"].remove(file(c)),
        "SPECIFICATION-UNKNOWN": lambda c: head(c)["containerSpecification"].update(
            containerSpecificationIdentifier="BagIt-1.0"
        ),
        "VERSION-UUID-REPEATED": lambda c: file(c).update(versionIdentifierUUID=first),
        "PARENT-CYCLE": lambda c: parent(c)["objectIdentifiers"][0].update(
            objectParentIdentifier=ids(c)["objectVersionIdentifier"]
        ),
        "OBJECT-MISSING": lambda c: file(c).update(versionIdentifierUUID="absent"),
        "FIXITY-MISSING": lambda c: file(c).pop("objectFixity"),
        "SPECIFICATION-INCOMPLETE": lambda c: head(c).pop("containerSpecification"),
        "SPECIFICATION-LEVEL": lambda c: head(c)["containerSpecification"].update(
            containerSpecificationSirfLevel="2"
        ),
        "CONTAINER-ID-INCOMPLETE": lambda c: head(c)["containerIdentifier"].popitem(),
        "STATE-UNKNOWN": lambda c: head(c)["containerState"].update(containerStateValue="TRUE"),
        "PROVENANCE-MISSING": lambda c: head(c).pop("containerProvenance"),
        "PROVENANCE-REFERENCE": lambda c: provenance(c).update(referenceValue="absent"),
        "PROVENANCE-ROLE": lambda c: provenance(c).update(referenceRole="x"),
        "AUDIT-LOG-REFERENCE": lambda c: audit_log(c).update(referenceType="x"),
        "AUDIT-LOG-ROLE": lambda c: audit_log(c).update(referenceRole="x"),
        "OBJECTS-SET-MISSING": lambda c: c.pop("objectsSet"),
        "VERSION-ID-MISSING": lambda c: ids(c).pop("objectVersionIdentifier"),
        "VERSION-ID-REPEATED": lambda c: c["objectsSet"]["objectInformation"].append(file(c)),
        "LOGICAL-ID-MISSING": lambda c: ids(c).pop("objectLogicalIdentifier"),
        "IDENTIFIER-INCOMPLETE": lambda c: ids(c)["objectName"][0].pop("objectIdentifierLocale"),
        "PARENT-PLACEHOLDER": lambda c: ids(c)["objectParentIdentifier"].update({value: "null"}),
        "PARENT-IS-SELF": lambda c: ids(c).update(
            objectParentIdentifier=ids(c)["objectVersionIdentifier"]
        ),
        "PARENT-LOGICAL-ID": lambda c: ids(c)["objectLogicalIdentifier"].update({value: "x"}),
    }
    files = {"MAGIC-MISSING": ("magic.json", None), "MAGIC-MALFORMED": ("magic.json", b"{}")}
    files["CATALOG-MISSING"] = ("catalog.json", None)
    for code, edit in edits.items():
        edit(catalog := json.loads(text))
        files[code] = ("catalog.json", json.dumps(catalog).encode())
    assert files.keys() == RULES.keys()
    assert codes(box) == []
    for code, (key, data) in files.items():
        replace(broken := shutil.copytree(box, tmp_path / code), key, data)
        assert code in codes(broken)


@with_metadata
def test_metadata_excuses_an_absent_magic_file_but_not_a_bad_one(box):
    sirf_core.init(box)
    replace(box, "magic.json", b"junk")
    (finding,) = sirf_core.validate(box).findings
    assert finding.code == "MAGIC-MALFORMED" and "not valid JSON" in finding.detail
    replace(box, "magic.json", None)
    assert codes(box) == []


@pytest.mark.parametrize(
    ("members", "wanted"),
    [
        ({"sirfLevel": "2"}, ["MAGIC-CONTRADICTS"]),
        ({"containerSpecification": "9.9"}, ["MAGIC-CONTRADICTS"]),
        ({"containerSpecification": 1, "sirfLevel": 1.0}, []),
    ],
)
def test_the_magic_object_must_agree_with_the_catalog(box, members, wanted):
    sirf_core.init(box)
    replace(box, "magic.json", json.dumps(MAGIC | members).encode())
    assert codes(box) == wanted


@with_metadata
@pytest.mark.parametrize("member", MAGIC)
def test_so_must_its_form_as_metadata(box, member):
    sirf_core.init(box)
    with tampering(box) as store:
        store.set_metadata(None, {member: "7"})
    (finding,) = sirf_core.validate(box).findings
    assert finding.code == "MAGIC-CONTRADICTS" and f"metadata gives {member} 7" in finding.detail


@pytest.mark.parametrize("box", ["folder", "tape", "cdmi"], indirect=True)
def test_an_object_with_no_entry_is_a_warning(box, source, monkeypatch):
    sirf_core.add(box, source)
    removed = entry(box, "docs/b.txt").key
    sirf_core.rm(box, "docs/b.txt", "r")
    for key in ("stray", "history/stray", "litter", "work/lease", removed):
        replace(box, key, b"x")
    is_occupant = layout.is_occupant
    monkeypatch.setattr(layout, "is_occupant", lambda key: key != "litter" and is_occupant(key))
    result = sirf_core.validate(box)
    assert [(f.code, f.name) for f in result.findings] == [
        ("OBJECT-UNLISTED", "history/stray"),
        ("OBJECT-UNLISTED", "stray"),
    ]
    assert (result.warnings, result.exit_code) == (2, 0)


def test_folders_of_any_name_are_looked_into(box):
    sirf_core.init(box)
    write(box, {b"a/b/c": "", b"\xe9\n/d": "", b"lost+found/e": ""})
    assert codes(box) == ["OBJECT-UNLISTED"] * 2


@pytest.mark.parametrize("key", ["magic.json", "catalog.json"])
def test_what_the_medium_cannot_read_is_a_violation(box, key, monkeypatch):
    def failing(method):
        def call(wanted, **options):
            if wanted == key:
                raise Damaged(f"{key} cannot be read: Input/output error")
            return method(wanted, **options)

        return call

    sirf_core.init(box)
    with open_store(box) as store:
        monkeypatch.setattr(store, "open", failing(store.open))
        monkeypatch.setattr(store, "stat", failing(store.stat))
        (finding,) = sirf_core.validate(store).findings
    assert finding.code == f"{key.removesuffix('.json').upper()}-MALFORMED"
    assert "Input/output error" in finding.detail


def test_so_is_a_lone_catalog_that_cannot_be_read(tmp_path, monkeypatch):
    def failing(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr("sirf_core.container.conformance.scan_catalog", failing)
    assert codes(write(tmp_path, {"c.json": "{}"}) / "c.json") == ["CATALOG-MALFORMED"]


def described(version, logical="UUID:l", parent=None, **members):
    """Return an entry whose identifiers are given as ``TYPE:VALUE``."""
    given = {"Version": version, "Logical": logical, "Parent": parent}
    group = {
        f"object{role}Identifier": {
            "objectIdentifierLocale": "en",
            "objectIdentifierType": text.partition(":")[0],
            "objectIdentifierValue": text.partition(":")[2],
        }
        for role, text in given.items()
        if text
    }
    return {"objectIdentifiers": [group], **members}


def ring(size):
    return [described(f"A:{n}", parent=f"A:{(n + 1) % size}") for n in range(size)]


IDENTIFIERS = {
    "one value, two types": ([described("A:1"), described("B:1", "UUID:m")], []),
    "a parent's namesake": (
        [described("A:1"), described("B:1", "UUID:m"), described("A:2", parent="A:1")],
        [],
    ),
    "a parent elsewhere": ([described("B:1", "UUID:m"), described("A:2", parent="A:1")], []),
    "its own namesake": ([described("A:1", parent="B:1")], []),
    "no ring across types": ([described("A:1", parent="B:2"), described("A:2", parent="A:1")], []),
    "logical type": (
        [described("A:1", "X:l"), described("A:2", parent="A:1")],
        ["PARENT-LOGICAL-ID"],
    ),
    "OpenSIRF's types": (
        [described("versionIdentifier:1", parent="parentIdentifier:1")],
        ["PARENT-IS-SELF"],
    ),
    "a fork": ([described("A:1"), *(described(f"A:{n}", parent="A:1") for n in (2, 3))], []),
    "a ring with a tail": ([described("A:t", parent="A:0"), *ring(2)], ["PARENT-CYCLE"]),
    "a long ring": (ring(3000), ["PARENT-CYCLE"]),
    "a long line": (ring(3000)[:-1], []),
    "a UUID for another's version": (
        [described("A:1", versionIdentifierUUID="2"), described("A:2")],
        ["VERSION-UUID-REPEATED"],
    ),
    "one entry twice": ([described("A:1", versionIdentifierUUID="1")] * 2, ["VERSION-ID-REPEATED"]),
}


@pytest.mark.parametrize("case", IDENTIFIERS)
def test_identifiers_count_with_their_type(case, tmp_path):
    objects, wanted = IDENTIFIERS[case]
    catalog = {"containerInformation": {}, "objectsSet": {"objectInformation": objects}}
    found = codes(write(tmp_path, {"c.json": json.dumps(catalog)}) / "c.json")
    assert "CATALOG-MALFORMED" not in found
    assert [code for code in found if RULES[code][0] == "7.1"] == wanted
