"""``parity``: protecting what is stored already, and changing or dropping the share."""

from __future__ import annotations

from sirf_core.container import erasure
from sirf_core.container.changes import Confirm, ask
from sirf_core.container.cold import DAYS, Restorer
from sirf_core.container.container import Container
from sirf_core.container.opening import Location, store_at
from sirf_core.container.parity.groups import forgotten_share, parity_entries, share_of
from sirf_core.errors import Refused
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity.visits import visiting
from sirf_core.model.states import State
from sirf_core.results import Result
from sirf_core.transfer.parity.asking import ask_for, asked_share
from sirf_core.transfer.parity.plan import ParityPlan
from sirf_core.transfer.parity.upkeep import Upkeep


class ParityResult(Result, kw_only=True):
    share: float = 0
    """In per cent."""
    protected: int = 0
    """Stored objects that were given parity, or in a dry run would be. A pack counts once."""
    bytes_stored: int = 0
    """In a dry run, about as many."""
    retired: int = 0
    """Parity objects that were replaced or dropped."""
    unprotected: int = 0
    """Stored objects that still wait for parity of this share."""
    dry_run: bool = False
    restoring: int = 0
    """Stored objects that are offline, and being restored."""

    @property
    def exit_code(self) -> int:
        return super().exit_code or (3 if self.unprotected else 0)


def parity(
    location: Location,
    share: str | None = None,
    *,
    dry_run: bool = False,
    confirm: Confirm | None = None,
    restore: str | None = None,
    restore_days: int = DAYS,
    wait: bool = False,
    progress: OnProgress | None = None,
) -> ParityResult:
    """Give every stored object of one copy PAR2 parity of a ``share`` like ``5%``.

    Later writes keep it up. Without a ``share`` the copy keeps the one that it has, and ``none``
    drops its parity, about which ``confirm`` is asked. No parity is erased while it may be the
    last way to mend a file. ``restore``, ``restore_days`` and ``wait`` are as for ``get``.
    """
    result, restorer = ParityResult(dry_run=dry_run), Restorer(restore, restore_days, wait)
    with store_at(location) as store:
        asked = asked_share(share, store)
        with visiting(store, dry_run, (State.ACTIVE, State.FINALIZED)) as (container, writer):
            result.share = _settled(container, asked)
            ask_for(container, result.share)
            if not result.share and any(parity_entries(container)):
                erasure.require_certain(container)
                if writer:
                    ask(confirm, f"Erase all the parity of {container.name}?")
            if writer:
                upkeep = Upkeep(writer, progress, restorer)
                upkeep.run(whole=True)
                upkeep.report(result, erasing=not result.share)
                result.protected, result.retired = len(upkeep.protected), len(upkeep.retired)
                result.bytes_stored = upkeep.bytes_stored
            left = ParityPlan(container, result.share, None)
            if writer:
                result.unprotected = len(left.wanted)
            else:
                result.protected, result.retired = len(left.wanted), len(left.outdated)
                result.bytes_stored = left.estimate()
    result.restoring = restorer.conclude(result)
    return result


def _settled(container: Container, asked: float | None) -> float:
    for share in (asked, share_of(container), forgotten_share(parity_entries(container))):
        if share is not None:
            return share
    raise Refused(f"{container.name} has no parity; give the share that it is to have, like 5%")
