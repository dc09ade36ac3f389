"""Reading the parts of an MTOM message into a spool as they arrive."""

from __future__ import annotations

from email.parser import BytesHeaderParser

from sirf_etsi.protocol.payloads import Base64Sink, Blob, Spool
from sirf_etsi.protocol.results import Code, Failure, Malformed, shown
from sirf_etsi.protocol.wire import MOST_OBJECTS

_LONGEST_HEAD = 16 << 10


class MultipartReader:
    def __init__(self, boundary: str, spool: Spool) -> None:
        if not (0 < len(boundary) <= 200 and boundary.isascii()):
            raise Malformed("the Content-Type of a multipart message needs a boundary")
        self.parts: dict[str, Blob] = {}
        """By Content-ID, in the order they came. A part that was cut off is not among them."""
        self.charsets: dict[str, str] = {}
        self.is_complete = False
        self._spool, self._delimiter = spool, b"\r\n--" + boundary.encode()
        self._held, self._is_in_head = b"\r\n", False
        self._name: str | None = None
        self._start = 0
        self._sink: Base64Sink | None = None

    def feed(self, data: bytes) -> None:
        if not self.is_complete:
            self._held += data
        while not self.is_complete and (self._head() if self._is_in_head else self._content()):
            self._is_in_head = not self._is_in_head

    def _content(self) -> bool:
        """Pass on what cannot be part of a delimiter. Say whether one was reached."""
        held, size = self._held, len(self._delimiter)
        at = held.find(self._delimiter)
        while at >= 0 and held[at + size : at + size + 1] not in b"-\r \t":
            at = held.find(self._delimiter, at + 1)  # the content merely begins like one
        is_reached = 0 <= at < len(held) - size
        end = at if at >= 0 else max(len(held) - size, 0)
        if self._name is not None:
            (self._sink.feed if self._sink else self._spool.write)(held[:end])
            if is_reached:
                whole = self._sink.end().blob() if self._sink else self._spool.since(self._start)
                self.parts[self._name] = whole
        self._held = held[end + size * is_reached :]
        return is_reached

    def _head(self) -> bool:
        if self._held.startswith(b"--"):
            self.is_complete = True
            return False
        head, found, rest = self._held.partition(b"\r\n\r\n")
        if len(head) > _LONGEST_HEAD:
            raise Malformed("the headers of a part do not end")
        if not found:
            return False
        padding, _, lines = head.partition(b"\r\n")
        if padding.strip():
            raise Malformed("the boundary of the multipart message occurs inside a part")
        if len(self.parts) > MOST_OBJECTS + 1:
            raise Malformed(f"one call takes at most {MOST_OBJECTS:,} objects", 413)
        headers = BytesHeaderParser().parsebytes(lines)
        self._name = content_id(str(headers.get("Content-ID", "")))
        if self._name in self.parts:
            raise Malformed(f"two parts have the Content-ID {shown(self._name)}")
        self.charsets[self._name] = headers.get_content_charset("")
        coding = str(headers.get("Content-Transfer-Encoding", "binary")).strip().lower()
        if coding not in ("binary", "8bit", "7bit", "base64"):
            raise Malformed(f"a part is in the transfer encoding {shown(coding)}; use binary")
        self._sink = Base64Sink(self._spool) if coding == "base64" else None
        self._held, self._start = rest, self._spool.size
        return True

    def take(self, name: str) -> Blob:
        """Return a part only once, so that a small request cannot ask for much storage."""
        if name not in self.parts:
            message = f"the attachment {shown(name)} is missing, cut off, or referred to twice"
            raise Failure(Code.TRANSFER_ERROR, message)
        return self.parts.pop(name)


def content_id(header: str) -> str:
    return header.strip().removeprefix("<").removesuffix(">")
