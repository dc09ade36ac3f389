"""With parity on, each writing command is stopped at its calls to the store, and run again.

Every call that changes the store is a point. Of the others, and of the cases, a run takes a share.
"""

import shutil
from contextlib import suppress

import pytest

import sirf_core
from tests.boxes import flip, lose, snapshot
from tests.core.container.faults import Crash, FaultyStore, decode_each_line_once
from tests.core.container.test_faults import SECRET, scenario, state
from tests.protecting import covered_in, groups_in, in_turn
from tests.sharing import EVERYTHING, has_its_turn

OWN = {
    "protect": lambda store: sirf_core.parity(store, "5%"),
    "change": lambda store: sirf_core.parity(store, "9%"),
    "drop": lambda store: sirf_core.parity(store, "none"),
    "alone": sirf_core.repair,
}
ERASING = ("rm", "remove", "destroy", "removals")
CASES = [
    *(("add", "folder"), ("rm", "folder"), ("alone", "careless")),
    *(("protect", "careless"), ("rm packed", "careless"), ("alone packed", "folder")),
    *(("copy", "careless"), ("removals", "folder"), ("alone", "tape")),
    *(("destroy", "folder"), ("change", "folder"), ("drop", "careless")),
    *(("remove kept open", "folder"), ("reinstate", "folder"), ("add", "tape")),
    *(("deferred add", "careless"), ("rm renamed packed", "folder"), ("mend", "folder")),
]


def prepare(name, root, location):
    """Return the command to be stopped, and give the container parity unless that does."""
    verb, _, packed = name.partition(" ")
    command = scenario(f"finalize {packed}" if verb in OWN else name, root, location)
    if verb == "mend":  # so that the damage comes after the parity
        sirf_core.repair(location, root / "other")
    if verb != "protect":
        assert sirf_core.parity(location, "5%").findings == []
    if verb in ("alone", "mend"):
        flip(location, "docs/c")
        sirf_core.verify(location, record=True)
    if name == "alone":
        lose(location, "docs/a")
    return OWN.get(verb, command)


def points(counting):
    changing = {stop for stop, (changes, _) in enumerate(counting._kinds, 1) if changes}
    return [
        (stop, moment)
        for stop, moment in counting.points()
        if stop in changing or EVERYTHING or (stop % 4 == 0 and has_its_turn(stop))
    ]


def stop_anywhere(name, kind, root, monkeypatch):
    decode_each_line_once(monkeypatch)
    monkeypatch.setenv("SIRF_HOME", str(root / "home"))
    folder, saved = root / "box", root / "saved"
    location = f"ltfs-image:{folder}" if kind == "tape" else str(folder)
    command = prepare(name, root, location)
    shutil.copytree(folder, saved)

    def store(stop=None, moment=None):
        return FaultyStore(location, stop, moment, careless=kind == "careless")

    old = state(location)
    with store() as counting:
        assert command(counting).exit_code == 0
        assert counting.is_durable
    new = state(location)
    for point in points(counting):
        shutil.rmtree(folder)
        shutil.rmtree(root / "home", ignore_errors=True)
        shutil.copytree(saved, folder)
        with store(*point) as faulty, suppress(Crash):
            command(faulty)
        with store() as fresh:
            if (seen := state(fresh)) not in (old, new):
                assert name.startswith(("alone", "removals")), point
                assert seen[1] <= old[1] | new[1], point
            assert command(fresh).exit_code == 0, point
            assert state(fresh) == new, point
            entries = (
                list(sirf_core.ls(fresh, versions=True, own=True)) if new != "DESTROYED" else []
            )
        if name.startswith(ERASING) and kind != "tape":
            assert not any(SECRET in data for data in snapshot(location).values()), point
        stored, live = snapshot(location), {e.key for e in entries if e.role == "parity"}
        if name.startswith(ERASING):  # which leave nothing, not even for gc
            assert groups_in(stored).keys() == live, point
        in_use = {e.key for e in entries if e.role == "content" and e.has_bytes}
        assert covered_in({key: stored[key] for key in live}) == (
            set() if name == "drop" else in_use
        ), point


@pytest.mark.slow
@pytest.mark.usefixtures("quick_par2")
@pytest.mark.parametrize(("name", "kind"), in_turn(*CASES))
def test_a_command_stopped_anywhere_is_finished_by_a_second_run(name, kind, in_memory, monkeypatch):
    stop_anywhere(name, kind, in_memory, monkeypatch)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_par2", "all_encrypted")
@pytest.mark.parametrize(("name", "kind"), CASES if EVERYTHING else in_turn(*CASES[:3]))
def test_also_with_encryption(name, kind, in_memory, monkeypatch):
    stop_anywhere(name, kind, in_memory, monkeypatch)
