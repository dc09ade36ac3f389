"""Metadata as Swift's headers, within a cluster's limits."""

from __future__ import annotations

from collections.abc import Mapping

from sirf_swift.account import Constraints

OBJECT = "x-object-meta-"
CONTAINER = "x-container-meta-"

# Below Swift's own limit: the Storlets engine fails on an object with much more than this.
_TOTAL = 3000


def from_headers(headers: Mapping[str, str], prefix: str) -> dict[str, str]:
    return {name[len(prefix) :]: text for name, text in headers.items() if name.startswith(prefix)}


def to_headers(
    new: Mapping[str, str], prefix: str, limits: Constraints, old: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Return all of ``old`` that is not replaced, and each item of ``new`` that still fits."""
    new = {name.lower(): value for name, value in new.items()}
    kept = {name: value for name, value in (old or {}).items() if name not in new}
    room = min(limits.max_meta_overall_size, _TOTAL) - sum(map(_cost, kept, kept.values()))
    for name, value in new.items():
        if (
            len(kept) < limits.max_meta_count
            and len(name) <= limits.max_meta_name_length
            and len(value) <= limits.max_meta_value_length
            and _cost(name, value) <= room
        ):
            kept[name] = value
            room -= _cost(name, value)
    return {prefix + name: value for name, value in kept.items()}


def _cost(name: str, value: str) -> int:
    return len((name + value).encode(errors="surrogateescape"))
