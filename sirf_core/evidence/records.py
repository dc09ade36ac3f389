"""Evidence records in the ASN.1 of RFC 4998. Nothing here needs an extra."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

from msgspec import Struct

from sirf_core.errors import Damaged, Unsupported
from sirf_core.evidence import algorithms
from sirf_core.evidence.der import INTEGER, OCTETS, OID, SEQUENCE, TAGGED, Element, decode, encode

_VERSION = encode(INTEGER, b"\x01")
_IDENTIFIERS = {name: encode(OID, oid) for name, oid in algorithms.OIDS.items()}
_ALGORITHMS = {name: encode(TAGGED, identifier) for name, identifier in _IDENTIFIERS.items()}
_CRYPTO_INFOS, _ENCRYPTION_INFO = TAGGED, TAGGED + 1
_ALGORITHM, _ATTRIBUTES, _TREE = TAGGED, TAGGED + 1, TAGGED + 2


class ArchiveTimeStamp(Struct):
    algorithm: str
    """hashlib's name."""
    lists: list[list[bytes]]
    """The reduced hash tree, from the leaf up. It is empty if the token covers the leaf itself."""
    token: bytes


def encode_record(chains: Sequence[Sequence[ArchiveTimeStamp]]) -> bytes:
    used = dict.fromkeys(stamp.algorithm for chain in chains for stamp in chain)
    identifiers = b"".join(encode(SEQUENCE, _IDENTIFIERS[name]) for name in used)
    return encode(SEQUENCE, _VERSION + encode(SEQUENCE, identifiers) + encode_chains(chains))


def encode_chains(chains: Sequence[Sequence[ArchiveTimeStamp]]) -> bytes:
    """Return the ArchiveTimeStampSequence, which a hash-tree renewal hashes.

    Stored renewals rest on these very bytes, so the same chains must give them in every release.
    """
    encoded = [encode(SEQUENCE, b"".join(map(_encode_stamp, chain))) for chain in chains]
    return encode(SEQUENCE, b"".join(encoded))


def _encode_stamp(stamp: ArchiveTimeStamp) -> bytes:
    parts: list[bytes] = []
    for hashes in stamp.lists:
        if len(hashes) == 1:
            # Nearly every list is one hash, whose lengths each fit in a byte.
            width = len(hashes[0])
            parts += (bytes((SEQUENCE, width + 2, OCTETS, width)), hashes[0])
        else:
            parts.append(encode(SEQUENCE, b"".join([encode(OCTETS, each) for each in hashes])))
    tree = encode(_TREE, b"".join(parts)) if parts else b""
    return encode(SEQUENCE, _ALGORITHMS[stamp.algorithm] + tree + stamp.token)


def decode_record(der: bytes) -> list[list[ArchiveTimeStamp]]:
    """Return a record's chains, of which there is at least one, and none is empty.

    Nothing is verified. Raises ``Damaged`` for what is no record, and ``Unsupported`` for an
    unknown algorithm or encrypted data. Optional fields are dropped, so ``encode_record`` gives
    the same bytes again only for a record that it wrote.
    """
    return [[_decode_stamp(stamp) for stamp in _some(chain)] for chain in chain_elements(der)]


def chain_elements(der: bytes) -> list[Element]:
    """Return a record's chains as they are encoded in it."""
    fields = list(islice(decode(der).children(), 6))
    if len(fields) < 3:
        raise Damaged("it lacks a field of an evidence record")
    version, used, *optional, sequence = fields
    if bytes(version.expect(INTEGER)) != b"\x01":
        raise Damaged("its version is not 1")
    for identifier in used.children():
        _member(identifier, 0).expect(OID)
    if _ENCRYPTION_INFO in _by_tag(optional, _CRYPTO_INFOS, _ENCRYPTION_INFO):
        raise Unsupported("it is for encrypted data, which sirf cannot check")
    return _some(sequence)


def _decode_stamp(element: Element) -> ArchiveTimeStamp:
    *optional, token = _some(element)
    token.expect(SEQUENCE)
    fields = _by_tag(optional, _ALGORITHM, _ATTRIBUTES, _TREE)
    identifier = fields[_ALGORITHM] if _ALGORITHM in fields else _imprint_algorithm(token)
    oid = bytes(_member(identifier, 0).expect(OID))
    if oid not in algorithms.BY_OID:
        raise Unsupported("it uses a digest algorithm that sirf does not know")
    lists = [
        [bytes(each.expect(OCTETS)) for each in _some(hashes)]
        for hashes in (fields[_TREE].children(_TREE) if _TREE in fields else ())
    ]
    return ArchiveTimeStamp(algorithms.BY_OID[oid], lists, bytes(token.encoded))


def _imprint_algorithm(token: Element) -> Element:
    """Return the algorithm of a token's imprint, which holds for a stamp that names none."""
    # ContentInfo.content, SignedData.encapContentInfo.eContent
    content = _member(token, 1, 0, 2, 1, 0)
    pieces = [content] if content.tag == OCTETS else content.children(content.tag)
    info = decode(b"".join(piece.expect(OCTETS) for piece in pieces))
    return _member(info, 2, 0)  # TSTInfo.messageImprint.hashAlgorithm


def _member(element: Element, *path: int) -> Element:
    for position in path:
        found = next(islice(element.children(element.tag), position, None), None)
        if found is None:
            raise Damaged("it lacks a required field")
        element = found
    return element


def _some(element: Element) -> list[Element]:
    members = list(element.children())
    if not members:
        raise Damaged("it has an empty list where there must be members")
    return members


def _by_tag(fields: list[Element], *allowed: int) -> dict[int, Element]:
    found = {field.tag: field for field in fields}
    if [field.tag for field in fields] != [tag for tag in allowed if tag in found]:
        raise Damaged("it has a field that RFC 4998 does not allow there")
    return found
