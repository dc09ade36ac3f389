"""Entries and history without internal notes, for someone outside.

Each value is built anew from the fields that are known to be fit to hand over, so a field that is
added later stays inside until it is named here. No text is searched or edited.
"""

from __future__ import annotations

import posixpath

from msgspec.structs import replace

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import History, Link, LogEvent
from sirf_core.container.versions import as_name
from sirf_core.model import names
from sirf_core.model.entry import Entry, Relation
from sirf_core.model.events import SOFTWARE
from sirf_core.spill import Keys

WITHHELD = "withheld"

_BLANK = Entry(version_id="", logical_id="", name="")
_OF_ANY_VERSION = (
    *("version_id", "logical_id", "parent_id", "version", "kind", "role", "created"),
    *("size", "digests", "media_type", "format_id", "packaging"),
)
_OF_A_NAME = (
    *("name", "mtime_ns", "mode", "extensions", "retain_until"),
    *("stored_as", "offset", "condition"),
)
_OF_AN_EVENT = ("id", "time", "type", "type_uri", "outcome", "container", "commit")


class Withholding:
    def __init__(self, container: Container, given: EntryMap) -> None:
        """Only the names of the ``given`` entries, and of the folders that hold them, are told."""
        self._container, self._names = container, Keys()
        self._objects = Keys(entry.logical_id for entry in given)
        self._is_kept_back: dict[str, bool] = {}
        for entry in given:
            for name in (entry.name, *names.ancestors(entry.name)):
                if name in self._names:
                    break
                self._names.add(name)

    def entry(self, entry: Entry) -> Entry:
        """A version from before a file was moved keeps its place in the history, but no name."""
        is_named = entry.name in self._names
        fields = (*_OF_ANY_VERSION, *(_OF_A_NAME if is_named else ()))
        shown = replace(_BLANK, **{field: getattr(entry, field) for field in fields})
        # A checksum list goes by its path on the machine that it was read on.
        shown.originators = tuple((algorithm, WITHHELD) for algorithm, _ in entry.originators)
        if is_named:
            shown.identifiers = tuple(item for item in entry.identifiers if item.scope != "name")
            shown.relations = tuple(filter(self._may_tell, entry.relations))
            shown.target = entry.target if self._leads_within(entry) else None
        return shown

    def _may_tell(self, relation: Relation) -> bool:
        """A relation to a file that was not stored yet goes by that file's name."""
        if relation.type == "internal" or (name := as_name(relation.value)) in self._names:
            return True
        if name not in self._is_kept_back:
            found = self._container.contents.find((), [name])
            self._is_kept_back[name] = any(entry.name == name for entry in found)
        return not self._is_kept_back[name]

    def _leads_within(self, link: Entry) -> bool:
        if not link.target or link.target.startswith("/"):
            return False
        place = posixpath.dirname(link.name)
        for part in link.target.split("/"):
            place = posixpath.normpath(posixpath.join(place, part))
            if place != "." and place not in self._names:
                return False
        return True

    def history(self, history: History) -> History:
        """Leave out other files' versions and events, and all free text and people of the rest."""
        shown = History(container=history.container)
        shown.versions = [
            self.entry(entry)
            for entry in history.versions
            if entry.name in self._names or entry.logical_id in self._objects
        ]
        versions = {entry.version_id: entry for entry in shown.versions}
        for event in history.events:
            links = [
                Link(entry.name, entry.version, entry.version_id, role=link.role)
                for link in event.objects
                if (entry := versions.get(link.version_id))
            ]
            if links or not event.objects:
                # A validator is named by the server that it ran on.
                agents = [agent for agent in event.agents if agent.role == SOFTWARE.role]
                facts = {field: getattr(event, field) for field in _OF_AN_EVENT}
                shown.events.append(
                    LogEvent(**facts, detail="", request="", agents=agents, objects=links)
                )
        return shown
