"""Checksum lists for other tools: sha256sum and its kin, ASC MHL, and BagIt manifests."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from sirf_core._version import __version__
from sirf_core.model import names, times
from sirf_core.model.entry import Entry

MHL_ALGORITHMS = ("xxh64", "xxh128", "xxh3", "sha1", "md5")


def sum_lines(entries: Iterable[Entry], algorithm: str) -> Iterator[bytes]:
    """Yield lines that ``sha256sum -c`` reads in the folder restored to."""
    for entry in entries:
        name = entry.name.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
        mark = "" if name == entry.name else "\\"
        yield names.to_bytes(f"{mark}{entry.digests[algorithm]}  {name}\n")


def manifest_lines(entries: Iterable[Entry], algorithm: str, *, percent: bool) -> Iterator[bytes]:
    for entry in entries:
        name = entry.name.replace("%", "%25") if percent else entry.name
        name = name.replace("\n", "%0A").replace("\r", "%0D")
        yield names.to_bytes(f"{entry.digests[algorithm]}  data/{name}\n")


def mhl_lines(entries: Iterable[Entry], algorithm: str, host: str) -> Iterator[bytes]:
    """Yield an ASC MHL 2.0 hash list. Every name must be one that XML can hold."""
    from lxml import etree
    from lxml.builder import E

    creator = E.creatorinfo(
        E.creationdate(times.now()),
        E.hostname(host),
        E.tool("sirf-storage", version=__version__),
    )
    yield b'<?xml version="1.0" encoding="UTF-8"?>\n'
    yield b'<hashlist version="2.0" xmlns="urn:ASC:MHL:v2.0">\n'
    for element in (creator, E.processinfo(E.process("flatten"))):
        yield etree.tostring(element, pretty_print=True, encoding="utf-8")
    started = False
    for entry in entries:
        path = E.path(entry.name)
        if entry.size is not None:
            path.set("size", str(entry.size))
        if entry.mtime_ns is not None:
            path.set("lastmodificationdate", times.from_nanoseconds(entry.mtime_ns))
        element = E.hash(path, E(algorithm, entry.digests[algorithm], action="original"))
        if not started:
            yield b"<hashes>\n"
            started = True
        yield etree.tostring(element, encoding="utf-8") + b"\n"
    if started:
        yield b"</hashes>\n"
    yield b"</hashlist>\n"
