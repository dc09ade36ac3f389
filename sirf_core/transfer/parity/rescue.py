"""Reading damaged objects as their parity has them, for a medium that cannot be mended."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from sirf_core.container.container import Container
from sirf_core.container.parity.groups import Holders
from sirf_core.container.parity.guard import live_groups
from sirf_core.container.unlocking import beneath, recipients_of, unlocked
from sirf_core.model.entry import Entry
from sirf_core.results import Result
from sirf_core.store import Capabilities, Reader, Store
from sirf_core.store.forwarding import ForwardingStore
from sirf_core.streams import PieceReader
from sirf_core.transfer.parity.proof import Prover
from sirf_core.transfer.parity.rebuilding import Rebuilder, Rebuilt, Target
from sirf_core.units import some_of


def rebuilt_from_parity(
    container: Container, entries: Iterable[Entry]
) -> Iterator[tuple[Store, list[Entry]]]:
    """Yield those entries that parity can give, each time with a store in which they are good.

    That store serves until the next is asked for. Nothing is written to the container.
    """
    by_key: dict[str, list[Entry]] = {}
    for entry in entries:
        by_key.setdefault(entry.key, []).append(entry)
    groups = [g for g in live_groups(container) if not by_key.keys().isdisjoint(g.keys)]
    raw, prover = beneath(container.store), Prover(container.store)
    holders = Holders(container, set(by_key)) if groups else ()
    targets = {e.key: Target(prover.stored_size(e), partial(prover.prove, e)) for e in holders}
    for rebuilt in Rebuilder(raw, groups).rebuilt(targets):
        inside = sorted(by_key[rebuilt.key], key=lambda entry: entry.offset or 0)
        yield unlocked(_OneObject(raw, rebuilt), recipients_of(container.store)), inside


def note_rescue(result: Result, container: Container, names: Iterable[str]) -> None:
    if found := sorted(names):
        result.notes.append(
            f"these are damaged in {container.name} and not mended yet, but were rebuilt from its "
            f"parity on the way: {some_of(found, 20)}"
        )


class _OneObject(ForwardingStore):
    capabilities = Capabilities(local=True, travels=False)

    def __init__(self, inner: Store, rebuilt: Rebuilt) -> None:
        super().__init__(inner)
        self._rebuilt = rebuilt

    def open(self, key: str, *, offset: int = 0, length: int | None = None, **_: Any) -> Reader:
        assert key == self._rebuilt.key
        return PieceReader(
            self._pieces(offset, self._rebuilt.size if length is None else offset + length)
        )

    def _pieces(self, start: int, stop: int) -> Iterator[bytes]:
        at = 0
        for piece in self._rebuilt.pieces():
            yield piece[max(start - at, 0) : stop - at]
            if (at := at + len(piece)) >= stop:
                return
