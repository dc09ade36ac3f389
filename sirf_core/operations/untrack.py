"""``untrack``: taking a container out of the finding aid."""

from __future__ import annotations

import os

from sirf_core.aid import tracking
from sirf_core.aid.database import open_aid
from sirf_core.errors import NotFound, Refused
from sirf_core.model import names


def untrack(which: str | os.PathLike[str]) -> None:
    """Take the container with this label or location out of the finding aid. It may be absent."""
    text = os.fspath(which)
    path = os.fsencode(
        os.path.abspath(text.partition(":")[2] if text.startswith("ltfs") and ":" in text else text)
    )
    with open_aid() as aid:
        found = [
            copy
            for copy in aid.copies()
            if names.readable(text) in (copy.label, copy.container_id)
            or copy.location == names.to_bytes(text)
            or copy.path == path
        ]
        if not found:
            raise NotFound(f"the finding aid has no container {text}; sirf status lists them")
        if len(found) > 1:
            some = ", ".join(
                f"{c.container_id} ({'reformatted' if c.reformatted else c.label})" for c in found
            )
            raise Refused(
                f"{text} fits {len(found)} containers; give the identifier of one: {some}"
            )
        tracking.drop(aid, found[0])
