"""BagIt bags, versions 0.93 to 1.0. Nothing that a ``fetch.txt`` names is ever fetched."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING, NoReturn

from sirf_core import digests
from sirf_core.errors import NotFound, Refused
from sirf_core.intake import limits
from sirf_core.intake.lines import decoded, reason, split_lines, text_encoding, with_line_feeds
from sirf_core.intake.listed import digits
from sirf_core.intake.name_index import NameIndex
from sirf_core.intake.source import Source
from sirf_core.intake.supplied import Supplied
from sirf_core.intake.tape import open_source
from sirf_core.model import names
from sirf_core.results import Finding, Problem, Result
from sirf_core.store import CHUNK
from sirf_core.streams import read_up_to
from sirf_core.units import some_of

if TYPE_CHECKING:
    from sirf_core.intake.archive import Archive

_VERSIONS = ("0.93", "0.94", "0.95", "0.96", "0.97", "1.0")
_MANIFEST = re.compile(r"(tag)?manifest-([^/]+)\.txt")
_LINE = re.compile(r"\s*([0-9A-Fa-f]+)[ \t]+(.+)", re.DOTALL)
_SYSTEM_FILES = (".DS_Store", "Thumbs.db")
_OXUM = re.compile(r"Payload-Oxum\s*:(.*)", re.IGNORECASE)


def open_bag(
    path: str, name: str | None, result: Result, *, follow_links: bool
) -> tuple[Source, Supplied]:
    """Check all of a bag but its digests, which are returned to be checked as it is stored.

    A malformed bag is refused, absent files become findings, and warnings become notes.
    """
    source: Source
    archive = None
    if not os.path.exists(path):
        raise NotFound(f"{path}: there is no such bag")
    if os.path.isdir(path):
        source = open_source([os.path.join(path, "")], name=name, follow_links=follow_links)
    else:
        from sirf_core.intake.archive import Archive

        source = archive = limits.within_memory(
            path, lambda: Archive(path, name, result, follow_links=follow_links)
        )
    try:
        return source, limits.within_memory(path, lambda: _checked(path, source, archive, result))
    except BaseException:
        source.close()
        raise


def _checked(path: str, source: Source, archive: Archive | None, result: Result) -> Supplied:
    """A folder's files keep the names that they have. An archive's get those of the manifests."""
    if archive and archive.has_foreign_names:
        archive.respell(set(_Bag(path, source, archive, Result()).foreign_paths()))
    return _Bag(path, source, archive, result).check()


class _Bag:
    def __init__(self, path: str, source: Source, archive: Archive | None, result: Result) -> None:
        self._path, self._source, self._archive, self._result = path, source, archive, result
        self._top = source.tops[0] + "/"
        walked = Result()
        self._entries = {e.name.removeprefix(self._top): e for e in source.walk(walked, None)}
        if walked.findings:
            raise Refused(f"{walked.findings[0].name}: {walked.findings[0].detail}")
        self._index = NameIndex(name for name, e in self._entries.items() if e.kind == "file")
        self._version, self._encoding = "", "utf-8"
        self._to_fetch: set[str] = set()
        self._reported: set[str] = set()
        self._excused = False
        self._spare_lines, self._spare_bytes = limits.SPARE_TAG_LINES, limits.SPARE_TAG_BYTES

    def _invalid(self, why: str) -> NoReturn:
        raise Refused(f"{self._path} is not a valid bag: {why}")

    def _exceeded(self, name: str, limit: str) -> Refused:
        return limits.exceeded(f"{self._path}: {name}", limit, limits.MEND_BAG)

    def _warn(self, text: str) -> None:
        if (note := f"warning: {text}") not in self._result.notes[-20:]:
            self._result.notes.append(note)

    def _manifests(self) -> list[re.Match[str]]:
        manifests = list(filter(None, map(_MANIFEST.fullmatch, sorted(self._index.files))))
        if len(manifests) > limits.MANIFESTS:
            raise limits.exceeded(self._path, f"{limits.MANIFESTS} manifests", limits.MEND_BAG)
        return manifests

    def foreign_paths(self) -> Iterator[str]:
        """Yield the paths in the manifests that are not ASCII, without judging them."""
        self._read_declaration()
        for manifest in self._manifests():
            for _, line in self._lines(manifest[0]):
                if not line.isascii() and (match := _LINE.fullmatch(line)):
                    limits.check_path(match[2], f"{self._path}: {manifest[0]}", limits.MEND_BAG)
                    path = match[2].removeprefix("*").removeprefix("./")
                    yield from (path, _unescaped(path, "0A|0D|25"))

    def check(self) -> Supplied:
        self._read_declaration()
        if "data" not in self._entries or self._entries["data"].kind != "folder":
            self._invalid("it has no data folder")
        supplied = Supplied(packaging=f"BagIt {self._version}")
        self._read_fetch_list()
        payload = {name for name in self._index.files if name.startswith("data/")}
        listings = {}
        for match in self._manifests():
            name = match[0]
            if not (algorithm := digests.known_algorithm(match[2])):
                self._warn(f"{name} is of an unknown algorithm, and was not checked")
                continue
            listed = self._read_manifest(name, algorithm, of_tags=bool(match[1]))
            for file, value in listed.items():
                if not supplied.take(self._top + file, algorithm, value, "the bag's manifest"):
                    self._invalid(f"{name} and another manifest disagree on {file}")
            if not match[1]:
                listings[name] = set(listed)
        if not listings:
            self._invalid("it has no payload manifest of a known algorithm")
        covered = set().union(*listings.values())
        if self._archive and (dropped := self._archive.drop_apple_doubles(payload - covered)):
            self._warn(
                f"a Mac's attributes are in no manifest, and were left out: {some_of(dropped)}"
            )
            payload.difference_update(dropped)
        # Before 1.0 it was enough for one manifest to list each file.
        required = listings if self._version == "1.0" else {"any manifest": covered}
        for name, files in required.items():
            if extra := sorted(payload - files):
                more = f" (and {len(extra) - 1} more)" if len(extra) > 1 else ""
                self._invalid(f"{extra[0]}{more} is in the payload but not listed in {name}")
        for name, entry in self._entries.items():
            if entry.kind == "link":
                self._warn(f"{name} is a link that no manifest covers; it is stored as a link")
        supplied.objection = self._check_oxum(payload)
        return supplied

    def _pieces(self, name: str) -> Iterator[bytes]:
        """Yield a tag file's bytes. Its size is judged first as claimed, and then as read."""
        entry, size = self._entries[name], 0
        allowed = self._spare_bytes + limits.TAG_BYTES_PER_FILE * len(self._index.files)
        limit = (
            f"{limits.in_bytes(limits.SPARE_TAG_BYTES)} in tag files, and "
            f"{limits.in_bytes(limits.TAG_BYTES_PER_FILE)} for each file in the bag"
        )
        if name == "bagit.txt":
            allowed, limit = limits.DECLARATION, limits.in_bytes(limits.DECLARATION)
        if (entry.size or 0) > allowed:
            raise self._exceeded(name, limit)
        try:
            with closing(self._source.open(entry)) as file:
                while piece := read_up_to(file, CHUNK):
                    size += len(piece)
                    if size > allowed:
                        raise self._exceeded(name, limit)
                    yield piece
        except Problem as problem:
            raise Refused(f"{self._path}: {name}: {problem}") from problem
        if name != "bagit.txt":
            self._spare_bytes = min(self._spare_bytes, allowed - size)

    def _lines(self, name: str) -> Iterator[tuple[int, str]]:
        """Yield a tag file's lines that are not blank, with their numbers."""
        allowed = self._spare_lines + limits.TAG_LINES_PER_FILE * len(self._index.files)
        texts = with_line_feeds(decoded(self._pieces(name), self._encoding, "surrogateescape"))
        number = 0
        try:
            for number, line in split_lines(texts, "\n", f"{self._path}: {name}", limits.MEND_BAG):
                if number > allowed:
                    raise self._exceeded(
                        name,
                        f"{limits.SPARE_TAG_LINES:,} lines in tag files, and "
                        f"{limits.TAG_LINES_PER_FILE} for each file in the bag",
                    )
                if number == 1 and line.startswith("\ufeff"):
                    self._warn(f"{name} begins with a byte-order mark")
                    line = line[1:]
                if line.strip():
                    yield number, line
        except UnicodeError as error:
            self._invalid(f"{name} is not in {self._encoding}: {reason(error)}")
        self._spare_lines = min(self._spare_lines, allowed - number)

    def _read_declaration(self) -> None:
        if "bagit.txt" not in self._index.files:
            self._invalid("bagit.txt is missing")
        declaration = b"".join(self._pieces("bagit.txt"))
        if declaration.startswith((codecs.BOM_UTF8, codecs.BOM_LE, codecs.BOM_BE)):
            self._invalid("bagit.txt begins with a byte-order mark (BOM)")
        fields = [line.partition(":") for _, line in self._lines("bagit.txt")]
        values = {label.strip(): value.strip() for label, _, value in fields}
        for label in ("BagIt-Version", "Tag-File-Character-Encoding"):
            if not values.get(label):
                self._invalid(f"bagit.txt has no {label}")
        self._version, encoding = values["BagIt-Version"], values["Tag-File-Character-Encoding"]
        if self._version not in _VERSIONS:
            self._invalid(f"bagit.txt gives the version '{self._version}', not one of 0.93 to 1.0")
        if self._version == "1.0" and any(label != label.strip() for label, _, _ in fields):
            self._invalid("bagit.txt has whitespace around a label")
        try:
            self._encoding = text_encoding(encoding)
        except (LookupError, ValueError):
            self._invalid(f"bagit.txt gives the unknown encoding '{encoding}'")

    def _in_scope(self, path: str, where: str, *, payload: bool) -> str:
        limits.check_path(path, f"{self._path}: {where}", limits.MEND_BAG)
        if path.startswith("./"):
            self._warn(f"{where.partition(',')[0]} has paths that begin with ./")
            path = path[2:]
        if not names.is_relative_path(path) or re.match(r"~|[A-Za-z]:[\\/]|\\|%\w+%\\", path):
            self._invalid(f"{where}: the path {path} leads outside the bag")
        if payload and not path.startswith("data/"):
            self._invalid(f"{where}: the path {path} is outside the data folder")
        return path

    def _read_fetch_list(self) -> None:
        for number, line in self._lines("fetch.txt") if "fetch.txt" in self._index.files else ():
            if len(fields := line.split(None, 2)) != 3:
                self._invalid(f"fetch.txt, line {number} is not a URL, a length and a path")
            # The drafts allowed a leading slash here, for the root of the bag.
            path = fields[2].removeprefix("/") if fields[2].startswith("/data/") else fields[2]
            self._to_fetch.add(self._in_scope(path, f"fetch.txt, line {number}", payload=True))

    def _read_manifest(self, name: str, algorithm: str, *, of_tags: bool) -> dict[str, str]:
        """Return the digest of each listed file that is there."""
        written: dict[str, str] = {}
        length = digits(algorithm)
        for number, line in self._lines(name):
            where = f"{name}, line {number}"
            if not (match := _LINE.fullmatch(line)) or len(match[1]) != length:
                self._invalid(f"{where} is not a {algorithm} digest and a path")
            value, path = match[1].lower(), match[2]
            if path.startswith("*") and path not in self._index.files:
                self._warn(f"{name} has the * of md5sum's binary mode before its paths")
                path = path[1:]
            path = self._in_scope(path, where, payload=not of_tags)
            if path in written:
                how = "the same digest" if written[path] == value else "different digests"
                if written[path] != value or self._version == "1.0":
                    self._invalid(f"{name} lists {path} twice, with {how}")
                self._warn(f"{name} lists {path} twice, with {how}")
            written[path] = value
        listed: dict[str, str] = {}
        absent = {}
        for path, value in written.items():
            if (file := self._file_meant(path)) is None:
                absent[path] = value
            elif listed.setdefault(file, value) != value:
                self._invalid(f"{name} lists {file} under two spellings, with different digests")
        for path, value in absent.items():
            self._note_absent(name, path, listed.get(self._index.in_any_case(path) or "") == value)
        return listed

    def _file_meant(self, path: str) -> str | None:
        if "%" not in path and path in self._index.files:
            return path
        unescaped = _unescaped(path, "0A|0D|25")
        # Before 1.0 the percent sign was not escaped, and tools differ on the rest.
        older = [path, _unescaped(path, "0A|0D")]
        for form in [unescaped, *older] if self._version == "1.0" else [*older, unescaped]:
            if file := self._index.in_any_unicode_form(form):
                if file != form:
                    self._warn(f"{file} is listed in another Unicode form or encoding")
                    self._excused = True
                elif form == path != unescaped:
                    self._warn(f"{path} is listed without its percent sign escaped")
                return file
        return None

    def _note_absent(self, manifest: str, path: str, has_twin: bool) -> None:
        if has_twin or path.rpartition("/")[2] in _SYSTEM_FILES:
            why = (
                "differs only in case from a file with the same digest"
                if has_twin
                else "is a system file"
            )
            self._warn(f"{path} is listed in {manifest} and absent, but {why}")
            self._excused = True
            return
        detail = f"the bag is incomplete: {manifest} lists it, but it is not there"
        if path in self._to_fetch:
            detail += "; fetch.txt names a source, but nothing is ever fetched"
        elif path in self._entries and self._entries[path].kind == "link":
            detail = "it is a link; --follow-links stores what it leads to"
            detail += ", if that is a file in the archive" if self._archive else ""
        if path not in self._reported:
            self._reported.add(path)
            self._result.findings.append(Finding(self._top + path, None, "missing", detail))

    def _check_oxum(self, payload: set[str]) -> Finding | None:
        there = (sum(self._entries[name].size or 0 for name in payload), len(payload))
        for name in self._index.files & {"bag-info.txt", "package-info.txt"}:
            for _, line in self._lines(name):
                if (match := _OXUM.fullmatch(line)) and len(match[1].split()) <= 1:
                    given = match[1].strip()
                    numbers = re.fullmatch(r"([0-9]{1,30})\.([0-9]{1,30})", given)
                    if numbers and (int(numbers[1]), int(numbers[2])) == there:
                        continue
                    detail = (
                        f"its Payload-Oxum is {given:.70}, but the payload is {there[0]}.{there[1]}"
                    )
                    if not self._excused:
                        return Finding(self._top + name, None, "damaged", detail)
                    self._warn(f"{name}: {detail}")
        return None


def _unescaped(path: str, codes: str) -> str:
    return re.sub(f"%({codes})", lambda m: chr(int(m[1], 16)), path, flags=re.IGNORECASE)
