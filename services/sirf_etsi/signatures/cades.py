"""CAdES. The content is streamed, since asn1crypto would hold several copies of it in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import BinaryIO, NamedTuple

from asn1crypto import cms, parser
from cryptography.hazmat.primitives.hashes import Hash
from pyhanko_certvalidator.util import get_pyca_cryptography_hash

from sirf_etsi.signatures.judge import MOST_SIGNATURES, Digest, Judge
from sirf_etsi.signatures.outcome import Signature, Unjudged, failed, indeterminate

SIGNED_DATA = bytes.fromhex("06092a864886f70d010702")

_LARGEST_REST = 16 << 20
_PIECE = 1 << 20
_SHARED = ("version", "digest_algorithms", "encap_content_info", "certificates")
_OCTETS, _PIECES, _SEQUENCE, _SET, _FIRST = 0x04, 0x24, 0x30, 0x31, 0xA0


class _Element(NamedTuple):
    tag: int
    end: int | None
    """None if the element ends with two zero bytes."""


async def judge_cades(judge: Judge, signed: BinaryIO, detached: BinaryIO | None) -> list[Signature]:
    without_content, content_at = _split(signed)
    judge.known.add_embedded(without_content)
    signers = list(without_content["signer_infos"])
    if len(signers) > MOST_SIGNATURES:
        raise Unjudged(indeterminate("GENERIC", f"there are over {MOST_SIGNATURES} signatures"))
    digests = []
    if content_at is not None:
        digests.append(_digest_of(partial(_content, signed, content_at)))
    if detached is not None:
        digests.append(_digest_of(partial(_whole, detached)))

    def digest(algorithm: str) -> bytes:
        if not digests:
            detail = "the signature is detached, and the data that it signs was not given"
            raise Unjudged(indeterminate("SIGNED_DATA_NOT_FOUND", detail))
        if digests[0](algorithm) != digests[-1](algorithm):
            raise Unjudged(failed("HASH_FAILURE", "the signature holds other data than was given"))
        return digests[0](algorithm)

    # pyHanko takes one signer at a time.
    shared = b"".join(without_content[name].dump() for name in _SHARED)
    alone = (_wrapped(_SEQUENCE, shared + _wrapped(_SET, signer.dump())) for signer in signers)
    return [await judge.signature(cms.SignedData.load(each), digest) for each in alone]


def _digest_of(pieces: Callable[[], Iterable[bytes]]) -> Digest:
    @cache
    def digest(algorithm: str) -> bytes:
        state = Hash(get_pyca_cryptography_hash(algorithm))
        for piece in pieces():
            state.update(piece)
        return state.finalize()

    return digest


def _split(stream: BinaryIO) -> tuple[cms.SignedData, int | None]:
    """Return the signature as if it were detached, and where its content is, if it has any."""
    stream.seek(0)
    outer = [_enter(stream, _SEQUENCE)]
    if stream.read(len(SIGNED_DATA)) != SIGNED_DATA:
        raise ValueError("it is not CMS signed data")
    outer += [_enter(stream, _FIRST), _enter(stream, _SEQUENCE)]
    before = _take(stream) + _take(stream)  # the version and the digest algorithms
    wrapper = _enter(stream, _SEQUENCE)
    before += _wrapped(_SEQUENCE, _take(stream))  # the type of the content
    content_at = None
    if not _leaves(stream, wrapper):
        explicit = _enter(stream, _FIRST)
        content_at = stream.tell()
        for _ in _content(stream, content_at):
            pass
        _leave(stream, [wrapper, explicit])
    after = b""
    for _ in ("certificates", "crls", "signer_infos"):
        after += (part := _take(stream, _LARGEST_REST - len(after)))
        if part[0] == _SET:
            break
    _leave(stream, outer)
    if stream.read(_PIECE).strip(b"\0") or stream.read(1):  # some signers pad it with zeros
        raise ValueError("there are bytes after the signature")
    return cms.SignedData.load(_wrapped(_SEQUENCE, before + after)), content_at


def _whole(stream: BinaryIO) -> Iterator[bytes]:
    stream.seek(0)
    return iter(partial(stream.read, _PIECE), b"")


def _content(stream: BinaryIO, start: int) -> Iterator[bytes]:
    """Yield the bytes of an octet string, which a signer that streams writes in pieces."""
    stream.seek(start)
    element = _header(stream)
    if element.tag == _PIECES:
        while not _leaves(stream, element):
            yield from _octets(stream, _header(stream))
    else:
        yield from _octets(stream, element)


def _octets(stream: BinaryIO, element: _Element) -> Iterator[bytes]:
    if element.tag != _OCTETS or element.end is None:
        raise ValueError("its content is not an octet string")
    while left := element.end - stream.tell():
        yield _exactly(stream, min(left, _PIECE))


def _take(stream: BinaryIO, most: int = 4096) -> bytes:
    """Return the next element whole."""
    start, end = stream.tell(), _header(stream).end
    if end is not None and end - start > most:
        raise Unjudged(indeterminate("GENERIC", "a part of the signature is too large to examine"))
    stream.seek(start)
    data = stream.read(most if end is None else end - start)
    stream.seek(start + (size := parser.peek(data)))
    return data[:size]


def _header(stream: BinaryIO) -> _Element:
    tag, length = _exactly(stream, 2)
    if length == 0x80:
        return _Element(tag, None)
    if length > 0x80:
        length = int.from_bytes(_exactly(stream, length - 0x80))
    return _Element(tag, stream.tell() + length)


def _enter(stream: BinaryIO, tag: int) -> _Element:
    if (element := _header(stream)).tag != tag:
        raise ValueError("it is not CMS signed data")
    return element


def _leaves(stream: BinaryIO, element: _Element) -> bool:
    """Say whether the element ends here, and if so step out of it."""
    here = stream.tell()
    if element.end is not None:
        return here == element.end
    if _exactly(stream, 2) == b"\0\0":
        return True
    stream.seek(here)
    return False


def _leave(stream: BinaryIO, elements: list[_Element]) -> None:
    if not all(_leaves(stream, element) for element in reversed(elements)):
        raise ValueError("its lengths do not agree")


def _exactly(stream: BinaryIO, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise ValueError("it is cut short")
    return data


def _wrapped(tag: int, contents: bytes) -> bytes:
    return bytes(parser.emit(0, 1, tag & 0x1F, contents))
