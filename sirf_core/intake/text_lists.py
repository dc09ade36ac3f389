"""Checksum lists in text: GNU and BSD sums, hashdeep, PowerShell's table, and CSV."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator

from msgspec import Struct

from sirf_core.errors import Refused
from sirf_core.intake.listed import Listed, algorithm_named, listed, looks_like_digest

_GNU = re.compile(r"\s*(\\?)(XXH3_)?([0-9A-Fa-f]{8,})(?: [ *]|\t\*?| )(.+)", re.DOTALL)
_BSD = re.compile(r"\s*(\\?)([A-Za-z][\w-]*) ?\((.*)\) ?= ?(\S+)\s*", re.DOTALL)
_TABLE = re.compile(r"\s*([A-Za-z][\w-]*) +([0-9A-Fa-f]{16,}) +(.*?)\s*")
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


def read_text_list(text: str, name: str, algorithm: str | None, notes: list[str]) -> list[Listed]:
    """``algorithm`` stands in where the list names none."""
    text = text.rstrip("\x1a")
    # A name may hold a lone CR, so one ends a line only in a list that has no LF at all.
    lines = re.split(r"\r*\n" if "\n" in text else "\r", text.replace("\ufeff", ""))
    if any(line.startswith("%%%% HASHDEEP") for line in lines[:20]):
        return list(_hashdeep(lines, name))
    if table := _find_table(lines):
        return list(_table_rows(lines, table, name, algorithm))
    return list(_sums(lines, name, algorithm, notes))


def _sums(lines: list[str], name: str, algorithm: str | None, notes: list[str]) -> Iterator[Listed]:
    started = False
    for number, line in enumerate(lines, 1):
        where = f"{name}, line {number}"
        if not line.strip() or line.lstrip().startswith(_COMMENT):
            continue
        if match := _BSD.fullmatch(line):
            yield listed(_unescaped(match[3], match[1]), _known(match[2], where), match[4], where)
        elif (match := _GNU.fullmatch(line)) and (started or len(match[3]) >= 16):
            named = "xxh3" if match[2] else algorithm
            yield listed(_unescaped(match[4], match[1]), named, match[3], where)
        elif match := _TABLE.fullmatch(line):
            yield listed(match[3], _known(match[1], where), match[2], where)
        elif started or _DIGEST_LIKE.search(line):
            raise Refused(f"{where} is not a digest and a file name: {line:.160}")
        else:
            if line.strip("- =") and line.split() != ["Algorithm", "Hash", "Path"]:
                notes.append(f"{where} was taken for a title: {line:.80}")
            continue
        started = True


def _known(tag: str, where: str) -> str:
    if not (algorithm := algorithm_named(tag)):
        raise Refused(f"{where}: the algorithm {tag} is not one that can be checked")
    return algorithm


def _unescaped(path: str, marked: str) -> str:
    """GNU tools put a backslash before a line whose name holds an escape."""
    escapes = {"n": "\n", "r": "\r", "\\": "\\"}
    return re.sub(r"\\([nr\\])", lambda m: escapes[m[1]], path) if marked else path


def _hashdeep(lines: list[str], name: str) -> Iterator[Listed]:
    columns: list[str] = []
    for number, line in enumerate(lines, 1):
        where = f"{name}, line {number}"
        if line.startswith("%%%%"):
            columns = line[4:].strip().split(",")
            if len(columns) > 1 and not any(map(algorithm_named, columns)):
                raise Refused(f"{where}: none of these algorithms can be checked")
        elif line.strip() and columns and not line.startswith("#"):
            if len(cells := line.split(",", len(columns) - 1)) < max(len(columns), 2):
                raise Refused(f"{where} does not have the columns {','.join(columns)}")
            for column, cell in zip(columns[:-1], cells, strict=False):
                if algorithm := algorithm_named(column):
                    yield listed(cells[-1], algorithm, cell, where)


class _Table(Struct):
    delimiter: str
    first_row: int
    width: int
    path: int
    digests: dict[int, str | None]
    algorithm: int | None = None
    name: int | None = None


def _find_table(lines: list[str]) -> _Table | None:
    """Look for a header row, or for a first row of a digest and a name, below any title."""
    for number, line in enumerate(lines[:50]):
        for delimiter in ",;\t|":
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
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
    others = [column for column, cell in enumerate(cells) if cell.strip() and column not in found]
    texts = [column for column in others if not cells[column].strip().isdigit()] or others
    if not found or len(texts) != 1 or (delimiter == "\t" and found == [0]):
        return None
    return _Table(delimiter, number, len(cells), texts[0], dict.fromkeys(found))


def _table_rows(
    lines: list[str], table: _Table, name: str, default: str | None
) -> Iterator[Listed]:
    body = io.StringIO("\n".join(lines[table.first_row :]), newline="")
    rows = csv.reader(body, delimiter=table.delimiter, skipinitialspace=True)
    try:
        for cells in rows:
            where = f"{name}, line {table.first_row + rows.line_num}"
            has_digest = any(looks_like_digest(cell.strip()) for cell in cells)
            if not has_digest and (
                sum(bool(cell.strip()) for cell in cells) < 2  # blank, a note, or a folder
                or cells[0].startswith(_COMMENT)
                or _headed(cells, table.delimiter, 0)
            ):
                continue
            if any(cell.strip() for cell in cells[table.width :]):
                raise Refused(
                    f"{where} has too many cells; quote names that hold {table.delimiter!r}"
                )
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
    except csv.Error as error:
        raise Refused(f"{name}, line {table.first_row + rows.line_num}: {error}") from error


def _path_in(cells: list[str], table: _Table) -> str:
    """Where a table has two columns, the first may be the whole path or only the folder."""
    path, name = cells[table.path], "" if table.name is None else cells[table.name]
    if not name.strip() or re.split(r"[/\\]", path.strip())[-1] == name.strip():
        return path
    return f"{path}/{name}" if path.strip() else name
