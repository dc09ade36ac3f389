"""Searching every tracked container, present or on a shelf."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Literal

from msgspec import Struct

from sirf_core.aid import metadata
from sirf_core.aid.database import FindingAid, Test
from sirf_core.aid.rows import Copy, Holding, as_time, fold
from sirf_core.container.versions import as_list
from sirf_core.errors import Refused
from sirf_core.model import names, times

Field = Literal["name", "digest", "identifier", "format", "date", "metadata"]
_PERIOD = r"\d{4}(?:-\d\d(?:-\d\d)?)?"


class Holder(Struct, kw_only=True):
    label: str
    site: str
    medium: str
    location: str
    online: bool | None
    """Whether its path is there now; None for a cloud or a drive, which are not asked."""
    last_check: str | None
    condition: str | None


class Hit(Struct, kw_only=True):
    name: str
    kind: str
    version: int
    version_id: str
    size: int | None
    modified: str | None
    created: str | None
    media_type: str | None
    format_id: str | None
    collection: str
    copies: list[Holder]


def hits(aid: FindingAid, words: Sequence[Sequence[Test]]) -> Iterator[Hit]:
    """Copies that know a version by different numbers, after a fork, get a hit each."""
    copies = {copy.id: copy for copy in aid.copies()}
    for name, rows in groupby(aid.search(words), lambda row: row[1].name):
        versions: dict[tuple[int, str, str], list[tuple[Copy, Holding]]] = {}
        for copy_id, held in rows:
            key = aid.number(copy_id, name, held.version_id), held.version_id, held.created
            versions.setdefault(key, []).append((copies[copy_id], held))
        for key, found in sorted(versions.items()):
            found.sort(key=lambda pair: pair[0].label)
            copy, held = found[0]
            yield Hit(
                name=names.from_bytes(name),
                kind=held.kind,
                version=key[0],
                version_id=held.version_id,
                size=held.size,
                modified=held.modified,
                created=held.created or None,
                media_type=held.media_type,
                format_id=held.format_id,
                collection=copy.collection,
                copies=[_holder(*pair) for pair in found],
            )


def query_for(query: Sequence[str] | str, by: Field | None) -> list[list[Test]]:
    words = as_list(query)
    if not words or not all(word.strip() for word in words):
        raise Refused("give something to search for; '*' finds everything")
    return [tests_for(word, by) for word in words]


def tests_for(word: str, by: Field | None) -> list[Test]:
    """Return the ways in which a holding can match a word."""
    # A pattern alone is meant for names and formats, unless it is said otherwise.
    text, phrase, patterns = fold(word), metadata.plain(word), by == "metadata"
    tests: dict[str, list[Test]] = {
        "name": [("part", [text])],
        "identifier": [("term", [f"\n{text}\n"])],
        "format": [("format", [text, text])],
        "metadata": [
            ("extension", [metadata.clue(phrase, patterns), phrase, patterns]),
            ("bag", [phrase, patterns]),
        ],
    }
    if set(text) & set("*?["):
        pattern = text.replace("[!", "[^")
        tests["name"] += [("pattern", [pattern]), ("pattern", [f"*/{pattern}"])]
    if digest := re.fullmatch(r"(?:[a-z0-9-]+:)?([0-9a-f]{8,})", text):
        tests["digest"] = [("term", [f"\n{digest[1]}"])]
    if dates := re.fullmatch(f"({_PERIOD})|({_PERIOD})?\\.\\.({_PERIOD})?", text):
        first, last = dates[1] or dates[2] or "0", (dates[1] or dates[3] or "9999") + "~"
        tests["date"] = [("dates", [first, last, first, last])]
    if by == "date" and by not in tests:
        return tests_for(times.parse_date(word, end_of_day=False)[:10], by)
    if by and by not in tests:
        raise Refused(f"'{word}' is not a digest, or at least its first eight digits")
    return tests[by] if by else [test for some in tests.values() for test in some]


def _holder(copy: Copy, held: Holding) -> Holder:
    return Holder(
        label=copy.label,
        site=copy.site,
        medium=copy.medium,
        location=names.from_bytes(copy.location),
        online=copy.online,
        last_check=as_time(held.checked),
        condition=held.condition
        or ("reformatted" if copy.reformatted else "suspect" if copy.alert else None),
    )
