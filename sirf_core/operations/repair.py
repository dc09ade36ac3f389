"""``repair``: replacing damaged and missing objects from parity and other copies."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain

from msgspec import Struct
from msgspec.structs import replace

from sirf_core.aid.rows import place_of
from sirf_core.container import layout, pack_listing
from sirf_core.container.cold import DAYS, Restorer
from sirf_core.container.container import Container
from sirf_core.container.encryption import keys
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import fault_in_either_form, write_magic
from sirf_core.container.opening import Location, store_at
from sirf_core.container.parity.groups import has_parity
from sirf_core.container.recovery.unread_packs import enter_members
from sirf_core.container.sharing import other_names
from sirf_core.container.unlocking import beneath
from sirf_core.container.writer import Writer
from sirf_core.errors import NoKey, NotFound, Refused, SirfError, Unreachable
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity import health
from sirf_core.fixity.hashing import Method
from sirf_core.fixity.media import watching
from sirf_core.fixity.verification import Verification
from sirf_core.fixity.visits import reading, visiting
from sirf_core.model.states import State
from sirf_core.results import Finding, Result, VerifyResult
from sirf_core.store import Store
from sirf_core.transfer.known_copies import known_copies
from sirf_core.transfer.mending import Mending
from sirf_core.transfer.parity.mending import SOURCE, ParityMending
from sirf_core.transfer.parity.upkeep import Upkeep
from sirf_core.units import count


class Repair(Struct, frozen=True):
    name: str
    version_id: str
    was: str
    source: str


class RepairResult(Result, kw_only=True):
    """``findings`` are what is still wrong."""

    ok: int = 0
    repaired: list[Repair] = []
    """In a dry run, the plan."""
    dry_run: bool = False
    ciphertext: bool = False
    """There was no key, so what is counted and named are stored objects and not files."""
    restoring: int = 0
    """Stored objects that are offline, and being restored."""

    @property
    def exit_code(self) -> int:
        return 1 if self.dry_run and self.repaired else super().exit_code


def repair(
    location: Location,
    sources: Location | Sequence[Location] = (),
    *,
    known: bool = False,
    dry_run: bool = False,
    restore: str | None = None,
    restore_days: int = DAYS,
    wait: bool = False,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> RepairResult:
    """Check a container, and take each bad object from the first source whose bytes match.

    The container's own parity comes before them all, and is made anew where it is damaged.
    Without ``sources`` they are the copies that are configured or tracked, as far as they are
    needed. The last source is the container itself, which may have the same bytes under another
    name. With ``known``, only what was found damaged earlier is looked at.
    A source's bytes are hashed before anything is replaced, and the new copy is read back.
    ``restore``, ``restore_days`` and ``wait`` are as for ``get``, and bring only what is needed.

    With no key and no ``sources``, an encrypted container is mended from its parity alone.
    """
    given = [sources] if isinstance(sources, str | os.PathLike | Store) else sources
    restorer = Restorer(restore, restore_days, wait)
    if dry_run:
        restorer = Restorer()
    once = partial(_repair, location, given, known, dry_run, restorer, jobs, progress)
    try:
        if restorer.is_wanted:
            with reading(location, restorer=restorer):  # which brings what it takes to open it
                pass
        result, knows_more = once()
    except NoKey:
        if given or keys.is_given():
            raise
        result, knows_more = _repair_without_key(location, dry_run, restorer, jobs, progress), False
    if knows_more:
        first, (result, _) = result, once()
        result.repaired[:0] = first.repaired
        result.notes[:0] = (note for note in first.notes if note not in result.notes)
        entered = (f for f in first.findings if f.status == "failed")
        result.findings += (f for f in entered if f not in result.findings)
    result.restoring = restorer.conclude(result)
    return result


def _repair(
    location: Location,
    given: Sequence[Location],
    only_known: bool,
    dry_run: bool,
    restorer: Restorer,
    jobs: int | None,
    progress: OnProgress | None,
) -> tuple[RepairResult, bool]:
    """Also say whether records or indexes that came back have shown more to look at."""
    result, states = RepairResult(dry_run=dry_run), (State.ACTIVE, State.FINALIZED)
    with visiting(location, dry_run, states) as (container, writer), ExitStack() as stack:
        if writer:  # first, since an index may overrule the digests that the check would go by
            result.notes += enter_members(writer)
        sighted = (
            health.ciphertext_sightings(place_of(container)) if container.store.age_layer else {}
        )
        checked, was_doubted = VerifyResult(), health.has_verdict(place_of(container))
        job = Verification(
            container, checked, Method(), recording=False, only_known_damage=only_known
        )
        job.run(None, jobs, None, progress)
        known = (*job.standing, *job.problems)
        bad = {f.version_id: f for f in known if f.version_id and f.condition}
        # A bad replica may have been met under only one name of a moved file.
        for twin, entry in other_names(container, EntryMap(map(job.entries.__getitem__, bad))):
            key = twin.version_id
            if twin.place == entry.place and key in job.good and key not in bad:
                bad[key] = replace(bad[entry.version_id], name=twin.name, version_id=key)
                checked.ok -= 1
        result.ok = checked.ok
        result.findings = [f for f in checked.findings if f.version_id not in bad]
        trouble = [f for f in result.findings if f.name != layout.MAGIC]
        if container.alert:
            result.findings.append(Finding(container.name, None, "damaged", container.alert))
        if fault := fault_in_either_form(container.store, container.magic):
            if writer:
                write_magic(writer.store, container.magic)
                writer.sync()
            result.findings = [f for f in result.findings if f.name != layout.MAGIC]
            if writer and (still := fault_in_either_form(container.store, container.magic)):
                result.findings.append(still)
            else:
                result.repaired.append(Repair(layout.MAGIC, "", fault.status, "its other form"))
        elif writer and was_doubted and container.store.capabilities.replicas > 1:
            write_magic(writer.store, container.magic)  # the doubt may have been over one replica
        hurt = EntryMap(map(job.entries.__getitem__, [*bad, *sorted(job.lost)]))
        # Parity comes first, since mending in other ways may take away what it works with.
        parity = ParityMending(container, writer, restorer)
        mending = Mending(container, _after_parity(container, parity, hurt))

        def look_in(source: Location) -> None:
            donor = stack.enter_context(reading(source, restorer=restorer if bad else None))
            donor.require_readable()
            mending.look_in(donor)

        for source in given:
            try:
                look_in(source)
            except (NotFound, Refused, Unreachable) as error:
                result.notes.append(f"a source was passed over: {error}")
        for other in (
            known_copies(container, mending.wanted) if mending.wanted and not given else ()
        ):
            if hoped_for := mending.wanted.intersection(other.may_have):
                try:
                    look_in(stack.enter_context(other.open()))
                except SirfError as error:
                    for key in hoped_for:
                        mending.reasons.setdefault(key, []).append(str(error))
        good = map(job.entries.at, job.good.numbers())
        readable = map(job.entries.__getitem__, sorted(job.readable))
        mending.look_in(container, None if only_known or parity.mended else chain(good, readable))
        mending.bring_what_is_offline(restorer)
        renewed = {entry.version_id for entry in hurt if entry.role == "parity"}
        entered: list[str] = []
        if writer:
            mending.apply(writer, cleared=job.cleared)
            if mending.sources and parity.reasons:  # the rest of a group may be within reach now
                parity.run({e.key for e in container.contents.hurt()} & parity.reasons.keys())
            result.notes += (entered := enter_members(writer))
            upkeep = Upkeep(writer, progress, restorer, parity)
            upkeep.run(whole=not only_known)
            renewed &= upkeep.retired
            if container.store.age_layer:
                suspects = [key for key, seen in sighted.items() if seen.condition]
                result.findings += (
                    f for f in _settle(writer, suspects, result) if f.version_id not in bad
                )
            health.tell_verdict(place_of(container), trouble, replace=not only_known)
        _conclude(container.store, hurt, mending, parity, renewed, bad, result)
        if writer:
            upkeep.report(result)
    return result, bool(mending.refuted or entered)


def _repair_without_key(
    location: Location,
    dry_run: bool,
    restorer: Restorer,
    jobs: int | None,
    progress: OnProgress | None,
) -> RepairResult:
    from sirf_core.transfer.parity.keyless import repair_ciphertext

    with store_at(location) as store, watching(store):
        checked, mended = repair_ciphertext(beneath(store), dry_run, restorer, jobs, progress)
    repaired = [Repair(finding.name, finding.name, finding.status, SOURCE) for finding in mended]
    return RepairResult(
        ok=checked.ok,
        repaired=repaired,
        findings=checked.findings,
        notes=checked.notes,
        dry_run=dry_run,
        ciphertext=True,
    )


def _settle(writer: Writer, suspects: list[str], result: RepairResult) -> list[Finding]:
    from sirf_core.container.settling import settle

    changed, met = settle(writer, suspects)
    if changed:
        result.notes.append(f"set {count(changed, 'sum')} right, for checks without the key")
    return [finding for finding in met if finding.condition]


def _after_parity(container: Container, parity: ParityMending, hurt: EntryMap) -> EntryMap:
    """Mend what the container's own parity can, and return what is left for other sources."""
    files = EntryMap(entry for entry in hurt if entry.role != "parity")
    if files and has_parity(container):
        parity.run({entry.key for entry in files})
    return EntryMap(entry for entry in files if entry.version_id not in parity.mended.ids)


def _conclude(
    store: Store,
    hurt: EntryMap,
    mending: Mending,
    parity: ParityMending,
    renewed: set[str],
    bad: Mapping[str, Finding],
    result: RepairResult,
) -> None:
    """``renewed`` is the damaged parity that has been made anew, or in a dry run would be."""
    sources = mending.sources | dict.fromkeys(parity.mended.ids, SOURCE)
    sources |= dict.fromkeys(renewed, "its members")
    result.notes += mending.notes
    # What was offline during the check may have been restored and read since.
    unchecked = [f for f in result.findings if (f.version_id or "") not in mending.refreshed.ids]
    result.ok += len(result.findings) - len(unchecked)
    result.findings = unchecked + mending.findings + parity.findings
    for entry in hurt:
        if entry.is_lost and entry.role != "pack" and (source := sources.get(entry.version_id)):
            result.repaired.append(Repair(entry.name, entry.version_id, "lost", source))
    for key, finding in sorted(bad.items(), key=lambda item: (item[1].name, item[0])):
        role = hurt[key].role
        if source := sources.get(key):
            result.repaired.append(Repair(finding.name, key, finding.status, source))
        elif result.dry_run and pack_listing.can_be_read(store, hurt[key]):
            result.repaired.append(Repair(finding.name, key, finding.status, "its index"))
        elif pack_listing.is_unread(hurt[key]):
            why = "; ".join(filter(None, (pack_listing.MAY_HOLD_MORE, parity.reasons.get(key))))
            detail = (
                f"it stays, as {why}; bring such files with sirf copy if another copy has them, "
                "and then give the pack up with sirf recover --write-off"
            )
            result.findings.append(replace(finding, detail=detail))
        elif result.dry_run and role == "pack":
            result.repaired.append(Repair(finding.name, key, finding.status, "its members"))
        elif role == "pack":
            detail = f"it stays until all its files are safe elsewhere: {finding.detail}"
            result.findings.append(replace(finding, detail=detail))
        elif role == "parity":
            detail = f"it stays until its group is good, and has new parity: {finding.detail}"
            result.findings.append(replace(finding, detail=detail))
        else:
            why = "; ".join(filter(None, (mending.why_not(key), parity.reasons.get(hurt[key].key))))
            if role != "content":
                why += "; sirf recover --write-off accepts its loss"
            detail = f"no copy could supply it ({why}): {finding.detail}"
            result.findings.append(replace(finding, detail=detail))
