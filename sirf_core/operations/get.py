"""``get``: restoring files into a folder."""

from __future__ import annotations

import os
from collections.abc import Sequence

from sirf_core.container.cold import DAYS, Restorer
from sirf_core.container.opening import Location
from sirf_core.container.versions import as_list
from sirf_core.errors import (
    Refused,
)
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity.visits import reading
from sirf_core.transfer.choice import chosen_versions, composite_parts, without_outdated
from sirf_core.transfer.restoring import GetResult, write_out


def get(
    location: Location,
    names: Sequence[str] | str = (),
    *,
    to: str | os.PathLike[str],
    version: int | None = None,
    composite: bool = False,
    overwrite: bool = False,
    keep_damaged: bool = False,
    restore: str | None = None,
    restore_days: int = DAYS,
    wait: bool = False,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> GetResult:
    """Restore everything, or ``names``, beneath the folder ``to``, checking digests.

    Nothing is replaced without ``overwrite``, and no damaged file is left under its real name.
    With ``composite`` each name is a bag or composite, restored as its manifest lists it.

    What is offline is left for a later call. ``restore`` names the tier at which to ask the store
    for it, for ``restore_days``, and may cost money. ``wait`` stays until what is being restored
    can be read.
    """
    result, wanted = GetResult(), as_list(names)
    if (version is not None or composite) and not wanted:
        raise Refused("name what to restore when asking for a version or a composite")
    restorer = Restorer(restore, restore_days, wait)
    with reading(location, result.findings, indexed=True, restorer=restorer) as container:
        container.require_readable()
        if (number := container.description.span_number) and not wanted:
            result.notes.append(
                f"this is tape {number} of a set; get the others into the same folder"
            )
        choose = composite_parts if composite else chosen_versions
        entries = choose(container, wanted, version, result)
        wants_latest = version is None and not composite and entries.ids.isdisjoint(wanted)
        if number and overwrite and wants_latest:
            entries = without_outdated(container, entries, os.fspath(to), result)
        write_out(container, entries, to, result, overwrite, keep_damaged, jobs, progress, restorer)
    return result
