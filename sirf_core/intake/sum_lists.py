"""Checksum lists of a file a line: md5sum and its kin, SFV, certutil, and a lone digest."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, groupby, islice

from msgspec.structs import replace

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.listed import (
    COMMENT,
    DIGEST_LIKE,
    Lines,
    Listed,
    algorithm_named,
    has_digest_form,
    listed,
    looks_like_digest,
    required_algorithm,
    uncheckable,
)

# No part of these may be tried again at each place in a line, which would take quadratic time.
_GNU = re.compile(
    r"\s*+(?:\d{1,15}+(?:, *| +)(?=[0-9A-Fa-f]{32}))?"  # md5deep -z puts the size first
    r"(?P<escaped>\\?)(?P<xxh3>XXH3_)?(?P<value>[0-9A-Fa-f]{8,}+)"
    r"(?:[ ,]\d{4}(?::\d\d){5})?"  # md5deep -t adds a time
    r"(?: \?(?P<tag>[\w-]+)\*| [ *]|\t\*?| |,)(?P<path>.+)",  # ExactFile writes ?SHA1*
    re.DOTALL,
)
_BSD = re.compile(r"\s*+(\\?)([A-Za-z][\w/-]*+) *+\((.*)\) ?= ?([^\s)]+)\s*", re.DOTALL)
_TABLE = re.compile(r"\s*+([A-Za-z][\w-]*) +([0-9A-Fa-f]{16,}) +(.*)", re.DOTALL)
_CERTUTIL = re.compile(
    r"(?:Hachage )?(\w+)(?:[ -][Hh]ash)? (?:of|von|der Datei|de|du fichier) (.+?)\s?:"
)
_AHEAD, _ENOUGH = 50, 5


def sums(lines: Lines, name: str, algorithm: str | None, notes: list[str]) -> Iterator[Listed]:
    """Yield each entry. The first lines decide the form, since one line alone may fit several."""
    is_sfv = name.lower().endswith(".sfv")

    def is_comment(line: str) -> bool:
        """In SFV a name comes first, and only a semicolon is sure to begin a comment."""
        is_entry = is_sfv and line.startswith("#") and _trailing_digests(line)
        return line.lstrip().startswith(COMMENT) and not is_entry

    rest = ((n, line) for n, line in lines if line.strip() and not is_comment(line))
    ahead, seen = [], 0
    for number, line in islice(rest, _AHEAD):
        ahead.append((number, line))
        if (seen := seen + _is_sum(line)) == _ENOUGH:
            break
    head, whole = [line for _, line in ahead], chain(ahead, rest)
    if lone := [(n, line) for n, line in ahead if _is_lone_digest(line)]:
        if any(_certutil_heading(line) for line in head):
            return _certutil(whole, name, notes)
        others = (line for line in head if not _is_lone_digest(line))
        if not any(_is_sum(line) or _trailing_digests(line) for line in others):
            return _sidecar(lone, name, algorithm)
    by_name = is_sfv and any(map(_trailing_digests, head))
    if not by_name and any(map(_is_sum, head)):
        return _digest_first(whole, name, algorithm, notes, shortest=16)
    widths = [len(found) for line in head if (found := _trailing_digests(line))]
    if widths and (by_name or len(widths) >= sum(bool(_GNU.fullmatch(line)) for line in head)):
        return _name_first(whole, name, algorithm, notes, min(widths))
    return _digest_first(whole, name, algorithm, notes, shortest=8)


def _is_sum(line: str) -> bool:
    gnu = _GNU.fullmatch(line)
    return bool(_BSD.fullmatch(line) or _TABLE.fullmatch(line) or (gnu and len(gnu["value"]) >= 16))


class _Titles:
    """Other text is allowed only above the first checksum."""

    def __init__(self, name: str, notes: list[str]) -> None:
        self._name, self._notes, self._count = name, notes, 0
        self.are_over = False

    def take(self, line: str, where: str) -> None:
        if self.are_over or DIGEST_LIKE.search(line):
            raise Refused(f"{where} is not a digest and a file name: {line:.160}")
        self._count += 1
        if self._count > limits.TITLE_LINES:
            limit = f"{limits.TITLE_LINES:,} lines of text before the first checksum"
            raise limits.exceeded(self._name, limit, limits.CHECK_LIST)
        if line.strip("- =") and line.split() != ["Algorithm", "Hash", "Path"]:
            self._notes.append(f"{where} was taken for a title: {line:.80}")


def _digest_first(
    lines: Lines, name: str, default: str | None, notes: list[str], *, shortest: int
) -> Iterator[Listed]:
    def parsed() -> Iterator[tuple[str, str, str, str]]:
        titles = _Titles(name, notes)
        for number, line in lines:
            where = f"{name}, line {number}"
            if match := _BSD.fullmatch(line):
                yield _unescaped(match[3], match[1]), match[2], match[4], where
            elif (match := _GNU.fullmatch(line)) and (
                titles.are_over or len(match["value"]) >= shortest
            ):
                tag = "xxh3" if match["xxh3"] else match["tag"] or ""
                yield _unescaped(match["path"], match["escaped"]), tag, match["value"], where
            elif match := _TABLE.fullmatch(line):
                yield match[3].rstrip(), match[1], match[2], where
            else:
                titles.take(line, where)
                continue
            titles.are_over = True

    # A tool may give a file a line for each of many algorithms. One that we have is enough.
    for path, of_file in groupby(parsed(), lambda fields: fields[0]):
        is_checked, refusal = False, None
        for _, tag, value, where in of_file:
            if tag and not algorithm_named(tag):
                refusal = refusal or uncheckable(tag, where)
            else:
                is_checked = True
                yield listed(path, algorithm_named(tag) if tag else default, value, where)
        if refusal and not is_checked:
            raise refusal


def _unescaped(path: str, marked: str) -> str:
    """GNU tools put a backslash before a line whose name holds an escape."""
    escapes = {"n": "\n", "r": "\r", "\\": "\\"}
    return re.sub(r"\\([nr\\])", lambda m: escapes[m[1]], path) if marked else path


def _trailing_digests(line: str) -> list[str]:
    """Return those at the end of a line. Of two of one length, the first is part of the name."""
    found: list[str] = []
    for word in reversed(line.rsplit(None, 8)[1:]):
        if not has_digest_form(word) or any(len(word) == len(other) for other in found):
            break
        found.append(word)
    return found


def _name_first(
    lines: Lines, name: str, default: str | None, notes: list[str], width: int
) -> Iterator[Listed]:
    """SFV, and what RHash writes for several algorithms."""
    titles = _Titles(name, notes)
    for number, line in lines:
        where = f"{name}, line {number}"
        if len(_trailing_digests(line)) < width:
            titles.take(line, where)
            continue
        titles.are_over = True
        path, *values = line.rsplit(None, width)
        for value in values:
            item = listed(path, default if width == 1 else None, value, where)
            # RHash marks escapes as GNU tools do, but a Windows path may begin in the same way.
            yield replace(item, alias=_unescaped(path[1:], "\\")) if path[0] == "\\" else item


def _is_lone_digest(line: str) -> bool:
    """Older versions of certutil put spaces between the bytes. md5sum calls its input ``-``."""
    text = line.strip().removesuffix("-").rstrip(" *")
    if re.fullmatch(r"(?:\w\w ){15,63}\w\w", text):
        return looks_like_digest(text.replace(" ", ""))
    return has_digest_form(text)


def _value_in(line: str) -> str:
    return "".join(line.split()).rstrip("*-")


def _sidecar(lone: list[tuple[int, str]], name: str, algorithm: str | None) -> Iterator[Listed]:
    where, stem = f"{name}, line {lone[-1][0]}", name.rpartition(".")[0]
    if len(lone) > 1 or not stem:
        raise Refused(
            f"{where} has a digest but no file name; a list needs both, "
            "unless it has one digest and is named after the file, as a.tif.md5 is"
        )
    yield replace(listed(stem, algorithm, _value_in(lone[0][1]), where), kind="stem")


def _certutil_heading(line: str) -> re.Match[str] | None:
    return _CERTUTIL.fullmatch(line.strip())


def _certutil(lines: Lines, name: str, notes: list[str]) -> Iterator[Listed]:
    """Each file has a heading, its digest, and a line that says how the command ended."""
    rest, titles = iter(lines), _Titles(name, notes)
    for number, line in rest:
        where = f"{name}, line {number}"
        if heading := _certutil_heading(line):
            titles.are_over, (_, value) = True, next(rest, (0, ""))
            if not _is_lone_digest(value):
                raise Refused(f"{where} is not followed by a digest: {line:.160}")
            item = listed(
                heading[2], required_algorithm(heading[1], where), _value_in(value), where
            )
            yield replace(item, alias=item.path.removeprefix("file "))  # as older versions say
        elif not line.lstrip().startswith("CertUtil"):
            titles.take(line, where)
        elif "0x" in line:
            notes.append(f"{where} says that a file could not be hashed: {line:.160}")
