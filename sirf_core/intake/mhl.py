"""Media hash lists: MHL 1, and ASC MHL with its generations and nested histories."""

from __future__ import annotations

import hashlib
import os
import posixpath
import re
from collections import deque
from collections.abc import Iterator
from itertools import chain

from lxml import etree
from msgspec.structs import replace
from pathspec import GitIgnoreSpec

from sirf_core.errors import Refused, from_os_error
from sirf_core.intake import limits
from sirf_core.intake.folder_hashes import FolderHashes, Hashes
from sirf_core.intake.list_file import ListFile, open_list
from sirf_core.intake.listed import Listed, algorithm_named, has_digest_form, listed
from sirf_core.intake.xml_records import Element, Records, tag_of
from sirf_core.model import names

_BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
_FOLDER, _CHAIN = "ascmhl", "ascmhl_chain.xml"
_RECORDS = {
    "ascmhldirectory": ("hashlist",),
    "hashlist": ("hash", "directoryhash", "roothash", "ignore", "hashlistreference"),
}


def read_mhl(listing: ListFile, notes: list[str]) -> list[Listed]:
    """Return each file's first good digest. A chain file stands for all its generations.

    A nested history is read whole, with the generations that it has gained since its parent's last.
    """
    history = _History(listing.path, notes)
    history.read(listing, "", 0)
    history.read_nested()
    folder, name = os.path.split(os.path.abspath(listing.path))
    if name == _CHAIN:
        history.read_unchained(folder, "", 1)
    if os.path.basename(folder) == _FOLDER:
        history.note_folder("")
        if name == _CHAIN:
            history.read_unreferenced(os.path.dirname(folder))
    return list(history.items())


class _History:
    """What the hash lists read so far say. The limits hold for all of them together.

    A prefix is the path of a nested history's folder with a slash, or nothing for the outermost.
    """

    def __init__(self, path: str, notes: list[str]) -> None:
        self._path, self._notes, self._records = path, notes, Records(_RECORDS)
        self._known: dict[str, tuple[Listed, ...]] = {}
        """For each path, one item of each algorithm."""
        self._others: list[Listed] = []
        self._seen, self._references = {os.path.realpath(path)}, 0
        self._waiting: deque[tuple[str, str | None, str, int, str]] = deque()
        self._nested: set[str] = set()
        self._renamed: set[str] = set()
        self._ignored: dict[str, GitIgnoreSpec] = {}
        self._folders: dict[str, FolderHashes] = {}

    def items(self) -> Iterator[Listed]:
        for path, of_file in self._known.items():
            is_ignored = self._is_ignored(path)
            # A failure counts only where no generation says what the digest should have been.
            for item in [item for item in of_file if item.value] or of_file:
                yield replace(item, optional=True) if is_ignored else item
        for item in chain(self._others, *(folders.empty for folders in self._folders.values())):
            if item.kind != "folder" or not self._is_ignored(f"{item.path}/"):
                yield item

    def _is_ignored(self, path: str) -> bool:
        prefixes = ("", *(f"{folder}/" for folder in names.ancestors(path.rstrip("/"))))
        return any(
            spec.match_file(path.removeprefix(prefix))
            for prefix in prefixes
            if (spec := self._ignored.get(prefix))
        )

    def read(self, listing: ListFile, prefix: str, depth: int) -> None:
        name, folder = os.path.basename(listing.path), os.path.dirname(listing.path)
        generations: list[tuple[str, str | None]] = []
        folders = self._folders.setdefault(prefix, FolderHashes(prefix))
        for kind, element in self._records.of(listing):
            where = f"{name}, line {element.sourceline}"
            if path := element.findtext("{*}path") or element.findtext("{*}file") or "":
                limits.check_path(prefix + path, where, limits.CHECK_LIST)
                self._records.entries += 1
            if kind == "hash":
                given = list(_hashes(element, prefix + path, where))
                self._take(element, given, prefix, prefix + path, where)
                if element.find("{*}path") is not None:  # MHL 1 has no folder hashes
                    folders.add_file(path, {i.algorithm: (i.value, i.value) for i in given})
            elif kind in ("directoryhash", "roothash"):
                folders.add_folder(path.strip("/"), _folder_hashes(element, where), where)
                if before := element.findtext("{*}previousPath"):
                    self._renamed.add(prefix + before.strip("/"))
            elif kind == "ignore":
                self._ignored[prefix] = _patterns(element, where)
            elif kind == "hashlist":
                generations.append((_beside(folder, path, name), self._c4(element, where)))
            else:
                nested = _beside(os.path.join(folder, os.pardir), path, name)
                if card := posixpath.dirname(posixpath.dirname(path)):
                    folders.add_nested(card)
                inner = posixpath.join(prefix, card, "")
                self._waiting.append((nested, self._c4(element, where), inner, depth + 1, where))
        self._others += folders.end_generation()
        for path, digest in generations:
            self._follow(path, digest, prefix, depth + 1)

    def read_nested(self) -> None:
        """Read the histories referred to so far. A parent's word on a file is the earlier one."""
        while self._waiting:
            path, digest, prefix, depth, where = self._waiting.popleft()
            if os.path.lexists(path):
                self._read_folder(os.path.dirname(path), prefix, depth)
                self._follow(path, digest, prefix, depth)
            elif not self._is_ignored(prefix) and self._renamed.isdisjoint(names.ancestors(prefix)):
                absent = f"{prefix}{_FOLDER}/{os.path.basename(path)}"
                self._others.append(Listed(absent, "", "", where, fault="refers to it"))

    def _read_folder(self, folder: str, prefix: str, depth: int) -> None:
        if prefix and prefix not in self._nested:
            self._nested.add(prefix)
            self.note_folder(prefix)
            if os.path.lexists(its_chain := os.path.join(folder, _CHAIN)):
                self._follow(its_chain, None, prefix, depth - 1)
            self._read_rest(folder, prefix, depth)

    def note_folder(self, prefix: str) -> None:
        self._others.append(Listed(prefix + _FOLDER, "", "", "", kind="history"))

    def read_unchained(self, folder: str, prefix: str, depth: int) -> None:
        self._read_rest(folder, prefix, depth)
        self.read_nested()

    def _read_rest(self, folder: str, prefix: str, depth: int) -> None:
        """Read the generations that a chain leaves out, as it does after a copy that broke off."""
        try:
            files = sorted(os.listdir(folder))
        except OSError as error:
            raise from_os_error(error, folder) from error
        for file in files:
            path = os.path.join(folder, file)
            if (
                file.endswith(".mhl")
                and file[0] != "."
                and os.path.realpath(path) not in self._seen
            ):
                self._notes.append(f"{prefix}{_FOLDER}/{file} is in no chain, but was read too")
                self._count_reference()
                self._follow(path, None, prefix, depth)

    def read_unreferenced(self, top: str) -> None:
        """Read the histories of cards that were put beneath ``top`` after it was sealed."""
        for folder, folders, _ in os.walk(top):
            prefix = names.from_os(os.path.relpath(folder, top)) + "/"
            folders.sort()
            if folder != top and _FOLDER in folders and not self._is_ignored(prefix):
                self._read_folder(os.path.join(folder, _FOLDER), prefix, 1)
                self.read_nested()

    def _count_reference(self) -> None:
        self._references += 1
        if self._references > limits.GENERATIONS:
            limit = f"{limits.GENERATIONS:,} generations"
            raise limits.exceeded(self._path, limit, "give the file of one generation instead")

    def _c4(self, reference: Element, where: str) -> str | None:
        """Count a reference to a hash list, and return the SHA-512 that it gives for it."""
        self._count_reference()
        c4 = reference.findtext("{*}c4")
        return _c4_to_hex(c4, where) if c4 else None

    def _follow(self, path: str, digest: str | None, prefix: str, depth: int) -> None:
        """Read a hash list once, but hold it against every digest that is given for it."""
        is_new = (real := os.path.realpath(path)) not in self._seen
        self._seen.add(real)
        if is_new and depth > limits.HISTORY_DEPTH:
            limit = f"{limits.HISTORY_DEPTH} nested histories"
            raise limits.exceeded(self._path, limit, "add the inner folders by themselves")
        with open_list(path, allow_pipe=False) as listing:
            if digest and digest != _sha512(listing):
                raise Refused(
                    f"{path} has been changed: it does not have the C4 digest recorded for it"
                )
            if is_new:
                self.read(listing, prefix, depth)

    def _take(
        self, element: Element, given: list[Listed], prefix: str, path: str, where: str
    ) -> None:
        before = element.findtext("{*}previousPath")
        if before and (renamed := self._known.pop(prefix + before, None)):
            self._known[path] = tuple(replace(item, path=path) for item in renamed)
        of_file = {item.algorithm: item for item in self._known.get(path, ())}
        for item in given:
            if item.algorithm not in of_file or not of_file[item.algorithm].value:
                of_file[item.algorithm] = replace(item, value="") if item.fault else item
        if path and not of_file:  # MHL 1 has <null/> for a copy that was checked by size
            size = (element.findtext("{*}size") or "").strip()[:20]
            of_file[""] = Listed(path, "", "", where, size=int(size) if size.isdecimal() else None)
        if of_file:
            self._known[path] = tuple(of_file.values())  # a quarter of the size of the dict
        if len(self._known) > limits.LIST_ENTRIES:
            limit = f"{limits.LIST_ENTRIES:,} entries"
            raise limits.exceeded(self._path, limit, limits.SPLIT_LIST)


def _patterns(element: Element, where: str) -> GitIgnoreSpec:
    patterns = [pattern.text or "" for pattern in element.iterfind("{*}pattern")]
    if len(patterns) > limits.IGNORE_PATTERNS:
        raise limits.exceeded(where, f"{limits.IGNORE_PATTERNS:,} patterns", limits.CHECK_LIST)
    try:
        return GitIgnoreSpec.from_lines(patterns)
    except (ValueError, re.error) as error:
        raise Refused(f"{where}: a pattern of files to ignore is not valid: {error}") from error


def _folder_hashes(element: Element, where: str) -> Hashes:
    content, structure = (
        {i.algorithm: i.value for part in element.iterfind(tag) for i in _hashes(part, ".", where)}
        for tag in ("{*}content", "{*}structure")
    )
    return {name: (value, structure[name]) for name, value in content.items() if name in structure}


def _beside(folder: str, relative: str, name: str) -> str:
    if not names.is_relative_path(relative):
        raise Refused(f"{name} refers to '{relative}', which is outside its folder")
    return os.path.join(folder, relative)


def _sha512(listing: ListFile) -> str:
    state = hashlib.sha512()
    for piece in listing.pieces():
        state.update(piece)
    return state.hexdigest()


def _hashes(element: Element, path: str, where: str) -> Iterator[Listed]:
    for child in element.iterchildren(etree.Element):
        tag, value = tag_of(child), (child.text or "").strip()
        algorithm = algorithm_named(tag)
        if tag == "c4":
            algorithm, value = "sha512", _c4_to_hex(value, where)
        elif tag == "xxhash" and value.isdecimal():  # MHL 1.0: 32 bits, in decimal
            algorithm, value = "xxh32", f"{int(value[:20]):08x}"
        elif tag == "xxhash64" and len(value) == 16:  # little-endian, unlike xxhash64be
            value = "".join(reversed([value[at : at + 2] for at in range(0, len(value), 2)]))
        if algorithm and child.get("action") == "failed":
            # The digest that was found instead is still part of its folder's hash.
            is_whole = has_digest_form(value)
            item = (
                listed(path, algorithm, value, where) if is_whole else Listed(path, "", "", where)
            )
            yield replace(item, fault="records that it failed its check")
        elif algorithm:
            yield listed(path, algorithm, value, where)


def _c4_to_hex(text: str, where: str) -> str:
    """A C4 identifier is a SHA-512 in base 58."""
    text, number = text.strip(), 0
    if len(text) != 90 or not text.startswith("c4") or set(text[2:]) - set(_BASE58):
        raise Refused(f"{where}: '{text:.100}' is not a C4 identifier")
    for digit in text[2:]:
        number = number * 58 + _BASE58.index(digit)
    return f"{number:0128x}"
