"""Extensions and bag-info fields as the finding aid keeps them, and the words that match them.

Each is a line of its organization, key and value, folded and parted by tabs.
"""

from __future__ import annotations

from collections.abc import Iterable
from fnmatch import fnmatchcase

from sirf_core.model import names
from sirf_core.model.entry import Extension

BAG_INFO = "bag-info"
"""The organization that a bag's fields count as being of."""
# Programs fill these in. A bare word would find every bag by them, or one by chance.
_MECHANICAL = {(BAG_INFO, key) for key in ("bag-size", "bag-software-agent", "payload-oxum")}


def as_lines(fields: Iterable[Extension]) -> str:
    return "\n".join(
        "\t".join(map(plain, (field.organization, field.key, field.value))) for field in fields
    )


def plain(text: str) -> str:
    """Return text in one case and Unicode form, with single spaces."""
    return " ".join(names.normal(names.readable(text).casefold()).split())


def clue(word: str, patterns: bool) -> str:
    """Return text that all lines which match a word hold, so that SQLite can skip the others."""
    label, _, value = map(str.strip, word.partition("="))
    if set(word).isdisjoint("*?["):
        return value or label.rpartition(":")[2] or "\t"
    return "\t" if patterns else label.rpartition(":")[2] or "\t"


def matches(lines: str, word: str, patterns: bool) -> bool:
    """A word is part of a value, or ``[ORGANIZATION:]KEY=VALUE`` with all of one or a pattern.

    With ``patterns`` it may also be a pattern for any value.
    """
    label, is_pair, wanted = map(str.strip, word.partition("="))
    for line in lines.splitlines():
        organization, key, value = line.split("\t")
        is_named = is_pair and label in (key, f"{organization}:{key}")
        if is_named and (wanted == value or fnmatchcase(value, wanted)):
            return True
        if (organization, key) not in _MECHANICAL and (
            word in value or (patterns and fnmatchcase(value, word))
        ):
            return True
    return False
