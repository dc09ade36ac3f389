"""Keys by which a fuzzy search finds words without going through them all.

Two edits leave at least two of a word's four quarters untouched. So a word is filed under each
pair of its quarters, and a search asks for the pairs that such edits could have left in its term.
"""

from __future__ import annotations

from itertools import combinations, product

MOST_EDITS = 2

_LONGEST = 30
_PAIRS = list(combinations(range(4), 2))


def can_seek(term: str) -> bool:
    """Say whether every word that is near this one is filed."""
    return term.isalpha() and len(term) <= _LONGEST


def keys_of(word: str) -> list[str]:
    """Return where to file a word. Digests and numbers, which are most words, are not filed."""
    size = len(word)
    if size > _LONGEST + MOST_EDITS or size - sum(map(str.isalpha, word)) > MOST_EDITS:
        return []
    return [_key(word, size, pair, (0, 0)) for pair in _PAIRS]


def keys_near(term: str, edits: int) -> set[str]:
    """Return keys under one of which every word within so many edits is filed."""
    moves = range(-edits, edits + 1)
    return {
        _key(term, len(term) - longer, pair, (first, second))
        for first, second, longer in product(moves, repeat=3)
        if abs(first) + abs(second - first) + abs(longer - second) <= edits
        for pair in _PAIRS
    }


def _key(text: str, size: int, pair: tuple[int, int], shifts: tuple[int, int]) -> str:
    first, second = (
        text[size * quarter // 4 + shift : size * (quarter + 1) // 4 + shift]
        for quarter, shift in zip(pair, shifts, strict=True)
    )
    return f"{size}:{pair[0]}{first}{pair[1]}{second}"
