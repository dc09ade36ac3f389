"""Entry points: the one way that back ends and their commands are found."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, reduce
from importlib import import_module
from typing import Any, NamedTuple

from sirf_core.errors import Unsupported


class Plugin(NamedTuple):
    group: str
    name: str
    target: str
    """``module:attribute``"""


def plugins(group: str) -> dict[str, Plugin]:
    """Return a group's entry points. Of two with one name, the earlier on the path counts."""
    return {found.name: found for found in reversed(_installed(*sys.path)) if found.group == group}


def load(plugin: Plugin) -> Any:
    """Import a plug-in. One that lacks a dependency gives an error that names it."""
    module, _, attribute = plugin.target.partition("[")[0].partition(":")
    try:
        return reduce(getattr, attribute.strip().split("."), import_module(module.strip()))
    except (ImportError, AttributeError) as error:
        raise Unsupported(
            f"the '{plugin.name}' plug-in cannot be loaded: {error}; install what it needs"
        ) from error


@cache
def _installed(*path: str) -> list[Plugin]:
    # Importing importlib.metadata takes a quarter of a short command's time, so it is kept for
    # installations that are not plain folders.
    if found := [plugin for folder in path for plugin in _declared_in(folder or ".")]:
        return found
    from importlib.metadata import distributions

    return [Plugin(p.group, p.name, p.value) for dist in distributions() for p in dist.entry_points]


def _declared_in(folder: str) -> Iterator[Plugin]:
    with suppress(OSError):
        for name in sorted(os.listdir(folder)):
            if name.endswith((".dist-info", ".egg-info")):
                with suppress(OSError), open(f"{folder}/{name}/entry_points.txt", "rb") as file:
                    yield from _parsed(file.read().decode(errors="replace"))


def _parsed(text: str) -> Iterator[Plugin]:
    group = ""
    for line in map(str.strip, text.splitlines() if "[sirf." in text else ()):
        if line.startswith("["):
            group = line.strip("[]")
        elif "=" in line and not line.startswith(("#", ";")):
            name, _, target = line.partition("=")
            yield Plugin(group, name.strip(), target.strip())
