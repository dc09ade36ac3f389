"""Holding an encrypted container's sums against its entries, and setting them right."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import closing

from msgspec.structs import replace

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.encryption import sums
from sirf_core.container.encryption.sums import Mark, Note, Sum, Sums, objects_of_ours
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.writer import Writer
from sirf_core.digests import hash_stream
from sirf_core.errors import Damaged, NotFound, Offline
from sirf_core.model.entry import Entry
from sirf_core.results import Finding
from sirf_core.store import Store
from sirf_core.units import count

ADVICE = "sirf repair --known, with the key, sets the sums right"


class Shortcomings:
    """Where the sums would mislead a check that has no key. No object is read to learn this."""

    def __init__(self, container: Container, suspects: Collection[str] = ()) -> None:
        """``suspects`` are keys that failed such a check."""
        assert container.store.age_layer
        raw = container.store.age_layer.raw
        self.lacking = EntryMap(_stored_objects(container))
        """By key, the live objects that have no sum to rely on."""
        given_up, self._may_tear = _given_up(container), not raw.capabilities.locks
        self.surplus: set[str] = set()
        """Keys that a check would miss or doubt, and that the container does not need."""
        self._changing: dict[str, Sum | None] = {}
        strays = {key for key in objects_of_ours(raw) if key not in self.lacking.ids}
        with closing(Sums(raw)) as found:
            self.unreadable, self.has_gap = list(found.unreadable), found.has_gap
            for key, mark, known, _ in found:
                if key not in self.lacking.ids:
                    # An object that is there with its sum may be of a commit still to come.
                    is_pending = key in strays and mark is Mark.STORED
                    if mark is not Mark.GONE and (
                        not is_pending or key in suspects or key in given_up
                    ):
                        self.surplus.add(key)
                    strays.discard(key)
                elif mark is Mark.STORED and key not in suspects:
                    self.lacking.ids.discard(key)
                elif mark is not Mark.GONE:
                    self._changing[key] = known[0] if known else None
        self.surplus |= strays

    def earlier_sum(self, key: str) -> Sum | None:
        return self._changing.get(key)

    def findings(self) -> list[Finding]:
        """Return what no crash explains. A check without the key tells of the rest by itself."""
        late = (layout.LOG, layout.MAGIC, *layout.CATALOGS)  # whose sums follow them
        unknown = sum(not (k in self._changing or k.startswith(late)) for k in self.lacking.ids)
        rotten = self.unreadable if unknown or not self._may_tear else []
        found = [Finding(key, None, "damaged", ADVICE) for key in rotten]
        if unknown:
            detail = f"{count(unknown, 'stored object')} cannot be checked without the key"
            found.append(Finding(layout.SUMS, None, "unchecked", f"{detail}; {ADVICE}"))
        return found


def _stored_objects(container: Container) -> Iterator[Entry]:
    """Yield an entry for each whole stored object that should be there, under its key.

    Its own version identifier is then in the place of the logical one.
    """
    yield from (Entry(key, "", "") for key in (layout.MAGIC, container.magic.catalog_key))
    for entry in container.contents:
        if entry.has_bytes and entry.offset is None and not entry.is_lost:
            yield Entry(
                entry.key, entry.version_id, entry.name, size=entry.size, digests=entry.digests
            )


def _given_up(container: Container) -> set[str]:
    """Return the keys of what is removed or written off, and of records that a server tore."""
    lost = (e.key for e in container.contents if e.is_lost or (e.removed and e.kind == "file"))
    return {*lost, *container.unreadable}


def settle(writer: Writer, suspects: Collection[str] = ()) -> tuple[int, list[Finding]]:
    """Set the sums right. Return how many were changed, and the damage that was met.

    A sum is only made of bytes that have just been decrypted and found good.
    """
    container, encryption = writer.container, writer.store.age_layer
    assert encryption
    writer.finish()
    wrong, raw, met = Shortcomings(container, suspects), encryption.raw, []
    notes = [Note(key, Mark.GONE) for key in wrong.surplus]
    for entry in wrong.lacking:
        trouble = examine(container, entry)
        if found := (None if trouble else _sum_of(raw, entry.key)) or wrong.earlier_sum(entry.key):
            notes.append(Note(entry.key, Mark.STORED, found))
        else:
            notes.append(
                Note(entry.key, Mark.BAD if trouble and trouble.condition else Mark.CHANGING)
            )
        if trouble and entry.logical_id:
            met.append(replace(trouble, version_id=entry.logical_id))
    container.notice(met)
    encryption.add_notes(notes)
    if wrong.has_gap or wrong.unreadable:
        encryption.make_sums_whole()
    writer.sync()
    if encryption.take_notes():  # the medium is full, which has been told
        return 0, met
    if wrong.unreadable:
        sums.discard(raw, wrong.unreadable)
        writer.sync()
    return len(notes) + len(wrong.unreadable), met


def _sum_of(raw: Store, key: str) -> Sum | None:
    try:
        with closing(raw.open(key, fresh=True)) as reader:
            hashed = hash_stream(reader)
    except (NotFound, Damaged, Offline):
        return None
    return Sum(hashed.size, hashed.digests["sha256"])
