"""The bytes of a checksum list, which is read several times and never held whole."""

from __future__ import annotations

import os
import select
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from sirf_core.errors import Refused, from_os_error
from sirf_core.intake import limits
from sirf_core.store import CHUNK
from sirf_core.streams import scratch_file


class ListFile:
    def __init__(self, path: str, file: IO[bytes], pipe: IO[bytes] | None) -> None:
        """With a ``pipe``, ``file`` keeps as much of it as has been asked for so far."""
        self.path, self._file, self._pipe = path, file, pipe

    def pieces(self) -> Iterator[bytes]:
        """Yield the list from its start. Only the last piece is short."""
        offset = 0
        while piece := self._piece_at(offset):
            offset += len(piece)
            _check_size(self.path, offset)
            yield piece

    def start(self) -> bytes:
        return self._piece_at(0)

    def _piece_at(self, offset: int) -> bytes:
        try:
            self._file.seek(offset)
            piece = self._file.read(CHUNK)
            if not piece and self._pipe:
                piece = self._pipe.read(CHUNK)
                self._file.write(piece)
                if len(piece) < CHUNK:
                    self._pipe = None
        except OSError as error:
            raise from_os_error(error, self.path) from error
        return piece


@contextmanager
def open_list(path: str, *, allow_pipe: bool) -> Iterator[ListFile]:
    """Open a file, or a pipe or terminal if allowed. No device is read, and no open waits."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open(path, "rb", opener=_without_waiting))
            seen = os.fstat(file.fileno())
            os.set_blocking(file.fileno(), True)
        except OSError as error:
            raise from_os_error(error, path) from error
        if stat.S_ISREG(seen.st_mode):
            _check_size(path, seen.st_size)
            yield ListFile(path, file, None)
            return
        if not (allow_pipe and (stat.S_ISFIFO(seen.st_mode) or file.isatty())):
            raise Refused(f"{path} is a device or pipe, not a file; {limits.CHECK_LIST}")
        # After this wait, a read waits for a writer however slow, but ends at once without one.
        waiting = select.poll()
        waiting.register(file, select.POLLIN)
        is_ready = waiting.poll(limits.PIPE_SECONDS * 1000)
        listing = ListFile(path, stack.enter_context(scratch_file()), file)
        if not is_ready and not listing.start():
            raise Refused(
                f"{path} is a pipe that had no writer within the limit of {limits.PIPE_SECONDS} "
                "seconds; start the writer first, or save the list as a file"
            )
        yield listing


def _without_waiting(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NONBLOCK)


def _check_size(path: str, size: int) -> None:
    if size > limits.LIST_SIZE:
        raise limits.exceeded(path, limits.in_bytes(limits.LIST_SIZE), limits.CHECK_LIST)
