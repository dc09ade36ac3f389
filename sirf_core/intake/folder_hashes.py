"""The folder hashes of ASC MHL, held against the records of what each folder holds.

Each file is held against its own record, so together they check the folder. A folder hash that
does not fit shows that a record was changed or taken out, as when a clip goes with its line.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from sirf_core import digests
from sirf_core.intake.listed import Listed
from sirf_core.model import names

Hashes = dict[str, tuple[str, str]]
"""By algorithm, the hashes of content and of structure. A file's digest stands for both."""


class _Record(NamedTuple):
    generation: int
    hashes: Hashes


class FolderHashes:
    """Those of one history. Its own folder is called ``""``."""

    def __init__(self, prefix: str) -> None:
        self._prefix, self._generation = prefix, 0
        self._children: dict[str, dict[str, _Record]] = defaultdict(dict)
        self._folders: dict[str, tuple[Hashes, str]] = {}
        self._nested: set[str] = set()
        self.empty: list[Listed] = []
        """The folders of the latest generation that no file would show to be absent."""

    def add_file(self, path: str, hashes: Hashes) -> None:
        folder, _, name = path.rpartition("/")
        self._children[folder][name] = _Record(self._generation, hashes)

    def add_folder(self, path: str, hashes: Hashes, where: str) -> None:
        self._folders[path] = hashes, where
        if path:
            self.add_file(path, hashes)

    def add_nested(self, path: str) -> None:
        """Note a folder whose records, and whose hashes again, are in a history of its own."""
        self._nested.add(path)

    def end_generation(self) -> Iterator[Listed]:
        """Yield each folder whose hashes are not those of its records."""
        empty = []
        for path, (hashes, where) in self._folders.items():
            if path in self._nested:
                continue
            every = self._children.get(path, {})
            own = {
                n: record for n, record in every.items() if record.generation == self._generation
            }
            whole = (self._prefix + path).rstrip("/")
            if path and not every and hashes and _fit(hashes, {}):
                empty.append(Listed(whole, "", "", where, kind="folder"))
            # A generation may list only the files that are new, and still hash the whole folder.
            if not (_fit(hashes, own) or _fit(hashes, every)):
                fault = "has a folder hash that does not fit the files that it lists there"
                yield Listed(whole, "", "", where, kind="folder", fault=fault)
        if self._folders:
            self.empty = empty
        self._folders, self._generation = {}, self._generation + 1


def _fit(hashes: Hashes, children: dict[str, _Record]) -> bool:
    """A hash counts only if every record in the folder has its algorithm."""
    for algorithm, given in hashes.items():
        if all(algorithm in record.hashes for record in children.values()):
            found = {name: record.hashes[algorithm] for name, record in children.items()}
            content = [bytes.fromhex(content) for content, _ in found.values()]
            structure = [
                bytes.fromhex(_hash(algorithm, names.to_bytes(name) + bytes.fromhex(structure)))
                for name, (_, structure) in found.items()
            ]
            for value, parts in zip(given, (content, structure), strict=True):
                if value != _hash(algorithm, b"".join(sorted(parts))):
                    return False
    return True


def _hash(algorithm: str, data: bytes) -> str:
    return str(digests.new_hash(algorithm, data).hexdigest())
