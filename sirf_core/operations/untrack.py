"""``untrack``: taking a container out of the finding aid."""

from __future__ import annotations

import logging
import os
from contextlib import suppress

from sirf_core.aid import tended, tracking
from sirf_core.aid.database import open_aid
from sirf_core.aid.rows import place_at
from sirf_core.config.reading import read_config
from sirf_core.config.values import NamedLocation
from sirf_core.container.container import name_of
from sirf_core.errors import NotFound, Refused
from sirf_core.model import names
from sirf_core.store.opening import open_named
from sirf_core.store.registry import is_name


def untrack(which: str | os.PathLike[str]) -> None:
    """Take the container with this label or location out of the finding aid. It may be absent.

    From then on ``tend`` may make a copy anew in its place, and a tape's set goes on without it.
    A configured name stands for all the tapes of a set, if every one has been erased or destroyed.
    """
    text, name, places = os.fspath(which), None, []
    if isinstance(which, str) and is_name(which):
        text = name = which[1:]
        if named := read_config().locations.get(name):
            text, places = which, _places_of(named)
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
            or copy.place in places
        ]
        if not found:
            if tended.forget(place=names.from_bytes(os.path.realpath(path)), name=name):
                return
            raise NotFound(f"the finding aid has no container {text}; sirf status lists them")
        if len(found) > 1:
            some = ", ".join(
                f"{c.container_id} ({'reformatted' if c.reformatted else c.label}, "
                f"at {names.from_bytes(c.location)})"
                for c in found
            )
            raise Refused(
                f"{text} fits {len(found)} containers; give the identifier of one: {some}"
            )
        if found[0].span_set and found[0].place in places:
            tapes = aid.copies(span_set=found[0].span_set)
            found = tapes if all(tape.is_emptied for tape in tapes) else found
        for copy in found:
            heir = tracking.drop(aid, copy)
            place = names.from_bytes(heir.place) if heir else None
            tended.forget(place=names.from_bytes(copy.place), name=name, heir=place)
    if name and (tapes_gone := [copy.label for copy in found if copy.span_set]):
        logging.getLogger("sirf").warning("untracked the tape %s", ", ".join(tapes_gone))


def _places_of(named: NamedLocation) -> list[bytes]:
    """A drive sees many tapes, so it stands for the one that ``tend`` knows, if there is one."""
    if place := tended.place_of(named.name):
        return [names.to_bytes(place)]
    with suppress(Refused), open_named(named) as store, open_aid() as aid:
        there = aid.copies(location=names.to_bytes(name_of(store)))
        return [place_at(store.location, store.local_path), *(copy.place for copy in there)]
    return []
