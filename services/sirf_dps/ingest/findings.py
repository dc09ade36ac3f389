"""What was done with one SIP and what came of it: all that its reports say."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

from sirf_dps.text import SOFTWARE, now, readable

_MOST_NOTES = 200


class Fault(Exception):
    """The SIP is wrong, and is rejected for it. No other exception ever rejects one."""


class Postponed(Exception):
    """No verdict can be given now, through no fault of the SIP."""


class Subject(Enum):
    """The kinds of object in annex A, by the type of their identifiers."""

    SIP = "preservation-sip-id"
    SIGNATURE = "preservation-signature-id"
    METS = "preservation-mets-id"
    OBJECT = "preservation-object-id"
    AIP = "preservation-aip-id"


class Step(Enum):
    """The events of annex A, in its words."""

    TRANSFER = "transfer", "Transfer of submission information package", Subject.SIP
    UNPACKING = "unpacking", "Unpacking of the submission information package", Subject.SIP
    VIRUSES = "virus check", "Virus check of submitted files", Subject.SIP
    SIGNATURE = (
        "validation",
        "Submission information package digital signature validation",
        Subject.SIGNATURE,
    )
    CONTRACT = "validation", "Validation of service contract properties", Subject.SIP
    SCHEMA = "validation", "METS schema validation", Subject.METS
    STRUCTURE = "validation", "Additional METS validation of required features", Subject.METS
    FIXITY = (
        "fixity check",
        "Fixity check of digital objects in submission information package",
        Subject.SIP,
    )
    FORMAT = "validation", "Digital object validation", Subject.OBJECT
    SUMMARY = "validation", "Validation compilation of submission information package", Subject.SIP
    CREATION = (
        "information package creation",
        "Creation of archival information package",
        Subject.AIP,
    )
    ACCESSION = (
        "accession",
        "Preservation responsibility change to the digital preservation system",
        Subject.SIP,
    )

    def __init__(self, event_type: str, detail: str, subject: Subject) -> None:
        self.event_type, self.detail, self.subject = event_type, detail, subject


CHECKS = tuple(Step)[1:9]
"""The steps of which a report must say whether they ran."""


@dataclass(frozen=True)
class Event:
    step: Step
    passed: bool
    notes: tuple[str, ...]
    time: str
    software: str = SOFTWARE
    path: str | None = None
    """The digital object, if the step is about one."""

    @property
    def outcome(self) -> str:
        return "success" if self.passed else "failure"


@dataclass(kw_only=True)
class Findings:
    transfer_id: str
    transfer: str
    user: str
    objid: str | None = None
    contract: str | None = None
    """As the METS document gives it, whether or not the user holds it."""
    holds_contract: bool = False
    has_mets: bool = False
    has_signature: bool = False
    objects: dict[str, tuple[str, str] | None] = field(default_factory=dict)
    """By path, with the type and the value of the identifier that METS gives each."""
    aip_id: str | None = None
    events: list[Event] = field(default_factory=list)
    skipped: dict[Step, str] = field(default_factory=dict)
    """Why a check did not run, or not on every file. What did not run has no event."""

    @property
    def is_sound(self) -> bool:
        return all(event.passed for event in self.events)

    def record(
        self,
        step: Step,
        faults: Iterable[str] = (),
        *,
        done: str = "",
        software: str = SOFTWARE,
        path: str | None = None,
        time: str | None = None,
    ) -> None:
        """Note that a step ran. It has passed if there are no faults, and ``done`` says how."""
        found = list(faults)
        notes = found[:_MOST_NOTES] or ([done] if done else [])
        if len(found) > _MOST_NOTES:
            notes.append(f"and {len(found) - _MOST_NOTES:,} more")
        texts = tuple(map(readable, notes))
        self.events.append(Event(step, not found, texts, time or now(), readable(software), path))

    def conclude(self) -> None:
        """Add the summary, which names every check that failed and every one that did not run."""
        ran = {event.step for event in self.events}
        for step in CHECKS:
            if step not in ran:
                self.skipped.setdefault(step, "an earlier step found a fault")
        failed = dict.fromkeys(event.step for event in self.events if not event.passed)
        notes = [f"Not passed: {step.detail}" for step in failed] or ["Every check that ran passed"]
        notes += (f"Not run: {step.detail}: {why}" for step, why in self.skipped.items())
        self.events.append(Event(Step.SUMMARY, not failed, tuple(notes), now()))
