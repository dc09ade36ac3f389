"""An index that was saved as a file. It stands for a cartridge that is somewhere else."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import cached_property
from typing import NoReturn

from msgspec.structs import replace

from sirf_core.errors import NotFound, Refused
from sirf_core.store import Medium, Store
from sirf_ltfs import conventions
from sirf_ltfs.format.listing import read_saved_index
from sirf_ltfs.indexed_files import IndexedFiles


class IndexStore(Store):
    capabilities = conventions.CAPABILITIES

    def __init__(self, location: str) -> None:
        self._path = os.path.abspath(conventions.address(location))
        super().__init__(f"ltfs-index:{self._path}")

    @cached_property
    def _files(self) -> IndexedFiles:
        return IndexedFiles(read_saved_index(self._path))

    def plain_files(self) -> IndexedFiles:
        return self._files

    def describe(self) -> Medium:
        cartridge = self._files.cartridge()
        # An index does not hold the serial, but LTFS names the file after it.
        name = cartridge.name or os.path.basename(self._path).partition(".")[0]
        return conventions.medium(None, replace(cartridge, name=name), None, "it is only an index")

    def list(self, folder: str = "") -> Iterator[str]:
        return iter(())

    def open(self, key: str, **_: object) -> NoReturn:
        raise NotFound(f"{self._path} is a saved index, and holds no file's bytes")

    stat = open

    def create(self, *_: object, **__: object) -> NoReturn:
        raise Refused(f"{self._path} is a saved index, which is never written to")

    put = delete = lock = create
