"""The one version of one file that a name or an identifier stands for."""

from __future__ import annotations

from sirf_core.container.container import Container
from sirf_core.container.versions import Selection, pick
from sirf_core.errors import Refused
from sirf_core.model.entry import OWN_ROLES, Entry


def _under_its_last_name(found: list[list[Entry]], text: str, advice: str) -> list[Entry]:
    every = [entry for versions in found for entry in versions]
    if len({entry.logical_id for entry in every}) > 1 or not any(e.moved_from for e in every):
        raise Refused(f"{text} is not one file; {advice}")
    parents = {entry.parent_id for entry in every if not entry.removed}
    return max(found, key=lambda some: (not some[-1].removed, some[-1].version_id not in parents))


def one_file(
    container: Container, name: str, version: int | None, *, advice: str, removed: bool = False
) -> Entry:
    """``advice`` is for someone who has named a folder or a link."""
    selection = Selection(container, [name], patterns=False)
    if selection.unmatched:
        selection = Selection(container, [name], roles=OWN_ROLES, patterns=False)
    if selection.unmatched:
        container.require_sound()
        selection.require_all()
    versions = next(iter(selection))
    if len(selection.versions.names) > 1 and versions[0].name != name:
        versions = _under_its_last_name(list(selection), name, advice)
    entry = pick(versions, version, removed=removed)
    if entry.kind != "file":
        raise Refused(f"{entry.name} is a {entry.kind}, not a file; {advice}")
    return entry
