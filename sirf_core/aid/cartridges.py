"""What becomes of cartridges: wear, and being formatted again."""

from __future__ import annotations

import logging

from msgspec import json
from msgspec.structs import replace

from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.aid.rows import Copy, span_options
from sirf_core.store import Cartridge, MediaHealth
from sirf_core.units import count

# TapeAlert flags, by their numbers in the SCSI standard for tape drives.
_OF_THE_CARTRIDGE = {
    4: "a fault of the medium",
    7: "the end of its life",
    8: "that it is not of data grade",
    13: "a mechanical fault",
    14: "a mechanical fault",
    15: "a failed memory chip",
    19: "that it nears the end of its life",
    52: "that its system area cannot be written",
    53: "that its system area cannot be read",
    59: "that it fails the WORM integrity check",
}
_OF_THE_DRIVE = {
    20: "needs cleaning",
    21: "is due for cleaning",
    30: "has a hardware fault",
    31: "has a hardware fault",
}
_MOST_LOADS = 15_000
_COUNTS = [name for name in MediaHealth.__struct_fields__ if name.endswith(("loads", "errors"))]


def why_replace(health: MediaHealth) -> str | None:
    """Errors in reading are no reason, since a failing drive makes those too."""
    reasons = []
    if health.write_error or health.permanent_write_errors:
        reasons.append("it has had a permanent write error")
    flags = (flag for flag in health.alerts if flag in _OF_THE_CARTRIDGE)
    reasons += (f"a drive reported {_OF_THE_CARTRIDGE[n]} (TapeAlert {n})" for n in flags)
    if (health.loads or 0) >= _MOST_LOADS:
        reasons.append(f"it has been loaded {health.loads:,} times")
    return "; ".join(reasons) or None


def drive_trouble(health: MediaHealth) -> list[str]:
    flags = (flag for flag in health.alerts if flag in _OF_THE_DRIVE)
    return [f"the drive {_OF_THE_DRIVE[flag]} (TapeAlert {flag})" for flag in flags]


def health_of(copy: Copy) -> MediaHealth | None:
    return json.decode(copy.health, type=MediaHealth) if copy.health else None


def note_visit(aid: FindingAid, cartridge: Cartridge) -> list[Copy]:
    """Keep what a drive says of a cartridge. Return the copies that formatting it has erased."""
    serial, mine = cartridge.serial, aid.copies(volume=cartridge.volume)
    for copy in mine:
        worst = _worst(health_of(copy) or MediaHealth(), cartridge.health)
        aid.change_copy(copy, health=json.encode(worst).decode())
    # One that turns up after its supposed successor shows that two cartridges share the serial.
    known = {cartridge.volume, *(volume for copy in mine for volume in copy.namesakes.split())}
    erased = [
        copy
        for copy in (aid.copies(serial=serial) if serial else ())
        if copy.volume not in known and cartridge.volume not in copy.namesakes.split()
    ]
    for copy in erased:
        aid.change_copy(
            copy,
            namesakes=f"{copy.namesakes} {cartridge.volume}".strip(),
            reformatted=1,
            alert=f"it was probably reformatted, since {serial} now has another volume",
        )
    return erased


def note_erasure(volume: str, successor: str) -> None:
    """Stop counting a volume that was erased. A back end calls this by entry point.

    ``successor`` is the volume in its place, if any. Should the old one turn up all the same, as a
    duplicate of its image may, it counts again.
    """
    with open_aid() as aid:
        for copy in aid.copies(reformatted=1):
            if volume in copy.namesakes.split():  # its cartridge is formatted once more
                aid.change_copy(copy, namesakes=f"{copy.namesakes} {successor}")
        erased = aid.copies(volume=volume)
        for copy in erased:
            namesakes = f"{copy.namesakes} {successor}".strip()
            aid.change_copy(copy, namesakes=namesakes, reformatted=1, alert="it was reformatted")
    for copy in erased:
        logging.getLogger("sirf").warning("what %s held no longer counts as a copy", copy.label)


def _worst(before: MediaHealth, now: MediaHealth) -> MediaHealth:
    """A drive forgets its alerts when it is unloaded, and another may give no counts."""
    counts = {name: getattr(before, name) for name in _COUNTS if getattr(now, name) is None}
    return replace(
        now,
        write_error=before.write_error or now.write_error,
        alerts=tuple(sorted({*now.alerts, *(_OF_THE_CARTRIDGE.keys() & before.alerts)})),
        **counts,
    )


def loss_by_formatting(aid: FindingAid, copy: Copy) -> str | None:
    """Say what a reformatted cartridge held that its set, or the cartridge, lacks to this day."""
    others = aid.copies(span_set=copy.span_set) if copy.span_set else aid.copies(serial=copy.serial)
    if not copy.span_set:  # it may have been given another serial
        others += (other for later in copy.namesakes.split() for other in aid.copies(volume=later))
    if not (lost := aid.only_on(copy, [other for other in others if not other.reformatted])):
        return None
    files = count(lost, "file")
    if copy.span_set:
        options = span_options(copy.span_set)
        return f"its set is short of {files}: {copy.alert}; run sirf copy {options} again"
    return f"{copy.alert}; write its {files} again, or run sirf untrack {copy.container_id}"
