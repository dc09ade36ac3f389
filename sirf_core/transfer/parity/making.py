"""Making parity. It is kept only if the very files that ``par2`` read have their digests.

Those are copies in scratch space, of one group at a time or of one part of a larger object. In a
folder on this machine they may be the stored objects themselves.
"""

from __future__ import annotations

import stat
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.objects import Fetcher
from sirf_core.container.parity import program, scheme
from sirf_core.container.parity.groups import Member
from sirf_core.container.parity.packets import ParityFile
from sirf_core.container.parity.scheme import Scheme
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.rereading import Rereader
from sirf_core.container.unlocking import beneath
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem
from sirf_core.spill import Keys
from sirf_core.store import Readable, chunks
from sirf_core.store.retry import retry
from sirf_core.streams import CHUNK, SMALL
from sirf_core.transfer.parity.outbox import Outbox
from sirf_core.transfer.parity.proof import Prover

_PIECES_AHEAD = 4


def _bundles(entries: Iterable[Entry], size_of: Callable[[Entry], int]) -> Iterator[list[Entry]]:
    """Group objects in their order. One that is larger than a group comes alone."""
    bundle: list[Entry] = []
    total = 0
    for entry in entries:
        if (size := size_of(entry)) > scheme.GROUP_BYTES:
            yield [entry]
            continue
        if total + size > scheme.GROUP_BYTES or len(bundle) == scheme.GROUP_MEMBERS:
            yield bundle
            bundle, total = [], 0
        bundle.append(entry)
        total += size
    if bundle:
        yield bundle


@contextmanager
def _writing(path: Path, size: int) -> Iterator[Callable[[bytes], object]]:
    """A large file is written by another thread, while this one reads and hashes the next piece."""
    with path.open("wb") as file:
        if size <= SMALL:
            yield file.write
            return
        with ThreadPoolExecutor(1) as pool:
            under_way: deque[Future[int]] = deque()

            def write(piece: bytes) -> None:
                under_way.append(pool.submit(file.write, piece))
                if len(under_way) > _PIECES_AHEAD:
                    under_way.popleft().result()

            yield write
            for future in under_way:
                future.result()


class Maker:
    def __init__(self, container: Container, how: Scheme, *, fresh: bool) -> None:
        """With ``fresh`` the medium itself is read, so that what is ``proven`` is good there."""
        self._container, self._scheme, self._fresh = container, how, fresh
        self._raw, self._prover = beneath(container.store), Prover(container.store)
        self._meter, self._unread = Meter(), 0
        self.proven = Keys()
        """The entries whose objects were found good."""
        self.findings: list[Finding] = []
        """Those that were not, or could not be read, and so get no parity."""

    def run(
        self, wanted: EntryMap, outbox: Outbox, folder: Path, progress: OnProgress | None
    ) -> Iterator[None]:
        """Give the outbox parity for these objects. Yield whenever all it has may be committed."""
        size_of = self._prover.stored_size
        self._unread = sum(map(size_of, wanted))
        self._meter = Meter(progress, "making parity", self._unread, len(wanted))
        ordered = map(wanted.at, in_reading_order(self._raw, wanted))
        for bundle in _bundles(ordered, size_of):
            if size_of(bundle[0]) > scheme.GROUP_BYTES:
                self._cover_in_parts(bundle[0], outbox, folder)
            elif not self._cover_where_it_lies(bundle, outbox, folder):
                self._cover(bundle, outbox, folder)
            yield

    def _cover_where_it_lies(self, bundle: list[Entry], outbox: Outbox, folder: Path) -> bool:
        """Spare a large group its copy, and hash it while ``par2`` reads it.

        Say whether that worked. Any trouble is left to the usual way, which tells what it is.
        """
        members = [Member(entry.key, self._prover.stored_size(entry)) for entry in bundle]
        root, size = self._raw.local_path, sum(member.size for member in members)
        # A store that does not travel is more than its location, as under a limit of bandwidth.
        is_plain = self._raw.capabilities.local and self._raw.capabilities.travels
        is_plain &= all(entry.revision >= 0 for entry in bundle)
        if not (root and is_plain) or self._fresh or size <= SMALL:
            return False
        paths = [Path(root, member.key) for member in members]
        try:
            before = _looks(paths)
            with ThreadPoolExecutor(1) as pool:
                creating = pool.submit(self._create, Path(root), members, folder)
                for entry, path in zip(bundle, paths, strict=True):
                    with path.open("rb", buffering=0) as file:
                        self._prover.prove(entry, self._counted(file))
            made = creating.result()
            if _looks(paths) != before:
                raise Problem("unchecked", "it has changed meanwhile")
        except (Problem, OSError, program.Failed):
            for path in folder.glob("_.*"):
                path.unlink()
            return False
        self._unread -= size
        self._meter.advance(0, len(bundle))
        self.proven |= {entry.version_id for entry in bundle}
        self._send(made, members, outbox)
        return True

    def _counted(self, source: Readable) -> Iterator[bytes]:
        for piece in chunks(source):
            self._meter.advance(len(piece))
            yield piece

    def _cover(self, bundle: list[Entry], outbox: Outbox, folder: Path) -> None:
        members = []
        with closing(Fetcher(self._raw, bundle, fresh=self._fresh)) as fetcher:
            for entry in bundle:
                member = Member(entry.key, self._prover.stored_size(entry))
                self._unread -= member.size
                if self._prove(entry, fetcher, partial(self._copying_all, member, folder)):
                    members.append(member)
                else:
                    (folder / member.name).unlink(missing_ok=True)
        if members:
            self._make(members, outbox, folder)

    def _cover_in_parts(self, entry: Entry, outbox: Outbox, folder: Path) -> None:
        """Only its last byte proves an object, so the parity of its parts may be taken back."""
        size, mark = self._prover.stored_size(entry), outbox.mark()
        step, unread = scheme.part_size(size), self._unread

        def copying(source: Readable) -> Generator[bytes, None, None]:
            outbox.give_up(mark)
            for start in range(0, size, step):
                part = Member(entry.key, min(step, size - start), start)
                yield from self._copying(part, folder, source)
                self._unread = unread - start - part.size
                self._make([part], outbox, folder)
            yield from chunks(source)

        with closing(Fetcher(self._raw, fresh=self._fresh)) as fetcher:
            if not self._prove(entry, fetcher, copying):
                outbox.give_up(mark)
                for path in folder.glob(f"{entry.key}@*"):
                    path.unlink()
        self._unread = unread - size

    def _prove(
        self,
        entry: Entry,
        fetcher: Fetcher,
        copying: Callable[[Readable], Generator[bytes, None, None]],
    ) -> bool:
        def read(again: bool) -> None:
            # Closed at once, or a copy that was given up could still write over the next.
            with closing(copying(fetcher.open(entry, again))) as pieces:
                self._prover.prove(entry, pieces)

        rereader = Rereader(self._raw)
        try:
            retry(lambda: rereader.insist(entry, read))
            troubles = list(self._bad_members(entry))
        except Problem as problem:
            troubles = [problem.finding(entry)]
        self._meter.advance(0, 1)
        self._container.notice([*troubles, *rereader.bad_replicas])
        self.findings += (*troubles, *rereader.bad_replicas)
        if not troubles:
            self.proven.add(entry.version_id)
        return not troubles

    def _bad_members(self, pack: Entry) -> Iterator[Finding]:
        """Recovery may have taken a pack's digest from bytes that had rotted already."""
        is_doubtful = pack.role == "pack" and pack.revision < 0
        for entry in list(self._container.contents.find((), [pack.key])) if is_doubtful else ():
            is_member = entry.key == pack.key and entry.offset is not None and entry.has_bytes
            if is_member and not entry.is_lost and (finding := examine(self._container, entry)):
                yield finding

    def _copying(
        self, member: Member, folder: Path, source: Readable
    ) -> Generator[bytes, None, None]:
        left = member.size
        with _writing(folder / member.name, member.size) as write:
            while left:
                if not (piece := source.read(min(left, CHUNK))):
                    raise Problem("damaged", "it is cut short")
                write(piece)
                left -= len(piece)
                self._meter.advance(len(piece))
                yield piece

    def _copying_all(
        self, member: Member, folder: Path, source: Readable
    ) -> Generator[bytes, None, None]:
        yield from self._copying(member, folder, source)
        yield from chunks(source)  # so that the proof sees whatever has been added to its end

    def _make(self, members: Sequence[Member], outbox: Outbox, folder: Path) -> None:
        """Make parity of the copies in the scratch folder, and delete those."""
        made = self._create(folder, members, folder)
        for member in members:
            (folder / member.name).unlink()
        self._send(made, members, outbox)

    def _create(self, source: Path, members: Sequence[Member], folder: Path) -> Path:
        slices = self._scheme.slices([member.size for member in members])
        return program.create(source, [member.name for member in members], *slices, folder)

    def _send(self, made: Path, members: Sequence[Member], outbox: Outbox) -> None:
        sizes = [member.size for member in members]
        with made.open("rb") as file:
            parity, (_, slices) = ParityFile(file), self._scheme.slices(sizes)
            if parity.members.keys() != set(members) or parity.recovery_slices != slices:
                raise program.Failed("par2 did not make the parity that was asked for")
            for path in (made, made.with_name(program.SET)):
                path.unlink(missing_ok=True)
            # The objects that are yet to be read lie between this group and any new parity.
            outbox.add(members, parity.pieces(), self._scheme.gap(sum(sizes)) - self._unread)


def _looks(paths: list[Path]) -> list[tuple[int, ...]]:
    """Return what changes when a file does. Anything but a plain file might be read for ever."""
    seen = [path.lstat() for path in paths]
    if not all(stat.S_ISREG(each.st_mode) for each in seen):
        raise Problem("unchecked", "it is no plain file")
    return [(each.st_ino, each.st_size, each.st_ctime_ns) for each in seen]
