"""Finding where a list's paths lie among the files that are being added."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import product

from msgspec import Struct
from msgspec.structs import replace

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.listed import Listed, algorithm_named
from sirf_core.intake.name_index import NameIndex
from sirf_core.intake.source import Source
from sirf_core.model import names
from sirf_core.results import Result
from sirf_core.units import some_of

_SAMPLE = 300
_SAMPLE_LENGTH = 60_000  # characters in all, since every rule is tried on every path


class Tree:
    """The names in a source."""

    def __init__(self, source: Source) -> None:
        self.sizes: dict[str, int | None] = {}
        self.links: set[str] = set()
        folders, walked = [], Result()
        for entry in source.walk(walked, None):
            if entry.kind == "file":
                self.sizes[entry.name] = entry.size
            elif entry.kind == "link":
                self.links.add(entry.name)
            else:
                folders.append(entry.name)
        self.files, self.folders = NameIndex(self.sizes), NameIndex(folders)
        self._failures = {finding.name: finding.detail for finding in walked.findings}

    def obstacle(self, name: str) -> str | None:
        """Say why the source could not be looked at where a name would be."""
        for at in (name, *names.ancestors(name)) if self._failures else ():
            if detail := self._failures.get(at):
                return detail if at == name else f"it lies in {at}, and of that folder: {detail}"
        return None

    def with_extension(self, item: Listed, folder: str) -> Listed:
        """Return the line of a sidecar, which ``a.md5`` may be of ``a`` or of ``a.tif``."""
        stem = f"{folder}/{item.path}" if folder else item.path
        fitting = [] if stem in self.sizes else self._by_stem.get(stem, [])
        if len(fitting) > 1:
            raise Refused(
                f"{item.where} names no file, and may be for {some_of(sorted(fitting))}; "
                "put the name after the digest"
            )
        return replace(item, path=fitting[0].rpartition("/")[2]) if fitting else item

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name in self.sizes:
            stem, _, extension = name.rpartition(".")
            if "/" not in extension and not algorithm_named(extension):
                found[stem].append(name)
        return found


class Rule(Struct, frozen=True):
    """So many leading folders off each path, and a prefix on."""

    dropped: list[str]
    prefix: str

    def locate(self, item: Listed, index: NameIndex) -> tuple[str, str | None]:
        """Return the name that a line means, and the one in the index that fits it, if any."""
        path = item.path
        if not item.value and self.dropped:  # such lines had no say in the rule
            parts = _parts(path)
            if parts == self.dropped[: len(parts)]:
                return self.prefix, index.in_any_case(self.prefix)
            if parts[: len(self.dropped)] != self.dropped:
                return path, None
        if (exact := self._placed(path, backslashes=False)) in index.files:
            return exact, exact
        # As written first; then without what editors and spreadsheets add, or a line's end took.
        spellings = (path, path.strip(), path + "\r", path.removeprefix("'"), item.alias or path)
        forms = [
            self._placed(spelling, backslashes=backslashes)
            for spelling in dict.fromkeys(spellings)
            for backslashes in ((False, True) if "\\" in path else (False,))
        ]
        for match in (index.in_any_unicode_form, index.in_any_case):
            if file := next(filter(None, map(match, forms)), None):
                return file, file
        return self._placed(path, backslashes=True), None

    def _placed(self, path: str, *, backslashes: bool) -> str:
        parts = _parts(path, backslashes=backslashes)[len(self.dropped) :]
        return "/".join([self.prefix, *parts] if self.prefix else parts)


def find_rule(
    items: Iterable[Listed], prefixes: list[str], tree: Tree, notes: list[str], path: str
) -> Rule:
    """Return the one rule that places the whole list. Of equal ones, the first prefix wins.

    Matching each line by itself could take a file of the same name for one that is absent.
    """
    shared, sample = _survey(items)
    if not sample:
        raise Refused(f"{path} holds no checksums in a form that is known")

    def score(rule: Rule) -> tuple[int, int]:
        places = [rule.locate(item, tree.files) for item in sample]
        hidden = sum(bool(tree.obstacle(meant)) for meant, _ in places)
        return sum(bool(file) for _, file in places), hidden

    strips = range(min(len(shared), limits.DROPPED_FOLDERS) + 1)
    rule = max((Rule(shared[:n], prefix) for n, prefix in product(strips, prefixes)), key=score)
    if rule.dropped and not re.match(r"(file )?([/\\]|[A-Za-z]:)", sample[0].path):
        dropped = "/".join(rule.dropped)
        notes.append(f"the list's {dropped}/ was taken to mean {rule.prefix or '.'}/")
    return rule


def _survey(items: Iterable[Listed]) -> tuple[list[str], list[Listed]]:
    """Return the folders with which every digest's path begins, and lines evenly spaced.

    A line with no digest may be a remark, or the row of the top folder itself.
    """
    shared: list[str] = []
    bare: list[Listed] = []
    sample, stride, number = [], 1, 0
    for item in items:
        if not item.value:
            bare += [item] if len(bare) < _SAMPLE and item.kind == "file" else []
            continue
        if number == 0:
            shared = _parts(item.path)[:-1]
        elif shared:
            folders = _parts(item.path)[:-1]
            while folders[: len(shared)] != shared:
                shared.pop()
        if number % stride == 0:
            sample.append(item)
            if len(sample) > _SAMPLE:
                sample, stride = sample[::2], stride * 2
        number += 1
    sample = sample or bare
    while len(sample) > 1 and sum(len(item.path) for item in sample) > _SAMPLE_LENGTH:
        sample = sample[::2]
    return shared, sample


def _parts(path: str, *, backslashes: bool = True) -> list[str]:
    parts = (path.replace("\\", "/") if backslashes else path).split("/")
    return [part for part in parts if part not in ("", ".")]
