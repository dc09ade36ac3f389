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
from sirf_core.evidence.stamps import Leaves, Stamp, key_of
from sirf_core.evidence.tree import hasher
from sirf_core.execution.progress import OnProgress
from sirf_core.model import times
from sirf_core.model.stamps import unrenewed
from sirf_core.results import Finding
from sirf_core.units import count


def _last_stamps(container: Container, evidence: Evidence) -> list[Stamp]:
    """Return the stamps that end a chain. One that proves hurt gives way to those before it."""
    while True:
        known = len(evidence.findings)
        found = [evidence.stamp(entry.version_id) for entry in unrenewed(container.stamps())]
        if len(evidence.findings) == known:
            return list(filter(None, found))


def _note_lapses(renewed: list[Stamp], new: Stamp, result: EvidenceResult) -> None:
    if lapsed := [stamp.token.expires for stamp in renewed if stamp.token.expires < new.token.time]:
        result.notes.append(
            f"warning: the certificate of {count(len(lapsed), 'stamp')} had expired already, the "
            f"first on {min(lapsed).date()}, so a third party may trust only the new time"
        )


def _require_later(renewed: list[Stamp], new: Stamp) -> None:
    """A record whose times run backwards is invalid, and would hide the good one."""
    if (latest := max(stamp.token.time for stamp in renewed)) > new.token.time:
        raise Damaged(
            f"the authority gave the time {times.stamp(new.token.time)}, which is before that of "
            f"an earlier stamp ({times.stamp(latest)}), so nothing was stored"
        )


def renew_time_stamps(container: Container, tsa: str, result: EvidenceResult) -> list[Signed]:
    """Return one stamp for each algorithm in use, over the last token of every chain."""
    evidence, signed = Evidence(container), []
    last = _last_stamps(container, evidence)
    result.findings += evidence.findings
    for algorithm in sorted({stamp.algorithm for stamp in last}):
        leaves, due = Leaves("renewal", algorithm), [s for s in last if s.algorithm == algorithm]
        for stamp in due:
            leaves.add(stamp.version_id, hasher(algorithm)(stamp.token.der).digest())
        new = leaves.stamped(tsa)
        _require_later(due, new)
        _note_lapses(due, new, result)
        detail = f"renewed {count(len(due), 'time-stamp')}"
        signed.append(Signed(new, detail, [stamp.version_id for stamp in due]))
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

    A version gets one only if its bytes are still those that were stamped first.
    """
    evidence, due = Evidence(container), EntryMap()
    evidence.expect_many()
    settled: set[bytes] = set()
    """The versions that need their earlier chain prolonged no further."""
    for entry in container.contents:
        if entry.role not in COVERED or entry.kind != "file":
            continue
        if not entry.has_bytes or entry.is_lost:
            settled.add(key_of(entry.version_id))
            continue
        try:
            proof = evidence.proof_of(entry)
        except Damaged as error:
            result.findings.append(Finding(entry.name, entry.version_id, "failed", str(error)))
            continue
        if proof and proof.series[-1].algorithm == algorithm:
            settled.add(key_of(entry.version_id))
        elif proof:
            due.put(entry)

    leaves, new_hash, built_on = Leaves("rehash", algorithm), hasher(algorithm), set()
    for entry, found in digests_of(
        container, due, ["sha256", algorithm], result.findings, progress
    ):
        proof = evidence.proof_of(entry)
        if proof is None or proof.sha256 != found["sha256"]:
            detail = "it has other bytes than when it was stamped"
            result.findings.append(Finding(entry.name, entry.version_id, "failed", detail))
            continue
        past = new_hash(encode_chains(proof.chains())).digest()
        leaf = new_hash(bytes.fromhex(found[algorithm]) + past).digest()
        leaves.add(entry.version_id, leaf, [stamp.version_id for stamp in proof.series])
        settled.add(key_of(entry.version_id))
        built_on.add(proof.series[-1])
        result.files += entry.role == "content"
    needed = {
        way[-1]
        for start in evidence.chain_starts()
        if not settled.issuperset(start.keys())
        for way in evidence.onward(start)
    }
    last = [s for s in _last_stamps(container, evidence) if s.algorithm != algorithm]
    result.findings += evidence.findings
    if kept := [stamp for stamp in last if stamp in needed]:
        result.notes.append(
            f"warning: not all that {count(len(kept), 'stamp')} covers could be read here, so "
            "the earlier chain goes on beside the new one; renew it without --digest"
        )
    if not leaves:
        return []
    new, ended = leaves.stamped(tsa), [s.version_id for s in last if s not in needed]
    _require_later(list(built_on), new)
    _note_lapses(list(built_on), new, result)
    result.renewed = len(ended)
    return [Signed(new, f"rehashed {count(result.files, 'file')} with {algorithm}", ended)]
