"""The binding to SOAP 1.2, with payloads inline or as MTOM attachments."""

from __future__ import annotations

from email.message import Message
from urllib.parse import unquote
from xml.sax.saxutils import escape

from lxml import etree

from sirf_etsi.protocol import xml_codec
from sirf_etsi.protocol.messages import OPERATIONS, Operation, Reply, Request
from sirf_etsi.protocol.multipart import MultipartReader, content_id
from sirf_etsi.protocol.payloads import Blob, Body, Spool, new_mark
from sirf_etsi.protocol.results import Code, Failure, Major, Malformed, shown, wrong
from sirf_etsi.protocol.wire import LONGEST_TEXT, NOT_XML
from sirf_etsi.protocol.xml_codec import ANY_EDITION, NAMESPACE, PREFIXES, XOP, children
from sirf_etsi.protocol.xml_reading import XmlReader

ENVELOPE = "http://www.w3.org/2003/05/soap-envelope"
_TYPE = "application/soap+xml"
_OUR_ROLES = (None, f"{ENVELOPE}/role/next", f"{ENVELOPE}/role/ultimateReceiver")


class SoapExchange:
    """One request and its reply, which is in the same edition's namespace."""

    def __init__(self, content_type: str, accept: str, spool: Spool) -> None:
        self.operation: Operation | None = None
        self.request_id: str | None = None
        self._header, self._spool = Message(), spool
        self._header["Content-Type"] = content_type
        self._is_multipart = self._header.get_content_type() == "multipart/related"
        self._wants_mtom = self._is_multipart or "multipart/related" in accept.lower()
        self._xml, self._namespace = XmlReader(spool), NAMESPACE
        self._xml.assume(self._header.get_content_charset(""))
        self._parts: MultipartReader | None = None

    def feed(self, data: bytes) -> None:
        if not self._is_multipart:
            if self._header.get_content_type() not in (_TYPE, "application/xml", "text/xml"):
                raise Malformed(f"send {_TYPE}, or multipart/related for MTOM", 415)
            self._xml.feed(data)
            return
        self._parts = self._parts or MultipartReader(self._header.get_boundary(""), self._spool)
        self._parts.feed(data)

    def request(self) -> Request:
        if self._parts:
            start = content_id(str(self._header.get_param("start", "")))
            start = start or next(iter(self._parts.parts), "")
            if start not in self._parts.parts:
                raise Malformed("the multipart message has no complete part with the envelope")
            self._xml.assume(self._parts.charsets[start])
            for piece in self._parts.take(start).pieces():
                self._xml.feed(piece)
        element = _call_in(self._xml.close())
        name = etree.QName(element)
        if name.localname not in OPERATIONS or not ANY_EDITION.fullmatch(name.namespace or ""):
            raise Malformed(f"{shown(name.text)} is no operation of {NAMESPACE}")
        self.operation, self._namespace = OPERATIONS[name.localname], name.namespace or ""
        if len(given := element.get("RequestID", "")) <= LONGEST_TEXT and given:
            self.request_id = given
        request = xml_codec.decode(self.operation.request, element, self._binary)
        if self._parts and not self._parts.is_complete:
            raise Failure(Code.TRANSFER_ERROR, "the multipart message lacks its last boundary")
        if self._parts and self._parts.parts:  # the client may think that it has been preserved
            unused = shown(next(iter(self._parts.parts)))
            raise Failure(Code.TRANSFER_ERROR, f"nothing refers to the attachment {unused}")
        return request

    def _binary(self, element: etree._Element) -> Blob:
        inline, inner = self._xml.payloads[int(element.text or "")].blob(), children(element)
        if not inner:
            return inline
        address = inner[0].get("href", "")
        is_include = [child.tag for child in inner] == [f"{{{XOP}}}Include"]
        if inline.size or not is_include or not address.startswith("cid:"):
            raise wrong("binaryData must hold base64, or one xop:Include with a cid: address")
        if not self._parts:
            raise Failure(Code.TRANSFER_ERROR, "the request refers to an attachment, but has none")
        name = address.removeprefix("cid:")
        return self._parts.take(name if name in self._parts.parts else unquote(name))

    def reply(self, reply: Reply, status: int = 200) -> Body:
        assert self.operation
        mark, blobs = new_mark(), list[Blob]()

        def binary(blob: Blob) -> str:
            blobs.append(blob)
            address = f"cid:{len(blobs)}.{mark}@sirf"
            return (
                f'<xop:Include xmlns:xop="{XOP}" href="{address}"/>' if self._wants_mtom else mark
            )

        prefixes = {"pres": self._namespace, "dsb": PREFIXES["dsb"], "md": PREFIXES["md"]}
        declared = "".join(f' xmlns:{prefix}="{uri}"' for prefix, uri in prefixes.items())
        tag = f"{self.operation.name}Response"
        text = _enveloped("".join(xml_codec.encode(tag, reply, binary, declared)))
        if self._wants_mtom and blobs:
            return _with_attachments(text, mark, blobs)
        body = Body(f"{_TYPE}; charset=utf-8", status)
        body.add_filled(text, mark, blobs)
        return body

    def refusal(self, failure: Failure) -> Body:
        """Return a fault, for a request in which no operation could be made out."""
        is_ours = failure.code.major is Major.RESPONDER_ERROR
        status, code = (500, "Receiver") if is_ours else (400, "Sender")
        if isinstance(failure, Malformed):
            status, code = failure.status, failure.fault
        reason = escape(NOT_XML.sub("?", str(failure)))
        body = Body(f"{_TYPE}; charset=utf-8", status)
        body.add(
            _enveloped(
                f"<env:Fault><env:Code><env:Value>env:{code}</env:Value></env:Code><env:Reason>"
                f'<env:Text xml:lang="en">{reason}</env:Text></env:Reason></env:Fault>'
            )
        )
        return body


def _call_in(envelope: etree._Element) -> etree._Element:
    if envelope.tag != f"{{{ENVELOPE}}}Envelope":
        if etree.QName(envelope).localname == "Envelope":
            raise Malformed("this service speaks only SOAP 1.2", 500, "VersionMismatch")
        raise Malformed("the request is no SOAP envelope")
    for block in envelope.iterfind(f"{{{ENVELOPE}}}Header/*"):
        is_binding = block.get(f"{{{ENVELOPE}}}mustUnderstand", "").strip() in ("true", "1")
        if is_binding and block.get(f"{{{ENVELOPE}}}role") in _OUR_ROLES:
            message = f"the header {shown(str(block.tag))} is not understood"
            raise Malformed(message, 500, "MustUnderstand")
    calls = envelope.findall(f"{{{ENVELOPE}}}Body/*")
    if len(calls) != 1:
        raise Malformed("the body of the envelope must hold exactly one request")
    return calls[0]


def _enveloped(content: str) -> bytes:
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<env:Envelope xmlns:env="{ENVELOPE}">'
        f"<env:Body>{content}</env:Body></env:Envelope>"
    ).encode()


def _with_attachments(envelope: bytes, mark: str, blobs: list[Blob]) -> Body:
    body = Body(
        f'multipart/related; type="application/xop+xml"; boundary="{mark}"; '
        f'start="<0.{mark}@sirf>"; start-info="{_TYPE}"'
    )
    for number, blob in enumerate([Blob.of(envelope), *blobs]):
        root = f'application/xop+xml; charset=utf-8; type="{_TYPE}"'
        head = (
            f"--{mark}\r\nContent-Type: {'application/octet-stream' if number else root}\r\n"
            f"Content-Transfer-Encoding: binary\r\nContent-ID: <{number}.{mark}@sirf>\r\n\r\n"
        )
        body.add(head.encode())
        body.add_raw(blob)
        body.add(b"\r\n")
    body.add(f"--{mark}--\r\n".encode())
    return body
