"""Checksum lists in columns: hashdeep, and CSV as spreadsheets, DROID and Siegfried write it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator

from msgspec import Struct

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.listed import (
    COMMENT,
    DIGEST_LIKE,
    Lines,
    Listed,
    algorithm_named,
    is_uncheckable,
    listed,
    looks_like_digest,
    required_algorithm,
    uncheckable,
)
from sirf_core.intake.siegfried_lists import is_inside_archive, note_members

# Best first.
_PATH_HEADINGS = (
    *("relativepath", "relpath", "filepath", "fullpath", "path", "pathname", "fullname"),
    *("folder", "folderpath", "directory", "directoryname", "dir"),
)
_NAME_HEADINGS = ("filename", "file", "name")
_DIGEST_HEADINGS = ("hash", "checksum", "digest", "fixity", "hashvalue", "checksumvalue", "value")
_ALGORITHM_HEADINGS = ("algorithm", "alg", "hashalgorithm", "checksumalgorithm", "checksumtype")
_TYPE_HEADINGS = ("type", "kind")
_FOLDER_TYPES = ("folder", "directory", "dir")
# Words with no slash or extension, such as "Total" or "Checked by: JS".
_REMARK = re.compile(r"(?i)totals?|sum|(?!.*(?:[/\\]|\.\w{1,5}$)).*[ :].*")


def hashdeep_rows(lines: Lines, name: str) -> Iterator[Listed]:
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


class Table(Struct):
    delimiter: str
    first_row: int
    width: int
    path: int
    digests: dict[int, str | None]
    algorithm: int | None = None
    name: int | None = None
    headings: list[str] = []

    def cell(self, cells: list[str], *headings: str) -> str:
        return next((cells[self.headings.index(h)] for h in headings if h in self.headings), "")

    @property
    def is_droids(self) -> bool:
        """DROID adds cells at the end of a row for each further format that a file may have."""
        return "puid" in self.headings[max(self.path, *self.digests) :]

    @property
    def is_siegfrieds(self) -> bool:
        return {"filesize", "namespace"} <= set(self.headings)


def find_table(lines: list[str], name: str) -> Table | None:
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
            if any(_heading(cell) in (*_PATH_HEADINGS, *_NAME_HEADINGS) for cell in cells):
                for cell in filter(is_uncheckable, map(str.strip, cells)):
                    raise uncheckable(cell, f"{name}, line {number + 1}")
        if DIGEST_LIKE.search(line) and not line.startswith(COMMENT):
            break
    return None


def _heading(cell: str) -> str:
    return "".join(filter(str.isalnum, cell)).lower()


def _headed(cells: list[str], delimiter: str, number: int) -> Table | None:
    headings = [_heading(cell) for cell in cells]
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
    return Table(delimiter, number + 1, len(cells), path, found, named, file, headings)


def _unheaded(cells: list[str], delimiter: str, number: int) -> Table | None:
    found = [column for column, cell in enumerate(cells) if looks_like_digest(cell.strip())]
    others = sorted({column for column, cell in enumerate(cells) if cell.strip()} - set(found))
    texts = [column for column in others if not cells[column].strip().isdigit()] or others
    if not found or len(texts) != 1 or (delimiter == "\t" and found == [0]):
        return None
    return Table(delimiter, number, len(cells), texts[0], dict.fromkeys(found))


def _rows(lines: Lines, delimiter: str, name: str) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each row that is not empty, after the place where it ends and its last line."""
    last, length, line = 0, 0, ""

    def limited() -> Iterator[str]:
        nonlocal last, length, line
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
                _refuse_swallowed_rows(cells, delimiter, where)
                yield where, line, cells
    except csv.Error as error:
        raise Refused(f"{name}, line {last}: {error}; {limits.CHECK_LIST}") from error


def _refuse_swallowed_rows(cells: list[str], delimiter: str, where: str) -> None:
    """A quote that is never closed makes one cell of all the rows after it."""
    for cell in cells:
        first, *later = cell.split("\n")
        if any(delimiter in text and DIGEST_LIKE.search(text) for text in later):
            raise Refused(f'{where}: the quote before "{first:.80}" is not closed in its own row')


def table_rows(
    lines: Lines, table: Table, name: str, default: str | None, notes: list[str]
) -> Iterator[Listed]:
    members, is_droids, is_siegfrieds = 0, table.is_droids, table.is_siegfrieds
    for where, line, cells in _rows(lines, table.delimiter, name):
        has_digest = any(looks_like_digest(cell.strip()) for cell in cells)
        if not has_digest and (cells[0].startswith(COMMENT) or _headed(cells, table.delimiter, 0)):
            continue
        if not is_droids and any(cell.strip() for cell in cells[table.width :]):
            cells = _with_unquoted_name(line, table, where)
        is_short = len(cells) < table.width
        cells += [""] * (table.width - len(cells))
        path = cells[table.path] if is_droids else _path_in(cells, table)
        uri = table.cell(cells, "uri") if is_droids else ""
        if ("!/" in uri and not uri.startswith("file:")) or (
            is_siegfrieds and is_inside_archive(path)
        ):
            members += 1
            continue
        tag = cells[table.algorithm].strip() if table.algorithm is not None else ""
        given = {c: name for c, name in table.digests.items() if cells[c].strip()}
        for column, algorithm in given.items():
            prefix, _, value = cells[column].rpartition(":")
            if named := prefix or (tag if algorithm is None else ""):
                algorithm = required_algorithm(named, where)
            yield listed(path, algorithm or default, value, where)
        if given:
            continue
        if has_digest and is_short:
            raise Refused(f"{where} has too few cells, so its digest is in the wrong column")
        kind = table.cell(cells, *_TYPE_HEADINGS).strip().lower()
        if kind in _FOLDER_TYPES or path.endswith(("/", "\\")):
            yield Listed(path, "", "", where, kind="folder", optional=True)
        elif path.strip():
            is_remark = kind != "file" and bool(_REMARK.fullmatch(path.strip()[: limits.PATH]))
            is_remark |= is_short and not re.search(r"[./\\]", path)
            yield Listed(path, "", "", where, optional=is_remark)
        elif is_short and line.strip():
            notes.append(f"{where} was taken for a remark: {line:.80}")
    note_members(members, name, notes)


def _with_unquoted_name(line: str, table: Table, where: str) -> list[str]:
    """``md5deep -c`` writes no header and quotes nothing, but puts the name last."""
    cells = line.split(table.delimiter, table.width - 1)
    if table.headings or table.path != table.width - 1 or cells[-1].lstrip().startswith('"'):
        raise Refused(f"{where} has too many cells; quote names that hold {table.delimiter!r}")
    return cells


def _path_in(cells: list[str], table: Table) -> str:
    """Where a table has two columns, the first may be the whole path or only the folder."""
    path, name = cells[table.path], "" if table.name is None else cells[table.name]
    if not name.strip() or re.split(r"[/\\]", path.strip())[-1] == name.strip():
        return path
    return f"{path}/{name}" if path.strip() else name
