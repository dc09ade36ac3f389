"""Reading a checksum list as it was saved: in its form, and in its encoding."""

from __future__ import annotations

import codecs
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator

from msgspec import Struct

from sirf_core.errors import Refused
from sirf_core.intake.lines import decoded, reason, text_encoding
from sirf_core.intake.list_file import ListFile
from sirf_core.intake.listed import Listed
from sirf_core.intake.placing import Rule, Tree, find_rule
from sirf_core.intake.text_lists import read_text_list
from sirf_core.model import names

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For a list that is not UTF-8, whichever of these names files that are there.
_CODE_PAGES = ("utf-8", "cp1252", "cp850", "cp437", "mac_roman", "cp1250", "cp1251", "cp932", "gbk")


class Reading(Struct):
    """One way to understand a list, by which each line means one name."""

    encoding: str | None
    """Named only if it is a guess."""
    items: Callable[[], Iterable[Listed]]
    """Goes through the list again, so that it need not be kept."""
    rule: Rule
    notes: list[str]


class _Score(Struct):
    reading: Reading
    lines: int
    found: int
    files: bytes
    """A digest of the names of the files found, in order."""


class _NotText(Refused):
    """The list is not in the encoding that was tried."""


def read_list(
    listing: ListFile, tree: Tree, prefixes: list[str], algorithm: str | None, encoding: str | None
) -> Reading:
    """Return the reading that finds a list's files. ``prefixes`` are where they may lie."""
    path, name, start = listing.path, os.path.basename(listing.path), listing.start()
    encoding = _known_encoding(start, encoding)

    def as_text(used: str, *, guessed: bool) -> Reading:
        def items(notes: list[str]) -> Iterator[Listed]:
            texts = decoded(listing.pieces(), used, "surrogateescape" if guessed else "strict")
            try:
                for item in read_text_list(texts, name, algorithm, notes):
                    yield tree.with_extension(item, prefixes[0]) if item.kind == "stem" else item
            except UnicodeError as error:
                raise _NotText(f"{path} is not {used} text: {reason(error)}") from error

        notes: list[str] = []
        rule = find_rule(items(notes), prefixes, tree, notes, path)
        return Reading(used if guessed else None, lambda: items([]), rule, notes)

    if xml := _xml_start(start, encoding or "utf-8"):
        from sirf_core.intake.dfxml import read_dfxml
        from sirf_core.intake.mhl import read_mhl

        notes: list[str] = []
        found = list(read_dfxml(listing)) if "<dfxml" in xml else read_mhl(listing, notes)
        if not found:
            raise Refused(f"{path} gives no digest for any file that is being added")
        return Reading(None, lambda: found, find_rule(found, prefixes, tree, notes, path), notes)
    try:
        return as_text(encoding or "utf-8", guessed=False)
    except _NotText:
        if encoding:
            raise
    return _best_guess([as_text(page, guessed=True) for page in _CODE_PAGES], tree, path)


def _known_encoding(start: bytes, given: str | None) -> str | None:
    """Return the encoding that a list's first bytes show, or else the one given."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    is_ascii = re.match(rb"[\t -~]{16}", start)  # then a NUL is the end of a line
    if encoding is None and b"\0" in start[:64] and not is_ascii:
        return "utf-16-le" if start[1:64:2].count(0) > start[:64:2].count(0) else "utf-16-be"
    try:
        return text_encoding(encoding) if encoding else None
    except (LookupError, ValueError):
        raise Refused(f"'{encoding}' is not a known encoding") from None


def _xml_start(start: bytes, encoding: str) -> str:
    """Return the first of a list's text if it is XML, and otherwise nothing."""
    try:
        text = start.decode(encoding, "replace").lstrip("\ufeff \t\r\n")
    except UnicodeError:
        return ""
    return text[:1000] if text.startswith("<") else ""


def _best_guess(readings: list[Reading], tree: Tree, path: str) -> Reading:
    """Return the reading that finds the most files, unless another finds as many others."""
    scores = [_score(reading, tree) for reading in readings]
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


def _score(reading: Reading, tree: Tree) -> _Score:
    lines, found, files = 0, 0, hashlib.sha256()
    for item in reading.items():
        lines += bool(item.value)
        if item.value and (file := reading.rule.locate(item, tree.files)[1]):
            found += 1
            files.update(names.to_bytes(file) + b"\0")
    return _Score(reading, lines, found, files.digest())
