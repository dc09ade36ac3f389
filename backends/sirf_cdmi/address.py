"""What a ``cdmi+http://`` or ``cdmi+https://`` location says."""

from __future__ import annotations

import re
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from msgspec import Struct

from sirf_core.errors import Refused

VERSIONS_1 = ("1.1.1", "1.1", "1.0.2", "1.0.1")
VERSION_2 = "2.0"

_FORM = "write it like cdmi+https://HOST/PATH"
_HOST = re.compile(r"(?:[\w-]{1,63}(?:\.[\w-]{1,63})*\.?|\[[0-9a-f:.]+\])(?::\d{1,5})?")
_OPTIONS = {"version": (*VERSIONS_1, VERSION_2), "hash": ("on", "off")}


class Address(Struct, frozen=True, kw_only=True):
    origin: str
    path: str
    """The container's path, percent-encoded, with a slash at each end."""
    options: dict[str, str]

    @property
    def location(self) -> str:
        query = urlencode(sorted(self.options.items()))
        return f"cdmi+{self.origin}{self.path.rstrip('/')}{'?' if query else ''}{query}"


def parse(location: str) -> Address:
    """Read a location. No error repeats a part of it that could be a secret."""
    scheme, _, rest = location.partition("://")
    scheme = scheme.lower().removeprefix("cdmi+")
    if scheme not in ("http", "https"):
        raise Refused(f"that is not a CDMI location; {_FORM}")
    # Anywhere, not only before the first slash: a password may hold a slash.
    if "@" in rest:
        raise Refused(
            "a CDMI location must not hold a user or password; set CDMI_USER and CDMI_PASSWORD "
            "(and write an @ in the path as %40)"
        )
    if "#" in rest or not rest.isprintable():
        raise Refused("the CDMI location holds a # or a control character; percent-encode it")
    try:
        url = urlsplit(f"{scheme}://{rest}")
        usable = _HOST.fullmatch(url.netloc.lower()) and url.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise Refused(f"the CDMI location has no usable host and port; {_FORM}")
    names = [unquote(part, errors="surrogateescape") for part in url.path.split("/") if part]
    for name in names:
        if name in (".", "..") or name.startswith("cdmi_") or re.search("[/?]", name):
            raise Refused(f"{name!r} cannot be the name of a CDMI container; choose another path")
    options = dict(parse_qsl(url.query, keep_blank_values=True))
    if any(value not in _OPTIONS.get(name, ()) for name, value in options.items()):
        known = " and ".join(f"{name}={'|'.join(values)}" for name, values in _OPTIONS.items())
        raise Refused(f"the only options of a CDMI location are {known}")
    path = "/" + "".join(f"{encode(name)}/" for name in names)
    return Address(origin=f"{scheme}://{url.netloc.lower()}", path=path, options=options)


def encode(key: str) -> str:
    return quote(key, errors="surrogateescape")


def parent(path: str) -> str:
    return path[: path.rstrip("/").rfind("/") + 1]


def lineage(path: str) -> list[str]:
    """Return a container's path and those of all above it, deepest first."""
    return [path, *lineage(parent(path))] if path else []
