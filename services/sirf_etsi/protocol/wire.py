"""How a field of a message is named in each binding, and what any message must keep within."""

from __future__ import annotations

import dataclasses
import re
from enum import StrEnum
from functools import cache
from types import NoneType, UnionType
from typing import Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from sirf_etsi.protocol.results import Code, Failure, shown, wrong

T = TypeVar("T")

MOST_MARKUP = 8 << 20
"""The bytes of a request that are not base64 payloads or attachments, since they are in memory."""
MOST_ITEMS = 100_000
DEEPEST = 100
MOST_OBJECTS = 1000
LONGEST_TEXT = 4096
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Name(NamedTuple):
    xml: str
    """``@`` marks an attribute and ``.`` the text. Without a prefix it is in ETSI's namespace."""
    json: str
    unknown: Code = Code.PARAMETER_ERROR
    """The code for a value that its enumeration lacks."""


class Member(NamedTuple):
    field: str
    name: Name
    kind: Any
    is_list: bool
    is_required: bool


def members(message: Any) -> tuple[Member, ...]:
    """Return the fields of a type of message, in the order of the XML schema."""
    return _members(message)


@cache
def _members(message: type) -> tuple[Member, ...]:
    hints, found = get_type_hints(message, include_extras=True), []
    for field in dataclasses.fields(message):
        kind, name = get_args(hints[field.name])
        is_list = get_origin(kind) is tuple
        if is_list or isinstance(kind, UnionType):
            kind = next(inner for inner in get_args(kind) if inner is not NoneType)
        found.append(Member(field.name, name, kind, is_list, field.default is dataclasses.MISSING))
    return tuple(found)


def text_value(member: Member, label: str, text: str) -> str:
    """Return a client's text as its field holds it. Both bindings can write it again."""
    if len(text) > LONGEST_TEXT or NOT_XML.search(text):
        raise wrong(f"{label} has a control character, or is longer than {LONGEST_TEXT} characters")
    if not issubclass(member.kind, StrEnum):
        return text
    try:
        return member.kind(text)  # type: ignore[no-any-return]
    except ValueError:
        known = ", ".join(member.kind)
        message = f"{label} cannot be {shown(text)}; it may be {known}"
        raise Failure(member.name.unknown, message) from None


def build(message: type[T], found: dict[str, list[Any]], binding: int) -> T:
    """Make a message of the values that were found for each field. ``binding`` picks a ``Name``."""
    values: dict[str, Any] = {}
    for member in members(message):
        given, label = found.get(member.field, []), member.name[binding].lstrip("@")
        if member.is_required and not given:
            raise wrong(f"{label} is missing")
        if member.is_list:
            values[member.field] = tuple(given)
        elif len(given) > 1:
            raise wrong(f"{label} may be given only once")
        elif given:
            values[member.field] = given[0]
    return message(**values)
