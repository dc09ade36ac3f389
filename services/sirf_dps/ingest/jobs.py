"""A transfer on its way from ``/transfer`` to its report, as it lies in ``ingest/ID/``.

A process may die between any two changes here, and the folder then says how to go on:

- With no SIP and no verdict, nothing was taken or all is done, and the folder is dropped.
- With the SIP and no verdict, the SIP is judged, unless the container already has its AIP.
- With a verdict, what is still in the folder is moved to the user's home. Since the reports are
  moved and not copied, each arrives once, even if the user deletes it at once.
"""

from __future__ import annotations

import os
import uuid
from pathlib import Path

import msgspec

from sirf_dps import durable
from sirf_dps.holdings import Form
from sirf_dps.homes import Homes, Report, Verdict
from sirf_dps.text import now, readable

_LONGEST_NAME = 255


class Transfer(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    name: str
    user: str
    received: str
    place: int
    """Its place in the queue, which no clock decides."""


class Job:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sip, self.scratch = folder / "sip", folder / "scratch"
        self._transfer, self._verdict = folder / "transfer.json", folder / "verdict.json"

    @classmethod
    def take(cls, homes: Homes, user: str, upload: Path, place: int) -> Job:
        """Move a finished upload out of its user's reach."""
        name = readable(upload.name).encode()[:_LONGEST_NAME].decode(errors="ignore")
        transfer = Transfer(id=str(uuid.uuid4()), name=name, user=user, received=now(), place=place)
        job = cls(homes.private("ingest") / transfer.id)
        try:
            durable.write(job._transfer, msgspec.json.encode(transfer))
            durable.move(upload, job.sip)
        except OSError:
            if job.is_empty:
                durable.remove(job.folder)
            raise
        return job

    def transfer(self) -> Transfer:
        return msgspec.json.decode(self._transfer.read_bytes(), type=Transfer)

    @property
    def is_decided(self) -> bool:
        return self._verdict.exists()

    @property
    def is_empty(self) -> bool:
        return not (self.is_decided or self.sip.exists())

    @property
    def is_open(self) -> bool:
        return not (self.is_decided or self.is_empty)

    def decide(self, report: Report, texts: dict[Form, bytes]) -> None:
        """After this the verdict stands. An AIP must be durable before it."""
        for form, text in texts.items():
            durable.write(self.folder / f"report.{form}", text)
        durable.write(self._verdict, msgspec.json.encode(report))

    def deliver(self, homes: Homes) -> None:
        """Hand over the reports, and a rejected SIP. The XML comes last, as clients wait for it."""
        report = msgspec.json.decode(self._verdict.read_bytes(), type=Report)
        homes.note(report)
        moves = {self.folder / f"report.{f}": homes.path(report, f) for f in (Form.HTML, Form.XML)}
        if report.verdict is Verdict.REJECTED:
            beside = homes.path(report, Form.XML).parent
            moves = {self.sip: beside / report.transfer_id / report.transfer, **moves}
        for source, target in moves.items():
            if source.exists():
                os.utime(source)  # its time in the home runs from now
                durable.move(source, target)
        durable.remove(self.sip)
        durable.sync(self.folder)  # or a power cut might leave the SIP without its verdict
        durable.remove(self.folder)
