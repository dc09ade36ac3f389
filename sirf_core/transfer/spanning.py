"""Spreading a container over a set of tapes, one drive at a time.

Every tape is a whole container with all folders, links and history, and names its set and its
place in it. The finding aid remembers what the tapes on the shelf hold.
"""

from __future__ import annotations

from collections.abc import Iterable

from msgspec.structs import replace

from sirf_core.aid.rows import Copy, place_of, protected_until
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import heard_of
from sirf_core.container.records import Change
from sirf_core.container.room import Room
from sirf_core.container.versions import Versions
from sirf_core.container.writer import Writer
from sirf_core.errors import Refused
from sirf_core.execution.batches import packable
from sirf_core.fixity.health import known_damage, trouble_is_a_warning
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.model.sirf import SpanInformation
from sirf_core.results import Finding, Result
from sirf_core.units import count, format_size, some_of

_SHARED_OUT = ("content", "manifest")
_Group = tuple[int, list[str]]


def set_id(origin: Container, name: str | None) -> str:
    return origin.description.collection_id + (f"/{names.readable(name)}" if name else "")


class Spanning:
    def __init__(self, origin: Container, name: str | None, *, pack: bool) -> None:
        self._origin, self._pack = origin, pack
        self.set_id = set_id(origin, name)
        self._members: dict[int, str] = {}
        self._held: set[str] = set()
        self._accounted_for: set[str] = set()
        self.findings: list[Finding] = []
        """The files that no tape can be given, because they are damaged in the source."""
        self.notes: list[str] = []
        self._share: set[str] | None = None
        self.complete = False
        self.left = 0
        """Objects that must wait for a later tape."""

    @property
    def takes_nothing(self) -> bool:
        return bool(self.left) and not self._share

    def survey(self, destination: Container) -> int:
        """Decide what this medium takes. Return how many are needed, counting empty ones like it.

        Refuses an object that no such medium could take.
        """
        span = destination.description.storage.span
        if span and span.set_id != self.set_id:
            raise Refused(f"{destination.name} belongs to another set; use another tape")
        self._ask_aid(destination)
        # A tape that was copied to another cartridge is stood for by one with its number.
        has_all = self._members.keys() >= set(range(1, destination.description.span_number or 0))
        if unknown := span and not has_all and set(span.previous) - self._accounted_for:
            raise Refused(
                f"{destination.name} follows {count(len(unknown), 'tape')} that the finding aid "
                "does not know, so it would repeat their files; track them, or if they are gone "
                f"for good, run sirf track --accept {destination.name}"
            )
        here = set(destination.contents.version_ids())
        space, sharing = destination.medium.space, Versions()
        room = Room.of(destination)
        blank = space and replace(space, free=space.capacity)
        empty = Room(blank, None, xml=room.xml, parity=room.parity)
        self.findings = []
        for entry in self._origin.contents:
            if entry.role in _SHARED_OUT and entry.has_bytes and not entry.is_lost:
                if entry.version_id in here or not self.lacks(entry):
                    continue
                if entry.damage:
                    finding = known_damage(entry)
                    detail = f"it was not copied: {finding.detail}"
                    self.findings.append(replace(finding, detail=detail))
                else:
                    sharing.add(entry)
            elif entry.role in (*_SHARED_OUT, "log", "provenance", "evidence"):
                empty.left -= empty.cost(entry, with_bytes=not entry.is_lost)
                if entry.version_id not in here:
                    room.left -= room.cost(entry, with_bytes=not entry.is_lost)
        self.complete = bool(self._members) and not sharing.names and not span
        if space is None:
            return int(bool(sharing.names))
        groups = list(self._groups(sharing, empty))
        self._share, groups = _fill(groups, room.left)
        self.left = sum(len(keys) for _, keys in groups)
        needed = int(bool(self._share))
        while groups:
            groups, needed = _fill(groups, empty.left)[1], needed + 1
        return needed

    def _ask_aid(self, destination: Container) -> None:
        from sirf_core.aid.database import open_aid

        with open_aid() as aid:
            others = [
                c for c in aid.copies(span_set=self.set_id) if c.place != place_of(destination)
            ]
            if not (destination.catalog_size or destination.store.age_layer):
                _require_clear(others)
            self._members = {copy.span_number or 0: copy.container_id for copy in others}
            self._accounted_for = aid.given_up() | {copy.container_id for copy in others}
            guarded = {
                names.readable(entry.version_id): protected_until(entry)
                for entry in self._origin.contents
                if entry.has_bytes and entry.protection()
            }
            self._held, unguarded = set(), set()
            for copy in (copy for copy in others if not copy.alert):
                for key, until in aid.good_holdings(copy):
                    self._held.add(key)
                    if until < guarded.get(key, ""):
                        unguarded.add(copy.label)
        self.notes = []
        if unguarded:
            self.notes.append(
                "these tapes lack a hold or retention that the source has, until this command is "
                f"run on each: {some_of(sorted(unguarded), 20)}"
            )

    def _groups(self, sharing: Versions, empty: Room) -> Iterable[_Group]:
        """Yield what should stay together: the versions of a name, if one tape can take them."""
        for versions in sharing:
            costs = [empty.cost(e, packed=self._pack and packable(e)) for e in versions]
            if sum(costs) <= empty.left:
                yield sum(costs), [entry.version_id for entry in versions]
                continue
            for entry, cost in zip(versions, costs, strict=True):
                if cost > empty.left:
                    raise Refused(
                        f"{entry.name} ({format_size(entry.size or 0)}) is larger than the room on "
                        f"an empty cartridge ({format_size(max(empty.left, 0))}); nothing was "
                        "written"
                    )
                yield cost, [entry.version_id]

    def lacks(self, entry: Entry) -> bool:
        """Say whether the rest of the set leaves an object to this tape or a later one."""
        return entry.role not in _SHARED_OUT or names.readable(entry.version_id) not in self._held

    def wants(self, entry: Entry) -> bool:
        """The same, without what is known to be damaged, which must keep nothing off a tape."""
        return self.lacks(entry) and not (entry.role in _SHARED_OUT and entry.condition)

    def takes(self, entry: Entry) -> bool:
        return self._share is None or entry.version_id in self._share

    def join(self, destination: Container, result: Result) -> bool:
        """Give a tape its place in the set. Say whether it had none yet."""
        storage = destination.description.storage
        new = storage.span is None
        previous = [self._members[number] for number in sorted(self._members)]
        number = max(self._members, default=0) + 1
        storage.span = storage.span or SpanInformation(self.set_id, str(number), previous)
        if new and number == 1:
            result.notes.append(
                "this starts a new set; the finding aid knows no earlier tape of it"
            )
        return new


def _require_clear(tapes: Iterable[Copy]) -> None:
    if tape := next((tape for tape in tapes if tape.recipients and not tape.is_emptied), None):
        again = " ".join(f"--encrypt-to {recipient}" for recipient in tape.recipients.split())
        raise Refused(
            f"{tape.label} of this set is encrypted; give {again} for this tape too, or start a "
            "clear set with --set NAME"
        )


def stand_in(origin: Container, destination: Container) -> None:
    """Have a new copy of one tape of a set show that it is no whole collection either.

    A cartridge takes that tape's place in the set. Anything else becomes a set of its own, until
    ``settle`` finds it whole.
    """
    span, storage = origin.description.storage.span, destination.description.storage
    if span and destination.medium.cartridge and not _is_gathering(origin):
        storage.span = span
    elif span:
        storage.span = SpanInformation(_own_set(destination), "1", [])


def settle(writer: Writer, result: Result) -> None:
    """Say what a container that gathers a set still lacks, or end its being a set."""
    container = writer.container
    if not _is_gathering(container):
        return
    from sirf_core.aid.database import open_aid

    here = container.contents.version_ids()
    lacking = {e.name for e in heard_of(container, result) if e.version_id not in here}
    with trouble_is_a_warning(), open_aid() as aid:  # which knows of what came after these tapes
        known = aid.files_on(aid.sets_of(container.description.collection_id))
        lacking.update(
            names.from_bytes(f.name) for f in known if not f.removed and f.version_id not in here
        )
    if lacking:
        result.notes.append(
            f"{container.name} has yet to get {count(len(lacking), 'name')} from other tapes of "
            f"the set: {some_of(sorted(lacking))}"
        )
    elif not result.findings:
        container.description.storage.span = None
        event = new_event("modification", "now holds all that its set of tapes did")
        writer.commit(Change(event, EntryMap()), described=True)


def _own_set(container: Container) -> str:
    return f"{container.description.collection_id}#{container.description.id}"


def _is_gathering(container: Container) -> bool:
    span = container.description.storage.span
    return span is not None and span.set_id == _own_set(container)


def _fill(groups: list[_Group], room: int) -> tuple[set[str], list[_Group]]:
    """Take groups in name order, passing over those that do not fit."""
    taken: set[str] = set()
    left = []
    for cost, keys in groups:
        if cost <= room:
            room -= cost
            taken.update(keys)
        else:
            left.append((cost, keys))
    return taken, left
