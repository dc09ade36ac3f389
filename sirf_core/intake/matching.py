"""Reading a checksum list as it was saved, and finding the files that it means."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product, takewhile

from msgspec import Struct

from sirf_core import digests
from sirf_core.errors import Refused, from_os_error
from sirf_core.intake.file_tree import exclusion_test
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
Test = Callable[[str, bool], bool] | None


class _Reading(Struct):
    """One way to understand a list: the file that each line then means, if there is one."""

    encoding: str | None
    lines: list[tuple[Listed, str, str | None]]
    notes: list[str]

    @property
    def found(self) -> list[str]:
        return [file for _, _, file in self.lines if file]


def supplied_by_list(
    path: str,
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
    path = _history_file(path)
    kinds = {entry.name: entry.kind for entry in source.walk(Result(), None)}
    index = NameIndex(name for name, kind in kinds.items() if kind == "file")
    folder = os.path.dirname(os.path.abspath(path))
    in_history = os.path.basename(folder) == "ascmhl"
    home = os.path.dirname(folder) if in_history else folder
    bases = [*(_stored_name(where, roots) for where in (home, os.getcwd())), *roots, ""]
    prefixes = list(dict.fromkeys(base for base in bases if base is not None))
    readings = [
        _Reading(used, list(_located(items, prefixes, index, notes)), notes)
        for used, items, notes in _parsed(path, algorithm, encoding)
    ]
    best = max(readings, key=lambda reading: len(reading.found))
    for rival in readings:
        if len(rival.found) == len(best.found) and rival.found != best.found:
            raise Refused(
                f"{path} is ambiguous: it names different files in {best.encoding} and in "
                f"{rival.encoding}; say which with --checksums-encoding"
            )
    result.notes += best.notes
    if best.encoding and len(best.found) == len(best.lines):
        result.notes.append(f"{path} is not valid UTF-8; its names match as {best.encoding}")

    called = "the ASC MHL history" if path.endswith("ascmhl_chain.xml") else os.path.basename(path)
    supplied = Supplied(originator=names.readable(names.from_os(called)))
    itself, excluded, beyond = _stored_name(path, roots), exclusion_test(exclude), set()
    reported = set()
    for item, meant, file in best.lines:
        if not item.algorithm:
            if file is None and meant not in kinds:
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
    left_out = index.files - {file for item, _, file in best.lines if item.algorithm} - {itself}
    return supplied, sorted(name for name in left_out if not name.startswith(history))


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


def _parsed(
    path: str, algorithm: str | None, encoding: str | None
) -> Iterator[tuple[str | None, list[Listed], list[str]]]:
    """Yield the list as read in each encoding that it may have, named if that is a guess."""
    try:
        with open(path, "rb") as file:
            data = file.read()
    except OSError as error:
        raise from_os_error(error, path) from error
    name = os.path.basename(path)
    hints = [algorithm_named(word) for word in re.split(r"[._ -]", name.replace("b2", "blake2b"))]
    # Only where a length could mean two algorithms does the file's name decide.
    default = next((hint for hint in hints if hint in ("blake2b", "xxh3", "xxh128")), None)
    default = digests.parse_algorithms(algorithm)[0] if algorithm else default
    for guessed, text in _decoded(data, encoding, path):
        notes: list[str] = []
        if text.lstrip("\ufeff \t\r\n").startswith("<"):
            from sirf_core.intake.mhl import read_mhl

            yield None, read_mhl(path), notes
            return
        if not (items := read_text_list(text, name, default, notes)):
            raise Refused(f"{path} holds no checksums in a form that is known")
        yield guessed, items, notes


def _decoded(data: bytes, encoding: str | None, path: str) -> Iterator[tuple[str | None, str]]:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and b"\0" in data[:64]:
        encoding = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    try:
        yield None, data.decode(encoding or "utf-8")
    except LookupError:
        raise Refused(f"'{encoding}' is not a known encoding") from None
    except UnicodeError as error:
        if encoding:
            raise Refused(f"{path} is not {encoding} text: {error}") from error
        for code_page in _CODE_PAGES:
            yield code_page, data.decode(code_page, "surrogateescape")


def _located(
    items: list[Listed], prefixes: list[str], index: NameIndex, notes: list[str]
) -> Iterator[tuple[Listed, str, str | None]]:
    """Yield each line with the name that it means, and the file of that name if there is one.

    One rule places the whole list: so many leading folders off, and one prefix on. Matching each
    line by itself could take a file of the same name for one that is absent.
    """
    folders = [_parts(item.path)[:-1] for item in items]
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*folders, strict=False))))
    sample = items[:: len(items) // _SAMPLE + 1]
    strip, prefix = max(
        product(range(shared + 1), prefixes),
        key=lambda rule: sum(bool(_locate(i.path, rule[0], rule[1], index)[1]) for i in sample),
    )
    dropped = "/".join(folders[0][:strip])
    if dropped and not re.match(r"[/\\]|[A-Za-z]:", items[0].path):
        notes.append(f"the list's {dropped}/ was taken to mean {prefix or '.'}/")
    for item in items:
        yield item, *_locate(item.path, strip, prefix, index)


def _parts(path: str, separators: str = r"[/\\]") -> list[str]:
    return [part for part in re.split(separators, path) if part not in ("", ".")]


def _locate(path: str, strip: int, prefix: str, index: NameIndex) -> tuple[str, str | None]:
    # As written first; then without what editors and spreadsheets add, or a line's end took.
    spellings = dict.fromkeys((path, path.strip(), path + "\r", path.removeprefix("'")))
    forms = [
        "/".join([prefix] * bool(prefix) + _parts(spelling, separators)[strip:])
        for spelling in spellings
        for separators in (("/", r"[/\\]") if "\\" in path else ("/",))
    ]
    for match in (index.in_any_unicode_form, index.in_any_case):
        if file := next(filter(None, map(match, forms)), None):
            return file, file
    return forms["\\" in path], None
