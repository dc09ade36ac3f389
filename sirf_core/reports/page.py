"""The one HTML page that every report is: self-contained, printable, and bounded in size."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from msgspec import Struct

from sirf_core._version import __version__
from sirf_core.durability import is_within
from sirf_core.errors import Refused, from_os_error
from sirf_core.model import times
from sirf_core.text import shown
from sirf_core.units import format_size

MOST_ROWS = 200
_MOST_FORMATS = 12
_AGES = {
    "Under a day": 1,
    "1 to 7 days": 7,
    "1 to 4 weeks": 28,
    "1 to 3 months": 92,
    "3 to 12 months": 365,
    "1 to 2 years": 730,
}
_OLDER, _NEVER = "Over 2 years", "Never"


class Group(Struct):
    """Findings that call for the same action."""

    title: str
    action: str
    rows: list[tuple[str, str]]


class CopyRow(Struct):
    medium: str
    label: str
    collection: str
    site: str
    objects: int
    bytes: int
    oldest_check: str | None
    state: str


class Tally:
    """Counts objects by the age of their last check, and by format."""

    def __init__(self) -> None:
        now = datetime.now(UTC)
        self._since = {name: times.stamp(now - timedelta(days)) for name, days in _AGES.items()}
        self.ages = Counter(dict.fromkeys((*_AGES, _OLDER, _NEVER), 0))
        self._objects: Counter[tuple[str, str]] = Counter()
        self._bytes: Counter[tuple[str, str]] = Counter()

    def age(self, checked: str | None, number: int = 1) -> None:
        recent = (name for name, since in self._since.items() if (checked or "") >= since)
        self.ages[next(recent, _OLDER) if checked else _NEVER] += number

    def format(self, media_type: str | None, format_id: str | None, number: int, size: int) -> None:
        key = (media_type or "not known", format_id or "")
        self._objects[key] += number
        self._bytes[key] += size

    def formats(self) -> list[tuple[str, str, int, int]]:
        rows = [(*key, number, self._bytes[key]) for key, number in self._objects.most_common()]
        if rest := rows[_MOST_FORMATS + 1 :] and rows[_MOST_FORMATS:]:
            others = (
                f"{len(rest):,} other formats",
                "",
                sum(r[2] for r in rest),
                sum(r[3] for r in rest),
            )
            rows[_MOST_FORMATS:] = [others]
        return rows


def require_writable(path: str | os.PathLike[str], container: str | None = None) -> None:
    """Refuse a report that could not or should not be written, before hours of work go into it."""
    folder, name = os.path.dirname(os.path.abspath(path)), os.fspath(path)
    if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise Refused(f"the report {name} cannot be written there; choose another path")
    if container and is_within(path, container):
        raise Refused(f"the report {name} would be inside the container; choose another path")
    if os.path.isfile(path) and os.path.getsize(path) and not name.endswith((".html", ".htm")):
        raise Refused(f"{name} is already there, and only an .html file is replaced by a report")


def write_page(
    path: str | os.PathLike[str],
    *,
    title: str,
    level: str,
    verdict: str,
    summary: str,
    figures: Iterable[tuple[str, str]],
    groups: Iterable[Group],
    tally: Tally | None,
    copies: Iterable[CopyRow],
    method: str,
    steps: Iterable[tuple[str, str]] = (),
) -> None:
    """``level`` is ``good``, ``unsure`` or ``bad``."""
    import jinja2

    require_writable(path)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sirf_core.reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: shown(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(size=format_size, number="{:,}".format)
    page = environment.get_template("page.html").render(
        title=title,
        level=level,
        verdict=verdict,
        summary=summary,
        figures=list(figures),
        groups=[group for group in groups if group.rows],
        steps=list(steps),
        ages=tally and list(tally.ages.items()),
        formats=tally and tally.formats(),
        copies=sorted(copies, key=lambda row: (row.medium, row.collection, row.label)),
        method=method,
        most_rows=MOST_ROWS,
        made=times.now().replace("T", " ")[:16] + " UTC",
        version=__version__,
    )
    try:
        with open(path, "w", encoding="utf-8") as file:
            file.write(page)
    except OSError as error:
        raise from_os_error(error, os.fspath(path)) from error
