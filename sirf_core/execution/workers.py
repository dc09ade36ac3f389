"""Running batches of work: in line, or on any ``concurrent.futures.Executor``."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

from msgspec import Struct

from sirf_core.container.cold import Archived, Cold
from sirf_core.container.container import Container
from sirf_core.errors import NotFound, Refused, SirfError, Unreachable
from sirf_core.execution.progress import Meter
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem
from sirf_core.store import Store

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

T = TypeVar("T")
R = TypeVar("R")

_BATCH_BYTES = 32 << 20
_BATCH_OBJECTS = 500
_ENTRIES_UNDER_WAY = 30_000
# Below this size Python's own work outweighs hashing and copying, which threads cannot share.
_PROCESSES_BELOW = 256 << 10
_PROCESSES_FROM = 1000


class Outcome(Struct, kw_only=True):
    """What a batch came to. With ``error`` it broke off, and the job must stop."""

    entries: list[Entry] = []
    findings: list[Finding] = []
    bad_replicas: list[Finding] = []
    """Damage that was met in one replica, while another may have served."""
    offline: dict[str, Cold] = {}
    """By version identifier, what must be restored before it can be read."""
    error: SirfError | None = None

    def fail(self, entry: Entry, problem: Problem) -> None:
        self.findings.append(problem.finding(entry))
        if isinstance(problem, Archived):
            self.offline[entry.version_id] = problem.cold


class Workers:
    def __init__(
        self,
        containers: Sequence[Container],
        objects: int,
        size: int,
        *,
        jobs: int | None = None,
        executor: Executor | None = None,
        processes: bool = True,
    ) -> None:
        """Choose how to run a job of this many objects and bytes on these containers."""
        if jobs is not None and jobs < 1:
            raise Refused("the number of jobs must be at least 1")
        if executor is not None:
            require_shareable(container.store for container in containers)
        self._landmarks = [(c.store, c.landmark) for c in containers] if executor else []
        named = (container.store.named for container in containers)
        jobs = jobs or min((place.jobs for place in named if place and place.jobs), default=None)
        self._encrypted = [c.store for c in containers if c.store.age_layer]
        abilities = [container.store.capabilities for container in containers]
        remote = [ability.streams for ability in abilities if not ability.local]
        self.width = jobs or min(remote or [ability.streams for ability in abilities] or [1])
        self._executor, self._ours = executor, executor is None
        self._elsewhere = executor is not None
        self._meters: list[Meter] = []
        self._running: dict[Future[Any], Any] = {}
        if any(ability.sequential for ability in abilities) or 1 in remote:
            self.width = 1
        elif executor is not None:
            self.width = jobs or 32
        elif self.width > 1 and objects > 1:
            small = objects >= _PROCESSES_FROM and size < objects * _PROCESSES_BELOW
            travel = all(ability.travels for ability in abilities)
            self._elsewhere = processes and small and travel and not remote and _can_fork()
            self._executor = (_process_pool if self._elsewhere else _thread_pool)(self.width)
        self._most = max(1, min(_BATCH_OBJECTS, objects // (4 * self.width)))
        if remote and self.width > 1:
            self._most = min(self._most, 16)

    def batches(self, items: Iterable[T], size: Callable[[T], int | None]) -> Iterator[list[T]]:
        """Group items, in order, into batches that are worth a hand-over but soon done."""
        return grouped(items, size, self._most, _BATCH_BYTES)

    def map(
        self,
        work: Callable[[list[T], Meter], R],
        batches: Iterable[list[T]],
        meter: Meter,
        size: Callable[[T], int | None],
        entries: Callable[[list[T]], int] = len,
    ) -> Iterator[tuple[list[T], R]]:
        """Yield each batch with its result as it is done, taking new batches only as needed.

        ``entries`` counts those that a batch keeps in memory.
        """
        self._meters.append(meter)
        done = self._spread(work, batches, meter, entries) if self._executor else None
        for batch, result in done or ((batch, work(batch, meter)) for batch in batches):
            counted = sum(size(item) or 0 for item in batch) if self._elsewhere else 0
            meter.advance(counted, len(batch))
            yield batch, result

    def _spread(
        self,
        work: Callable[[list[T], Meter], R],
        batches: Iterable[list[T]],
        meter: Meter,
        entries: Callable[[list[T]], int],
    ) -> Iterator[tuple[list[T], R]]:
        from concurrent.futures import FIRST_COMPLETED, wait

        assert self._executor is not None
        waiting, mine = iter(batches), dict[Any, int]()
        task = partial(_if_same_containers, self._landmarks, work) if self._landmarks else work
        noting = partial(_with_notes, self._encrypted if self._elsewhere else [], task)

        def has_room() -> bool:
            return len(mine) <= 2 * self.width and sum(mine.values()) < _ENTRIES_UNDER_WAY

        while True:
            while has_room() and (batch := next(waiting, None)):
                with self._losing_workers():
                    future = self._executor.submit(noting, batch, meter)
                self._running[future] = batch
                mine[future] = entries(batch)
            if not mine:
                return
            for future in wait(mine, return_when=FIRST_COMPLETED).done:
                del mine[future]
                with self._losing_workers():
                    result, notes = future.result()
                for store, its_notes in zip(self._encrypted, notes, strict=False):
                    assert store.age_layer
                    store.age_layer.add_notes(its_notes)
                yield self._running.pop(future), result

    @contextmanager
    def _losing_workers(self) -> Iterator[None]:
        from concurrent.futures import BrokenExecutor

        try:
            yield
        except Exception as error:
            # Someone else's executor fails in ways of its own, such as by losing its scheduler.
            if self._ours and not isinstance(error, BrokenExecutor):
                raise
            why = error if isinstance(error, SirfError) else f"{type(error).__name__} {error}"
            raise Unreachable(f"a worker failed: {why}; run the command again") from error

    def stop(self) -> None:
        """Give up the running batches, and return once none of ours can still write."""
        for meter in self._meters:
            meter.stopped = True
        self._meters.clear()
        running = [future for future in self._running if not future.cancel()]
        self._running.clear()
        if running and self._ours:
            from concurrent.futures import wait

            wait(running)
        if not self._ours:  # it may be why the job stopped, so the last steps are taken here
            self._executor, self._elsewhere = None, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        if self._ours and self._executor is not None:
            self._executor.shutdown()


def require_shareable(stores: Iterable[Store]) -> None:
    for store in stores:
        if store.capabilities.sequential:
            raise Refused(f"{store.location} takes one stream at a time; drop --scheduler")
        if not store.capabilities.travels:
            raise Refused("a bandwidth limit does not reach other machines; drop --scheduler")


def _with_notes(
    stores: list[Store], work: Callable[[list[T], Meter], R], batch: list[T], meter: Meter
) -> tuple[R, list[Sequence[Any]]]:
    """Only the process that encrypts an object knows the digest of its ciphertext."""
    return work(batch, meter), [s.age_layer.take_notes() for s in stores if s.age_layer]


def _if_same_containers(
    landmarks: list[tuple[Store, str]],
    work: Callable[[list[T], Meter], R],
    batch: list[T],
    meter: Meter,
) -> R:
    """Under another account, or on another disk, the same location is another place."""
    for store, key in landmarks:
        try:
            store.stat(key)
        except NotFound:
            raise Unreachable(
                f"on {os.uname().nodename}, {store.location} is not the same container; check that "
                "worker's account and mounts"
            ) from None
    return work(batch, meter)


def grouped(
    items: Iterable[T], size: Callable[[T], int | None], most: int, most_bytes: int
) -> Iterator[list[T]]:
    batch: list[T] = []
    total = 0
    for item in items:
        total += (weight := size(item) or 0)
        if batch and (len(batch) >= most or total > most_bytes):
            yield batch
            batch, total = [], weight
        batch.append(item)
    if batch:
        yield batch


class Checkpoints:
    """Says when a long job should commit what it has, so that little is ever done twice."""

    def __init__(self, store: Store, *, slowing: bool = False) -> None:
        """``slowing`` doubles the interval each time, for work that is cheap to do again."""
        # Every commit to tape stores the whole index again.
        default = 900 if store.capabilities.sequential else 60
        try:
            self._every = float(os.environ.get("SIRF_CHECKPOINT") or default)
        except ValueError:
            raise Refused("SIRF_CHECKPOINT must be a number of seconds") from None
        is_default = not os.environ.get("SIRF_CHECKPOINT")
        self._at_most = 3600 if slowing and is_default else self._every
        self._last = time.monotonic()

    def due(self) -> bool:
        return time.monotonic() - self._last >= self._every

    def made(self) -> None:
        self._every = min(2 * self._every, self._at_most)
        self._last = time.monotonic()


def _can_fork() -> bool:
    # A child would inherit any lock that another thread holds, and no thread to release it.
    return sys.platform == "linux" and threading.active_count() == 1


def _thread_pool(width: int) -> Executor:
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(width)


def _process_pool(width: int) -> Executor:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    if multiprocessing.current_process().daemon:  # which may have no children
        return _thread_pool(width)
    sys.stdout.flush()
    return ProcessPoolExecutor(width, multiprocessing.get_context("fork"), _start_worker)


def _start_worker() -> None:
    """Leave signals to the parent, and end with it: a worker shares its lock on the store."""
    import multiprocessing

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()
