"""What an open container offers a service: listing, events, removal, evidence, and a flat cost."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import sirf_core
from sirf_core.container import layout
from sirf_core.errors import CatalogError, Conflict, Full, NotFound, Refused
from sirf_core.intake.kept import contents, state
from sirf_core.store import open_store
from tests.boxes import catalog_key, flip, keys, replace, snapshot, stored, write


@pytest.fixture(autouse=True)
def filled(box, source):
    sirf_core.add(box, source)


@pytest.fixture
def kept(box, filled):
    with sirf_core.keep_open(box) as container:
        yield container


def add(kept, name, data=b"x"):
    with kept.commit() as commit:
        return commit.add(name, data)


def test_a_folder_is_listed_in_name_order_a_page_at_a_time(kept, monkeypatch):
    monkeypatch.setattr(contents, "_AT_ONCE", 2)
    for name in ("in/b", "in/a/z", "in/b", "in/\udcff", "in-other/c"):
        last = add(kept, name)
    kept.remove(kept.lookup("in/a"), "asked for")
    assert [(e.name, e.version) for e in kept.beneath("in")] == [
        ("in/b", 1),
        ("in/b", 2),
        ("in/\udcff", 1),
    ]
    assert next(kept.beneath("in", removed=True)).removed.reason == "asked for"
    assert list(kept.beneath(last.version_id[:8])) == []


def test_the_history_of_a_version_has_commands_too_and_tells_of_a_gap(box, kept, source, tmp_path):
    with kept.commit() as commit:
        entry = commit.add("new", b"new")
        commit.event("dissemination", "given out", about=[entry], extra={"to": "alice"})
    assert [event.type for event in kept.history([entry]).events] == ["ingestion", "dissemination"]
    sirf_core.add(box, write(source, {"\udcff": "other"}) / "\udcff")
    sirf_core.hold(box, "new", "case")
    history = kept.history([entry])
    assert [event.extra for event in history.events[1:2]] == [{"to": "alice"}]
    assert history.events[1].type_uri.endswith("/dis")
    assert [event.type for event in history.events[2:]] == ["policy assignment"]

    (key,) = (k for k in keys(box, "log/") if layout.sequence_of(k) == history.events[0].commit)
    good = stored(box, key)
    replace(box, key, b"rotten")
    with sirf_core.keep_open(box) as again:
        assert [finding.version_id for finding in again.history([entry]).findings] == [key]
        replace(box, key, good)
        assert again.history([entry]).events == history.events


@pytest.mark.parametrize("box", ["folder", "cdmi"], indirect=True)
def test_removals_take_their_turn_among_commits(box, kept):
    def work(number):
        entry = add(kept, f"in/{number}", b"secret %d." % number)
        if number % 2:
            assert kept.remove([entry], "odd", extra={"n": number}).changed == 1
            assert kept.history([entry]).events[-1].extra == {"n": number}

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(6)))
    left = b"".join(stored(box, key) for key in keys(box) if not key.endswith("/"))
    assert [number for number in range(6) if b"secret %d." % number in left] == [0, 2, 4]
    assert sirf_core.verify(box).findings == []


def test_a_removal_is_refused_whole_where_rm_would_be(box, kept):
    (a,), (b,) = kept.lookup("docs/a.txt"), kept.lookup("docs/b.txt")
    twin = add(kept, "twin", b"alpha")
    sirf_core.hold(box, "docs/b.txt", "case")  # which the entry in hand does not show
    flip(box, "twin")
    before = snapshot(box)
    with pytest.raises(Refused, match="under hold case"):
        kept.remove([twin, b], "asked for")
    with pytest.raises(Refused, match="last good bytes"):
        kept.remove([a], "asked for")
    with pytest.raises(Refused, match="container's own"):
        kept.remove([sirf_core.Entry(layout.README, "", "")], "asked for")
    with pytest.raises(NotFound):
        kept.remove([sirf_core.Entry("none", "", "")], "asked for")
    assert snapshot(box) == before


def test_only_new_files_are_stamped_and_evidence_outlives_a_removal(kept, tsa):
    entry = add(kept, "new", b"new")
    assert kept.evidence(entry.version_id) is None
    assert (kept.stamp(tsa.url), kept.stamp(tsa.url)) == (4, 0)
    kept.remove([entry], "asked for")
    record = kept.evidence(entry.version_id)
    assert sirf_core.check_evidence(record, [b"new"], trust=tsa.ca).verdict == "valid"


def queued(kept, names):
    """Have commits wait to be recorded all at once, and return what each raised."""
    filled, go = threading.Barrier(len(names) + 1, timeout=30), threading.Event()

    def work(name):
        with kept.commit() as commit:
            commit.add(name, b"queued")
            filled.wait()
            go.wait()

    with ThreadPoolExecutor(len(names)) as pool:
        jobs = [pool.submit(work, name) for name in names]
        filled.wait()
        with kept._state.guard:
            go.set()
            while len(kept._waiting) < len(names):
                time.sleep(0.005)
    return [job.exception() for job in jobs]


def test_commits_that_wait_share_a_record_unless_their_names_clash(box, kept):
    assert queued(kept, ["in/a", "in/b", "in/c"]) == [None] * 3
    assert len({event.commit for event in sirf_core.log(box, "in").events}) == 1
    errors = queued(kept, ["x", "x/y", "z", "z"])
    assert {type(error) for error in errors} == {type(None), Refused, Conflict}
    assert errors.count(None) == 2
    assert sirf_core.gc(box, grace="0").leftovers == []


def test_a_shared_record_that_finds_no_room_fails_every_commit_in_it(box, monkeypatch):
    with open_store(box) as store, sirf_core.keep_open(store) as kept:
        put, before = store.put, snapshot(box)

        def no_records(key, *args, **options):
            if key.startswith("log/"):
                raise Full("no room")
            put(key, *args, **options)

        with monkeypatch.context() as patch:
            patch.setattr(store, "put", no_records)
            assert [type(error) for error in queued(kept, ["a", "b"])] == [Full, Full]
        assert snapshot(box) == before
        assert add(kept, "a").version == 1


def test_the_log_is_listed_only_after_another_writer_however_close_behind(box, monkeypatch):
    with open_store(box) as store, sirf_core.keep_open(store) as kept:
        add(kept, "first")
        with monkeypatch.context() as patch:
            patch.setattr(store, "list_from", None)
            patch.setattr(layout, "list_records", None)
            assert kept.lookup(add(kept, "second").name)
        with sirf_core.keep_open(box) as other:
            for number in range(1, 10, 2):
                versions = add(kept, "both").version, add(other, "both").version
                assert versions == (number, number + 1)


def test_a_log_whose_time_cannot_be_set_is_listed_every_time(box, kept, monkeypatch):
    monkeypatch.setattr(os, "utime", lambda *_, **__: None)
    add(kept, "first")
    assert not kept._state._watch.is_unchanged()


def test_the_catalog_is_written_more_rarely_as_it_grows(box, kept, monkeypatch):
    monkeypatch.setattr(state, "_LAG", 2)
    written = []
    for number in range(30):
        add(kept, f"in/{number}.")
        written += [number] * (b"in/%d." % number in stored(box, catalog_key(box)))
    assert written[1] - written[0] < 3 < written[-1] - written[-2]
    assert sirf_core.verify(box).findings == []


def test_a_damaged_catalog_is_not_written_over(box, kept, monkeypatch):
    monkeypatch.setattr(state, "_LAG", 2)
    rotten = stored(box, catalog_key(box)).replace(b"docs/a.txt", b"docs/z.txt")
    replace(box, catalog_key(box), rotten)
    add(kept, "first")
    with pytest.raises(CatalogError, match="sirf recover"):
        add(kept, "second")
    assert stored(box, catalog_key(box)) == rotten
    sirf_core.recover(box)
    assert add(kept, "first").version == 2
