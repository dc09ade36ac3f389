"""What parity means for damage: whether it can mend an object, and so what must not be erased."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping, MutableSet
from functools import partial

from sirf_core.container.container import Container
from sirf_core.container.examining import examine
from sirf_core.container.parity.groups import Group, Holders, parity_entries
from sirf_core.container.parity.reach import (
    Reach,
    fetched,
    read_group,
    stored_bytes,
    survey,
)
from sirf_core.container.unlocking import beneath
from sirf_core.errors import Refused, Unreachable
from sirf_core.model.entry import Entry
from sirf_core.spill import Keys


def _way_out(entry: Entry) -> str:
    name = "NAME" if entry.role == "pack" else shlex.quote(entry.name)
    return (
        f"run sirf repair, or accept that loss with sirf recover LOC --write-off {name}, and then "
        "run this command again"
    )


def group_of(container: Container, key: str, entry: Entry | None) -> Group:
    """Return a group as its entry lists it, or failing that as its parity object does."""
    if entry and (group := Group.of(entry)).listing:
        return group
    return read_group(beneath(container.store), key, entry)


def members_of(
    container: Container, groups: Iterable[Group], leaving: Collection[str] = ()
) -> Holders:
    """Look up the members of many groups in one search of the catalog."""
    return Holders(container, Keys(key for group in groups for key in group.keys), leaving)


def live_groups(container: Container) -> Iterator[Group]:
    for entry in list(parity_entries(container)):
        try:
            yield group_of(container, entry.key, entry)
        except (Refused, Unreachable):
            yield Group.of(entry)


def reach_of(
    container: Container, holders: Holders, group: Group, suspects: Collection[str] = ()
) -> Reach:
    """Survey a group, taking on trust each member that is in use and not known to be hurt."""
    raw = beneath(container.store)

    def is_doubtful(key: str) -> bool:
        return key in suspects or not (entry := holders.get(key)) or bool(entry.condition)

    with fetched(raw, group.key) as parity:
        doubtful = [member for member in parity.members if is_doubtful(member.key)]
        return survey(parity, doubtful, partial(stored_bytes, raw))


def why_needed(
    container: Container,
    group: Group,
    holders: Holders,
    proven: MutableSet[str],
    *,
    unread_is_good: bool = False,
) -> str | None:
    """Say why a parity object must stay, if it may be the last way to mend one of its members.

    Each member that is not ``proven`` is hashed now, and joins those if it is good.
    """
    bad: list[Entry] = []
    for entry in filter(None, map(holders.get, group.keys)):
        if entry.version_id in proven:
            continue
        if entry.condition and not entry.digests:  # so no reading can show it good
            bad.append(entry)
        elif not (finding := examine(container, entry)):
            proven.add(entry.version_id)
        elif finding.condition:
            container.notice([] if entry.is_lost else [finding])
            bad.append(entry)
        elif entry.damage or not (unread_is_good or entry.is_lost):
            return (
                f"it may be needed for {entry.name}, which cannot be checked ({finding.detail}); "
                "make that readable, or drop all parity with sirf parity LOC none"
            )
    if not bad:
        return None
    try:
        reach = reach_of(container, holders, group, {entry.key for entry in bad})
    except (Refused, Unreachable) as error:
        return f"{bad[0].name} is damaged or missing, and its parity cannot be read: {error}"
    # What is beyond reach may come within it once a copy has mended another member.
    for entry in bad if reach.recovery_slices else ():
        if not entry.is_lost or (reach.is_enough and entry.key in reach.bad_keys):
            return f"it may be the last way to mend {entry.name}; {_way_out(entry)}"
    return None


def _may_be_mended(entry: Entry, reach: Reach) -> bool:
    """Other copies may yet mend the rest of its group, unless its loss has been accepted."""
    own = sum(len(slices) for member, slices in reach.bad.items() if member.key == entry.key)
    return bool(own) and (reach.is_enough or (not entry.is_lost and own <= reach.recovery_slices))


def needed_parity(
    container: Container,
    parity: Mapping[str, Entry | None],
    proven: Collection[str],
    leaving: Collection[str],
) -> Iterator[tuple[str, str]]:
    """Yield those of these parity objects that must stay, and why. Some may have no entry."""
    groups = []
    for key, entry in parity.items():
        try:
            groups.append(group_of(container, key, entry))
        except (Refused, Unreachable) as error:
            yield key, f"what it covers cannot be read: {error}"
    holders, good = members_of(container, groups, leaving), Keys(proven if groups else ())
    for group in groups:
        if why := why_needed(container, group, holders, good):
            yield group.key, why


def needed_for_mending(
    container: Container, keys: Collection[str], settled: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Yield those of these objects without which parity could not mend another, and why."""
    hurt = {e.key: e for e in container.contents.hurt() if e.version_id not in settled}
    for group in live_groups(container) if hurt.keys() - set(keys) else ():
        going = set(group.keys).intersection(keys)
        if not going or not (others := (hurt.keys() & set(group.keys)) - going):
            continue
        try:
            reach = reach_of(container, members_of(container, [group]), group)
            others = {key for key in others if _may_be_mended(hurt[key], reach)}
        except (Refused, Unreachable):
            pass
        for key in going if others else ():
            first = hurt[min(others)]
            yield key, f"parity needs it to mend {first.name}; {_way_out(first)}"
