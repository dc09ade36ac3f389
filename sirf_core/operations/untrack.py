"""``untrack``: taking a container out of the finding aid."""

from __future__ import annotations

import os

from sirf_core.aid import database
from sirf_core.errors import NotFound, Refused
from sirf_core.model import names


def untrack(which: str | os.PathLike[str]) -> None:
    """Take the container with this label or location out of the finding aid. It may be absent."""
    text = os.fspath(which)
    path = os.fsencode(
        os.path.abspath(text.partition(":")[2] if text.startswith("ltfs") and ":" in text else text)
    )
    with database.connect() as db:
        found = db.execute(
            "SELECT id FROM copies WHERE label = ? OR container_id = ? OR location = ? OR path = ?",
            [names.readable(text), names.readable(text), names.to_bytes(text), path],
        ).fetchall()
        if not found:
            raise NotFound(f"the finding aid has no container {text}; sirf status lists them")
        if len(found) > 1:
            raise Refused(f"{text} fits {len(found)} containers; give a label or identifier of one")
        db.execute("DELETE FROM copies WHERE id = ?", [found[0][0]])
