"""PAdES: every signature and document time-stamp of a PDF, and what was changed after each."""

from __future__ import annotations

import hashlib
import io
from contextlib import suppress
from datetime import datetime
from typing import Any, BinaryIO

from msgspec.structs import replace
from pyhanko.pdf_utils.decode_limits import DecodeLimits, DocumentDecodeBudget
from pyhanko.pdf_utils.generic import ArrayObject
from pyhanko.pdf_utils.misc import PdfDecodeLimitError, PdfReadError
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.pdf_utils.rw_common import PdfHandler
from pyhanko.sign.diff_analysis import DiffResult
from pyhanko.sign.fields import enumerate_sig_fields
from pyhanko.sign.validation import DocumentSecurityStore, EmbeddedPdfSignature
from pyhanko.sign.validation.status import SignatureCoverageLevel

from sirf_etsi.signatures.judge import MOST_SIGNATURES, Judge
from sirf_etsi.signatures.outcome import (
    Reason,
    Signature,
    Unjudged,
    failed,
    indeterminate,
    indication_of,
    line,
    reason_for,
)

_SUBFILTERS = ("/ETSI.CAdES.detached", "/adbe.pkcs7.detached", "/ETSI.RFC3161")
_MOST_PARSED = 128 << 20
_MOST_UNPACKED = 16 << 20
_LEAST_CHARGE = 32
_MOST_PAGES = 20_000
_TOO_LARGE = indeterminate("GENERIC", "the PDF's structure is too large to examine")


class _Metered(io.RawIOBase):
    """Bounds what pyHanko parses, all of which it keeps. It hashes by ``readinto``, which is free.

    Tokens are read a byte at a time and grow into objects, so a short read is charged extra.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._left = stream, _MOST_PARSED
        self._size = stream.seek(0, io.SEEK_END)
        stream.seek(0)

    def read(self, size: int = -1, /) -> bytes:
        self._left -= max(self._size - self.tell() if size < 0 else size, _LEAST_CHARGE)
        self.check()
        return self._stream.read(size)

    def readinto(self, buffer: Any, /) -> int:
        data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def check(self) -> None:
        if self._left < 0:
            raise Unjudged(_TOO_LARGE)


async def judge_pades(judge: Judge, signed: BinaryIO) -> list[Signature]:
    """Return the signatures in the order in which they were made."""
    stream = _Metered(signed)
    try:
        with suppress(PdfReadError):  # common programs write PDFs that are not quite regular
            return await _all_judged(judge, stream, strict=True)
        return await _all_judged(judge, stream, strict=False)
    except PdfDecodeLimitError as error:
        raise Unjudged(_TOO_LARGE) from error
    finally:
        stream.check()  # pyHanko takes some errors for damage, or for signs of a change


def _reason_for(error: Exception) -> Reason:
    return _TOO_LARGE if isinstance(error, PdfDecodeLimitError) else reason_for(error)


async def _all_judged(judge: Judge, stream: _Metered, strict: bool) -> list[Signature]:
    budget = DocumentDecodeBudget(base_allowance=_MOST_UNPACKED, max_ratio=0)
    reader = PdfFileReader(stream, strict, decode_limits=DecodeLimits(document_budget=budget))
    if reader.encrypted:
        raise Unjudged(indeterminate("GENERIC", "the PDF is encrypted"))
    # pyHanko's own list passes over the signatures of a kind that it does not know.
    fields = list(enumerate_sig_fields(reader, filled_status=True))
    if len(fields) > MOST_SIGNATURES:
        raise Unjudged(indeterminate("GENERIC", f"there are over {MOST_SIGNATURES} signatures"))
    readable, unreadable = [], []
    for name, value, field in fields:
        try:
            if (kind := value.get_object().get("/SubFilter")) not in _SUBFILTERS:
                raise Unjudged(indeterminate("GENERIC", f"{kind} is not a kind of PAdES signature"))
            embedded = EmbeddedPdfSignature(reader, field, name)
            judge.known.add_embedded(embedded.signed_data)
            readable.append(embedded)
        except Exception as error:
            unreadable.append(replace(Signature.unjudged(_reason_for(error)), field=line(name)))
    if readable and "/DSS" in reader.root:
        store = DocumentSecurityStore.read_dss(reader)
        held = store.as_validation_context({"trust_roots": [], "allow_fetching": False})
        judge.known.add(store.load_certs(), held.crls, held.ocsps)
    found: list[Signature] = []
    existed: datetime | None = None
    # A document time-stamp proves the time of all that came before it.
    for embedded in sorted(readable, key=lambda each: -each.signed_revision):
        try:
            signature = await _judged(judge, embedded, existed)
        except Exception as error:
            signature = Signature.unjudged(_reason_for(error))
        if signature.is_time_stamp and not signature.reasons:
            existed = signature.proven_time
        found.insert(0, replace(signature, field=line(embedded.field_name)))
    return found + unreadable


async def _judged(
    judge: Judge, embedded: EmbeddedPdfSignature, existed: datetime | None
) -> Signature:
    if len(embedded.byte_range) != 4:  # each range is hashed, so many would cost without bound
        raise ValueError("a signature must cover two ranges of bytes")
    if embedded.sig_object["/SubFilter"] == "/ETSI.RFC3161":
        stamp = await judge.time_stamp(embedded.signed_data, embedded.compute_digest)
        signature = replace(stamp, is_time_stamp=True)
    else:
        signature = await judge.signature(embedded.signed_data, embedded.compute_digest, existed)
        signature = replace(signature, claimed_time=embedded.self_reported_timestamp)
    reasons, notes = signature.reasons, signature.notes
    if reason := _forbidden_change(embedded):
        reasons += (reason,)
    elif isinstance(change := embedded.diff_result, DiffResult) and change.changed_form_fields:
        fields = line(", ".join(sorted(change.changed_form_fields)))
        notes += (f"These fields were filled in or signed after it, as it allows: {fields}",)
    return replace(signature, indication=indication_of(reasons), reasons=reasons, notes=notes)


def _forbidden_change(embedded: EmbeddedPdfSignature) -> Reason | None:
    """Only a change that is certain fails. pyHanko suspects whatever it does not know."""
    reader, coverage = embedded.reader, embedded.evaluate_signature_coverage()
    uncovered = failed("FORMAT_FAILURE", "the PDF has bytes that the signature does not cover")
    _, gap, resumed, rest = map(int, embedded.byte_range)
    # pyHanko compares only lengths, and does not look at what lies between the two ranges.
    value = f"<{embedded.pkcs7_content.hex()}>".encode()
    reader.stream.seek(gap)
    if resumed - gap != len(value) or reader.stream.read(len(value)).lower() != value:
        return uncovered
    if coverage == SignatureCoverageLevel.ENTIRE_FILE:
        return None
    if coverage != SignatureCoverageLevel.ENTIRE_REVISION:
        return uncovered
    if embedded.signed_revision == reader.xrefs.total_revisions - 1:
        reader.stream.seek(resumed + rest)
        return uncovered if reader.stream.read(9).strip() or reader.stream.read(1) else None
    with suppress(PdfReadError):
        # Viewers differ on what an irregular file holds, so no change to one is surely harmless.
        if reader.strict and not reader.xrefs.hybrid_xrefs_present:
            embedded.compute_integrity_info()  # type: ignore[no-untyped-call]
            if embedded.summarise_integrity_info()["docmdp_ok"]:
                return None
            if isinstance(embedded.diff_result, DiffResult):
                return failed("FORMAT_FAILURE", "the PDF was changed, which the signature forbids")
        if _page_contents(reader.get_historical_resolver(embedded.signed_revision)) != (
            _page_contents(reader)
        ):
            return failed("FORMAT_FAILURE", "the PDF's pages were changed after signing")
    detail = "the PDF was added to after signing, in a way that cannot be shown to be harmless"
    return indeterminate("SIG_CONSTRAINTS_FAILURE", detail)


def _page_contents(document: PdfHandler) -> bytes:
    """Return a digest of what the pages draw, without their annotations and resources."""
    digest, nodes, size = hashlib.sha256(), [document.root["/Pages"]], 0
    for _ in range(_MOST_PAGES):
        if not nodes:
            return digest.digest()
        node = nodes.pop().get_object()
        nodes += node.get("/Kids", ArrayObject()).get_object()
        if len(nodes) > _MOST_PAGES:
            break
        contents = node.get("/Contents", ArrayObject()).get_object()
        for part in contents if isinstance(contents, list) else [contents]:
            data = part.get_object().data
            if (size := size + len(data) + _LEAST_CHARGE) > _MOST_PARSED:  # pages may share a part
                raise Unjudged(_TOO_LARGE)
            digest.update(hashlib.sha256(data).digest())
    raise Unjudged(_TOO_LARGE)
