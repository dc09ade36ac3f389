"""What a command that writes needs of parity. The rest is imported only where there is some."""

from __future__ import annotations

from sirf_core.container.container import Container
from sirf_core.container.parity import program
from sirf_core.container.parity.groups import share_of
from sirf_core.container.parity.scheme import Scheme
from sirf_core.container.writer import Writer
from sirf_core.errors import Unsupported
from sirf_core.execution.progress import OnProgress
from sirf_core.results import Result
from sirf_core.store import Store
from sirf_core.units import parse_share


def asked_share(given: str | None, store: Store, *, erasing: bool = False) -> float | None:
    """Return the share that was given or is configured, before anything is written.

    It is refused if there is no ``par2``, unless only the configuration asks it of an erasure.
    """
    text = store.named.parity if given is None and store.named else given
    share = None if text is None else parse_share(text)
    if share and not (erasing and given is None):
        program.require()
    return share


def keep_up(writer: Writer, result: Result, progress: OnProgress | None = None) -> int:
    """Give what a command has stored its parity, if this copy has any. Return the bytes of that."""
    if share_of(writer.container) is None:
        return 0
    from sirf_core.transfer.parity.upkeep import Upkeep

    upkeep = Upkeep(writer, progress)
    upkeep.run(whole=False)
    upkeep.report(result)
    return upkeep.bytes_stored


def estimate(container: Container, size: int, objects: int) -> int:
    """Return about how much parity some new objects would get."""
    share = share_of(container)
    return Scheme.on(container.medium, share).estimate(size, objects) if share and size else 0


def ask_for(container: Container, share: float | None, *, erasing: bool = False) -> None:
    """Have room and upkeep go by this share. Refuse a write that could not keep parity up."""
    container.asked_parity = share
    if share_of(container) and not erasing:
        try:
            program.require()
        except Unsupported as error:
            raise Unsupported(
                f"{container.name} has parity, and {error}; or drop it with sirf parity LOC none"
            ) from error
