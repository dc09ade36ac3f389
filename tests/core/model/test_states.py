import pytest

from sirf_core import State
from sirf_core.errors import Refused
from sirf_core.model.sirf import ContainerState


@pytest.mark.parametrize(
    ("pair", "state"),
    [
        *((state.value, state) for state in State),
        (("ready", "true"), State.ACTIVE),
        (("closed", "true"), State.FINALIZED),
        (("destroyed", "true"), State.DESTROYED),
        (("initializing", "true"), State.INITIALIZING),
        (("migrating", "true"), State.MIGRATING),
        (("ready", "false"), State.ERROR),
        (("sleeping", "soundly"), State.ERROR),
    ],
)
def test_written_states(pair, state):
    assert State.read(ContainerState(*pair)) is state


def test_transitions():
    state = State.INITIALIZING
    for step in ("ACTIVE", "MIGRATING", "ACTIVE", "FINALIZED", "ERROR", "FINALIZED", "DESTROYED"):
        state = state.to(State[step])
    assert state is State.DESTROYED
    for start, end in [(State.FINALIZED, State.ACTIVE), *((state, end) for end in State)]:
        with pytest.raises(Refused, match=f"{start.name} cannot become {end.name}"):
            start.to(end)
