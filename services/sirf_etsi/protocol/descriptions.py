"""The profile of clause 5.4.7, and what it takes from OASIS's metadata for services."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Annotated

from sirf_etsi.protocol.wire import Name


class StorageModel(StrEnum):
    WITH_STORAGE = "WithStorage"
    TEMPORARY = "WithTemporaryStorage"


@dataclass(frozen=True)
class Text:
    value: Annotated[str, Name(".", "value")]
    language: Annotated[str, Name("@xml:lang", "lang")] = "en"


@dataclass(frozen=True)
class Format:
    id: Annotated[str, Name("md:FormatID", "fid")]
    parameters: Annotated[tuple[Parameter, ...], Name("md:Parameter", "params")] = ()
    is_default: Annotated[bool | None, Name("@IsDefault", "def")] = None


@dataclass(frozen=True)
class Parameter:
    name: Annotated[str, Name("md:Name", "name")]
    descriptions: Annotated[tuple[Text, ...], Name("md:Description", "desc")] = ()
    formats: Annotated[tuple[Format, ...], Name("md:Format", "form")] = ()


@dataclass(frozen=True)
class Offer:
    """An operation, as a profile lists it."""

    name: Annotated[str, Name("md:Name", "name")]
    inputs: Annotated[tuple[Parameter, ...], Name("md:Input", "in")] = ()
    outputs: Annotated[tuple[Parameter, ...], Name("md:Output", "out")] = ()


@dataclass(frozen=True)
class PolicyReference:
    id: Annotated[str, Name("md:PolicyID", "polid")]


@dataclass(frozen=True)
class Policy:
    type: Annotated[str, Name("@Type", "type")]
    reference: Annotated[PolicyReference, Name("md:PolicyByRef", "pbref")]


@dataclass(frozen=True)
class Validity:
    start: Annotated[datetime, Name("ValidFrom", "vfrom")]


@dataclass(frozen=True, kw_only=True)
class Profile:
    id: Annotated[str, Name("md:ProfileIdentifier", "pid")]
    descriptions: Annotated[tuple[Text, ...], Name("md:Description", "description")]
    offers: Annotated[tuple[Offer, ...], Name("md:Operation", "op")]
    policies: Annotated[tuple[Policy, ...], Name("md:Policy", "pol")]
    validity: Annotated[Validity, Name("ProfileValidityPeriod", "pvp")]
    storage: Annotated[StorageModel, Name("PreservationStorageModel", "psm")]
    goals: Annotated[tuple[str, ...], Name("PreservationGoal", "pg")]
    evidence_formats: Annotated[tuple[Format, ...], Name("EvidenceFormat", "ef")]
    retention: Annotated[str | None, Name("PreservationEvidenceRetentionPeriod", "perp")] = None
