"""``add``: storing files and folders."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from itertools import chain

from msgspec.structs import replace

from sirf_core.container.changes import Confirm, ask, ask_if_very_long
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location, store_at
from sirf_core.container.records import Change
from sirf_core.container.unlocking import encrypting
from sirf_core.container.writer import Writer
from sirf_core.digests import DEFAULT, parse_algorithms
from sirf_core.errors import Refused
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity.visits import looking_ahead, writing
from sirf_core.intake import formats
from sirf_core.intake.choosing import chosen_paths, patterns, several
from sirf_core.intake.file_tree import checked_name
from sirf_core.intake.ingest import Added, Ingest
from sirf_core.intake.ingest_batch import Settings
from sirf_core.intake.metadata import Describer, Metadata
from sirf_core.intake.outcome import AddResult
from sirf_core.intake.passes import Passes
from sirf_core.intake.planning import AddPlan
from sirf_core.intake.source import Source, StreamSource
from sirf_core.intake.supplied import Supplied
from sirf_core.intake.tape import open_source
from sirf_core.model import times
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.store import Readable
from sirf_core.transfer.parity.asking import ask_for, asked_share, estimate, keep_up
from sirf_core.units import some_of

PathName = str | os.PathLike[str]


def add(
    location: Location,
    paths: PathName | Iterable[PathName],
    *,
    name: str | None = None,
    digests: Iterable[str] | str = DEFAULT,
    exclude: Sequence[str] = (),
    metadata: Metadata | None = None,
    pack: bool = False,
    parity: str | None = None,
    identify: bool = False,
    follow_links: bool = False,
    allow_changing: bool = False,
    rehash: bool = False,
    bag: bool = False,
    composite: bool = False,
    checksums: PathName | Iterable[PathName] | None = None,
    checksums_algorithm: str | None = None,
    checksums_encoding: str | None = None,
    exclude_from: PathName | Iterable[PathName] | None = None,
    files_from: PathName | Iterable[PathName] | None = None,
    defer_catalog: bool = False,
    encrypt_to: Iterable[str] | str = (),
    dry_run: bool = False,
    itemize: bool = False,
    confirm: Confirm | None = None,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> AddResult:
    """Store files and trees, each under its last path part, creating the container if need be.

    A path may be a tape's location. What lies on a tape is read in the tape's order, and held
    against the digests that the tape has.

    On return everything counted as stored is durable. An input that fails becomes a finding and
    the rest is stored, except that ``bag``, ``composite`` and ``checksums`` commit all or nothing.
    ``confirm`` is asked about a retention of over 25 years, and about a folder that has next to
    nothing in common with the stored one of its name. ``defer_catalog`` leaves the catalog for
    ``update_catalog`` or a later command to write. ``encrypt_to`` is as for ``init``.

    ``parity`` is a share like ``5%``, which this copy then keeps for all that it holds.

    Nothing is ever removed: what has left a folder is only noted. ``itemize`` lists that and all
    other ``changes``. So does ``dry_run``, which writes nothing.
    """
    given, lists = several(paths), [os.fspath(path) for path in several(checksums)]
    settings = _settings(digests, pack=pack, identify=identify, rehash=rehash)
    result, exclude = AddResult(dry_run=dry_run), patterns(exclude, several(exclude_from))
    only = chosen_paths(several(files_from))
    if (bag or composite) and len(given) != 1:
        raise Refused("a bag or composite is one folder; add them one at a time")
    if bag and (exclude or lists or only is not None):
        raise Refused("a bag is stored whole and has its own checksums; drop the other option")
    if not lists and (checksums_algorithm or checksums_encoding):
        raise Refused("an algorithm or encoding for checksums needs a checksum list")
    supplied: Supplied | None = None
    if bag:
        from sirf_core.intake.bag import open_bag

        source, supplied = open_bag(os.fspath(given[0]), name, result, follow_links=follow_links)
    else:
        if composite and os.path.lexists(given[0]) and not os.path.isdir(given[0]):
            raise Refused(f"{os.fspath(given[0])} is not a folder, so it cannot be a composite")
        source = open_source(
            [os.path.join(given[0], "")] if composite else given,
            name=name,
            exclude=exclude,
            only=only,
            follow_links=follow_links,
            allow_changing=allow_changing,
        )
    with closing(source), store_at(location) as store:
        share = asked_share(parity, store)
        if lists:
            from sirf_core.intake.matching import supplied_by_lists

            roots = {os.path.basename(os.path.abspath(path)): path for path in given}
            supplied, result.unlisted = supplied_by_lists(
                lists,
                source,
                dict(zip(source.tops, roots.values(), strict=True)),
                result,
                algorithm=checksums_algorithm,
                encoding=checksums_encoding,
                exclude=exclude,
            )
        describer = Describer(metadata, source.tops)
        if metadata and metadata.retain and not dry_run:
            ask_if_very_long(confirm, some_of(source.tops), times.retention_end(metadata.retain))
        if result.findings:
            result.notes.append("nothing was committed")
            return result

        def plan_for(container: Container) -> AddPlan:
            ask_for(container, share)
            named = container.store.named
            chosen = replace(settings, pack=True) if named and named.pack else settings
            passes = Passes(container, source, chosen, result, jobs, progress)
            return AddPlan(passes, describer, result, itemize=itemize or dry_run)

        if dry_run:
            with looking_ahead(encrypting(store, encrypt_to)) as container:
                result.created = not container.catalog_size
                return _preview(plan_for(container), supplied)
        with writing(store, create=True, encrypt_to=encrypt_to, indexed=defer_catalog) as writer:
            writer.deferring, result.created = defer_catalog and not writer.created, writer.created
            plan = plan_for(writer.container)
            if not (supplied or composite):
                return _add_what_works(writer, plan, confirm, progress)
            plan.parts = EntryMap() if bag or composite else None
            message = (metadata and metadata.message) or None
            return _add_all_or_nothing(writer, plan, supplied, message, confirm, progress)


def add_stream(
    location: Location,
    stream: Readable,
    name: str,
    *,
    digests: Iterable[str] | str = DEFAULT,
    metadata: Metadata | None = None,
    parity: str | None = None,
    defer_catalog: bool = False,
    encrypt_to: Iterable[str] | str = (),
    progress: OnProgress | None = None,
) -> AddResult:
    """Store what a binary stream holds as the file ``name``."""
    source: Source = StreamSource(stream, checked_name(name))
    settings, describer = _settings(digests), Describer(metadata, source.tops)
    result = AddResult()
    with store_at(location) as store:
        share = asked_share(parity, store)
        with writing(store, create=True, encrypt_to=encrypt_to, indexed=defer_catalog) as writer:
            writer.deferring, result.created = defer_catalog and not writer.created, writer.created
            ask_for(writer.container, share)
            passes = Passes(writer.container, source, settings, result, 1, progress)
            plan = AddPlan(passes, describer, result, itemize=False)
            return _add_what_works(writer, plan, None, progress)


def _settings(digests: Iterable[str] | str, **flags: bool) -> Settings:
    settings = Settings(algorithms=parse_algorithms(digests) or (DEFAULT,), **flags)
    if settings.identify:
        formats.require_identifier()
    return settings


def _preview(plan: AddPlan, supplied: Supplied | None) -> AddResult:
    if plan.passes.container.catalog_size:
        plan.passes.container.require_state([State.ACTIVE])
    plan.walk(supplied.attach if supplied else None)
    plan.compare()
    Added(chain(plan.bare, plan.jobs)).count_in(plan)
    plan.result.mended = len(plan.originals)
    size, files = plan.result.bytes_stored, plan.result.files
    plan.result.parity_bytes = estimate(plan.passes.container, size, files)
    if supplied:
        plan.result.notes.append("a dry run does not hold new files against their checksums")
    return _concluded(plan)


def _ask_about_strangers(plan: AddPlan, confirm: Confirm | None) -> None:
    """Files from a tape can be compared only as they are stored."""
    for doubt in plan.tally.strangers() if plan.passes.source.rereadable else ():
        ask(confirm, f"{doubt}. Store it as the next state of that folder?")


def _concluded(plan: AddPlan) -> AddResult:
    result = plan.result
    result.changes = plan.tally.changes(result)
    result.notes += (
        f"{doubt}; if it is, give it a name of its own with --name"
        for doubt in plan.tally.strangers()
    )
    if result.suspect:
        result.notes.append(
            "these have other bytes than before, but the same size and time, so the source may "
            f"have rotted; each {'would be' if result.dry_run else 'is'} a new version now: "
            f"{some_of(result.suspect, 20)}"
        )
    return result


def _add_what_works(
    writer: Writer, plan: AddPlan, confirm: Confirm | None, progress: OnProgress | None
) -> AddResult:
    ingest = Ingest(writer, plan)
    plan.walk()
    plan.compare(ingest.commit)
    _ask_about_strangers(plan, confirm)
    ingest.transfer(whole=False)
    ingest.commit()
    ingest.mend()
    plan.result.parity_bytes = keep_up(writer, plan.result, progress)
    return _concluded(plan)


def _add_all_or_nothing(
    writer: Writer,
    plan: AddPlan,
    supplied: Supplied | None,
    message: str | None,
    confirm: Confirm | None,
    progress: OnProgress | None,
) -> AddResult:
    ingest, result, parts = Ingest(writer, plan), plan.result, plan.parts

    def is_whole() -> bool:
        # Under a checksum list, only the files that it lists must all succeed.
        vital = (
            f
            for f in result.findings
            if parts is not None or (supplied and f.name in supplied.digests)
        )
        return not result.remaining and not any(vital)

    plan.walk(supplied.attach if supplied else None)
    if is_whole():
        plan.compare()
        if not result.remaining:  # after a wrong digest it goes on, to name them all
            _ask_about_strangers(plan, confirm)
            ingest.transfer(whole=True)
    if is_whole() and supplied and supplied.objection:
        result.findings.append(supplied.objection)
    if not is_whole():
        ingest.abandon()
        return result
    changes = [Change(new_event("validation", supplied.detail), EntryMap())] if supplied else []
    if parts is not None:
        changes += ingest.add_manifest(
            plan.passes.source.tops[0], supplied.packaging if supplied else None, message
        )
    ingest.commit_whole(changes)
    ingest.mend()
    result.parity_bytes = keep_up(writer, result, progress)
    return _concluded(plan)
