"""Digest lists (clause 5.6.1): reading one, having it stamped, and letting it go in the end."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterable, Sequence
from contextlib import closing
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from lxml import etree

import sirf_core
from sirf_core import OpenContainer
from sirf_core.errors import Conflict, Refused
from sirf_etsi import trace
from sirf_etsi.holdings import Holding
from sirf_etsi.logs import log
from sirf_etsi.profiles import DIGEST_METHODS, RETENTION_DAYS
from sirf_etsi.protocol import json_codec, xml_codec
from sirf_etsi.protocol.json_reading import JsonReader
from sirf_etsi.protocol.messages import DigestList
from sirf_etsi.protocol.payloads import Blob, Spool
from sirf_etsi.protocol.results import Code, Failure, shown, wrong
from sirf_etsi.protocol.xml_reading import XmlReader

_MOST_DIGESTS = 10_000


class Digests(NamedTuple):
    algorithm: str
    values: list[bytes]


class Unstamped(NamedTuple):
    holding: Holding
    record_name: str
    digests: Digests


def read_list(data: Blob) -> Digests:
    """Read a list in XML or in JSON."""
    try:
        given = _parsed(data)
        values = [base64.b64decode("".join(text.split()), validate=True) for text in given.values]
    except (Failure, ValueError) as error:
        raise Failure(Code.PO_FORMAT_ERROR, f"the digest list cannot be read: {error}") from error
    if given.evidence is not None:
        raise Failure(Code.NOT_SUPPORTED, "evidence that comes with a digest list is not renewed")
    if (algorithm := DIGEST_METHODS.get(given.method.algorithm.strip())) is None:
        message = f"the digest method {shown(given.method.algorithm)} is not among the profile's"
        raise Failure(Code.PO_FORMAT_ERROR, message)
    width = hashlib.new(algorithm).digest_size
    if len(values) > _MOST_DIGESTS or any(len(value) != width for value in values):
        message = f"a list has at most {_MOST_DIGESTS:,} digests, here of {width} bytes each"
        raise Failure(Code.PO_FORMAT_ERROR, message)
    return Digests(algorithm, list(dict.fromkeys(values)))


def _parsed(data: Blob) -> DigestList:
    is_json = data.read(0, 4096).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
    with closing(Spool()) as spool:
        reader = JsonReader(spool) if is_json else XmlReader(spool)
        for piece in data.pieces():
            reader.feed(piece)
        if isinstance(reader, JsonReader):
            return json_codec.decode(DigestList, reader.close(), reader.payloads)
        root = reader.close()
    name = etree.QName(root)
    if name.localname != "DigestList" or not xml_codec.ANY_EDITION.fullmatch(name.namespace or ""):
        raise wrong(f"its root is {shown(name.text)}")
    return xml_codec.decode(DigestList, root, lambda _: Blob.of(b""))


def lacks_records(holding: Holding) -> bool:
    """Say whether a list has never had a record, going by names alone."""
    names = [entry.name for entry in holding.entries.values()]
    records = sum(name.endswith(".ers") for name in names)
    return 2 * records < len(names) - len(holding.manifests)


def unstamped(box: OpenContainer, holding: Holding) -> list[Unstamped]:
    found = []
    for member in holding.listing(box, holding.latest).members:
        if holding.entries[member.version_id].has_bytes and not holding.record_beside(member):
            digests = read_list(Blob.of(b"".join(box.read(member.version_id))))
            found.append(Unstamped(holding, holding.record_name(member), digests))
    return found


def takes_records(box: OpenContainer) -> bool:
    """A list's record is a file, which a container that is finalized or read-only refuses."""
    try:
        with box.commit():
            return True
    except Conflict:
        raise
    except Refused:
        return False


def stamp(box: OpenContainer, lists: Sequence[Unstamped], tsa: str) -> None:
    """Make a record for each of some lists with one digest method, under one token."""
    if not takes_records(box):  # before a token is paid for
        log.warning("the container takes no more files, so digest lists stay without evidence")
        return
    groups = [item.digests.values for item in lists]
    records = sirf_core.stamp_digests(groups, tsa=tsa, digest=lists[0].digests.algorithm)
    with box.commit() as commit:
        for item, record in zip(lists, records, strict=True):
            commit.add(item.record_name, record)


def is_overdue(holding: Holding) -> bool:
    limit = datetime.now(UTC) - timedelta(days=RETENTION_DAYS)
    return all(
        entry.created and datetime.fromisoformat(entry.created) < limit and not entry.protection()
        for entry in holding.entries.values()
    )


def expire(box: OpenContainer, overdue: Iterable[Holding]) -> None:
    """Remove lists with their records.

    Evidence that has never been fetched stays, so that a wrong clock cannot take the only copy.
    """
    fetched = (holding for holding in overdue if trace.was_fetched(box, holding))
    if doomed := [entry for holding in fetched for entry in holding.entries.values()]:
        reason = f"the retention period of {RETENTION_DAYS} days was over"
        result = box.remove(
            doomed, reason, extra=trace.note(trace.SERVICE, "Expiry", detail=reason)
        )
        for finding in result.findings:
            log.warning("%s: %s", finding.name, finding.detail)
