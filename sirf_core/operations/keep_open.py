"""Keeping a container open, for a program that makes many small commits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from sirf_core.container.opening import Location, store_at
from sirf_core.fixity.visits import writing
from sirf_core.intake.open_container import OpenContainer
from sirf_core.model.states import State


@contextmanager
def keep_open(location: Location) -> Iterator[OpenContainer]:
    """Yield an existing container, for commits and lookups from any number of threads.

    Its catalog lags meanwhile, and is brought up to date when the block ends without an error.
    """
    with store_at(location) as store:
        container = OpenContainer(store)
        try:
            yield container
        finally:
            container._close()
        if container._has_committed:
            with writing(store, states=tuple(State)):
                pass  # any writer that does not defer brings the catalog up to date
