"""Entry points: the one way that back ends and their commands are found."""

from __future__ import annotations

from functools import cache
from importlib.metadata import EntryPoint, EntryPoints, entry_points
from typing import Any

from sirf_core.errors import Unsupported


@cache
def _installed() -> EntryPoints:
    # Each call of entry_points() reads every distribution's metadata again.
    found: Any = entry_points()
    if isinstance(found, dict):  # Python 3.11 groups them
        return EntryPoints(point for group in dict.values(found) for point in group)
    return EntryPoints(found)


def plugins(group: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in _installed() if point.group == group}


def load(point: EntryPoint) -> Any:
    """Import a plug-in. One that lacks a dependency gives an error that names it."""
    try:
        return point.load()
    except ImportError as error:
        raise Unsupported(
            f"the '{point.name}' plug-in cannot be loaded: {error}; install what it needs"
        ) from error
