"""How much of an untrusted catalog or commit record is accepted. docs/format.md lists these."""

from sirf_core.errors import CatalogError

ITEM = 16 << 20
"""Bytes in one entry, one line of a commit record, or the description of the container."""

DEPTH = 64
"""Levels of nesting."""

MAGIC = 64 << 10
"""Bytes in a magic object."""

RECORD = 64 << 30
"""Bytes in a commit record: some 150 million entries."""

MANIFEST = 16 << 30
"""Bytes in the manifest of a composite: some 60 million parts."""

PACK = 16 << 30
"""Bytes in a pack. Its members take 64 MiB at most, and the rest is for their metadata."""

PACK_MEMBERS = 100_000

NUMBER = 1 << 62
"""Sizes, offsets, versions and counters lie below this."""


def too_large() -> CatalogError:
    return CatalogError(f"one of its items is larger than the limit of {ITEM >> 20} MiB")


def too_deep() -> CatalogError:
    return CatalogError(f"it is nested deeper than the limit of {DEPTH} levels")
