"""An index in memory: the folder tree of one generation."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, Self

from msgspec import Struct, field, msgpack

from sirf_ltfs.format.text import normal

MAX_DEPTH = 500
"""How many folders may lie one inside another."""
MAX_VALUE = 4096
"""The longest value of an extended attribute that every LTFS takes."""
LOCKS = ("unlocked", "locked", "permlocked")
"""The states of a volume, by the number that stands for each."""
HASH = "ltfs.hash."
"""What the names of attributes that hold a file's digests start with."""
_OPEN = re.compile(rb"<openforwrite>\s*(?:true|1)\s*<")

Kind = Literal["file", "folder", "link"]


class Location(Struct, frozen=True, order=True):
    partition: str
    block: int

    def __str__(self) -> str:
        return f"{self.partition}:{self.block}"


class Extent(Struct, frozen=True, array_like=True, gc=False):
    """``size`` bytes at ``offset`` in a file, which lie ``skip`` bytes into record ``block``."""

    offset: int
    partition: str
    block: int
    skip: int
    size: int
    unknown: bytes = b""

    @property
    def stop(self) -> int:
        return self.offset + self.size

    def blocks(self, block_size: int) -> range:
        first = self.block + self.skip // block_size
        return range(first, self.block + -(-(self.skip + self.size) // block_size))

    def cut(self, start: int, stop: int, block_size: int) -> Extent:
        """Return the part that holds the file's bytes from ``start`` to ``stop``."""
        ahead, skip = divmod(self.skip + start - self.offset, block_size)
        return Extent(start, self.partition, self.block + ahead, skip, stop - start, self.unknown)


class Node(Struct, array_like=True, eq=False):
    """A file, or a link if it has a ``target``. Times are nanoseconds since 1970."""

    uid: int
    created: int
    changed: int
    modified: int
    accessed: int
    backed_up: int
    readonly: bool = False
    length: int = 0
    extents: list[Extent] = []
    """In file order. What they leave out reads as zeros."""
    target: str | None = None
    xattrs: dict[str, bytes] = {}
    unknown: dict[str, bytes] = {}
    """XML that we do not understand, by the element that held it ("" for the entry itself)."""

    @classmethod
    def new(cls, uid: int, now: int) -> Self:
        return cls(uid, now, now, now, now, now)

    @property
    def kind(self) -> Kind:
        return "file" if self.target is None else "link"

    @property
    def unfinished(self) -> bool:
        """It was still open for writing when the index was made."""
        return bool(self.unknown and _OPEN.search(self.unknown.get("", b"")))

    @property
    def position(self) -> tuple[int, int, int]:
        """Sorts files in the order in which they start on the tape."""
        if not self.extents:
            return 0, 0, 0
        first = self.extents[0]
        return ord(first.partition), first.block, first.skip


_pack = msgpack.Encoder().encode
_unpack = msgpack.Decoder(Node).decode
_PAGE = 32


@lru_cache(maxsize=16)
def _open_page(page: bytes) -> list[bytes]:
    return msgpack.decode(zlib.decompress(page), type=list[bytes])


class Folder(Node):
    """A folder. Its files are kept in compressed pages, in a fifth of the memory of objects.

    So ``get`` and ``items`` may hand out copies: to change a file, ``put`` it back or ``pin`` it.
    """

    children: dict[str, Node | int] = {}
    """A number is the place of a packed file in ``pages``."""
    pages: list[bytes | list[bytes]] = []

    @property
    def kind(self) -> Kind:
        return "folder"

    def get(self, name: str) -> Node | None:
        child = self.children.get(name)
        return self._unpacked(child) if isinstance(child, int) else child

    def _unpacked(self, number: int) -> Node:
        page = self.pages[number // _PAGE]
        return _unpack((_open_page(page) if isinstance(page, bytes) else page)[number % _PAGE])

    def pin(self, name: str) -> Node | None:
        """Return the child as an object that stays in the tree."""
        child = self.get(name)
        if child is not None:
            self.children[name] = child
        return child

    def put(self, name: str, node: Node) -> None:
        try:
            packed = None if isinstance(node, Folder) else _pack(node)
        except OverflowError:  # a time centuries away
            packed = None
        if packed is None:
            self.children[name] = node
            return
        page = self.pages[-1] if self.pages else b""
        if isinstance(page, list) and len(page) == _PAGE:
            page = self.pages[-1] = zlib.compress(_pack(page), 1)
        if isinstance(page, bytes):
            self.pages.append(page := [])
        page.append(packed)
        self.children[name] = (len(self.pages) - 1) * _PAGE + len(page) - 1

    def items(self) -> Iterator[tuple[str, Node]]:
        for name, child in self.children.items():
            yield name, self._unpacked(child) if isinstance(child, int) else child

    def find(self, path: str) -> Node | None:
        """Return what a path below this folder names. Links are not followed."""
        node: Node | None = self
        for name in filter(None, normal(path).split("/")):
            node = node.get(name) if isinstance(node, Folder) else None
        return node

    def walk(self, prefix: str = "") -> Iterator[tuple[str, Node]]:
        """Yield everything below by path, in name order, each folder before what it holds."""
        stack = [(prefix, self, iter(sorted(self.children)))]
        while stack:
            above, folder, names = stack[-1]
            name = next(names, None)
            if name is None:
                stack.pop()
            elif (node := folder.get(name)) is not None:
                yield above + name, node
                if isinstance(node, Folder):
                    stack.append((f"{above}{name}/", node, iter(sorted(node.children))))


class Rules(Struct, frozen=True):
    """Which files are also kept on the index partition."""

    size: int
    names: tuple[str, ...] = ()
    """Patterns with ``*`` and ``?``, in any case. With none, every name matches."""

    def match(self, name: str, size: int) -> bool:
        return 0 < size <= self.size and bool(_matcher(self.names).fullmatch(name))

    def __str__(self) -> str:
        return f"size={self.size}" + (f"/name={':'.join(self.names)}" if self.names else "")


@lru_cache(maxsize=4)
def _matcher(patterns: tuple[str, ...]) -> re.Pattern[str]:
    from fnmatch import translate

    choices = (translate(pattern.replace("[", "[[]")) for pattern in patterns or ("*",))
    return re.compile("|".join(choices), re.IGNORECASE)


class Head(Struct, frozen=True, kw_only=True):
    """What an index says of itself."""

    uuid: str
    generation: int
    location: Location
    previous: Location | None = None
    updated: int = 0
    creator: str = ""
    comment: str = ""
    version: str = ""
    incremental: bool = False


class Finding(Struct, frozen=True):
    """Something wrong with a volume, or with the file at ``path`` on it."""

    code: str
    detail: str
    path: str | None = None

    def __str__(self) -> str:
        return self.detail if self.path is None else f"{self.path}: {self.detail}"


class Index(Struct, kw_only=True):
    head: Head
    name: str
    """The volume's name."""
    root: Folder
    highest_uid: int = 1
    lock: str = "unlocked"
    rules: Rules | None = None
    allow_policy_update: bool = True
    unknown: dict[str, bytes] = {}
    mended: list[Finding] = field(default_factory=list)
    """Faults that reading put right in memory, and that the next index will not have."""
    size: int = 0
    """Bytes of XML."""

    def next_uid(self) -> int:
        self.highest_uid += 1
        return self.highest_uid
