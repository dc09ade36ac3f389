"""Finds a server's root, its dialect and what it says it can do."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any
from urllib.parse import urljoin

import msgspec
from msgspec import Struct

from sirf_cdmi.address import VERSION_2, VERSIONS_1, Address, lineage
from sirf_cdmi.transport import Forbidden, Rejected, Reply, Transport, number
from sirf_core.errors import NotFound, SirfError, Transient, Unreachable
from sirf_core.store.retry import retry

OBJECT = "application/cdmi-object"
CONTAINER = "application/cdmi-container"
_CAPABILITY = "application/cdmi-capability"
_VERSION = "X-CDMI-Specification-Version"
_SMALL = 1 << 20

Fields = dict[str, Any]


class Undescribed(Unreachable):
    """A description was asked for, and the reply is too long to be one or is the value itself."""


class Offer(Struct, frozen=True, kw_only=True):
    """What a server says of itself."""

    root: str
    version: str
    software: str | None
    system: Fields
    container: Fields
    dataobject: Fields

    def headers(self, media_type: str) -> dict[str, str]:
        return _headers(media_type, self.version)

    def query(self, *fields: str) -> str:
        """Spell fields such as ``children:0-9`` in the server's dialect."""
        if self.version == VERSION_2:
            return "?" + "&".join(field.replace(":", "=", 1) for field in fields)
        return "?" + ";".join(fields)

    def limit(self, name: str, default: int) -> int:
        return number(self.system.get(name)) or default

    @property
    def pages(self) -> bool:
        return is_true(self.container.get("cdmi_list_children_range"))

    @property
    def hashes(self) -> list[str]:
        names = self.dataobject.get("cdmi_value_hash") or self.container.get("cdmi_value_hash")
        return [str(name).upper() for name in names] if isinstance(names, list) else []


def is_true(value: object) -> bool:
    return str(value).lower() == "true"


def is_json(reply: Reply, media_type: str) -> bool:
    return reply.media_type.removesuffix("+json") in (media_type, "application/json")


def read_fields(reply: Reply, media_type: str, limit: int = _SMALL) -> Fields:
    """Return the JSON object in a successful reply, which must be of that type."""
    reply.check()
    if not is_json(reply, media_type):
        raise reply.unexpected(media_type)
    if (reply.length or 0) > limit or len(text := reply.read(limit + 1)) > limit:
        raise Undescribed(
            f"{reply.subject}: the server's description is over {limit >> 20} MiB long"
        )
    try:
        return msgspec.json.decode(text, type=Fields)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise reply.unexpected("a JSON object") from None


def discover(transport: Transport, address: Address) -> Offer:
    """Take as root the nearest container, at or above the address, that has capabilities.

    Never raises ``NotFound``: an address where no CDMI server answers is not an empty place.
    """

    def search() -> Offer:
        trouble: SirfError | None = None
        for root in lineage(address.path):
            found = _ask_root(transport, address, root)
            if isinstance(found, Offer):
                return found
            trouble = trouble or found
        pinned = " in that version" if "version" in address.options else ""
        raise trouble or Unreachable(
            f"{address.location}: no CDMI server answers here{pinned} (no cdmi_capabilities/ at "
            "or above this path); check the path, which often starts with /cdmi/"
        )

    return retry(search)


def _ask_root(transport: Transport, address: Address, root: str) -> Offer | SirfError | None:
    """Return the offer, None if this is no root, or an error that counts if no other is."""
    pinned = address.options.get("version")
    for asked in [pinned] if pinned else [", ".join(VERSIONS_1), VERSION_2]:
        target = f"{root}cdmi_capabilities/"
        with transport.send("GET", target, _headers(_CAPABILITY, asked)) as reply:
            if reply.status in (400, 406):
                continue
            if reply.status == 401:
                raise reply.failure()
            try:
                system = read_fields(reply, _CAPABILITY).get("capabilities")
            except (NotFound, Rejected, Undescribed):
                return None
            except (Transient, Forbidden) as error:
                return error
        if not isinstance(system, dict):
            return None
        version = pinned or _agreed(reply, asked) or _infer(transport, address, root, asked)
        return Offer(
            root=root,
            version=version,
            software=reply.headers.get("Server"),
            system=system,
            container=_own_capabilities(transport, address, root, version)
            or _capabilities(transport, f"{target}container/", version),
            dataobject=_capabilities(transport, f"{target}dataobject/", version),
        )
    return None


def _agreed(reply: Reply, asked: str) -> str | None:
    named = reply.headers.get(_VERSION, "").partition(",")[0].strip()
    if asked == VERSION_2 or named.startswith("2"):
        return VERSION_2
    return named if named.startswith("1.") and named.isascii() else None


def _infer(transport: Transport, address: Address, root: str, asked: str) -> str:
    """Tell a 2.0 server that ignores the version header from a 1.x one that seldom sends it."""
    for path in reversed([path for path in lineage(address.path) if path.startswith(root)]):
        with transport.send("GET", f"{path}?objectType", _headers(CONTAINER, asked)) as reply:
            if version := _agreed(reply, asked):
                return version
            if reply.status >= 500:
                raise reply.failure()
            if reply.status == 200:
                break
    return VERSION_2 if _capabilities(transport, f"{root}cdmi_capabilities/", VERSION_2) else "1.1"


def _own_capabilities(transport: Transport, address: Address, root: str, version: str) -> Fields:
    """Return those that the nearest container points to, if they are not the usual ones."""
    for path in (path for path in lineage(address.path) if path.startswith(root)):
        with (
            suppress(NotFound, Rejected, Forbidden, Undescribed),
            transport.send("GET", f"{path}?capabilitiesURI", _headers(CONTAINER, version)) as reply,
        ):
            found = capabilities_at(transport, root, version, read_fields(reply, CONTAINER))
            return found if any("list_children" in name for name in found) else {}
    return {}


def capabilities_at(transport: Transport, root: str, version: str, described: Fields) -> Fields:
    """Follow an object's ``capabilitiesURI``, unless it leads to a usual set or off the server."""
    target = urljoin(root, str(described.get("capabilitiesURI", "")).removeprefix(transport.origin))
    is_usual = target.rstrip("/").endswith(("capabilities/container", "capabilities/dataobject"))
    if is_usual or not re.fullmatch(r"/[\w%./~-]*cdmi_capabilities/[\w%./~-]+", target, re.ASCII):
        return {}
    return _capabilities(transport, f"{target.rstrip('/')}/", version)


def _capabilities(transport: Transport, target: str, version: str) -> Fields:
    with (
        suppress(NotFound, Rejected, Forbidden),
        transport.send("GET", target, _headers(_CAPABILITY, version)) as reply,
    ):
        if isinstance(found := read_fields(reply, _CAPABILITY).get("capabilities"), dict):
            return found
    return {}


def _headers(media_type: str, version: str) -> dict[str, str]:
    return {"Accept": media_type} | ({} if version == VERSION_2 else {_VERSION: version})
