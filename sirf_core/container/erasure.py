"""The one door for deletion. No other module removes a container's objects from its store.

Once ``removal`` has decided which entries may get a tombstone, ``plan_erasure`` decides which
stored objects may go. It only reads. What cannot be read, listed or parsed means "keep".
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain

from msgspec import Struct, field
from msgspec.structs import replace

from sirf_core.container import audit, layout, locks, objects, pack_listing
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine, matches
from sirf_core.container.indexed import read_from_store
from sirf_core.container.objects import Place
from sirf_core.container.parity import guard
from sirf_core.container.parity.groups import spare_key
from sirf_core.container.records import is_unapplied
from sirf_core.container.sharing import other_names
from sirf_core.container.writer import Writer
from sirf_core.errors import Damaged, NotFound, Offline, Refused, Unreachable
from sirf_core.model.entry import Entry, next_reinstatement
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store import Leftover, Store, check_key

NOT_ERASED = (
    "on this medium a removal frees no space and erases nothing: the bytes stay readable until "
    "the medium is reformatted or its older versions are purged"
)
_RECOVER = "run sirf recover"


class Erasure(Struct):
    keys: list[str] = []
    kept: dict[str, str] = {}
    """Why each of the other keys stays."""
    protected: EntryMap = field(default_factory=EntryMap)
    """Tombstones whose bytes stay for a hold or retention."""


def require_certain(container: Container) -> None:
    """Refuse while something that protects an entry may be out of sight."""
    container.require_sound()
    container.require_catalog()
    read_from_store(container)
    if container.alert:
        raise Refused(f"{container.name}: {container.alert}; until then nothing is erased")
    if lost := next(filter(is_unapplied, container.contents.find([layout.LOG])), None):
        raise Refused(
            f"{lost.name} is lost, and may have placed a hold; take it from a copy with sirf "
            "repair, or accept its loss with sirf recover --write-off"
        )


def require_borne_out(container: Container) -> None:
    """Refuse unless the store's own records bear out all that the catalog says.

    Nobody names a leftover: it is one on the catalog's word alone.
    """
    require_certain(container)
    if not container.description.last_commits:
        return
    heads = container.description.last_commits
    rebuilt = audit.replay(container, heads.union(layout.list_records(container.store)))
    if rebuilt.unreadable:
        raise Refused(
            f"{min(rebuilt.unreadable)} cannot be read, so what it committed may look like "
            "leftovers; take it from a copy with sirf repair, or run sirf recover --write-off"
        )
    entries = EntryMap(container.contents)
    claims = audit.claims(container)
    for doubt in (
        *audit.disagreements(claims, entries, rebuilt),
        *audit.unrecorded(entries, rebuilt),
    ):
        raise Refused(f"{container.name}: {doubt.name}: {doubt.detail}; run sirf recover first")


def contradicted(container: Container, removed: Iterable[Entry]) -> Iterator[Entry]:
    """Yield, as live again, the entries whose intact bytes are here in spite of a tombstone.

    Where a record has been lost, the tombstone may be a twin's, or may have been undone since.
    """
    store, commit = container.store, container.next_commit
    for entry in removed:
        if not entry.removed or entry.kind != "file" or entry.role not in ("content", "manifest"):
            continue
        reinstated = next_reinstatement(entry.reinstated, asked_for=False)
        live = replace(entry, removed=None, reinstated=reinstated)
        places = [objects.unplaced(live, commit, entry.moves + 1)]
        if store.capabilities.erases or entry.offset is None:  # elsewhere it stays in its pack
            places.append(replace(places[0], stored_as=entry.stored_as, offset=entry.offset))
        is_good = (e for e in places if e.digests and examine(container, e) is None)
        if found := next(is_good, None):
            yield found


def plan_erasure(
    container: Container,
    keys: Iterable[str],
    *,
    proven: Collection[str] = (),
    leaving: Collection[str] = (),
    accounted_for: Collection[str] = (),
) -> Erasure:
    """Decide which stored objects may go.

    ``proven`` are entries whose bytes were just read back from where they now are. ``leaving``
    are entries that ``plan_removal`` has let go, and that have no tombstone yet. Packs that
    this writer has just stored or emptied are ``accounted_for``, and may go unread if offline.
    So is parity that it has just stored, or has just found to be needless.
    """
    read_from_store(container)
    plan, doomed = Erasure(), set(filter(_is_key, keys))
    doomed -= {layout.MAGIC, container.magic.catalog_key}
    parity: dict[str, Entry | None] = dict.fromkeys(filter(layout.is_parity, doomed))
    for entry in container.contents.find(sorted(doomed)) if doomed else ():
        if entry.key in parity:
            parity[entry.key] = entry
        is_asked = entry.key in doomed and container.state is not State.DESTROYED
        if is_asked and pack_listing.may_hold_more(container.store, entry):
            plan.kept[entry.key] = f"{pack_listing.MAY_HOLD_MORE}; run sirf repair"
        if entry.key not in doomed or entry.kind != "file" or entry.version_id in leaving:
            continue
        if entry.has_bytes:
            plan.kept[entry.key] = f"it holds {entry.name}"
        elif why := entry.protection():
            plan.kept[entry.key] = f"it holds {entry.name}, and {why}"
            plan.protected.put(entry)
    for key, protection in locks.locked(container.store, sorted(doomed - plan.kept.keys())).items():
        plan.kept[key] = f"the store has it {protection}"
    holding_bytes = sorted(doomed - plan.kept.keys() - parity.keys())
    places = list(_places_in(container, holding_bytes, plan, accounted_for))
    for entry, place, step in _last_good_places(container, places, {*proven, *leaving}):
        plan.kept[place.key] = f"it may hold the last good bytes of {entry.name}; {step}"
    unjudged = {key: parity[key] for key in parity.keys() - plan.kept.keys() - set(accounted_for)}
    plan.kept |= guard.needed_parity(container, unjudged, proven, leaving)
    if going := doomed - plan.kept.keys() - parity.keys():
        plan.kept |= guard.needed_for_mending(container, going, {*proven, *leaving})
    plan.keys = sorted(doomed - plan.kept.keys())
    return plan


def packs_to_read(container: Container, keys: Iterable[str]) -> list[str]:
    """Return the packs among these keys that could go once it is known what they hold."""
    found = [key for key in keys if key.startswith("pack-")]
    return sorted(set(found) - locks.locked(container.store, found).keys())


def _is_key(key: str) -> bool:
    try:
        return bool(check_key(key))
    except Refused:
        return False


def _places_in(
    container: Container, keys: list[str], plan: Erasure, accounted_for: Collection[str]
) -> Iterator[Place]:
    """Yield what these objects hold, and have the plan keep those that cannot be told."""
    unclear: dict[str, str] = {}
    for key in keys:
        if not key.startswith("pack-"):
            yield Place(key, key)
            continue
        try:
            listing = pack_listing.read_listing(container.store, key)
        except NotFound:
            continue
        except Offline:
            if key in accounted_for:
                unclear[key] = "it is offline"
            else:
                plan.kept[key] = "it is offline; sirf gc --delete --restore TIER looks into it"
            continue
        except (Refused, Unreachable) as error:
            plan.kept[key] = f"what it holds cannot be read: {error}"
            continue
        yield from listing.places.values()
        if listing.fault:
            unclear[key] = listing.fault
    # A pack that was cut off must be able to go, and can once nothing could be wanting it.
    if unclear and (wanting := _first_wanting(container, unclear)):
        for key, fault in unclear.items():
            plan.kept[key] = f"{fault}, so it may hold {wanting.name}, which is damaged or missing"


def _first_wanting(container: Container, apart_from: Collection[str]) -> Entry | None:
    present: set[str] = set()
    for entry in container.contents:
        if not entry.has_bytes or entry.key in apart_from or entry.role != "content":
            continue
        if entry.damage:
            return entry
        if entry.offset is not None and entry.key not in present and not entry.is_lost:
            if not layout.exists(container.store, entry.key):
                return entry
            present.add(entry.key)
    return None


def _last_good_places(
    container: Container, places: list[Place], settled: Collection[str]
) -> Iterator[tuple[Entry, Place, str]]:
    """Yield each live entry that is not good where it is, a place that may be, and what to do."""
    if not places:
        return
    by_name: dict[str, list[Place]] = {}
    for place in places:
        by_name.setdefault(place.name, []).append(place)
    are_identifiers = all(
        layout.key_for(name) == name and "object-" not in name for name in by_name
    )
    found = container.contents.find(list(by_name) if are_identifiers else None)
    named = EntryMap(e for e in found if layout.key_for(e.version_id) in by_name)
    live = ((entry, entry) for entry in named if entry.has_bytes)
    for entry, first in chain(live, other_names(container, named)):
        if entry.version_id not in settled and (finding := examine(container, entry)):
            container.notice([finding])
            step = _RECOVER if finding.condition else f"that cannot be checked ({finding.detail})"
            for place in by_name[layout.key_for(first.version_id)]:
                yield entry, place, step
    # Under any other name too, as an interrupted repair or a second add of the original leaves it.
    hurt = [entry for entry in container.contents.hurt() if entry.version_id not in settled]
    yield from ((entry, place, _RECOVER) for entry, place in matches(container.store, hurt, places))


def erase(writer: Writer, plan: Erasure) -> list[Finding]:
    """Carry out a plan. Return the keys that the store would not let go of."""
    refused = []
    if plan.keys and writer.store.age_layer:
        writer.store.age_layer.expect_deletion(plan.keys)
    for key in plan.keys:
        writer.note_change()
        try:
            writer.store.delete(key)
        except (Refused, Damaged) as error:
            detail = f"the store kept its bytes ({error}); sirf gc --delete tries again"
            refused.append(Finding(key, None, "failed", detail))
    return refused


def take_back(writer: Writer, stored: Iterable[Entry]) -> None:
    """Erase objects that this writer has stored and will not commit."""
    keys = {entry.key for entry in stored if entry.has_bytes}
    erase(writer, plan_erasure(writer.container, keys, accounted_for=keys))


def drop_catalog(writer: Writer) -> None:
    """Erase a damaged catalog that the records replace, where there is no room to keep it."""
    writer.note_change()
    writer.store.delete(writer.container.magic.catalog_key)


def drop_spare(store: Store, key: str) -> None:
    """Erase the spare of an object that was just found good, where no catalog can be read."""
    with suppress(Refused, Damaged):
        store.delete(spare_key(key))


def plan_sweep(container: Container, before: float) -> tuple[list[Leftover], dict[str, str]]:
    """Return the debris of interrupted puts, and by key why that of some objects stays."""
    debris, kept = list(container.store.sweep(before, remove=False)), {}
    keys = {item.of for item in debris if item.of}
    for entry in list(container.contents.find(sorted(keys))) if keys else ():
        is_whole_object = entry.key in keys and entry.has_bytes and entry.offset is None
        if is_whole_object and (finding := examine(container, entry)):
            container.notice([finding])
            kept[entry.key] = f"it may hold the last good bytes of {entry.name}"
    return debris, kept


def sweep(writer: Writer, before: float, kept: Collection[str]) -> list[Leftover]:
    """Remove the debris that ``plan_sweep`` has not kept."""
    writer.note_change()
    store = writer.store
    return list(store.sweep_except(before, kept) if kept else store.sweep(before, remove=True))
