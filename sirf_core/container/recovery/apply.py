"""Carrying out a plan of recovery. No object is removed."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import IO

from sirf_core import digests
from sirf_core.catalog.sealed import write_sealed
from sirf_core.catalog.syntax import syntax_named
from sirf_core.container import erasure, layout
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.magic import write_magic
from sirf_core.container.parity.groups import forgotten_share, parity_entries
from sirf_core.container.records import Change
from sirf_core.container.recovery.diagnosis import CatalogState, Diagnosis
from sirf_core.container.recovery.plan import Plan
from sirf_core.container.settling import settle
from sirf_core.container.sinks import LooseSink
from sirf_core.container.writer import Writer, committing
from sirf_core.errors import Damaged, Full
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.model.identifiers import new_identifier
from sirf_core.store.retry import retry
from sirf_core.units import count


def apply(diagnosis: Diagnosis, plan: Plan) -> None:
    """The store must be locked."""
    container, result = diagnosis.container, plan.result
    if result.magic_rebuilt:
        # In the format that the records have, until the commit below upgrades them.
        known = (
            container.description.format if container.description.last_commits else layout.FORMAT
        )
        container.magic = container.magic.in_format(None if plan.leaves_foreign else known)
        write_magic(container.store, container.magic)
        container.store.sync()
    if plan.leaves_foreign or not (result.catalog_rebuilt or result.magic_rebuilt):
        return
    container.behind = False  # so that a failure before the commit writes no catalog
    with committing(container) as writer:
        for entry in plan.unrecorded:
            container.contents.put(entry)
        _describe(container, plan)
        _commit(writer, diagnosis, plan)
        try:
            writer.finish()
        except Full:
            if diagnosis.catalog not in (CatalogState.SEALED, CatalogState.FOREIGN):
                _leave_an_empty_catalog(writer, diagnosis)
            raise
        if container.store.age_layer:
            settle(writer)


def _commit(writer: Writer, diagnosis: Diagnosis, plan: Plan) -> None:
    kept, notes = None, plan.result.notes
    try:
        if diagnosis.file and plan.keeps_old_catalog:
            kept = _keep_old_catalog(writer.container, diagnosis.file, plan)
        writer.commit(*_changes(plan), state=plan.state)
    except Full:
        if writer.failed or plan.needs_old_catalog or not plan.keeps_old_catalog:
            raise
        if kept:
            plan.entries.ids.remove(kept.version_id)
            erasure.take_back(writer, [kept])
        _leave_an_empty_catalog(writer, diagnosis)
        notes.append("there was no room to keep the damaged catalog; the records are whole")
        writer.commit(*_changes(plan), state=plan.state)
    else:
        if kept:
            notes.append(f"the damaged catalog is kept as {kept.key}")


def _changes(plan: Plan) -> Iterator[Change]:
    result = plan.result
    rebuilt = {"catalog": result.catalog_rebuilt, "magic object": result.magic_rebuilt}
    detail = "rebuilt the " + " and ".join(what for what, was in rebuilt.items() if was)
    outcome = "warning" if result.findings else "success"
    yield Change(new_event("recovery", detail, outcome=outcome), plan.entries)
    if plan.written_off:
        detail = f"wrote off {count(len(plan.written_off), 'lost object')}"
        yield Change(new_event("deletion", detail, outcome="warning"), plan.written_off)


def _leave_an_empty_catalog(writer: Writer, diagnosis: Diagnosis) -> None:
    """Make room on a full disk. An empty catalog only lags, so ``rm`` can then make more."""
    key, head = writer.container.magic.catalog_key, Description().for_catalog()
    diagnosis.close()  # a disk frees nothing that is still open
    erasure.drop_catalog(writer)
    writer.store.put(key, b"".join(write_sealed(syntax_named(key), head, ())), atomic=True)
    writer.sync()


def _describe(container: Container, plan: Plan) -> None:
    description = container.description
    if plan.description:
        description.take_over(plan.description)
    elif not description.identifier:
        container_id = container.last_writer or new_identifier()
        description.begin(container_id, container.medium.identifier, container.magic.catalog_key)
        if plan.collection:
            description.join_collection(plan.collection)
    description.state, description.recipients = plan.state, container.magic.recipients
    if description.storage.parity is None:
        share = forgotten_share(chain(parity_entries(container), plan.entries), plan.seeming_share)
        description.storage.parity = f"{share:g}" if share else None
        if share:
            plan.result.notes.append(
                f"the share of parity is taken to be {share:g}%; sirf parity sets another"
            )


def _keep_old_catalog(container: Container, file: IO[bytes], plan: Plan) -> Entry | None:
    """It may be the only trace of something that a person can still make out."""
    key, now = f"salvage-{new_identifier()}", times.now()
    try:
        file.seek(0)
        hashing = digests.hash_stream(file)
    except Damaged as error:
        plan.result.notes.append(f"the damaged catalog could not be kept: {error}")
        return None
    entry = Entry(
        version_id=key,
        logical_id=key,
        name=f"damaged {container.magic.catalog_key}",
        role="salvage",
        created=now,
        checked=now,
        checked_in=container.next_commit,
        size=hashing.size,
        digests=hashing.digests,
    )

    def send() -> None:
        file.seek(0)
        LooseSink(container.store).put(entry, file)

    retry(send)
    plan.entries.put(entry)
    return entry
