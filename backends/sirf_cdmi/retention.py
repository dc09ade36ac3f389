"""CDMI's retention and holds, as metadata. Only the ``_provided`` items say what is enforced."""

from __future__ import annotations

from sirf_cdmi.discovery import Fields, is_true
from sirf_core.model import times
from sirf_core.store import Protection

PERIOD, HOLDS = "cdmi_retention_period", "cdmi_hold_id"
_AUTODELETE = "cdmi_retention_autodelete"


def in_force(metadata: Fields) -> Protection:
    holds, until = metadata.get(f"{HOLDS}_provided"), _end(metadata.get(f"{PERIOD}_provided"))
    if isinstance(holds, dict):  # as the examples of 2.0 have it
        holds = list(holds.values())
    return Protection(
        until=until if until and until >= times.now() else None,
        holds=tuple(map(str, holds if isinstance(holds, list) else filter(None, [holds]))),
    )


def deletion_date(metadata: Fields) -> str | None:
    """Return when the server is to delete something by itself, if it is."""
    if is_true(metadata.get(f"{_AUTODELETE}_provided", metadata.get(_AUTODELETE))):
        period = metadata.get(f"{PERIOD}_provided", metadata.get(PERIOD))
        return _end(period) if period else None
    return None


def items_for(wanted: Protection, metadata: Fields) -> Fields:
    """Return the items that add to the protection which this metadata asks for."""
    items: Fields = {}
    period = str(metadata.get(PERIOD, ""))
    if wanted.until and wanted.until > (_end(period) or ""):
        start = period.partition("/")[0] or _as_cdmi(times.now())
        items[PERIOD] = f"{start}/{_as_cdmi(wanted.until)}"
    holds = held if isinstance(held := metadata.get(HOLDS), list) else []
    if new := [hold for hold in wanted.holds if hold not in holds]:
        items[HOLDS] = [*holds, *new]
    return items


def _end(period: object) -> str | None:
    """A period that cannot be read may last for ever."""
    return times.read_date(str(period).partition("/")[2]) or times.FOREVER if period else None


def _as_cdmi(stamp: str) -> str:
    return f"{stamp.removesuffix('Z')}.000000Z"
