"""``evidence check``: anyone's evidence record against the data, offline."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from itertools import takewhile
from typing import TYPE_CHECKING, Literal

from msgspec import Struct

from sirf_core.errors import Damaged, Refused, Unsupported, from_os_error
from sirf_core.evidence.claims import Claims, from_asn1
from sirf_core.evidence.der import SEQUENCE
from sirf_core.evidence.subjects import Data, subject_of
from sirf_core.evidence.tokens import require_extra
from sirf_core.evidence.xml_records import from_xml
from sirf_core.model import times
from sirf_core.results import Result

if TYPE_CHECKING:
    from sirf_core.evidence.signatures import Signed

Path = str | os.PathLike[str]

LARGEST_RECORD = 8 << 20


class CheckedToken(Struct, kw_only=True):
    time: str
    authority: str
    expires: str
    """When its certificate does."""
    trusted: bool = False
    doubt: str | None = None
    """Why it is not trusted. Trust is not judged in an invalid record."""


class CheckedChain(Struct, kw_only=True):
    digest: str
    time_stamps: list[CheckedToken]


class EvidenceVerdict(Result, kw_only=True):
    verdict: Literal["valid", "undecided", "invalid"]
    """``undecided`` is as sound as ``valid``, but has a token that is not trusted. ``invalid``
    is everything that was not shown to be sound, so it includes what cannot be checked."""
    why: str
    syntax: Literal["asn1", "xml"] | None = None
    existed_at: str | None = None
    """The time of the first token of a sound record."""
    proven_at: str | None = None
    """The earliest time that rests on trusted tokens alone. If valid, it is ``existed_at``."""
    chains: list[CheckedChain] = []
    """In an invalid record, only what comes before the fault."""

    @property
    def exit_code(self) -> int:
        return {"valid": 0, "invalid": 1, "undecided": 3}[self.verdict]


def check_evidence(
    record: Path | bytes, data: Iterable[Data], *, trust: Path | Iterable[Path] | None = None
) -> EvidenceVerdict:
    """Judge whether a record of RFC 4998 or RFC 6283 proves that all of ``data`` existed.

    An item of ``data`` is a path, bytes, or a mapping from algorithm to digest, which needs one
    for each chain. ``trust`` names PEM or DER files of anchors. Revocation is never looked up.
    Whatever the record holds gives a verdict; only bad arguments and unreadable files raise.
    """
    require_extra()
    from sirf_core.evidence.soundness import Walk
    from sirf_core.evidence.trust import read_anchors

    items: list[Data] = [data] if isinstance(data, str | os.PathLike | bytes | Mapping) else [*data]
    if not items:
        raise Refused("a record can be checked only against data, and none was given")
    anchors = read_anchors([trust] if isinstance(trust, str | os.PathLike) else trust or ())
    encoded = record if isinstance(record, bytes) else _read(os.fspath(record))
    try:
        claims = _claims(encoded)
    except Damaged as error:
        return EvidenceVerdict(verdict="invalid", why=f"not a well-formed record: {error}")
    except Unsupported as error:
        return EvidenceVerdict(verdict="invalid", why=f"the record cannot be checked: {error}")

    subjects = [subject_of(item, n, claims.chains) for n, item in enumerate(items, 1)]
    walk = Walk(claims, subjects, anchors)
    try:
        walk.run()
    except Damaged as error:
        return EvidenceVerdict(
            verdict="invalid", why=str(error), syntax=claims.syntax, chains=_listed(walk.tokens)
        )
    result = _weighed(claims, walk.tokens, anchors)
    result.notes += [
        f"{name} is covered as canonical XML, not byte for byte" for name in walk.canonicalized
    ]
    return result


def _read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(LARGEST_RECORD + 1)
    except OSError as error:
        raise from_os_error(error, path) from error


def _claims(record: bytes) -> Claims:
    if len(record) > LARGEST_RECORD:
        raise Unsupported(f"it is larger than {LARGEST_RECORD >> 20} MiB")
    if record.startswith(bytes([SEQUENCE])):
        return from_asn1(record)
    # What may come first is a byte order mark, white space, or the zeros of UTF-16.
    if not record.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"<"):
        raise Damaged("it is neither ASN.1 nor XML")
    return from_xml(record)


def _listed(tokens: list[list[Signed]]) -> list[CheckedChain]:
    return [
        CheckedChain(digest=chain[0].algorithm, time_stamps=list(map(_checked, chain)))
        for chain in tokens
    ]


def _checked(token: Signed) -> CheckedToken:
    when, end = times.stamp(token.time), times.stamp(token.expires)
    return CheckedToken(time=when, authority=token.signer, expires=end)


def _weighed(claims: Claims, tokens: list[list[Signed]], anchors: list[bytes]) -> EvidenceVerdict:
    from sirf_core.evidence.soundness import place
    from sirf_core.evidence.trust import Trust

    carried = [each for chain in tokens for token in chain for each in token.carried]
    trust = Trust(anchors, [*carried, *claims.certificates], datetime.now(UTC))
    chains, doubts = _listed(tokens), []
    for number, chain in enumerate(tokens):
        rehashed = tokens[number + 1][0].time if number + 1 < len(tokens) else None
        renewals = [*(token.time for token in chain[1:]), rehashed]
        for position, checked in enumerate(chains[number].time_stamps):
            checked.doubt = trust.doubt(chain[position], renewals[position], rehashed)
            checked.trusted = checked.doubt is None
            if checked.doubt:
                doubts.append(f"{place(number, position)}: {checked.doubt}")
    series = [checked for chain in chains for checked in chain.time_stamps]
    trusted = list(takewhile(lambda checked: checked.trusted, reversed(series)))
    return EvidenceVerdict(
        verdict="undecided" if doubts else "valid",
        why=doubts[0] if doubts else "the data is covered, and every time-stamp is trusted",
        syntax=claims.syntax,
        existed_at=series[0].time,
        proven_at=trusted[-1].time if trusted else None,
        chains=chains,
        notes=["whether a certificate was revoked is never looked up"] if trusted else [],
    )
