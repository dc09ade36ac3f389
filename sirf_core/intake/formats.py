"""What format a file is in: guessed from its name, or identified from its bytes."""

from __future__ import annotations

from functools import cache
from importlib.util import find_spec

from sirf_core.errors import missing_extra
from sirf_core.results import Problem


@cache
def _types() -> dict[str, str]:
    import mimetypes

    mimetypes.init()
    return mimetypes.types_map


def guess_media_type(name: str) -> str | None:
    dot = name.rfind(".")
    return _types().get(name[dot:].lower()) if dot > name.rfind("/") + 1 else None


def require_identifier() -> None:
    if find_spec("pygfried") is None:
        raise missing_extra("identifying formats", "identify")


def identify(path: str) -> tuple[str, str | None]:
    """Return a file's PRONOM identifier (``UNKNOWN`` if it has none) and media type."""
    import pygfried

    try:
        matches = pygfried.identify(path, detailed=True)["files"][0]["matches"]
    except pygfried.GoError as error:
        raise Problem("failed", f"its format cannot be identified: {error}") from error
    if not matches:
        return "UNKNOWN", None
    return matches[0]["id"], matches[0]["mime"] or None
