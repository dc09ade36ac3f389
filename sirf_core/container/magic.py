"""The magic object: it says "this is SIRF", gives the versions, and leads to the catalog."""

from __future__ import annotations

import hashlib
import json
import re
from contextlib import closing
from typing import Any

from msgspec import Struct

from sirf_core.catalog import limits
from sirf_core.container import layout
from sirf_core.errors import CatalogError, Damaged, NotFound, Refused, Unsupported
from sirf_core.results import Finding
from sirf_core.store import Store, check_key
from sirf_core.streams import read_up_to

SIZE = 512
_FORMAT, _SEAL, _RECIPIENTS = "sirfStorageFormat", "sirfStorageSeal", "sirfStorageAgeRecipients"
_RECIPIENT = re.compile("age1[0-9a-z]{58}")
_NAMES = ("containerSpecification", "sirfLevel", "sirfCatalogId", _FORMAT)
_FORMAT_DIGIT = re.compile(rb'(?<="sirfStorageFormat": ")[0-9](?=")')


class Magic(Struct):
    members: dict[str, Any]
    fault: Finding | None = None
    """What is wrong with ``magic.json``, when the store's own metadata had to stand in."""
    stored: bytes = b""

    @classmethod
    def new(cls, catalog_key: str, format: int = layout.FORMAT) -> Magic:
        return cls(dict(zip(_NAMES, ("1.0", "1", catalog_key, str(format)), strict=True)))

    @property
    def catalog_key(self) -> str:
        return str(self.members["sirfCatalogId"])

    @property
    def format(self) -> int | None:
        """None if other software wrote it."""
        return int(str(self.members[_FORMAT])) if _FORMAT in self.members else None

    @property
    def is_ours(self) -> bool:
        return _FORMAT in self.members

    @property
    def recipients(self) -> tuple[str, ...]:
        """Empty unless the container is encrypted."""
        return tuple(self.members.get(_RECIPIENTS, ()))

    def encrypted_to(self, recipients: tuple[str, ...]) -> Magic:
        if recipients == self.recipients:
            return self
        members = {name: value for name, value in self.members.items() if name != _RECIPIENTS}
        return Magic(members | {_RECIPIENTS: list(recipients)}, self.fault)

    def in_format(self, format: int | None) -> Magic:
        if format is None:
            return Magic({name: value for name, value in self.members.items() if name != _FORMAT})
        return Magic(self.members | {_FORMAT: str(format)})

    def to_bytes(self) -> bytes:
        text = json.dumps(self.members)
        if (self.format or 0) > 1:
            text = f'{text[:-1]}, "{_SEAL}": "sha256:'
            text += hashlib.sha256(text.encode()).hexdigest() + '"}'
        return text.encode().ljust((len(text) // SIZE + 1) * SIZE - 1) + b"\n"

    @property
    def proves_itself(self) -> bool:
        """Its seal holds, or it is to the byte what format 1 wrote, which had no seal."""
        if (self.format or 0) > 1:
            return self.stored == self.to_bytes()
        return any(self.stored == Magic.new(key, 1).to_bytes() for key in layout.CATALOGS)


def read_magic(store: Store) -> Magic | None:
    """Return the magic object from ``magic.json`` or the store's metadata; None if there is none.

    Raises ``CatalogError`` if it is damaged and ``Unsupported`` if it is of a later format.
    """
    fault = Finding(layout.MAGIC, None, "missing", "the magic object's file is missing")
    try:
        with closing(store.open(layout.MAGIC, fresh=True)) as reader:
            return parse_magic(read_up_to(reader, limits.MAGIC + 1))
    except NotFound:
        pass
    except Damaged as error:
        fault = damaged_magic(str(error))
    members = _in_metadata(store)
    if "sirfCatalogId" in members:
        magic = _checked(members)
        require_format(magic.format or layout.FORMAT)
        if fault.status == "damaged" or magic.is_ours:
            magic.fault = fault
        return magic
    if fault.status == "damaged":
        raise CatalogError(fault.detail)
    return None


def is_torn(store: Store) -> bool:
    """Say whether the magic object is the start of a new one, whose writing was cut off."""
    try:
        with closing(store.open(layout.MAGIC, fresh=True)) as reader:
            start = read_up_to(reader, limits.MAGIC)
    except (NotFound, Damaged):
        return False
    new = [Magic.new(layout.catalog_key(store), n) for n in range(1, layout.FORMAT + 1)]
    encrypted = new[-1].encrypted_to(("?",)).to_bytes().partition(b"?")[0]
    if encrypted.startswith(start) or (start.startswith(encrypted) and b"\n" not in start):
        return True
    return any(magic.to_bytes().startswith(start[:SIZE]) for magic in new)


def damaged_magic(why: str) -> Finding:
    return Finding(layout.MAGIC, None, "damaged", f"the magic object is damaged: {why}")


def _in_metadata(store: Store) -> dict[str, str]:
    metadata = store.get_metadata(None) if store.capabilities.root_metadata else {}
    return {name: metadata[name.lower()] for name in _NAMES if name.lower() in metadata}


def fault_in_either_form(store: Store, magic: Magic) -> Finding | None:
    """Say what is wrong with the form of the magic object that was not needed to open it."""
    if magic.fault or not magic.proves_itself:
        return magic.fault
    for name, value in _in_metadata(store).items():
        # An upgrade that was cut off leaves the two forms with different formats.
        if name != _FORMAT and value != str(magic.members[name]):
            return damaged_magic(f"the store's metadata gives its {name} as {value!r:.40}")
    return None


def parse_magic(data: bytes) -> Magic:
    """Raises ``CatalogError`` or ``Unsupported``."""
    magic = _parsed(data)
    if not magic.proves_itself:
        # A rotten digit must not pass for a later format, for which no upgrade would ever come.
        for known in range(1, layout.FORMAT + 1):
            if _parsed(_FORMAT_DIGIT.sub(b"%d" % known, data)).proves_itself:
                raise CatalogError(f"it is of format {known}, but its digit says {magic.format}")
    format = require_format(magic.format or 1)
    if not magic.proves_itself and (format > 1 or _SEAL.encode() in data):
        raise CatalogError("its seal does not hold")
    return magic


def _parsed(data: bytes) -> Magic:
    if len(data) > limits.MAGIC:
        raise CatalogError(f"it is larger than the limit of {limits.MAGIC >> 10} KiB")
    if data.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<"):
        from sirf_core.catalog.xml_syntax import parse_entry

        magic = _checked(parse_entry(data))
    else:
        try:
            magic = _checked(json.loads(data))
        except (ValueError, RecursionError) as error:
            raise CatalogError(f"it is not valid JSON: {error}") from error
    magic.members.pop(_SEAL, None)
    magic.stored = data
    return magic


def _checked(members: object) -> Magic:
    if not isinstance(members, dict):
        raise CatalogError("it is not a group of members")
    if _format_number(members.get(_FORMAT, layout.FORMAT)) > layout.FORMAT:
        return Magic(members)  # what a later format needs is not ours to say
    for name in _NAMES[:3]:
        if not isinstance(members.get(name), str | int | float):
            raise CatalogError(f"it has no {name}")
    listed = members.get(_RECIPIENTS, [])
    if not (isinstance(listed, list) and all(_RECIPIENT.fullmatch(str(item)) for item in listed)):
        raise CatalogError("its recipients are not a list of public keys")
    try:
        check_key(str(members["sirfCatalogId"]))
    except Refused as error:
        raise CatalogError(f"its sirfCatalogId {error}") from error
    return Magic(members)


def _format_number(found: object) -> int:
    text = str(found)
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text)):
        raise CatalogError(f"its format version {text!r:.40} is not a number above 0")
    return int(text)


def require_format(found: object) -> int:
    number = _format_number(found)
    if number > layout.FORMAT:
        raise Unsupported(
            f"the container is in sirf-storage format {number}, and this release reads formats up "
            f"to {layout.FORMAT}; upgrade sirf-storage"
        )
    return number


def write_magic(store: Store, magic: Magic) -> None:
    data = magic.to_bytes()
    store.put(
        layout.MAGIC, data, metadata={"sha256sum": hashlib.sha256(data).hexdigest()}, atomic=True
    )
    if store.capabilities.root_metadata:
        store.set_metadata(None, {n: str(magic.members[n]) for n in _NAMES if n in magic.members})
    magic.stored, magic.fault = data, None
