"""Entries by name and version, and the choice of them by what a person typed."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from msgspec.structs import replace

from sirf_core import spill
from sirf_core.container.container import Container
from sirf_core.container.entry_map import Shelf
from sirf_core.errors import NotFound, Removed, UnknownVersion
from sirf_core.model import names
from sirf_core.model.entry import Entry, same_object
from sirf_core.results import Named

_NUMBERED = ("content", "manifest")


class Versions:
    """The versions of each name. Iterating yields them a name at a time, in name order."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._shelf = Shelf()
        self.names = spill.Keys()
        self._last = spill.numbers()  # by name, the ticket that came last
        self._before = spill.numbers()  # by ticket, the one before it of that name, or itself
        for entry in entries:
            self.add(entry)

    def add(self, entry: Entry) -> None:
        ticket, number = self._shelf.put(entry), self.names.enter(entry.name)
        if number == len(self._last):
            self._last.append(ticket)
        self._before.append(self._last[number])
        self._last[number] = ticket

    def _tickets(self, number: int | None) -> list[int]:
        if number is None:
            return []
        tickets = [self._last[number]]
        while (earlier := self._before[tickets[-1]]) != tickets[-1]:
            tickets.append(earlier)
        return tickets

    def _stored(self, number: int | None) -> list[Entry]:
        entries = list(map(self._shelf.get, self._tickets(number)))
        if len(entries) < 2:
            return entries
        found = {entry.version_id: entry for entry in reversed(entries)}
        return sorted(found.values(), key=lambda e: (e.version, e.created or "", e.version_id))

    def stored(self, name: str) -> list[Entry]:
        """Return a name's entries, oldest first, with the version numbers they were given."""
        return self._stored(self.names.number(name))

    def of(self, name: str) -> list[Entry]:
        """Return a name's entries, oldest first, each with a number of its own.

        Writers that did not see each other may have given two versions one number.
        """
        return _renumbered(self.stored(name))

    def rivals(self, name: str) -> list[Entry]:
        """Return the other side of a fork: the versions that the latest did not grow from."""
        if len(self._tickets(self.names.number(name))) < 2:
            return []
        return [entry for role in _NUMBERED for entry in self._fork(name, role)[1]]

    def _fork(self, name: str, role: str) -> tuple[Entry | None, list[Entry]]:
        """A version that kept its number was made with all before it in view, and settles them."""
        given = {entry.version_id: entry.version for entry in self.stored(name)}
        versions = [entry for entry in self.of(name) if entry.role == role]
        if (newest := latest(versions)) is None:
            return None, []
        others, wanted = [], newest.version_id
        for entry in reversed(versions[: versions.index(newest) + 1]):
            if entry.version_id != wanted:
                others.append(entry)
            elif entry.version == given[wanted]:
                break
            else:
                wanted = entry.parent_id or ""
        return newest, [
            e for e in reversed(others) if not e.removed and not same_content(e, newest)
        ]

    def fork(self, name: str) -> str | None:
        """Describe a name's fork, if it has one."""
        if not (rivals := self.rivals(name)):
            return None
        newest, rivals = self._fork(name, rivals[0].role)
        assert newest is not None
        what = f"the composite {name}" if newest.role == "manifest" else name
        numbers = ", ".join(f"v{entry.version}" for entry in rivals)
        return (
            f"{what} has a fork: v{newest.version} counts as the latest, but was made without "
            f"sight of {numbers}. To settle it, add the right one again"
        )

    def as_stored(self, entry: Entry) -> Entry:
        """Return one of these entries with the number it was given, as a record must have it."""
        if len(self._tickets(self.names.number(entry.name))) < 2:
            return entry
        given = next(e for e in self.stored(entry.name) if e.version_id == entry.version_id)
        return replace(entry, version=given.version)

    def __iter__(self) -> Iterator[list[Entry]]:
        by_name = spill.ordered(zip(self.names, self.names.numbers(), strict=True))
        return (_renumbered(self._stored(number)) for _, number in by_name)


def _renumbered(found: list[Entry]) -> list[Entry]:
    if len(found) < 2:
        return found
    # A composite and its folder share a name, and each counts its own versions.
    last: dict[str, int] = {}
    for index, entry in enumerate(found):
        number = last[entry.role] = next_number(last.get(entry.role), entry.version)
        if number != entry.version and entry.role in _NUMBERED:
            found[index] = replace(entry, version=number)
    return found


def as_name(typed: str) -> str:
    return names.from_os(typed.removeprefix("./").rstrip("/") or typed)


def as_list(names: Sequence[str] | str) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def next_number(before: int | None, given: int) -> int:
    """Return the number by which a version goes, after one that goes by ``before``."""
    return given if before is None else max(given, before + 1)


def same_content(one: Entry, other: Entry) -> bool:
    """Say whether two versions are known to hold the same."""
    if (one.kind, one.target) != (other.kind, other.target):
        return False
    common = one.digests.keys() & other.digests.keys()
    return one.kind != "file" or (bool(common) and same_object(one, other))


def latest(versions: Sequence[Entry]) -> Entry | None:
    """Return the newest version that has not been removed."""
    return next((entry for entry in reversed(versions) if not entry.removed), None)


def pick(versions: Sequence[Entry], number: int | None, *, removed: bool = False) -> Entry:
    """Return one version, by number or the latest, or say why there is none.

    With ``removed``, a tombstone will do.
    """
    name = versions[0].name
    if number is None:
        entry = latest(versions) or versions[-1]
    elif found := [entry for entry in versions if entry.version == number]:
        entry = found[0]
    else:
        there = ", ".join(str(entry.version) for entry in versions)
        raise UnknownVersion(f"{name} has no version {number}; it has {there}")
    if entry.removed and not removed:
        gone = entry.removed
        raise Removed(f"{name} was removed on {gone.time} by {gone.agent}: {gone.reason}")
    return entry


def numbered(container: Container, entries: Iterable[Entry]) -> list[Named]:
    """Return entries by the numbers that a container's commands know them by, in name order."""
    ids, wanted = set(), set()
    for entry in entries:
        ids.add(entry.version_id)
        wanted.add(entry.name)
    found = container.contents.find(sorted(wanted)) if wanted else ()
    versions = Versions(entry for entry in found if entry.name in wanted)
    return [
        Named(e.name, e.version, e.version_id, "composite" if e.role == "manifest" else e.kind)
        for some in versions
        for e in some
        if e.version_id in ids
    ]


class Selection:
    """What some names, folders, patterns or identifiers pick out of a container.

    Each is tried as an exact name, then as an identifier, then as a name in another Unicode form
    if only one fits, and last as a shell pattern. A folder stands for all beneath it.
    """

    def __init__(
        self,
        container: Container,
        wanted: Sequence[str] = (),
        *,
        roles: Collection[str] | None = ("content",),
        patterns: bool = True,
    ) -> None:
        self._container, self._roles = container, roles
        self.versions = Versions()
        self.only: dict[str, set[str]] = {}
        """For a name that was picked by a version's identifier, the versions that were."""
        self.unmatched = list(map(as_name, wanted))
        if not wanted:
            self.versions = Versions(self._entries(None))
            return
        self._by_name(self.unmatched, {})
        if self.unmatched:
            self._by_identifier()
        if self.unmatched:
            self._by_normal_form()
        if patterns and self.unmatched:
            self._by_pattern()

    def require_all(self) -> None:
        if self.unmatched:
            advice = "sirf ls shows what it holds"
            if number := self._container.description.span_number:
                advice = f"it is tape {number} of a set, and sirf find says which tape has a name"
            raise NotFound(
                f"{self._container.name} holds nothing named {self.unmatched[0]}; {advice}"
            )

    def __iter__(self) -> Iterator[list[Entry]]:
        """Yield the picked versions of each name, in name order."""
        for versions in self.versions:
            only = self.only.get(versions[0].name)
            yield versions if only is None else [e for e in versions if e.version_id in only]

    def _entries(self, starting: Sequence[str] | None) -> Iterator[Entry]:
        found = self._container.contents.find(starting)
        return found if self._roles is None else (e for e in found if e.role in self._roles)

    def _by_name(self, wanted: Sequence[str], typed_as: dict[str, str]) -> None:
        sought = set(wanted)
        self._take(
            wanted, lambda name: sought.intersection((name, *names.ancestors(name))), typed_as
        )

    def _take(
        self,
        starting: Sequence[str] | None,
        matches: Callable[[str], Collection[str]],
        typed_as: dict[str, str],
    ) -> None:
        matched: set[str] = set()
        for entry in self._entries(starting):
            if hits := matches(entry.name):
                matched.update(typed_as.get(hit, hit) for hit in hits)
                self.versions.add(entry)
        self.unmatched = [text for text in self.unmatched if text not in matched]

    def _by_identifier(self) -> None:
        sought, found, whole = set(self.unmatched), set[str](), set(self.versions.names)
        objects, picked = dict[str, set[str]](), set[str]()
        for entry in self._entries(self.unmatched):
            of_version = {i.value for i in entry.identifiers if i.scope == "version"}
            of_object = {i.value for i in entry.identifiers if i.scope != "version"}
            for text in sought & {entry.version_id, entry.logical_id, *of_version, *of_object}:
                found.add(text)
                picked.add(entry.name)
                if text == entry.version_id or text in of_version:
                    self.only.setdefault(entry.name, set()).add(entry.version_id)
                else:
                    objects.setdefault(entry.name, set()).add(entry.logical_id)
        if found:
            self._by_name(sorted(picked), {})
            self.unmatched = [text for text in self.unmatched if text not in found]
        for name, logical_ids in objects.items():
            versions = self.versions.stored(name)
            ids = {entry.version_id for entry in versions if entry.logical_id in logical_ids}
            # After a move, one name may have been that of several files.
            if len(ids) < len(versions) and versions[0].kind == "file":
                self.only.setdefault(name, set()).update(ids)
            else:
                whole.add(name)
        self.only = {name: ids for name, ids in self.only.items() if name not in whole}

    def _by_normal_form(self) -> None:
        fits: dict[str, set[str]] = {
            names.normal(text): set() for text in self.unmatched if not text.isascii()
        }
        for entry in self._entries(None) if fits else ():
            if not entry.name.isascii() and names.normal(entry.name) in fits:
                fits[names.normal(entry.name)].add(entry.name)
        typed_as = {
            next(iter(found)): text
            for text in self.unmatched
            if len(found := fits.get(names.normal(text), set())) == 1
        }
        if typed_as:
            self._by_name(list(typed_as), typed_as)

    def _by_pattern(self) -> None:
        tests = {
            text: re.compile(fnmatch.translate(text)).match
            for text in self.unmatched
            if set(text) & set("*?[")
        }
        if tests:
            self._take(None, lambda name: [text for text, test in tests.items() if test(name)], {})
