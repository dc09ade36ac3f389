"""The magic object: it says "this is SIRF", gives the versions, and leads to the catalog."""

from __future__ import annotations

import hashlib
import json
from contextlib import closing
from typing import Any

from msgspec import Struct

from sirf_core.catalog import limits
from sirf_core.container import layout
from sirf_core.errors import CatalogError, Damaged, NotFound, Refused, Unsupported
from sirf_core.store import Store, check_key
from sirf_core.streams import read_up_to

SIZE = 512
_NAMES = ("containerSpecification", "sirfLevel", "sirfCatalogId", "sirfStorageFormat")


class Magic(Struct):
    members: dict[str, Any]
    fault: str | None = None
    """What is wrong with ``magic.json``, when the store's own metadata had to stand in."""

    @classmethod
    def new(cls, catalog_key: str) -> Magic:
        return cls(dict(zip(_NAMES, ("1.0", "1", catalog_key, str(layout.FORMAT)), strict=True)))

    @property
    def catalog_key(self) -> str:
        return str(self.members["sirfCatalogId"])

    @property
    def is_ours(self) -> bool:
        return "sirfStorageFormat" in self.members

    def to_bytes(self) -> bytes:
        return json.dumps(self.members).encode().ljust(SIZE - 1) + b"\n"


def read_magic(store: Store) -> Magic | None:
    """Return the magic object from ``magic.json`` or the store's metadata; None if there is none.

    Raises ``CatalogError`` if it is malformed and ``Unsupported`` if it is of a later format.
    """
    fault: Damaged | None = None
    try:
        with closing(store.open(layout.MAGIC, fresh=True)) as reader:
            return parse_magic(read_up_to(reader, limits.MAGIC + 1))
    except NotFound:
        pass
    except Damaged as error:
        fault = CatalogError(f"the magic object is damaged: {error}")
    metadata = store.get_metadata(None) if store.capabilities.root_metadata else {}
    members = {name: metadata[name.lower()] for name in _NAMES if name.lower() in metadata}
    if "sirfCatalogId" in members:
        magic = _checked(members)
        if fault or magic.is_ours:
            magic.fault = str(fault or "the magic object's file is missing")
        return magic
    if fault:
        raise fault
    return None


def parse_magic(data: bytes) -> Magic:
    if len(data) > limits.MAGIC:
        raise CatalogError(f"it is larger than the limit of {limits.MAGIC >> 10} KiB")
    if data.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<"):
        from sirf_core.catalog.xml_syntax import parse_entry

        return _checked(parse_entry(data))
    try:
        return _checked(json.loads(data))
    except (ValueError, RecursionError) as error:
        raise CatalogError(f"it is not valid JSON: {error}") from error


def _checked(members: object) -> Magic:
    if not isinstance(members, dict):
        raise CatalogError("it is not a group of members")
    require_format(members.get("sirfStorageFormat", layout.FORMAT))
    for name in _NAMES[:3]:
        if not isinstance(members.get(name), str | int | float):
            raise CatalogError(f"it has no {name}")
    try:
        check_key(str(members["sirfCatalogId"]))
    except Refused as error:
        raise CatalogError(f"its sirfCatalogId {error}") from error
    return Magic(members)


def require_format(found: object) -> None:
    text = str(found)
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise CatalogError(f"its format version {text!r:.40} is not a number")
    if int(text) > layout.FORMAT:
        raise Unsupported(
            f"the container is in sirf-storage format {text}, and this release reads formats up "
            f"to {layout.FORMAT}; upgrade sirf-storage"
        )


def write_magic(store: Store, magic: Magic) -> None:
    data = magic.to_bytes()
    store.put(
        layout.MAGIC, data, metadata={"sha256sum": hashlib.sha256(data).hexdigest()}, atomic=True
    )
    if store.capabilities.root_metadata:
        store.set_metadata(None, {n: str(magic.members[n]) for n in _NAMES if n in magic.members})
