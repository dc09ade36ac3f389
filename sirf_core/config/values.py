"""What a configuration says, once it has been checked."""

from __future__ import annotations

import os
import re

from msgspec import Struct

from sirf_core.errors import Refused

WHEN_DUE = "due"
"""The budget of a copy that is left alone until a check is overdue, and is then checked whole."""

REFERENCE = re.compile(r"\$(?:(\w+)|\{(\w+)\})", re.ASCII)


class Setting(Struct, frozen=True):
    """A text, or ``$NAME`` for that of an environment variable, which may be a secret."""

    key: str
    """Where it stands in the file. Messages give this, and never the value."""
    text: str

    @property
    def variable(self) -> str | None:
        match = REFERENCE.fullmatch(self.text)
        return match and (match[1] or match[2])

    def value(self) -> str:
        if self.variable is None:
            return self.text
        if not (found := os.environ.get(self.variable)):
            raise Refused(f"{self.key} is to come from the variable {self.variable}; set that")
        return found


class NamedLocation(Struct, frozen=True, kw_only=True):
    name: str
    location: str
    """With its options."""
    folder: str = ""
    """What a relative path in it starts from."""
    site: str | None = None
    interval: str | None = None
    budget: str | None = None
    pack: bool = False
    parity: str | None = None
    encrypt_to: tuple[str, ...] = ()
    jobs: int | None = None
    bwlimit: str | None = None
    variables: dict[str, Setting] = {}
    """If there are any, it has an account of its own."""

    def account(self) -> dict[str, str] | None:
        return {name: setting.value() for name, setting in self.variables.items()} or None


class Collection(Struct, frozen=True, kw_only=True):
    name: str
    source: NamedLocation
    copies: list[NamedLocation]
    budget: str | None
    required: int | None
    tsa: Setting | None = None

    @property
    def locations(self) -> list[NamedLocation]:
        return [self.source, *self.copies]


class Unattended(Struct, frozen=True, kw_only=True):
    """The table ``[tend]``. Its paths are absolute."""

    at: str = "02:30"
    reports: str | None = None
    log: str | None = None
    metrics: str | None = None
    notify: list[Setting] = []
    notify_command: list[str] = []
    ping: Setting | None = None


class Config(Struct, frozen=True, kw_only=True):
    path: str
    locations: dict[str, NamedLocation] = {}
    collections: dict[str, Collection] = {}
    tend: Unattended = Unattended()

    def variables(self) -> list[str]:
        """Return the environment variables that it refers to."""
        settings = [s for place in self.locations.values() for s in place.variables.values()]
        settings += filter(None, (collection.tsa for collection in self.collections.values()))
        settings += filter(None, [*self.tend.notify, self.tend.ping])
        return sorted({setting.variable for setting in settings if setting.variable})
