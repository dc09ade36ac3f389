"""Digests that came with the material."""

from __future__ import annotations

from functools import lru_cache

from msgspec import Struct

from sirf_core.model.entry import Entry, union
from sirf_core.results import Finding
from sirf_core.units import some_of

_Originators = tuple[tuple[str, str], ...]


class Supplied(Struct, kw_only=True):
    digests: dict[str, dict[str, str]] = {}
    """By the name under which a file will be stored, then by algorithm."""
    originators: dict[str, _Originators] = {}
    """For the same names, each algorithm with each list that gave its digest."""
    packaging: str | None = None
    objection: Finding | None = None
    """A fault to report only if no wrong digest names its cause better."""

    @property
    def detail(self) -> str:
        lists = sorted({who for pairs in set(self.originators.values()) for _, who in pairs})
        against = some_of(lists) if lists else "an empty manifest"
        return f"checked the digests of {len(self.digests)} files against {against}"

    def take(self, name: str, algorithm: str, value: str, originator: str) -> bool:
        """Note a digest, unless the file has another by that algorithm. Say whether it was."""
        if self.digests.setdefault(name, {}).setdefault(algorithm, value) != value:
            return False
        self.originators[name] = _with(self.originators.get(name, ()), algorithm, originator)
        return True

    def attach(self, entry: Entry) -> None:
        if entry.kind == "file" and (found := self.digests.get(entry.name)):
            before, entry.digests = entry.digests, entry.digests | found
            agreeing = (o for o in entry.originators if before.get(o[0]) == entry.digests.get(o[0]))
            entry.originators = union(tuple(agreeing), self.originators[entry.name])


@lru_cache(256)  # so that the files of a list share one tuple
def _with(known: _Originators, algorithm: str, originator: str) -> _Originators:
    return tuple(sorted({*known, (algorithm, originator)}))
