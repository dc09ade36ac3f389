"""Reading a query in Lucene's syntax."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from typing import Any

from luqum import parser, tree
from luqum.exceptions import ParseError

from sirf_core.errors import Refused
from sirf_dps.access.search.clauses import (
    AllOf,
    AnyOf,
    Between,
    Clause,
    Exists,
    Field,
    Not,
    Pattern,
    Query,
    Similar,
    Test,
    Words,
)
from sirf_dps.access.search.spelling import MOST_EDITS
from sirf_dps.access.search.text import fold, words_of

LONGEST = 4096
DEEPEST = 10
MOST_TERMS = 128
MOST_BOOSTS = 6
MOST_SLOP = 1000

_PARSING = threading.Lock()  # luqum has one parser, which keeps its stacks in itself
# Lucene's other spellings of its operators, which luqum would take for words. What is quoted or
# escaped is matched first, so that it is passed over.
_SYMBOLS = re.compile(r'"(?:[^\\"]|\\.)*"|\\.|(?<![^\s)])(?:&&|\|\|)(?![^\s(])|(?<![^\s(!])!')
_SPELLED_OUT = {"&&": " AND ", "||": " OR ", "!": " NOT "}
# luqum takes a colon for the end of a key even in the bound of a range, where none can be.
_QUOTED = r'"(?:[^\\"]|\\.)*"|\\.'
_BOUNDS = re.compile(
    rf'{_QUOTED}|([\[{{](?:{_QUOTED}|[^\]}}"\\])*[\]}}]|(?<![^\s(:+-])[<>](?:\\.|[^\s()"\\])+)'
)
_PIECES = re.compile(r"([*?])|((?:\\.|[^*?\\])+)", re.DOTALL)


class BadQuery(Refused):
    """The query is malformed, or would cost too much. The message is meant for the client."""


def parse(text: str) -> Query:
    """Return what a query asks. An empty one asks for everything. No index is read."""
    if len(text) > LONGEST:
        raise BadQuery(f"The query is longer than {LONGEST} characters.")
    if "\0" in text:
        raise BadQuery("The query holds a NUL character.")
    if not text.strip():
        return Query(AllOf())
    text = _SYMBOLS.sub(lambda found: _SPELLED_OUT.get(found[0], found[0]), text)
    text = _BOUNDS.sub(lambda found: _without_keys(found[1]) if found[1] else found[0], text)
    try:
        with _PARSING:
            parsed = parser.parse(text, lexer=parser.lexer.clone())
    except ParseError as error:
        raise BadQuery(str(error)) from error
    except (ArithmeticError, ValueError) as error:
        raise BadQuery(
            "The number after ~ or ^ is malformed. A phrase takes a whole one."
        ) from error
    reader = _Reader()
    return Query(reader.clause(parsed, None, 0), tuple(reader.boosts))


def _without_keys(text: str) -> str:
    return re.sub(r"(\\.)|:", lambda found: found[1] or r"\:", text)


class _Reader:
    def __init__(self) -> None:
        self.boosts: list[tuple[Clause, float]] = []
        self._terms = 0

    def clause(self, node: Any, key: str | None, depth: int) -> Clause:
        if depth > DEEPEST:
            raise BadQuery(f"The query is nested more than {DEEPEST} deep.")
        if isinstance(node, tree.SearchField):
            name = _unescaped(node.name)
            return self.clause(_rejoined(node.expr), None if name == "*" else name, depth)
        if isinstance(node, tree.BaseGroup | tree.Plus):
            return self.clause(node.children[0], key, depth + 1)
        if isinstance(node, tree.Not | tree.Prohibit):
            return Not(self.clause(node.a, key, depth + 1))
        if isinstance(node, tree.Boost):
            return self._boosted(self.clause(node.expr, key, depth + 1), float(node.force))
        if isinstance(node, tree.AndOperation):
            operands = _operands(node, tree.AndOperation)
            return AllOf(tuple(self.clause(each, key, depth) for each, _ in operands))
        if isinstance(node, tree.BaseOperation):
            return self._alternatives(node, key, depth)
        self._terms += 1
        if self._terms > MOST_TERMS:
            raise BadQuery(f"The query has more than {MOST_TERMS} terms.")
        return Field(key, _test(node))

    def _boosted(self, clause: Clause, force: float) -> Clause:
        self.boosts.append((clause, force))
        if len(self.boosts) > MOST_BOOSTS:
            raise BadQuery(f"The query has more than {MOST_BOOSTS} boosts.")
        return clause

    def _alternatives(self, node: Any, key: str | None, depth: int) -> Clause:
        """As in Lucene, once something is required with +, the alternatives only add to rank."""
        required: list[Clause] = []
        excluded: list[Clause] = []
        optional: list[Clause] = []
        for operand, beside_or in _operands(node, tree.OrOperation):
            clause = self.clause(operand, key, depth)
            while isinstance(operand, tree.Boost):
                operand = operand.expr
            if isinstance(operand, tree.Plus):
                required.append(clause)
            elif isinstance(operand, tree.Prohibit) or (
                isinstance(operand, tree.Not) and not beside_or
            ):
                excluded.append(clause)
            else:
                optional.append(clause)
        if optional and not required:
            required = [AnyOf(tuple(optional))]
        clauses = (*required, *excluded)
        return clauses[0] if len(clauses) == 1 else AllOf(clauses)


def _operands(node: Any, operation: Any) -> Iterator[tuple[Any, bool]]:
    """Yield each operand, and whether an operator was written for it.

    luqum reads ``a OR b -c`` as ``a OR (b -c)``, where Lucene sees three operands in a row.
    """
    pending = [(node, False)]
    while pending:
        each, written = pending.pop()
        if isinstance(each, operation | tree.UnknownOperation):
            pending += [(child, isinstance(each, operation)) for child in reversed(each.children)]
        else:
            yield each, written


def _rejoined(node: Any) -> Any:
    """Make one value of ``urn:uuid:1``, which luqum takes for keys within keys."""
    names = []
    while isinstance(node, tree.SearchField):
        names.append(node.name)
        node = node.expr
    if names:
        word = node
        while isinstance(word, tree.Boost | tree.Fuzzy):
            word = word.children[0]
        if not isinstance(word, tree.Word):
            raise BadQuery(f"Put the value that begins with {names[0]}: in double quotes.")
        word.value = ":".join([*names, word.value])
    return node


def _test(node: Any) -> Test:
    if isinstance(node, tree.Word) and any(sign for sign, _ in _PIECES.findall(node.value)):
        return _pattern(node.value) if node.value.strip("*") else Exists()
    if isinstance(node, tree.Word | tree.Phrase):
        return _words(_text(node), 0)
    if isinstance(node, tree.Proximity):
        if node.degree > MOST_SLOP:
            raise BadQuery(f"The words of a phrase can be at most {MOST_SLOP} apart.")
        return _words(_text(node.term), node.degree)
    if isinstance(node, tree.Fuzzy):
        return _similar(_text(node.term), node.degree)
    if isinstance(node, tree.Range):
        return Between(_bound(node.low), _bound(node.high), node.include_low, node.include_high)
    if isinstance(node, tree.From):
        return Between(_bound(node.a), None, with_low=node.include)
    if isinstance(node, tree.To):
        return Between(None, _bound(node.a), with_high=node.include)
    raise BadQuery("Regular expressions are not supported. Put a value with / in double quotes.")


def _words(text: str, slop: int) -> Test:
    words = tuple(words_of(text))
    return Words(words, slop if len(words) > 1 else 0) if words else Between(text, text)


def _pattern(written: str) -> Pattern:
    pieces = [(sign, fold(_unescaped(text))) for sign, text in _PIECES.findall(written)]
    glob = "".join(sign or re.sub(r"[*?[]", r"[\g<0>]", text) for sign, text in pieces)
    return Pattern(glob, prefix=pieces[0][1], suffix=pieces[-1][1])


def _similar(term: str, degree: Any) -> Similar:
    """A fraction is Lucene 3's least similarity, and a whole number is later versions' edits."""
    if 0 < degree < 1:
        return Similar(term, min(MOST_EDITS, int((1 - degree) * len(term))))
    if degree not in range(MOST_EDITS + 1):
        raise BadQuery(f"After a word, ~ takes a fraction below 1, or up to {MOST_EDITS} edits.")
    return Similar(term, int(degree))


def _bound(node: Any) -> str | None:
    if isinstance(node, tree.Prohibit):
        return f"-{_text(node.a)}"
    return None if node.value == "*" else _text(node)


def _text(node: Any) -> str:
    return fold(_unescaped(node.value[1:-1] if isinstance(node, tree.Phrase) else node.value))


def _unescaped(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text)
