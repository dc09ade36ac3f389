"""Taking values out of a TOML table, so that every mistake is reported with its key."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar

from sirf_core.errors import Refused

T = TypeVar("T")

_KINDS = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    list: "a list in square brackets",
    dict: "a table",
}


def perhaps(word: str, known: Collection[str], prefix: str = "") -> str:
    """Return the end of a message about an unknown word: a near one, or else all there are."""
    from difflib import get_close_matches

    if near := get_close_matches(word, known, 1):
        return f"did you mean {prefix}{near[0]}?"
    return f"there are: {', '.join(prefix + name for name in known)}" if known else "there is none"


class Table:
    """No message repeats a value that it was not asked to check, since that may be a secret."""

    def __init__(self, path: str, values: Mapping[str, Any], place: str = "") -> None:
        self._path, self._values, self._place = path, values, place

    def key(self, name: str) -> str:
        part = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name)
        return f"{self._place}.{part}" if self._place else part

    def mistake(self, name: str, what: str) -> Refused:
        return Refused(f"{self._path}: {self.key(name)}: {what}")

    def allow(self, *known: str) -> None:
        for name in self._values.keys() - known:
            raise self.mistake(name, f"there is no such key; {perhaps(name, known)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def raw(self, name: str) -> object:
        return self._values.get(name)

    def get(self, name: str, kind: type[T]) -> T | None:
        value = self._values.get(name)
        if value is not None and type(value) is not kind:
            raise self.mistake(name, f"it must be {_KINDS[kind]}")
        return value

    def text(self, name: str, check: Callable[[str], object] = str) -> str | None:
        """``check`` raises ``Refused`` for a text that will not do."""
        text = self.get(name, str)
        return text if text is None else self._checked(name, text, check)

    def texts(self, name: str, check: Callable[[str], object] = str) -> list[str]:
        """Return a list of texts, of which a single one needs no brackets."""
        value = self._values.get(name, [])
        values = [value] if isinstance(value, str) else value
        if not isinstance(values, list) or not all(isinstance(item, str) for item in values):
            raise self.mistake(name, 'it must be a list of texts, like ["a", "b"]')
        return [self._checked(name, text, check) for text in values]

    def _checked(self, name: str, text: str, check: Callable[[str], object]) -> str:
        if not text.strip():
            raise self.mistake(name, "it is empty")
        if re.search(r"[\x00-\x1f]", text):
            raise self.mistake(name, "it holds a control character; write a \\ as \\\\")
        try:
            check(text)
        except Refused as error:
            raise self.mistake(name, str(error)) from None
        return text

    def number(self, name: str, most: int) -> int | None:
        number = self.get(name, int)
        if number is not None and not 1 <= number <= most:
            raise self.mistake(name, f"it must be from 1 to {most}")
        return number

    def table(self, name: str) -> Table:
        return Table(self._path, self.get(name, dict) or {}, self.key(name))
