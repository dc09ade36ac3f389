"""``catalog``: bringing a catalog that lags up to date."""

from __future__ import annotations

from sirf_core.container.opening import Location
from sirf_core.fixity.visits import writing
from sirf_core.model.states import State
from sirf_core.results import Result


class CatalogResult(Result, kw_only=True):
    commits: int = 0
    """How many the catalog lacked."""


def update_catalog(location: Location) -> CatalogResult:
    """Write the catalog again if it lacks any commit. This makes no commit of its own."""
    with writing(location, states=(State.ACTIVE, State.FINALIZED, State.DESTROYED)) as writer:
        return CatalogResult(commits=len(writer.container.unwritten))
