"""Finding the file that a list means, when the name has been through other systems."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress

from sirf_core.model import names


class NameIndex:
    """A name is matched exactly first, and more loosely only if just one file then fits."""

    def __init__(self, files: Iterable[str]) -> None:
        self.files = set(files)
        self._by_form: dict[Callable[[str], str], dict[str, str | None]] = {}

    def in_any_unicode_form(self, name: str) -> str | None:
        if name in self.files:
            return name
        if name.isascii():
            return None
        if found := self._only(names.normal, name):
            return found
        for code_page in ("cp1252", "cp437"):  # the disk or the zip may not be in UTF-8
            with suppress(UnicodeError):
                if (legacy := names.from_bytes(names.normal(name).encode(code_page))) in self.files:
                    return legacy
        return None

    def in_any_case(self, name: str) -> str | None:
        return self.in_any_unicode_form(name) or self._only(_caseless, name)

    def _only(self, form: Callable[[str], str], name: str) -> str | None:
        if form not in self._by_form:
            index = self._by_form[form] = {}
            for file in self.files:
                key = form(file)
                index[key] = None if key in index else file
        return self._by_form[form].get(form(name))


def _caseless(name: str) -> str:
    return names.normal(name.casefold())
