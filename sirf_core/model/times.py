"""Times. They are kept as UTC text of fixed width, which sorts in time order."""

from __future__ import annotations

import re
import time
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from sirf_core.errors import Refused

FOREVER = "forever"
"""A retention without end. It sorts after every date."""
NOW = "now"
"""The present, whatever any clock has said. It too sorts after every date."""

STAMP = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}Z"
_PERIOD = re.compile(r"(\d{1,7}) *(y|yr|year|mo|month|w|week|d|day)s?", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"\d{1,2}([/.-])\d{1,2}\1\d{2,4}")


def stamp(moment: datetime) -> str:
    return moment.astimezone(UTC).replace(microsecond=0, tzinfo=None).isoformat() + "Z"


def now() -> str:
    return _stamp_of(int(time.time()))


@lru_cache(1)
def _stamp_of(seconds: int) -> str:
    return stamp(datetime.fromtimestamp(seconds, UTC))


def precise_now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def to_seconds(precise: str) -> str:
    return precise[:19] + "Z"


def from_nanoseconds(nanoseconds: int) -> str:
    try:
        return stamp(datetime.fromtimestamp(nanoseconds // 10**9, UTC))
    except (OverflowError, ValueError, OSError):
        return str(nanoseconds)


def age(when: str) -> float:
    """Return the seconds since a time."""
    return (datetime.now(UTC) - datetime.fromisoformat(when)).total_seconds()


def read_date(text: str | None) -> str | None:
    """Understand a catalog's date: ISO 8601, or OpenSIRF's 14 digits. None if it is neither."""
    text = (text or "").strip()
    if len(text) == 14 and text.isdigit():
        text = f"{text[:8]}T{text[8:]}"
    try:
        moment = datetime.fromisoformat(text)
        return stamp(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    except (ValueError, OverflowError):
        return None


def parse_date(text: str, *, end_of_day: bool) -> str:
    """Understand a date that a person typed, and refuse one that could be read two ways."""
    text = text.strip()
    if _NUMERIC_DATE.fullmatch(text):
        raise Refused(
            f"'{text}' is ambiguous: the order of day, month and year differs between countries;"
            " write it as YYYY-MM-DD"
        )
    if day := _day(text):
        return f"{day.isoformat()}T{'23:59:59' if end_of_day else '00:00:00'}Z"
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo is not None:
            return stamp(moment)
    except (ValueError, OverflowError):
        raise Refused(
            f"'{text}' is not a whole date; write it as YYYY-MM-DD or YYYY-MM-DDThh:mm:ssZ"
        ) from None
    raise Refused(f"'{text}' is ambiguous without a time zone; end it with Z or an offset")


def parse_moment(text: str | None) -> str | None:
    """Return the last instant of a day or a time, to the microsecond, or else ``NOW``.

    Without a zone it is local time, as ISO 8601 has it.
    """
    if text is None or (text := text.strip()).lower() == NOW:
        return text and NOW
    try:
        if day := _day(text):
            moment = datetime.combine(day, datetime.max.time())
        else:
            moment = datetime.fromisoformat(text.upper())
            if not re.search(r"[.,]\d", text):
                moment = moment.replace(microsecond=999_999)
        return moment.astimezone(UTC).replace(tzinfo=None).isoformat(timespec="microseconds") + "Z"
    except (ValueError, OverflowError, OSError):
        raise Refused(
            f"'{text}' is no time; write YYYY-MM-DD, YYYY-MM-DDThh:mm:ssZ or now"
        ) from None


def _day(text: str) -> date | None:
    if len(text) == 8 and text.isdigit() and text[:2] not in ("19", "20", "21"):
        return None  # more likely DDMMYYYY
    for form in ("%Y-%m-%d", "%Y/%m/%d", "%d %B %Y", "%d %b %Y", "%B %d, %Y", "%b %d, %Y"):
        try:
            return datetime.strptime(text, form).date()
        except ValueError:
            pass
    try:
        return date.fromisoformat(text) if text.isdigit() else None
    except ValueError:
        return None


def after_period(start: str, period: str) -> str | None:
    """Return the end of ``10 years``, ``6mo`` or ``90d`` by the calendar; None for other text."""
    match = _PERIOD.fullmatch(period.strip())
    if not match:
        return None
    number, unit, moment = int(match[1]), match[2][0].lower(), datetime.fromisoformat(start)
    try:
        if unit in "wd":
            return stamp(moment + timedelta(days=number * (7 if unit == "w" else 1)))
        year, month = divmod(moment.month - 1 + number * (12 if unit == "y" else 1), 12)
        first = moment.replace(year=moment.year + year, month=month + 1, day=1)
        # A day that the month lacks runs on into the next, so a period is never cut short.
        return stamp(first + timedelta(days=moment.day - 1))
    except (ValueError, OverflowError):
        return FOREVER


def retention_end(text: str) -> str:
    """Return when a retention given as a date, a period from now or ``forever`` ends."""
    if text.strip().lower() == FOREVER:
        return FOREVER
    if re.fullmatch(r"\d+ *m", text.strip(), re.IGNORECASE):
        raise Refused(f"'{text}' is ambiguous; write months as mo")
    end = after_period(now(), text) or parse_date(text, end_of_day=True)
    if end <= now():
        raise Refused(f"'{text}' is in the past, so it would retain nothing")
    return end
