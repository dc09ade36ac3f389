"""How many files, folders and links an operation concerns, in the words of every message."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import astuple

from sirf_core.model.entry import Entry
from sirf_core.spill import Keys
from sirf_core.units import count


class Counts(Struct):
    """Each version counts once. What a container keeps about itself is never counted."""

    files: int = 0
    folders: int = 0
    links: int = 0
    composites: int = 0
    earlier_versions: int = 0
    """How many of these have a later version among them, where that was looked at."""

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> Counts:
        counts, names = cls(), Keys()
        for entry in entries:
            if entry.role in ("content", "manifest"):
                counts.add(entry)
                names.add(entry.role[0] + entry.name)
        counts.earlier_versions = counts.total - len(names)
        return counts

    def add(self, entry: Entry) -> None:
        if entry.role == "manifest":
            self.composites += 1
        elif entry.role == "content":
            self.files += entry.kind == "file"
            self.folders += entry.kind == "folder"
            self.links += entry.kind == "link"

    @property
    def total(self) -> int:
        return self.files + self.folders + self.links + self.composites

    def __bool__(self) -> bool:
        return self.total > 0

    def __add__(self, other: Counts) -> Counts:
        return Counts(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    def __str__(self) -> str:
        """``70 files, 27 folders``, or ``3 files including 2 earlier versions``."""
        kinds = zip(astuple(self), ("file", "folder", "link", "composite"), strict=False)
        text = ", ".join(count(number, noun) for number, noun in kinds if number) or "0 files"
        if self.earlier_versions:
            text += f" including {count(self.earlier_versions, 'earlier version')}"
        return text


def is_own(entry: Entry) -> bool:
    """What other software stored counts as the user's, whatever its role."""
    return entry.role != "content" and entry.original is None


def with_own_objects(entries: Iterable[Entry]) -> str:
    kinds = Counter(map(is_own, entries))
    return files_and_own(kinds[False], kinds[True])


def files_and_own(files: int, own: int) -> str:
    """Return ``70 files``, ``3 own objects`` or ``70 files and 3 own objects``."""
    parts = [count(n, noun) for n, noun in ((files, "file"), (own, "own object")) if n]
    return " and ".join(parts) or "0 files"
