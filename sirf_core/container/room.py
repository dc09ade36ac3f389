"""Planning what fits, so that there is always room left to commit it."""

from __future__ import annotations

from sirf_core.catalog import compact
from sirf_core.container.container import Container
from sirf_core.container.parity.groups import is_covered_role, share_of
from sirf_core.container.parity.scheme import Scheme
from sirf_core.model.entry import Entry
from sirf_core.store import Space

_OWN_OBJECTS = 6  # the record, the catalog, provenance, and slack for a checkpoint or a pack
_FIRST_COMMIT = 48 << 10  # its catalog, and whatever the medium writes for a commit
_PLAIN_ENTRY = 440  # bytes of a compact entry with one digest, without its name


class Room:
    def __init__(
        self,
        space: Space | None,
        catalog_size: int | None,
        *,
        xml: bool,
        parity: Scheme | None = None,
    ) -> None:
        """``catalog_size`` is None where the container has yet to be made."""
        self._space, self.xml, self.parity = space, xml, parity
        # How much longer an entry is in the catalog than in a record, at most.
        self._growth = 7 if xml else 4
        self.left = 0
        if space:
            own = _OWN_OBJECTS * space.cost(4096)
            self.left = (
                space.free - own - (own + _FIRST_COMMIT if catalog_size is None else catalog_size)
            )
            self.left -= parity.reserve(space) if parity else 0

    @classmethod
    def of(cls, container: Container, *, with_parity: bool = True) -> Room:
        """Measure the room now, in a container that exists or has yet to be made."""
        size = container.catalog_size or None
        medium = container.store.describe() if size else container.medium
        share, is_xml = share_of(container), container.magic.catalog_key.endswith("xml")
        parity = Scheme.on(medium, share) if share and with_parity else None
        return cls(medium.space, size, xml=is_xml, parity=parity)

    def cost(self, entry: Entry, *, packed: bool = False, with_bytes: bool = True) -> int:
        """Return what an entry takes: its bytes and parity, and its lines in log and catalog."""
        if self._space is None:
            return 0
        rich = len(entry.identifiers) + len(entry.relations) + len(entry.extensions)
        if rich or entry.original or entry.message or entry.holds or len(entry.digests) > 1:
            line = len(compact.encode(entry)) + 100 * (rich + len(entry.digests) + len(entry.holds))
        else:
            line = _PLAIN_ENTRY + len(entry.name)
        cost = line * (self._growth + 1)
        if entry.has_bytes and with_bytes:
            size = entry.size or 0
            stored = size + size // 50 + 1024 + line if packed else self._space.cost(size)
            cost += stored
            if self.parity and is_covered_role(entry):
                cost += self.parity.cost(self._space, stored, alone=not packed)
        return cost

    def take(self, cost: int) -> bool:
        """Set room aside, if there is that much."""
        if self._space is not None and cost > self.left:
            return False
        self.left -= cost
        return True
