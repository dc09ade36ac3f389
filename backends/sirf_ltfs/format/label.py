"""The VOL1 record and the label that start each partition. Faults are ``ValueError``."""

from __future__ import annotations

import re

from lxml import etree
from msgspec import Struct

from sirf_core._version import __version__
from sirf_ltfs.format import text

CREATOR = f"sirf-storage {__version__}"
BLOCK_SIZES = range(4096, (4 << 20) + 1)
MAX_LABEL = 4096
FIRST_BLOCK = 4
"""Where a partition's content starts: after VOL1, a filemark, the label and a filemark."""


class Label(Struct, frozen=True, kw_only=True):
    uuid: str
    formatted: int
    block_size: int
    partition: str
    """The partition that this copy is on."""
    index: str = "a"
    data: str = "b"
    compression: bool = True
    creator: str = CREATOR
    version: str = text.VERSION


def write_vol1(serial: str) -> bytes:
    return f"VOL1{serial:6}L{'':13}{'LTFS':55}4".encode()


def read_vol1(record: bytes) -> str:
    """Return the volume's serial, which may be empty."""
    match = re.fullmatch(rb"VOL1([ -~]{6})L.{13}LTFS.{51}4", record, re.DOTALL)
    if not match:
        raise ValueError("its first record is not the VOL1 record of an LTFS volume")
    return match[1].decode().strip()


def write_label(label: Label) -> bytes:
    return f"""{text.DECLARATION}<ltfslabel version="{label.version}">
    <creator>{text.escape(label.creator)}</creator>
    <formattime>{text.format_time(label.formatted)}</formattime>
    <volumeuuid>{label.uuid}</volumeuuid>
    <location>
        <partition>{label.partition}</partition>
    </location>
    <partitions>
        <index>{label.index}</index>
        <data>{label.data}</data>
    </partitions>
    <blocksize>{label.block_size}</blocksize>
    <compression>{str(label.compression).lower()}</compression>
</ltfslabel>
""".encode()


def read_label(record: bytes) -> Label:
    if len(record) > MAX_LABEL or b"<!DOCTYPE" in record:
        raise ValueError("it is too long or has a DOCTYPE")
    parser = etree.XMLParser(
        encoding="utf-8", resolve_entities=False, no_network=True, remove_comments=True
    )
    try:
        top = etree.fromstring(record, parser)
    except etree.LxmlError as error:
        raise ValueError(text.malformed(error)) from error
    if top.tag != "ltfslabel":
        raise ValueError("it is not an LTFS label")

    def field(path: str) -> str:
        found = top.findtext(path)
        if found is None:
            raise ValueError(f"<{path}> is missing")
        return found

    label = Label(
        uuid=text.parse_uuid(field("volumeuuid")),
        formatted=text.parse_time(field("formattime")),
        block_size=text.parse_number(field("blocksize")),
        partition=text.parse_partition(field("location/partition")),
        index=text.parse_partition(field("partitions/index")),
        data=text.parse_partition(field("partitions/data")),
        compression=text.parse_flag(field("compression")),
        creator=field("creator"),
        version=text.parse_version(top.get("version")),
    )
    if not BLOCK_SIZES.start <= label.block_size <= 16 << 20:
        raise ValueError(f"{label.block_size} is not a block size")
    if label.index == label.data or label.partition not in (label.index, label.data):
        raise ValueError("its partitions contradict each other")
    return label
