"""Random sequences of commands and misfortunes keep invariants 11, 12 and 15.

SIRF_MODEL_MINUTES=20 runs each kind of story for that long, and SIRF_MODEL_SEED=N starts them at N.
With neither, nor SIRF_TEST_ALL, stories take turns: see ``tests.sharing``.
"""

import itertools
import os
import shutil
import time

import pytest

from sirf_core import spill
from sirf_core.container import description, erasure, layout, opening, removal
from sirf_core.fixity import plan
from sirf_core.fixity.verification import Verification
from sirf_core.operations import rm
from tests import cloud
from tests.core.container.faults import decode_each_line_once
from tests.sharing import has_its_turn
from tests.whole.cloud_story import CloudStory
from tests.whole.encrypted_story import EncryptedStory
from tests.whole.stamped_story import StampedStory
from tests.whole.story import WEIGHTS, Story


def tell(root, seed, monkeypatch, kind=Story):
    shutil.rmtree(root, ignore_errors=True)
    root.mkdir()
    monkeypatch.setenv("SIRF_HOME", str(root / "home"))
    decode_each_line_once(monkeypatch)
    # In every other story, each catalog counts as large and each log as long.
    monkeypatch.setattr(layout, "LARGE_CATALOG", 0 if seed % 2 else 1 << 30)
    monkeypatch.setattr(plan, "_FEW_OWN", 0 if seed % 2 else 1000)
    monkeypatch.setattr(description, "LISTED", 3 if seed % 2 else 1000)
    monkeypatch.setattr(spill, "IN_MEMORY", 1000 if seed % 3 else 4)
    cloud.install(monkeypatch, seed)
    story = kind(root, seed)
    try:
        story.run()
    except Exception as error:
        error.add_note(f"seed {seed}:{''.join(story.told)}".replace(str(root), ""))
        raise


@pytest.mark.parametrize("seed", [*filter(has_its_turn, range(6))])
def test_a_story(seed, in_memory, monkeypatch):
    tell(in_memory / "world", seed, monkeypatch)


@pytest.mark.parametrize("seed", range(2))
def test_a_story_in_the_clouds(seed, in_memory, monkeypatch):
    tell(in_memory / "world", seed, monkeypatch, CloudStory)


@pytest.mark.slow
@pytest.mark.timeout(0)
@pytest.mark.parametrize(
    ("kind", "at_least"), [(Story, 16), (CloudStory, 8), (StampedStory, 1), (EncryptedStory, 8)]
)
def test_more_stories(kind, at_least, in_memory, monkeypatch, tsa, request):
    if kind is EncryptedStory:
        request.getfixturevalue("all_encrypted")
    monkeypatch.setattr(StampedStory, "tsa", tsa)
    end = time.monotonic() + 60 * float(os.environ.get("SIRF_MODEL_MINUTES", 0))
    first = int(os.environ.get("SIRF_MODEL_SEED", 6))
    is_asked = {"SIRF_MODEL_MINUTES", "SIRF_MODEL_SEED"} & os.environ.keys()
    for seed in itertools.count(first):
        # Three seeds in a row meet both sides of each threshold that ``tell`` sets.
        if is_asked or kind is StampedStory or has_its_turn(seed // 3):
            tell(in_memory / "world", seed, monkeypatch, kind)
        if seed >= first + at_least and time.monotonic() > end:
            break


def nothing(*args, **options):
    return ()


# By symptom: the guards to take out, the steps to favour so that it shows soon, and a seed that
# showed it. A change to the stories may spoil that seed, and then the others are searched.
OLD_FAULTS = {
    "a composite was gutted": (
        [(rm, "_leave_shared_parts"), (removal, "_spare_parts")],
        "add_bag rm",
        0,
    ),
    "verify forgot known damage": ([(Verification, "_add_known_damage")], "rot verify", 0),
    "the last good bytes were erased|a version that nobody removed is gone": (
        [(opening, "is_borrowed"), (erasure, "require_borne_out"), (erasure, "_last_good_places")],
        "add spoil_catalog gc",
        7,
    ),
}


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("symptom", OLD_FAULTS)
def test_it_catches_an_old_fault_that_is_put_back(symptom, in_memory, monkeypatch):
    guards, steps, known = OLD_FAULTS[symptom]
    for owner, name in guards:
        monkeypatch.setattr(owner, name, nothing)
    for step in steps.split():
        monkeypatch.setitem(WEIGHTS, step, 100)
    with pytest.raises(AssertionError, match=symptom):
        for seed in dict.fromkeys([known, *range(60)]):
            tell(in_memory / "world", seed, monkeypatch)
