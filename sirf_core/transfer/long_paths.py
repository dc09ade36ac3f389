"""Paths of any length. The system takes no more than ``PATH_MAX`` bytes of one in a call."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

LONGEST = 1023
"""The longest path that every system takes."""
# O_PATH asks only for the right to pass through a folder, as a short path does.
_PASSING = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY


def call(function: Callable[..., T], path: bytes, *arguments: Any, **options: Any) -> T:
    """Call a function of ``os`` that takes ``dir_fd``. Links on the way are followed, as ever."""
    if len(path) <= LONGEST:
        return function(path, *arguments, **options)
    folder = None
    try:
        while len(path) > LONGEST and (cut := path.rfind(b"/", 0, LONGEST)) > 0:
            outer, folder = folder, os.open(path[:cut], _PASSING, dir_fd=folder)
            if outer is not None:
                os.close(outer)
            path = path[cut:].lstrip(b"/") or b"."
        return function(path, *arguments, dir_fd=folder, **options)
    finally:
        if folder is not None:
            os.close(folder)


def exists(path: bytes, *, follow_links: bool) -> bool:
    try:
        call(os.stat, path, follow_symlinks=follow_links)
    except (OSError, ValueError):
        return False
    return True


def listdir(path: bytes) -> list[bytes]:
    if len(path) <= LONGEST:
        return os.listdir(path)
    fd = call(os.open, path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        return list(map(os.fsencode, os.listdir(fd)))
    finally:
        os.close(fd)
