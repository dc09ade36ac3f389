"""How a METS document becomes fields, and a value becomes the terms that find it."""

from __future__ import annotations

import hashlib
import re
import unicodedata
from enum import StrEnum

from lxml import etree

LONGEST_WHOLE = 1000
"""A longer value is found only by its words."""

_WORD = re.compile(r"[^\W_]+")
_LONGEST_TOKEN = 32
_LONGEST_ENDING = 16


class Kind(StrEnum):
    WORD = "w"
    WHOLE = "v"


def fields_of(mets: etree._Element) -> dict[str, list[str]]:
    """Return the distinct values under each path, such as ``mets_metsHdr_CREATEDATE``.

    The value of an element with mixed content is all the text within it.
    """
    found: dict[str, dict[str, None]] = {}

    def note(path: str, text: str) -> None:
        if value := text.strip():
            found.setdefault(path, {})[value] = None

    pending = [(mets, "")]
    while pending:
        element, above = pending.pop()
        path = above + _without_namespace(str(element.tag))
        for name, value in element.items():
            note(f"{path}_{_without_namespace(name)}", value)
        text = element.text or ""
        if len(element) and (text.strip() or any((each.tail or "").strip() for each in element)):
            text = "".join(element.itertext())
        note(path, text)
        children = element.iterchildren(etree.Element, reversed=True)
        pending += [(child, f"{path}_") for child in children]
    return {path: list(values) for path, values in found.items()}


def _without_namespace(name: str) -> str:
    return name.rpartition("}")[2]


def fold(text: str) -> str:
    """Remove the differences of case and of Unicode's forms. Accents stay: ä is not a."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def words_of(folded: str) -> list[str]:
    return _WORD.findall(folded)


def terms_of(folded: str, kind: Kind) -> list[str]:
    if kind is Kind.WORD:
        return words_of(folded)
    return [folded] if len(folded) <= LONGEST_WHOLE else []


def ending(term: str) -> str:
    """Return the end of a term backwards, so that terms that end alike sort together."""
    return term[-_LONGEST_ENDING:][::-1]


def token(path: int, kind: Kind, term: str) -> str:
    """Return what stands for a term in the full-text index.

    It is only letters and digits, so no text of a user's can become FTS5 syntax. It holds the
    number of its path, and a path belongs to one contract, so it never finds another's package.
    """
    if term.isalnum() and len(term) <= _LONGEST_TOKEN:
        return f"{path}{kind}t{term}"
    return f"{path}{kind}h{hashlib.blake2b(term.encode(), digest_size=12).hexdigest()}"


def marker(path: int) -> str:
    """Return the token that begins each value, so that no phrase runs from one into the next."""
    return f"{path}m"
