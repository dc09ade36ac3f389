"""Joining two states of one version. docs/format.md has the same rules as a table."""

from __future__ import annotations

from typing import Any, NamedTuple

from msgspec.structs import replace

from sirf_core.model import names
from sirf_core.model.entry import Entry, Extension, union

# The parts of a description that change on their own. Each key of an extension is another.
_FACETS = {
    "times": ("mtime_ns", "fingerprint", "mode"),
    "mediaType": ("media_type",),
    "formatId": ("format_id",),
    "packaging": ("packaging",),
}
_DESCRIPTION = (
    *("revision", "fingerprint", "mtime_ns", "mode"),
    *("media_type", "format_id", "packaging", "extensions"),
)
_BLANK = Entry(version_id="", logical_id="", name="")


class _Facet(NamedTuple):
    revision: int
    values: tuple[Any, ...]


def merge(old: Entry, new: Entry) -> Entry:
    """Join two states of one version in one container.

    The result does not depend on the order, so writers that did not see each other come to the
    same entry. Protection only grows, and no clock decides anything.
    """
    if old.revision < 0 <= new.revision:
        old, new = new, old
    placed = max(old, new, key=lambda entry: (entry.moves, entry.key, repr(entry.offset)))
    checked = max(old, new, key=last_check)
    holds = {(hold.id, hold.placed): hold for hold in union(old.holds, new.holds)}
    reinstated = max(old.reinstated, new.reinstated)
    stones = [e.removed for e in (old, new) if e.removed and e.reinstated == reinstated]
    equals = [entry for entry in (old, new) if (entry.revision < 0) == (old.revision < 0)]
    dates = [entry.created for entry in equals if entry.created]
    return replace(
        old,
        **_merged_description(old, new),
        version=min(e.version for e in equals),
        created=min(dates, default=None),
        size=new.size if old.size is None else old.size,
        digests={**new.digests, **old.digests},
        originators=union(old.originators, new.originators),
        identifiers=union(old.identifiers, new.identifiers),
        relations=union(old.relations, new.relations),
        retain_until=max(old.retain_until or "", new.retain_until or "") or None,
        holds=tuple(holds.values()),
        removed=min(stones, default=None),
        reinstated=reinstated,
        absences=max(old.absences, new.absences),
        stored_as=placed.stored_as,
        offset=placed.offset,
        moves=placed.moves,
        checked=checked.checked,
        checked_in=checked.checked_in,
        condition=checked.condition,
        original=old.original or new.original,
    )


def last_check(entry: Entry) -> tuple[int, int, str]:
    return rank_of_check(entry.checked_in, entry.condition, entry.checked)


def rank_of_check(commit: int, condition: str | None, time: str | None) -> tuple[int, int, str]:
    """The later commit counts. Within one commit damage does, and above that its write-off."""
    return commit, (None, "damaged", "missing", "lost").index(condition), time or ""


def learn(mine: Entry, theirs: Entry) -> Entry:
    """Return this copy's entry with all that another copy says of the version itself.

    Where the bytes are, how they were found and whether they were removed stay this copy's own.
    """
    here = ("stored_as", "offset", "moves", "checked", "checked_in", "condition", "removed")
    reinstated = max(mine.reinstated, theirs.reinstated)
    told = replace(theirs, **{name: getattr(mine, name) for name in here}, original=None)
    current = replace(merge(mine, told), removed=mine.removed, reinstated=reinstated)
    if min(mine.revision, theirs.revision) < 0 or _description(mine) == _description(theirs):
        return current
    facets = _joined(mine, theirs)
    described = _description(mine) if facets == _facets(mine) else _fields(facets)
    return replace(current, **described | {"revision": mine.revision})


def revised(stored: Entry, changed: Entry) -> Entry:
    """Return ``changed``, marked so that what differs in its description overrules ``stored``."""
    before, facets = _facets(stored), {}
    for key, facet in _facets(changed).items():
        was = before.get(key, _Facet(0, ()))
        facets[key] = was if was.values == facet.values else _Facet(was.revision + 1, facet.values)
    return changed if facets == before else replace(changed, **_fields(facets))


def with_protection(entry: Entry, witness: Entry) -> Entry:
    """Return an entry with the retention and holds that a doubtful witness has for it, too."""
    in_force = tuple(hold for hold in witness.holds if not hold.released)
    return merge(entry, replace(entry, retain_until=witness.retain_until, holds=in_force))


def _description(entry: Entry) -> dict[str, Any]:
    return {name: getattr(entry, name) for name in (*_DESCRIPTION, "revisions")}


def _merged_description(old: Entry, new: Entry) -> dict[str, Any]:
    if new.revision < 0 <= old.revision:
        return _description(old)
    if old.revisions and new.revisions:
        fields = _fields(_joined(old, new))
    else:  # as in format 1, whose logs must add up to what they always did
        fields = _description(max(old, new, key=_rank_as_a_whole))
    return fields | {"revision": max(old.revision, new.revision)}


def _rank_as_a_whole(entry: Entry) -> tuple[bool, int, str]:
    return bool(entry.revisions), entry.revision, repr([getattr(entry, n) for n in _DESCRIPTION])


def _values(entry: Entry, key: str) -> tuple[Any, ...]:
    return tuple(getattr(entry, name) for name in _FACETS[key])


def _key_of(extension: Extension) -> str:
    return f"[{names.percent_encode(extension.organization)}:{names.percent_encode(extension.key)}]"


def _facets(entry: Entry) -> dict[str, _Facet]:
    listed = dict(entry.revisions)
    unlisted = 0 if listed else max(entry.revision, 0)
    facets = {}
    for key in _FACETS:
        values = _values(entry, key)
        is_set = values != _values(_BLANK, key)
        facets[key] = _Facet(listed.get(key, unlisted if is_set else 0), values)
    for extension in entry.extensions:
        key = _key_of(extension)
        earlier = facets[key].values if key in facets else ()
        facets[key] = _Facet(listed.get(key, unlisted), (*earlier, extension))
    return facets


def _joined(one: Entry, other: Entry) -> dict[str, _Facet]:
    facets = _facets(one)
    for key, theirs in _facets(other).items():
        mine = facets.get(key, theirs)
        if mine.revision != theirs.revision:
            facets[key] = mine if mine.revision > theirs.revision else theirs
        elif key in _FACETS:
            blank = _values(_BLANK, key)
            facets[key] = max(mine, theirs, key=lambda f: (f.values != blank, repr(f.values)))
        else:  # two people gave one key a value, and neither is dropped
            facets[key] = _Facet(mine.revision, union(mine.values, theirs.values))
    return facets


def _fields(facets: dict[str, _Facet]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, members in _FACETS.items():
        fields.update(zip(members, facets[key].values, strict=True))
    fields["extensions"] = union(*(f.values for key, f in facets.items() if key not in _FACETS))
    # Never empty, since having any marks a description that merges by key.
    counted = {"times": 0} | {key: f.revision for key, f in facets.items() if f.revision}
    fields["revisions"] = tuple(sorted(counted.items()))
    return fields
