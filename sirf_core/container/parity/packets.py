"""Reading a PAR2 file as far as it is intact, as the Parity Volume Set Specification 2.0 has it.

The file is a run of packets, each with its own MD5, so damage costs only the packets that it hits.
Nothing in it is trusted: sizes are bounded, and a name that could be a path is refused.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

from sirf_core import digests
from sirf_core.container.parity.groups import Member
from sirf_core.streams import chunks_up_to

_MAGIC = b"PAR2\0PKT"
_HEADER = struct.Struct("<8sQ16s16s16s")
_MAIN, _FILE = b"PAR 2.0\0Main\0\0\0\0", b"PAR 2.0\0FileDesc"
_CHECKSUMS, _RECOVERY = b"PAR 2.0\0IFSC\0\0\0\0", b"PAR 2.0\0RecvSlic"
_ID, _CHECKSUM = 16, 20
_MOST_DESCRIPTION, _MOST_PACKETS = 16 << 20, 1 << 16
_LARGEST_SLICE, _LARGEST_GROUP = 256 << 20, 8 << 30


class _Packet(NamedTuple):
    start: int
    size: int
    md5: bytes
    set_id: bytes
    kind: bytes


class ParityFile:
    """``members`` is empty unless the packets that describe all of them are intact."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._description: dict[bytes, _Packet] = {}
        self._recovery: dict[bytes, _Packet] = {}
        self.slice_size = 0
        self.members: dict[Member, list[bytes]] = {}
        """With the MD5 of each slice."""
        self.md5: dict[Member, str] = {}
        """That of each whole member."""
        self._collect()
        self._interpret()

    @property
    def recovery_slices(self) -> int:
        return len(self._recovery) if self.members else 0

    def pieces(self) -> Iterator[bytes]:
        """Yield a file of the intact packets, with the description at both of its ends."""
        description = self._description.values()
        for packet in (*description, *self._recovery.values(), *description):
            yield from self._read(packet.start, packet.size)

    def _read(self, start: int, size: int) -> Iterator[bytes]:
        self._file.seek(start)
        yield from chunks_up_to(self._file, size)

    def _body(self, packet: _Packet) -> bytes:
        return b"".join(self._read(packet.start + _HEADER.size, packet.size - _HEADER.size))

    def _collect(self) -> None:
        room, set_id = _MOST_DESCRIPTION, None
        for packet in self._intact_packets():
            set_id = set_id or packet.set_id
            if packet.set_id != set_id:
                continue
            if packet.kind == _RECOVERY:
                self._recovery[packet.md5] = packet
            elif packet.md5 not in self._description and (room := room - packet.size) >= 0:
                self._description[packet.md5] = packet

    def _intact_packets(self) -> Iterator[_Packet]:
        at, end = 0, self._file.seek(0, os.SEEK_END)
        for _ in range(_MOST_PACKETS):
            header = b"".join(self._read(at, _HEADER.size))
            if len(header) < _HEADER.size:
                return
            magic, *fields = _HEADER.unpack(header)
            packet = _Packet(at, *fields)
            is_possible = _HEADER.size <= packet.size <= min(end - at, _LARGEST_SLICE)
            if magic == _MAGIC and is_possible and self._md5(packet) == packet.md5:
                yield packet
                at += packet.size
            else:
                at = self._next_magic(at + 1, end)

    def _md5(self, packet: _Packet) -> bytes:
        state = digests.new_hash("md5")
        for piece in self._read(packet.start + 32, packet.size - 32):
            state.update(piece)
        return bytes(state.digest())

    def _next_magic(self, start: int, end: int) -> int:
        step = 64 << 10
        for at in range(start, end, step):
            if (found := b"".join(self._read(at, step + len(_MAGIC))).find(_MAGIC)) >= 0:
                return at + found
        return end

    def _interpret(self) -> None:
        bodies: dict[bytes, dict[bytes, bytes]] = {_FILE: {}, _CHECKSUMS: {}}
        main = b""
        for packet in self._description.values():
            body = self._body(packet)
            if packet.kind == _MAIN:
                main = body
            elif packet.kind in bodies:
                bodies[packet.kind][body[:_ID]] = body[_ID:]
        slice_size, members = int.from_bytes(main[:8], "little"), {}
        if not 0 < slice_size <= _LARGEST_SLICE:
            return
        for file_id in (main[at : at + _ID] for at in range(12, len(main), _ID)):
            about, sums = bodies[_FILE].get(file_id, b""), bodies[_CHECKSUMS].get(file_id, b"")
            size = int.from_bytes(about[32:40], "little")
            member = Member.named(about[40:].rstrip(b"\0").decode("latin-1"), size)
            if not member or not size or len(sums) != _CHECKSUM * -(-size // slice_size):
                return
            self.md5[member] = about[:16].hex()
            members[member] = [sums[at : at + 16] for at in range(0, len(sums), _CHECKSUM)]
        if slice_size * sum(map(len, members.values())) <= _LARGEST_GROUP:
            self.slice_size, self.members = slice_size, members
