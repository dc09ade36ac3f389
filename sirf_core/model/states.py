"""The six container states of clause 6.3, and the moves between them."""

from __future__ import annotations

from enum import Enum

from sirf_core.errors import Refused
from sirf_core.model.sirf import ContainerState


class State(Enum):
    """Each value is the type and value pair of the standard's Table 1."""

    INITIALIZING = ("INITIALIZING", "TRUE")
    ACTIVE = ("READY", "ACTIVE")
    FINALIZED = ("READY", "FINALIZED")
    DESTROYED = ("NOT READY", "DESTROYED")
    ERROR = ("NOT READY", "ERROR")
    MIGRATING = ("MIGRATING", "TRUE")

    @classmethod
    def read(cls, written: ContainerState | None) -> State:
        """Understand Table 1's words and OpenSIRF's. Anything else is ERROR."""
        if written is None:
            return cls.ERROR
        kind, value = ((text or "").strip().upper() for text in (written.type, written.value))
        pair = (kind.replace("_", " "), value)
        for state in cls:
            if state.value == pair:
                return state
        if value != "FALSE":
            return _OPENSIRF.get(kind) or _OPENSIRF.get(value, cls.ERROR)
        return cls.ERROR

    def firmest(self, other: State) -> State:
        """Return this state, unless the other closes the container further."""
        closed = (State.FINALIZED, State.DESTROYED)
        return max(self, other, key=lambda state: closed.index(state) if state in closed else -1)

    def to(self, target: State) -> State:
        """Return ``target``, or refuse a move that is not allowed."""
        if target not in _MOVES[self]:
            raise Refused(f"a container that is {self.name} cannot become {target.name}")
        return target


_OPENSIRF = {"READY": State.ACTIVE, "CLOSED": State.FINALIZED, "DESTROYED": State.DESTROYED}

# The standard's own figure of transitions is not in the part we hold, so these are our choice.
_MOVES = {
    State.INITIALIZING: {State.ACTIVE, State.ERROR},
    State.ACTIVE: {State.FINALIZED, State.MIGRATING, State.DESTROYED, State.ERROR},
    State.FINALIZED: {State.MIGRATING, State.DESTROYED, State.ERROR},
    State.MIGRATING: {State.ACTIVE, State.FINALIZED, State.ERROR},
    State.ERROR: {State.ACTIVE, State.FINALIZED, State.DESTROYED},
    State.DESTROYED: set(),
}
