"""``cat``: the bytes of one file."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from sirf_core import digests
from sirf_core.container import objects
from sirf_core.container.container import Container
from sirf_core.container.opening import Location
from sirf_core.container.versions import Selection, pick
from sirf_core.errors import (
    Refused,
)
from sirf_core.fixity.visits import reading
from sirf_core.model.entry import OWN_ROLES, Entry


def cat(location: Location, name: str, *, version: int | None = None) -> Iterator[bytes]:
    """Yield a file's bytes. If they are damaged this raises ``Damaged`` before the last piece."""
    with reading(location, indexed=True, plain=True) as container:
        container.require_bytes()
        entry = _one_file(container, name, version)
        if version is None and container.description.span_number and name == entry.name:
            from sirf_core.transfer.getting import is_superseded

            if is_superseded(container, entry):
                logging.getLogger("sirf").warning("another tape has a later version of %s", name)
        if not digests.usable(entry.digests):
            logging.getLogger("sirf").warning("%s has no digest, so it is not checked", entry.name)
        yield from objects.checked_bytes(container.store, entry, lambda f: container.notice([f]))
        container.require_sound()


def _under_its_last_name(found: list[list[Entry]], text: str) -> list[Entry]:
    every = [entry for versions in found for entry in versions]
    if len({entry.logical_id for entry in every}) > 1 or not any(e.moved_from for e in every):
        raise Refused(f"{text} is not one file; sirf get restores folders")
    parents = {entry.parent_id for entry in every if not entry.removed}
    return max(found, key=lambda some: (not some[-1].removed, some[-1].version_id not in parents))


def _one_file(container: Container, name: str, version: int | None) -> Entry:
    selection = Selection(container, [name], patterns=False)
    if selection.unmatched:
        selection = Selection(container, [name], roles=OWN_ROLES, patterns=False)
    if selection.unmatched:
        container.require_sound()
        selection.require_all()
    versions = next(iter(selection))
    if len(selection.versions.names) > 1 and versions[0].name != name:
        versions = _under_its_last_name(list(selection), name)
    entry = pick(versions, version)
    if entry.kind != "file":
        raise Refused(f"{entry.name} is a {entry.kind}, not a file; sirf get restores it")
    return entry
