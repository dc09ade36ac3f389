"""Keeping the finding aid in step with the containers that it tracks."""

from __future__ import annotations

import os
from collections.abc import Iterator

from sirf_core.aid import bags
from sirf_core.aid.database import FindingAid
from sirf_core.aid.rows import Copy, holding, is_present, place_at, place_of
from sirf_core.container import layout
from sirf_core.container.container import Container, name_of
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import heard_of
from sirf_core.container.plain import generation_of
from sirf_core.model import names
from sirf_core.model.stamps import expiry_of, unrenewed
from sirf_core.model.states import State
from sirf_core.results import Result
from sirf_core.store import Store

DEFAULT_INTERVAL = 365 * 86400.0


def expected_at(aid: FindingAid, store: Store) -> Copy | None:
    """Return the tracked container that belongs at a location. Any tape may be in a drive."""
    found = aid.copies(location=names.to_bytes(name_of(store)))
    found += aid.copies(place=place_at(store.location, store.local_path))
    return next((copy for copy in found if copy.medium != "tape"), None)


def note_absence(aid: FindingAid, store: Store) -> Copy | None:
    """Flag what was tracked at a location that now holds no container, unless it is offline."""
    copy = expected_at(aid, store)
    if copy is None or (copy.path is not None and not is_present(copy.path)):
        return None
    aid.change_copy(copy, alert="the container is no longer there")
    return copy


def enter(aid: FindingAid, container: Container) -> Copy:
    """Return a container's row, making an empty one if it has none."""
    medium, container_id, place = container.medium, container.description.id, place_of(container)
    if copy := aid.copy_at(place):
        return copy
    namesakes = [] if container.is_plain else aid.copies(container_id=container_id)
    for copy in namesakes:
        if not medium.identifier and _may_have_become(copy, container):
            aid.change_copy(copy, place=place)  # it was moved, and must not be counted twice
            return copy
    named = container.store.named
    label = medium.label or (medium.cartridge and medium.cartridge.name) or (named and named.name)
    label = label or os.path.basename(container.name.partition("?")[0].rstrip("/"))
    aid.add_copy(
        place=place,
        location=b"",
        medium=medium.kind,
        label=names.readable(label),
        interval=DEFAULT_INTERVAL,
        container_id=container_id,
        twin=bool(namesakes),
        plain=container.is_plain,
        volume=medium.cartridge.volume if medium.cartridge else "",
    )
    return aid.copies(place=place)[0]


def _may_have_become(copy: Copy, container: Container) -> bool:
    """A server's container is reached under its address, or with its own login as ``@NAME``."""
    if copy.path:
        return not os.path.exists(copy.path)
    is_by_name = copy.place.startswith(b"@") or container.name.startswith("@")
    return is_by_name and copy.medium == container.medium.kind


def suspicion(copy: Copy, container: Container) -> str | None:
    """Say how a container fails to be the one that was last seen in its place, or a later one."""
    description = container.description
    if container.is_plain:  # which other programs may add to
        seen, now = generation_of(copy.mark), generation_of(container.mark)
        return (
            f"it was rolled back: it is at generation {now}, not {seen}" if 0 < now < seen else None
        )
    marks = copy.mark.split()
    records = list(filter(layout.RECORD.fullmatch, marks))
    if copy.container_id != description.id:
        return f"it was swapped: this is container {description.id}, not {copy.container_id}"
    if marks and copy.recipients not in ("", " ".join(container.magic.recipients)):
        return "it no longer has the recipients that it was encrypted to"
    if lost := [key for key in records if not container.has_record(key)]:
        return f"it was rolled back: commit {layout.sequence_of(lost[-1])} was seen and is gone"
    if marks and not records and not description.last_commits and marks != [container.mark]:
        return "its catalog is not the one that was last seen"
    if marks and description.state.firmest(State[copy.state]) is not description.state:
        return f"it was {copy.state.lower()} when it was last seen, and is so no longer"
    return None


def update(aid: FindingAid, copy: Copy, container: Container) -> str | None:
    """Bring a tracked container's rows up to date, or note and return why it is suspect."""
    alert = suspicion(copy, container)
    if alert or container.faults:
        text = alert or f"{container.faults[0].name}: {container.faults[0].detail}"
        aid.change_copy(copy, alert=names.readable(text))
        return alert
    is_news = copy.read_at != container.mark
    if is_news:
        checks_known = container.marks.get(copy.read_at)
        whole = checks_known is None
        own_from = (container.first_own_commit or container.next_commit) if copy.twin else 0
        contents = container.contents
        entries = contents if checks_known is None else contents.differences(checks_known)
        bag_infos = EntryMap()
        holdings = (
            holding(e, checked_here=e.checked_in >= own_from or bool(e.condition))
            for e in bags.noting_bags(entries, bag_infos)
        )
        aid.put_holdings(copy, holdings, whole=whole)
        if whole or any(entry.role == "evidence" for entry in contents.changes()):
            aid.put_stamps(copy, _stamp_rows(container))
        if container.is_plain:
            aid.drop_superseded(copy)
        else:
            aid.bags.put(copy, bag_infos)
    description, medium, path = container.description, container.medium, container.medium.path
    span = description.storage.span
    if medium.cartridge and medium.label and not copy.serial:
        # Until now it may have gone by the name in its saved index.
        label = medium.label if copy.plain and copy.label == copy.collection else copy.label
        aid.change_copy(copy, serial=medium.label, label=names.readable(label))
    aid.change_copy(
        copy,
        location=names.to_bytes(container.name),
        path=path and os.fsencode(path),
        container_id=description.id,
        collection_id=description.collection_id,
        collection=copy.serial
        if copy.plain and copy.serial
        else names.readable(description.collection_name),
        state=description.state.name,
        mark=container.mark,
        read_at=container.mark,
        recipients=" ".join(container.magic.recipients),
        span_set=span and span.set_id,
        span_number=description.span_number,
        alert=None,
        reformatted=0,
    )
    if is_news and span:
        # Its history tells of all that its source held, which the set must have between its tapes.
        files = (e for e in heard_of(container, Result()) if e.kind == "file")
        rows = (holding(entry, checked_here=False) for entry in files)
        aid.expect(copy, rows, aid.copies(span_set=span.set_id))
    bags.read_what_is_due(aid, copy, container)
    return None


def _stamp_rows(container: Container) -> Iterator[tuple[str, str, bool]]:
    stamps = [entry for entry in container.stamps() if entry.has_bytes and not entry.is_lost]
    last = {entry.version_id for entry in unrenewed(stamps)}
    for entry in stamps:
        yield names.readable(entry.version_id), expiry_of(entry), entry.version_id not in last


def drop(aid: FindingAid, copy: Copy) -> Copy | None:
    """Take a copy out. What one tape of a set alone has, the rest of its collection then misses.

    Return a tape with which its set goes on, if there is one.
    """
    of_set = []
    if copy.span_set:
        kin = aid.copies(collection_id=copy.collection_id)
        kin = [other for other in kin if other.id != copy.id and not other.is_emptied]
        of_set = [other for other in kin if other.span_set == copy.span_set]
        if heirs := of_set if of_set or copy.is_destroyed else kin:
            files = (held for held in aid.files_on([copy]) if held.kind == "file")
            aid.expect(heirs[0], [held for held in files if not held.removed], heirs)
        aid.give_up([copy.container_id])
    aid.drop_copy(copy)
    return next(iter(of_set), None)
