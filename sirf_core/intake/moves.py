"""Telling which files came under a new name with the bytes that left an old one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator

from msgspec.structs import replace

from sirf_core.container.entry_map import EntryMap
from sirf_core.intake.metadata import Describer
from sirf_core.model.entry import Entry, same_object, union

_TOO_WEAK = ("crc32", "xxh32")


def _last_part(entry: Entry) -> str:
    return entry.name.rpartition("/")[2]


# Among files with the same bytes, the more else agrees the likelier it is the same file. Empty
# files all have the same bytes, so for them the time must agree.
_LIKENESSES: tuple[Callable[[Entry], Hashable], ...] = (
    lambda entry: (entry.mtime_ns, _last_part(entry)),
    lambda entry: entry.mtime_ns,
    lambda entry: _last_part(entry) if entry.size else entry.version_id,
    lambda entry: None if entry.size else entry.version_id,
)


def find_moves(departed: EntryMap, arrived: EntryMap, occupied: Collection[str]) -> dict[str, str]:
    """Return for each arrival that was moved the version that it was, by their identifiers.

    ``occupied`` are names that have other bytes now. Such a file was moved only if it has kept its
    time, or if what took its place was moved too. Otherwise it was copied and then edited.
    """
    moves, taken = dict[str, str](), set[str]()
    for likeness in _LIKENESSES:
        offers: dict[Hashable, list[str]] = defaultdict(list)
        # Those that have gone altogether come last, and so are taken first.
        for key in sorted(
            departed.ids - taken, key=lambda k: (departed[k].name not in occupied, k)
        ):
            for mark in _marks(departed[key], likeness):
                offers[mark].append(key)
        waiting = (entry for entry in arrived if entry.version_id not in moves)
        for entry in reversed(list(waiting)) if offers else ():
            for mark in _marks(entry, likeness):
                some = offers.get(mark, [])
                while some and some[-1] in taken:
                    some.pop()
                if some and _may_be_moved(departed[some[-1]], entry):
                    moves[entry.version_id] = some[-1]
                    taken.add(some[-1])
                    break
    went_to = {departed[old].name: new for new, old in moves.items()}
    filled = {arrived[new].name for new in moves}

    def may_be_a_copy(name: str) -> bool:
        new = went_to.get(name, "")
        return (
            new in moves
            and name in occupied
            and arrived[new].mtime_ns != departed[moves[new]].mtime_ns
        )

    edited = [name for name in went_to if name not in filled and may_be_a_copy(name)]
    while edited:
        del moves[new := went_to[edited.pop()]]
        if may_be_a_copy(name := arrived[new].name):
            edited.append(name)
    return moves


def _marks(entry: Entry, likeness: Callable[[Entry], Hashable]) -> Iterator[Hashable]:
    like = likeness(entry)
    return ((like, item) for item in entry.digests.items() if item[0] not in _TOO_WEAK)


def _may_be_moved(old: Entry, new: Entry) -> bool:
    return old.name != new.name and old.size == new.size and same_object(old, new)


def as_moved(seen: Entry, old: Entry, describer: Describer) -> Entry:
    """Return a new name's entry, with the identity and protection of the file that it is."""
    entry = replace(seen, identifiers=(), moved_from=old.name, holds=old.holds)
    entry.logical_id, entry.parent_id = old.logical_id, old.version_id
    describer.describe(entry, old)
    entry.retain_until = max(entry.retain_until or "", old.retain_until or "") or None
    entry.originators = union(old.originators, seen.originators)
    entry.digests = old.digests | seen.digests
    if old.format_id and not seen.format_id:
        entry.format_id, entry.media_type = old.format_id, old.media_type
    return entry
