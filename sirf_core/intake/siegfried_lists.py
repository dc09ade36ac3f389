"""Siegfried's reports in YAML and JSON, as ``sf -hash`` writes them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.listed import Lines, Listed, algorithm_named, listed
from sirf_core.units import count

_MEMBER = re.compile(r"\.(zip|jar|tar|t?gz|w?arc|wacz)#", re.IGNORECASE)
_FIELD = re.compile(r"(\w+) *:(.*)", re.DOTALL)
_FILES = re.compile(r'"files"\s*:\s*\[')
_BETWEEN = re.compile(r"[\s,]*")
_Records = Iterator[tuple[str, Mapping[str, object]]]


def is_inside_archive(path: str) -> bool:
    """``sf -z`` also lists what archives hold, as ``a.zip#member``."""
    return bool(_MEMBER.search(path))


def note_members(members: int, name: str, notes: list[str]) -> None:
    if members:
        what = count(members, "file")
        notes.append(f"{name}: passed over {what} inside archives")


def yaml_files(lines: Lines, name: str, notes: list[str]) -> Iterator[Listed]:
    return _files(_yaml_records(lines, name), name, notes)


def json_files(texts: Iterable[str], name: str, notes: list[str]) -> Iterator[Listed]:
    return _files(_json_records(iter(texts), name), name, notes)


def _files(records: _Records, name: str, notes: list[str]) -> Iterator[Listed]:
    members = 0
    for where, record in records:
        if not isinstance(path := record.get("filename"), str):
            raise Refused(f"{where} has no filename, as each of Siegfried's records does")
        if is_inside_archive(path):
            members += 1
            continue
        given = {algorithm_named(key): value for key, value in record.items() if value}
        given.pop(None, None)
        for algorithm, value in given.items():
            yield listed(path, algorithm, str(value), where)
        if not given:
            yield Listed(path, "", "", where)
    note_members(members, name, notes)


def _yaml_records(lines: Lines, name: str) -> _Records:
    """A YAML library would take a digest of only digits for a number, and hold the whole file."""
    where = ""
    record: dict[str, str] = {}
    for number, line in lines:
        if not (field := _FIELD.fullmatch(line)):
            continue
        if field[1] == "filename":
            if where:
                yield where, record
            where = f"{name}, line {number}"
            record = {"filename": _unquoted(field[2].strip(), where)}
        elif where and algorithm_named(field[1]):
            value = _unquoted(field[2].strip(), where)
            if record.setdefault(field[1], value) != value:
                raise Refused(f"{name}, line {number} has a digest but no file name")
    if where:
        yield where, record


def _unquoted(text: str, where: str) -> str:
    if not text.startswith(("'", '"')):
        return text
    if text[0] == "'" and text[1:].endswith("'"):
        return text[1:-1].replace("''", "'")
    try:
        return str(json.loads(text))
    except ValueError:
        raise Refused(f"{where}: the quoted text {text:.160} cannot be read") from None


def _json_records(texts: Iterator[str], name: str) -> _Records:
    """The whole report is one line, so it is read an object at a time."""
    text, at, number, decoder = "", 0, 1, json.JSONDecoder(strict=False)

    def read_on(fault: str) -> None:
        nonlocal text, at
        if len(text) - at > limits.LINE or (more := next(texts, None)) is None:
            raise Refused(f"{name} is not a whole report of Siegfried's in JSON: {fault}")
        text, at = text[at:] + more, 0

    while not (start := _FILES.search(text)):
        read_on("it lists no files")
    at = start.end()
    while True:
        at = gap.end() if (gap := _BETWEEN.match(text, at)) else at
        if text.startswith("]", at):
            break
        try:
            record, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError):
            read_on(f"the record of file {number} is cut off or malformed")
            continue
        yield f"{name}, file {number}", record if isinstance(record, dict) else {}
        number += 1
    for more in chain([""], texts):
        text = text[at:] + more
        if _FILES.search(text):
            raise Refused(f"{name} holds several reports; give each as a list of its own")
        at = max(len(text) - 100, 0)
