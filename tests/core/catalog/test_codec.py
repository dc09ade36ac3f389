import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from sirf_core.catalog import limits, read_catalog, write_catalog
from sirf_core.catalog.mapping import from_information
from sirf_core.errors import CatalogError
from sirf_core.streams import PieceReader
from tests.support import ROOT, shared

SAMPLES = [
    "snia-sample-catalog.json",
    "opensirf-history-catalog-2016.json",
    "opensirf-container-empty/catalog.json",
    "opensirf-container-full/catalog.json",
    "recommended-catalog.json",
    "opensirf2015-snia-sample.xml",
    "opensirf-catalog-empty.xml",
    "opensirf-catalog-full.xml",
    "recommended-catalog.xml",
]
HEAD = {"containerState": {"containerStateType": "ready", "containerStateValue": "true"}}


def po(version, **more):
    identifier = {"objectVersionIdentifier": {"objectIdentifierValue": version}}
    return {"objectIdentifiers": [identifier], **more}


def document(*objects, **more):
    objects_set = {"objectInformation": list(objects)}
    return json.dumps({"containerInformation": HEAD, "objectsSet": objects_set, **more}).encode()


def leaves(data):
    """Return every path and value of a document, by a parser other than ours."""

    def of_json(value, path):
        if isinstance(value, dict):
            return [leaf for k, v in value.items() for leaf in of_json(v, (*path, k))]
        if isinstance(value, list):
            return [leaf for item in value for leaf in of_json(item, path)]
        return [(path, value)]

    if not data.lstrip().startswith(b"<"):
        return sorted(of_json(json.loads(data), ()))
    return sorted(
        (tuple(a.tag for a in [*reversed([*e.iterancestors()]), e][1:]), e.text or "")
        for e in etree.fromstring(data).iter()
        if not len(e)
    )


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("form", ["json", "xml"])
def test_sample_catalogs_lose_nothing(name, form):
    data = shared(f"data/sirf/{name}").read_bytes()
    written = write_catalog(read_catalog(data), form)
    assert leaves(written) == leaves(data)
    assert read_catalog(written) == read_catalog(data)


def test_the_documented_entry_of_opensirf_loads():
    tree = json.loads(shared("data/sirf/opensirf-doc-object-entry.json").read_bytes())
    entry = from_information(read_catalog(document(tree)).objects_set.objects[0])
    assert (entry.name, entry.logical_id, entry.parent_id) == ("examplePo1", "examplePo1", None)
    assert entry.created == "2016-09-25T12:02:01Z"
    assert entry.digests == {"sha1": "907353dbdc8e59dd341dd569728564ddbd05774b"}


ONE, TWO, INFO = (
    json.dumps(po("1")),
    json.dumps(po("2")),
    f'"containerInformation":{json.dumps(HEAD)}',
)
XML_PO = "<objectInformation><versionIdentifierUUID>{}</versionIdentifierUUID></objectInformation>"
XML_SET = f"<objectsSet>{XML_PO.format(1)}{XML_PO.format(2)}</objectsSet>"
VARIANTS = {
    "byte-order mark": b"\xef\xbb\xbf" + document(po("1"), po("2")),
    "UTF-16": document(po("1"), po("2")).decode().encode("utf-16"),
    "wrapped": b'{"sirfCatalog":%s}' % document(po("1"), po("2")),
    "bare array": f'{{"objectsSet":[{ONE},{TWO}],{INFO}}}'.encode(),
    "repeated set": (
        f'{{"objectsSet":{{"objectInformation":{ONE}}},{INFO},'
        f'"objectsSet":{{"objectInformation":[{TWO}]}}}}'
    ).encode(),
    "array of sets": (
        f'{{{INFO},"objectsSet":[{{"objectInformation":{ONE}}},{{"objectInformation":{TWO}}}]}}'
    ).encode(),
    "numbers": document(po(1), po(2, packagingFormat=[{"packagingFormatName": True}])),
    "namespace": f'<c xmlns="urn:x"><containerInformation/>{XML_SET}</c>'.encode(),
    "any order": f"<root>{XML_SET}<!-- x --><containerInformation/></root>".encode(),
    "repeated XML set": (
        f"<r><containerInformation/><objectsSet>{XML_PO.format(1)}</objectsSet>"
        f"<objectsSet>{XML_PO.format(2)}</objectsSet></r>"
    ).encode(),
    "UTF-16 XML": f"<r><containerInformation/>{XML_SET}</r>".encode("utf-16"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_every_object(name):
    data = VARIANTS[name]
    for source in (data, PieceReader(data[at : at + 3] for at in range(0, len(data), 3))):
        objects = read_catalog(source).objects_set.objects
        assert [from_information(info).version_id for info in objects] == ["1", "2"]


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["a", "b c", "@x", "#text", "#xml", "{u}n", ""]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(st.sampled_from(["extra", "odd name", "@id", "{urn:x}y", "#text"]), json_values, st.text())
def test_unknown_members_and_any_text_survive_both_forms(name, value, text):
    catalog = read_catalog(
        document(po("1", **{name: value}, objectCreationDate=text), **{name: value})
    )
    back = read_catalog(write_catalog(read_catalog(write_catalog(catalog, "xml")), "json"))
    assert back == catalog
    assert back.unknown == back.objects_set.objects[0].unknown == {name: value}


def test_unknown_xml_survives_json():
    extra = '<n:note xmlns:n="urn:n" n:by="x">a <b>bold</b> word</n:note><tag k="v">t</tag><tag/>'
    inner = f'<catalogId lang="en">c</catalogId><containerInformation>{extra}'
    data = f"<r>{inner}</containerInformation></r>"
    back = write_catalog(read_catalog(write_catalog(read_catalog(data.encode()), "json")), "xml")
    assert extra.encode() in back.replace(b"<tag></tag>", b"<tag/>")
    assert b'<catalogId lang="en">c</catalogId>' in back


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "empty"),
        (document(po("1"))[:-9], "cut off"),
        (document(po("1")) + b"{}", "more follows"),
        (b"<r><containerInformation>", "cut off"),
        (b'{"name": "a package"}', "not a SIRF catalog"),
        (b"[1]", "not valid JSON"),
        (b'{"a":"\xff"}', "not Unicode"),
        (document(po("1", objectRetention=[{}, {}])), "objectRetention occurs 2 times"),
        (document(po("1", objectFixity="x")), "should be a group"),
        (
            b'<!DOCTYPE r [<!ENTITY e SYSTEM "secret.txt">]><r><catalogId>&e;</catalogId></r>',
            "DOCTYPE",
        ),
        (document(deep=json.loads("[" * 80 + "]" * 80)), "nested deeper"),
        (b'{"a":' + b"[" * 100_000, "nested deeper"),
        (b"<r>" + b"<a>" * 100 + b"</a>" * 100 + b"</r>", "nested deeper"),
    ],
)
def test_bad_catalogs_are_refused_with_the_cause(data, reason):
    with pytest.raises(CatalogError, match=reason):
        read_catalog(data)


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        (b'{"catalogId":"', b"x"),
        (b'{"objectsSet":{"objectInformation":[{"a":[', b'"' + b"x" * 997 + b'",'),
        (b"{", b'"a":"' + b"x" * 993 + b'",'),
        (b"<r><objectsSet><objectInformation>", b"<a>" + b"x" * 993 + b"</a>"),
    ],
)
def test_endless_input_is_refused_at_the_limit(start, filler):
    given = 0

    def pieces():
        nonlocal given
        yield start
        while True:
            given += 100_000
            yield filler * (100_000 // len(filler))

    tracemalloc.start()
    try:
        with pytest.raises(CatalogError, match="larger than the limit"):
            read_catalog(PieceReader(pieces()))
        assert tracemalloc.get_traced_memory()[1] < 8 * limits.ITEM
    finally:
        tracemalloc.stop()
    assert given < 3 * limits.ITEM


def test_the_schemas_take_the_recommended_shape_and_refuse_opensirfs_state():
    import jsonschema

    folder = ROOT / "sirf_core/catalog/schemas"
    xsd = etree.XMLSchema(file=str(folder / "catalog.xsd"))
    schema = jsonschema.Draft202012Validator(
        json.loads((folder / "catalog.schema.json").read_text())
    )
    data = shared("data/sirf")
    xsd.assertValid(etree.parse(data / "recommended-catalog.xml"))
    schema.validate(json.loads((data / "recommended-catalog.json").read_text()))
    assert not xsd.validate(etree.parse(data / "opensirf-catalog-full.xml"))
    assert not schema.is_valid(json.loads((data / "snia-sample-catalog.json").read_text()))
