"""What the server holds: names and metadata in memory, each value in a file."""

import hashlib
import os
import threading
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from tests.servers.cdmi.messages import Refusal

ALGORITHMS = {"SHA256": "sha256", "SHA160": "sha1"}


@dataclass(eq=False)
class Node:
    name: str
    parent: "Node | None"
    id: str
    children: dict | None = None
    file: Path | None = None
    reference: str | None = None
    metadata: dict = field(default_factory=dict)
    mimetype: str = "text/plain"
    encoding: str = "utf-8"
    status: str = "Complete"
    busy: int = 0
    hash: tuple[str, str] | None = None
    """Algorithm and digest, as of the last write."""
    created: float = field(default_factory=time.time)
    modified: float = field(default_factory=time.time)
    changes: int = 0

    @property
    def is_container(self):
        return self.children is not None

    @property
    def path(self):
        """Below the root, not encoded."""
        return self.parent.path + self.name + "/" * self.is_container if self.parent else ""

    def inherited(self, name):
        return self.metadata.get(name) or (self.parent and self.parent.inherited(name))

    def walk(self):
        yield self
        for child in list((self.children or {}).values()):
            yield from child.walk()

    def is_protected(self, *, deleting):
        """Expiry allows deletion, but not editing."""
        period = self.metadata.get("cdmi_retention_period")
        retained = period and (not deleting or interval(period)[1] > datetime.now(UTC))
        return bool(retained or self.metadata.get("cdmi_hold_id"))


class Tree:
    def __init__(self, folder, quirks):
        self.folder, self._quirks = Path(folder), quirks
        self.folder.mkdir(parents=True, exist_ok=True)
        self.lock = threading.RLock()
        self.room = None
        """The longest value that still fits, if there is a limit."""
        self.root = Node("", None, self.new_id(), children={})
        self.by_id = {self.root.id: self.root}
        for name in quirks.spaces:
            self.add(self.root, name, children={})

    def find(self, names):
        node = self.root
        for name in names:
            node = node and (node.children or {}).get(name)
        return node

    def add(self, parent, name, **fields):
        node = Node(name, parent, self.new_id(), **fields)
        parent.children[name] = self.by_id[node.id] = node
        return node

    def remove(self, node):
        del node.parent.children[node.name]
        for each in node.walk():
            del self.by_id[each.id]
            if each.file:
                each.file.unlink(missing_ok=True)

    def new_file(self):
        path = self.folder / os.urandom(12).hex()
        path.touch()
        return path

    def fill(self, file, pieces, offset=0):
        file.seek(offset)
        for piece in pieces:
            if self.room is not None and file.tell() + len(piece) > self.room:
                file.write(piece[: max(0, self.room - file.tell())])
                raise Refusal(507, "no space left")
            file.write(piece)

    def receive(self, pieces):
        """Return a new file that holds all the pieces, or leave none."""
        path = self.new_file()
        try:
            with path.open("r+b") as file:
                self.fill(file, pieces)
        except BaseException:
            path.unlink()
            raise
        return path

    def touch(self, node):
        """Note that a value has changed."""
        node.modified, node.changes, node.hash = time.time(), node.changes + 1, None
        if (name := node.inherited("cdmi_value_hash")) in self._quirks.hashes:
            with node.file.open("rb") as file:
                node.hash = name, hashlib.file_digest(file, ALGORITHMS[name]).hexdigest().upper()

    def new_id(self):
        size = self._quirks.id_bytes or 16
        if not self._quirks.standard_ids:
            return os.urandom(size).hex()
        # 32473 is the enterprise number set aside for examples.
        head, rest = b"\0" + (32473).to_bytes(3) + bytes([0, size]), os.urandom(size - 8)
        return (head + crc16(head + b"\0\0" + rest).to_bytes(2) + rest).hex().upper()


def crc16(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return crc


def interval(text):
    try:
        start, end = (datetime.strptime(t, "%Y-%m-%dT%H:%M:%S.%f%z") for t in text.split("/"))
    except (ValueError, AttributeError):
        raise Refusal(400, "malformed interval") from None
    return start, end
