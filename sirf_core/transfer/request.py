"""What one call of ``get`` asks for."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec import Struct

from sirf_core.container.cold import Restorer
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.execution.progress import OnProgress
from sirf_core.transfer.restoring import GetResult, write_out


class Request(Struct, frozen=True, kw_only=True):
    names: Sequence[str]
    to: str
    version: int | None
    moment: str | None
    composite: bool
    overwrite: bool
    keep_damaged: bool
    restorer: Restorer
    jobs: int | None
    progress: OnProgress | None

    def write(
        self, container: Container, entries: EntryMap, result: GetResult, *, overwrite: bool
    ) -> None:
        rest = self.keep_damaged, self.jobs, self.progress, self.restorer
        write_out(container, entries, self.to, result, overwrite, *rest)
        result.left += sum(entry.has_left and entry.kind != "folder" for entry in entries)
