"""Disposing of entries. The tombstone is committed first, and the bytes go after it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain

from msgspec.structs import replace

from sirf_core.catalog import compact
from sirf_core.container import erasure, layout, pack_listing
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.objects import unplaced
from sirf_core.container.parity.groups import has_parity, spare_key
from sirf_core.container.records import Change
from sirf_core.container.removal import Removal
from sirf_core.container.sharing import other_names, staying_in
from sirf_core.container.versions import numbered
from sirf_core.container.writer import Writer
from sirf_core.errors import Full, NotFound, Offline, Refused
from sirf_core.model.entry import Entry, tombstone
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.results import Finding, Result
from sirf_core.spill import Keys
from sirf_core.transfer.moving import move_now
from sirf_core.transfer.parity.upkeep import Upkeep
from sirf_core.units import format_size, some_of

_BESIDES_ENTRIES = 16 << 10  # a record's header and event, and the README of an upgrade


def dispose(
    writer: Writer,
    stones: EntryMap,
    detail: str,
    result: Result,
    *,
    earlier: EntryMap | None = None,
    state: State | None = None,
    parity: Upkeep | None = None,
) -> None:
    """Commit tombstones that ``plan_removal`` has allowed, and erase their bytes.

    ``earlier`` have their tombstones, but an interrupted run may have left their bytes. A pack
    is written again without its doomed members, and so is parity. A caller that gives its own
    upkeep of ``parity`` runs that afterwards, and reports on it.
    """
    container, erases = writer.container, writer.store.capabilities.erases
    doomed = [stones, earlier or EntryMap()]
    staying = staying_in(container, chain(*doomed))
    keys, packs = set[str](), set[str]()
    for entry in chain(*doomed):
        if entry.kind == "file" and entry.place not in staying:
            (keys if entry.offset is None else packs).add(entry.key)
    if erases:
        gone = (entry for entry in chain(*doomed) if entry.place not in staying)
        packs.update(_also_holding(container, gone, result))
    if others := sorted({other.name for other, _ in other_names(container, stones)}):
        result.notes.append(
            f"the bytes stay, as the same file has another name: {some_of(others, 20)}"
        )
    moved = EntryMap()

    def commit() -> None:
        nonlocal moved
        changes = [Change(new_event("deletion", detail), stones)] if stones or state else []
        if erases and packs and not moved:
            moved = _repack(writer, packs, stones.ids)
        if moved:
            changes.append(Change(new_event("refreshment", "wrote packs again"), moved))
        if changes:
            writer.commit(*changes, state=state)

    _making_room(writer, stones, keys | packs, commit)
    if erases:
        keys |= packs
    upkeep = parity or Upkeep(writer)
    upkeep.erase_what_is_removed({entry.key for entry in moved})
    emptied = {key for key in keys if key in moved.ids or key in stones.ids}
    plan = erasure.plan_erasure(container, keys, proven=moved.ids, accounted_for=emptied)
    result.findings += erasure.erase(writer, plan)
    for entry in plan.protected:  # only a listing that lagged lets a hold and a removal cross
        why = f"it has a tombstone, but {entry.protection()}; its bytes stay in {entry.key}"
        result.findings.append(Finding(entry.name, entry.version_id, "conflict", why))
    for key in sorted(plan.kept.keys() - {entry.key for entry in plan.protected}):
        if layout.exists(writer.store, key):
            why = f"the removed bytes stay in it, because {plan.kept[key]}"
            result.findings.append(Finding(key, None, "conflict", why))
    if has_parity(container):
        gone = (entry for entry in chain(*doomed) if entry.place not in staying)
        _erase_what_mending_left(writer, gone, keys, result)
    if not parity:
        upkeep.run(whole=True)
        upkeep.report(result, erasing=True)
    if (stones or state) and not erases:
        result.notes.append(erasure.NOT_ERASED)


def _also_holding(container: Container, doomed: Iterable[Entry], result: Result) -> Iterator[str]:
    """Yield the recovered packs that may have the bytes of these files, wherever else those are."""
    found = container.contents.find((), ["pack"])
    packs = [entry for entry in found if entry.has_bytes and pack_listing.was_unread(entry)]
    names = Keys(layout.key_for(e.version_id) for e in doomed if packs and e.kind == "file")
    for pack in (pack for pack in packs if names and pack.key not in names):
        members = set[str]()
        with suppress(NotFound, Refused, Offline):
            members = pack_listing.members_of(container.store, pack.key)
        if any(name in names for name in members):
            yield pack.key
        elif pack_listing.may_hold_more(container.store, pack):
            result.notes.append(
                f"the removed bytes may also be in {pack.key}, whose index has not been read; "
                "see sirf repair"
            )
        elif pack_listing.is_unread(pack):
            result.notes.append(
                f"{pack.key} was written off unread, and goes too, as it may have the removed bytes"
            )
            yield pack.key


def _erase_what_mending_left(
    writer: Writer, doomed: Iterable[Entry], done: set[str], result: Result
) -> None:
    """Removed bytes may also be in a spare, or in a damaged object that parity still needed."""
    container = writer.container
    of_removed = {key for entry in doomed for key in layout.vacated_keys(entry)}
    former = of_removed.union(map(spare_key, done))
    packs = container.contents.find((), ["pack"]) if former else ()
    former.update(entry.key for entry in packs if entry.role == "pack" and entry.removed)
    if left := (former - done).intersection(layout.stored_keys(writer.store)):
        plan = erasure.plan_erasure(container, left)
        result.findings += erasure.erase(writer, plan)
        for key in sorted(plan.kept.keys() & of_removed):
            why = f"it has what is left of a removed file, and stays because {plan.kept[key]}"
            result.findings.append(Finding(key, None, "conflict", why))


def _making_room(
    writer: Writer, stones: EntryMap, keys: set[str], commit: Callable[[], None]
) -> None:
    """Commit a removal. On a disk too full for that, its bytes go first to make the room.

    If the process dies in between they are missing, and the same command finishes the job.
    """
    try:
        commit()
        return
    except Full as error:
        if writer.failed or not writer.store.capabilities.erases:
            raise
        plan = erasure.plan_erasure(writer.container, keys, leaving={*stones.ids, *keys})
        going = set(plan.keys)
        needed = _BESIDES_ENTRIES + sum(len(compact.encode(entry)) for entry in stones)
        if sum(entry.size or 0 for entry in stones if entry.key in going) < needed:
            raise Full(
                f"{writer.container.name} is too full for this removal: recording it takes "
                f"{format_size(needed)}, and any pack that keeps other files must be written "
                "again; first remove a large file that is not in a pack, or make room"
            ) from error
    erasure.erase(writer, plan)
    writer.container.notice(
        Finding(e.name, e.version_id, "missing", "") for e in stones if e.key in going
    )
    commit()


def _repack(writer: Writer, spent: set[str], doomed: Collection[str]) -> EntryMap:
    """Move the survivors out of packs, and return the entries that change if those are to go."""
    container = writer.container
    survivors, packs, in_use = EntryMap(), EntryMap(), set()
    for entry in container.contents:
        if entry.role == "pack" and not entry.removed:
            packs.put(entry)
        elif entry.offset is not None and entry.has_bytes and entry.version_id not in doomed:
            in_use.add(entry.key)
            if entry.key in spent:
                survivors.put(entry)
    for key in sorted((spent & packs.ids) - set(doomed)):
        if pack_listing.may_hold_more(container.store, packs[key]):
            raise Refused(
                f"nothing was removed, because {key} would have to be written again: "
                f"{pack_listing.MAY_HOLD_MORE}; {pack_listing.WAY_OUT}"
            )
    # Racing copies can leave a pack that no entry uses, with the same bytes in it.
    idle = packs.ids - in_use - spent
    spent.update(erasure.plan_erasure(container, idle, leaving={*idle, *doomed}).keys)
    order = sorted(survivors.ids, key=lambda key: (survivors[key].key, survivors[key].offset))
    moves = (
        (entry, unplaced(entry, container.next_commit, entry.moves + 1))
        for entry in map(survivors.__getitem__, order)
    )
    moved, unread, unwritten, bad_replicas = move_now(writer, writer.store, moves, pack=True)
    container.notice(unread)
    for finding in (*unread, *unwritten):
        survivor = survivors.get(finding.version_id or "")
        if survivor and survivor.is_lost and finding in unread and finding.condition:
            moved.put(_move_remains(writer, survivor))
            continue
        erasure.take_back(writer, moved)
        container.notice(bad_replicas)  # their pack stays
        advice = "repair it, write it off, or remove it too"
        if finding in unwritten:
            advice = "nothing was removed"
        elif not finding.condition:
            advice = "make it readable (sirf verify NAME --restore TIER asks for what is offline)"
        raise Refused(
            f"{finding.name} shares a pack with what is to be removed, and cannot be moved "
            f"out of it ({finding.detail}); {advice}"
        )
    stone = tombstone("written again without removed members")
    for key in sorted((spent & packs.ids) - set(doomed)):
        moved.put(replace(packs[key], removed=stone))
    return moved


def _move_remains(writer: Writer, member: Entry) -> Entry:
    """Take whatever is left of a lost member out of its pack."""
    commit = writer.container.next_commit
    entry = replace(unplaced(member, commit, member.moves + 1), condition="lost")
    with suppress(NotFound):
        writer.store.put(entry.key, pack_listing.read_remains(writer.store, member))
    return entry


def require_allowed(container: Container, chosen: EntryMap, removal: Removal) -> None:
    """Refuse a removal as a whole if any part of it may not be made."""
    for key, why in removal.objections.items():
        (item,) = numbered(container, [chosen[key]])
        raise Refused(f"{item.name} (version {item.version}) cannot be removed: {why}")
