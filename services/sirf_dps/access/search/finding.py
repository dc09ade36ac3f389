"""Finding the packages that a query asks for, at a cost that follows the page and not the index.

Nothing is counted or sorted. A query becomes a series of *nets*, which are FTS5 expressions that
are read only until the page is full. A net that may catch too much has its catch checked against
the stored values.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

from sirf_dps.access.search.clauses import (
    AllOf,
    AnyOf,
    Clause,
    Exists,
    Field,
    Not,
    Query,
    Words,
    sought,
)
from sirf_dps.access.search.lookup import PKG_TYPE, Lookup
from sirf_dps.access.search.text import fold

MOST_MATCHES = 10
"""The values that a result shows for each path."""

_WIDEST = 32
"""The phrases that one field may put in one net."""
_FEW = 100
"""So few packages are checked sooner than a wide field is gone through."""
_NOTHING = "0m"  # no path has the number 0


class OutOfTime(Exception):
    pass


class _Net(NamedTuple):
    expression: str
    exact: bool = True
    """Every net catches all that it is meant for. An exact one catches nothing else."""


class Finder:
    """Serves one search, and raises ``OutOfTime`` once the monotonic clock passes ``deadline``."""

    def __init__(self, lookup: Lookup, deadline: float) -> None:
        self._lookup, self._deadline = lookup, deadline
        self._first_phrases: dict[Field, list[str]] = {}
        self._everything = _any_of(list(lookup.phrases(Field(PKG_TYPE, Exists()))))

    def packages(self, query: Query) -> Iterator[int]:
        """Yield each package once, in an order that holds while the index stays the same."""
        given: set[int] = set()
        for clause in _ranks(query):
            refused: set[int] = set()
            for net in self._nets(clause):
                self._mind_the_time()
                for package in self._lookup.packages(net.expression):
                    if package in given or package in refused:
                        continue
                    if net.exact or self._holds(clause, package):
                        given.add(package)
                        yield package
                    else:
                        refused.add(package)

    def match(self, query: Query, package: int) -> dict[str, list[str]]:
        """Return, by path, the values for which a package was found, as they were written."""
        found: dict[str, dict[str, None]] = {}
        for field in sought(query.clause):
            for path, name in self._lookup.paths(field.key).items():
                for value in islice(self._passing(field, package, path), MOST_MATCHES):
                    found.setdefault(name, {})[value] = None
        return {name: list(values)[:MOST_MATCHES] for name, values in found.items()}

    def _holds(self, clause: Clause, package: int) -> bool:
        if isinstance(clause, Field):
            paths = self._lookup.paths(clause.key)
            return any(any(self._passing(clause, package, path)) for path in paths)
        if isinstance(clause, Not):
            return not self._holds(clause.clause, package)
        combine = all if isinstance(clause, AllOf) else any
        return combine(self._holds(each, package) for each in clause.clauses)

    def _passing(self, field: Field, package: int, path: int) -> Iterator[str]:
        self._mind_the_time()
        values = self._lookup.values(package, path)
        return (value for value in values if field.test.accepts(fold(value)))

    def _nets(self, clause: Clause) -> Iterator[_Net]:
        """Yield nets that together catch a clause, taking a wide field a part at a time."""
        whole = self._net(clause)
        if whole.exact or isinstance(clause, Not):
            yield whole
        elif isinstance(clause, Field):
            phrases = self._lookup.phrases(clause)
            while part := list(islice(phrases, _WIDEST)):
                yield _Net(_any_of(part), _is_exact(clause))
        elif isinstance(clause, AnyOf):
            yield from chain.from_iterable(map(self._nets, clause.clauses))
        elif (loose := self._to_take_apart(clause, whole)) is None:
            yield whole
        else:
            rest = self._net(AllOf(tuple(each for each in clause.clauses if each is not loose)))
            yield from (_joined("AND", [net, rest]) for net in self._nets(loose))

    def _to_take_apart(self, clause: AllOf, whole: _Net) -> Clause | None:
        if next(islice(self._lookup.packages(whole.expression), _FEW, None), None) is None:
            return None
        positive = (each for each in clause.clauses if not isinstance(each, Not))
        return next((each for each in positive if not self._net(each).exact), None)

    def _net(self, clause: Clause) -> _Net:
        """Return one net for a clause. It leaves out what it cannot say, and so catches more."""
        if isinstance(clause, Field):
            if clause not in self._first_phrases:
                self._mind_the_time()
                first = islice(self._lookup.phrases(clause), _WIDEST + 1)
                self._first_phrases[clause] = list(first)
            if len(self._first_phrases[clause]) > _WIDEST:
                return _Net(self._everything, exact=False)
            return _Net(_any_of(self._first_phrases[clause]), _is_exact(clause))
        if isinstance(clause, AnyOf):
            return _joined("OR", [self._net(each) for each in clause.clauses])
        parts = clause.clauses if isinstance(clause, AllOf) else (clause,)
        wanted = [self._net(each) for each in parts if not isinstance(each, Not)]
        unwanted = [self._net(each.clause) for each in parts if isinstance(each, Not)]
        net = _joined("AND", wanted or [_Net(self._everything)])
        if surely_unwanted := [each for each in unwanted if each.exact]:
            net = _joined("NOT", [net, _joined("OR", surely_unwanted)])
        return _Net(net.expression, net.exact and len(surely_unwanted) == len(unwanted))

    def _mind_the_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise OutOfTime


def _ranks(query: Query) -> Iterator[Clause]:
    """Yield the query with each set of its boosts required, the weightiest set first."""
    favoured = [
        (clause if force > 1 else Not(clause), abs(force - 1))
        for clause, force in query.boosts
        if force != 1
    ]
    sets = [each for size in range(len(favoured) + 1) for each in combinations(favoured, size)]
    for chosen in sorted(sets, key=lambda each: -sum(weight for _, weight in each)):
        yield AllOf((*(clause for clause, _ in chosen), query.clause)) if chosen else query.clause


def _is_exact(field: Field) -> bool:
    return not (isinstance(field.test, Words) and field.test.slop)


def _any_of(phrases: Sequence[str]) -> str:
    return f"({' OR '.join(phrases)})" if phrases else _NOTHING


def _joined(operator: str, nets: Sequence[_Net]) -> _Net:
    if len(nets) == 1:
        return nets[0]
    expression = f" {operator} ".join(net.expression for net in nets)
    return _Net(f"({expression})", all(net.exact for net in nets))
