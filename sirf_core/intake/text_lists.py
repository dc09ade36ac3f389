"""Checksum lists in text: telling which form one has, and reading it within the limits."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from sirf_core.intake import limits
from sirf_core.intake.lines import split_lines
from sirf_core.intake.listed import DIGEST_LIKE, Listed
from sirf_core.intake.siegfried_lists import json_files, yaml_files
from sirf_core.intake.sum_lists import sums
from sirf_core.intake.table_lists import find_table, hashdeep_rows, table_rows


def read_text_list(
    texts: Iterable[str], name: str, algorithm: str | None, notes: list[str]
) -> Iterator[Listed]:
    """Yield each entry as it is read. ``algorithm`` stands in where the list names none."""
    entries, rest, start = 0, (text.replace("\ufeff", "") for text in texts), ""
    for text in rest:
        start += text
        if "\n" in text or len(start) > limits.LINE:
            break

    def limited() -> Iterator[tuple[int, str]]:
        for number, line in _lines(start, rest, name):
            if number > limits.SPARE_LINES + limits.LINES_PER_ENTRY * entries:
                limit = f"{limits.SPARE_LINES:,} lines, and {limits.LINES_PER_ENTRY} for each entry"
                raise limits.exceeded(name, limit, limits.CHECK_LIST)
            yield number, line

    if re.match(r'\s*\{\s*"', start):
        items = json_files(chain([start], rest), name, notes)
    else:
        items = _items(limited(), name, algorithm, notes)
    for item in items:
        entries += 1
        if entries > limits.LIST_ENTRIES:
            raise limits.exceeded(name, f"{limits.LIST_ENTRIES:,} entries", limits.SPLIT_LIST)
        limits.check_path(item.path, item.where, limits.CHECK_LIST)
        yield item


def _items(
    rest: Iterator[tuple[int, str]], name: str, algorithm: str | None, notes: list[str]
) -> Iterator[Listed]:
    head = [line for _, line in islice(rest, 50)]
    lines = chain(enumerate(head, 1), rest)
    if any(line.startswith("%%%% HASHDEEP") for line in head[:20]):
        return hashdeep_rows(lines, name)
    if any(re.match(r"siegfried *: ", line) for line in head[:20]):
        return yaml_files(lines, name, notes)
    if table := find_table(head, name):
        return table_rows(islice(lines, table.first_row, None), table, name, algorithm, notes)
    return sums(lines, name, algorithm, notes)


def _lines(start: str, rest: Iterator[str], name: str) -> Iterator[tuple[int, str]]:
    first, nul, _ = start.partition("\0")
    if nul and "\n" not in first and DIGEST_LIKE.search(first):  # as from md5sum -z
        yield from split_lines(chain([start], rest), nul, name, limits.CHECK_LIST)
        return
    # A name may hold a lone CR, so one ends a line only where no LF comes in time to do so.
    ending = "\n" if "\n" in start else "\r"
    lines = split_lines(chain([start], rest), ending, name, limits.CHECK_LIST)
    number, line = next(lines)
    for following in lines:
        yield number, line.rstrip("\r")
        number, line = following
    yield number, line.rstrip("\x1a")  # the end-of-file mark of DOS
