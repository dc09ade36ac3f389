"""Digests that came with the material."""

from __future__ import annotations

from msgspec import Struct

from sirf_core.model.entry import Entry
from sirf_core.results import Finding


class Supplied(Struct, kw_only=True):
    originator: str
    digests: dict[str, dict[str, str]] = {}
    """By the name under which a file will be stored, then by algorithm."""
    packaging: str | None = None
    objection: Finding | None = None
    """A fault to report only if no wrong digest names its cause better."""

    @property
    def detail(self) -> str:
        return f"checked the digests of {len(self.digests)} files against {self.originator}"

    def attach(self, entry: Entry) -> None:
        if entry.kind == "file" and (found := self.digests.get(entry.name)):
            entry.digests = entry.digests | found
            who = dict(entry.originators) | dict.fromkeys(found, self.originator)
            entry.originators = tuple(sorted(who.items()))
