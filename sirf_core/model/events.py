"""Events: what was done to a container, in the terms of PREMIS but tied to no edition of it."""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, Literal

from msgspec import Struct

from sirf_core._version import __version__
from sirf_core.model import names, times
from sirf_core.model.identifiers import new_identifier

VOCABULARY = "http://id.loc.gov/vocabulary/preservation/eventType"
_FIRST = itemgetter(0)
_CODES = {
    "creation": "cre",
    "ingestion": "ing",
    "modification": "mod",
    "metadata modification": "mem",
    "fixity check": "fix",
    "message digest calculation": "mes",
    "replication": "rep",
    "recovery": "rec",
    "deletion": "del",
    "policy assignment": "poa",
    "validation": "val",
    "information package creation": "ipc",
    "accession": "acc",
    "refreshment": "ref",
    "migration": "mig",
    "filename change": "fil",
    "dissemination": "dis",
    "digital signature generation": "dsg",
}
EVENT_TYPES = tuple(_CODES)


class Agent(Struct, frozen=True):
    id: str
    kind: str
    role: str
    id_type: str = "local"


SOFTWARE = Agent(f"sirf-storage {__version__}", "software", "executing program")


class Event(Struct, kw_only=True, omit_defaults=True):
    id: str
    time: str
    type: str
    type_uri: str = ""
    outcome: str
    detail: str = ""
    agents: list[Agent] = []
    request: str = ""
    """The same for every event of one command."""
    checked: list[tuple[str, str]] = []
    """Rising, inclusive ranges of the version identifiers whose bytes were hashed and good."""
    failed: dict[str, Literal["damaged", "missing"]] = {}
    """The objects that were checked and found wanting."""
    extra: dict[str, Any] = {}
    as_of: int = 0
    """The commit that was next when the good objects were read. Damage recorded in it, or in a
    later one, was not known then, and stands."""


def new_event(type: str, detail: str, *, outcome: str = "success", **fields: Any) -> Event:
    return Event(
        id=new_identifier(),
        time=times.precise_now(),
        type=type,
        type_uri=f"{VOCABULARY}/{_CODES[type]}",
        outcome=outcome,
        detail=detail,
        agents=[Agent(operator(), "person", "implementer"), SOFTWARE],
        **fields,
    )


def operator() -> str:
    """Return who is acting: ``SIRF_AGENT``, or the login and host."""
    if name := os.environ.get("SIRF_AGENT"):
        return names.readable(name)
    import getpass

    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return names.readable(f"{user}@{os.uname().nodename}")


def is_in(ranges: Sequence[tuple[str, str]], version_id: str) -> bool:
    index = bisect_right(ranges, version_id, key=_FIRST)
    return index > 0 and version_id <= ranges[index - 1][1]
