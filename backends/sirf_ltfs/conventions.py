"""What the two stores agree on, so that either opens what the other wrote."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from urllib.parse import quote

from sirf_core.errors import Refused
from sirf_core.store import Capabilities, Cartridge, Medium, Space
from sirf_core.units import count
from sirf_ltfs.format.index import HASH, MAX_VALUE

CAPABILITIES = Capabilities(
    sequential=True,
    ordered=True,
    erases=False,
    locks=True,
    root_metadata=True,
    object_metadata=True,
    prefers_xml=True,
)
RULES = "size=1G/name=catalog.xml:magic.json"
"""The index-partition rules of an image, unless it is given others."""
PARTS = ".sirf-part"
"""The folder in which a replacement is written on a mounted tape. Listings leave it out."""

_DIGEST = re.compile(r"[a-z0-9]+sum")
_MAX_KEY = 250


def address(location: str) -> str:
    scheme, _, path = location.partition(":")
    if not path:
        raise Refused(f"{scheme}: needs a path after the colon")
    return path


def medium(
    path: str | None, cartridge: Cartridge, space: Space | None, read_only: str | None
) -> Medium:
    return Medium(
        kind="tape",
        identifier=f"urn:ltfs:{quote(cartridge.serial, safe='')}:{cartridge.volume}",
        label=cartridge.serial or None,
        read_only=read_only,
        space=space,
        path=path,
        cartridge=cartridge,
    )


def is_a_library(scheme: str, path: str, names: Sequence[str]) -> Refused:
    return Refused(
        f"{path} is a library of {count(len(names), 'cartridge')}, which only get and copy --span "
        f"take as a whole; name one, such as {scheme}:{path}/{names[0]}"
    )


def identity(uid: int, position: tuple[int, ...] | None, size: int) -> str:
    """Bytes are never changed where they lie, so a file that is written again starts elsewhere."""
    partition, block = position[:2] if position and size else (0, 0)
    return f"{uid}-{partition}-{block}-{size}"


def to_xattrs(metadata: Mapping[str, str]) -> dict[str, bytes]:
    """Return the items that LTFS can hold, as extended attributes."""
    return {
        key: value.encode()
        for name, value in metadata.items()
        if len(value) <= MAX_VALUE and (key := _key(name))
    }


@lru_cache(maxsize=256)
def _key(name: str) -> str | None:
    key = HASH + name if _DIGEST.fullmatch(name) else name
    return None if name.lower().startswith("ltfs") or len(key) > _MAX_KEY else key


def is_metadata(key: str) -> bool:
    return not key.lower().removeprefix(HASH).startswith("ltfs")


def from_xattrs(xattrs: Mapping[str, bytes]) -> dict[str, str]:
    """Return the extended attributes that are text, as metadata."""
    found = {}
    for key, value in xattrs.items():
        name = key.lower().removeprefix(HASH)
        if value.isascii() and is_metadata(key):
            found[name] = value.decode().lower() if _DIGEST.fullmatch(name) else value.decode()
    return found
