"""Lists that say what to take from a source, or what to leave out."""

from __future__ import annotations

import codecs
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from sirf_core.errors import Refused
from sirf_core.intake.lines import decoded, reason
from sirf_core.intake.list_file import open_list
from sirf_core.model import names

PathName = str | os.PathLike[str]

_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def several(paths: PathName | Iterable[PathName] | None) -> list[PathName]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths or ())


def chosen_paths(lists: Sequence[PathName]) -> list[str] | None:
    return [item for path in lists for item in _items(os.fspath(path))] if lists else None


def patterns(given: Sequence[str], lists: Sequence[PathName]) -> list[str]:
    listed = [text for path in lists for text in _patterns_in(os.fspath(path))]
    return [*([given] if isinstance(given, str) else given), *listed]


def _items(path: str) -> list[str]:
    """Return a list's lines, or its items if NUL parts them, as ``find -print0`` does."""
    with open_list("/dev/stdin" if path == "-" else path, allow_pipe=True) as listing:
        start = listing.start()
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
        try:
            text = "".join(decoded(listing.pieces(), encoding, "surrogateescape"))
        except UnicodeError as error:
            raise Refused(f"{path} is not whole {encoding} text: {reason(error)}") from error
    if re.match(r"(?s)(.\0){2}|(\0.){2}", text):
        raise Refused(f"{path} looks like UTF-16 without a byte-order mark; save it as UTF-8")
    return [item for item in re.split("\0" if "\0" in text else "\r\n|\r|\n", text) if item.strip()]


def _patterns_in(path: str) -> list[str]:
    """Return the patterns of a file, without comments and the spaces around them."""
    found = [line.strip() for line in _items(path) if not line.lstrip().startswith("#")]
    if odd := next((text for text in found if _NOT_UTF8.search(text)), None):
        raise Refused(f"{path} is not UTF-8, so {names.readable(odd)} might match nothing")
    return found


class Choice:
    """The listed parts of one folder. A listed folder stands for all beneath it."""

    def __init__(self, paths: Sequence[str], roots: Mapping[str, bytes]) -> None:
        if len(roots) != 1 or not os.path.isdir(next(iter(roots.values()))):
            raise Refused("--files-from lists what to take from one folder; give just that folder")
        if not paths:
            raise Refused("the list of files is empty, so there is nothing to add")
        ((top, root),) = roots.items()
        self._listed = {f"{top}/{_within(path, os.fsdecode(root))}".rstrip("/") for path in paths}
        self._children: dict[str, set[bytes]] = defaultdict(set)
        for name in self._listed:
            while name != top:
                name, _, last = name.rpartition("/")
                self._children[name].add(names.to_bytes(last))

    def takes_in(self, name: str) -> bool:
        return not self._listed.isdisjoint((name, *names.ancestors(name)))

    def children(self, folder: str) -> set[bytes] | None:
        """Return those to look at, or None for all."""
        return None if self.takes_in(folder) else self._children.get(folder)


def _within(path: str, root: str) -> str:
    """A path counts from the folder, unless it is absolute or is found only from where we are."""
    places = [place for form in (path, path.strip()) for place in (os.path.join(root, form), form)]
    whole = next(filter(os.path.lexists, places), None)
    if whole is None and _NOT_UTF8.search(path):
        raise Refused(f"the list of files is not UTF-8, and there is no {names.readable(path)}")
    whole = whole or places[0]
    inside = os.path.relpath(whole, root)
    if inside == ".." or inside.startswith("../"):
        raise Refused(f"the list of files has {path}, which is not within {os.path.normpath(root)}")
    return "" if inside == "." else inside
