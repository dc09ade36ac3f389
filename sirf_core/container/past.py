"""The tree as it stood at some time.

An ``add`` leaves the container's latest entries as it found its source. So the records up to that
add, in whichever copy it was made, say what it saw, and every later copy has those records.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing

from msgspec.structs import replace

from sirf_core.container import layout
from sirf_core.container.container import Container, record_fault
from sirf_core.container.contents import Contents
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import read_records
from sirf_core.container.points import Point, PointFinder
from sirf_core.container.records import Header
from sirf_core.container.versions import Selection, Versions, latest
from sirf_core.errors import NotFound, Refused
from sirf_core.model import names, times
from sirf_core.model.counts import Counts
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Result
from sirf_core.spill import Keys
from sirf_core.units import some_of


class _View(Container):
    @property
    def name(self) -> str:
        return f"{super().name}, at that time,"


def as_it_stood(
    container: Container, moment: str | None, result: Result, wanted: Sequence[str] = ()
) -> Container:
    """Return a view for reading, with one version of each name; without a moment, all of it.

    What the container should have of the ``wanted`` part of that tree, and lacks, is a finding.
    """
    if moment is None:
        return container
    tree = tree_at(container, moment, result)
    view, lacking = as_stored_here(container, tree, result)
    elsewhere = () if container.description.span_number else lacking
    for (entry,) in Selection(holding(container, elsewhere), wanted):
        detail = "it was there then, but was never copied to this container"
        result.findings.append(Finding(entry.name, entry.version_id, "failed", detail))
    return view


def holding(like: Container, entries: Iterable[Entry]) -> Container:
    """Return a view of a container that has only these entries."""
    view = _View(like.store, like.medium, like.magic)
    view.description = like.description
    for entry in entries:
        view.contents.put(entry)
    return view


def tree_at(container: Container, moment: str, result: Result) -> EntryMap:
    """Return the version that each name had, with the time and mode that it had."""
    points, builds_on = _survey(container, gaps := Result())
    # The catalog has the present too, but not what other tapes of a set have.
    if (
        moment == times.NOW
        and (gaps.findings or not points)
        and not container.description.span_number
    ):
        if gaps.findings:
            result.notes.append("a commit record is lost, so this is the catalog's present tree")
        return EntryMap(present(Versions(e for e in container.contents if e.role == "content")))
    if not container.description.last_commits:
        raise Refused(f"{container.name} has no history, so only --as-of now can be given")
    result.findings += gaps.findings
    chosen = _last_for_each_name(point for point in points if point.time <= moment)
    if not chosen:
        since = f"the first was at {shown(min(p.time for p in points))}" if points else "or since"
        raise NotFound(f"{container.name} knows of no add until {shown(moment)}; {since}")
    result.notes += _caveats(chosen)
    versions = Versions(_replayed(container, chosen, builds_on, result))
    for entry in _of_no_add(container, points, moment):
        versions.add(entry)
    return EntryMap(present(versions))


def _of_no_add(container: Container, points: Sequence[Point], moment: str) -> Iterator[Entry]:
    """What was copied from other software's containers, or recovered, can only go by its date."""
    looked_at = {name for point in points for name in point.names}
    for entry in container.contents:
        is_due = entry.role == "content" and (entry.created or "")[:19] <= moment[:19]
        if is_due and looked_at.isdisjoint((entry.name, *names.ancestors(entry.name))):
            yield entry


def _survey(container: Container, result: Result) -> tuple[list[Point], dict[str, list[str]]]:
    """Return the points, and for each readable record those that it builds on."""
    finder, headers, trouble = PointFinder(), dict[str, Header](), Result()
    for record, _ in read_records(container, trouble):
        with closing(record):
            finder.read(record, record.items())
            headers[record.version_id] = record.header
    builds_on = {key: header.previous for key, header in headers.items()}
    gaps = {f.version_id or "": f for f in trouble.findings}
    for key, header in headers.items():
        for lost in [earlier for earlier in header.previous if earlier not in headers]:
            gaps.setdefault(lost, replace(record_fault(lost), status="unchecked"))
            # What that one built on is not known, but it was of the same container.
            builds_on[key] = [
                other
                for other, its in headers.items()
                if its.container == header.container and its.sequence < header.sequence
            ]
    for finding in gaps.values():
        detail = f"{finding.detail}; the tree may lack what it recorded"
        result.findings.append(replace(finding, detail=detail))
    return finder.points(), builds_on


def present(versions: Versions) -> Iterator[Entry]:
    """Yield the latest version of each name that has not left the source."""
    not_folders = set[str]()
    for some in versions:
        if (entry := latest(some)) is None or has_left(some):
            continue
        if not_folders and not not_folders.isdisjoint(names.ancestors(entry.name)):
            continue
        if entry.kind != "folder" and any(earlier.kind == "folder" for earlier in some):
            not_folders.add(entry.name)
        yield entry


def has_left(versions: Sequence[Entry]) -> bool:
    """Removing the version that left does not bring an older one back into the source."""
    for entry in reversed(versions):
        if entry.has_left or not entry.removed:
            return entry.has_left
    return False


def as_stored_here(
    container: Container, tree: EntryMap, result: Result
) -> tuple[Container, Iterable[Entry]]:
    """Return a view of what a container has of a tree, and the entries that it never had."""
    view, seen, removed = holding(container, ()), Keys(), []
    counts = Counts()
    for entry in container.contents:
        if (then := tree.get(entry.version_id)) is None:
            continue
        seen.add(entry.version_id)
        if entry.removed:
            removed.append(entry.name)
            counts.add(entry)
        else:
            past = {name: getattr(then, name) for name in ("mtime_ns", "mode", "version")}
            view.contents.put(replace(entry, absences=0, **past))
    if removed:
        result.notes.append(
            f"{counts} of that tree had the bytes removed since: {some_of(sorted(removed))}"
        )
    return view, (entry for entry in tree if entry.version_id not in seen)


def _last_for_each_name(points: Iterable[Point]) -> dict[str, Point]:
    """Return the last point that looked at each name, oldest first."""
    chosen: dict[str, Point] = {}
    for point in points:
        for name in point.names:
            chosen.pop(name, None)
            chosen[name] = point
    rank = {name: number for number, name in enumerate(chosen)}
    return {
        name: point
        for name, point in chosen.items()
        if all(rank.get(folder, -1) < rank[name] for folder in names.ancestors(name))
    }


def _replayed(
    container: Container,
    chosen: Mapping[str, Point],
    builds_on: Mapping[str, list[str]],
    result: Result,
) -> Iterator[Entry]:
    """Yield each entry as the records before its name's point have it."""
    bits = {key: 1 << n for n, key in enumerate({point.record for point in chosen.values()})}
    bit_of = {name: bits[point.record] for name, point in chosen.items()}
    # For each record, the points that build on it.
    known_to = dict(bits)
    for key in sorted(builds_on, key=layout.record_order, reverse=True):
        for earlier in builds_on[key] if key in known_to else ():
            known_to[earlier] = known_to.get(earlier, 0) | known_to[key]
    state = Contents()
    for record, _ in read_records(container, result, only=known_to.keys() & builds_on.keys()):
        with closing(record):
            for item in record.items():
                if isinstance(item, Entry) and item.role == "content":
                    above = (item.name, *names.ancestors(item.name))
                    if next(filter(None, map(bit_of.get, above)), 0) & known_to[record.version_id]:
                        state.put(item)
    return state.changes()


def _caveats(chosen: Mapping[str, Point]) -> Iterator[str]:
    yield f"this is the tree after the add of {shown(max(p.time for p in chosen.values()))}"
    if unfinished := [name for name, point in chosen.items() if not point.finished]:
        yield f"the last add of {some_of(unfinished)} did not finish, so part of it may be older"
    if blind := [name for name, point in chosen.items() if not point.noted_absences]:
        yield (
            f"it is not known which files had left {some_of(blind)} by then, since format 1 and "
            "other software did not note that; all that had been stored is given"
        )


def shown(time: str) -> str:
    return "now" if time == times.NOW else times.to_seconds(time)
