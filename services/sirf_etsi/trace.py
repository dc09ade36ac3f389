"""The trace of a POID. Each step is an event in the container's audit log."""

from __future__ import annotations

from datetime import datetime
from typing import Any

from sirf_core import LogEvent, OpenContainer
from sirf_etsi.holdings import Holding
from sirf_etsi.protocol.messages import Event

SERVICE = "the preservation service"
_OPERATOR = "the operator"
"""No account can have either name, since an account's has no space."""
_KEY = "etsi"
_POLICIES = {
    "placed hold ": "a hold was placed",
    "released hold ": "a hold was released",
    "retained ": "a retention was set",
}
"""How the log's words for a policy begin, and as much of them as a client may know."""


def note(
    subject: str, operation: str, version: str | None = None, detail: str | None = None
) -> dict[str, Any]:
    """Return the ``extra`` that makes an event a step of the service."""
    given = {"subject": subject, "operation": operation, "version": version, "detail": detail}
    return {_KEY: {key: text for key, text in given.items() if text}}


def steps(box: OpenContainer, holding: Holding) -> tuple[list[Event], bool]:
    """Return the steps, oldest first, and whether a part of the log could not be read."""
    history = box.history(holding.entries.values())
    found = (_step(event, holding) for event in history.events)
    return [step for step in found if step], bool(history.findings)


def _step(event: LogEvent, holding: Holding) -> Event | None:
    time, said = datetime.fromisoformat(event.time), event.extra.get(_KEY)
    if not isinstance(said, dict):
        if event.type == "ingestion":  # the step that stored the files tells of that
            return None
        # A command's own words may name other users' files.
        told = (text for start, text in _POLICIES.items() if event.detail.startswith(start))
        return Event(
            time=time,
            subject=_OPERATOR,
            operation=event.type,
            object=holding.poid,
            detail=next(told, None),
        )
    details = [said.get("version"), said.get("detail")]
    return Event(
        time=time,
        subject=str(said.get("subject")),
        operation=str(said.get("operation")),
        object=holding.poid,
        detail="; ".join(str(text) for text in details if text) or None,
    )


def was_fetched(box: OpenContainer, holding: Holding) -> bool:
    """Say whether a retrieval has ever been given all that it asked for."""
    return any(
        event.outcome == "success" and event.extra.get(_KEY, {}).get("operation") == "RetrievePO"
        for event in box.history(holding.entries.values()).events
    )
