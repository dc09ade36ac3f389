"""Makes new images."""

from __future__ import annotations

import io
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from msgspec import Struct

from sirf_core import durability
from sirf_core.errors import Conflict, Refused
from sirf_core.units import parse_size
from sirf_ltfs.format import cartridge, directory, erasures, locks, text
from sirf_ltfs.format.appender import Appender
from sirf_ltfs.format.directory import DirectoryTape
from sirf_ltfs.format.index import Folder, Head, Index, Location, Rules
from sirf_ltfs.format.index_writer import Tree
from sirf_ltfs.format.label import BLOCK_SIZES, CREATOR, Label, write_label, write_vol1
from sirf_ltfs.format.room import DEFAULT_CAPACITY, megabytes_for
from sirf_ltfs.format.tape import Capacity, os_errors
from sirf_ltfs.recognise import UNFINISHED, is_image

DEFAULT_BLOCK_SIZE = 512 << 10
_SERIAL = re.compile("[A-Z0-9]{6}")
_OWN_FILES = (directory.CONFIGURATION, directory.DATA_CAPACITY, directory.SCRATCH)


class Formatted(Struct, frozen=True, kw_only=True):
    serial: str
    uuid: str
    name: str


def parse_rules(rules: str) -> Rules:
    """Read index-partition rules written like ``size=1M/name=*.xml:*.json``."""
    parts = dict(part.partition("=")[::2] for part in rules.split("/"))
    names = tuple(parts["name"].split(":")) if "name" in parts else ()
    try:
        if "size" not in parts or parts.keys() - {"size", "name"} or not all(names):
            raise ValueError("write them like size=1M/name=*.xml:*.json")
        if not 0 < (size := parse_size(parts["size"])) < 1 << 63:
            raise ValueError("the size is out of range")
        return Rules(size, tuple(map(text.stored_name, names)))
    except ValueError as error:
        raise Refused(f"'{rules}' are not index-partition rules: {error}") from error


def format_image(
    path: str | os.PathLike[str],
    *,
    serial: str | None = None,
    name: str | None = None,
    block_size: int = DEFAULT_BLOCK_SIZE,
    capacity: int = DEFAULT_CAPACITY,
    rules: str | None = None,
    overwrite: bool = False,
) -> Formatted:
    """Make an empty volume at an absent path or in an empty folder, wholly or not at all.

    A volume that is already there raises ``Conflict``, unless ``overwrite`` says to erase it. The
    serial defaults to that volume's, or else a random one, and the name to the serial.
    """
    identity, now = str(uuid.uuid4()), time.time_ns()
    old_volume, old_serial = erasures.identity_at(path) if overwrite else (None, "")
    if serial is None:  # it stays with its cartridge, as a barcode does
        serial = old_serial if _SERIAL.fullmatch(old_serial) else identity[:6].upper()
    if not _SERIAL.fullmatch(serial):
        raise Refused(f"'{serial}' is not a tape serial: give six capitals or digits, like ARC001")
    if block_size not in BLOCK_SIZES:
        raise Refused(f"a block size of {block_size} bytes is out of range: give 4K to 4M")
    if not 64 << 10 <= capacity <= 1 << 60:
        raise Refused(f"a capacity of {capacity} bytes is out of range: give 64K to 1024P")
    try:
        name = text.stored_name(serial if name is None else name)
    except ValueError as error:
        raise Refused(f"'{name}' cannot be a volume's name: {error}") from error
    heads = {
        number: Head(
            uuid=identity,
            generation=1,
            location=Location(letter, 5),
            previous=Location("b", 5) if letter == "a" else None,
            updated=now,
            creator=CREATOR,
        )
        for number, letter in enumerate("ab")
    }
    placement = None if rules is None else parse_rules(rules)
    index = Index(head=heads[0], name=name, root=Folder.new(1, now), rules=placement)
    tree = Tree(index, io.BytesIO(), lambda *_: False)
    erasing = partial(erasures.announce, old_volume, identity) if overwrite else None
    with blank_tape(os.path.abspath(path), erasing) as tape:
        for number, head in heads.items():
            letter = head.location.partition
            label = Label(uuid=identity, formatted=now, block_size=block_size, partition=letter)
            with recording(tape, number, block_size) as appender:
                for record in (write_vol1(serial), write_label(label)):
                    appender.write(record)
                    appender.mark()
                appender.mark()
                appender.write(b"".join(tree.index_xml(head)))
                appender.mark()
        megabytes = megabytes_for(capacity, *(part.end for part in tape.partitions))
        tape.set_capacity(identity, Capacity(megabytes=megabytes, data_bytes=capacity))
        tape.set_attributes(cartridge.description(serial, name))
        tape.set_attributes(cartridge.state(tape, heads, index.lock))
    return Formatted(serial=serial, uuid=identity, name=name)


@contextmanager
def recording(tape: DirectoryTape, number: int, block_size: int) -> Iterator[Appender]:
    """Write the whole of an empty partition."""
    tape.partitions[number].ended = False
    with closing(Appender(tape, number, block_size)) as appender:
        appender.mend(keep=False)
        yield appender
        appender.flush()
        appender.publish()


@contextmanager
def blank_tape(path: str, erasing: Callable[[], None] | None = None) -> Iterator[DirectoryTape]:
    """Give a tape with nothing on it, which nobody takes for an image until the block ends.

    An image that is there is erased only with ``erasing``, which is called just before.
    """
    marker = f"{path}/{UNFINISHED}"
    if os.path.lexists(path) and not os.path.isdir(path):
        raise Refused(f"{path} is a file; a new tape image needs a new or empty folder")
    with os_errors(path), ExitStack() as stack:
        durability.make_folders(path)
        if erasing and is_image(path):
            stack.enter_context(locks.writing(path, wait=False))
        stack.enter_context(locks.layout(path, exclusive=True))
        names = set(os.listdir(path)) - {"lost+found"}
        if names and not is_image(path):
            raise Refused(f"{path} holds other things; a tape image needs a new or empty folder")
        if UNFINISHED not in names:
            if erasing:
                erasing()
            elif names:
                raise Conflict(f"{path} is a tape image already; --force erases all that it holds")
            open(marker, "xb").close()
            durability.sync_folder(path)
        for name in names:
            if directory.POSITION.fullmatch(name) or name in _OWN_FILES or _is_attribute(name):
                os.unlink(f"{path}/{name}")
        yield DirectoryTape(path)
        durability.sync_folder(path)
        os.unlink(marker)
        durability.sync_folder(path)


def _is_attribute(name: str) -> bool:
    return bool(re.fullmatch("attr_[01]_[0-9a-f]{1,4}", name))
