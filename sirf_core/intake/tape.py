"""Files on a tape: read forward in one stream, and held against the digests that the tape has."""

from __future__ import annotations

import logging
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

from sirf_core import durability, spill
from sirf_core.container import layout
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.plain import entry_for
from sirf_core.digests import DEFAULT
from sirf_core.errors import Damaged, NotFound, Refused, SirfError
from sirf_core.fixity.media import learn, learned_digests, watching
from sirf_core.intake.file_tree import FileTree, checked_name, exclusion_test
from sirf_core.intake.source import Changed, Opened, Source, found
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import Problem, Result
from sirf_core.store import PlainFile, PlainFiles, Store, open_store
from sirf_core.store.registry import has_scheme
from sirf_core.units import count, some_of

_AT_ONCE = 10_000


class _Volume(NamedTuple):
    files: PlainFiles
    id: str
    learned: Mapping[str, str]
    start: str
    """The path on it of what is being added."""

    @classmethod
    def of(cls, files: PlainFiles) -> _Volume:
        volume = files.cartridge().volume
        return cls(files, volume, learned_digests(volume), files.start)


def open_source(
    paths: Sequence[str | os.PathLike[str]],
    *,
    name: str | None = None,
    exclude: Sequence[str] = (),
    only: Sequence[str] | None = None,
    follow_links: bool = False,
    allow_changing: bool = False,
) -> Source:
    """Return the source for paths, which may lie on mounted tapes, or for a tape's location."""
    locations = [path for path in paths if isinstance(path, str) and has_scheme(path)]
    if not locations:
        tree = FileTree(
            paths,
            name=name,
            exclude=exclude,
            only=only,
            follow_links=follow_links,
            allow_changing=allow_changing,
        )
        return _on_tape(tree)
    if len(paths) > 1 or follow_links:
        raise Refused(f"{locations[0]} is added alone, and its links are not followed")
    if only is not None:
        raise Refused(f"--files-from needs a path; mount {locations[0]}, or use --exclude")
    with ExitStack() as stack:
        store = stack.enter_context(open_store(locations[0]))
        inner = _VolumeTree(store, name, exclude)
        stack.enter_context(watching(store))
        return _FromTape(inner, {inner.tops[0]: _Volume.of(inner.files)}, stack.pop_all())


def _on_tape(tree: FileTree) -> Source:
    """Return a tree as it is, unless some of it lies on a mounted tape."""
    with ExitStack() as stack:
        opened: dict[str, _Volume] = {}
        roots = tree.roots | dict(_mounted_beneath(tree))
        given = set(map(os.fsdecode, tree.roots.values()))

        @cache
        def volume_at(folder: str) -> _Volume | None:
            store = stack.enter_context(open_store(folder))
            if not store.capabilities.mounted:
                if store.capabilities.sequential and folder in given:
                    message = "%s is stored as its own files; for what is on the tape, give %s"
                    logging.getLogger("sirf").warning(message, folder, store.location)
                return None
            if store.cartridges() or not (files := store.plain_files()):
                return None
            if (key := files.cartridge().volume) in opened:
                store.close()
            else:
                opened[key] = _Volume.of(files)
                stack.enter_context(watching(store))
            return opened[key]._replace(start=files.start)

        volumes = {}
        for top, root in roots.items():
            # A file is not asked what it is, since reading its start would wind the tape.
            folder, last = (root, b"") if os.path.isdir(root) else os.path.split(root)
            if volume := volume_at(os.fsdecode(folder)):
                start = f"{volume.start}/{names.from_bytes(last)}".strip("/")
                volumes[top] = volume._replace(start=start)
        return _FromTape(tree, volumes, stack.pop_all()) if volumes else tree


def _mounted_beneath(tree: FileTree) -> Iterator[tuple[str, bytes]]:
    """Yield the stored name and path of each mount in a tree, or of each of its cartridges."""
    points = [point for point, kind, _, _ in durability.mount_table() if kind.startswith("fuse")]
    for top, root in tree.roots.items() if points else ():
        real = os.fsdecode(os.path.realpath(root))
        for point in (point for point in points if f"{point}/".startswith(f"{real}/")):
            with suppress(SirfError), open_store(point) as store:
                for path in [f"{point}/{name}" for name in store.cartridges()] or [point]:
                    yield top + names.from_os(path.removeprefix(real)), os.fsencode(path)


class _VolumeTree(Source):
    """All that a location shows of a volume, named after the cartridge."""

    def __init__(self, store: Store, name: str | None, exclude: Sequence[str]) -> None:
        files = store.plain_files()
        if files is None or files.find(f"{files.start}/{layout.MAGIC}".lstrip("/")):
            raise Refused(f"{store.location} is no plain tape; sirf copy takes in a container")
        if not (cartridge := files.cartridge()).is_present:
            raise Refused(f"{store.location} is only an index; give the cartridge or its image")
        if files.find(files.start) is None:
            raise NotFound(f"{store.location}: the tape has no such file or folder")
        self.files, self._excluded = files, exclusion_test(exclude)
        top = name or files.start.rpartition("/")[2] or cartridge.serial or cartridge.name
        self.tops = [checked_name(names.from_os(top))]

    def walk(self, result: Result, avoid: str | None) -> Iterator[Entry]:
        start, left_out = self.files.start, None
        for file in filter(None, chain([self.files.find(start)], self.files.walk(start))):
            name = f"{self.tops[0]}/{file.name.removeprefix(start).lstrip('/')}".rstrip("/")
            if left_out and name.startswith(left_out):
                continue
            if self._excluded and self._excluded(name, file.kind == "folder"):
                left_out = f"{name}/"
                continue
            entry = found(name, kind=file.kind, mtime_ns=file.mtime_ns, target=file.target)
            if file.kind == "file":
                entry.size = file.size
                entry.fingerprint = zlib.crc32(repr(file.position).encode())
            yield entry

    def overlooks(self, name: str, is_folder: bool) -> bool:
        return bool(self._excluded and self._excluded(name, is_folder))

    def open(self, entry: Entry) -> Opened:
        raise Problem("failed", "it has gone from the tape")


class _FromTape(Source):
    rereadable = False  # a second reading would turn the tape back

    def __init__(self, inner: Source, volumes: dict[str, _Volume], held: ExitStack) -> None:
        self._inner, self._volumes, self._held, self.tops = inner, volumes, held, inner.tops
        self._first_read: list[tuple[str, str, Entry]] = []

    def _find(self, entry: Entry) -> tuple[_Volume, PlainFile] | None:
        above = (entry.name, *names.ancestors(entry.name))
        top = next(filter(self._volumes.__contains__, above), "")
        if entry.kind == "file" and (volume := self._volumes.get(top)):
            file = volume.files.find(f"{volume.start}{entry.name[len(top) :]}".lstrip("/"))
            if file and file.kind == "file":  # or else it is a link that is followed
                return volume, file
        return None

    def walk(self, result: Result, avoid: str | None) -> Iterator[Entry]:
        bare, unfinished = 0, []
        for entry in self._inner.walk(result, avoid):
            if place := self._find(entry):
                volume, file = place
                known = entry_for(file, volume.id, volume.learned)
                entry.digests, entry.originators = dict(known.digests), known.originators
                bare += not known.digests
                if file.unfinished:
                    unfinished.append(entry.name)
            yield entry
        if bare:
            result.notes.append(
                f"the tape has no digest to check against for {count(bare, 'file')}"
            )
        if unfinished:
            result.notes.append(
                "these were still being written when the tape was indexed, and may be short: "
                f"{some_of(unfinished, 20)}"
            )

    def overlooks(self, name: str, is_folder: bool) -> bool:
        return self._inner.overlooks(name, is_folder)

    def in_order(self, entries: EntryMap) -> Iterable[Entry]:
        def place(entry: Entry) -> tuple[str, tuple[int, ...]]:
            found = self._find(entry)
            return (found[0].id, found[1].position or ()) if found else ("", ())

        rows = spill.ordered((*place(entry), number) for number, entry in entries.numbered())
        return (entries.at(row[-1]) for row in rows)

    def open(self, entry: Entry) -> Opened:
        try:
            if (place := self._find(entry)) is None:
                return self._inner.open(entry)
            entry.size, entry.mtime_ns = place[1].size, place[1].mtime_ns
            if not entry.digests:
                self._keep_digests(_AT_ONCE)
                self._first_read.append((place[0].id, place[1].identity, entry))
            return _TapeFile(place[0].files, place[1])
        except (Damaged, NotFound, Refused) as error:
            raise Problem("failed", f"it cannot be read: {error}") from error

    def _keep_digests(self, from_so_many: int = 0) -> None:
        """Keep those of the files that had none, so that later checks of the tape have them."""
        if len(self._first_read) >= from_so_many:
            read, self._first_read = self._first_read, []
            for volume, some in groupby(read, itemgetter(0)):
                learn(
                    volume,
                    ((key, e.digests[DEFAULT]) for _, key, e in some if DEFAULT in e.digests),
                )

    def close(self) -> None:
        with self._held:
            self._keep_digests()
            self._inner.close()


class _TapeFile(Opened):
    def __init__(self, files: PlainFiles, file: PlainFile) -> None:
        self._files, self._file = files, file
        self._reader = files.open(file.name, length=file.size, fresh=True)

    def read(self, size: int, /) -> bytes:
        try:
            return self._reader.read(size)
        except Damaged as error:
            raise Problem("damaged", str(error)) from error

    def confirm(self, size: int) -> None:
        if size != self._file.size or self._files.find(self._file.name) != self._file:
            raise Changed("failed", "it kept changing while it was being read")

    def close(self) -> None:
        self._reader.close()
