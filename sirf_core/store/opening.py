"""From a location to its store."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from sirf_core.store.interface import Store
from sirf_core.store.registry import connect, connect_named

if TYPE_CHECKING:
    from sirf_core.config.values import NamedLocation


def open_store(location: str | os.PathLike[str]) -> Store:
    """Return the store for a location, without creating anything there."""
    return _within_its_limit(connect(location))


def open_named(place: NamedLocation) -> Store:
    """The same for a configured location, whatever paths there are of its name."""
    return _within_its_limit(connect_named(place))


def limit_bandwidth(location: str | os.PathLike[str] | Store, rate: int | str) -> Store:
    """Return a store whose reads and writes together average at most ``rate`` bytes a second.

    ``rate`` may be a size such as ``"10M"``, and overrules the configuration. It is shared by all
    threads. The caller closes the result, which closes the store beneath it.
    """
    from sirf_core.store.limited import LimitedStore, Pace

    pace = Pace(rate)
    return LimitedStore(location if isinstance(location, Store) else connect(location), pace)


def _within_its_limit(store: Store) -> Store:
    rate = store.named and store.named.bwlimit
    return limit_bandwidth(store, rate) if rate else store
