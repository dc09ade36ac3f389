"""What is known of each object in one copy, from the container and the finding aid together.

A command that meets damage calls ``Container.notice``. The next commit records it, and when the
command ends ``tell_aid`` keeps it on this machine, since a command that only reads must not write
to the container. ``consult_aid`` brings it back, so ``Entry.condition`` is always the whole answer.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from sirf_core.aid.home import aid_exists, make_private
from sirf_core.aid.rows import Copy, place_of
from sirf_core.container import layout
from sirf_core.container.checks import Sighting
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.sharing import other_names
from sirf_core.errors import SirfError
from sirf_core.model.entry import Condition, Entry
from sirf_core.results import Finding
from sirf_core.units import count

if TYPE_CHECKING:
    from sirf_core.aid.database import FindingAid

_log = logging.getLogger("sirf")
_CIPHERTEXT = "ciphertext"
"""Stands for the container's identifier in the sightings of a check that had no key."""


def known_damage(entry: Entry) -> Finding:
    """Return the finding for an entry that has damage."""
    assert entry.damage
    detail = f"it was found {entry.damage} earlier, and is not mended yet; see sirf repair"
    return Finding(entry.name, entry.version_id, entry.damage, detail)


def absent_objects(container: Container) -> Iterator[Finding]:
    """Yield the entries whose objects the store does not have. No object is read."""
    store = container.store
    present = dict.fromkeys((*layout.stored_keys(store), *layout.list_records(store)), True)
    for entry in container.contents:
        if not entry.has_bytes or entry.is_lost or entry.role == "pack":
            continue
        if entry.key not in present:  # a listing may lag, so ask by name
            present[entry.key] = layout.exists(store, entry.key)
        if not present[entry.key]:
            yield Finding(entry.name, entry.version_id, "missing", "the stored object is gone")


def recall(aid: FindingAid, container: Container) -> None:
    """Have a container's entries show what the finding aid knows and the container does not."""

    where = place_of(container), container.description.id
    known, outdated = aid.trouble.sightings(*where), []
    for entry in list(container.contents.named(known)):
        sighting = known[entry.version_id]
        if entry.is_lost and sighting.condition and not entry.removed:
            continue  # should its entry be lost, this keeps its bytes from passing as good
        if entry.removed or not sighting.applies_to(entry):
            outdated.append(entry.version_id)
        elif entry.condition != sighting.condition:
            container.contents.sightings[entry.version_id] = sighting
    if not container.faults:
        aid.trouble.drop_sightings(*where, outdated)
    if container.store.age_layer:
        _recall_ciphertext(aid, container)


def _recall_ciphertext(aid: FindingAid, container: Container) -> None:
    """A check without the key knows objects only by their keys in the store."""
    known = aid.trouble.sightings(place_of(container), _CIPHERTEXT)
    hurt = {key: seen for key, seen in known.items() if seen.condition}
    for entry in list(container.contents.find(sorted(hurt))) if hurt else ():
        seen = hurt.get(entry.key) if entry.has_bytes and entry.offset is None else None
        if seen and seen.applies_to(entry) and entry.condition != seen.condition:
            container.notice([Finding(entry.name, entry.version_id, seen.condition or "", "")])


def ciphertext_sightings(place: bytes) -> dict[str, Sighting]:
    """Return, by key, what checks without the key have found."""
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            return aid.trouble.sightings(place, _CIPHERTEXT)
    return {}


def last_seen(place: bytes) -> Copy | None:
    """Return what the finding aid has of a tracked container."""
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            return aid.copy_at(place)
    return None


def tell_of_ciphertext(place: bytes, news: Mapping[str, Sighting], settled: Iterable[str]) -> bool:
    """Say whether the finding aid took it."""
    from sirf_core.aid.database import open_aid

    with trouble_is_a_warning():
        with open_aid(create=bool(news)) as aid:
            aid.trouble.drop_sightings(place, _CIPHERTEXT, settled)
            aid.trouble.put_sightings(place, _CIPHERTEXT, news)
        return True
    return False


def share(
    aid: FindingAid, container: Container, unrecorded: Mapping[str, Condition | None] | None = None
) -> None:
    """Give the finding aid a container's present state and news, and set its ``alert``.

    ``unrecorded`` are the outcomes of checks that the container could not keep.
    """
    from sirf_core.aid import tracking

    where = place_of(container), container.description.id
    copy = aid.copy_at(where[0])
    if copy and tracking.suspicion(copy, container):  # the aid may only have heard of later commits
        with suppress(SirfError):
            container.catch_up()
    _spread_to_other_names(container)
    last_commit = container.next_commit - 1
    news, unrecorded = container.news, unrecorded or {}
    # Damage is kept here even where the container has it, in case that record is lost.
    kept = {key: how for key, how in news.items() if how or key in unrecorded}
    aid.trouble.put_sightings(
        *where, {key: Sighting(last_commit, how) for key, how in kept.items()}
    )
    aid.trouble.drop_sightings(*where, news.keys() - kept.keys())
    if container.store.age_layer:
        make_private()
        good = container.contents.named([key for key, how in news.items() if not how])
        aid.trouble.drop_sightings(where[0], _CIPHERTEXT, [e.key for e in good if e.offset is None])
    if copy:
        alert = tracking.update(aid, copy, container)
        advice = (
            "sirf recover --adopt enters any objects that are left; if it is then as it should "
            "be, run sirf track --accept on it"
        )
        container.alert = alert and f"{alert} ({advice})"
        if copy.container_id == container.description.id:
            aid.note_conditions(copy, news)
            if unrecorded:
                aid.note_checks(copy, unrecorded, last_commit)
    container.news = {}


def _spread_to_other_names(container: Container) -> None:
    """Damage that was met under one name of a moved file is of all that share its bytes."""
    met = {key: how for key, how in container.news.items() if how}
    for other, entry in list(other_names(container, EntryMap(container.contents.named(met)))):
        if other.place == entry.place and not other.condition and entry.has_bytes:
            container.notice([Finding(other.name, other.version_id, met[entry.version_id], "")])


@contextmanager
def trouble_is_a_warning() -> Iterator[None]:
    """The finding aid must never stand in the way of work on a container."""
    try:
        yield
    except SirfError as error:
        _log.warning("%s", error)


def consult_aid(container: Container) -> None:
    """Begin a visit: learn what the finding aid knows, and keep it current."""
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            recall(aid, container)
            share(aid, container)


def recall_damage(container: Container, container_id: str | None) -> None:
    """Learn of damage from the finding aid, for a container too incomplete to keep it current.

    If its identifier is lost, whatever was seen in the same place counts.
    """
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            place = place_of(container)
            ids = (
                {container_id}
                if container_id
                else aid.trouble.containers_seen(place) - {_CIPHERTEXT}
            )
            known = (item for each in ids for item in aid.trouble.sightings(place, each).items())
            container.contents.sightings = {key: seen for key, seen in known if seen.condition}


def drop_inherited(place: bytes, container_id: str, version_ids: Collection[str]) -> None:
    """Forget what ``recall_damage`` took from other identifiers, once the container has its own."""
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            for other in aid.trouble.containers_seen(place) - {_CIPHERTEXT, container_id}:
                seen = aid.trouble.sightings(place, other)
                aid.trouble.drop_sightings(
                    place, other, [key for key in seen if key in version_ids]
                )


def tell_aid(
    container: Container,
    unrecorded: Mapping[str, Condition | None] | None = None,
    *,
    enter: bool = False,
) -> bool:
    """Pass on what a visit has found and done. ``enter`` tracks the container too.

    Say whether the finding aid took it.
    """
    needed = enter or any(container.news.values()) or bool(unrecorded and container.news)
    if not needed and not aid_exists():
        return False
    from sirf_core.aid import tracking
    from sirf_core.aid.database import open_aid

    with trouble_is_a_warning():
        with open_aid(create=needed) as aid:
            if enter:
                tracking.enter(aid, container)
            share(aid, container, unrecorded)
        return True
    return False


def tell_of_reading(container: Container, opened_as: str) -> None:
    """Pass on the damage that a reader has met, since it opened the container with that mark.

    It held no lock, so an object may have been moved, mended or removed meanwhile.
    """
    with suppress(SirfError):
        container.catch_up()
        if container.mark != opened_as:
            met = {key for key, how in container.news.items() if how}
            for entry in list(container.contents.named(met)):
                finding = examine(container, entry) if entry.has_bytes else None
                if finding:
                    container.notice([finding])
                elif not entry.has_bytes or container.store.capabilities.replicas == 1:
                    del container.news[entry.version_id]
                    container.contents.sightings.pop(entry.version_id, None)
    tell_aid(container)


def tell_verdict(place: bytes, findings: Sequence[Finding], *, replace: bool = True) -> None:
    """Keep what a check found besides damaged objects, so that ``status`` is never greener."""
    if not findings and not aid_exists():
        return
    from sirf_core.aid.database import open_aid

    verdict = None
    if worst := max(findings, key=lambda finding: finding.condition is not None, default=None):
        more = f" (and {count(len(findings) - 1, 'more finding')})" if findings[1:] else ""
        verdict = worst.status, f"the last check found: {worst.name}: {worst.detail}{more}"
    with trouble_is_a_warning(), open_aid(create=bool(findings)) as aid:
        if replace or not aid.trouble.verdict(place):
            aid.trouble.put_verdict(place, verdict)


def has_verdict(place: bytes) -> bool:
    """Say whether the last check found anything besides damaged objects."""
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            return aid.trouble.verdict(place) is not None
    return False


def turns_in_aid(container: Container) -> Iterator[tuple[str, int, int, str]]:
    """Yield the version, commit, turn and time of the last checks that only the aid knows."""
    if aid_exists():
        from sirf_core.aid.database import open_aid

        with trouble_is_a_warning(), open_aid() as aid:
            if copy := aid.copy_at(place_of(container)):
                yield from aid.turns(copy)
