"""Restoring from one tape of a set, or from a whole library."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.aid.rows import Copy, place_of
from sirf_core.aid.search import tests_for
from sirf_core.container.container import Container, name_of
from sirf_core.container.versions import as_name
from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.fixity.health import tell_aid, tell_verdict, trouble_is_a_warning
from sirf_core.fixity.visits import reading
from sirf_core.model.entry import Entry
from sirf_core.results import Finding
from sirf_core.store import Store
from sirf_core.transfer.gathering import Gathering, tapes_of
from sirf_core.transfer.library import tracked_in
from sirf_core.transfer.request import Request
from sirf_core.transfer.restoring import GetResult
from sirf_core.transfer.shelf import Shelf, history_on
from sirf_core.units import count, some_of

_COMPLETE = "the restore is complete, unless the set goes on after tape {}"


def from_one_of_a_set(container: Container, request: Request, result: GetResult) -> None:
    """Restore what this tape has, and say which tapes have the rest."""
    job, span = Gathering(container.store, request, result), container.description.storage.span
    assert span is not None
    shelf, others = job.shelf(container.description.collection_id), list[Copy]()
    with trouble_is_a_warning(), open_aid() as aid:
        others = [c for c in aid.copies(span_set=span.set_id) if c.place != place_of(container)]
        shelf.ask_aid(aid, aid.sets_of(container.description.collection_id))
    try:
        job.visit(container, alone=True)
    except NotFound as error:
        job.conclude(others)
        if not result.cartridges:
            raise
        labels = some_of([pull.label for pull in result.cartridges])
        raise type(error)(f"{container.name} does not have that; it is on {labels}") from error
    tell_aid(container)  # so that no damaged copy is proposed
    job.conclude(others)
    if not others and not any(e.key.startswith("history/") for e in container.contents):
        detail = "it is one tape of a set, and nothing tells what the others hold; track them"
        result.findings.append(Finding(container.name, None, "unchecked", detail))
    elif not result.exit_code:
        last = max([container.description.span_number or 1, *(c.span_number or 1 for c in others)])
        result.notes.append(_COMPLETE.format(last))


def is_superseded(container: Container, entry: Entry) -> bool:
    """Say whether the finding aid knows a later version on another tape of a container's set."""
    span, shelf = container.description.storage.span, Shelf(container.store, [entry.name], None)
    with trouble_is_a_warning(), open_aid() as aid:
        shelf.ask_aid(aid, aid.copies(span_set=span.set_id) if span else [])
    return any(e.name == entry.name and e.version > entry.version for e in shelf.chosen)


def from_a_library(store: Store, library: Mapping[str, Store], request: Request) -> GetResult:
    """Load the fewest of the tracked cartridges, and all the others."""
    if request.composite:
        raise Refused("a composite is restored from one cartridge; name that, or drop --composite")
    result = GetResult()
    job, unvisited = Gathering(store, request, result), dict(library)
    with open_aid() as aid:
        tracked = tracked_in(aid, library)
        present = {copy.collection_id for copy in tracked.values()}
        for collection in sorted(present | _on_the_shelf(aid, request.names)):
            job.shelf(collection).ask_aid(aid, tapes := tapes_of(aid, collection))
            job.last_tape = max([job.last_tape, *(copy.span_number or 0 for copy in tapes)])
    if request.moment:
        _learn_the_past(job, library, tracked, request.moment)
    # Any cartridge that is not tracked may hold more, or a later version.
    while name := job.next_of({n: c for n, c in tracked.items() if n in unvisited}) or next(
        (n for n in unvisited if n not in tracked), None
    ):
        with unvisited.pop(name) as tape:
            try:
                with reading(tape, result.findings, plain=True) as container:
                    container.require_bytes()
                    job.visit(container, alone=False)
            except NotFound:  # it is blank
                pass
            except (Damaged, Refused) as error:
                result.findings.append(Finding(name, None, "unchecked", str(error)))
                if name in tracked:
                    tell_verdict(tracked[name].place, result.findings[-1:], replace=False)
    job.name_conflicts()
    job.conclude([], trusting=False)
    spared = ""
    if unvisited:
        spared = (
            f"{count(len(unvisited), 'tracked cartridge')} stayed in the slots, on the finding "
            "aid's word; run sirf track on any that was written since it was last seen here"
        )
        result.notes.append(spared)
    if job.last_tape and not result.exit_code:
        result.notes.append(_COMPLETE.format(job.last_tape))
    unmatched = job.unmatched()
    if not job.has_found_something:
        what = f" named {unmatched[0]}" if unmatched else ""
        if not result.findings:
            nothing = f"the library at {name_of(store)} holds nothing{what}"
            raise NotFound(f"{nothing}; {spared}" if spared else nothing)
    for text in unmatched:
        result.findings.append(Finding(text, None, "failed", "no cartridge holds such a name"))
    return result


def _learn_the_past(
    job: Gathering, library: Mapping[str, Store], tracked: Mapping[str, Copy], moment: str
) -> None:
    """Only the tape that was written last has all the history, so the tree must come from that."""
    with open_aid() as aid:
        ranked = sorted(tracked, key=lambda name: history_on(aid, tracked[name]))
    newest = {tracked[name].collection_id: name for name in ranked}
    for name in (*newest.values(), *(name for name in library if name not in tracked)):
        # What is wrong with a cartridge is reported when it is loaded for its files.
        with (
            library[name] as tape,
            suppress(NotFound, Damaged, Refused),
            reading(tape, [], plain=True) as container,
        ):
            job.shelf(container.description.collection_id).go_back(container, moment)
    job.require_history(moment)


def _on_the_shelf(aid: FindingAid, wanted: Sequence[str]) -> set[str]:
    """Return the collections of any tracked tapes that may have these names."""
    tests = [test for text in wanted for test in tests_for(as_name(text), "name")]
    groups = (tests[start : start + 100] for start in range(0, len(tests), 100))
    holders = {copy_id for some in groups for copy_id, _ in aid.search([some])}
    return {copy.collection_id for copy in aid.copies() if copy.volume and copy.id in holders}
