"""Names and times as reports and logs give them."""

from __future__ import annotations

import re
from datetime import UTC, datetime

_NOT_PLAIN = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def readable(text: str, longest: int = 4000) -> str:
    """Return one line that XML can hold, with ``\\xNN`` for each byte that it could not."""

    def escaped(match: re.Match[str]) -> str:
        errors = "surrogateescape" if "\udc80" <= match[0] <= "\udcff" else "surrogatepass"
        return "".join(f"\\x{byte:02x}" for byte in match[0].encode(errors=errors))

    return _NOT_PLAIN.sub(escaped, text if len(text) <= longest else f"{text[:longest]}...")


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
