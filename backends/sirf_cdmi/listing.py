"""Lists a container by position, while other writers move the positions."""

from __future__ import annotations

from contextlib import suppress
from itertools import count
from urllib.parse import unquote

from sirf_cdmi.address import encode
from sirf_cdmi.client import Client
from sirf_cdmi.discovery import Fields
from sirf_cdmi.transport import Rejected, number
from sirf_core.errors import Transient
from sirf_core.store.retry import retry

PAGE = 1000
_LOOKS_AT_THE_END = 4


class _Shuffled(Transient):
    """Pages cannot be relied on to add up to the whole."""


def children(client: Client, path: str) -> list[str]:
    """Return the names in a container, those of containers with a final slash."""
    names = retry(lambda: _all(client, path))
    return [_literal(client, path, name.removesuffix("?")) for name in names]


def _all(client: Client, path: str) -> list[str]:
    total = _total(client, path) if client.offer.pages else 0
    if total > PAGE // 2:
        try:
            return _paged(client, path, total)
        except _Shuffled:
            return _whole(client, path)
    try:
        # One reply is a snapshot, which pages are not.
        names = _names(client, path, client.fields(path, "childrenrange", "children"))
    except Rejected:
        return _paged(client, path, _total(client, path))
    if len(names) < total:
        # Either some were deleted just now, or the server cuts listings short without a word.
        return _paged(client, path, _total(client, path))
    return list(dict.fromkeys(names))


def _whole(client: Client, path: str) -> list[str]:
    """Take one reply, for a server whose order differs from one request to the next."""
    before, names = _total(client, path), None
    with suppress(Rejected):
        names = _names(client, path, client.fields(path, "childrenrange", "children"))
    if names is None or len(set(names)) < min(before, _total(client, path)):
        raise Transient(
            f"{client.name(path)}: the server lists it in pages that do not keep one order, and "
            "will not list it whole"
        )
    return list(dict.fromkeys(names))


def _paged(client: Client, path: str, total: int) -> list[str]:
    """Each page starts inside the one before, so that a deletion cannot open a gap unseen."""
    seen: dict[str, int] = {}
    start, looks, place, fewest = 0, 0, 0, total
    while total:
        start = min(start, total - 1)
        end = min(start + PAGE, total)
        try:
            page = client.fields(path, "childrenrange", f"children:{start}-{end - 1}")
        except Rejected:
            # Some servers refuse a range that reaches past the last child.
            before, total = total, _total(client, path)
            if total == before:
                raise _unsteady(client, path) from None
            start = max(0, start - max(0, before - total))
            continue
        names = _names(client, path, page)
        if len(names) > end - start:
            return list(dict.fromkeys(names))
        places = [seen[name] for name in names if name in seen]
        if places != sorted(places):
            raise _Shuffled(f"{client.name(path)}: the server's listing does not keep one order")
        joined = not start or not seen.keys().isdisjoint(names)
        if not names or not joined or (len(names) == 1 and end - start > 1):
            raise _unsteady(client, path)
        if start and not str(page.get("childrenrange", f"{start}-")).startswith(f"{start}-"):
            raise _unsteady(client, path)
        seen.update(zip(names, count(place)))
        place += len(names)
        reached = start + len(names)
        if reached < end or reached == total:
            total = _total(client, path)
            looks += reached == end
            if reached >= total or looks == _LOOKS_AT_THE_END:
                break
        start = reached - max(1, len(names) // 10)
    if len(seen) < min(fewest, total):
        raise _Shuffled(f"{client.name(path)}: the server's listing leaves names out")
    return list(seen)


def _total(client: Client, path: str) -> int:
    fields = client.fields(path, "childrenrange")
    # A server that ignores the selection may also miscount, but then it has sent the names.
    return (
        len(_names(client, path, fields)) if "children" in fields else _count(client, path, fields)
    )


def _count(client: Client, path: str, fields: Fields) -> int:
    span = fields.get("childrenrange", "absent")
    if span in ("", None, "0--1"):
        return 0
    if (last := number(str(span).partition("-")[2])) is None:
        raise _malformed(client, path)
    return last + 1


def _names(client: Client, path: str, fields: Fields) -> list[str]:
    names = fields.get("children")
    if not names and ("children" in fields or not _count(client, path, fields)):
        return []
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise _malformed(client, path)
    return names


def _literal(client: Client, path: str, name: str) -> str:
    """Undo the percent-encoding that some servers leave in listings."""
    decoded = unquote(name)
    if decoded == name or decoded.count("/") > name.count("/") or not decoded.strip("./"):
        return name
    exists = client.has_container if name.endswith("/") else client.has_value
    return decoded if not exists(path + encode(name)) and exists(path + encode(decoded)) else name


def _malformed(client: Client, path: str) -> Transient:
    return Transient(f"{client.name(path)}: the server's listing is malformed")


def _unsteady(client: Client, path: str) -> Transient:
    return Transient(
        f"{client.name(path)}: the pages of the server's listing do not fit together; "
        "try again when no one else is deleting there"
    )
