"""``track``: entering containers in the finding aid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress

from sirf_core.aid import tracking
from sirf_core.aid.cartridges import loss_by_formatting
from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.aid.rows import Copy
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.opening import Location, open_container, store_at
from sirf_core.container.plain import generation_of
from sirf_core.errors import NotFound, Refused
from sirf_core.fixity import health
from sirf_core.fixity.media import open_as_plain, watching
from sirf_core.model import names
from sirf_core.results import Finding, Result
from sirf_core.store import Store
from sirf_core.units import count, parse_duration, some_of


class TrackResult(Result, kw_only=True):
    label: str
    site: str
    interval_seconds: float
    collection: str
    objects: int


def track(
    location: Location,
    *,
    label: str | None = None,
    site: str | None = None,
    interval: str | None = None,
    accept: bool = False,
) -> TrackResult:
    """Enter a container, a plain tape or a tape's saved index in the finding aid, or change how
    it is entered. It is only read.

    Objects that its store does not have are findings. So is a container that was swapped or
    rolled back, until ``accept`` takes it as it now is, without whatever it has lost. That
    also forgets what drives have said of a cartridge before, and lets a tape's set go on without
    the earlier tapes that are not tracked.
    """
    if interval is not None and parse_duration(interval) <= 0:
        raise Refused("the interval between checks must be longer than nothing")
    with store_at(location) as store, watching(store), closing(_open(store)) as container:
        if named := store.named:
            site, interval = named.site if site is None else site, interval or named.interval
        given = {
            "label": label and names.readable(label),
            "site": site and names.readable(site),
            "interval": None if interval is None else parse_duration(interval),
        }
        container.require_sound()
        absent = list(health.absent_objects(container))
        with open_aid(create=True) as aid:
            copy = tracking.enter(aid, container)
            cartridge, doubt = container.medium.cartridge, tracking.suspicion(copy, container)
            if cartridge and not cartridge.is_present and not accept:
                # A mounted tape may have had more files than its generation's index.
                is_no_later = cartridge.generation == generation_of(copy.mark)
                if doubt or (copy.serial and is_no_later and copy.mark != container.mark):
                    raise Refused(f"{copy.label} is known in a later state than this index has")
            if accept and doubt:
                aid.drop_holdings(copy, only_vanished=False)
                aid.change_copy(copy, container_id=container.description.id, mark="", read_at="")
            aid.change_copy(copy, **{k: value for k, value in given.items() if value is not None})
            health.recall(aid, container)
            container.notice(absent)
            health.share(aid, container)
            given_up, wiped = [], []
            if accept:
                here = {held.version_id for held in aid.missed([copy]) if held.vanished}
                tapes = aid.copies(span_set=copy.span_set) if copy.span_set else [copy]
                given_up = [
                    names.from_bytes(f.name) for f in aid.missed(tapes) if f.version_id in here
                ]
                aid.change_copy(copy, health="")
                aid.drop_holdings(copy, only_vanished=True)
                if span := container.description.storage.span:
                    aid.give_up(span.previous)
                    wiped = [tape.label for tape in _still_missed(aid, tapes)]
            copy = tracking.enter(aid, container)
            result = TrackResult(
                findings=absent,
                label=copy.label,
                site=copy.site,
                interval_seconds=copy.interval,
                collection=copy.collection,
                objects=aid.status.totals(copy).objects,
            )
    if container.alert:
        result.findings.append(Finding(container.name, None, "damaged", container.alert))
    if given_up:
        result.notes.append(
            f"no longer missed: {count(len(given_up), 'file')} ({some_of(given_up, 20)})"
        )
    if wiped:
        result.notes.append(
            f"what {some_of(wiped)} held before being formatted again or destroyed is still "
            "missed; to give that up, untrack those first"
        )
    if copy.twin:
        result.notes.append(
            "another tracked container has the same identifier, as after cp or rsync; this one "
            "counts as a copy only as far as sirf verify has checked it"
        )
    return result


def _still_missed(aid: FindingAid, tapes: Sequence[Copy]) -> Iterator[Copy]:
    """Yield the erased and destroyed tapes of a set whose files are not all on its others."""
    missed = {held.version_id for held in aid.missed(tapes)}
    for tape in tapes:
        if tape.reformatted:
            if loss_by_formatting(aid, tape):
                yield tape
        elif tape.is_destroyed and any(f.version_id in missed for f in aid.files_on([tape])):
            yield tape


def _open(store: Store) -> Container:
    try:
        return open_container(store)
    except NotFound:
        with suppress(NotFound):
            if container := open_as_plain(store):
                if any(entry.name == layout.MAGIC for entry in container.contents):
                    raise Refused(
                        f"{container.name} is the index of a tape that holds a container, whose "
                        "catalog it lacks; track the cartridge itself"
                    ) from None
                return container
        raise
