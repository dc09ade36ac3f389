"""Which algorithm a list has, when only the length of its digests says."""

from __future__ import annotations

import hashlib
import heapq
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

from sirf_core import digests
from sirf_core.intake.listed import algorithm_named, digits, is_uncheckable, uncheckable
from sirf_core.intake.source import Source, found
from sirf_core.results import Problem
from sirf_core.streams import chunks
from sirf_core.units import count

_TRIED_FILES = 5
_TRIED_BYTES = 64 << 20
_OTHERS = ("sha3_224", "sha3_256", "sha3_384", "sha3_512", "sha512_224", "sha512_256", "ripemd160")


def settle(
    assumed: str,
    values: Mapping[str, str],
    path: str,
    source: Source,
    sizes: Mapping[str, int | None],
    notes: list[str],
) -> str:
    """Return the algorithm of ``values``, which are digests by file name from the list at ``path``.

    The smallest files are tried, and where they show nothing the list's file name counts. A list
    of an algorithm that cannot be checked is refused, so that it calls no sound file damaged.
    """
    name = os.path.basename(path)
    named = _named(name, digits(assumed))
    if named and len(values) == 1:  # each of a thousand sidecars would be read twice
        return named
    likely, tried = named or assumed, 0
    for file in _smallest(values, sizes) if source.rereadable else ():
        with suppress(Problem):  # which is reported when the file is stored
            shown = _fitting(source, file, values[file], {likely: digests.new_hash(likely)})
            shown = shown or _fitting(source, file, values[file], _candidates(digits(likely)))
            if shown and not digests.known_algorithm(shown):
                raise uncheckable(shown.replace("_", "-").upper(), path)
            if shown and shown != likely:
                notes.append(f"{name} names no algorithm; its digests are {shown}")
            if shown:
                return shown
            tried += 1
    if is_uncheckable(word := re.sub(r"(?i)sums?$", "", name.rpartition(".")[2])):
        raise uncheckable(word.upper(), path)
    if tried:
        notes.append(
            f"{name} fits none of the {count(tried, 'file')} tried first, so its algorithm may "
            f"not be {likely}, which was assumed; --checksums-algorithm names another"
        )
    return likely


def _named(name: str, length: int) -> str | None:
    """Return the algorithm of that length that a file's name gives, by its extension first."""
    for word in reversed(re.split(r"[._ -]", name.lower().replace("b2", "blake2b"))):
        algorithm = algorithm_named(word)
        if algorithm == "xxh3" and length == digits("xxh128"):  # which is XXH3 of 128 bits
            return "xxh128"
        if algorithm and digits(algorithm) == length:
            return algorithm
    return None


def _smallest(values: Mapping[str, str], sizes: Mapping[str, int | None]) -> Iterator[str]:
    left = _TRIED_BYTES
    for size, file in heapq.nsmallest(_TRIED_FILES, ((sizes[f] or 0, f) for f in values)):
        if (left := left - size) >= 0:
            yield file


def _candidates(length: int) -> dict[str, Any]:
    states = {name: digests.new_hash(name) for name in digests.CATALOG_NAMES}
    states["blake2b_256"] = hashlib.blake2b(digest_size=32)
    for name in _OTHERS:
        with suppress(ValueError):  # some depend on the build of OpenSSL
            states[name] = hashlib.new(name)
    return {name: state for name, state in states.items() if len(state.hexdigest()) == length}


def _fitting(source: Source, file: str, value: str, states: dict[str, Any]) -> str | None:
    with closing(source.open(found(file))) as opened:
        for piece in chunks(opened):
            for state in states.values():
                state.update(piece)
    return next((n for n, s in states.items() if digests.agree(n, s.hexdigest(), value)), None)
