"""Saying of each damaged or missing object whether its parity can mend it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial

from msgspec.structs import replace

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.parity.groups import Group, is_stored_empty, parity_entries
from sirf_core.container.parity.guard import live_groups, members_of, reach_of
from sirf_core.container.parity.reach import Reach, StoredGroups, fetched, stored_bytes, survey
from sirf_core.errors import Refused, Unreachable
from sirf_core.model.entry import Entry
from sirf_core.results import VerifyResult
from sirf_core.store import Store

_WITHIN = "it is within the reach of parity, so sirf repair needs no other copy"


def tell_reach(container: Container, entries: EntryMap, result: VerifyResult) -> None:
    """``entries`` are those that the check went by."""
    bad = _found_bad(entries, result)
    if bad and any(parity_entries(container)):
        keys: dict[str | None, str] = {entry.version_id: entry.key for entry in bad}
        empty = {e.key for e in bad if e.offset is None and is_stored_empty(e, container.store)}
        suspects = set(keys.values())
        groups = [g for g in live_groups(container) if not suspects.isdisjoint(g.keys)]
        reach = partial(reach_of, container, members_of(container, groups), suspects=suspects)
        _tell(result, keys, groups, reach, empty)


def tell_reach_of_ciphertext(raw: Store, summed: EntryMap, result: VerifyResult) -> None:
    """``summed`` is what should be stored, by key."""
    keys: dict[str | None, str] = {entry.key: entry.key for entry in _found_bad(summed, result)}

    def reach(group: Group) -> Reach:
        with fetched(raw, group.key) as parity:
            doubtful = [m for m in parity.members if m.key in keys or m.key not in summed.ids]
            return survey(parity, doubtful, partial(stored_bytes, raw))

    if keys and any(map(layout.is_parity, summed.ids)):
        stored = StoredGroups(raw)
        groups = [group for group in stored if any(key in keys for key in group.keys)]
        _tell(result, keys, groups, reach, doubt=stored.doubt())


def _found_bad(entries: EntryMap, result: VerifyResult) -> list[Entry]:
    found = (entries.get(f.version_id or "") for f in result.findings if f.condition)
    return [entry for entry in found if entry]


def _tell(
    result: VerifyResult,
    keys: Mapping[str | None, str],
    groups: Iterable[Group],
    reach_for: Callable[[Group], Reach],
    empty: Collection[str] = (),
    doubt: str | None = None,
) -> None:
    """Add to the findings of damage. ``keys`` gives the stored object of each of those.

    An object that is ``empty`` needs no parity to come back. ``doubt`` is why there may be more
    ``groups``.
    """
    bad, doubts = set(keys.values()), dict[str, str]()
    whole: dict[str, list[Reach]] = {}
    parts: dict[str, list[Reach]] = {}
    for group in groups:
        if hurt := bad.intersection(group.keys):
            try:
                reach = reach_for(group)
            except (Refused, Unreachable) as error:
                doubts |= dict.fromkeys(hurt, str(error))
                continue
            for key in hurt:
                (parts if group.is_part else whole).setdefault(key, []).append(reach)
    if doubt:
        doubts = dict.fromkeys(bad - whole.keys() - parts.keys(), doubt) | doubts
    for number, finding in enumerate(result.findings):
        if not finding.condition or (key := keys.get(finding.version_id, "")) not in bad:
            continue
        if layout.is_parity(key):
            verdict = "it is parity, which sirf repair makes anew"
        elif key in doubts:
            verdict = f"whether parity can mend it is unknown: {doubts[key]}"
        elif key not in empty and (why := _shortfall(whole.get(key, []), parts.get(key, []))):
            verdict = why
            result.beyond_reach += 1
        else:
            verdict = _WITHIN
            result.within_reach += 1
        result.findings[number] = replace(finding, detail=f"{finding.detail}; {verdict}")


def _shortfall(whole: list[Reach], parts: list[Reach]) -> str | None:
    """Any one group can mend an object, but one in parts needs that of each bad part."""
    if not (whole or parts):
        return "it has no parity"
    short = [reach for reach in parts if not reach.is_enough]
    if any(reach.bad for reach in parts):  # so a part whose parity is gone need not be the bad one
        short = [reach for reach in short if reach.bad]
    if any(reach.is_enough for reach in whole) or (parts and not short):
        return None
    return f"it is beyond the reach of parity, since {[*short, *whole][0]}"
