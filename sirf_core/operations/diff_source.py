"""``diff`` of a container and a source: is all of that stored, and good?"""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import closing

from sirf_core import durability
from sirf_core.container.opening import Location
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity.visits import reading
from sirf_core.intake.choosing import PathName, patterns, several
from sirf_core.intake.source_check import SourceCheck
from sirf_core.intake.tape import open_source
from sirf_core.results import DiffResult, Finding


def diff_source(
    location: Location,
    path: PathName,
    *,
    name: str | None = None,
    exclude: Sequence[str] = (),
    exclude_from: PathName | Iterable[PathName] | None = None,
    follow_links: bool = False,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> DiffResult:
    """Hash every file of a source, and the stored object that is to stand for it.

    There is no finding only if each file, folder and link is a live version of the name that
    ``add`` would give it, and the stored bytes have just been read and are good.
    """
    result, left_out = DiffResult(), patterns(exclude, several(exclude_from))
    # A link that is given stands for what it leads to, since that is what would be wiped.
    given = os.path.join(path, "") if os.path.isdir(path) else path
    source = open_source([given], name=name, exclude=left_out, follow_links=follow_links)
    with closing(source), reading(location, result.findings, fresh=True, plain=True) as container:
        container.require_bytes()
        if container.medium.path and durability.is_within(container.medium.path, os.fspath(path)):
            detail = "the container lies within it, and would be wiped with it"
            result.findings.append(Finding(source.tops[0], None, "not stored", detail))
        SourceCheck(container, source, result, jobs, progress).run()
    if left_out:
        result.notes.append("what is excluded was not looked at")
    result.findings.sort(key=lambda finding: finding.name)
    return result
