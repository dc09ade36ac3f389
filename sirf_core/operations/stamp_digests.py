"""``stamp_digests``: evidence records for data of which only the digests are at hand."""

from __future__ import annotations

import os
from collections.abc import Sequence

from sirf_core.errors import Refused
from sirf_core.evidence import algorithms
from sirf_core.evidence.authority import request_token
from sirf_core.evidence.records import ArchiveTimeStamp, encode_record
from sirf_core.evidence.tree import Tree, hasher


def stamp_digests(
    groups: Sequence[Sequence[bytes]], *, tsa: str, digest: str = "sha256"
) -> list[bytes]:
    """Return an RFC 4998 record for each group of digests, all under one token.

    A record covers every member of its group, and shows no member of another. Nothing is stored,
    and the authority at the URL ``tsa`` sees only the root of the tree. With no groups it is not
    asked.
    """
    algorithm = algorithms.for_new_evidence(digest)
    new = hasher(algorithm)
    width = new(b"").digest_size
    for number, group in enumerate(groups, 1):
        if not group or any(len(member) != width for member in group):
            raise Refused(
                f"group {number} must be one or more {algorithm} digests of {width} bytes"
            )
    if not groups:
        return []
    # A lone digest gets a random partner, so that no other group's record shows it.
    groups = [g if len(g) > 1 else [g[0], os.urandom(width)] for g in groups]
    leaves = [new(b"".join(sorted(group))).digest() for group in groups]
    tree = Tree(algorithm, b"".join(leaves))
    token = request_token(tsa, algorithm, tree.root)
    records = []
    for position, group in enumerate(groups):
        lists = tree.reduced(position)
        # The members come first, and the leaf that they hash to is left for the reader to find.
        if lists:
            lists[0].remove(leaves[position])
        lists.insert(0, sorted(group))
        records.append(encode_record([[ArchiveTimeStamp(algorithm, lists, token.der)]]))
    return records
