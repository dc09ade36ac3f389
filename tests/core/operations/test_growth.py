"""Years of commits must not make a container slow, large at the head, or uncopyable."""

import json
import random

import pytest

import sirf_core
from sirf_core.container import description, leases
from sirf_core.container.checks import Checks
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change
from sirf_core.errors import Conflict
from sirf_core.execution import workers
from sirf_core.fixity import plan
from sirf_core.fixity.visits import writing
from sirf_core.model.events import is_in, new_event
from sirf_core.store import open_store
from tests.boxes import edit_catalog, found, keys, names, replace, snapshot, stored, write


@pytest.fixture
def box(in_memory):
    return str(in_memory / "box")


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(description, "LISTED", 4)
    monkeypatch.setattr(plan, "_FEW_OWN", 4)


@pytest.fixture
def nine_files(box, tmp_path):
    sirf_core.add(box, write(tmp_path / "d", {f"f{n}": f"file {n}" for n in range(9)}))
    age(box, 10)


def age(box, commits):
    with writing(box) as writer:
        for _ in range(commits):
            writer.commit(Change(new_event("fixity check", "a checkpoint"), EntryMap()))


def head(box):
    return json.loads(stored(box, "catalog.json"))["containerInformation"]


def test_the_first_line_of_a_catalog_stops_growing_also_in_a_copy(box, in_memory, tmp_path):
    copy, lengths = str(in_memory / "copy"), []
    for number in range(12):
        sirf_core.add(box, write(tmp_path / "d", {f"f{number}": "text"}))
        age(box, 10)
        sirf_core.copy(box, copy)
        lengths.append([len(stored(b, "catalog.json").partition(b"\n")[0]) for b in (box, copy)])
    assert all(last <= earlier + 4 for earlier, last in zip(lengths[8], lengths[-1], strict=True))
    assert len(head(copy)["containerProvenance"]) == 5
    assert len(keys(copy, "history/")) == len(keys(box, "log/")) == 133
    for location in (box, copy):
        assert sirf_core.verify(location).findings == []
        assert sirf_core.validate(location).findings == []
        assert len(names(location)) == 12


def test_a_rollback_is_noticed_however_far_the_container_has_moved_on(box, source, monkeypatch):
    sirf_core.add(box, source)
    before = snapshot(box)
    age(box, 1)
    sirf_core.track(box)
    replace(box, keys(box, "log/")[-1], None)
    replace(box, "catalog.json", before["catalog.json"])
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("SIRF_HOME", str(source.parent / "another machine"))
        age(box, 20)
    assert "rolled back" in sirf_core.verify(box).findings[0].detail


@pytest.mark.slow
def test_a_slow_writer_is_not_passed_over(swift_location, source, tmp_path, monkeypatch):
    box = swift_location
    sirf_core.add(box, source)
    with open_store(box) as store:
        put = store.put

        def overtaken(key, *args, **options):
            if key.startswith("log/"):
                age(box, 10)
            put(key, *args, **options)
            if key.startswith("log/"):
                raise KeyboardInterrupt  # so that no catalog of its own helps it

        monkeypatch.setattr(store, "put", overtaken)
        with pytest.raises(KeyboardInterrupt):
            sirf_core.add(store, write(tmp_path / "late", {"x": "late"}))
    assert "late/x" in names(box)
    assert sirf_core.verify(box).findings == []


@pytest.mark.slow
def test_a_writer_that_was_taken_for_dead_claims_no_success(swift_location, source, monkeypatch):
    sirf_core.init(swift_location)
    with open_store(swift_location) as store:
        put = store.put

        def stalled(key, *args, **options):
            if key.startswith("log/"):
                monkeypatch.setattr(leases, "is_live", lambda store, key: False)
                leases.remove_dead(store)
            put(key, *args, **options)

        monkeypatch.setattr(store, "put", stalled)
        with pytest.raises(Conflict, match="silent for so long"):
            sirf_core.add(store, source)


@pytest.mark.parametrize("copies", [2, 3])
def test_copies_that_go_both_ways_come_to_rest(in_memory, source, copies):
    boxes = [str(in_memory / str(number)) for number in range(copies)]

    def go_round():
        for one in boxes:
            for other in boxes:
                if one != other:
                    sirf_core.copy(one, other)
        return [snapshot(box) for box in boxes]

    sirf_core.add(boxes[0], source)
    go_round()
    assert go_round() == go_round()
    sirf_core.verify(boxes[0])
    go_round()
    assert go_round() == go_round()
    checks = [e for e in sirf_core.log(boxes[-1]).events if e.type == "fixity check"]
    assert len(checks) == 1


@pytest.mark.parametrize("budget", ["1/3", "18"])
def test_old_records_are_read_once_a_round(box, nine_files, budget):
    nights = [sirf_core.verify(box, budget=budget) for _ in range(13)]
    assert all(night.ok == 3 and not night.findings for night in nights)
    assert [number for number, night in enumerate(nights) if night.own] == [3, 7, 11]


def test_a_time_budget_goes_to_the_files_and_still_gets_round_to_the_records(box, nine_files):
    nights = [sirf_core.verify(box, budget="0.000001s") for _ in range(10)]
    assert [(night.ok, bool(night.own)) for night in nights] == [(1, False)] * 9 + [(1, True)]


def test_a_check_that_is_not_recorded_always_reads_the_records(box, nine_files):
    assert all(sirf_core.verify(box, budget="1/3", record=False).own for _ in range(2))


def first_red_night(box):
    nights = (sirf_core.verify(box, budget="1/3") for _ in range(4))
    return next(night for night in nights if night.findings)


def test_a_budget_gets_round_to_a_rotten_old_record_and_then_stays_red(box, nine_files):
    record = keys(box, "log/")[2]
    replace(box, record, stored(box, record).replace(b"checkpoint", b"checkpoinT"))
    assert found(first_red_night(box)) == [("commit record 3", "damaged")]
    assert all(sirf_core.verify(box, budget="1/3").findings for _ in range(5))


@pytest.mark.parametrize("checkpoints", [False, True])
def test_a_budget_gets_round_to_a_forged_catalog_and_then_stays_red(
    box, nine_files, checkpoints, monkeypatch, tmp_path
):
    if checkpoints:
        monkeypatch.setenv("SIRF_CHECKPOINT", "0")
    edit_catalog(box, b"d/f3", b"d/g3", reseal=True)
    assert "differs from the commit records" in first_red_night(box).findings[0].detail
    assert all(sirf_core.verify(box, budget="1/3").findings for _ in range(5))
    monkeypatch.setenv("SIRF_HOME", str(tmp_path / "another machine"))
    assert first_red_night(box).findings


def test_a_long_check_commits_less_and_less_often(box, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(workers.time, "monotonic", lambda: clock[0])
    checkpoints, minutes = workers.Checkpoints(open_store(box), slowing=True), []
    for minute in range(4 * 60):
        clock[0] = 60.0 * minute
        if checkpoints.due():
            checkpoints.made()
            minutes.append(minute)
    assert minutes == [1, 3, 7, 15, 31, 63, 123, 183]


@pytest.mark.parametrize("seed", range(30))
def test_the_newest_of_overlapping_checks_is_found(seed):
    chance, checks, made = random.Random(seed), Checks(), []
    ids = [a + b for a in "abcde" for b in ("", "0", "z")]
    for sequence in range(1, 15):
        ends = sorted(chance.choices(ids, k=4))
        ranges = [(ends[0], ends[1]), (ends[2], ends[3])][: 1 if ends[1] == ends[2] else 2]
        as_of = chance.randint(1, sequence)
        checks.note([new_event("fixity check", "good", checked=ranges, as_of=as_of)], sequence)
        made.append((as_of, ranges))
        for key in ids if chance.random() < 0.5 else ():
            expected = max((commit for commit, some in made if is_in(some, key)), default=None)
            assert (check.commit if (check := checks.last(key)) else None) == expected


def test_what_arrives_later_counts_as_checked_in_its_own_commit(box, source, in_memory):
    sirf_core.add(box, source)
    sirf_core.verify(box)
    sirf_core.add(in_memory / "other", source, name="other", composite=True, pack=True)
    sirf_core.copy(in_memory / "other", box, pack=True, merge=True)
    sirf_core.add(box, source, name="again", composite=True)
    assert all(entry.checked_in > 1 for entry in sirf_core.ls(box, own=True) if entry.has_bytes)
