"""RetrievePO (clause 5.3.4). Every byte is checked against its digest before the reply begins."""

from __future__ import annotations

from dataclasses import replace

from sirf_core import Finding
from sirf_core.errors import Offline, SirfError
from sirf_etsi import asic, digest_lists
from sirf_etsi.call import NOT_TRACED, Call
from sirf_etsi.holdings import UNREADABLE, Holding, Listing, Member, Origin
from sirf_etsi.logs import log
from sirf_etsi.profiles import ASIC_E, ASIC_ERS, DIGESTS, RECORD, RECORD_SPELLINGS
from sirf_etsi.protocol.messages import PO, Result, RetrievePO, RetrieveReply, Subject
from sirf_etsi.protocol.payloads import Blob
from sirf_etsi.protocol.results import Code, Failure, Major, wrong
from sirf_etsi.stamper import log_damage


def retrieve(call: Call, request: RetrievePO) -> RetrieveReply:
    """What cannot be given is named in the result, and the rest is given all the same."""
    with call.alone_with(request.poid):
        holding = call.find(request.poid)
        with call.tracing_refusal(holding, "dissemination"):
            subject, number = _subject(request, holding), holding.number_of(request.versions)
            found = _Found(call, holding, holding.listing(call.box, number), subject)
            objects = found.objects()
            if found.failure and not objects and not found.is_pending:
                raise found.failure
        detail = "; ".join([f"v{number}", subject, *found.lacks[:10]])
        outcome = "warning" if found.lacks else "success"
        is_traced = call.record(holding, "dissemination", detail, outcome)
    result = Result.lacking(found.lacks + [NOT_TRACED] * (not is_traced))
    if found.is_pending and not objects:
        result = replace(result, major=Major.PENDING)
    return RetrieveReply(result=result, objects=objects)


def _subject(request: RetrievePO, holding: Holding) -> Subject:
    subject, is_list = request.subject or Subject.EMBEDDED, holding.profile == DIGESTS
    if request.evidence_format and request.evidence_format not in RECORD_SPELLINGS:
        raise Failure(Code.UNKNOWN_EVIDENCE_FORMAT, f"evidence is given only as {RECORD}")
    formats = RECORD_SPELLINGS if is_list else (ASIC_ERS, ASIC_E)
    if request.po_format and request.po_format not in formats:
        raise Failure(Code.UNKNOWN_PO_FORMAT, f"the only POFormat is {formats[0]}")
    if is_list and subject is Subject.DATA:
        raise Failure(Code.NOT_SUPPORTED, "of a digest list only the evidence can be retrieved")
    if request.po_format and not is_list and subject is not Subject.EMBEDDED:
        raise wrong(f"an ASiC container goes only with {Subject.EMBEDDED}")
    return Subject.EVIDENCE if is_list else subject


class _Found:
    """The data and the records of some members, and what is missing of them."""

    def __init__(self, call: Call, holding: Holding, listing: Listing, subject: Subject) -> None:
        self._call, self._holding, self._subject = call, holding, subject
        members = listing.members
        self._members = [m for m in members if m.origin is Origin.CLIENT or subject != Subject.DATA]
        self._data: dict[str, Blob] = {}
        self._records: dict[str, bytes] = {}
        self.lacks: list[str] = []
        self.failure: Failure | None = None
        self.is_pending = False
        self._damaged_stamps: list[Finding] = []
        for gap in listing.gaps:
            self._lack(Code.INTERNAL_ERROR, gap)
        if subject is not Subject.DATA:
            self._find_records()
        for member in self._members:
            if subject is not Subject.EVIDENCE or member.origin is Origin.SERVICE:
                self._find_data(member)

    def _find_records(self) -> None:
        waiting = [member for member in self._members if self._awaits_stamp(member)]
        is_list = self._holding.profile == DIGESTS
        if waiting:
            self._call.stamper.await_round(self._holding if is_list else None)
            self._holding = self._call.find(self._holding.poid)
            waiting = [member for member in waiting if self._awaits_stamp(member)]
        if waiting and is_list and not digest_lists.takes_records(self._call.box):
            message = "the container takes no more files, so this list gets no evidence"
            self._lack(Code.INTERNAL_ERROR, message)
        elif waiting:
            self.is_pending = True
            self.lacks.append("the evidence has not been time-stamped yet; ask again later")
        for finding in {finding.name: finding for finding in self._damaged_stamps}.values():
            log_damage(finding)
        if self._damaged_stamps and self._records:
            self.lacks.append(
                "a time-stamp is damaged that may hold earlier evidence than this, or its "
                "renewal; tell the operator"
            )

    def _awaits_stamp(self, member: Member) -> bool:
        """Fetch a member's record, and say whether it has none yet."""
        box, record = self._call.box, None
        try:
            if self._holding.profile != DIGESTS:
                record = box.evidence(member.version_id, self._damaged_stamps)
            elif beside := self._holding.record_beside(member):
                record = b"".join(box.read(beside.version_id))
        except UNREADABLE as error:
            self._unreadable(f"the evidence for {member.label}", error)
            return False
        if record:
            self._records[member.version_id] = record
        return record is None

    def _find_data(self, member: Member) -> None:
        if stone := self._holding.entries[member.version_id].removed:
            self._lack(Code.UNKNOWN_POID, f"{member.label} was deleted on {stone.time}")
            return
        try:
            self._data[member.version_id] = self._call.spool.keep(
                self._call.box.read(member.version_id)
            )
        except UNREADABLE as error:
            self._unreadable(member.label, error)

    def _unreadable(self, what: str, error: SirfError) -> None:
        log.error("%s", error)
        how = "in cold storage" if isinstance(error, Offline) else "damaged or missing"
        self._lack(Code.INTERNAL_ERROR, f"{what} is {how}; tell the operator")

    def _lack(self, code: Code, message: str) -> None:
        self.lacks.append(message)
        if self.failure is None or code is Code.INTERNAL_ERROR:
            self.failure = Failure(code, message)

    def objects(self) -> tuple[PO, ...]:
        """An ASiC container must be complete, so without all its parts they come one by one."""
        is_complete = not (self.failure or self.is_pending)
        if self._subject is Subject.EMBEDDED and self._members and is_complete:
            items = (
                asic.Item(m, self._data[m.version_id], self._records[m.version_id])
                for m in self._members
            )
            data = asic.write_asic(self._call.spool, self._holding.poid, items)
            return (PO(data=data, format_id=ASIC_ERS, mime_type=asic.MEDIA_TYPE),)
        taken: set[str] = set()
        names = {m.version_id: _unique(m.label, m.version, taken) for m in self._members}
        given = [member for member in self._members if member.version_id in self._data]
        present = {names[member.version_id] for member in given}
        objects = [
            PO(
                data=self._data[member.version_id],
                format_id=member.format_id,
                mime_type=member.mime_type,
                pronom_id=member.pronom_id,
                id=names[member.version_id] if member.id or self._records else None,
                related=tuple(name for name in self._related(member, names) if name in present),
            )
            for member in given
        ]
        records = [
            PO(
                data=Blob.of(self._records[member.version_id]),
                format_id=RECORD,
                id=_unique(f"evidence.{names[member.version_id]}", member.version, taken),
                related=(names[member.version_id],) if member.version_id in self._data else (),
            )
            for member in self._members
            if member.version_id in self._records
        ]
        return (*objects, *records)

    def _related(self, member: Member, names: dict[str, str]) -> list[str]:
        """An ID means the newest object that had it when this one came."""
        if not member.related:
            return []
        came = int(member.version[1:])
        known = {m.label: names[m.version_id] for m in self._members if int(m.version[1:]) <= came}
        return [known[name] for name in member.related if name in known]


def _unique(name: str, version: str, taken: set[str]) -> str:
    """XML allows an ID once in a reply, but several versions may have used it."""
    while name in taken:
        name = f"{name}.{version}"
    taken.add(name)
    return name
