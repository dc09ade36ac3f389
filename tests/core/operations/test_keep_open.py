import io
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import sirf_core
from sirf_core import Identifier, Metadata
from sirf_core.container import layout
from sirf_core.errors import CatalogError, Conflict, Damaged, NotFound, Refused, Unreachable
from sirf_core.intake.kept import state, turns
from sirf_core.model.states import State
from sirf_core.store import open_store
from tests.boxes import (
    REMOTE,
    catalog_key,
    content,
    every_store,
    flip,
    keys,
    names,
    noise,
    replace,
    snapshot,
    stored,
    write,
)

DOI = Metadata(identifiers=[Identifier("DOI", "10.5555/42")])


@pytest.fixture(autouse=True, params=["by its catalog", "by its index"])
def filled(request, box, source, monkeypatch):
    if request.param == "by its index":
        monkeypatch.setattr(layout, "LARGE_CATALOG", 0)
    sirf_core.add(box, source)
    sirf_core.info(box)


def add(kept, name, data=b"x"):
    with kept.commit() as commit:
        return commit.add(name, data)


@every_store
def test_objects_and_events_go_on_record_together(box):
    with sirf_core.keep_open(box) as kept:
        (earlier,) = kept.lookup("docs/b.txt")
        with kept.commit() as commit:
            first = commit.add("docs/a.txt", b"second", metadata=DOI, digests="sha256,md5")
            large = commit.add("in/large", io.BytesIO(noise(5 << 20)))
            commit.event("validation", "passed", about=[first, earlier], extra={"n": [1, "é"]})
            assert kept.lookup("10.5555/42") == []
        assert kept.lookup("10.5555/42")[-1] == first
        assert b"".join(kept.read(large.version_id)) == content(box, "in/large") == noise(5 << 20)
    assert (first.version, sorted(first.digests)) == (2, ["md5", "sha256"])
    ingestion, validation = sirf_core.log(box, ["docs", "in"]).events[-2:]
    assert ingestion.commit == validation.commit
    assert [link.name for link in validation.objects] == ["docs/a.txt", "docs/b.txt"]
    assert validation.extra == {"n": [1, "é"]}
    assert b"in/large" in stored(box, catalog_key(box))
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("box", ["folder", *REMOTE], indirect=True)
def test_threads_commit_at_once_while_commands_run(box, source, monkeypatch):
    monkeypatch.setattr(turns, "_IN_ONE_TURN", 5)
    monkeypatch.setattr(state, "_LAG", 6)
    with sirf_core.keep_open(box) as kept, ThreadPoolExecutor(5) as pool:

        def work(number):
            if number == 10:
                assert sirf_core.verify(box).findings == []
                sirf_core.add(box, write(source, {"by a command": "c"}))
            entry = add(kept, f"in/{number}", b"%d" % number)
            assert b"".join(kept.read(entry.version_id)) == b"%d" % number

        list(pool.map(work, range(24)))
        assert (len(kept.lookup("in")), len(kept.lookup("docs/by a command"))) == (24, 1)
        assert b"in/0" in stored(box, catalog_key(box))
    assert (sirf_core.verify(box).ok, sirf_core.gc(box, grace="0").leftovers) == (28, [])


def test_of_two_versions_at_once_the_second_stores_nothing(box):
    both = threading.Barrier(2, timeout=30)
    with sirf_core.keep_open(box) as kept, ThreadPoolExecutor(2) as pool:

        def work(data):
            with kept.commit() as commit:
                commit.add("docs/a.txt", data)
                both.wait()

        errors = [job.exception() for job in [pool.submit(work, data) for data in (b"1", b"2")]]
    assert sorted(type(error).__name__ for error in errors) == ["Conflict", "NoneType"]
    assert names(box, versions=True).count("docs/a.txt") == 2
    assert sirf_core.gc(box, grace="0").leftovers == []


MISTAKES = {
    "its own error": (KeyError, lambda commit: {}["x"]),
    "a name twice": (Refused, lambda commit: commit.add("new", b"")),
    "beneath its own file": (Refused, lambda commit: commit.add("new/x", b"")),
    "beneath a file": (Refused, lambda commit: commit.add("docs/a.txt/x", b"")),
    "over a folder": (Refused, lambda commit: commit.add("docs/sub", b"")),
    "outside": (Refused, lambda commit: commit.add("../x", b"")),
    "an unknown type": (Refused, lambda commit: commit.event("party", "x")),
    "an unknown outcome": (Refused, lambda commit: commit.event("validation", "x", outcome="so")),
    "no JSON": (Refused, lambda commit: commit.event("validation", "x", extra={"x": b""})),
    "an unknown entry": (
        NotFound,
        lambda commit: commit.event("validation", "x", about=[sirf_core.Entry("v", "l", "n")]),
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_commit_that_raises_leaves_nothing_and_the_next_works(box, mistake):
    before, (error, make) = snapshot(box), MISTAKES[mistake]

    def go_wrong():
        with kept.commit() as commit:
            commit.add("new", b"never")
            make(commit)

    with sirf_core.keep_open(box) as kept:
        with pytest.raises(error):
            go_wrong()
        assert snapshot(box) == before
        assert add(kept, "new").version == 1


def test_it_cannot_be_used_wrongly_in_silence(box):
    with sirf_core.keep_open(box) as kept:
        with kept.commit() as commit, pytest.raises(Refused, match="begun a commit"):
            add(kept, "inner")
        with pytest.raises(Refused, match="has ended"):
            commit.add("late", b"")
        with pytest.raises(NotFound):
            list(kept.read("docs/a.txt"))
    with pytest.raises(Refused, match="closed"):
        kept.lookup("docs")


@pytest.mark.parametrize("box", ["tape"], indirect=True)
def test_a_tape_is_for_one_thread(box):
    with sirf_core.keep_open(box) as kept, ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(add, kept, "x").exception(), Refused)


def test_it_sees_what_commands_did_meanwhile(box):
    with sirf_core.keep_open(box) as kept:
        sirf_core.rm(box, "docs/a.txt", "asked for")
        assert kept.lookup("docs/a.txt") == []
        assert add(kept, "docs/a.txt").version == 2
        sirf_core.finalize(box)
        with pytest.raises(Refused, match="finalized"):
            add(kept, "late")


@pytest.mark.parametrize(("which", "data"), [(-2, None), (-1, b"rotten")])
def test_it_does_not_build_on_a_lost_record(box, source, which, data):
    with sirf_core.keep_open(box) as kept:
        sirf_core.add(box, write(source, {"new": "new"}), defer_catalog=True)
        replace(box, keys(box, "log/")[which], data)
        with pytest.raises(CatalogError, match="sirf recover"):
            add(kept, "x")
        sirf_core.recover(box, write_off=True)
        add(kept, "x")
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("box", ["folder", "cdmi"], indirect=True)
def test_a_hold_whose_record_is_lost_is_learnt_from_the_catalog(box):
    with sirf_core.keep_open(box) as kept:
        entry = add(kept, "held")
        sirf_core.hold(box, "held", "case")
        replace(box, lost := keys(box, "log/")[-1], None)
        with pytest.raises(Refused, match="under hold"):
            kept.remove([entry], "asked")
        add(kept, "later")
    assert content(box, "held") == b"x"
    assert layout.sequence_of(lost) not in map(layout.sequence_of, keys(box, "log/"))


def test_a_lost_record_that_the_catalog_includes_stops_no_removal_as_it_stops_no_rm(box):
    with sirf_core.keep_open(box) as kept:
        replace(box, keys(box, "log/")[0], None)
        assert sirf_core.rm(box, "docs/a.txt", "asked").changed == 1
        assert kept.remove(kept.lookup("docs/b.txt"), "asked").changed == 1


@pytest.mark.parametrize("hurt", ["record that the catalog lacks", "catalog"])
def test_a_removal_is_refused_where_rm_is(box, hurt):
    with suppress(CatalogError), sirf_core.keep_open(box) as kept:
        entry, before = add(kept, "x"), keys(box, "log/")
        add(kept, "y")
        if hurt == "catalog":  # past its first line
            replace(box, catalog_key(box), stored(box, catalog_key(box))[:-20])
        else:
            replace(box, before[-1], None)
        for change in (
            lambda: sirf_core.rm(box, "x", "asked"),
            lambda: kept.remove([entry], "asked"),
            lambda: add(kept, "z"),
        ):
            with pytest.raises(CatalogError, match="sirf recover"):
                change()
        assert b"".join(kept.read(entry.version_id)) == b"x"
    assert stored(box, entry.key) == b"x"


def test_a_finalized_container_is_stamped_but_takes_no_commit(box, tsa):
    with sirf_core.keep_open(box) as kept:
        entry = add(kept, "x")
        sirf_core.finalize(box)
        assert kept.stamp(tsa.url) and kept.evidence(entry.version_id)
        with kept._turns.writing(states=tuple(State)), ThreadPoolExecutor(1) as other:
            assert "finalized" in str(other.submit(add, kept, "y").exception())
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("how", ["swapped", "rolled back"])
def test_it_commits_nothing_to_another_disk_at_the_same_place(box, source, tmp_path, how):
    other = tmp_path / "other"
    sirf_core.add(other, source) if how == "swapped" else shutil.copytree(box, other)
    before = snapshot(other)
    with sirf_core.keep_open(box) as kept:
        add(kept, "x")
        shutil.rmtree(box)
        other.rename(box)
        with pytest.raises(Conflict, match="no longer holds"):
            add(kept, "y")
    assert snapshot(box) == before


def test_damage_that_it_meets_stays_known(box):
    flip(box, "docs/b.txt")
    with sirf_core.keep_open(box) as kept, pytest.raises(Damaged):
        list(kept.read(kept.lookup("docs/b.txt")[0].version_id))
    assert sirf_core.info(box).damaged == 1


def test_after_a_failed_sync_it_commits_no_more(box, monkeypatch):
    def fail():
        raise Unreachable("the disk failed")

    with open_store(box) as store, sirf_core.keep_open(store) as kept:
        with monkeypatch.context() as patch:
            patch.setattr(store, "sync", fail)
            with pytest.raises(Unreachable):
                add(kept, "x")
        with pytest.raises(Conflict, match="open it again"):
            add(kept, "y")
