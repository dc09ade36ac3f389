"""Whether damage is within the reach of a parity object. This needs no ``par2``."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress

from msgspec import Struct

from sirf_core import digests
from sirf_core.container.parity.groups import Group, Member, listing_of, stored_parity
from sirf_core.container.parity.packets import ParityFile
from sirf_core.container.remains import remains
from sirf_core.errors import Damaged, NotFound, Refused, Unreachable
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.store import CHUNK, Store
from sirf_core.streams import Gaps, PieceReader, chunks_up_to, scratch_file
from sirf_core.units import count

_HEAD = 1 << 20
"""The description at the start of a parity object is never longer."""


def what_is_left(store: Store, key: str, start: int, size: int) -> Iterator[bytes]:
    """Yield a range of a stored object as far as it goes, with zeros where it cannot be read."""
    with suppress(Problem):
        stretch = Entry(key, key, key, offset=start, size=size)
        yield from remains(store, stretch, Gaps(), fresh=True) if size else ()


def stored_size(store: Store, key: str) -> int:
    try:
        return store.stat(key).size
    except (NotFound, Damaged):
        return 0


@contextmanager
def fetched(store: Store, key: str, at_most: int | None = None) -> Iterator[ParityFile]:
    """Yield what is intact of a parity object, which is nothing if it is missing."""
    size = stored_size(store, key)
    with scratch_file() as file:
        for piece in what_is_left(store, key, 0, min(size, at_most or size)):
            file.write(piece)
        yield ParityFile(file)


def read_group(store: Store, key: str, entry: Entry | None = None) -> Group:
    """Learn a group from its parity object alone. It has no members if that can mend nothing."""
    for at_most in (_HEAD, None):
        with fetched(store, key, at_most) as parity:
            if members := parity.members:
                return Group(key, listing_of(members), sum(m.size for m in members), entry=entry)
    return Group(key, "", entry=entry)


class StoredGroups:
    """Yields the groups of the parity objects that a store has and can read."""

    def __init__(self, store: Store, apart_from: Collection[str] = ()) -> None:
        self._store, self._apart_from = store, apart_from
        self.unread: dict[str, str] = {}
        """By key, why each of the others could not be read."""

    def __iter__(self) -> Iterator[Group]:
        self.unread.clear()
        for key in (key for key in stored_parity(self._store) if key not in self._apart_from):
            try:
                yield read_group(self._store, key)
            except (Refused, Unreachable) as error:
                self.unread[key] = str(error)

    def doubt(self) -> str | None:
        """Say why an object that no group lists may have parity all the same."""
        return next((f"some parity cannot be read ({why})" for why in self.unread.values()), None)


class Reach(Struct):
    recovery_slices: int
    bad: dict[Member, list[int]] = {}
    """The numbers of the slices that are not as they were."""

    @property
    def needed(self) -> int:
        return sum(map(len, self.bad.values()))

    @property
    def is_enough(self) -> bool:
        return 0 < self.recovery_slices >= self.needed

    @property
    def bad_keys(self) -> set[str]:
        return {member.key for member in self.bad}

    def __str__(self) -> str:
        if not self.recovery_slices:
            return "its parity is damaged or missing too"
        return (
            f"its group lacks {count(self.needed, 'slice')}, and its parity can make up for "
            f"{self.recovery_slices:,}"
        )


def survey(
    parity: ParityFile, members: Iterable[Member], read: Callable[[Member], Iterable[bytes]]
) -> Reach:
    """Hold these members, slice by slice, against what a parity object says of them."""
    reach = Reach(parity.recovery_slices)
    for member in members:
        found = slice_digests(read(member), member.size, parity.slice_size)
        pairs = enumerate(zip(found, parity.members[member], strict=True))
        if bad := [number for number, (one, other) in pairs if one != other]:
            reach.bad[member] = bad
    return reach


def stored_bytes(store: Store, member: Member) -> Iterator[bytes]:
    return what_is_left(store, member.key, member.start or 0, member.size)


def slice_digests(pieces: Iterable[bytes], size: int, slice_size: int) -> Iterator[bytes | None]:
    """Yield None for a slice that is cut short. The last is padded with zeros, as PAR2 has it."""
    source = PieceReader(pieces)
    for start in range(0, size, slice_size):
        state, left = digests.new_hash("md5"), min(slice_size, size - start)
        padding = slice_size - left
        for piece in chunks_up_to(source, left):
            state.update(piece)
            left -= len(piece)
        for at in range(0, 0 if left else padding, CHUNK):
            state.update(bytes(min(CHUNK, padding - at)))
        yield None if left else state.digest()
