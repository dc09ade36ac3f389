"""Search (clause 5.3.9), among the caller's own POIDs."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from datetime import UTC, date, datetime, time
from fnmatch import fnmatchcase

from sirf_core import Entry
from sirf_etsi.call import Call
from sirf_etsi.holdings import Holding, holdings, noted
from sirf_etsi.protocol.messages import Search, SearchReply
from sirf_etsi.protocol.results import shown, wrong

_MOST_TERMS = 20
_OF_OBJECTS: dict[str, Callable[[Entry], str | None]] = {
    "id": lambda entry: noted(entry, "id"),
    "formatId": lambda entry: noted(entry, "formatId"),
    "pronomId": lambda entry: noted(entry, "pronomId"),
    "mimeType": lambda entry: entry.media_type,
    "sha256": lambda entry: entry.digests.get("sha256"),
}
_KEYS = ("poid", "profile", *_OF_OBJECTS, "since", "until")


def search(call: Call, request: Search) -> SearchReply:
    """The POIDs come oldest first."""
    try:
        terms = shlex.split(request.filter)
    except ValueError as error:
        raise wrong(f"the filter cannot be read: {str(error).lower()}") from error
    if len(terms) > _MOST_TERMS:
        raise wrong(f"a filter has at most {_MOST_TERMS} terms")
    tests = [_test(term) for term in terms]
    found = (h for h in holdings(call.box, call.user) if all(test(h) for test in tests))
    # Version identifiers rise with time.
    return SearchReply(
        poids=tuple(poid for _, poid in sorted((min(h.entries), h.poid) for h in found))
    )


def _test(term: str) -> Callable[[Holding], bool]:
    key, equals, value = term.partition("=")
    if not equals or key not in _KEYS:
        raise wrong(f"{shown(term)} is not KEY=VALUE, with a key among {', '.join(_KEYS)}")
    if key in ("since", "until"):
        limit = _moment(value, time.min if key == "since" else time.max)
        return lambda h: _preserved(h) >= limit if key == "since" else _preserved(h) <= limit
    value = value.lower() if key in ("mimeType", "sha256") else value
    pattern = value.replace("[", "[[]").replace("?", "[?]")
    return lambda h: any(text and fnmatchcase(text, pattern) for text in _values(h, key))


def _values(holding: Holding, key: str) -> list[str | None]:
    if key not in _OF_OBJECTS:
        return [holding.poid if key == "poid" else holding.profile]
    objects = (entry for entry in holding.entries.values() if not noted(entry, "profile"))
    return list(map(_OF_OBJECTS[key], objects))


def _preserved(holding: Holding) -> datetime:
    return datetime.fromisoformat(min(e.created for e in holding.entries.values() if e.created))


def _moment(text: str, of_day: time) -> datetime:
    try:
        if len(text) <= len("2000-01-01"):
            return datetime.combine(date.fromisoformat(text), of_day, UTC)
        moment = datetime.fromisoformat(text)
    except ValueError as error:
        raise wrong(f"{shown(text)} is no date; write 2030-01-31 or 2030-01-31T12:00Z") from error
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
