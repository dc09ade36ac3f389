"""Locations of the form ``SCHEME://NAME/PATH?option=value``."""

from __future__ import annotations

from collections.abc import Mapping
from urllib.parse import parse_qsl, unquote

from sirf_core.errors import Refused
from sirf_core.units import format_size, parse_size


class Address:
    """A parsed location. ``defaults`` names every option, and ``form`` is shown for a bad one."""

    def __init__(self, location: str, form: str, defaults: Mapping[str, str]) -> None:
        scheme, _, rest = location.partition("://")
        place, _, query = rest.partition("?")
        name, _, path = place.partition("/")
        if "@" in name or ":" in name:
            raise Refused(
                f"a location holds no user, password or server: write {form}, "
                "and give the rest in environment variables"
            )
        if not name or ":" in scheme or not location.isprintable():
            raise Refused(f"that location is not of the form {form}")
        given = dict(parse_qsl(query, keep_blank_values=True))
        if given.keys() - defaults.keys():
            # Not echoed, as it may be a secret.
            raise Refused(f"the options of {form} are only: {', '.join(defaults)}")
        self.name = unquote(name)
        self.path = path.rstrip("/")
        self.options = {**defaults, **given}
        self.shown = f"{scheme}://{place.rstrip('/')}"
        self.location = f"{self.shown}?{query}" if query else self.shown

    def size(self, option: str, least: int) -> int:
        size = parse_size(self.options[option])
        if size < least:
            raise Refused(f"{self.shown}: {option} must be at least {format_size(least)}")
        return size

    def streams(self) -> int:
        text = self.options["streams"]
        if not (text.isdecimal() and 1 <= int(text) <= 64):
            raise Refused(f"{self.shown}: streams must be a number from 1 to 64")
        return int(text)
