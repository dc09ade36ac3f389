"""The data that a record is checked against, reduced to the digests that its chains ask for."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from msgspec import Struct

from sirf_core.errors import Damaged, Refused, from_os_error
from sirf_core.evidence import algorithms, safe_xml
from sirf_core.evidence.claims import Chain

Data = str | os.PathLike[str] | bytes | Mapping[str, bytes] | Mapping[str, str]
"""A file's path, the bytes themselves, or their digests (raw or hexadecimal) by algorithm."""

LARGEST_XML = 32 << 20
"""Canonicalizing needs the whole tree in memory. Larger data is hashed only as it is."""


class Subject(Struct, frozen=True):
    name: str
    digests: list[list[bytes]]
    """For each chain: the digest of the bytes, if known, then that of any canonical form."""


def subject_of(data: Data, number: int, chains: Sequence[Chain]) -> Subject:
    """Read ``data`` once, as a stream. ``number`` names it if it has no path."""
    name = os.fspath(data) if isinstance(data, str | os.PathLike) else f"data object {number}"
    if isinstance(data, Mapping):
        given = _ready(data, name)
        return Subject(name, [[given[c.algorithm]] if c.algorithm in given else [] for c in chains])

    states = {chain.algorithm: hashlib.new(chain.algorithm) for chain in chains}
    kept: bytearray | None = bytearray() if chains[0].canonicalization else None
    for piece in [data] if isinstance(data, bytes) else _pieces(name):
        for state in states.values():
            state.update(piece)
        if kept is not None and len(kept) + len(piece) <= LARGEST_XML:
            kept += piece
        else:
            kept = None
    digests = [[states[chain.algorithm].digest()] for chain in chains]
    if kept:
        with suppress(Damaged):  # it is not XML
            root = safe_xml.parse(bytes(kept))
            for chain, found in zip(chains, digests, strict=True):
                if method := chain.canonicalization:
                    found.append(hashlib.new(chain.algorithm, method.of(root)).digest())
    return Subject(name, digests)


def _pieces(path: str) -> Iterator[bytes]:
    try:
        with open(path, "rb") as file:
            while piece := file.read(1 << 20):
                yield piece
    except OSError as error:
        raise from_os_error(error, path) from error


def _ready(digests: Mapping[str, bytes | str], name: str) -> dict[str, bytes]:
    found = {}
    for spelling, value in digests.items():
        if algorithm := algorithms.known(spelling):
            with suppress(ValueError):
                found[algorithm] = bytes.fromhex(value) if isinstance(value, str) else value
            if len(found.get(algorithm, b"")) != hashlib.new(algorithm).digest_size:
                raise Refused(f"what was given for {name} is not a {algorithm} digest")
    return found
