import io
import json
import shutil

import sirf_core
from sirf_core.container.conformance import RULES
from tests.boxes import every_store, replace, stored, write
from tests.support import shared, sirf_json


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

    value = "objectIdentifierValue"
    edits = {
        "CATALOG-MALFORMED": lambda c: c.pop("containerInformation"),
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
    for code, (key, data) in files.items():
        replace(broken := shutil.copytree(box, tmp_path / code), key, data)
        assert code in [finding.code for finding in sirf_core.validate(broken).findings]
