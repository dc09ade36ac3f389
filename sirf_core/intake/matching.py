"""Holding checksum lists against the files that are being added."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.errors import Refused, from_os_error
from sirf_core.intake import limits
from sirf_core.intake.file_tree import exclusion_test
from sirf_core.intake.list_file import ListFile, open_list
from sirf_core.intake.list_reading import Reading, read_list
from sirf_core.intake.listed import Listed, algorithm_named, is_uncheckable
from sirf_core.intake.placing import Tree
from sirf_core.intake.source import Source
from sirf_core.intake.supplied import Supplied
from sirf_core.intake.unnamed_algorithm import settle
from sirf_core.model import names
from sirf_core.results import Finding, Result

_CHAIN = "ascmhl_chain.xml"
_Roots = Mapping[str, str | os.PathLike[str]]


def supplied_by_lists(
    paths: Sequence[str],
    source: Source,
    roots: _Roots,
    result: Result,
    *,
    algorithm: str | None,
    encoding: str | None,
    exclude: Sequence[str],
) -> tuple[Supplied, list[str]]:
    """Return the digests of all the lists by stored name, and the files that are in none of them.

    A listed file that is absent, or on which two lists disagree, becomes a finding. ``roots``
    gives each top name's local path.
    """
    if algorithm:  # a CRC is no choice for new digests, but a list may have it
        algorithm = digests.known_algorithm(algorithm) or digests.parse_algorithms(algorithm)[0]
    check = limits.within_memory(paths[0], lambda: _Check(source, roots, result, exclude))
    for number, given in enumerate(paths):
        # Where paths fit several folders alike, as many lists as folders go with them in order.
        partner = list(roots)[number] if len(paths) == len(roots) else None
        covers = False
        for path in _lists_at(given):
            with open_list(path, allow_pipe=path == given) as listing:
                take = partial(check.take, listing, partner, algorithm, encoding, path != given)
                covers |= limits.within_memory(path, take)
        if not covers:
            raise Refused(f"{given} gives no digest for any file that is being added")
    return check.supplied, check.unlisted()


def _lists_at(path: str) -> Iterator[str]:
    """A folder stands for its ASC MHL history, or else for the histories and sidecars in it."""

    def fail(error: OSError) -> None:
        raise from_os_error(error, error.filename) from error

    if not os.path.isdir(path):
        yield path
        return
    found = []
    for folder, folders, files in os.walk(path, onerror=fail):
        chains = (os.path.join(folder, _CHAIN), os.path.join(folder, "ascmhl", _CHAIN))
        if chain := next(filter(os.path.isfile, chains), None):
            found.append(chain)
            folders.clear()  # a history takes in those beneath it
        else:
            found += [os.path.join(folder, file) for file in files if _is_list_name(file)]
    if not found:
        raise Refused(
            f"{path} is a folder, and holds no ASC MHL history and no file such as a.tif.md5; "
            "give the list's file"
        )
    yield from sorted(found)


def _is_list_name(name: str) -> bool:
    stem, _, extension = name.lower().rpartition(".")
    is_algorithm = extension != "crc" and (algorithm_named(extension) or is_uncheckable(extension))
    return bool(stem and not name.startswith("._") and (is_algorithm or extension == "sfv"))


class _Check:
    def __init__(
        self, source: Source, roots: _Roots, result: Result, exclude: Sequence[str]
    ) -> None:
        self._source, self._roots, self._result = source, roots, result
        self._tree, self._excluded = Tree(source), exclusion_test(exclude)
        self.supplied = Supplied()
        self._reported: set[str] = set()
        self._own: set[str | None] = set()
        """The lists themselves, and the folders of histories."""

    def unlisted(self) -> list[str]:
        rest = self._tree.sizes.keys() - self.supplied.digests.keys() - self._own - self._reported
        return sorted(name for name in rest if name.rpartition("/")[0] not in self._own)

    def take(
        self,
        listing: ListFile,
        partner: str | None,
        algorithm: str | None,
        encoding: str | None,
        is_found: bool,
    ) -> bool:
        """Take in one list. Say whether it bears on anything that is being added.

        One that ``is_found`` among the files counts only from its own folder.
        """
        path, notes, tree = listing.path, self._result.notes, self._tree
        homes, itself = _homes(path), self._stored_name(path)
        prefixes = self._prefixes(path, homes, partner)
        if is_found and itself:
            prefixes = [name for name in map(self._stored_name, homes) if name] or prefixes
        reading = read_list(listing, tree, prefixes, algorithm, encoding)
        notes += reading.notes
        self._own.add(itself)
        given: dict[tuple[str, bool], dict[str, str]] = defaultdict(dict)
        beyond, is_faulted = set(), False
        for item in reading.items():
            meant, file = reading.rule.locate(item, tree.files)
            if file and item.value:
                values = given[item.algorithm, item.assumed]
                if file != itself and values.setdefault(file, item.value) != item.value:
                    raise Refused(f"{item.where}: {item.path} is listed again with another digest")
                continue
            there = file or (None if item.value else reading.rule.locate(item, tree.folders)[1])
            if item.kind == "history":
                self._own.add(there)
            elif there is None and self._is_left_out(item, meant, homes[0]):
                beyond.add(meant)
            elif finding := self._finding(item, meant, there, reading):
                is_faulted = True
                name = there or meant  # a sidecar's own path would not say which folder it is in
                self._report(name, replace(finding, name=name) if is_found else finding)
        if beyond:
            notes.append(f"{len(beyond):,} listed files are not among those being added")
        for (used, is_assumed), values in given.items():
            if is_assumed and values:
                used = settle(used, values, path, self._source, tree.sizes, notes)
            self._merge(path, used, values)
        return is_faulted or any(given.values())

    def _merge(self, path: str, algorithm: str, values: dict[str, str]) -> None:
        called = "the ASC MHL history" if path.endswith(_CHAIN) else os.path.basename(path)
        originator = names.readable(names.from_os(called))
        for file, value in values.items():
            if not self.supplied.take(file, algorithm, value, originator):
                detail = (
                    f"the lists disagree: {dict(self.supplied.originators[file])[algorithm]} says "
                    f"that its {algorithm} is {self.supplied.digests[file][algorithm]}, "
                    f"but {path} says {value}"
                )
                self._report(file, Finding(file, None, "conflict", detail))

    def _report(self, name: str, finding: Finding) -> None:
        if name not in self._reported:
            self._reported.add(name)
            self._result.findings.append(finding)

    def _finding(
        self, item: Listed, meant: str, there: str | None, reading: Reading
    ) -> Finding | None:
        """Judge a line that gives no digest to check. ``there`` is the file or folder it names."""
        if there:
            if item.fault:
                return Finding(there, None, "damaged", f"{item.where} {item.fault}")
            if item.size is not None and (size := self._tree.sizes.get(there)) not in (
                None,
                item.size,
            ):
                detail = f"it has {size} bytes, but {item.where} says {item.size}"
                return Finding(there, None, "damaged", detail)
            return None
        if obstacle := self._tree.obstacle(meant):
            return Finding(meant, None, "failed", obstacle)
        detail = f"{item.where} lists it, but it is not among the files"
        if not item.value and not item.fault and (not meant or meant in self._tree.links):
            return None
        if item.optional:
            why = "but a later generation ignores it" if item.value else "with no digest"
            self._result.notes.append(f"{item.path} is absent; {item.where} lists it, {why}")
            return None
        if re.search(r" offset \d+-\d+$", item.path):  # as from md5deep -p
            raise Refused(f"{item.where} is the digest of a piece of a file; list whole files")
        if meant in self._tree.links:
            detail += "; it is a link, and --follow-links stores what it leads to"
        elif reading.encoding and not item.path.isascii():
            detail += "; the list is not UTF-8, so give its encoding with --checksums-encoding"
        elif item.path.endswith(("...", "…")):
            detail += "; PowerShell has shortened the name, so save the list with Export-Csv"
        elif "?" in item.path or "\ufffd" in item.path:
            detail += "; its name seems to have lost characters when the list was saved"
        elif meant.rpartition(",")[0] in self._tree.sizes:
            detail += "; if what follows the comma is another column, give the table a header"
        elif not item.value and not item.fault and item.kind == "file":
            detail += "; the line has no digest, so if it is a remark, begin it with #"
        return Finding(item.path, None, "missing", detail)

    def _is_left_out(self, item: Listed, meant: str, home: str) -> bool:
        """Say whether a listed name was deliberately not given, as opposed to being absent."""
        if (excluded := self._excluded) and (
            excluded(meant, not item.value)
            or any(excluded(n, True) for n in names.ancestors(meant))
        ):
            return True
        local, exists = (
            os.path.join(home, item.path),
            os.path.isfile if item.value else os.path.exists,
        )
        return "\0" not in local and exists(local) and self._stored_name(local) is None

    def _prefixes(self, path: str, homes: list[str], partner: str | None) -> list[str]:
        """Return the stored names from which a list's paths may count, the likeliest first."""
        name = names.from_os(os.path.basename(path))
        namesakes = [top for top in self._roots if re.match(rf"{re.escape(top)}(\W|_|$)", name)]
        nearby = [self._stored_name(where) for where in (*homes, os.getcwd())]
        bases = [*nearby, *namesakes, partner, *self._roots, ""]
        return list(dict.fromkeys(base for base in bases if base is not None))

    def _stored_name(self, local: str) -> str | None:
        for top, root in self._roots.items():
            relative = os.path.relpath(os.path.realpath(local), os.path.realpath(root))
            if relative.partition("/")[0] != os.pardir:
                return top if relative == "." else f"{top}/{names.from_os(relative)}"
        return None


def _homes(path: str) -> list[str]:
    """Return the local folders from which a list's paths count by custom."""
    folder = os.path.dirname(os.path.abspath(path))
    above, called = os.path.split(folder)
    if called == "ascmhl":
        return [above]
    objects = os.path.join(above, "objects")  # in a transfer to Archivematica
    is_transfer = called == "metadata" and os.path.basename(path).startswith("checksum.")
    return [objects, folder] if is_transfer and os.path.isdir(objects) else [folder]
