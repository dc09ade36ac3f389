"""The readers that lead payloads past memory give the same whichever way a request is cut up."""

import base64
import json
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from sirf_etsi.protocol.messages import OPERATIONS
from sirf_etsi.protocol.payloads import Spool
from sirf_etsi.protocol.rest import JsonExchange
from sirf_etsi.protocol.results import Failure
from sirf_etsi.protocol.soap import SoapExchange
from tests.services.etsi.clients import MTOM, SOAP, b64, envelope, include, mtom

AWKWARD = st.sampled_from([b"\r\n", b"\r\n--part-end", b"\r\n--part-endsx", b"\xff\xff\xfb", b"-"])
PAYLOADS = st.lists(st.lists(st.binary(max_size=9) | AWKWARD, max_size=5).map(b"".join), max_size=3)
PAYLOADS = PAYLOADS.filter(lambda some: not any(b"--part-ends-" in data for data in some))


def read(kind, body, step=1 << 20):
    with closing(Spool()) as spool:
        exchange = SoapExchange(kind, "", spool)
        if kind == "application/json":
            exchange = JsonExchange(OPERATIONS["PreservePO"], kind, spool)
        for start in range(0, len(body), step):
            exchange.feed(body[start : start + step])
        return [po.data.read() for po in exchange.request().objects]


def preserving(*contents):
    objects = "".join(f'<PO MimeType="a/b">{content}</PO>' for content in contents)
    return envelope("PreservePO", f"<Profile>p</Profile>{objects}")


def in_json(text):
    return b'{"pro": "p", "po": [{"binaryData": {"value": "%s"}}]}' % text


@settings(max_examples=30)
@given(PAYLOADS, st.integers(1, 40))
def test_every_form_gives_the_bytes_that_were_sent(payloads, step):
    wrapped = [base64.encodebytes(data).decode() for data in payloads]
    inline = preserving(*(f"<binaryData>{text}</binaryData>" for text in wrapped))
    assert read(SOAP, inline, step) == payloads
    parts = {f"p{number}": data for number, data in enumerate(payloads)}
    root = preserving(*(f"<binaryData>\n {include(name)} </binaryData>" for name in parts))
    assert read(MTOM, mtom(root, parts), step) == payloads
    text = json.dumps(
        {"reqId": 'a "value": "\\', "po": [{"value": t} for t in wrapped], "pro": "p"}
    )
    escaped = text.replace("/", "\\/").replace("=", "\\u003d").replace('"value"', '"\\u0076alue"')
    assert read("application/json", escaped.encode(), step) == payloads


@settings(max_examples=150)
@given(st.sampled_from([SOAP, MTOM, "application/json"]), st.data())
def test_a_changed_request_is_read_or_refused_and_nothing_else(kind, data):
    body = {
        SOAP: preserving("<binaryData>QUJD</binaryData>", "<xmlData><a xmlns='u'/></xmlData>"),
        MTOM: mtom(preserving(f"<binaryData>{include('a')}</binaryData>"), {"a": b"ABC"}),
    }.get(kind, in_json(b"QUJD"))
    at, lost = data.draw(st.integers(0, len(body))), data.draw(st.integers(0, 6))
    changed = body[:at] + data.draw(st.binary(max_size=2)) + body[at + lost :]
    try:
        assert len(read(kind, changed, 7)) <= 2
    except Failure as failure:
        assert str(failure)


@pytest.mark.parametrize("text", [b"QUJ", b"QQ==QQ==", b"QQ=Q", b"QU*D", b"=", "é===".encode()])
@pytest.mark.parametrize("step", [1, 1000])
def test_bad_base64_is_never_taken_for_other_bytes(text, step):
    with pytest.raises(Failure, match="base64"):
        read("application/json", in_json(text), step)
    with pytest.raises(Failure, match="base64"):
        read(SOAP, preserving(f"<binaryData>{text.decode()}</binaryData>"), step)


@pytest.mark.parametrize(
    "member",
    [{"value": "QUJD"}, {"binaryData": "QUJD"}, {"xmlData": {"b64Content": "QUJD"}}],
)
def test_every_edition_s_json_spelling_is_read(member):
    assert read("application/json", json.dumps({"pro": "p", "po": [member]}).encode()) == [b"ABC"]


def test_xml_data_keeps_its_prefixes_text_and_the_namespaces_that_it_needs():
    document = (
        '<a:deed xmlns:a="urn:d" xmlns:b="urn:d" t="&#10;&amp;&quot;"><!--note--><?pi x?>'
        "<b:binaryData>not&#13;base64 &lt;é</b:binaryData></a:deed>"
    )
    borrowing = '<x:a type="t:Deed"/>'
    holder = '<xmlData xmlns:x="urn:x" xmlns:t="urn:t" xmlns:unused="urn:u">'
    whole, borrowed = read(
        SOAP, preserving(*(f"{holder}{d}</xmlData>" for d in (document, borrowing)))
    )
    assert whole == document.encode()
    assert etree.fromstring(borrowed).nsmap == {"x": "urn:x", "t": "urn:t"}


def test_an_attachment_may_come_first_and_be_base64():
    root = preserving(f"<binaryData>{include('a%40b')}</binaryData>")
    first = (
        f"a preamble\r\n--part-ends\r\nContent-ID: <a@b>\r\nContent-Transfer-Encoding: base64\r\n"
        f"\r\n{b64(b'ABC')}\r\n"
    )
    assert read(MTOM, first.encode() + mtom(root, {})) == [b"ABC"]
