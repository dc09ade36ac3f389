"""Scratch files whose errors say that they are scratch files."""

from __future__ import annotations

from contextlib import suppress
from tempfile import SpooledTemporaryFile
from typing import Any

from sirf_core.errors import NoScratch


class ScratchFile(SpooledTemporaryFile[bytes]):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            raise NoScratch.of(error) from error

    def seek(self, *place: int) -> int:
        try:
            return super().seek(*place)  # which writes what was buffered
        except OSError as error:
            raise NoScratch.of(error) from error

    def flush(self) -> None:
        try:
            super().flush()
        except OSError as error:
            raise NoScratch.of(error) from error

    def close(self) -> None:
        with suppress(OSError):  # nobody will read what it failed to write
            super().close()

    def __exit__(self, *_: object) -> None:
        self.close()
