"""The work folder, which holds what is not preserved: the users' homes, and work under way.

::

    homes/USER/transfer/        what the user is sending
    homes/USER/accepted/DATE/TRANSFER/TRANSFER-ID-ingest-report.xml and .html
    homes/USER/rejected/DATE/TRANSFER/      the same, with the SIP in the folder TRANSFER-ID
    homes/USER/disseminated/    DIPs
    reports/KEY/TRANSFER-ID.json            which reports one contract has of one OBJID
    NAME/                       what one part of the service keeps for itself: see ``private``

All of it is one file system, so a rename moves anything anywhere. Over SFTP a user can write only
in ``transfer``, but can delete anything in the four folders, at any moment.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from enum import StrEnum
from pathlib import Path

import msgspec

from sirf_dps import durable
from sirf_dps.holdings import Form, report_name


class Folder(StrEnum):
    TRANSFER = "transfer"
    ACCEPTED = "accepted"
    REJECTED = "rejected"
    DISSEMINATED = "disseminated"


class Verdict(StrEnum):
    ACCEPTED = "accepted"
    REJECTED = "rejected"


class Report(msgspec.Struct, frozen=True, kw_only=True):
    """Says where the report of one transfer lies."""

    transfer_id: str
    transfer: str
    """The SIP's file name, as text that XML can hold and that is short enough for a folder."""
    user: str
    verdict: Verdict
    date: str
    """UTC in whole seconds, like ``2026-03-17T09:12:05Z``."""
    contract: str | None = None
    """None unless the METS document names a contract that the user holds."""
    objid: str | None = None


class Homes:
    """Any number of threads may use it. A user's name must be one from the users file."""

    def __init__(self, work: Path) -> None:
        self.work = durable.make_folder(work.absolute())

    def home(self, user: str) -> Path:
        """Return a user's home, with its four folders made."""
        home = self.work / "homes" / user
        for folder in Folder:
            durable.make_folder(home / folder)
        return home

    def folder(self, user: str, folder: Folder) -> Path:
        return durable.make_folder(self.work / "homes" / user / folder)

    def users(self) -> list[str]:
        """Return everyone who has a home, whether or not they still have an account."""
        return sorted(path.name for path in self.private("homes").iterdir() if path.is_dir())

    def private(self, name: str) -> Path:
        """Return a folder that no user can reach. Ingest has ``ingest``, ``uploads``, ``keys``."""
        return durable.make_folder(self.work / name)

    def path(self, report: Report, form: Form) -> Path:
        """Return where a report's file belongs. Its user may have deleted it."""
        home = self.work / "homes" / report.user
        folder = home / report.verdict / report.date[:10] / report.transfer
        return folder / report_name(report.transfer_id, form)

    def note(self, report: Report) -> None:
        """Let ``reports`` find a report, if it has a contract and an OBJID. This may be redone."""
        if report.contract and report.objid:
            path = self._notes(report.contract, report.objid) / f"{report.transfer_id}.json"
            durable.write(path, msgspec.json.encode(report))

    def reports(self, contract: str, objid: str) -> list[Report]:
        """Return by date the reports of an OBJID that still lie in a home, of either verdict.

        Any text may be given. The accepted ones stay for ever in the container too, where
        ``holdings.versions`` finds them.
        """
        noted = self._noted(self._notes(contract, objid))
        found = (report for _, report in noted if self._is_there(report))
        return sorted(found, key=lambda report: (report.date, report.transfer_id))

    def forget_deleted(self) -> None:
        """Drop the notes of reports that are gone. Call it only from the thread that notes."""
        for folder in self.private("reports").iterdir():
            for path, report in self._noted(folder):
                if not self._is_there(report):
                    path.unlink()
            with suppress(OSError):  # which is how a folder says that it is not empty
                folder.rmdir()

    def _notes(self, contract: str, objid: str) -> Path:
        key = f"{contract}\0{objid}".encode(errors="surrogatepass")
        return self.work / "reports" / hashlib.sha256(key).hexdigest()

    def _noted(self, folder: Path) -> Iterator[tuple[Path, Report]]:
        with suppress(FileNotFoundError):
            for path in sorted(folder.glob("*.json")):
                with suppress(FileNotFoundError, msgspec.DecodeError):
                    yield path, msgspec.json.decode(path.read_bytes(), type=Report)

    def _is_there(self, report: Report) -> bool:
        return any(self.path(report, form).exists() for form in Form)
