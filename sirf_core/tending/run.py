"""A whole run: each collection's turn, and then the report, the metrics and the notification."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from sirf_core.aid import tended
from sirf_core.config.reading import read_config
from sirf_core.config.tables import perhaps
from sirf_core.config.values import Collection, Config
from sirf_core.container.versions import as_list
from sirf_core.errors import Conflict, Damaged, Refused, SirfError
from sirf_core.execution.progress import OnProgress
from sirf_core.model import times
from sirf_core.tending import notifying
from sirf_core.tending.metrics import write_metrics
from sirf_core.tending.outcome import Step, TendResult, Trouble
from sirf_core.tending.records import Journal, LogFile
from sirf_core.tending.report import write_tend_report
from sirf_core.tending.round import Round, as_finding


def tend(
    collections: Sequence[str] | str = (),
    *,
    dry_run: bool = False,
    on_step: Callable[[Step], object] | None = None,
    progress: OnProgress | None = None,
) -> TendResult:
    """Bring the copies of the configured collections up to date, check them, and repair them
    from each other. Then report and notify as configured.

    Nothing is removed, and a copy that has vanished is not made anew. Only a mistake in the
    configuration raises: other trouble is a finding, and stops only the copy that has it. A
    collection on which another run is at work is left to that. ``dry_run`` writes to no
    container, and tells nobody.
    """
    config = read_config()
    run = _Run(config, chosen(config, as_list(collections)), dry_run, on_step, progress)
    with ExitStack() as stack:
        logging.getLogger("sirf").addHandler(run.log)
        stack.callback(logging.getLogger("sirf").removeHandler, run.log)
        run.take_turns(stack)
        if not dry_run:
            run.account()
    return run.result


def chosen(config: Config, wanted: Sequence[str]) -> list[Collection]:
    if not config.collections:
        what = "names no collection" if os.path.exists(config.path) else "does not exist"
        raise Refused(f"the configuration {config.path} {what}; sirf tend --help shows an example")
    for name in wanted:
        if name not in config.collections:
            advice = perhaps(name, config.collections)
            raise Refused(f"{config.path} has no collection {name}; {advice}")
    return [config.collections[name] for name in dict.fromkeys(wanted or config.collections)]


class _Run:
    def __init__(
        self,
        config: Config,
        collections: list[Collection],
        dry_run: bool,
        on_step: Callable[[Step], object] | None,
        progress: OnProgress | None,
    ) -> None:
        self._config, self._collections = config, collections
        self._on_step, self._progress = on_step, progress
        self._names = ", ".join(collection.name for collection in collections)
        self._journals: dict[str, Journal] = {}
        self._successes: dict[str, float | None] = {}
        """As they were before this run, which may yet fail after it has been counted."""
        self.result = TendResult(started=times.now(), dry_run=dry_run)
        self.log = LogFile(None if dry_run else config.tend.log)

    def take_turns(self, locks: ExitStack) -> None:
        result = self.result
        self.log.write([f"started on {self._names}"])
        for collection in self._collections:
            with self._failing(collection.name, collection.name):
                if not result.dry_run:
                    locks.enter_context(tended.alone(collection.name))
                journal = self._begin(collection.name)
                turn = Round(
                    collection,
                    journal,
                    self._places_beside(collection.name),
                    dry_run=result.dry_run,
                    on_step=self._step,
                    progress=self._progress,
                )
                result.findings += turn.run()
                result.incidents += turn.incidents
                result.notes += dict.fromkeys(turn.notes)
                result.collections += filter(None, [turn.status])
        self._channels = notifying.Channels(self._config.tend)
        result.findings += self._channels.broken

    def _begin(self, name: str) -> Journal:
        result, past = self.result, []
        try:
            memory = tended.recall(name)
        except Damaged as error:
            memory = tended.Memory()
            past.append(("mended", f"{error}, and was started again"))
        if memory.running_since:
            detail = f"the run of {memory.running_since} was cut off; this one took up its work"
            past.append(("interrupted", detail))
        journal = Journal(name, memory, self.log, is_kept=not result.dry_run)
        found = [Trouble(name, None, status, detail, name) for status, detail in past]
        if not result.dry_run:
            result.incidents += (Trouble(name, None, "earlier", t, name) for t in memory.untold)
            result.incidents += found
        journal.keep_untold(found)
        memory.running_since, self._journals[name] = result.started, journal
        journal.save()
        return journal

    def _memories(self) -> dict[str, tended.Memory]:
        found = {}
        for name in self._config.collections:
            with suppress(SirfError):
                journal = self._journals.get(name)
                found[name] = journal.memory if journal else tended.recall(name)
        return found

    def _places_beside(self, name: str) -> dict[str, str]:
        return {
            seen.place: named.name
            for other, memory in self._memories().items()
            for named in self._config.collections[other].locations
            if other != name and (seen := memory.seen.get(named.name))
        }

    def _step(self, step: Step) -> None:
        self.result.steps.append(step)
        self.log.write([step])
        if self._on_step:
            self._on_step(step)

    def account(self) -> None:
        """Each of these is tried, whichever others fail."""
        result, settings = self.result, self._config.tend
        for name, journal in self._journals.items():
            if journal.error:
                result.findings.append(Trouble(name, None, "failed", str(journal.error), name))
        if self.log.error:
            result.findings.append(Trouble("tend.log", None, "failed", str(self.log.error)))
        with self._failing("tend.reports"):
            result.report = write_tend_report(settings.reports, result, self._names)
        self._count()
        told_of = len(result.findings)
        is_told = self._notify()
        if settings.ping and not result.findings:
            with self._failing(settings.ping.key):
                notifying.ping(settings.ping)
            if result.findings:
                is_told = self._notify()
        if result.findings[told_of:]:
            self._count()
        everything = [*result.incidents, *result.findings]
        for name, journal in self._journals.items():
            journal.memory.untold, journal.memory.running_since = [], None
            if not is_told:
                journal.keep_untold([t for t in everything if t.collection == name])
            journal.save()
        self.log.write([*everything, f"ended with exit code {result.exit_code}: {result.verdict}"])

    def _notify(self) -> bool:
        """Say whether all that a person should know has gone out."""
        result = self.result
        if not (self._channels.are_wanted and (result.findings or result.incidents)):
            return True
        reached, failures = self._channels.send(notifying.message_of(result, self._names))
        result.findings += failures
        return bool(reached)

    def _count(self) -> None:
        result = self.result
        for name, journal in self._journals.items():
            memory = journal.memory
            memory.findings = sum(f.collection in (name, None) for f in result.findings)
            mine = (incident for incident in result.incidents if incident.collection == name)
            memory.mended = sum(incident.status == "mended" for incident in mine)
            memory.last_run = time.time()
            earlier = self._successes.setdefault(name, memory.last_success)
            memory.last_success = earlier if memory.findings else memory.last_run
        if (path := self._config.tend.metrics) and self._journals:
            with self._failing("tend.metrics"):
                write_metrics(path, self._memories())

    @contextmanager
    def _failing(self, name: str, collection: str | None = None) -> Iterator[None]:
        try:
            yield
        except SirfError as error:
            status = "unchecked" if isinstance(error, Conflict) else as_finding(error).status
            trouble = Trouble(name, None, status, str(error), collection)
            if trouble not in self.result.findings:
                self.result.findings.append(trouble)
