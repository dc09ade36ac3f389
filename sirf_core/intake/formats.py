"""What format a file is in: guessed from its name, or identified from its bytes."""

from __future__ import annotations

import re
from functools import cache
from importlib.util import find_spec

from sirf_core.errors import missing_extra
from sirf_core.model.entry import Entry, Extension, union
from sirf_core.results import Problem

_WARNING = ("siegfried", "warning")
# Siegfried says only in words that the bytes are not of the formats that the name suggests.
_NAME_MISLEADS = re.compile("extension mismatch|possibilities based on")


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


def identify(entry: Entry, path: str) -> None:
    """Give an entry the format of the file at ``path``, with any doubt that Siegfried has of it.

    A media type that was guessed from the name does not stay where the bytes contradict the name.
    """
    import pygfried

    try:
        matches = pygfried.identify(path, detailed=True)["files"][0]["matches"]
    except pygfried.GoError as error:
        raise Problem("failed", f"its format cannot be identified: {error}") from error
    forget_warning(entry)
    if not matches:
        entry.format_id = "UNKNOWN"
        return
    best, *others = matches
    entry.format_id = best["id"]
    if best["mime"]:
        entry.media_type = best["mime"]
    elif _NAME_MISLEADS.search(best["warning"]) and entry.media_type == guess_media_type(
        entry.name
    ):
        entry.media_type = None
    doubts = [best["warning"]] if best["warning"] not in ("", "no match") else []
    if others:
        doubts.append(f"also matches {', '.join(match['id'] for match in others)}")
    if doubts:
        warning = Extension(*_WARNING, f"{entry.format_id}: {'; '.join(doubts)}")
        entry.extensions = union(entry.extensions, (warning,))


def forget_warning(entry: Entry) -> None:
    """A version inherits extensions, but this one was about other bytes."""
    entry.extensions = tuple(e for e in entry.extensions if (e.organization, e.key) != _WARNING)
