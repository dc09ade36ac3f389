"""What it takes to bring a container's parity up to date. This only reads."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import closing

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.parity import scheme
from sirf_core.container.parity.groups import (
    Group,
    Holders,
    is_coverable,
    parity_entries,
    vouches_up_to,
)
from sirf_core.container.parity.guard import live_groups
from sirf_core.container.records import Record
from sirf_core.errors import Damaged, NotFound, Offline
from sirf_core.model.entry import Entry
from sirf_core.spill import Keys

_FURTHEST = 1000
"""With more records than this to read, it is quicker to look at every entry."""
_SMALL_GROUP = 4 << 20
_OPENING = 64 << 10
"""What it costs to open an object, in bytes that could be read meanwhile."""


def recently_changed(container: Container) -> Keys | None:
    """Return the objects whose entries have changed since parity was last complete.

    None means that the log cannot tell.
    """
    since = max(map(vouches_up_to, parity_entries(container)), default=0)
    if not since or not 0 <= container.next_commit - since <= _FURTHEST:
        return None
    changed, listed = (
        Keys(),
        {*layout.list_records(container.store, since - 1), *container.unwritten},
    )
    try:
        for key in (key for key in listed if layout.sequence_of(key) >= since):
            with closing(Record.fetch(container.store, key)) as record:
                has_dropped = has_vouched = False
                for entry in (item for item in record.items() if isinstance(item, Entry)):
                    if entry.role == "parity":
                        has_dropped |= bool(entry.removed)
                        has_vouched |= bool(vouches_up_to(entry))
                    elif is_coverable(entry, container.store):
                        changed |= {entry.key, *layout.vacated_keys(entry)}
            if has_dropped and not has_vouched:  # its members are not in the record
                return None
    except (NotFound, Damaged, Offline):
        return None
    return changed


class ParityPlan:
    def __init__(
        self,
        container: Container,
        share: float,
        scope: Collection[str] | None,
        *,
        only_erasing: Collection[str] | None = None,
    ) -> None:
        """``scope`` are the only objects that may have changed, or None for any.

        With ``only_erasing`` the plan deals just with the groups that have lost a member, and
        with those further objects.
        """
        self._container, self._share = container, share
        self.holders = Holders(container, scope)
        """The objects that were looked at, among which are all members of ``outdated`` groups."""
        self.outdated: list[Group] = []
        """Each is retired once its members have other parity."""
        self.must_go: set[str] = set()
        """Those of them that are retired even if their members do not get any."""
        self._current: list[Group] = []
        self._sort_out(list(live_groups(container)), scope, only_erasing is not None)
        freed = Keys(key for group in self.outdated for key in group.keys)
        covered = Keys(
            key for group in self._current for key in group.keys if self.holders.get(key)
        )
        self.hurt = {e.key for e in map(self.holders.get, freed) if e and e.condition}
        """The members of outdated groups that should be mended while their parity is there."""
        self.wanted = EntryMap(
            entry
            for entry in (self.holders if share else ())
            if is_coverable(entry, container.store)
            if not entry.condition and entry.key not in covered
            if only_erasing is None or entry.key in freed or entry.key in only_erasing
        )
        """The objects that are to get parity."""

    def _sort_out(self, groups: list[Group], scope: Collection[str] | None, erasing: bool) -> None:
        worn = {group.key for group in groups if not erasing and self._is_worn(group)}
        touched = [
            group
            for group in groups
            if scope is None or group.key in worn or any(key in scope for key in group.keys)
        ]
        if scope is not None:
            self.holders.look_up(Keys(k for g in touched for k in g.keys if k not in scope))
        for group in touched:
            members = list(map(self.holders.get, group.keys))
            if not all(members) or not (members or group.share) or not (self._share or erasing):
                self.must_go.add(group.key)
            elif not erasing and any(member and member.is_lost for member in members):
                worn.add(group.key)
        going = worn | self.must_go
        # The parts of a large object are proven only together, and so are covered anew together.
        large = {group.keys[0] for group in groups if group.is_part and group.key in going}
        large.update(() if erasing else self._covered_in_part(touched))
        for group in groups:
            is_outdated = group.key in going or (group.is_part and group.keys[0] in large)
            (self.outdated if is_outdated else self._current).append(group)

    def _is_worn(self, group: Group) -> bool:
        # Where nothing is freed, a smaller share would only take more room.
        is_ample = group.share > self._share > 0 and not self._container.store.capabilities.erases
        return group.is_hurt or not group.share or (group.share != self._share and not is_ample)

    def _covered_in_part(self, groups: list[Group]) -> Iterator[str]:
        parts: dict[str, dict[str, int]] = {}
        for group in (group for group in groups if group.is_part):
            parts.setdefault(group.keys[0], {})[group.listing] = group.size
        for key, sizes in parts.items():
            if (entry := self.holders.get(key)) and sum(sizes.values()) < (entry.size or 0):
                yield key

    def take_in_small_groups(self) -> None:
        """Have a small new group replace those of about its own size, smallest first.

        Groups then grow to their full size, and an object is read again only a few times in all.
        """
        size, members = sum(entry.size or 0 for entry in self.wanted), len(self.wanted)
        candidates = (group for group in self._current if members and not group.is_part)
        taken = []
        for group in sorted(candidates, key=lambda group: _effort(group.size, len(group.keys))):
            keys = group.keys
            fits = size + group.size <= scheme.GROUP_BYTES
            fits &= members + len(keys) <= scheme.GROUP_MEMBERS
            if _effort(group.size, len(keys)) > max(2 * _effort(size, members), _SMALL_GROUP):
                break
            if fits:
                taken.append(group)
                size, members = size + group.size, members + len(keys)
        self.holders.look_up({key for group in taken for key in group.keys})
        for group in taken:
            entries = [e for e in map(self.holders.get, group.keys) if e and not e.condition]
            if len(entries) == len(group.keys):
                self.outdated.append(group)
                for entry in entries:
                    self.wanted.put(entry)

    def estimate(self) -> int:
        """Return about how many bytes of parity the ``wanted`` objects come to."""
        how = scheme.Scheme.on(self._container.medium, self._share)
        return how.estimate(sum(entry.size or 0 for entry in self.wanted), len(self.wanted))

    def waits_for_parity(self, group: Group, protected: Collection[str]) -> bool:
        """Say whether a group has a good member with no other parity, nor among ``protected``."""
        return any(
            entry and entry.version_id in self.wanted.ids and entry.key not in protected
            for entry in map(self.holders.get, group.keys)
        )


def _effort(size: int, members: int) -> int:
    return size + members * _OPENING
