"""Rebuilding stored objects from parity, in scratch space. This needs no catalog and no key."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from sirf_core import digests
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.parity import program, scheme
from sirf_core.container.parity.groups import Group, Member, spare_key
from sirf_core.container.parity.packets import ParityFile
from sirf_core.container.parity.reach import (
    Reach,
    fetched,
    stored_bytes,
    stored_size,
    survey,
    what_is_left,
)
from sirf_core.container.reading_order import in_reading_order
from sirf_core.errors import NoScratch, Offline, Refused
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.store import CHUNK, Store, chunks
from sirf_core.streams import PieceReader, chunks_to, scratch_file, spool


class Target(NamedTuple):
    size: int
    prove: Callable[[Iterable[bytes]], None]
    """Takes all the pieces, and raises ``Problem`` unless they are the right ones."""


class Rebuilt(NamedTuple):
    """An object whose bytes have been proven. They can be had until the next is asked for."""

    key: str
    size: int
    sha256: str
    pieces: Callable[[], Iterator[bytes]]
    is_in_spare: bool = False


class _Patches:
    """The stretches of stored objects that ``par2`` has mended."""

    def __init__(self, store: Store, file: IO[bytes]) -> None:
        self._store, self._file = store, file
        self._places: dict[str, dict[int, tuple[int, int]]] = {}

    def take(self, member: Member, path: Path, stretches: Iterable[tuple[int, int]]) -> None:
        with path.open("rb") as mended:
            for start, size in stretches:
                place = self._file.seek(0, 2), size
                self._places.setdefault(member.key, {})[(member.start or 0) + start] = place
                chunks_to(self._file, PieceReader(_stretch(mended, start, size)))

    def applied_to(self, key: str, size: int) -> Iterator[bytes]:
        at = 0
        for start, (place, length) in sorted(self._places.get(key, {}).items()):
            if (skip := max(at - start, 0)) < length and start < size:
                yield from self._stored(key, at, start)
                yield from _stretch(self._file, place + skip, length - skip)
                at = start + length
        yield from self._stored(key, at, size)

    def _stored(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        for at in range(start, stop, scheme.GROUP_BYTES):
            pieces = what_is_left(self._store, key, at, min(scheme.GROUP_BYTES, stop - at))
            if not self._store.capabilities.sequential:
                yield from pieces
                continue
            with spool(PieceReader(pieces)) as file:  # or a tape would wind for every piece
                yield from chunks(file)


def _stretch(file: IO[bytes], start: int, size: int) -> Iterator[bytes]:
    for at in range(start, start + size, CHUNK):
        file.seek(at)
        yield file.read(min(CHUNK, start + size - at))


class Rebuilder:
    def __init__(self, store: Store, groups: Iterable[Group]) -> None:
        """``store`` has the bytes as they are stored."""
        self._store, self._groups = store, list(groups)
        self.reasons: dict[str, str] = {}
        """Why each object that has parity was not rebuilt."""
        self.also_bad: set[str] = set()
        """Further members that are not as their parity has them."""

    def rebuilt(self, targets: Mapping[str, Target]) -> Iterator[Rebuilt]:
        left = dict(targets)
        for key in () if self._store.capabilities.locks else targets:
            if spare := self._from_spare(key, left[key]):
                del left[key]
                yield spare
        for key in [key for key, target in left.items() if not target.size]:
            with suppress(Problem):  # par2 passes over an empty file, which needs no parity
                empty = _proven(key, left.pop(key), lambda: iter(()))
                yield empty
        for groups in self._together(targets):
            if not (keys := left.keys() & set(groups[0].keys)):
                continue
            with scratch_file() as file:
                patches = _Patches(self._store, file)
                troubles = [why for group in groups if (why := self._mend(group, keys, patches))]
                for key in sorted(keys):
                    pieces = partial(patches.applied_to, key, left[key].size)
                    try:
                        rebuilt = _proven(key, left[key], pieces)
                    except (Problem, Offline, Refused) as error:
                        wrong = f"what its parity gives is not right either: {error}"
                        self.reasons[key] = troubles[0] if troubles else wrong
                        continue
                    del left[key]
                    self.reasons.pop(key, None)
                    yield rebuilt

    def _together(self, keys: Collection[str]) -> Iterator[list[Group]]:
        """Yield each group by itself, except that those of one large object come together."""
        parts: dict[str, list[Group]] = {}
        for group in self._groups:
            if any(key in keys for key in group.keys):
                if group.is_part:
                    parts.setdefault(group.keys[0], []).append(group)
                else:
                    yield [group]
        yield from parts.values()

    def _from_spare(self, key: str, target: Target) -> Rebuilt | None:
        """A run that was cut off may have left less of the damaged object than it found."""
        with suppress(Problem, Offline, Refused):
            if target.size and stored_size(self._store, spare_key(key)) == target.size:
                pieces = partial(what_is_left, self._store, spare_key(key), 0, target.size)
                return _proven(key, target, pieces)._replace(is_in_spare=True)
        return None

    def _mend(self, group: Group, keys: Collection[str], patches: _Patches) -> str | None:
        """Add what mends these members to the patches, or say why that cannot be done."""
        try:
            with fetched(self._store, group.key) as parity:
                suspects = [member for member in parity.members if member.key in keys]
                reach = survey(parity, suspects, partial(stored_bytes, self._store))
                if not reach.is_enough and not any(map(self._may_have_shifted, suspects)):
                    return _beyond(reach)
                return self._run_par2(parity, keys, patches) if reach.bad else None
        except (Offline, Refused, NoScratch) as error:
            return f"its parity could not be used: {error}"

    def _may_have_shifted(self, member: Member) -> bool:
        """``par2`` also finds slices that lie elsewhere, after bytes were put in or dropped."""
        return member.start is None and stored_size(self._store, member.key) not in (0, member.size)

    def _run_par2(self, parity: ParityFile, keys: Collection[str], patches: _Patches) -> str | None:
        program.require()
        with program.scratch_folder() as folder:
            for member in self._in_order(list(parity.members)):
                slack = parity.slice_size if member.start is None else 0
                with (folder / member.name).open("wb") as file:
                    start, size = member.start or 0, member.size + slack
                    file.writelines(what_is_left(self._store, member.key, start, size))
            reach = survey(parity, parity.members, lambda member: _read(folder / member.name))
            self.also_bad |= reach.bad_keys.difference(keys)
            with (folder / program.SET).open("wb") as file:
                file.writelines(parity.pieces())
            try:
                program.repair(folder)
            except program.Failed:
                if reach.is_enough:
                    raise
                return _beyond(reach)
            for member in (member for member in reach.bad if member.key in keys):
                stretches = _to_keep(member, reach.bad[member], parity.slice_size)
                patches.take(member, folder / member.name, stretches)
        return None

    def _in_order(self, members: Sequence[Member]) -> Iterator[Member]:
        named = {member.name: member for member in members}
        entries = EntryMap(Entry(m.name, m.name, m.name, stored_as=m.key) for m in members)
        return (named[entries.ids.at(number)] for number in in_reading_order(self._store, entries))


def _to_keep(member: Member, bad: list[int], slice_size: int) -> list[tuple[int, int]]:
    """Of a large object only the mended slices are kept, so scratch space follows the damage."""
    if member.start is None:
        return [(0, member.size)]
    return [(n * slice_size, min(slice_size, member.size - n * slice_size)) for n in bad]


def _read(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from chunks(file)


def _beyond(reach: Reach) -> str:
    return f"it is beyond the reach of parity, since {reach}"


def _proven(key: str, target: Target, pieces: Callable[[], Iterator[bytes]]) -> Rebuilt:
    hashing = digests.HashingReader(PieceReader(pieces()), ["sha256"])
    target.prove(chunks(hashing))
    return Rebuilt(key, hashing.size, hashing.digests["sha256"], pieces)
