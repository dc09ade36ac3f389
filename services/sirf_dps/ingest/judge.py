"""Giving one SIP its verdict, and storing it if that is to accept it."""

from __future__ import annotations

import threading
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime

from msgspec.structs import replace

from sirf_core.errors import Full
from sirf_core.units import format_size
from sirf_dps import durable, holdings
from sirf_dps.binding import BoundVault
from sirf_dps.holdings import METS, Aip, Form
from sirf_dps.homes import Report, Verdict
from sirf_dps.ingest.checks import Checks
from sirf_dps.ingest.findings import Fault, Findings, Postponed, Step
from sirf_dps.ingest.jobs import Job, Transfer
from sirf_dps.ingest.mets import Mets
from sirf_dps.ingest.package import SMALL, Package, Stream, open_package
from sirf_dps.ingest.report_html import html
from sirf_dps.ingest.report_premis import premis
from sirf_dps.ingest.rules import Rules
from sirf_dps.ingest.schemas import Schemas
from sirf_dps.ingest.turns import Turn
from sirf_service.users import Accounts


@dataclass(frozen=True)
class Judge:
    vault: BoundVault
    accounts: Accounts
    rules: Rules
    schemas: Schemas | None
    stop: threading.Event

    def decide(self, job: Job, turn: Turn) -> Aip | None:
        """Give a job its verdict, and return its AIP if it has one.

        If this raises, the SIP is kept and the call can be made again: it never stores a second
        AIP.
        """
        transfer, box = job.transfer(), self.vault.box()
        if aip := holdings.of_transfer(box, transfer.id):
            self.vault.note(aip)
            job.decide(_accepted(aip), {form: holdings.report(box, aip, form) for form in Form})
            return aip
        user = self.accounts.current().get(transfer.user)
        if user is None:
            raise Postponed(f"{transfer.user} no longer has an account")
        findings = Findings(transfer_id=transfer.id, transfer=transfer.name, user=user.name)
        done = f"{job.sip.stat().st_size:,} bytes were received"
        findings.record(Step.TRANSFER, done=done, time=transfer.received)
        durable.remove(job.scratch)
        with ExitStack() as stack:
            stack.callback(durable.remove, job.scratch)
            try:
                package = stack.enter_context(open_package(job.sip, self.rules, self.stop))
            except Fault as fault:
                findings.record(Step.UNPACKING, [str(fault)])
                findings.conclude()
                return self._reject(job, findings)
            checks = Checks(package, findings, self.rules)
            checks.description(user, datetime.fromisoformat(transfer.received), self.schemas)
            if findings.is_sound:
                turn.claim(findings.contract or "", findings.objid or "", self._may_be)
            checks.objects(job.scratch / "files", self.stop)
            durable.remove(job.scratch)  # the container may need the room
            findings.conclude()
            if not findings.is_sound:
                return self._reject(job, findings)
            aip, texts = self._store(package, transfer, findings, checks.is_update)
        self.vault.note(aip)
        job.decide(_accepted(aip), texts)
        return aip

    def _may_be(self, waiting: Turn, contract: str, objid: str) -> bool:
        """Say whether a SIP that waits may yet become an AIP of this contract and OBJID."""
        sender = self.accounts.current().get(waiting.transfer.user)
        if sender and contract not in sender.contracts:
            return False
        if waiting.package is None:
            try:
                with open_package(waiting.job.sip, self.rules, self.stop) as package:
                    mets = Mets(package.read(METS, self.rules.max_mets))
                waiting.package = mets.contract, mets.objid
            except Fault:
                waiting.package = "", ""  # it will be rejected
            except Exception:  # its own turn tells of this trouble
                return True
        return waiting.package == (contract, objid)

    def _reject(self, job: Job, findings: Findings) -> Aip | None:
        report = Report(
            transfer_id=findings.transfer_id,
            transfer=findings.transfer,
            user=findings.user,
            verdict=Verdict.REJECTED,
            date=findings.events[-1].time,
            # Nobody can put a report among those of a contract that is not theirs.
            contract=findings.contract if findings.holds_contract else None,
            objid=findings.objid,
        )
        job.decide(report, _texts(findings))
        return None

    def _store(
        self, package: Package, transfer: Transfer, findings: Findings, is_update: bool
    ) -> tuple[Aip, dict[Form, bytes]]:
        box = self.vault.box()
        if (free := box.free_space()) is not None and free < package.size:
            raise Full(f"the container has {format_size(free)} free, which is too little")
        contract, objid = findings.contract or "", findings.objid or ""
        last = next(reversed(holdings.versions(box, contract, objid)), None)
        aip = Aip(
            id=str(uuid.uuid4()),
            contract=contract,
            objid=objid,
            number=holdings.next_number(box, contract, objid),
            previous=last.id if last else None,
            transfer_id=transfer.id,
            transfer=transfer.name,
            user=transfer.user,
            accepted="",  # known only when the files are in
            objects=len(findings.objects),
            size=package.size,
        )
        with box.commit() as commit:
            contents = ((path, _data(package, path)) for path in package.files)
            added = holdings.add_files(commit, aip, contents)
            findings.aip_id = aip.id
            findings.record(Step.CREATION, done=_lineage(aip, is_update))
            findings.record(Step.ACCESSION)
            aip, texts = replace(aip, accepted=findings.events[-1].time), _texts(findings)
            holdings.add_record(commit, aip, texts[Form.XML], texts[Form.HTML])
            self.vault.require_stored(added)
        return aip, texts


def _data(package: Package, path: str) -> bytes | Stream:
    """A store can be asked again with bytes, but not with a stream."""
    chunks = package.chunks(path)
    return b"".join(chunks) if package.files[path].size <= SMALL else Stream(chunks)


def _lineage(aip: Aip, is_update: bool) -> str:
    if aip.previous:
        why = "updates" if is_update else "is not marked as an update, but has the OBJID of"
        return f"this AIP {why} the AIP {aip.previous}, which is kept as it was"
    if aip.number > 1:
        return "the earlier AIPs with its OBJID have been removed"
    if is_update:
        return "the SIP is marked as an update, but this is the first AIP with its OBJID"
    return "this is the first AIP with its OBJID"


def _texts(findings: Findings) -> dict[Form, bytes]:
    return {Form.XML: premis(findings), Form.HTML: html(findings)}


def _accepted(aip: Aip) -> Report:
    return Report(
        transfer_id=aip.transfer_id,
        transfer=aip.transfer,
        user=aip.user,
        verdict=Verdict.ACCEPTED,
        date=aip.accepted,
        contract=aip.contract,
        objid=aip.objid,
    )
