"""``find``: searching every tracked container."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sirf_core.aid.database import open_aid
from sirf_core.aid.search import Field, Hit, hits, query_for
from sirf_core.errors import Refused


def find(query: Sequence[str] | str, *, by: Field | None = None) -> Iterator[Hit]:
    """Yield, in name order, each version that matches every word, with the copies that hold it.

    A word is part of a name or a pattern for it, a digest or its first eight digits or more, an
    identifier, a media type or PRONOM identifier, a date or ``FROM..TO``, or metadata: part of the
    value of an extension or bag-info field, or ``KEY=VALUE``. ``by`` picks one.
    """
    tests = query_for(query, by)
    with open_aid() as aid:
        if not aid.copies():
            raise Refused("the finding aid is empty; enter containers with sirf track")
        yield from hits(aid, tests)
