"""The checks of one SIP, in their order."""

from __future__ import annotations

import threading
from datetime import datetime
from pathlib import Path

from sirf_core.units import count, format_size
from sirf_dps.holdings import METS, SIGNATURE
from sirf_dps.ingest import fixity, signature, structure
from sirf_dps.ingest.findings import Fault, Findings, Step
from sirf_dps.ingest.mets import Listed, Mets
from sirf_dps.ingest.package import Package
from sirf_dps.ingest.programs import Judgement, Programs
from sirf_dps.ingest.rules import Rules
from sirf_dps.ingest.schemas import Schemas
from sirf_dps.text import readable
from sirf_service.users import User


class Checks:
    """Each method notes in ``findings`` what it did. A fault of the SIP never raises."""

    def __init__(self, package: Package, findings: Findings, rules: Rules) -> None:
        self._package, self._findings, self._rules = package, findings, rules
        self._listed: list[Listed] | None = None
        self.is_update = False
        findings.has_mets, findings.has_signature = (n in package.files for n in (METS, SIGNATURE))
        findings.objects = {path: None for path in package.files if path not in (METS, SIGNATURE)}
        if not rules.virus_check:
            findings.skipped[Step.VIRUSES] = "the service has no virus checker"
        if not (rules.format_check or rules.jhove):
            findings.skipped[Step.FORMAT] = "the service has no format validator"
        size = f"{count(len(package.files), 'file')}, {format_size(package.size)}"
        findings.record(Step.UNPACKING, done=f"the archive lists {size}")

    def description(self, user: User, received: datetime, schemas: Schemas | None) -> None:
        """Check the signature, the contract and the METS document. No digital object is read."""
        findings = self._findings
        try:
            data = self._package.read(METS, self._rules.max_mets)
        except Fault as fault:
            findings.record(Step.STRUCTURE, [str(fault)])
            return
        try:
            signed = self._package.read(SIGNATURE, signature.LARGEST)
            done = signature.verify(signed, data, user.sip_certs, received)
            findings.record(Step.SIGNATURE, done=done)
        except Fault as fault:
            findings.record(Step.SIGNATURE, [str(fault)])
        try:
            mets = Mets(data)
        except Fault as fault:
            findings.record(Step.SCHEMA if schemas else Step.STRUCTURE, [str(fault)])
            return
        findings.objid, self.is_update = mets.objid, mets.is_update
        self._listed = mets.listed + mets.pointed
        self._contract(mets.contract, user)
        if schemas:
            self._schema(schemas, mets)
        else:
            findings.skipped[Step.SCHEMA] = "the service has no METS and PREMIS schemas"
        done = "required sections, references and dates were checked, but no other national rule"
        findings.record(Step.STRUCTURE, structure.faults(mets), done=done)

    def objects(self, scratch: Path, stop: threading.Event) -> None:
        """Check the digital objects. They are unpacked to ``scratch`` only for outside programs."""
        findings, rules = self._findings, self._rules
        if self._listed is None:
            return
        unpacks = findings.is_sound and bool(rules.virus_check or rules.format_check or rules.jhove)
        try:
            listed, faults = fixity.match(self._listed, self._package)
            findings.objects = {
                path: listed[path].identifier if path in listed else None
                for path in self._package.files
                if path not in (METS, SIGNATURE)
            }
            faults += fixity.check(self._package, listed, scratch if unpacks else None)
        except Fault as fault:
            findings.events = [e for e in findings.events if e.step is not Step.UNPACKING]
            findings.record(Step.UNPACKING, [str(fault)])
            return
        summed = sum(bool(item.checksums) for item in listed.values())
        done = f"every checksum of {count(summed, 'file')} holds; none is missing or unlisted"
        if bare := len(listed) - summed:
            findings.skipped[Step.FIXITY] = f"for {count(bare, 'file')}, METS gives no checksum"
        findings.record(Step.FIXITY, faults, done=done)
        programs = Programs(scratch, rules.check_time, stop)
        if findings.is_sound and rules.virus_check:
            self._note(Step.VIRUSES, programs.scan(rules.virus_check))
        if findings.is_sound and (rules.format_check or rules.jhove):
            self._formats(programs, listed)

    def _schema(self, schemas: Schemas, mets: Mets) -> None:
        faults, unchecked = schemas.check(mets)
        done = f"valid by {schemas.names}"
        if unchecked:
            which = readable(", ".join(unchecked))
            done += f", which do not cover the metadata in {which}"
            self._findings.skipped[Step.SCHEMA] = f"only for the metadata in {which}: no schema"
        self._findings.record(Step.SCHEMA, faults, done=done)

    def _contract(self, contract: str, user: User) -> None:
        findings = self._findings
        findings.contract, findings.holds_contract = contract, contract in user.contracts
        if findings.holds_contract:
            findings.record(Step.CONTRACT, done=f"{user.name} holds the contract {contract}")
        elif contract:
            findings.record(Step.CONTRACT, [f"{user.name} does not hold the contract {contract}"])
        else:
            findings.record(Step.CONTRACT, ["the mets element has no fi:CONTRACTID"])

    def _formats(self, programs: Programs, listed: dict[str, Listed]) -> None:
        rules, unjudged = self._rules, 0
        validators = ((programs.jhove, rules.jhove), (programs.validate, rules.format_check))
        for path, item in listed.items():
            asked = () if item.is_bit_level else validators
            judgements = [run(command, path, item) for run, command in asked if command]
            for judgement in filter(None, judgements):
                self._note(Step.FORMAT, judgement, path)
            unjudged += not any(judgements)
        if unjudged:
            self._findings.skipped[Step.FORMAT] = (
                f"for {unjudged:,} of {count(len(listed), 'file')}, no validator knows the format, "
                "or METS asks for bit-level preservation only"
            )

    def _note(self, step: Step, judgement: Judgement, path: str | None = None) -> None:
        software, faults, said = judgement
        self._findings.record(step, faults, done=said, software=software, path=path)
