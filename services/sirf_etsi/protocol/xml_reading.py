"""Reading a client's XML as it arrives, with its payloads led past memory into a spool."""

from __future__ import annotations

import re
from xml.parsers import expat

from lxml import etree

from sirf_etsi.protocol.payloads import PIECE, Base64Sink, Spool
from sirf_etsi.protocol.results import Malformed
from sirf_etsi.protocol.wire import DEEPEST, MOST_ITEMS, MOST_MARKUP

_IN_TEXT = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})
_IN_VALUE = {**_IN_TEXT, **str.maketrans({'"': "&quot;", "\n": "&#10;", "\t": "&#9;"})}
_DECLARATION = re.compile(rb"(?:<\?xml\s[^>]*>)?")
_CHARSET = re.compile(r"(?!utf)[a-z][a-z0-9._-]{0,40}")
"""The parser tells the forms of Unicode by itself."""
_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")


class XmlReader:
    """Gives a tree that is the document but for the text of each ``binaryData``.

    That text becomes a number in ``payloads``. Whatever is inside an ``xmlData`` stays as it is,
    prefixes too. A document type is refused, so there are no entities and nothing is fetched.
    """

    def __init__(self, spool: Spool) -> None:
        self.payloads: list[Base64Sink] = []
        self._spool, self._markup = spool, bytearray()
        self._open: list[str] = []
        self._fed = self._items = 0
        self._sink: Base64Sink | None = None
        self._sink_depth = 0
        self._charset, self._held = "", b""
        parser = self._parser = expat.ParserCreate()
        parser.buffer_size, parser.buffer_text = PIECE, True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.CommentHandler = lambda text: self._keep_item(f"<!--{text}-->")
        parser.ProcessingInstructionHandler = lambda to, text: self._keep_item(f"<?{to} {text}?>")
        parser.StartDoctypeDeclHandler = _refuse_document_type

    def assume(self, charset: str) -> None:
        """Name the encoding of a document that does not tell its own. Call it before ``feed``."""
        self._charset = charset if _CHARSET.fullmatch(charset) else ""

    def _declared(self, start: bytes) -> bytes:
        found = _DECLARATION.match(start)
        assert found
        if start.startswith(_MARKS) or b"encoding" in found[0]:
            return start
        return f'<?xml version="1.0" encoding="{self._charset}"?>'.encode() + start[found.end() :]

    def feed(self, data: bytes, is_last: bool = False) -> None:
        if self._charset:
            self._held += data
            if not (is_last or b">" in data or len(self._held) > PIECE):
                return
            data, self._charset, self._held = self._declared(self._held), "", b""
        try:
            self._parser.Parse(data, is_last)
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise Malformed(f"the XML is not well-formed: {error}") from error
        self._fed += len(data)
        if self._fed - self._parser.CurrentByteIndex > MOST_MARKUP:  # a tag that does not end
            raise _too_much()

    def close(self) -> etree._Element:
        self.feed(b"", is_last=True)
        parser = etree.XMLParser(resolve_entities=False, no_network=True)
        try:
            return etree.fromstring(bytes(self._markup), parser)
        except etree.XMLSyntaxError as error:
            raise Malformed(f"the XML is not well-formed: {error.msg:.200}") from error

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        local = name.rpartition(":")[2]
        self._items += len(attributes)
        shown = "".join(f' {key}="{text.translate(_IN_VALUE)}"' for key, text in attributes.items())
        self._keep_item(f"<{name}{shown}>")
        self._open.append(local)
        if len(self._open) > DEEPEST:
            raise Malformed(f"the XML is nested more than {DEEPEST} deep")
        if local == "binaryData" and not self._sink and "xmlData" not in self._open:
            self._keep(str(len(self.payloads)))
            self._sink, self._sink_depth = Base64Sink(self._spool), len(self._open)

    def _end(self, name: str) -> None:
        if self._sink and len(self._open) == self._sink_depth:
            self.payloads.append(self._sink.end())
            self._sink = None
        self._open.pop()
        self._keep(f"</{name}>")

    def _text(self, text: str) -> None:
        if self._sink:
            self._sink.feed(text.encode())
        else:
            self._keep(text.translate(_IN_TEXT))

    def _keep_item(self, markup: str) -> None:
        self._items += 1
        if self._items > MOST_ITEMS:
            raise Malformed(f"the XML has more than {MOST_ITEMS:,} elements and attributes", 413)
        self._keep(markup)

    def _keep(self, markup: str) -> None:
        self._markup += markup.encode()
        if len(self._markup) > MOST_MARKUP:
            raise _too_much()


def _refuse_document_type(*_: object) -> None:
    raise Malformed("the XML has a document type declaration; neither that nor entities are read")


def _too_much() -> Malformed:
    message = f"the XML is larger than {MOST_MARKUP >> 20} MiB; send large objects as binaryData"
    return Malformed(message, 413)
