import json

import jsonschema
import pytest
from hypothesis import given, settings
from lxml import etree
from msgspec.structs import replace

import sirf_core
from sirf_core import Extension, Hold, Identifier, Metadata, Relation
from sirf_core.catalog import compact, read_catalog
from sirf_core.catalog.lines import LineCodec
from sirf_core.catalog.mapping import from_information, to_information
from sirf_core.catalog.syntax import syntax_named
from sirf_core.model.entry import facts, union
from tests.boxes import both_stores, catalog_key, stored, write
from tests.core.entries import entries
from tests.support import ROOT, shared


@pytest.mark.parametrize("form", ["json", "xml"])
@settings(max_examples=120)
@given(entries)
def test_an_entry_comes_back_from_its_line_by_both_ways(form, entry):
    general, writer, reader = (LineCodec(syntax_named(form)) for _ in range(3))
    line = general.encode(entry)
    assert b"\n" not in line
    plain = replace(entry, name="plain")
    for _ in range(16):  # after which each has a template for this shape
        reader.decode(writer.encode(plain))
    assert writer._templates
    assert reader._recent
    assert writer.encode(entry) == line
    assert reader.decode(line) == general.decode(line) == entry
    assert compact.decode_entry(compact.encode(entry)) == entry


@pytest.mark.parametrize("form", ["json", "xml"])
def test_no_character_in_a_name_upsets_a_template(form):
    codec, plain = LineCodec(syntax_named(form)), sirf_core.Entry("v", "l", "plain", target="t")
    for code in [*[ord("x")] * 40, *range(0x200), 0x2028, 0xDCE9, 0xFEFF, 0xFFFF, 0x1F600]:
        entry = replace(plain, name=f"a{chr(code)}", target=chr(code))
        assert codec.decode(codec.encode(entry)) == entry


def test_a_foreign_entry_keeps_what_it_had_when_it_changes():
    catalog = read_catalog(shared("data/sirf/opensirf-container-full/catalog.json").read_bytes())
    info = catalog.objects_set.objects[0]
    info.unknown["shelf"] = 7
    entry = from_information(info)
    assert entry.retain_until == "2036-12-20T00:46:00Z"
    changed = replace(
        entry,
        holds=(Hold("case", "2030-01-01T00:00:00Z"),),
        retain_until="forever",
        digests=entry.digests | {"md5": "00"},
        identifiers=union(entry.identifiers, (Identifier("ARK", "ark:/1/a"),)),
    )
    written = to_information(changed)
    assert facts(from_information(written)) == facts(changed)
    assert to_information(from_information(written)) == written
    assert written.unknown == {"shelf": 7}
    assert written.identifiers[:2] == info.identifiers
    assert written.extensions[:2] == info.extensions
    assert written.audit_logs == info.audit_logs
    assert written.fixity.digests[:2] == info.fixity.digests


@both_stores
def test_our_catalogs_fit_our_schemas_with_one_entry_a_line(box, source):
    write(source, {b"odd\x1f\xe9\n": "x"})
    (source / "link").symlink_to("a.txt")
    metadata = Metadata(
        identifiers=[Identifier("ARK", "ark:/99999/x")],
        relations=[Relation("context", "urn:x")],
        extensions=[Extension("local", "box", "7")],
        retain="10y",
    )
    sirf_core.add(box, source, metadata=metadata)
    sirf_core.hold(box, "docs/a.txt", "case")
    data, folder = stored(box, catalog_key(box)), ROOT / "sirf_core/catalog/schemas"
    lines = data.split(b"\n")[1:-2]
    if catalog_key(box) == "catalog.xml":
        etree.XMLSchema(file=str(folder / "catalog.xsd")).assertValid(etree.fromstring(data))
        assert {etree.fromstring(line).tag for line in lines} == {"objectInformation"}
    else:
        jsonschema.validate(
            json.loads(data), json.loads((folder / "catalog.schema.json").read_text())
        )
        listed = json.loads(data)["objectsSet"]["objectInformation"]
        assert [json.loads(line.rstrip(b",")) for line in lines] == listed
    assert len(lines) == len(list(sirf_core.ls(box, versions=True, own=True)))
