"""Storing parity objects: well away from their groups on a tape, and reading them back."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from sirf_core import digests
from sirf_core.container import erasure
from sirf_core.container.examining import examine
from sirf_core.container.parity import groups, scheme
from sirf_core.container.parity.groups import Member
from sirf_core.container.room import Room
from sirf_core.container.sinks import LooseSink
from sirf_core.container.writer import Writer
from sirf_core.errors import Damaged, Full, Refused
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.store.retry import retry
from sirf_core.streams import CHUNK, PieceReader


class _Waiting(NamedTuple):
    entry: Entry
    gap: int
    """How many bytes this outbox must have written before it."""


class Outbox:
    def __init__(self, writer: Writer, folder: Path, share: float) -> None:
        self._writer, self._folder, self._share = writer, folder, share
        self._waiting: list[_Waiting] = []
        self._written = 0
        self.sent: list[Entry] = []
        """Stored, and not committed yet."""

    def add(self, members: Sequence[Member], pieces: Iterable[bytes], gap: int) -> None:
        key, state, made = groups.new_key(), digests.new_hash(digests.DEFAULT), times.now()
        with (self._folder / key).open("wb") as file:
            for piece in pieces:
                state.update(piece)
                file.write(piece)
            size = file.tell()
        entry = Entry(
            version_id=key,
            logical_id=key,
            name=key,
            role="parity",
            created=made,
            checked=made,
            checked_in=self._writer.container.next_commit,
            size=size,
            digests={digests.DEFAULT: state.hexdigest()},
            media_type="application/x-par2",
            extensions=groups.described(members, self._share),
        )
        self._waiting.append(_Waiting(entry, gap))
        # A tape would wind back and forth for each group, so there parity is gathered first.
        gathered = sum(waiting.entry.size or 0 for waiting in self._waiting)
        if gathered >= scheme.GROUP_BYTES or not self._writer.store.capabilities.sequential:
            self.flush()

    def flush(self) -> None:
        """Store all that waits, and read it back. Raises ``Full`` or ``Refused``."""
        batch, self._waiting = self._waiting, []
        try:
            if batch:
                self._send(batch)
        except Damaged as error:  # which must not pass for damage to the object that is being read
            raise Refused(f"the store did not keep it: {error}") from error

    @property
    def is_flushed(self) -> bool:
        return not self._waiting

    def _send(self, batch: list[_Waiting]) -> None:
        writer = self._writer
        room = Room.of(writer.container, with_parity=False)
        for entry, gap in batch:
            spacer = Entry("", "", "", size=max(gap - self._written, 0))
            if not room.take(room.cost(entry) + (room.cost(spacer) if spacer.size else 0)):
                raise Full(f"{writer.container.name} has no room for it")
            self._keep_away(spacer.size or 0)
            self.sent.append(entry)
            retry(partial(self._put, entry))
            (self._folder / entry.key).unlink()
            self._written += entry.size or 0
        writer.barrier()
        for entry, _ in batch:
            if finding := examine(writer.container, entry):
                raise Damaged(f"the new {entry.name} failed its read-back: {finding.detail}")

    def _put(self, entry: Entry) -> None:
        self._writer.note_change()
        with (self._folder / entry.key).open("rb") as file:
            LooseSink(self._writer.store).put(entry, file)

    def _keep_away(self, size: int) -> None:
        """Use up a stretch of tape. The bytes are random, since a drive would compress zeros."""
        if size:
            key = groups.new_key()
            noise = (os.urandom(min(CHUNK, size - at)) for at in range(0, size, CHUNK))
            self._writer.store.put(key, PieceReader(noise), size=size)
            erasure.take_back(self._writer, [Entry(key, key, key)])
            self._written += size

    def mark(self) -> set[str]:
        """Return what ``give_up`` needs to go back to this point."""
        return {entry.key for entry in (*self.sent, *(each.entry for each in self._waiting))}

    def give_up(self, mark: set[str]) -> None:
        """Take back what has been added since a mark."""
        for entry, _ in self._waiting:
            if entry.key not in mark:
                (self._folder / entry.key).unlink()
        self._waiting = [each for each in self._waiting if each.entry.key in mark]
        if spoilt := [entry for entry in self.sent if entry.key not in mark]:
            self.sent = [entry for entry in self.sent if entry.key in mark]
            erasure.take_back(self._writer, spoilt)
