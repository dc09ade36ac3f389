"""Which entries may get a tombstone. This only reads, and what is in doubt stays."""

from __future__ import annotations

from collections.abc import Iterable

from msgspec import Struct

from sirf_core.container import locks
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.erasure import require_certain
from sirf_core.container.examining import examine
from sirf_core.container.manifests import read_parts
from sirf_core.container.sharing import other_names
from sirf_core.errors import Damaged, Unreachable
from sirf_core.model import names
from sirf_core.model.entry import Entry


class Removal(Struct):
    entries: EntryMap
    """Those that may go, with any manifest that must go with them."""
    objections: dict[str, str] = {}
    """Why each of the others may not."""


def plan_removal(
    container: Container,
    chosen: EntryMap,
    *,
    break_composites: bool = False,
    awaited: Awaited | None = None,
) -> Removal:
    """Decide which of the chosen entries may be removed."""
    require_certain(container)
    removal = Removal(EntryMap(entry for entry in chosen if not entry.removed))
    _spare_protected(container, removal)
    _spare_locked(container, removal)
    if awaited:
        _spare_for_awaited(removal, awaited)
    _spare_parts(container, removal, break_composites)
    _spare_last_good_bytes(container, removal)
    return removal


def _object(removal: Removal, version_id: str, why: str) -> None:
    removal.entries.ids.remove(version_id)
    removal.objections[version_id] = why


def _spare_protected(container: Container, removal: Removal) -> None:
    manifests = {entry.name for entry in removal.entries if entry.role == "manifest"}
    folders = container.contents.find(sorted(manifests)) if manifests else ()
    # A composite is protected through its folder, which is what a hold is placed on.
    guarded = {
        folder.name: why
        for folder in folders
        if folder.name in manifests and not folder.removed and (why := folder.protection())
    }
    for entry in map(removal.entries.__getitem__, list(removal.entries.ids)):
        why = entry.protection() or (guarded.get(entry.name) if entry.role == "manifest" else None)
        if why:
            _object(removal, entry.version_id, why)
    # It may have been protected in a copy that had not yet heard of its move.
    for other, entry in list(other_names(container, removal.entries)):
        if (why := other.protection()) and entry.version_id in removal.entries.ids:
            _object(removal, entry.version_id, f"it is the same file as {other.name}, and {why}")


def _spare_locked(container: Container, removal: Removal) -> None:
    """Ask first, since some stores answer a deletion by hiding the object and keeping it."""
    locked = locks.locked(container.store, (e.key for e in removal.entries if e.has_bytes))
    for entry in list(removal.entries) if locked else ():
        if entry.has_bytes and (protection := locked.get(entry.key)):
            what = "it" if entry.offset is None else "its pack"
            _object(removal, entry.version_id, f"the store refuses, since {what} is {protection}")


class Awaited:
    """Versions that should be in a container, and could not be brought to it.

    A file that was renamed or replaced stays until its successor is safely there.
    """

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._names: dict[object, str] = {}
        for entry in entries:
            self.add(entry)

    def add(self, entry: Entry) -> None:
        self._names.update(dict.fromkeys((entry.name, *entry.digests.items()), entry.name))

    def successor_of(self, entry: Entry) -> str | None:
        """Return the name of one that has this entry's name or bytes."""
        marks = (entry.name, *entry.digests.items()) if self._names else ()
        return next((self._names[mark] for mark in marks if mark in self._names), None)


def _spare_for_awaited(removal: Removal, awaited: Awaited) -> None:
    for entry in map(removal.entries.__getitem__, list(removal.entries.ids)):
        if name := awaited.successor_of(entry):
            other = (
                "another version of it" if name == entry.name else f"{name}, with the same bytes,"
            )
            _object(
                removal, entry.version_id, f"it stays until {other} has been copied and read back"
            )


def _spare_parts(container: Container, removal: Removal, break_composites: bool) -> None:
    doomed = removal.entries
    above = {folder for entry in doomed for folder in (entry.name, *names.ancestors(entry.name))}
    found = container.contents.find((), ["manifest"])
    staying = [
        entry
        for entry in found
        if entry.role == "manifest" and entry.name in above and not entry.removed
        if entry.version_id not in doomed.ids
    ]
    for manifest in staying:
        why = (
            f"it is part of the composite {manifest.name}; remove all of it, or give "
            "--break-composites to remove its manifest and keep the other parts"
        )
        try:
            parts = [
                p.version_id for p in read_parts(container, manifest) if p.version_id in doomed.ids
            ]
        except (Damaged, Unreachable) as error:
            beneath = f"{manifest.name}/"
            parts = [e.version_id for e in doomed if f"{e.name}/".startswith(beneath)]
            why = f"it may be part of a composite, and {error}; mend that with sirf repair"
        if parts and break_composites and manifest.version_id not in removal.objections:
            doomed.put(manifest)
        else:
            for key in parts:
                _object(removal, key, why)


def _spare_last_good_bytes(container: Container, removal: Removal) -> None:
    """Keep a file that alone could mend a damaged one with the same bytes."""
    doomed = removal.entries
    files: dict[tuple[str, str], list[str]] = {}
    for entry in doomed:
        for item in entry.digests.items() if entry.has_bytes and entry.size != 0 else ():
            files.setdefault(item, []).append(entry.version_id)
    twins: dict[str, list[Entry]] = {}
    for entry in container.contents.find([value for _, value in files]) if files else ():
        if entry.has_bytes and entry.version_id not in doomed.ids:
            for key in {key for item in entry.digests.items() for key in files.get(item, ())}:
                twins.setdefault(key, []).append(entry)
    verdicts: dict[str, bool] = {}

    def is_hurt(entry: Entry) -> bool:
        if entry.version_id not in verdicts:
            verdicts[entry.version_id] = _is_hurt(container, entry)
        return verdicts[entry.version_id]

    for key, staying in twins.items():
        if all(map(is_hurt, staying)) and not is_hurt(doomed[key]):
            why = (
                f"it has the last good bytes of {staying[0].name}, which is damaged or missing; "
                "run sirf repair first"
            )
            _object(removal, key, why)


def _is_hurt(container: Container, entry: Entry) -> bool:
    finding = examine(container, entry)
    if finding is None:
        return False
    container.notice([finding])
    return bool(finding.condition or entry.condition)
