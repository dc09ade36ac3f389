"""``cat``: the bytes of one file."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from sirf_core import digests
from sirf_core.container import objects
from sirf_core.container.one_file import one_file
from sirf_core.container.opening import Location
from sirf_core.fixity.visits import reading


def cat(location: Location, name: str, *, version: int | None = None) -> Iterator[bytes]:
    """Yield a file's bytes. If they are damaged this raises ``Damaged`` before the last piece."""
    with reading(location, indexed=True, plain=True) as container:
        container.require_bytes()
        entry = one_file(container, name, version, advice="sirf get restores folders and links")
        if version is None and container.description.span_number and name == entry.name:
            from sirf_core.transfer.getting import is_superseded

            if is_superseded(container, entry):
                logging.getLogger("sirf").warning("another tape has a later version of %s", name)
        if not digests.usable(entry.digests):
            logging.getLogger("sirf").warning("%s has no digest, so it is not checked", entry.name)
        yield from objects.checked_bytes(container.store, entry, lambda f: container.notice([f]))
        container.require_sound()
