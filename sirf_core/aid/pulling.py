"""Which cartridges to take from the shelf, so that as few as possible must be loaded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations, islice
from typing import NamedTuple

from sirf_core.aid.database import FindingAid
from sirf_core.aid.rows import Copy
from sirf_core.model import names
from sirf_core.results import Pull

_TRIALS = 200_000
_Holders = frozenset[int]


class Wanted(NamedTuple):
    name: str
    version_id: str
    size: int | None
    is_file: bool = True


def pull_list(
    aid: FindingAid, wanted: Iterable[Wanted], *choices: Sequence[Copy]
) -> tuple[list[tuple[Copy, Pull]], list[Wanted]]:
    """Return the fewest cartridges that have good copies of these files, and what none has.

    Each later choice of cartridges is drawn on only for what the earlier ones lack.
    """
    groups: dict[_Holders, list[Wanted]] = {}
    for item in wanted:
        groups.setdefault(frozenset(aid.good_holders(item.version_id)), []).append(item)
    pulls = []
    for copies in choices:
        offered = frozenset(copy.id for copy in copies)
        chosen = fewest({holders & offered for holders in groups} - {frozenset()})
        for copy in sorted(copies, key=lambda copy: (copy.span_number or 0, copy.label)):
            if copy.id in chosen:
                items = [item for key in list(groups) if copy.id in key for item in groups.pop(key)]
                pulls.append((copy, _pull(copy, items)))
    return pulls, sorted(item for items in groups.values() for item in items)


def _pull(copy: Copy, items: list[Wanted]) -> Pull:
    return Pull(
        label=copy.label,
        site=copy.site,
        span_number=copy.span_number,
        location=names.from_bytes(copy.location),
        files=sum(item.is_file for item in items),
        bytes=sum(item.size or 0 for item in items),
        names=sorted(item.name for item in items),
    )


def fewest(needs: Collection[_Holders]) -> set[int]:
    """Return a smallest set with a member of each of these, or nearly that if they are many."""
    needs = {need for need in needs if not any(other < need for other in needs)}
    chosen: set[int] = set()
    while needs:  # needs that share no member, even by way of others, are met apart
        linked, members = set[_Holders](), min(needs, key=min)
        while more := {need for need in needs - linked if need & members}:
            linked, members = linked | more, members.union(*more)
        chosen |= _smallest(linked, sorted(members))
        needs -= linked
    return chosen


def _smallest(needs: set[_Holders], members: Sequence[int]) -> set[int]:
    greedy, left = set[int](), needs
    while left:
        counts = Counter(member for need in left for member in sorted(need))
        greedy.add(best := max(sorted(counts), key=counts.__getitem__))
        left = {need for need in left if best not in need}
    smaller = (some for size in range(1, len(greedy)) for some in combinations(members, size))
    for some in islice(smaller, _TRIALS):
        if not any(need.isdisjoint(some) for need in needs):
            return set(some)
    return greedy
