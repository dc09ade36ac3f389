"""Finding out what a configured location holds, before anything is written to it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from enum import Enum, auto

from sirf_core.aid import tracking
from sirf_core.aid.database import open_aid
from sirf_core.aid.rows import Copy, place_at, place_of
from sirf_core.aid.tended import Seen
from sirf_core.config.values import NamedLocation
from sirf_core.container import layout
from sirf_core.container.container import Container, name_of
from sirf_core.container.opening import open_container
from sirf_core.errors import NotFound, Refused, SirfError, Unreachable
from sirf_core.fixity import health
from sirf_core.fixity.media import note_cartridge
from sirf_core.fixity.visits import reading
from sirf_core.model import names
from sirf_core.model.states import State
from sirf_core.results import Finding, Problem
from sirf_core.store import Store
from sirf_core.store.opening import open_named

Taken = Mapping[str, str]
"""The places of the other configured locations, and their names."""


class Presence(Enum):
    HERE = auto()
    NEW = auto()
    """It has yet to be made."""
    SHELVED = auto()
    STOPPED = auto()
    """Some trouble keeps this run from doing any more with it."""


class Member:
    """One copy of a collection. After ``look`` its attributes say how it was found."""

    def __init__(self, named: NamedLocation, seen: Seen | None) -> None:
        self.named, self.name, self.seen = named, named.name, seen
        self.presence = Presence.STOPPED
        self.is_tape = False
        self.collection_id: str | None = None
        self.span_set: str | None = None
        self.closed: str | None = None
        """Why nothing can be added to it."""
        self.faults: list[Finding] = []
        """What is wrong with its catalog."""
        self.catalog_lags = self.read_only = False
        self._is_full = bool(seen and seen.is_full)
        self.address = ""
        self.stray: str | None = None
        """The label of a loaded tape that has the collection, and that nothing keeps track of."""
        self._cartridge: str | None = None

    def note_room(self, *, is_full: bool) -> None:
        """Only copying to it can tell, so this stays as it is through any run that does not."""
        self._is_full = is_full
        if self.seen:
            self.seen.is_full = is_full

    @property
    def advice_when_destroyed(self) -> str:
        return (
            "it has been destroyed; take it out of the configuration, or give it another "
            f"location or tape, and run sirf untrack @{self.name}"
        )

    @contextmanager
    def opened(self) -> Iterator[Store]:
        """Hours may pass between two steps, in which another tape may be loaded."""
        with open_named(self.named) as store:
            if self._cartridge and _cartridge_in(store) != self._cartridge:
                raise Unreachable("its tape was taken out during the run")
            yield store

    def row(self) -> Copy | None:
        """Return what the finding aid knows of it."""
        with open_aid() as aid:
            return aid.copy_at(names.to_bytes(self.seen.place)) if self.seen else None

    def tapes(self) -> list[Copy]:
        """Return its cartridge, or those of its set. Destroyed ones count only if all are so."""
        row = self.row()
        with open_aid() as aid:
            found = aid.copies(span_set=row.span_set) if row and row.span_set else [row]
        tapes = [copy for copy in found if copy and not copy.reformatted]
        return [tape for tape in tapes if not tape.is_destroyed] or tapes

    def look(self, collection_id: str | None, taken: Taken, *, is_source: bool) -> None:
        """``collection_id`` is that of the source.

        Raises if nothing should be done with it.
        """
        self.presence = Presence.STOPPED
        with open_named(self.named) as store:
            self.is_tape = store.capabilities.sequential
            self.address = _address(store)
            if self.is_tape and not self._is_loaded(store, collection_id, taken):
                self.presence = Presence.SHELVED
                return
            faults: list[Finding] = []
            try:
                with reading(store, faults, indexed=True) as container:
                    self._take_in(container, faults, taken)
            except NotFound as error:
                self._require_never_made(store)
                if is_source:
                    raise Problem(
                        "missing",
                        f"there is no container at {self.address}; correct the configuration or "
                        f"mount its disk. If it is lost, run sirf copy @COPY @{self.name}, and if "
                        "the collection is new, sirf add",
                    ) from error
                self.presence = Presence.NEW
            except Unreachable as error:
                finding = Finding(name_of(store), None, "unchecked", str(error))
                place = place_at(store.location, store.local_path)
                health.tell_verdict(place, [finding], replace=False)
                raise

    def _take_in(self, container: Container, faults: list[Finding], taken: Taken) -> None:
        place, description = names.from_bytes(place_of(container)), container.description
        if place in taken:
            raise Refused(
                f"it is the same container as @{taken[place]}; correct the configuration, or if "
                f"the container has a new name there, run sirf untrack @{taken[place]}"
            )
        if container.state is State.INITIALIZING and not self.seen:
            self.presence = Presence.NEW  # making it was cut off
            return
        self.seen = Seen(self.address, place, self._is_full)
        if container.alert:
            raise Problem("suspect", container.alert)
        if container.state is State.DESTROYED:
            if all(tape.is_destroyed or tape.place == place_of(container) for tape in self.tapes()):
                raise Refused(self.advice_when_destroyed)
            self.presence = Presence.SHELVED  # as the rest of its set is
            return
        span = description.storage.span
        self.collection_id, self.span_set = description.collection_id, span.set_id if span else None
        self.faults, self.catalog_lags = faults, any(container.unwritten.values())
        is_final = description.state is State.FINALIZED
        self.closed = "it is finalized" if is_final else container.medium.read_only
        self.presence, self.read_only = Presence.HERE, bool(container.medium.read_only)

    def _require_never_made(self, store: Store) -> None:
        with open_aid() as aid:
            row = tracking.expected_at(aid, store)
        if row:
            self.seen = Seen(self.address, names.from_bytes(row.place))
        if self.seen:
            raise self._vanished(self.seen, "its disk is mounted" if store.local_path else "")

    def _vanished(self, seen: Seen, hint: str = "") -> Problem:
        what = f"its container is no longer at {self.address}"
        if seen.location != self.address:
            what = f"its container was last seen at {seen.location}. It is not at {self.address}"
        finding = Finding(seen.location, None, "unchecked", "the container was not there")
        health.tell_verdict(names.to_bytes(seen.place), [finding], replace=False)
        return Problem(
            "missing",
            f"{what}, and is not made anew; check that {hint or 'its location is right'}, or if "
            f"it is gone for good, run sirf untrack @{self.name}",
        )

    def _is_loaded(self, store: Store, collection_id: str | None, taken: Taken) -> bool:
        """Say whether the drive has this member's tape, or one that may become it."""
        if store.cartridges():
            raise Refused("it is a library, which tend does not work; use sirf copy --span")
        note_cartridge(store)  # which notices one that was formatted again
        self._cartridge = loaded = _cartridge_in(store)
        with open_aid() as aid:
            known = aid.copies(location=names.to_bytes(name_of(store)), reformatted=0, plain=0)
        free = {
            place: row
            for row in known
            if (place := names.from_bytes(row.place)) not in taken
            if collection_id in (None, row.collection_id)
        }
        if not self.seen and free:  # it was tracked by hand
            self.seen = Seen(self.address, loaded if loaded in free else min(free))
        if self.seen:
            if not self.seen.is_tape:
                raise self._vanished(self.seen)
            if loaded in {self.seen.place, *(names.from_bytes(c.place) for c in self.tapes())}:
                return True
            with open_aid() as aid:
                is_unknown = loaded and not aid.copy_at(names.to_bytes(loaded))
            if is_unknown and collection_id and _collection_on(store) == collection_id:
                self.stray = store.describe().label
            return False
        if loaded and (loaded in taken or _is_someone_elses(store, collection_id)):
            raise Unreachable(
                f"it has no tape yet, and the one at {name_of(store)} holds something else; load "
                "a blank one"
            )
        return True


def _address(store: Store) -> str:
    """One with a login of its own goes by its name, which does not say where it is."""
    named = store.named if store.location.startswith("@") else None
    return (named.location if named else name_of(store)).partition("?")[0]


def _cartridge_in(store: Store) -> str | None:
    with suppress(NotFound, Refused):
        return store.describe().identifier
    return None


def _collection_on(store: Store) -> str | None:
    """Whatever tape is loaded is only looked at, so no fault of it matters. A destroyed one has
    nothing of any collection."""
    with suppress(SirfError), closing(open_container(store)) as container:
        if container.description.state is not State.DESTROYED:
            return container.description.collection_id or None
    return None


def _is_someone_elses(store: Store, collection_id: str | None) -> bool:
    try:
        with reading(store, []) as container:
            is_made = container.state is not State.INITIALIZING
            return is_made and collection_id not in (None, container.description.collection_id)
    except NotFound:
        return any(map(layout.is_occupant, store.list()))
