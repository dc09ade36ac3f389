"""What the commands that protect and remove share: their choice of entries, and questions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.manifests import composites_named, read_parts
from sirf_core.container.records import Change
from sirf_core.container.sharing import other_names
from sirf_core.container.versions import Selection, Versions, as_list, pick
from sirf_core.container.writer import Writer
from sirf_core.errors import Refused, Removed, UnknownVersion
from sirf_core.model import names as naming
from sirf_core.model import times
from sirf_core.model.counts import Counts
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.results import ChangeResult
from sirf_core.units import format_size

Confirm = Callable[[str], bool]


def ask(confirm: Confirm | None, question: str) -> None:
    if confirm and not confirm(question):
        raise Refused("the answer was no, so nothing was changed")


def checked_text(text: str, what: str) -> str:
    if not text.strip():
        raise Refused(f"{what} must not be empty")
    if naming.NOT_XML.search(text) or len(text) > 10_000:
        raise Refused(f"{what} must be plain text of at most 10,000 characters")
    return text


def every_version(
    container: Container, names: Sequence[str] | str, version: int | None, *, patterns: bool
) -> EntryMap:
    """Return all versions of these names, tombstones too, with the manifests of composites.

    ``version`` takes that one of each name, and of a composite all that that version lists. The
    entries have the numbers they were given, not those that a fork may have raised them to.
    """
    chosen = _chosen(container, names, version, patterns)
    tops = sorted({entry.name.partition("/")[0] for entry in chosen})
    for entry in container.contents.find(tops):
        if entry.version_id in chosen.ids and chosen[entry.version_id].version != entry.version:
            chosen.put(entry)
    return chosen


def _chosen(
    container: Container, names: Sequence[str] | str, version: int | None, patterns: bool
) -> EntryMap:
    wanted, chosen = as_names(names), EntryMap()
    composites = composites_named(container, wanted) if version is not None else {}
    for manifests in composites.values():
        manifest = next((e for e in manifests if e.version == version), None)
        manifest = manifest or pick(manifests, version)  # which says what there is
        chosen.put(manifest)
        parts = (
            set() if manifest.removed else {p.version_id for p in read_parts(container, manifest)}
        )
        for found in Selection(container, [manifest.name], patterns=False):
            for entry in found:
                # What was removed with a manifest has the same tombstone.
                if entry.version_id in parts or (
                    entry.removed and entry.removed == manifest.removed
                ):
                    chosen.put(entry)
    if not (rest := [text for text in wanted if text not in composites]):
        return chosen
    selection = Selection(container, rest, patterns=patterns)
    selection.require_all()
    for entry in (e for found in selection for e in found if version in (None, e.version)):
        chosen.put(entry)
    if not chosen:
        pick(next(iter(selection)), version)
        raise UnknownVersion(f"there is no version {version}")
    whole = selection.versions.names - selection.only.keys() if version is None else set()
    tops = sorted({name.partition("/")[0] for name in whole})
    held = Versions(
        e for e in container.contents.find(tops) if e.role == "manifest" and e.name in whole
    )
    for manifest in (entry for versions in held for entry in versions):
        chosen.put(manifest)
    return chosen


def as_names(names: Sequence[str] | str) -> Sequence[str]:
    found = as_list(names)
    if not found or not all(found):
        raise Refused("give at least one name; for everything, give the pattern '*'")
    return found


def live_versions(writer: Writer, names: Sequence[str] | str, version: int | None) -> EntryMap:
    chosen = every_version(writer.container, names, version, patterns=True)
    live = EntryMap(entry for entry in chosen if entry.role == "content" and not entry.removed)
    if not live:
        raise Removed(f"{next(iter(chosen)).name} has been removed; only its tombstone is left")
    for other, _ in list(other_names(writer.container, live)):  # a moved file is still one file
        live.put(other)
    return live


def with_manifests(writer: Writer, chosen: EntryMap) -> Iterator[Entry]:
    """Yield these entries, and the manifests of the composites whose folders are among them."""
    yield from chosen
    folders = {entry.name for entry in chosen if entry.kind == "folder"}
    tops = sorted({name.partition("/")[0] for name in folders})
    for entry in writer.container.contents.find(tops) if tops else ():
        if entry.role == "manifest" and entry.name in folders:
            yield entry


def states_for_policy(lock: bool) -> tuple[State, ...]:
    """A finalized container takes no new policy, but the store can enforce one that it has."""
    return (State.ACTIVE, State.FINALIZED) if lock else (State.ACTIVE,)


def require_changeable(writer: Writer, changed: EntryMap) -> None:
    if changed and writer.container.state is State.FINALIZED:
        raise Refused(
            f"{writer.container.name} is finalized, so --lock can only enforce a hold that it has, "
            "or a retention up to the date that sirf ls --json shows, given with --until"
        )


def commit_policy(writer: Writer, detail: str, changed: EntryMap, result: ChangeResult) -> None:
    if not changed:
        return
    counts = Counts.of(changed)
    writer.commit(Change(new_event("policy assignment", f"{detail} ({counts})"), changed))
    result.changed, result.changed_by_kind = len(changed), counts


def summary(entries: EntryMap) -> str:
    size = format_size(sum(entry.size or 0 for entry in entries))
    names = {entry.name for entry in entries}
    about = f"{next(iter(names))}, {size}" if len(names) == 1 else size
    return f"{Counts.of(entries)} ({about})"


def ask_if_very_long(confirm: Confirm | None, what: str, end: str) -> None:
    if end > (times.after_period(times.now(), "25y") or ""):
        until = times.FOREVER if end == times.FOREVER else f"until {end}"
        ask(confirm, f"Retain {what} {until}? This can never be shortened.")
