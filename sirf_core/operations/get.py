"""``get``: restoring files into a folder."""

from __future__ import annotations

import os
from collections.abc import Sequence

from sirf_core.container.cold import DAYS, Restorer
from sirf_core.container.manifests import composites_named
from sirf_core.container.opening import Location, store_at
from sirf_core.container.past import as_it_stood
from sirf_core.container.versions import as_list
from sirf_core.errors import (
    Refused,
)
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity.visits import reading
from sirf_core.model import times
from sirf_core.transfer.choice import chosen_versions, composite_parts
from sirf_core.transfer.request import Request
from sirf_core.transfer.restoring import GetResult


def get(
    location: Location,
    names: Sequence[str] | str = (),
    *,
    to: str | os.PathLike[str],
    version: int | None = None,
    as_of: str | None = None,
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

    ``as_of`` is a time in ISO 8601, or ``now``. It gives each folder as the last ``add`` until then
    saw it. Without it, files that have left the source are restored too, and counted in ``left``.

    From one tape of a set, ``remaining`` and ``cartridges`` say what is still to be had from the
    others. A library's cartridges are gone through one at a time.

    What is offline is left for a later call. ``restore`` names the tier at which to ask the store
    for it, for ``restore_days``, and may cost money. ``wait`` stays until what is being restored
    can be read.
    """
    wanted = as_list(names)
    if (version is not None or composite) and not wanted:
        raise Refused("name what to restore when asking for a version or a composite")
    if as_of is not None and (version is not None or composite):
        raise Refused("--as-of chooses the versions itself; drop --version and --composite")
    request = Request(
        moment=times.parse_moment(as_of),
        names=wanted,
        to=os.fspath(to),
        version=version,
        composite=composite,
        overwrite=overwrite,
        keep_damaged=keep_damaged,
        restorer=Restorer(restore, restore_days, wait),
        jobs=jobs,
        progress=progress,
    )
    result = _restored(location, request)
    if result.left and version is None and not composite:
        result.notes.append(
            f"{result.left:,} of these files had left the source; --as-of now leaves them out"
        )
    return result


def _restored(location: Location, request: Request) -> GetResult:
    result, wanted = GetResult(), request.names
    version, composite = request.version, request.composite
    with store_at(location) as store:
        if library := store.cartridges():
            from sirf_core.transfer.getting import from_a_library

            return from_a_library(store, library, request)
        visit = reading(store, result.findings, indexed=True, plain=True, restorer=request.restorer)
        with visit as container:
            container.require_bytes()
            # A manifest names its parts, so those that are elsewhere are findings.
            by_manifest = composite or (version is not None and composites_named(container, wanted))
            if container.description.span_number and not by_manifest:
                from sirf_core.transfer.getting import from_one_of_a_set

                from_one_of_a_set(container, request, result)
            else:
                choose = composite_parts if composite else chosen_versions
                view = as_it_stood(container, request.moment, result, wanted)
                entries = choose(view, wanted, version, result)
                request.write(container, entries, result, overwrite=request.overwrite)
    return result
