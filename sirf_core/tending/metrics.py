"""The file for Prometheus's text-file collector.

It tells of every configured collection, whichever were tended, so runs do not undo each other.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime

from sirf_core.aid import tended
from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.durability import replace_file
from sirf_core.errors import SirfError
from sirf_core.model import names

_HELP = {
    "tend_last_run_timestamp_seconds": "When the last run ended.",
    "tend_last_success_timestamp_seconds": "When the last run without findings ended.",
    "tend_findings": "Findings of the last run that need a person.",
    "tend_mended": "Damage that the last run mended.",
    "copy_files": "Versions of files in a copy.",
    "copy_bytes": "Their size.",
    "copy_damaged_files": "Files that are known to be damaged.",
    "copy_missing_files": "Files that are known to be missing.",
    "copy_overdue_files": "Files whose check is overdue.",
    "copy_oldest_check_timestamp_seconds": "When the file that has waited longest was checked.",
}
_Sample = tuple[str, str, float]


def write_metrics(path: str, memories: Mapping[str, tended.Memory]) -> None:
    samples = [sample for name, memory in memories.items() for sample in _of_runs(name, memory)]
    with suppress(SirfError), open_aid() as aid:  # whose failing is a finding already
        for name, memory in memories.items():
            samples += _of_copies(aid, name, memory)
    lines: list[str] = []
    for metric, text in _HELP.items():
        lines += (f"# HELP sirf_{metric} {text}", f"# TYPE sirf_{metric} gauge")
        lines += (
            f"sirf_{m}{{{labels}}} {value:.0f}" for m, labels, value in samples if m == metric
        )
    replace_file(path, "\n".join([*lines, ""]).encode())


def _of_runs(name: str, memory: tended.Memory) -> Iterator[_Sample]:
    labels = f'collection="{name}"'  # a configured name has nothing that would need escaping
    yield "tend_last_run_timestamp_seconds", labels, memory.last_run or 0
    yield "tend_last_success_timestamp_seconds", labels, memory.last_success or 0
    yield "tend_findings", labels, memory.findings
    yield "tend_mended", labels, memory.mended


def _of_copies(aid: FindingAid, name: str, memory: tended.Memory) -> Iterator[_Sample]:
    for location, seen in memory.seen.items():
        if not (row := aid.copy_at(names.to_bytes(seen.place))):
            continue
        tapes = aid.copies(span_set=row.span_set, reformatted=0) if row.span_set else [row]
        totals = list(map(aid.status.totals, tapes))
        labels = f'collection="{name}",location="{location}"'
        yield "copy_files", labels, sum(t.objects for t in totals)
        yield "copy_bytes", labels, sum(t.bytes for t in totals)
        yield "copy_damaged_files", labels, sum(t.damaged for t in totals)
        yield "copy_missing_files", labels, sum(t.missing for t in totals)
        yield "copy_overdue_files", labels, sum(t.overdue for t in totals)
        if oldest := min((t.oldest_check or "" for t in totals), default=""):
            moment = datetime.fromisoformat(oldest).timestamp()
            yield "copy_oldest_check_timestamp_seconds", labels, moment
