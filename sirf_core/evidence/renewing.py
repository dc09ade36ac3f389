"""The two renewals of RFC 4998: of the time-stamps, and of the hash trees."""

from __future__ import annotations

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.errors import Damaged
from sirf_core.evidence.assembling import Evidence
from sirf_core.evidence.hashing import digests_of
from sirf_core.evidence.outcome import EvidenceResult
from sirf_core.evidence.records import encode_chains
from sirf_core.evidence.stamping import COVERED, Signed
from sirf_core.evidence.stamps import Leaves, Stamp
from sirf_core.evidence.tree import hasher
from sirf_core.execution.progress import OnProgress
from sirf_core.model import times
from sirf_core.model.stamps import expiry_of, unrenewed
from sirf_core.results import Finding
from sirf_core.units import count


def _last_stamps(container: Container, evidence: Evidence) -> list[Stamp]:
    """Return the stamps that need renewing. A renewal that proves hurt relieves none."""
    evidence.renewals()
    return list(filter(None, (evidence.stamp(e.version_id) for e in unrenewed(container.stamps()))))


def _note_lapses(renewed: list[Stamp], new: Stamp, result: EvidenceResult) -> None:
    if lapsed := [stamp.token.expires for stamp in renewed if stamp.token.expires < new.token.time]:
        first = times.stamp(min(lapsed))
        result.lapsed = min(result.lapsed or first, first)
        note = (
            f"warning: a certificate had expired already, on {first[:10]}. For files that "
            "rest on it alone, a third party may trust only the new time"
        )
        result.notes += [note] if note not in result.notes else []


def _require_later(renewed: list[Stamp], new: Stamp) -> None:
    """A record whose times run backwards is invalid, and would hide the good one."""
    if (latest := max(stamp.token.time for stamp in renewed)) > new.token.time:
        raise Damaged(
            f"the authority gave the time {times.stamp(new.token.time)}, which is before that of "
            f"an earlier stamp ({times.stamp(latest)}), so nothing was stored"
        )


def renew_time_stamps(
    container: Container, tsa: str, result: EvidenceResult, *, only_to_prolong: bool = False
) -> list[Signed]:
    """Return one stamp for each algorithm in use, over the last token of every chain.

    ``only_to_prolong`` drops one that would merely lengthen records, as it does until the
    authority has a new certificate.
    """
    evidence = Evidence(container)
    last = _last_stamps(container, evidence)
    result.findings += evidence.findings
    return _renewals(container, last, tsa, result, only_to_prolong)


def _renewals(
    container: Container, last: list[Stamp], tsa: str, result: EvidenceResult, only_to_prolong: bool
) -> list[Signed]:
    signed, known = [], {entry.version_id: expiry_of(entry) for entry in container.stamps()}
    for algorithm in sorted({stamp.algorithm for stamp in last}):
        leaves, due = Leaves("renewal", algorithm), [s for s in last if s.algorithm == algorithm]
        for stamp in due:
            leaves.add(stamp.version_id, hasher(algorithm)(stamp.token.der).digest())
        new, ids = leaves.stamped(tsa), [stamp.version_id for stamp in due]
        if only_to_prolong and new.summary.expires <= min(known[key] for key in ids):
            continue
        _require_later(due, new)
        _note_lapses(due, new, result)
        signed.append(Signed(new, f"renewed {count(len(due), 'time-stamp')}", due))
        result.renewed += len(due)
    return signed


def renew_hash_trees(
    container: Container,
    tsa: str,
    algorithm: str,
    result: EvidenceResult,
    progress: OnProgress | None,
) -> list[Signed]:
    """Return a stamp that begins a new chain for every version whose last has another algorithm.

    A version gets one only if its bytes are still those that were stamped first. The old chains
    are never ended, because some copy may hold a version that cannot be read here. So they are
    renewed too, if the authority's certificate outlasts theirs.
    """
    evidence = Evidence(container)
    due = _to_rehash(container, evidence, algorithm, result)
    leaves, new_hash, built_on = Leaves("rehash", algorithm), hasher(algorithm), set()
    wanted = ["sha256", algorithm]
    for entry, found in digests_of(container, due, wanted, result.findings, progress):
        proof = evidence.proof_of(entry)
        if proof is None or proof.sha256 != found["sha256"]:
            detail = "it has other bytes than when it was stamped"
            result.findings.append(Finding(entry.name, entry.version_id, "failed", detail))
            continue
        past = new_hash(encode_chains(proof.chains())).digest()
        leaf = new_hash(bytes.fromhex(found[algorithm]) + past).digest()
        leaves.add(entry.version_id, leaf, [stamp.version_id for stamp in proof.series])
        built_on.add(proof.series[-1])
        result.files += entry.role == "content"
    last = _last_stamps(container, evidence)
    result.findings += evidence.findings
    if not leaves:
        return []
    new = leaves.stamped(tsa)
    _require_later(list(built_on), new)
    _note_lapses(list(built_on), new, result)
    outlasted = [stamp for stamp in last if stamp.token.expires < new.token.expires]
    rehash = Signed(new, f"rehashed {count(result.files, 'file')} with {algorithm}")
    return [rehash, *_renewals(container, outlasted, tsa, result, only_to_prolong=False)]


def _to_rehash(
    container: Container, evidence: Evidence, algorithm: str, result: EvidenceResult
) -> EntryMap:
    due, unstamped = EntryMap(), 0
    evidence.expect_many()
    for entry in container.contents:
        if entry.role not in COVERED or not entry.has_bytes or entry.is_lost:
            continue
        try:
            proof = evidence.proof_of(entry)
        except Damaged as error:
            result.findings.append(Finding(entry.name, entry.version_id, "failed", str(error)))
            continue
        if proof is None:
            unstamped += entry.role == "content"
        elif proof.series[-1].algorithm != algorithm:
            due.put(entry)
    if unstamped:
        result.notes.append(
            f"warning: passed over {count(unstamped, 'file')} without evidence; run sirf evidence "
            "stamp, and then this again"
        )
    if container.description.span_number:
        result.notes.append("this is one tape of a set, and only its own files are rehashed")
    return due
