"""Names, ids and times as reports and logs give them."""

from __future__ import annotations

import re
import time
from datetime import UTC, datetime

from sirf_core import __version__

SOFTWARE = f"sirf-storage {__version__}"
ID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
"""That of a transfer, an AIP or a DIP."""
_NOT_PLAIN = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def readable(text: str, longest: int = 4000) -> str:
    """Return one line that XML can hold, with ``\\xNN`` for each byte that it could not."""

    def escaped(match: re.Match[str]) -> str:
        errors = "surrogateescape" if "\udc80" <= match[0] <= "\udcff" else "surrogatepass"
        return "".join(f"\\x{byte:02x}" for byte in match[0].encode(errors=errors))

    return _NOT_PLAIN.sub(escaped, text if len(text) <= longest else f"{text[:longest]}...")


def date_of(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def now() -> str:
    return date_of(time.time())
