"""Between the model and plain trees of dicts, lists and text, which both syntaxes share."""

from __future__ import annotations

import json
from functools import cache
from typing import Any, NamedTuple, TypeVar

from sirf_core.catalog import limits
from sirf_core.errors import CatalogError
from sirf_core.model import sirf

N = TypeVar("N", bound=sirf.Node)
Tree = dict[str, Any]


class Member(NamedTuple):
    attribute: str
    name: str
    node: type[sirf.Node] | None
    """None for text."""
    repeats: bool


@cache
def members(node: type[sirf.Node]) -> dict[str, Member]:
    """Return a node's members in written order, by written name."""
    found = {}
    for attribute, name in zip(node.__struct_fields__, node.__struct_encode_fields__, strict=True):
        if attribute != "unknown":
            # The annotation's text is enough, and evaluating them all would slow every start.
            annotation = node.__annotations__[attribute]
            inner = annotation.removeprefix("list[").removesuffix("]").removesuffix(" | None")
            child = None if inner == "str" else getattr(sirf, inner)
            found[name] = Member(attribute, name, child, annotation.startswith("list["))
    return found


def from_tree(node: type[N], tree: object) -> N:
    """Build a node, taking one item for an array and the reverse. Nothing is dropped."""
    if tree == "" or (isinstance(tree, str) and tree.isspace()):
        tree = {}  # an empty XML element
    if not isinstance(tree, dict):
        raise CatalogError(f"{node.__name__} should be a group of members, not {tree!r:.40}")
    known, values, unknown = members(node), {}, {}
    for name, value in tree.items():
        member = known.get(name)
        if member is None:
            unknown[name] = _within_depth(value, 0)
            continue
        items = [
            item for item in (value if isinstance(value, list) else [value]) if item is not None
        ]
        if len(items) > 1 and not member.repeats:
            raise CatalogError(f"{name} occurs {len(items)} times where only one is allowed")
        if member.node:
            built: list[Any] = [from_tree(member.node, item) for item in items]
        elif not member.repeats and items and isinstance(items[0], dict):
            # Text that carries XML attributes or unknown children.
            unknown[name] = _within_depth({**items[0], "#text": ""}, 0)
            built = [_text(name, items[0].get("#text", ""))]
        else:
            built = [_text(name, item) for item in items]
        values[member.attribute] = built if member.repeats else next(iter(built), None)
    return node(**values, unknown=unknown)


def to_tree(node: sirf.Node) -> Tree:
    tree: Tree = {}
    known = members(type(node))
    # Unknown members go before the last known one, which readers of a line expect at its end.
    last = next(reversed(known))
    for name, member in known.items():
        if name == last:
            tree.update(item for item in node.unknown.items() if item[0] not in known)
        value = getattr(node, member.attribute)
        if member.repeats:
            tree[name] = [to_tree(item) if member.node else item for item in value]
        elif value is not None and member.node:
            tree[name] = to_tree(value)
        elif value is not None:
            tree[name] = {**node.unknown[name], "#text": value} if name in node.unknown else value
    return tree


def _text(name: str, value: object) -> str:
    if isinstance(value, dict | list):
        raise CatalogError(f"{name} should be text, not {value!r:.40}")
    return value if isinstance(value, str) else json.dumps(value)


def _within_depth(value: Any, depth: int) -> Any:
    if isinstance(value, dict | list):
        if depth >= limits.DEPTH:
            raise limits.too_deep()
        for item in value.values() if isinstance(value, dict) else value:
            _within_depth(item, depth + 1)
    return value


def add_member(tree: Tree, name: str, value: Any) -> None:
    """Set a member, or make an array of it when the name comes again."""
    if name not in tree:
        tree[name] = value
        return
    if not isinstance(tree[name], list):
        tree[name] = [tree[name]]
    tree[name].extend(value if isinstance(value, list) else [value])
