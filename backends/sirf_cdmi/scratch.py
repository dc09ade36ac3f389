"""The store's own short-lived objects: each writer's have names that no other will use."""

from __future__ import annotations

import os
import re
import time

from sirf_cdmi.address import encode
from sirf_cdmi.client import Client
from sirf_cdmi.listing import children
from sirf_core.errors import NotFound

_NAME = re.compile(r"sirf-(?:probe|spare)-(\d{1,12})-[0-9a-f]{16}(?:/|-[\w.-]*)", re.ASCII)


def probe_name() -> str:
    return f"sirf-probe-{_unique()}/"


def spare_name(path: str) -> str:
    name = re.sub(r"[^\w.-]", "_", path.rpartition("/")[2], flags=re.ASCII)
    return f"sirf-spare-{_unique()}-{name[:40]}"


def made_at(name: str) -> int | None:
    """Return when a scratch object was named, or None if the name is not of one."""
    return int(match[1]) if (match := _NAME.fullmatch(name)) else None


def contents(client: Client, path: str) -> list[str]:
    """Return the paths of the data objects that make up a scratch object."""
    if not path.endswith("/"):
        return [path]
    return [path + encode(name) for name in children(client, path) if _is_plain(name)]


def remove(client: Client, path: str) -> None:
    """Children go first: not every server deletes a container that has some."""
    try:
        paths = contents(client, path)
    except NotFound:
        return
    for each in dict.fromkeys([*paths, path]):
        client.delete(each)


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isalpha()


def _unique() -> str:
    return f"{int(time.time())}-{os.urandom(8).hex()}"
