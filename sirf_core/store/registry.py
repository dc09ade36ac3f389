"""Finds the back end for a location. Plug-ins are imported on first use."""

from __future__ import annotations

import os
import re
from functools import cache
from typing import Any

from sirf_core.errors import Refused
from sirf_core.plugins import load, plugins

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):")


def connect(location: str | os.PathLike[str]) -> Any:
    """Return the store for a location, without creating anything there.

    A plain path is a folder unless a plug-in recognises it as something else.
    """
    text = os.fspath(location)
    if not text:
        raise Refused("the location is empty; give a path or SCHEME:ADDRESS")
    backends = plugins("sirf.backends")
    match = _SCHEME.match(text) if isinstance(location, str) else None
    if match and match[1].lower() in backends:
        scheme, address = match[1].lower(), text[match.end() :]
    elif match and not os.path.lexists(text):
        # A mistyped scheme must not quietly become a local folder.
        raise Refused(
            f"no back end is installed for '{match[1]}:' (there are: {', '.join(sorted(backends))})"
            "; for a folder of that name, start the path with ./"
        )
    else:
        address = os.path.abspath(text)
        recognisers = plugins("sirf.recognisers").items()
        scheme = next((name for name, point in recognisers if load(point)(address)), "folder")
    return load(backends[scheme])(f"{scheme}:{address}")


def has_scheme(text: str) -> bool:
    """Say whether a text is a location of some back end, and not the name of a file."""
    match = _SCHEME.match(text)
    return bool(
        match and match[1].lower() in plugins("sirf.backends") and not os.path.lexists(text)
    )


def worker_store(location: str) -> Any:
    """Return this process's store for a location, so that batches share its connections."""
    return _store_of_process(location, os.getpid())


@cache
def _store_of_process(location: str, _pid: int) -> Any:
    return connect(location)
