"""Holding the files of a SIP against the list and the checksums in its METS document."""

from __future__ import annotations

import hashlib
import posixpath
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import unquote, unquote_plus

from sirf_dps.holdings import METS, SIGNATURE
from sirf_dps.ingest.mets import MOST_CHECKSUMS, Listed
from sirf_dps.ingest.package import Package, leads_outside

_ALGORITHMS = ("md5", "sha1", "sha224", "sha256", "sha384", "sha512")
# Producers differ over whether + is a space, and over whether anything is encoded at all.
_DECODERS: tuple[Callable[[str], str], ...] = (
    partial(unquote_plus, errors="surrogateescape"),
    partial(unquote, errors="surrogateescape"),
    str,
)


def match(listed: Iterable[Listed], package: Package) -> tuple[dict[str, Listed], list[str]]:
    """Return what METS says of each file, and a fault for each missing or unlisted one.

    A file whose name the archive has merely encoded otherwise gets the spelling of METS. Pointers
    must come last in ``listed``.
    """
    wanted = [(re.sub("^file:(//)?", "", href), item) for item in listed for href in item.hrefs]
    present = {path: path for path in package.files if path not in (METS, SIGNATURE)}
    alike = {_normal(path): path for path in present if not path.isascii()}

    def reach(decode: Callable[[str], str]) -> int:
        """Count files and not hits, since a wrong decoder may lead two locations to one file."""
        paths = {posixpath.normpath(decode(href)) for href, _ in wanted}
        return len({p if p in present else alike.get(_normal(p)) for p in paths} - {None})

    decoders = sorted(_DECODERS, key=reach, reverse=True)
    found: dict[str, Listed] = {}
    spellings, faults = {}, []
    for href, item in wanted:
        paths = [decode(href) for decode in decoders]
        if leads_outside(paths[0]) or re.match(r"[a-z]+://", href):
            faults.append(f"line {item.line}: the path {paths[0]} leads outside the SIP")
            continue
        paths = [posixpath.normpath(path) for path in paths]
        if item.is_pointer and paths[0] == METS:
            continue
        path = next((path for path in paths if path in present), None)
        if path is None and (other := next((p for p in paths if _normal(p) in alike), None)):
            path = alike[_normal(other)]
            spellings[path] = other
        if path is None:
            faults.append(f"{paths[0]} is listed in mets.xml, but is missing from the SIP")
        elif (first := found.setdefault(path, item)) is item:
            continue
        elif not item.is_pointer:
            faults.append(f"{path} is listed in mets.xml more than once")
        elif len(both := tuple(dict.fromkeys(first.checksums + item.checksums))) > MOST_CHECKSUMS:
            faults.append(f"{path} is over the limit of {MOST_CHECKSUMS} checksums")
        else:
            found[path] = replace(first, checksums=both)
    faults += (
        f"{p} is in the SIP, but is not listed in mets.xml" for p in present if p not in found
    )
    package.respell(spellings)
    return {spellings.get(path, path): item for path, item in found.items()}, faults


def check(package: Package, listed: dict[str, Listed], copy_to: Path | None) -> Iterator[str]:
    """Read every file once, and yield a fault for each checksum that does not hold.

    The same reading fills ``copy_to``, for outside programs. ``Fault`` means a broken archive.
    """
    for path in package.files:
        claims = listed[path].checksums if path in listed else ()
        names = {_algorithm(written) for written, _ in claims} & set(_ALGORITHMS)
        hashers = {name: hashlib.new(name, usedforsecurity=False) for name in names}
        with ExitStack() as stack:
            if copy_to:
                (copy_to / path).parent.mkdir(parents=True, exist_ok=True)
            copy = stack.enter_context((copy_to / path).open("xb")) if copy_to else None
            for chunk in package.chunks(path):
                for hasher in hashers.values():
                    hasher.update(chunk)
                if copy:
                    copy.write(chunk)
        if path in listed and not (claims or listed[path].is_pointer):
            yield f"{path} has no checksum in mets.xml"
        for written, claimed in claims:
            if _algorithm(written) not in hashers:
                yield f"{path} has a checksum of '{written}'; use MD5, SHA-1 or SHA-2"
            elif (actual := hashers[_algorithm(written)].hexdigest()) != claimed.lower():
                yield f"{path} has the {written} checksum {actual}, but mets.xml gives {claimed}"


def _algorithm(written: str) -> str:
    return written.lower().replace("-", "")


def _normal(path: str) -> str:
    """A Mac takes letters apart, and a ZIP from Windows has the code page of DOS."""
    raw = path.encode(errors="surrogateescape")
    try:
        return unicodedata.normalize("NFC", raw.decode())
    except UnicodeDecodeError:
        return raw.decode("cp850")
