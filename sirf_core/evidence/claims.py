"""What a record claims, in terms that its ASN.1 and its XML syntax share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

from msgspec import Struct

from sirf_core.errors import Unsupported
from sirf_core.evidence import der
from sirf_core.evidence.records import ArchiveTimeStamp, chain_elements, decode_record
from sirf_core.evidence.safe_xml import Canonicalization

MOST_CHAINS, MOST_STAMPS = 32, 1000
_MOST_ELEMENTS = 300_000


class Link(Struct, frozen=True):
    stamp: ArchiveTimeStamp
    renewed: Callable[[], Iterator[bytes]] | None
    """Yields the earlier evidence that the stamp must cover, in each form that writers hash.

    That is the stamp before it, or at the start of a chain all earlier chains.
    """


class Chain(Struct, frozen=True):
    links: list[Link]
    canonicalization: Canonicalization | None = None

    @property
    def algorithm(self) -> str:
        return self.links[0].stamp.algorithm


class Claims(Struct, frozen=True):
    syntax: Literal["asn1", "xml"]
    chains: list[Chain]
    certificates: list[bytes] = []
    """Those that the record holds outside its tokens."""

    def __post_init__(self) -> None:
        stamps = sum(len(chain.links) for chain in self.chains)
        if len(self.chains) > MOST_CHAINS or stamps > MOST_STAMPS:
            raise Unsupported(
                f"it has more than {MOST_CHAINS} chains or {MOST_STAMPS:,} time-stamps"
            )


def from_asn1(record: bytes) -> Claims:
    """Raises as ``decode_record`` does."""
    if der.has_more_than(record, _MOST_ELEMENTS):
        raise Unsupported(f"it has more than {_MOST_ELEMENTS:,} ASN.1 elements")
    elements = chain_elements(record)

    def chains_before(number: int) -> Iterator[bytes]:
        earlier = b"".join(element.encoded for element in elements[:number])
        return _as_it_is_and_in_der(der.encode(der.SEQUENCE, earlier))

    chains = []
    for number, stamps in enumerate(decode_record(record)):
        renewed: list[Callable[[], Iterator[bytes]] | None] = [
            partial(chains_before, number) if number else None,
            *(partial(_as_it_is_and_in_der, stamp.token) for stamp in stamps[:-1]),
        ]
        chains.append(Chain(list(map(Link, stamps, renewed))))
    return Claims("asn1", chains)


def _as_it_is_and_in_der(encoded: bytes) -> Iterator[bytes]:
    yield encoded
    yield der.distinguished(der.decode(encoded))
