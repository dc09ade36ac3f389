"""Checksum lists in text: GNU and BSD sums, hashdeep, PowerShell's table, and CSV."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from msgspec import Struct

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.lines import split_lines
from sirf_core.intake.listed import Listed, algorithm_named, listed, looks_like_digest

_GNU = re.compile(r"\s*(\\?)(XXH3_)?([0-9A-Fa-f]{8,})(?: [ *]|\t\*?| )(.+)", re.DOTALL)
# No part of these may be tried again at each place in a line, which would take quadratic time.
_BSD = re.compile(r"\s*(\\?)([A-Za-z][\w-]*) ?\((.*)\) ?= ?([^\s)]+)\s*", re.DOTALL)
_TABLE = re.compile(r"\s*([A-Za-z][\w-]*) +([0-9A-Fa-f]{16,}) +(.*)", re.DOTALL)
_DIGEST_LIKE = re.compile(r"[0-9A-Fa-f]{16,}")
_COMMENT = ("#", ";", "//")

# Best first.
_PATH_HEADINGS = (
    *("relativepath", "relpath", "filepath", "fullpath", "path", "pathname", "fullname"),
    *("folder", "folderpath", "directory", "directoryname", "dir"),
)
_NAME_HEADINGS = ("filename", "file", "name")
_DIGEST_HEADINGS = ("hash", "checksum", "digest", "fixity", "hashvalue", "checksumvalue", "value")
_ALGORITHM_HEADINGS = ("algorithm", "alg", "hashalgorithm", "checksumalgorithm", "checksumtype")


_Lines = Iterable[tuple[int, str]]


def read_text_list(
    texts: Iterable[str], name: str, algorithm: str | None, notes: list[str]
) -> Iterator[Listed]:
    """Yield each entry as it is read. ``algorithm`` stands in where the list names none."""
    entries = 0

    def limited() -> Iterator[tuple[int, str]]:
        for number, line in _lines(texts, name):
            if number > limits.SPARE_LINES + limits.LINES_PER_ENTRY * entries:
                limit = f"{limits.SPARE_LINES:,} lines, and {limits.LINES_PER_ENTRY} for each entry"
                raise limits.exceeded(name, limit, limits.CHECK_LIST)
            yield number, line

    rest = limited()
    head = [line for _, line in islice(rest, 50)]
    lines = chain(enumerate(head, 1), rest)
    if any(line.startswith("%%%% HASHDEEP") for line in head[:20]):
        items = _hashdeep(lines, name)
    elif table := _find_table(head, name):
        items = _table_rows(islice(lines, table.first_row, None), table, name, algorithm)
    else:
        items = _sums(lines, name, algorithm, notes)
    for item in items:
        entries += 1
        if entries > limits.LIST_ENTRIES:
            raise limits.exceeded(name, f"{limits.LIST_ENTRIES:,} entries", limits.SPLIT_LIST)
        limits.check_path(item.path, item.where, limits.CHECK_LIST)
        yield item


def _lines(texts: Iterable[str], name: str) -> Iterator[tuple[int, str]]:
    rest, start = (text.replace("\ufeff", "") for text in texts), ""
    for text in rest:
        start += text
        if "\n" in text or len(start) > limits.LINE:
            break
    # A name may hold a lone CR, so one ends a line only where no LF comes in time to do so.
    ending = "\n" if "\n" in start else "\r"
    lines = split_lines(chain([start], rest), ending, name, limits.CHECK_LIST)
    number, line = next(lines)
    for following in lines:
        yield number, line.rstrip("\r")
        number, line = following
    yield number, line.rstrip("\x1a")  # the end-of-file mark of DOS


def _sums(lines: _Lines, name: str, algorithm: str | None, notes: list[str]) -> Iterator[Listed]:
    started, titles = False, 0
    for number, line in lines:
        if not line.strip() or line.lstrip().startswith(_COMMENT):
            continue
        where = f"{name}, line {number}"
        if match := _BSD.fullmatch(line):
            yield listed(_unescaped(match[3], match[1]), _known(match[2], where), match[4], where)
        elif (match := _GNU.fullmatch(line)) and (started or len(match[3]) >= 16):
            named = "xxh3" if match[2] else algorithm
            yield listed(_unescaped(match[4], match[1]), named, match[3], where)
        elif match := _TABLE.fullmatch(line):
            yield listed(match[3].rstrip(), _known(match[1], where), match[2], where)
        elif started or _DIGEST_LIKE.search(line):
            raise Refused(f"{where} is not a digest and a file name: {line:.160}")
        else:
            titles += 1
            if titles > limits.TITLE_LINES:
                limit = f"{limits.TITLE_LINES:,} lines of text before the first checksum"
                raise limits.exceeded(name, limit, limits.CHECK_LIST)
            if line.strip("- =") and line.split() != ["Algorithm", "Hash", "Path"]:
                notes.append(f"{where} was taken for a title: {line:.80}")
            continue
        started = True


def _known(tag: str, where: str) -> str:
    if not (algorithm := algorithm_named(tag)):
        raise Refused(f"{where}: the algorithm {tag:.60} is not one that can be checked")
    return algorithm


def _unescaped(path: str, marked: str) -> str:
    """GNU tools put a backslash before a line whose name holds an escape."""
    escapes = {"n": "\n", "r": "\r", "\\": "\\"}
    return re.sub(r"\\([nr\\])", lambda m: escapes[m[1]], path) if marked else path


def _hashdeep(lines: _Lines, name: str) -> Iterator[Listed]:
    columns: list[str] = []
    algorithms: list[str | None] = []
    for number, line in lines:
        where = f"{name}, line {number}"
        if line.startswith("%%%%"):
            columns = line[4:].strip().split(",")
            _check_width(len(columns), where)
            algorithms = [algorithm_named(column) for column in columns]
            if len(columns) > 1 and not any(algorithms):
                raise Refused(f"{where}: none of these algorithms can be checked")
        elif line.strip() and columns and not line.startswith("#"):
            if len(cells := line.split(",", len(columns) - 1)) < max(len(columns), 2):
                raise Refused(f"{where} does not have the columns {','.join(columns):.160}")
            for algorithm, cell in zip(algorithms[:-1], cells, strict=False):
                if algorithm:
                    yield listed(cells[-1], algorithm, cell, where)


def _check_width(columns: int, where: str) -> None:
    if columns > limits.COLUMNS:
        raise limits.exceeded(where, f"{limits.COLUMNS:,} columns", limits.CHECK_LIST)


class _Table(Struct):
    delimiter: str
    first_row: int
    width: int
    path: int
    digests: dict[int, str | None]
    algorithm: int | None = None
    name: int | None = None


def _find_table(lines: list[str], name: str) -> _Table | None:
    """Look for a header row, or for a first row of a digest and a name, below any title."""
    for number, line in enumerate(lines):
        for delimiter in ",;\t|":
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            _check_width(len(cells), f"{name}, line {number + 1}")
            if table := _headed(cells, delimiter, number) or _unheaded(cells, delimiter, number):
                return table
        if _DIGEST_LIKE.search(line) and not line.startswith(_COMMENT):
            break
    return None


def _headed(cells: list[str], delimiter: str, number: int) -> _Table | None:
    headings = ["".join(filter(str.isalnum, cell)).lower() for cell in cells]
    path, file = (
        next((headings.index(name) for name in known if name in headings), None)
        for known in (_PATH_HEADINGS, _NAME_HEADINGS)
    )
    path, file = (file, None) if path is None else (path, file)
    found = {column: algorithm_named(cell) for column, cell in enumerate(cells)}
    found = {column: name for column, name in found.items() if name}
    found = found or {c: None for c, name in enumerate(headings) if name in _DIGEST_HEADINGS}
    if path is None or not found:
        return None
    named = next((c for c, name in enumerate(headings) if name in _ALGORITHM_HEADINGS), None)
    return _Table(delimiter, number + 1, len(cells), path, found, named, file)


def _unheaded(cells: list[str], delimiter: str, number: int) -> _Table | None:
    found = [column for column, cell in enumerate(cells) if looks_like_digest(cell.strip())]
    others = sorted({column for column, cell in enumerate(cells) if cell.strip()} - set(found))
    texts = [column for column in others if not cells[column].strip().isdigit()] or others
    if not found or len(texts) != 1 or (delimiter == "\t" and found == [0]):
        return None
    return _Table(delimiter, number, len(cells), texts[0], dict.fromkeys(found))


def _rows(lines: _Lines, delimiter: str, name: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each row that is not empty, after the place where it ends."""
    last = length = 0

    def limited() -> Iterator[str]:
        nonlocal last, length
        for last, line in lines:
            length += len(line)  # quotes let one row run over any number of lines
            if length > limits.LINE:
                limit = f"{limits.LINE:,} characters in a row"
                raise limits.exceeded(f"{name}, line {last}", limit, limits.CHECK_LIST)
            if "\r" in line:  # outside quotes it ends a row
                yield from io.StringIO(line + "\n", newline="")
            else:
                yield line + "\n"

    try:
        for cells in csv.reader(limited(), delimiter=delimiter, skipinitialspace=True):
            length = 0
            if any(cells):
                where = f"{name}, line {last}"
                _check_width(len(cells), where)
                yield where, cells
    except csv.Error as error:
        raise Refused(f"{name}, line {last}: {error}; {limits.CHECK_LIST}") from error


def _table_rows(lines: _Lines, table: _Table, name: str, default: str | None) -> Iterator[Listed]:
    for where, cells in _rows(lines, table.delimiter, name):
        has_digest = any(looks_like_digest(cell.strip()) for cell in cells)
        if not has_digest and (
            sum(bool(cell.strip()) for cell in cells) < 2  # blank, a note, or a folder
            or cells[0].startswith(_COMMENT)
            or _headed(cells, table.delimiter, 0)
        ):
            continue
        if any(cell.strip() for cell in cells[table.width :]):
            raise Refused(f"{where} has too many cells; quote names that hold {table.delimiter!r}")
        cells += [""] * (table.width - len(cells))
        tag = cells[table.algorithm].strip() if table.algorithm is not None else ""
        path = _path_in(cells, table)
        given = {c: name for c, name in table.digests.items() if cells[c].strip()}
        for column, algorithm in given.items():
            prefix, _, value = cells[column].rpartition(":")
            if named := prefix or (tag if algorithm is None else ""):
                algorithm = _known(named, where)
            yield listed(path, algorithm or default, value, where)
        if path and not given:
            yield Listed(path, "", "", where)


def _path_in(cells: list[str], table: _Table) -> str:
    """Where a table has two columns, the first may be the whole path or only the folder."""
    path, name = cells[table.path], "" if table.name is None else cells[table.name]
    if not name.strip() or re.split(r"[/\\]", path.strip())[-1] == name.strip():
        return path
    return f"{path}/{name}" if path.strip() else name
