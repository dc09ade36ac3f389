"""What long transfers share: sinks, tape order, and committing whatever is done."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from sirf_core.container.entry_map import EntryMap
from sirf_core.container.sinks import LooseSink, Sink
from sirf_core.errors import Full, SirfError
from sirf_core.execution.workers import Checkpoints, Outcome, Workers, grouped
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.store import Store
from sirf_core.store.retry import retry
from sirf_core.units import count

if TYPE_CHECKING:
    from sirf_core.container.writer import Writer

T = TypeVar("T")
R = TypeVar("R", bound=Outcome)

PACK_BELOW = 1 << 20
_PACK_BYTES = 64 << 20
_PACK_MEMBERS = 10_000
_WORTH_PACKING = 200


def size_of(entry: Entry) -> int | None:
    return entry.size


def packable(entry: Entry) -> bool:
    return entry.role == "content" and entry.size is not None and entry.size < PACK_BELOW


def batched(
    workers: Workers, items: Iterable[T], entry_of: Callable[[T], Entry], *, pack: bool
) -> Iterator[list[T]]:
    """Group items in order. With ``pack``, a batch is about one pack's worth."""
    if pack:
        return grouped(items, lambda item: entry_of(item).size, _PACK_MEMBERS, _PACK_BYTES)
    return workers.batches(items, lambda item: entry_of(item).size)


def store_each(
    store: Store,
    items: Iterable[T],
    entry_of: Callable[[T], Entry],
    send: Callable[[Sink, T], None],
    outcome: Outcome,
    *,
    pack: bool,
) -> None:
    """Send each item to the sink it belongs in, and note in ``outcome`` how that went."""
    items = list(items)
    loose: Sink = LooseSink(store)
    packed = loose
    if pack and sum(packable(entry_of(item)) for item in items) > 1:
        from sirf_core.container.packs import PackSink

        packed = PackSink(store)
    try:
        for item in items:
            sink = packed if pack and packable(entry_of(item)) else loose
            try:
                retry(lambda: send(sink, item))  # noqa: B023
            except Problem as problem:
                outcome.fail(entry_of(item), problem)
        if packed is not loose:
            outcome.entries += packed.finish()
    except SirfError as error:
        outcome.error = error
    outcome.entries += loose.finish()


def run(
    store: Store,
    workers: Workers,
    outcomes: Iterable[R],
    take: Callable[[R], None],
    commit: Callable[[bool], None] | None,
) -> None:
    """Take each outcome, and commit at checkpoints. If the job breaks off, commit what is done.

    A full medium ends the job quietly: the caller sees what is left over, and makes the last
    commit as usual. ``commit`` is None for work that must be committed whole or not at all.
    """
    checkpoints = Checkpoints(store)
    try:
        for outcome in outcomes:
            take(outcome)
            if outcome.error:
                raise outcome.error
            if commit and checkpoints.due():
                commit(True)
                checkpoints.made()
    except Full:
        workers.stop()
    except (SirfError, KeyboardInterrupt):
        workers.stop()
        if commit:
            with suppress(SirfError):
                commit(True)
        raise


def commit_what_fits(
    writer: Writer, entries: EntryMap, commit: Callable[[EntryMap], None]
) -> EntryMap:
    """Commit newly stored entries, and return them.

    If something else has filled the disk meanwhile, the newest objects are given up until there
    is room to record the rest.
    """
    while True:
        try:
            commit(entries)
            return entries
        except Full:
            if writer.failed or not entries or not writer.store.capabilities.erases:
                raise
        from sirf_core.container.erasure import take_back

        keys = list(dict.fromkeys(entry.key for entry in entries))
        kept = set(keys[: len(keys) // 2])
        take_back(writer, (entry for entry in entries if entry.key not in kept))
        entries = EntryMap(entry for entry in entries if entry.key in kept)


def packing_advice(store: Store, small_objects: int) -> list[str]:
    abilities = store.capabilities
    if small_objects < _WORTH_PACKING or (abilities.local and not abilities.sequential):
        return []
    return [
        f"{count(small_objects, 'small file')} went one to an object; on this store --pack is "
        "much faster for such files"
    ]
