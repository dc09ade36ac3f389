"""What a query asks. Each test's ``accepts`` defines its meaning; the index only finds faster."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase

from sirf_dps.access.search.text import Kind, terms_of, words_of


@dataclass(frozen=True)
class Exists:
    def accepts(self, folded: str) -> bool:
        return True


@dataclass(frozen=True)
class Words:
    """Words in this order, or within ``slop`` moves of it. Swapping two takes two moves."""

    words: tuple[str, ...]
    slop: int = 0

    def accepts(self, folded: str) -> bool:
        if not all(word in folded for word in self.words):
            return False
        places: dict[str, list[int]] = {word: [] for word in self.words}
        for place, word in enumerate(words_of(folded)):
            if word in places:
                places[word].append(place)
        starts = {place - n for n, word in enumerate(self.words) for place in places[word]}
        return any(self._fits(start, places) for start in starts)

    def _fits(self, start: int, places: dict[str, list[int]]) -> bool:
        taken: dict[str, int] = {}  # a word that is asked for twice must be there twice
        for due, word in enumerate(self.words, start):
            n = max(bisect_left(places[word], due), taken.get(word, -1) + 1)
            if n == len(places[word]) or places[word][n] > due + self.slop:
                return False
            taken[word] = n
        return True


@dataclass(frozen=True)
class Pattern:
    """A word or a whole value that fits a pattern, which both GLOB and fnmatch can read."""

    glob: str
    prefix: str
    """What comes before the first wildcard."""
    suffix: str
    """What comes after the last."""

    def accepts(self, folded: str) -> bool:
        return any(fnmatchcase(term, self.glob) for kind in Kind for term in terms_of(folded, kind))


@dataclass(frozen=True)
class Similar:
    """A term that is within so many insertions, deletions or replacements of this one."""

    term: str
    edits: int

    @property
    def kind(self) -> Kind:
        return Kind.WORD if self.term.isalnum() else Kind.WHOLE

    def accepts(self, folded: str) -> bool:
        return any(map(self.is_near, terms_of(folded, self.kind)))

    def is_near(self, other: str) -> bool:
        return _within(self.term, other, self.edits)


def _within(a: str, b: str, edits: int) -> bool:
    """With two edits at most, trying each is faster than Levenshtein's table."""
    if a == b or not edits or abs(len(a) - len(b)) > edits:
        return a == b
    same, shorter = 0, min(len(a), len(b))
    while same < shorter and a[same] == b[same]:
        same += 1
    return (
        _within(a[same + 1 :], b[same + 1 :], edits - 1)
        or _within(a[same + 1 :], b[same:], edits - 1)
        or _within(a[same:], b[same + 1 :], edits - 1)
    )


@dataclass(frozen=True)
class Between:
    """A whole value between two others, as text. None leaves an end open."""

    low: str | None
    high: str | None
    with_low: bool = True
    with_high: bool = True

    def accepts(self, folded: str) -> bool:
        return (
            bool(terms_of(folded, Kind.WHOLE))
            and (self.low is None or folded > self.low or (self.with_low and folded == self.low))
            and (
                self.high is None or folded < self.high or (self.with_high and folded == self.high)
            )
        )


Test = Exists | Words | Pattern | Similar | Between


@dataclass(frozen=True)
class Field:
    """Some value under the key passes the test. With no key, any value may."""

    key: str | None
    test: Test


@dataclass(frozen=True)
class AllOf:
    clauses: tuple[Clause, ...] = ()


@dataclass(frozen=True)
class AnyOf:
    clauses: tuple[Clause, ...]


@dataclass(frozen=True)
class Not:
    clause: Clause


Clause = Field | AllOf | AnyOf | Not


@dataclass(frozen=True)
class Query:
    clause: Clause
    boosts: tuple[tuple[Clause, float], ...] = ()


def sought(clause: Clause, negated: bool = False) -> Iterator[Field]:
    """Yield the fields that a package is found for having, rather than for lacking."""
    if isinstance(clause, Not):
        yield from sought(clause.clause, not negated)
    elif not isinstance(clause, Field):
        for each in clause.clauses:
            yield from sought(each, negated)
    elif not negated:
        yield clause
