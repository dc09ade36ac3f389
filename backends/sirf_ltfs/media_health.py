"""What LTFS says of a cartridge's state, in its virtual attributes or in its memory."""

from __future__ import annotations

import re
from collections.abc import Callable

from sirf_core.store import MediaHealth

LOCKED, LOCKED_FOR_GOOD, WRITE_PROTECTED, WRITE_ERROR = 0x01, 0x02, 0x1C, 0xE0
"""The bits of ``ltfs.volumeLockState`` in the reference implementation."""

AFTER_A_WRITE_ERROR = (
    "the tape has had a permanent write error, and takes nothing more; copy off what it holds, "
    "and discard the cartridge"
)
_WORDS = {LOCKED_FOR_GOOD: "locked for good", LOCKED: "locked", WRITE_PROTECTED: "write-protected"}
_COUNTS = {
    "loads": "mediaLoads",
    "recovered_read_errors": "mediaRecoveredReadErrors",
    "recovered_write_errors": "mediaRecoveredWriteErrors",
    "permanent_read_errors": "mediaPermanentReadErrors",
    "permanent_write_errors": "mediaPermanentWriteErrors",
}


def of_lock_state(stated: str) -> MediaHealth:
    if re.fullmatch("0x[0-9a-f]+", stated := stated.lower()):
        bits = int(stated, 16)
        word = next((word for mask, word in _WORDS.items() if bits & mask), None)
        if word or bits & WRITE_ERROR or not bits:
            return MediaHealth(lock=word, write_error=bool(bits & WRITE_ERROR))
    if stated.strip("0") in ("", "unlocked"):
        return MediaHealth()
    # HPE has bits of its own, in decimal, of which all that is known is that they forbid writing.
    return MediaHealth(lock=f"in the lock state {stated[:20]}")


def of_attributes(ask: Callable[[str], str]) -> MediaHealth:
    """``ask`` returns a virtual attribute of the volume's root, or nothing."""
    state, flags = of_lock_state(ask("volumeLockState")), ask("mediaStorageAlert").lower()
    bits = int(flags, 16) if re.fullmatch("(?:0x)?[0-9a-f]{1,16}", flags) else 0
    counts = {field: ask(name) for field, name in _COUNTS.items()}
    return MediaHealth(
        lock=state.lock,
        write_error=state.write_error,
        alerts=tuple(bit + 1 for bit in range(64) if bits >> bit & 1),
        encrypted={"true": True, "false": False}.get(ask("mediaEncrypted").lower()),
        # A drive that keeps no count gives -1.
        **{f: int(n) if re.fullmatch("[0-9]{1,18}", n) else None for f, n in counts.items()},
    )


def why_read_only(health: MediaHealth) -> str | None:
    if health.write_error:
        return AFTER_A_WRITE_ERROR
    return health.lock and f"the volume is {health.lock}"
