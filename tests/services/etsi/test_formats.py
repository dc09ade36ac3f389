"""The formats and encodings that are taken."""

import pytest

from sirf_etsi.profiles import STORAGE
from tests.services.etsi.clients import DIGEST_LIST, MTOM, RECORD, envelope, mtom, po


@pytest.mark.parametrize("name", [DIGEST_LIST, "urn:ietf:rfc:3161:TimeStampToken"])
def test_any_format_of_annex_a_is_stored_as_plain_data(alice, name):
    poid = alice.preserve(po(b"not examined", formatId=name))
    (record,) = alice.fetch(poid, "Evidence")
    alice.call("ValidateEvidence", ev=po(record, formatId=RECORD, poId=poid))


@pytest.mark.parametrize("is_mtom", [False, True])
@pytest.mark.parametrize(
    ("start", "encoding"),
    [
        ("", "latin-1"),
        ('<?xml version="1.0"?>', "latin-1"),
        ('<?xml version="1.0" encoding="UTF-8"?>', "utf-8"),
        ("", "utf-8-sig"),
    ],
)
def test_the_charset_counts_unless_the_xml_tells_its_own(alice, start, encoding, is_mtom):
    item = '<PO MimeType="text/plain" ID="é"><binaryData>eA==</binaryData></PO>'
    text = start + envelope("PreservePO", f"<Profile>{STORAGE}</Profile>{item}").decode()
    body, kind = text.encode(encoding), "application/soap+xml; charset=iso-8859-1"
    if is_mtom:
        head = f"<root>\r\nContent-Type: {kind}".encode()
        body, kind = mtom(body, {}).replace(b"<root>", head), MTOM
    assert alice.send_body("soap", body, kind).status_code == 200
    assert alice.call("Search", fi="id=é")["poId"][-1] == alice.call("Search")["poId"][-1]
