"""What every visit to a cartridge notes, and how a tape without a container is opened."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

from sirf_core import digests
from sirf_core.aid.home import aid_exists
from sirf_core.aid.rows import holding, place_of
from sirf_core.container.container import Container, name_of
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.plain import open_plain
from sirf_core.errors import SirfError
from sirf_core.fixity.health import trouble_is_a_warning
from sirf_core.model import names
from sirf_core.results import Finding
from sirf_core.store import Store


@contextmanager
def watching(store: Store) -> Iterator[None]:
    """Note a cartridge's state before and after some work, and warn once of what is wrong."""
    said = set(note_cartridge(store))
    for text in sorted(said):
        logging.getLogger("sirf").warning("%s", text)
    try:
        yield
    finally:
        for text in sorted(set(note_cartridge(store)) - said):
            logging.getLogger("sirf").warning("%s", text)


def note_cartridge(store: Store) -> list[str]:
    """Tell the finding aid which cartridge is in the drive. Return what a person should know."""
    cartridge = None
    with suppress(SirfError):  # the work itself will meet that
        if files := store.plain_files():
            cartridge = files.cartridge()
    if not (cartridge and cartridge.is_present):
        return []
    from sirf_core.aid import cartridges
    from sirf_core.aid.database import open_aid

    name, said = cartridge.serial or name_of(store), cartridges.drive_trouble(cartridge.health)
    if why := cartridges.why_replace(cartridge.health):
        said.append(f"{name} should be replaced, since {why}")
    if aid_exists():
        with trouble_is_a_warning(), open_aid() as aid:
            for copy in cartridges.note_visit(aid, cartridge):
                said.append(f"what {copy.label} held no longer counts as a copy: {copy.alert}")
    return said


def open_as_plain(store: Store) -> Container | None:
    """Return the plain files of a volume, unless the finding aid knows a container on it."""
    if (files := store.plain_files()) is None:
        return None
    cartridge, copies = files.cartridge(), []
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            copies = aid.copies(volume=cartridge.volume)
            if cartridge.is_present and (gone := [copy for copy in copies if not copy.plain]):
                aid.change_copy(gone[0], alert="the container is no longer there")
                return None
    return open_plain(store, learned_digests, even_empty=bool(copies))


def vanished(container: Container) -> list[Finding]:
    """Return the files that a tracked plain tape had when it was last seen, and has no more."""
    from sirf_core.aid.database import open_aid

    detail = (
        "it was on this tape before; if it was moved or removed on purpose, run sirf track --accept"
    )
    with trouble_is_a_warning(), open_aid() as aid:
        if copy := aid.copy_at(place_of(container)):
            missed = aid.missed([copy])
            return [
                Finding(names.from_bytes(f.name), f.version_id, "missing", detail) for f in missed
            ]
    return []


def learned_digests(volume: str) -> Mapping[str, str]:
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            return aid.learned(volume)
    return {}


def learn(volume: str, found: Iterable[tuple[str, str]]) -> bool:
    """Keep the first SHA-256 of files, by their identity. Say whether the finding aid took them."""
    from sirf_core.aid.database import open_aid

    with trouble_is_a_warning():
        with open_aid(create=True) as aid:
            aid.learn(volume, found)
        return True
    return False


def keep_digests(container: Container, entries: EntryMap) -> bool:
    """The same for entries of a plain tape, which can then be searched for by them."""
    from sirf_core.aid.database import open_aid

    found = ((entry.logical_id, entry.digests[digests.DEFAULT]) for entry in entries)
    if not learn(container.description.id, found):
        return False
    with trouble_is_a_warning(), open_aid() as aid:
        if copy := aid.copy_at(place_of(container)):
            aid.put_holdings(copy, (holding(e, checked_here=True) for e in entries), whole=False)
    return True
