"""The stories of ``test_against_a_model`` with parity on, which take the same variables."""

import itertools
import os
import time

import pytest

from sirf_core.container.parity import guard, scheme
from sirf_core.transfer.parity import upkeep
from tests.protecting import in_turn, quick_par2  # noqa: F401
from tests.sharing import EVERYTHING, TURN
from tests.whole.parity_story import CloudParityStory, EncryptedParityStory, ParityStory
from tests.whole.test_against_a_model import nothing, tell

pytestmark = [pytest.mark.slow, pytest.mark.timeout(0), pytest.mark.usefixtures("quick_par2")]


def tell_with_parity(root, seed, monkeypatch, kind):
    # In some stories a larger file is beyond the reach of parity, and groups are many.
    monkeypatch.setattr(scheme, "LEAST", 256 << 10 if seed % 4 == 0 else 4096)
    monkeypatch.setattr(scheme, "GROUP_MEMBERS", 1000 if seed % 3 else 3)
    tell(root, seed, monkeypatch, kind)


KINDS = [ParityStory, CloudParityStory, EncryptedParityStory]
IS_ASKED = {"SIRF_MODEL_MINUTES", "SIRF_MODEL_SEED"} & os.environ.keys()


@pytest.mark.parametrize("kind", KINDS if IS_ASKED else in_turn(*KINDS))
def test_stories_with_parity(kind, in_memory, monkeypatch, request):
    if kind is EncryptedParityStory:
        request.getfixturevalue("all_encrypted")
    end = time.monotonic() + 60 * float(os.environ.get("SIRF_MODEL_MINUTES", 0))
    first = int(os.environ.get("SIRF_MODEL_SEED", 0 if EVERYTHING else TURN // 3 % 3))
    for seed in itertools.count(first):
        tell_with_parity(in_memory / "world", seed, monkeypatch, kind)
        if seed >= first + 2 * EVERYTHING and time.monotonic() > end:
            break


FAULTS = {
    "parity can bring back what was removed": [(upkeep.Upkeep, "_erase")],
    "the last way to mend a file was erased": [
        (upkeep, "why_needed"),
        (guard, "why_needed"),
        (upkeep.ParityMending, "run"),
    ],
}


@pytest.mark.parametrize("symptom", FAULTS if EVERYTHING else [*FAULTS][:1])  # the other takes long
def test_a_story_catches_a_guard_that_is_taken_out(symptom, in_memory, monkeypatch):
    for owner, name in FAULTS[symptom]:
        monkeypatch.setattr(owner, name, nothing)
    for step in ("rot", "rm"):
        monkeypatch.setitem(ParityStory.weights, step, 200)
    monkeypatch.setitem(ParityStory.weights, "repair_alone", 0)
    with pytest.raises(AssertionError, match=symptom):
        for seed in range(20):
            tell_with_parity(in_memory / "world", seed, monkeypatch, ParityStory)
