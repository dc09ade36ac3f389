"""Reading a checksum list as it was saved, and finding the files that it means."""

from __future__ import annotations

import codecs
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

from msgspec import Struct

from sirf_core import digests
from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.file_tree import exclusion_test
from sirf_core.intake.lines import decoded, reason, text_encoding
from sirf_core.intake.list_file import ListFile, open_list
from sirf_core.intake.listed import Listed, algorithm_named
from sirf_core.intake.name_index import NameIndex
from sirf_core.intake.source import Source
from sirf_core.intake.supplied import Supplied
from sirf_core.intake.text_lists import read_text_list
from sirf_core.model import names
from sirf_core.results import Finding, Result

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For a list that is not UTF-8, whichever of these names files that are there.
_CODE_PAGES = ("utf-8", "cp1252", "cp850", "cp437", "mac_roman", "cp1250", "cp1251", "cp932", "gbk")
_SAMPLE = 300
_SAMPLE_LENGTH = 60_000  # characters in all, since every rule is tried on every path
Test = Callable[[str, bool], bool] | None


class _Reading(Struct):
    """One way to understand a list, by which each line means one name."""

    encoding: str | None
    """Named only if it is a guess."""
    items: Callable[[], Iterable[Listed]]
    """Goes through the list again, so that it need not be kept."""
    strip: int
    prefix: str
    notes: list[str]

    def lines(self, index: NameIndex) -> Iterator[tuple[Listed, str, str | None]]:
        """Yield each line with the name that it means, and the file of that name if any."""
        for item in self.items():
            yield item, *_locate(item.path, self.strip, self.prefix, index)


class _Score(Struct):
    reading: _Reading
    lines: int
    found: int
    files: bytes
    """A digest of the names of the files found, in order."""


class _NotText(Refused):
    """The list is not in the encoding that was tried."""


def supplied_by_lists(
    paths: Sequence[str],
    source: Source,
    roots: Mapping[str, str | os.PathLike[str]],
    result: Result,
    *,
    algorithm: str | None,
    encoding: str | None,
    exclude: Sequence[str],
) -> tuple[Supplied, list[str]]:
    """Return a list's digests by stored name, and the files that it leaves out.

    A listed file that is absent becomes a finding. ``roots`` gives each top name's local path.
    """
    if len(paths) > 1:
        raise Refused("give one checksum list")
    path = _history_file(paths[0])
    with open_list(path, allow_pipe=True) as listing:
        return limits.within_memory(
            path, partial(_match, listing, source, roots, result, algorithm, encoding, exclude)
        )


def _match(
    listing: ListFile,
    source: Source,
    roots: Mapping[str, str | os.PathLike[str]],
    result: Result,
    algorithm: str | None,
    encoding: str | None,
    exclude: Sequence[str],
) -> tuple[Supplied, list[str]]:
    path = listing.path
    index, others = _names_in(source)
    folder = os.path.dirname(os.path.abspath(path))
    in_history = os.path.basename(folder) == "ascmhl"
    home = os.path.dirname(folder) if in_history else folder
    bases = [*(_stored_name(where, roots) for where in (home, os.getcwd())), *roots, ""]
    prefixes = list(dict.fromkeys(base for base in bases if base is not None))
    readings = _readings(listing, algorithm, encoding, prefixes, index)
    best = readings[0] if len(readings) == 1 else _best_guess(readings, index, path)
    result.notes += best.notes

    called = "the ASC MHL history" if path.endswith("ascmhl_chain.xml") else os.path.basename(path)
    supplied = Supplied(originator=names.readable(names.from_os(called)))
    itself, excluded, beyond = _stored_name(path, roots), exclusion_test(exclude), set()
    reported, left_out = set(), index.files - {itself}
    for item, meant, file in best.lines(index):
        if item.algorithm and file:
            left_out.discard(file)
        if not item.algorithm:
            if file is None and meant not in others:
                result.notes.append(
                    f"{item.where} gives no digest for {item.path}, which is absent"
                )
        elif file is None and _is_left_out(item, meant, home, roots, excluded):
            beyond.add(meant)
        elif (file is None or not item.value) and meant not in reported:
            reported.add(meant)
            result.findings.append(_finding(item, file, best.encoding))
        elif file and file != itself and item.value:
            known = supplied.digests.setdefault(file, {}).setdefault(item.algorithm, item.value)
            if known != item.value:
                raise Refused(f"{item.where}: {item.path} is listed again with another digest")
    if beyond:
        result.notes.append(f"{len(beyond):,} listed files are not among those being added")
    if not supplied.digests and not reported:
        raise Refused(f"{path} gives no digest for any file that is being added")
    history = f"{_stored_name(folder, roots)}/" if in_history else "\0"
    return supplied, sorted(name for name in left_out if not name.startswith(history))


def _names_in(source: Source) -> tuple[NameIndex, set[str]]:
    """Return the names of a source's files, and those of its folders and links."""
    files, others = [], set()
    for entry in source.walk(Result(), None):
        if entry.kind == "file":
            files.append(entry.name)
        else:
            others.add(entry.name)
    return NameIndex(files), others


def _finding(item: Listed, file: str | None, guessed_encoding: str | None) -> Finding:
    if file:
        return Finding(file, None, "damaged", f"{item.where} records that it failed its check")
    detail = f"{item.where} lists it, but it is not among the files"
    if guessed_encoding and not item.path.isascii():
        detail += "; the list is not UTF-8, so give its encoding with --checksums-encoding"
    elif item.path.endswith(("...", "…")):
        detail += "; PowerShell has shortened the name, so save the list with Export-Csv"
    elif "?" in item.path or "\ufffd" in item.path:
        detail += "; its name seems to have lost characters when the list was saved"
    return Finding(item.path, None, "missing", detail)


def _is_left_out(
    item: Listed, meant: str, home: str, roots: Mapping[str, str | os.PathLike[str]], excluded: Test
) -> bool:
    """Say whether a listed file was deliberately not given, as opposed to being absent."""
    if excluded and (
        excluded(meant, False) or any(excluded(n, True) for n in names.ancestors(meant))
    ):
        return True
    local = os.path.join(home, item.path)
    return "\0" not in local and os.path.isfile(local) and _stored_name(local, roots) is None


def _history_file(path: str) -> str:
    """An ASC MHL folder, or the folder that holds one, stands for its chain."""
    if not os.path.isdir(path):
        return path
    for chain in ("ascmhl_chain.xml", "ascmhl/ascmhl_chain.xml"):
        if os.path.isfile(found := os.path.join(path, chain)):
            return found
    raise Refused(f"{path} is a folder, and holds no ASC MHL history; give the list's file")


def _stored_name(local: str, roots: Mapping[str, str | os.PathLike[str]]) -> str | None:
    for top, root in roots.items():
        relative = os.path.relpath(os.path.realpath(local), os.path.realpath(root))
        if relative.partition("/")[0] != os.pardir:
            return top if relative == "." else f"{top}/{names.from_os(relative)}"
    return None


def _readings(
    listing: ListFile,
    algorithm: str | None,
    encoding: str | None,
    prefixes: list[str],
    index: NameIndex,
) -> list[_Reading]:
    """Return the list as read in each encoding that it may have."""
    path, name, start = listing.path, os.path.basename(listing.path), listing.start()
    hints = [algorithm_named(word) for word in re.split(r"[._ -]", name.replace("b2", "blake2b"))]
    # Only where a length could mean two algorithms does the file's name decide.
    default = next((hint for hint in hints if hint in ("blake2b", "xxh3", "xxh128")), None)
    default = digests.parse_algorithms(algorithm)[0] if algorithm else default
    encoding = _known_encoding(start, encoding)

    def as_text(used: str, *, guessed: bool) -> _Reading:
        def items(notes: list[str]) -> Iterator[Listed]:
            texts = decoded(listing.pieces(), used, "surrogateescape" if guessed else "strict")
            try:
                yield from read_text_list(texts, name, default, notes)
            except UnicodeError as error:
                raise _NotText(f"{path} is not {used} text: {reason(error)}") from error

        notes: list[str] = []
        strip, prefix = _placing(items(notes), prefixes, index, notes, path)
        return _Reading(used if guessed else None, lambda: items([]), strip, prefix, notes)

    if _is_xml(start, encoding or "utf-8"):
        from sirf_core.intake.mhl import read_mhl

        notes: list[str] = []
        if not (hashes := read_mhl(listing)):
            raise Refused(f"{path} gives no digest for any file that is being added")
        return [
            _Reading(None, lambda: hashes, *_placing(hashes, prefixes, index, notes, path), notes)
        ]
    try:
        return [as_text(encoding or "utf-8", guessed=False)]
    except _NotText:
        if encoding:
            raise
    return [as_text(code_page, guessed=True) for code_page in _CODE_PAGES]


def _known_encoding(start: bytes, given: str | None) -> str | None:
    """Return the encoding that a list's first bytes show, or else the one given."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    if encoding is None and b"\0" in start[:64]:
        return "utf-16-le" if start[1:64:2].count(0) > start[:64:2].count(0) else "utf-16-be"
    try:
        return text_encoding(encoding) if encoding else None
    except (LookupError, ValueError):
        raise Refused(f"'{encoding}' is not a known encoding") from None


def _is_xml(start: bytes, encoding: str) -> bool:
    try:
        return start.decode(encoding, "replace").lstrip("\ufeff \t\r\n").startswith("<")
    except UnicodeError:
        return False


def _best_guess(readings: list[_Reading], index: NameIndex, path: str) -> _Reading:
    """Return the reading that finds the most files, unless another finds as many others."""
    scores = [_score(reading, index) for reading in readings]
    best = max(scores, key=lambda score: score.found)
    for rival in scores:
        if rival.found == best.found and rival.files != best.files:
            raise Refused(
                f"{path} is ambiguous: it names different files in {best.reading.encoding} and in "
                f"{rival.reading.encoding}; say which with --checksums-encoding"
            )
    if best.found == best.lines:
        note = f"{path} is not valid UTF-8; its names match as {best.reading.encoding}"
        best.reading.notes.append(note)
    return best.reading


def _score(reading: _Reading, index: NameIndex) -> _Score:
    lines, found, files = 0, 0, hashlib.sha256()
    for _, _, file in reading.lines(index):
        lines += 1
        if file:
            found += 1
            files.update(names.to_bytes(file) + b"\0")
    return _Score(reading, lines, found, files.digest())


def _placing(
    items: Iterable[Listed], prefixes: list[str], index: NameIndex, notes: list[str], path: str
) -> tuple[int, str]:
    """Return the one rule that places the whole list: so many leading folders off, and a prefix on.

    Matching each line by itself could take a file of the same name for one that is absent.
    """
    shared, sample = _survey(items)
    if not sample:
        raise Refused(f"{path} holds no checksums in a form that is known")
    strip, prefix = max(
        product(range(min(len(shared), limits.DROPPED_FOLDERS) + 1), prefixes),
        key=lambda rule: sum(bool(_locate(one, rule[0], rule[1], index)[1]) for one in sample),
    )
    dropped = "/".join(shared[:strip])
    if dropped and not re.match(r"[/\\]|[A-Za-z]:", sample[0]):
        notes.append(f"the list's {dropped}/ was taken to mean {prefix or '.'}/")
    return strip, prefix


def _survey(items: Iterable[Listed]) -> tuple[list[str], list[str]]:
    """Return the folders with which every path begins, and paths evenly spaced from the first."""
    shared: list[str] = []
    sample, stride = [], 1
    for number, item in enumerate(items):
        if number == 0:
            shared = _parts(item.path)[:-1]
        elif shared:
            folders = _parts(item.path)[:-1]
            while folders[: len(shared)] != shared:
                shared.pop()
        if number % stride == 0:
            sample.append(item.path)
            if len(sample) > _SAMPLE:
                sample, stride = sample[::2], stride * 2
    while len(sample) > 1 and sum(map(len, sample)) > _SAMPLE_LENGTH:
        sample = sample[::2]
    return shared, sample


def _parts(path: str, *, backslashes: bool = True) -> list[str]:
    parts = (path.replace("\\", "/") if backslashes else path).split("/")
    return [part for part in parts if part not in ("", ".")]


def _locate(path: str, strip: int, prefix: str, index: NameIndex) -> tuple[str, str | None]:
    def placed(spelling: str, *, backslashes: bool) -> str:
        parts = _parts(spelling, backslashes=backslashes)[strip:]
        return "/".join([prefix, *parts] if prefix else parts)

    if (exact := placed(path, backslashes=False)) in index.files:
        return exact, exact
    # As written first; then without what editors and spreadsheets add, or a line's end took.
    spellings = dict.fromkeys((path, path.strip(), path + "\r", path.removeprefix("'")))
    forms = [
        placed(spelling, backslashes=backslashes)
        for spelling in spellings
        for backslashes in ((False, True) if "\\" in path else (False,))
    ]
    for match in (index.in_any_unicode_form, index.in_any_case):
        if file := next(filter(None, map(match, forms)), None):
            return file, file
    return placed(path, backslashes=True), None
