"""``log``: the history of a container, or of some of its files."""

from __future__ import annotations

from collections.abc import Sequence

from sirf_core.container.history import History, history_of
from sirf_core.container.opening import Location
from sirf_core.container.versions import as_list
from sirf_core.fixity.visits import reading
from sirf_core.results import Finding


def log(location: Location, names: Sequence[str] | str = (), *, links: bool = True) -> History:
    """Return the history of a container, or of every version of ``names``.

    Without ``links`` neither versions nor the objects of events are listed, which is much less
    for a large container.
    """
    findings: list[Finding] = []
    with reading(location, findings, indexed=True) as container:
        history = history_of(container, as_list(names), links=links)
    history.findings[:0] = findings
    return history
