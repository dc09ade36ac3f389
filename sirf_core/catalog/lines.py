"""Between an entry and its line in the catalog, quickly.

Most entries differ from their neighbours only in a few values. Once a shape of entry has come
often enough, the general codec writes one with holes in it, and that line serves as the template
for writing and as the pattern for reading. So the quick way cannot drift from the general one.
"""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Hashable
from functools import cached_property
from operator import attrgetter, itemgetter
from typing import Any

from msgspec.structs import replace

from sirf_core.catalog import compact
from sirf_core.catalog.binding import from_tree, to_tree
from sirf_core.catalog.mapping import from_information, to_information
from sirf_core.catalog.syntax import Syntax
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.model.sirf import ObjectInformation

_PLAIN = r'(?!null["<])[^"\\<>&\x00-\x1f]+'
_NUMBER = r"0|-?[1-9][0-9]{0,18}"
_VARYING = {
    **dict.fromkeys(("version_id", "logical_id", "name", "parent_id"), _PLAIN),
    **dict.fromkeys(("target", "media_type", "format_id", "stored_as", "moved_from"), _PLAIN),
    **dict.fromkeys(("created", "checked"), times.STAMP),
    **dict.fromkeys(("version", "size", "mtime_ns", "fingerprint", "offset"), _NUMBER),
    "checked_in": _NUMBER,
}
_plain = attrgetter(*(name for name in _VARYING if name != "checked_in"))
_fixed = attrgetter(*(f for f in Entry.__struct_fields__ if f not in (*_VARYING, "digests")))
_needs_escape = re.compile('["\\\\<>&\x00-\x1f\ud800-\udfff\ufffe\uffff]').search

_WORTH_A_TEMPLATE = 16
_MOST_TEMPLATES = 48


def _varying(entry: Entry) -> tuple[Any, ...]:
    return (*_plain(entry), entry.checked_in or None)  # which is not written while it is 0


class LineCodec:
    def __init__(self, syntax: Syntax) -> None:
        self._syntax = syntax
        self._seen: Counter[Hashable] = Counter()
        self._templates: dict[Hashable, _Template] = {}
        self._recent: list[_Template] = []

    def encode(self, entry: Entry) -> bytes:
        if entry.original is None:
            values = _varying(entry)
            shape = (*map(type, values), *entry.digests, *_fixed(entry))
            if template := self._templates.get(shape) or self._learn(shape, entry):
                values += tuple(entry.digests.values())
                if not _needs_escape("".join(template.texts(values))):
                    line: str = template.line % template.line_order(values)
                    return line.encode()
        return self._encode_generally(entry)

    def decode(self, line: bytes) -> Entry:
        """Raises ``CatalogError``."""
        for index, template in enumerate(self._recent):
            if match := template.pattern.fullmatch(line):
                if index:
                    self._recent.insert(0, self._recent.pop(index))
                return compact.decode_entry(template.compact % template.compact_order(match))
        entry = from_information(from_tree(ObjectInformation, self._syntax.parse_entry(line)))
        if entry.original is None:
            shape = (*map(type, _varying(entry)), *entry.digests, *_fixed(entry))
            learnt = self._templates.get(shape) or self._learn(shape, entry)
            if learnt and learnt not in self._recent:
                self._recent = [learnt, *self._recent[: _MOST_TEMPLATES - 1]]
        return entry

    def _encode_generally(self, entry: Entry) -> bytes:
        return self._syntax.entry_line(to_tree(to_information(entry)))

    def _learn(self, shape: Hashable, entry: Entry) -> _Template | None:
        if len(self._seen) > 10_000:
            self._seen.clear()
        self._seen[shape] += 1
        if self._seen[shape] < _WORTH_A_TEMPLATE:
            return None
        del self._seen[shape]
        if len(self._templates) >= _MOST_TEMPLATES:
            del self._templates[next(iter(self._templates))]
        self._templates[shape] = _Template(entry, self._encode_generally)
        return self._templates[shape]


class _Template:
    def __init__(self, example: Entry, encode: Callable[[Entry], bytes]) -> None:
        mark = f"h{os.urandom(8).hex()}x"
        values = (*_varying(example), *example.digests.values())
        holes = [None if value is None else f"{mark}{n}{mark}" for n, value in enumerate(values)]
        fields: dict[str, Any] = dict(zip(_VARYING, holes, strict=False))
        fields["digests"] = dict(zip(example.digests, holes[len(_VARYING) :], strict=True))
        holed = replace(example, **fields | {"checked_in": fields["checked_in"] or 0})
        self._forms = [*_VARYING.values(), *["[0-9a-f]+"] * len(example.digests)]
        self.texts = itemgetter(*(n for n, value in enumerate(values) if isinstance(value, str)))

        parts = encode(holed).decode().split(mark)
        self._literals, self._holes = parts[::2], [int(part) for part in parts[1::2]]
        self.line = "%s".join(part.replace("%", "%%") for part in self._literals)
        self.line_order = itemgetter(*self._holes)

        short = compact.encode(holed).decode()
        for hole, form in zip(holes, self._forms, strict=True):
            if hole and form is _NUMBER:
                short = short.replace(f'"{hole}"', hole)
        parts = short.split(mark)
        self.compact = "%s".join(part.replace("%", "%%") for part in parts[::2]).encode()
        groups = list(dict.fromkeys(self._holes))
        self.compact_order = itemgetter(*(groups.index(int(part)) + 1 for part in parts[1::2]))

    @cached_property
    def pattern(self) -> re.Pattern[bytes]:
        text, seen = re.escape(self._literals[0]), set()
        for hole, literal in zip(self._holes, self._literals[1:], strict=True):
            text += f"(?P=h{hole})" if hole in seen else f"(?P<h{hole}>{self._forms[hole]})"
            text += re.escape(literal)
            seen.add(hole)
        return re.compile(text.encode())
