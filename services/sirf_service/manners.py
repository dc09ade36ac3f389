"""What a service's own specification decides about the shared layer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from starlette.responses import PlainTextResponse, Response

Wording = Callable[[int, str, Mapping[str, str]], Response]
"""Makes the answer to a refused request from its status, its reason and its headers."""


def in_plain_text(status: int, reason: str, headers: Mapping[str, str]) -> Response:
    return PlainTextResponse(f"{reason}\n", status, headers)


@dataclass(frozen=True, kw_only=True)
class Manners:
    refusals: Wording = in_plain_text
    """Words every refusal that is given in place of the application's answer, such as 401."""
    access_log: Path | None = None
    """Where requests are logged unless the operator names another place."""
    log_queries: bool = False
    """Whether the log holds the query of each request by a user who logged in."""
