"""``find --cartridges``: the fewest tapes that hold what a search finds."""

from __future__ import annotations

from collections.abc import Sequence

from sirf_core.aid.database import open_aid
from sirf_core.aid.pulling import Wanted, pull_list
from sirf_core.aid.search import Field, hits, query_for
from sirf_core.errors import NotFound
from sirf_core.model import names
from sirf_core.results import Finding, Pull, Result


class CartridgesResult(Result, kw_only=True):
    """``findings`` are the files that no good copy holds."""

    cartridges: list[Pull] = []
    elsewhere: list[str] = []
    """The files that are on no good cartridge, but on a disk or server."""


def cartridges(query: Sequence[str] | str, *, by: Field | None = None) -> CartridgesResult:
    """Return the fewest cartridges that have the latest version of each file that ``find`` would
    give. No cartridge is touched."""
    result, tests = CartridgesResult(), query_for(query, by)
    with open_aid() as aid:
        latest = {(hit.collection, hit.name): hit for hit in hits(aid, tests) if hit.kind == "file"}
        wanted = {Wanted(hit.name, hit.version_id, hit.size) for hit in latest.values()}
        missed, seen = (
            {held.version_id for held in aid.missed(aid.copies())},
            {n for _, n in latest},
        )
        for _, held in aid.search(tests, vanished=True):
            if held.version_id in missed and (name := names.from_bytes(held.name)) not in seen:
                wanted.add(Wanted(name, held.version_id, held.size))
        if not wanted:
            raise NotFound("no file that the finding aid knows matches that")
        pulls, unplaced = pull_list(aid, wanted, [copy for copy in aid.copies() if copy.volume])
        for item in unplaced:
            if aid.good_holders(item.version_id):
                result.elsewhere.append(item.name)
            else:
                detail = "no copy that the finding aid knows has it in good condition"
                result.findings.append(Finding(item.name, item.version_id, "missing", detail))
    result.cartridges = [pull for _, pull in pulls]
    return result
