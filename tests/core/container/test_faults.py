"""Each writing command is stopped before, half-way through and after every store call.

``FaultyStore.points`` says which moments take turns, unless SIRF_TEST_ALL is set.
"""

import os
import shutil
from contextlib import suppress

import pytest

import sirf_core
from sirf_core.errors import NotFound
from sirf_core.store import open_store
from tests.backends.ltfs.images import plain
from tests.boxes import flip, lose, snapshot, write
from tests.core.container.faults import MOMENTS, Crash, FaultyStore, decode_each_line_once

SECRET = b"what is to be removed"


def state(location):
    """Return all that a user can see: the state, and every version with its condition."""
    try:
        info = sirf_core.info(location)
    except NotFound:
        return None
    assert info.findings == []
    if info.state == "DESTROYED":
        return "DESTROYED"
    bad = {f.version_id or f.name for f in sirf_core.verify(location, record=False).findings}
    listed = list(sirf_core.ls(location, versions=True, removed=True))
    assert bad <= {entry.version_id for entry in listed}
    versions = {
        (e.name, e.version, *e.digests.values(), not e.removed, e.version_id in bad) for e in listed
    }
    return (info.state, versions) if versions else None


def scenario(name, tmp_path, location):
    """Prepare a location, and return the command to be stopped."""
    docs = write(tmp_path / "docs", {"a": "alpha", "b": SECRET, "c": "charlie"})
    other, pack = tmp_path / "other", name.endswith("packed")
    if name == "first add":
        return lambda store: sirf_core.add(store, docs)
    sirf_core.add(other, docs)
    sirf_core.copy(other, location, pack=pack)
    write(docs, {"a": "alpha, again", "d": "delta"})
    sirf_core.add(other, docs)
    if name.startswith("repair"):
        flip(location, "docs/a")
        pack or lose(location, "docs/c")
    if name in ("reinstate", "removals"):
        sirf_core.rm(location if name == "reinstate" else other, "docs/b", "asked for")
    if name.startswith("mend"):
        flip(location, "docs/c")
        sirf_core.verify(location, record=True)
    if name == "write-off":
        lose(location, "docs/c")
    if "renamed" in name:
        sirf_core.copy(other, location, pack=pack)
        (docs / "c").rename(docs / "e")
        sirf_core.add(other, docs)
        if name.startswith("rm"):
            sirf_core.copy(other, location)
    if name == "migrate":
        plain(tmp_path / "plain", {"c": b"charlie", "e": b"echo"})
    doomed = ["docs/b", "docs/c"] if "renamed" in name else "docs/b"
    return {
        "migrate": lambda store: sirf_core.add(store, f"ltfs-image:{tmp_path}/plain", name="docs"),
        "span": lambda store: sirf_core.copy(other, store, span=True),
        "reinstate": lambda store: sirf_core.reinstate(store, "docs/b", other),
        "removals": lambda store: sirf_core.copy(other, store, removals=True),
        "mend": lambda store: sirf_core.add(store, docs / "c", name="docs/c"),
        "write-off": lambda store: write_off(store, "docs/c"),
        "kept": commit_two,
        "remove": remove_kept,
        "deferred": lambda store: sirf_core.add(store, docs, defer_catalog=True),
        "add": lambda store: sirf_core.add(store, docs, pack=pack),
        "copy": lambda store: sirf_core.copy(other, store, pack=pack),
        "rm": lambda store: sirf_core.rm(store, doomed, "asked for"),
        "repair": lambda store: sirf_core.repair(store, other),
        "finalize": sirf_core.finalize,
        "destroy": sirf_core.destroy,
    }[name.split()[0]]


def commit_two(store):
    with sirf_core.keep_open(store) as kept:
        if not kept.lookup("docs/d"):
            with kept.commit() as commit:
                commit.add("docs/a", b"alpha, again")
                commit.event("validation", "passed", about=[commit.add("docs/d", b"delta")])
    return sirf_core.Result()


def remove_kept(store):
    with sirf_core.keep_open(store) as kept:
        doomed = [entry for entry in kept.beneath("docs", removed=True) if entry.name == "docs/b"]
        return kept.remove(doomed, "asked for", extra={"by": "a service"})


def write_off(store, name):
    is_done = any(entry.is_lost for entry in sirf_core.ls(store, name))
    return sirf_core.recover(store, () if is_done else name, write_off=True)


COMMANDS = [
    *("reinstate", "removals", "mend", "mend packed", "write-off", "migrate", "span"),
    *(
        "first add",
        "deferred add",
        "kept open",
        "add",
        "copy",
        "rm",
        "repair",
        "finalize",
        "destroy",
    ),
    *("add packed", "copy packed", "rm packed", "repair packed"),
]


# Packs are made above the store, so the slowest store is spared them.
CASES = [
    pytest.param(name, kind, marks=[] if kind == "folder" else [pytest.mark.slow])
    for name in COMMANDS
    for kind in ("folder", "tape", "careless")
    if not (kind == "tape" and name.endswith("packed")) and (kind == "tape" or name != "span")
] + [
    pytest.param(name, kind, marks=pytest.mark.slow)
    for name, kind in (
        ("add renamed", "careless"),
        ("copy renamed", "careless"),
        ("rm renamed packed", "folder"),
        ("remove kept open packed", "folder"),
        ("remove kept open", "careless"),
    )
]


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_a_command_stopped_anywhere_leaves_the_old_or_new_state(
    name, kind, in_memory, record_property, monkeypatch
):
    decode_each_line_once(monkeypatch)
    monkeypatch.setenv("SIRF_HOME", str(in_memory / "home"))
    folder, saved = in_memory / "box", in_memory / "saved"
    location = f"ltfs-image:{folder}" if kind == "tape" else str(folder)
    command = scenario(name, in_memory, location)
    if folder.exists():
        shutil.copytree(folder, saved)

    def store(stop=None, moment=None):
        return FaultyStore(location, stop, moment, careless=kind == "careless")

    old = state(location)
    with store() as counting:
        assert command(counting).exit_code == 0
        assert counting.is_durable
    new = state(location)
    assert new != old
    record_property("fault points", len(counting.points()))
    for stop, moment in counting.points():
        shutil.rmtree(folder)
        if name == "span":  # which tracks the tape, and would take this for a rollback
            shutil.rmtree(os.environ["SIRF_HOME"], ignore_errors=True)
        if saved.exists():
            shutil.copytree(saved, folder)
        with store(stop, moment) as faulty, suppress(Crash):
            command(faulty)
        with store() as fresh:
            seen = state(fresh)
            # Objects are mended one by one, and removals follow in a commit of their own.
            if name in ("repair", "removals") and seen not in (old, new):
                assert seen[1] <= old[1] | new[1], (stop, moment)
            else:
                assert seen in (old, new), (stop, moment)
            assert command(fresh).exit_code == 0, (stop, moment)
            assert state(fresh) == new, (stop, moment)
        if name.startswith(("rm", "remove", "destroy", "removals")) and kind != "tape":
            assert not any(SECRET in data for data in snapshot(location).values()), (stop, moment)


@pytest.mark.slow
@pytest.mark.parametrize("box", ["swift", "cdmi"], indirect=True)
def test_on_servers_too(box, tmp_path):
    """Here one container lives through it all: each run is stopped one call later."""
    docs = write(tmp_path / "docs", {"a": "alpha"})
    sirf_core.add(box, docs)
    with open_store(box) as plain:
        for stop in range(1, 100):
            write(docs, {"a": f"version for {stop}"})
            with FaultyStore(box, stop, MOMENTS[stop % 3]) as faulty:
                try:
                    sirf_core.add(faulty, docs)
                except Crash:
                    pass
                else:
                    break
            assert sirf_core.add(plain, docs).exit_code == 0
        assert stop > 10
        assert [e.version for e in sirf_core.ls(plain, "docs/a", versions=True)] == [
            *range(1, stop + 2)
        ]
        assert sirf_core.verify(plain).findings == []
