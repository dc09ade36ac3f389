"""Keeping a container open, for a program that makes many small commits."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from sirf_core.container.opening import Location, opened, store_at
from sirf_core.container.unlocking import encrypting
from sirf_core.fixity.visits import writing
from sirf_core.intake.open_container import OpenContainer
from sirf_core.model.states import State
from sirf_core.results import Result
from sirf_core.transfer.parity.asking import keep_up


@contextmanager
def keep_open(location: Location) -> Iterator[OpenContainer]:
    """Yield an existing container, for commits and lookups from any number of threads.

    Its catalog and parity lag meanwhile, and catch up when the block ends without an error.
    """
    with store_at(location) as store:
        container = OpenContainer(opened(encrypting(store)))
        try:
            yield container
        finally:
            container._close()
        if container._has_committed:
            # Any writer that does not defer brings the catalog up to date.
            with writing(store, states=tuple(State)) as writer:
                keep_up(writer, result := Result())
            for text in (*result.notes, *(f"{f.name}: {f.detail}" for f in result.findings)):
                logging.getLogger("sirf").warning("%s", text)
