"""Messages from JSON values, and as JSON values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from datetime import datetime
from typing import Any, TypeVar

from sirf_etsi.protocol.messages import DigestMethod
from sirf_etsi.protocol.payloads import Base64Sink, Blob
from sirf_etsi.protocol.results import shown, wrong
from sirf_etsi.protocol.wire import Member, build, members, text_value

T = TypeVar("T")

# V1.1.1 calls a payload value, V1.1.2 has xmlData too, and V1.2.1 prints poformat beside poFormat.
_SPELLINGS = {"value": "binaryData", "xmlData": "binaryData", "poformat": "poFormat"}


def decode(message: type[T], value: object, payloads: Mapping[str, Base64Sink]) -> T:
    """A member that the message does not have is refused, as ignoring it could lose data."""
    if not isinstance(value, dict):
        raise wrong(f"{message.__name__} must be a JSON object")
    by_name = {member.name.json: member for member in members(message)}
    found: dict[str, list[Any]] = {}
    for key, given in value.items():
        if given is None:
            continue
        if (member := by_name.get(_SPELLINGS.get(key) or key)) is None:
            raise wrong(f"{message.__name__} has no member {shown(key)}")
        for item in given if member.is_list and isinstance(given, list) else [given]:
            found.setdefault(member.field, []).append(_value(member, key, item, payloads))
    return build(message, found, 1)


def _value(member: Member, label: str, value: object, payloads: Mapping[str, Base64Sink]) -> object:
    if member.kind is Blob:
        if isinstance(value, dict) and value.keys() in ({"value"}, {"b64Content"}):
            (value,) = value.values()
        if not isinstance(value, str) or value not in payloads:
            raise wrong(f'{label} must be {{"value": BASE64}}')
        return payloads[value].blob()
    if member.kind is object:
        return value
    if is_dataclass(member.kind):
        if isinstance(value, str) and member.kind is DigestMethod:
            value = {"alg": value}  # as clause 5.6.1 describes a digest method
        return decode(member.kind, value, payloads)  # type: ignore[arg-type]
    if not isinstance(value, str):
        raise wrong(f"{label} must be a string")
    return text_value(member, label, value)


def encode(value: object, binary: Callable[[Blob], str]) -> object:
    if isinstance(value, Blob):
        return {"value": binary(value)}
    if isinstance(value, datetime):
        return int(value.timestamp() * 1000)
    if isinstance(value, tuple):
        return [encode(item, binary) for item in value]
    if not is_dataclass(value):
        return value
    found = ((member, getattr(value, member.field)) for member in members(type(value)))
    return {
        member.name.json: encode(item, binary)
        for member, item in found
        # A reply's own list stays when it is empty, so that a client can always go through it.
        if item is not None and (item != () or member.name.json in ("po", "poId", "pro", "event"))
    }
