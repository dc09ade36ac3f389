"""Whether a record's hashes and signatures lead from the data to its last token, trust aside.

Importing this needs the ``evidence`` extra.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence

from sirf_core.errors import Damaged, Unsupported
from sirf_core.evidence.claims import Claims, Link
from sirf_core.evidence.records import ArchiveTimeStamp
from sirf_core.evidence.signatures import Signed, verify
from sirf_core.evidence.subjects import Subject

Wanted = list[tuple[str, list[bytes]]]
"""What a stamp must cover: for each thing its name, and the hashes of which any one will do."""


def place(chain: int, stamp: int) -> str:
    return f"chain {chain + 1}, time-stamp {stamp + 1}"


class Walk:
    """``tokens`` holds, by chain, those that were found sound, also after ``run`` has raised."""

    def __init__(self, claims: Claims, subjects: Sequence[Subject], anchors: list[bytes]) -> None:
        self._claims, self._subjects = claims, subjects
        self._at_hand = [*claims.certificates, *anchors]
        self._last: Signed | None = None
        self.tokens: list[list[Signed]] = []
        self.canonicalized: dict[str, None] = {}
        """The names of the subjects that only their canonical form ties to the record."""

    def run(self) -> None:
        """Raise ``Damaged`` at the first stamp that is not shown to be sound, naming it."""
        for number, chain in enumerate(self._claims.chains):
            for position, link in enumerate(chain.links):
                try:
                    if link.stamp.algorithm != chain.algorithm:
                        raise Damaged(
                            f"it uses {link.stamp.algorithm} in a {chain.algorithm} chain"
                        )
                    self._last = self._check(link, number, position)
                except (Damaged, Unsupported) as error:
                    raise Damaged(f"{place(number, position)}: {error}") from None
                if not position:
                    self.tokens.append([])
                self.tokens[-1].append(self._last)

    def _check(self, link: Link, number: int, position: int) -> Signed:
        stamp = link.stamp
        token = verify(stamp.token, self._at_hand)
        if token.algorithm != stamp.algorithm:
            raise Damaged(f"the token uses {token.algorithm}, and the record {stamp.algorithm}")
        earlier = [_hash(stamp, form) for form in link.renewed()] if link.renewed else []
        if position:
            _check_cover(stamp, token, [("the time-stamp before it", earlier)])
        else:
            self._check_start(stamp, token, number, earlier)
        if token.unfit:
            raise Damaged(token.unfit)
        # One authority may state fractions of a second, and the next leave them out.
        if self._last and token.time < self._last.time.replace(microsecond=0):
            raise Damaged("its time is earlier than that of the time-stamp that it renews")
        return token

    def _check_start(
        self, stamp: ArchiveTimeStamp, token: Signed, number: int, earlier: list[bytes]
    ) -> None:
        wanted: Wanted = [(subject.name, subject.digests[number]) for subject in self._subjects]
        for name, digests in wanted:
            if not digests:
                raise Damaged(f"it needs the {stamp.algorithm} of {name}, which was not given")
        if self._claims.syntax == "asn1":
            if earlier:
                wanted = [(name, _joined(stamp, digests[0], earlier)) for name, digests in wanted]
            _check_cover(stamp, token, wanted)
            return
        chains: Wanted = [("the chains before it", earlier)] if earlier else []
        covered = _check_cover(stamp, token, wanted + chains)
        self.canonicalized |= {name: None for name, found in wanted if found[0] not in covered}


def _hash(stamp: ArchiveTimeStamp, data: bytes) -> bytes:
    return hashlib.new(stamp.algorithm, data).digest()


def _node(stamp: ArchiveTimeStamp, hashes: Iterable[bytes]) -> bytes:
    return _hash(stamp, b"".join(sorted(hashes)))


def _joined(stamp: ArchiveTimeStamp, digest: bytes, earlier: list[bytes]) -> list[bytes]:
    """The text of RFC 4998 puts the data's hash first, its figure sorts, and writers do either."""
    return [
        joined
        for chains in earlier
        for joined in (_hash(stamp, digest + chains), _node(stamp, (digest, chains)))
    ]


def _check_cover(stamp: ArchiveTimeStamp, token: Signed, wanted: Wanted) -> set[bytes]:
    """Return the hashes that the token covers as leaves, which include all that is wanted."""
    if stamp.lists:
        _check_tree(stamp, token)
        covered = set(stamp.lists[0])
    else:
        # Without a tree, the token is over the one hash, or over the hash of the whole group.
        covered = {token.digest}
        for form in range(max(len(hashes) for _, hashes in wanted)):
            group = [hashes[min(form, len(hashes) - 1)] for _, hashes in wanted]
            if len(group) > 1 and _node(stamp, group) == token.digest:
                covered = set(group)
    for name, hashes in wanted:
        if covered.isdisjoint(hashes):
            raise Damaged(f"it does not cover {name}")
    return covered


def _check_tree(stamp: ArchiveTimeStamp, token: Signed) -> None:
    # Hashes are joined with no separator, so other lengths could cut a false one out of two.
    width = hashlib.new(stamp.algorithm).digest_size
    if any(len(each) != width for hashes in stamp.lists for each in hashes):
        raise Damaged(f"its hash tree has a value that is not a {stamp.algorithm} digest")
    first, *others = stamp.lists
    # Most writers pass a lone hash up as it is, and some hash it again.
    nodes = [_node(stamp, first), *(first if len(first) == 1 else ())]
    for hashes in others:
        nodes = [_node(stamp, [node, *hashes]) for node in nodes]
    if token.digest not in nodes:
        raise Damaged("the root of its hash tree is not what the token covers")
