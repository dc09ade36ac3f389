import hashlib
import os

import pytest

import sirf_core
from sirf_core.budget import Budget
from sirf_core.errors import Offline, Refused, Unreachable
from sirf_core.store import open_store
from tests.boxes import (
    both_stores,
    edit_catalog,
    entry,
    every_store,
    flip,
    found,
    keys,
    lose,
    noise,
    replace,
    snapshot,
    stored,
    write,
)
from tests.support import sirf, sirf_json


@every_store
def test_damaged_shortened_and_missing_are_told_apart(box, source):
    sirf_core.add(box, write(source, {"good": "good"}))
    flip(box, "docs/a.txt")
    replace(box, entry(box, "docs/b.txt").key, b"brav")
    lose(box, "docs/sub/c.bin")
    result = sirf_json("verify", box, code=1)
    assert [result[n] for n in ("ok", "damaged", "missing", "unchecked")] == [1, 2, 1, 0]
    assert result["methods"] == {"read": 3, "storlet": 0}
    a, b, c = result["findings"]
    assert (a["name"], a["version_id"]) == ("docs/a.txt", entry(box, "docs/a.txt").version_id)
    assert "4 bytes, not 6" in b["detail"]
    assert (c["name"], c["status"]) == ("docs/sub/c.bin", "missing")
    assert sirf_core.verify(box, "docs/good").findings == []


@every_store
def test_a_damaged_member_of_a_pack_is_named(box, source):
    sirf_core.add(box, source, pack=True)
    flip(box, "docs/b.txt")
    result = sirf_core.verify(box)
    assert (found(result), result.ok) == ([("docs/b.txt", "damaged")], 2)
    lose(box, "docs/a.txt")
    assert sirf_core.verify(box).missing == 3


def test_a_store_that_stops_answering_is_not_damage(box, tmp_path, monkeypatch):
    sirf_core.add(box, write(tmp_path / "in", {f"{n}": str(n) for n in range(60)}))
    with open_store(box) as store:
        real, asked = store.open, []

        def failing(key, **options):
            if len(key) == 36:
                asked.append(key)
                raise Unreachable("no route")
            return real(key, **options)

        monkeypatch.setattr(store, "open", failing)
        result = sirf_core.verify(store, jobs=1)
    assert (result.unchecked, result.ok, result.damaged, result.exit_code) == (60, 0, 0, 3)
    assert len(asked) < 10


@both_stores
@pytest.mark.parametrize("reseal", [False, True])
@pytest.mark.parametrize("what", ["name", "digest and bytes", "state"])
def test_an_edited_catalog_is_noticed_and_recovered(box, source, reseal, what):
    sirf_core.add(box, source)
    sirf_core.finalize(box)
    if what == "digest and bytes":
        replace(box, entry(box, "docs/a.txt").key, b"omega")
    old, new = {
        "name": (b"docs/a.txt", b"docs/z.txt"),
        "digest and bytes": [hashlib.sha256(d).hexdigest().encode() for d in (b"alpha", b"omega")],
        "state": (b"FINALIZED", b"ACTIVE"),
    }[what]
    edit_catalog(box, old, new, reseal=reseal)
    assert "commit records" in sirf("verify", box, code=1).stdout
    assert sirf_core.recover(box).catalog_rebuilt
    assert sirf_core.info(box).state == "FINALIZED"
    assert found(sirf_core.verify(box)) == [("docs/a.txt", "damaged")] * (
        what == "digest and bytes"
    )


@every_store
@pytest.mark.parametrize("number", [2, 3])
def test_a_gap_and_a_lost_tail_are_noticed_and_no_number_is_reused(box, source, number):
    sirf_core.add(box, source)
    sirf_core.add(box, write(source, {"d": "delta"}))
    replace(box, keys(box, "log/")[number - 1], None)
    assert found(sirf_core.verify(box, record=False)) == [(f"commit record {number}", "missing")]
    sirf_core.add(box, write(source, {"e": "echo"}))
    assert keys(box, "log/")[-1].startswith("log/00000004-")


def test_an_edited_record_is_noticed(box, source):
    sirf_core.add(box, source)
    key = keys(box, "log/")[1]
    replace(box, key, stored(box, key).replace(b"ingestion", b"digestion"))
    assert found(sirf_core.verify(box)) == [("commit record 2", "damaged")]
    sirf("log", box, code=1)


def test_results_are_recorded_only_where_they_may_be(tmp_path, source):
    folder, tape = tmp_path / "box", f"ltfs-image:{tmp_path}/tape"
    sirf_core.add(folder, source)
    sirf_core.copy(folder, tape)
    assert sirf_core.verify(folder).recorded
    sirf_core.finalize(folder)
    for box in (folder, tape):
        before = snapshot(box)
        assert not sirf_core.verify(box).recorded
        assert snapshot(box) == before
    assert sirf_core.verify(tape, record=True).recorded
    with pytest.raises(Refused, match="finalized"):
        sirf_core.verify(folder, add_digests="md5")


def test_checks_do_not_grow_with_the_number_of_objects(tmp_path):
    def growth(number):
        box = tmp_path / f"box{number}"
        sirf_core.add(box, write(tmp_path / f"in{number}", {f"{n}": "x" for n in range(number)}))
        before = sum(map(len, snapshot(box).values()))
        for budget in (None, "50%", "100%"):
            sirf_core.verify(box, budget=budget)
        return sum(map(len, snapshot(box).values())) - before

    assert growth(600) < growth(6) * 1.2


@every_store
@pytest.mark.parametrize("pack", [False, True])
def test_a_digest_is_added_only_to_good_bytes(box, source, pack):
    sirf_core.add(box, source, pack=pack)
    flip(box, "docs/b.txt")
    assert sirf_json("verify", box, "--add-digest", "md5", code=1)["digests_added"] == 2
    assert entry(box, "docs/a.txt").digests["md5"] == hashlib.md5(b"alpha").hexdigest()
    assert list(entry(box, "docs/b.txt").digests) == ["sha256"]
    assert found(sirf_core.verify(box)) == [("docs/b.txt", "damaged")]


def checked(box, budget):
    return [item.name for item in sirf_core.verify(box, budget=budget, itemize=True).objects]


@every_store
@pytest.mark.parametrize("budget", ["2000", "1/4"])
def test_a_budget_covers_everything_in_turn(box, tmp_path, budget):
    sirf_core.add(box, write(tmp_path / "in", {f"{n}": noise(1000, n) for n in range(8)}))
    flip(box, "in/0")
    nights = [checked(box, budget) for _ in range(5)]
    assert sorted(name for night in nights[:4] for name in night) == [f"in/{n}" for n in range(8)]
    assert nights[4] == nights[0]


@both_stores
def test_a_time_budget_always_gets_somewhere(box, source):
    sirf_core.add(box, source)
    assert [checked(box, "0.000001s") for _ in range(3)] == [
        ["docs/a.txt"],
        ["docs/b.txt"],
        ["docs/sub/c.bin"],
    ]
    assert sirf_core.verify(box, budget="1h").deferred == 0


def test_what_cannot_be_checked_does_not_use_up_the_budget(box, tmp_path):
    sirf_core.add(box, write(tmp_path / "in", {f"{n}": noise(1000, n) for n in range(5)}))
    archived = {entry(box, f"in/{n}").key for n in (0, 1)}
    with open_store(box) as store:
        real = store.open

        def recalled_first(key, **options):
            if key in archived:
                raise Offline("in the deep freeze")
            return real(key, **options)

        store.open = recalled_first
        nights = [checked(store, "1000") for _ in range(3)]
    assert [set(night) - {"in/0", "in/1"} for night in nights] == [{f"in/{n}"} for n in (2, 3, 4)]


def test_damage_to_a_tapes_own_records_is_a_finding(source, tmp_path):
    sirf_core.add(f"ltfs-image:{tmp_path}/tape", source)
    (tmp_path / "tape/0_2_R").write_bytes(b"not a label")
    result = sirf_core.verify(tmp_path / "tape")
    assert (result.ok, found(result)) == (3, [("the medium", "damaged")])


def test_an_interrupted_check_keeps_what_it_has_done(box, tmp_path):
    sirf_core.add(box, write(tmp_path / "in", {f"{n:02}": "x" for n in range(40)}))
    with open_store(box) as store:
        real, stop = store.open, entry(box, "in/30").key

        def interrupted(key, **options):
            if key == stop:
                raise KeyboardInterrupt
            return real(key, **options)

        store.open = interrupted
        with pytest.raises(KeyboardInterrupt):
            sirf_core.verify(store, budget="100%", jobs=1)
    assert "in/20" <= checked(box, "1")[0] <= "in/30"  # only the batch under way is done again


@pytest.mark.parametrize(
    ("text", "budget"),
    [
        ("500G", Budget(size=500 << 30)),
        ("2h", Budget(seconds=7200)),
        ("2.5 %", Budget(share=0.025)),
    ],
)
def test_budgets(text, budget):
    assert Budget.parse(text) == budget


@pytest.mark.parametrize("text", ["30m", "0.5", "0%", "150%", "soon"])
def test_doubtful_budgets_are_refused(text):
    with pytest.raises(Refused, match=text):
        Budget.parse(text)


def test_things_planted_in_a_folder_do_not_hang_or_pass(box, source):
    sirf_core.add(box, source)
    paths = [f"{box}/{entry(box, name).key}" for name in ("docs/a.txt", "docs/b.txt")]
    for path in paths:
        os.unlink(path)
    os.mkfifo(paths[0])
    os.symlink(source / "b.txt", paths[1])
    assert found(sirf_core.verify(box)) == [("docs/a.txt", "damaged"), ("docs/b.txt", "damaged")]
