"""The items that LTFS keeps in a cartridge's memory. All are optional."""

from __future__ import annotations

import struct

from sirf_ltfs.format import text
from sirf_ltfs.format.index import Head
from sirf_ltfs.format.label import CREATOR
from sirf_ltfs.format.tape import Tape

CHANGES, COHERENCY, LOCK = 0x9, 0x80C, 0x1623
KNOWN = (CHANGES, 0x800, 0x801, 0x802, 0x803, 0x805, 0x806, 0x808, 0x80B, COHERENCY, LOCK)
LOCK_BYTES = {"unlocked": 0, "locked": 1, "permlocked": 3}
_LOCK_STATES = {0: 0, 1: 0x01, 2: 0x20, 3: 0x02, 4: 0x60, 5: 0xA0, 6: 0xE0}

_BINARY, _ASCII, _TEXT = range(3)
_HEADER = struct.Struct(">HBH")
_COHERENCY = struct.Struct(">BQQQH5s37sB")

Items = dict[tuple[int, int], bytes]
"""Items with their headers, by partition and number."""


def _item(number: int, value: bytes, form: int = _BINARY) -> bytes:
    return _HEADER.pack(number, form, len(value)) + value


def _value(tape: Tape, partition: int, number: int) -> bytes:
    return (tape.attribute(partition, number) or b"")[_HEADER.size :]


def description(serial: str, name: str) -> Items:
    """Return the items that tell a tape library what a cartridge holds."""
    program, version = CREATOR.split()
    words = [(0x800, "", 8), (0x801, program, 32), (0x802, version, 8), (0x806, serial, 32)]
    items = {
        (0, number): _item(number, word[:size].ljust(size).encode(), _ASCII)
        for number, word, size in [*words, (0x80B, text.VERSION, 16)]
    }
    title = name.encode()[:159].decode(errors="ignore").encode()
    items[0, 0x803] = _item(0x803, title.ljust(160, b"\0"), _TEXT)
    items[0, 0x805] = _item(0x805, b"\x81")
    return items


def state(tape: Tape, heads: dict[int, Head], lock: str) -> Items:
    """Return the items that say that these indexes end their partitions."""
    changes = int.from_bytes(_value(tape, 0, CHANGES)[:4]) % 0xFFFF_FFFE + 1
    items = {
        (0, CHANGES): _item(CHANGES, changes.to_bytes(4)),
        (0, LOCK): _item(LOCK, bytes([LOCK_BYTES[lock]])),
    }
    for partition, head in heads.items():
        numbers = changes, head.generation, head.location.block
        value = _COHERENCY.pack(8, *numbers, 43, b"LTFS", head.uuid.encode(), 1)
        items[partition, COHERENCY] = _item(COHERENCY, value)
    return items


def last_generation(tape: Tape, partition: int, uuid: str) -> int | None:
    """Return the generation that a partition of this volume is known to have reached."""
    value = _value(tape, partition, COHERENCY)
    if len(value) != _COHERENCY.size:
        return None
    _, _, generation, _, _, _, owner, _ = _COHERENCY.unpack(value)
    return int(generation) if owner[:36].lower() == uuid.encode() and generation < 1 << 62 else None


def lock_state(tape: Tape) -> int:
    """Return the bits of ``ltfs.volumeLockState`` that the cartridge itself remembers."""
    byte = _value(tape, 0, LOCK)[:1]
    return _LOCK_STATES.get(int.from_bytes(byte), 1)


def write_error() -> Items:
    """Return the item that says that writing to the data partition has failed for good."""
    return {(0, LOCK): _item(LOCK, bytes([4]))}
