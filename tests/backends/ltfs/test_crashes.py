"""A writer may stop at any step, and the power may fail with it."""

import errno
import os
import shutil
from contextlib import contextmanager

import pytest

from sirf_core import durability
from sirf_core.errors import Full, NotFound, Unreachable
from sirf_core.store import open_store
from sirf_ltfs.tape import check_image, format_image
from tests.backends.ltfs.images import build, codes, commit, contents, everything, noise, records

pytestmark = pytest.mark.slow

OLD = {"catalog.xml": b"old catalog", "a": noise(5000)}
CHANGES = {"b": noise(9000, 1), "c": b"small", "catalog.xml": noise(5000, 2)}
RULES = "size=1M/name=*.xml"
STEPS = ("open", "write", "fsync", "rename", "replace", "unlink", "truncate")


@contextmanager
def before_each_step(action):
    """Call ``action`` with the name and arguments of each system call that is about to be made."""
    busy = False

    def watch(name):
        real = getattr(os, name)

        def call(*args, **options):
            nonlocal busy
            if not busy:
                busy = True
                try:
                    action(name, *args)
                finally:
                    busy = False
            return real(*args, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in STEPS:
            patch.setattr(os, name, watch(name))
        yield


def states_during(work, image, folder):
    """Return a copy of every state that the image passes through, and of what is durable in it.

    After a power failure, a record holds only what it held at its last fsync.
    """
    copies, seen = [], []
    synced = records(image) if image.exists() else {}

    def keep(files):
        if files not in seen:
            seen.append(files)
            copies.append(folder / f"state{len(copies)}")
            copies[-1].mkdir()
            for name, data in files.items():
                (copies[-1] / name).write_bytes(data)

    def look(step, *args):
        files = {path.name: path.read_bytes() for path in image.glob("*")}
        for name in synced.keys() - files.keys():
            del synced[name]
        keep(files)
        keep({n: synced.get(n, b"") if n.endswith("_R") else data for n, data in files.items()})
        if step == "fsync":
            name = os.path.basename(os.readlink(f"/proc/self/fd/{args[0]}"))
            synced[name] = files.get(name)

    with before_each_step(look):
        work()
        look("end")
    return copies


def test_a_commit_is_all_or_nothing_and_the_next_writer_mends_it(image, tmp_path):
    build(image, OLD, rules=RULES)
    outcomes = []
    for state in states_during(lambda: commit(image, CHANGES), image, tmp_path):
        before = everything(state)
        found = contents(state)
        assert found in (OLD, OLD | CHANGES)
        assert codes(state) <= {"interrupted"}
        assert everything(state) == before
        outcomes.append(found == OLD)

        written = {data for name, data in records(state).items() if name[0] == "1"}
        commit(state, {})
        assert (contents(state), codes(state)) == (found, set())
        assert written <= set(records(state).values())
    assert outcomes == sorted(outcomes, reverse=True)
    assert outcomes.count(True) > 10 and outcomes.count(False) > 10


def test_mending_may_be_interrupted_too(image, tmp_path):
    build(image, OLD, rules=RULES)
    states = states_during(lambda: commit(image, CHANGES), image, tmp_path)
    crashed = max((s for s in states if contents(s) == OLD), key=lambda s: len(records(s)))
    (tmp_path / "again").mkdir()
    for state in states_during(lambda: commit(crashed, {}), crashed, tmp_path / "again"):
        assert contents(state) == OLD
        commit(state, {"z": b"z"})
        assert (contents(state), codes(state)) == (OLD | {"z": b"z"}, set())


def test_repair_shows_what_an_interrupted_writer_left(image, tmp_path):
    build(image, OLD)
    with open_store(image) as store, store.lock():
        store.put("b", noise(9000, 1))
        crashed = shutil.copytree(image, tmp_path / "crashed")
        assert codes(image) == set()
    report = check_image(crashed, repair=True)
    assert (report.findings, [found.code for found in report.repaired]) == ([], ["interrupted"])
    orphans = sorted(contents(crashed).items() - OLD.items())
    assert b"".join(data for _, data in orphans) == noise(9000, 1)


def test_formatting_is_all_or_nothing(image, tmp_path):
    made = []
    for state in states_during(lambda: format_image(image), image, tmp_path):
        with open_store(f"ltfs-image:{state}") as store:
            try:
                made.append(bool(store.describe()))
            except NotFound:
                made.append(False)
            store.create()
        assert codes(state) == set()
    assert made == sorted(made) and set(made) == {False, True}


@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt])
def test_an_error_at_any_step_loses_nothing(image, tmp_path, fault):
    build(image, OLD, rules=RULES)
    for stop in range(1000):
        copy, steps = shutil.copytree(image, tmp_path / str(stop)), []

        def fail(name, *args, steps=steps, stop=stop):
            if name != "open" or args[1] & os.O_CREAT:
                steps.append(name)
                if len(steps) == stop + 1:
                    raise fault(errno.ENOSPC, "No space left on device")

        try:
            with before_each_step(fail):
                commit(copy, CHANGES)
        except (Full, KeyboardInterrupt):
            assert contents(copy) in (OLD, OLD | CHANGES)
            commit(copy, CHANGES)
        assert (contents(copy), check_image(copy, repair=True).findings) == (OLD | CHANGES, [])
        if len(steps) <= stop:
            break
    assert 30 < stop < 999


def test_a_failed_sync_is_never_taken_for_a_good_one(image, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    build(image, OLD)
    with open_store(image) as store, store.lock():
        store.put("b", noise(200_000))
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fail)
            patch.setattr(durability, "sync_file_system", fail)
            with pytest.raises(Unreachable, match="Input/output"):
                store.sync()
        with pytest.raises(Unreachable):
            store.sync()
    assert (contents(image), codes(image)) == (OLD, set())
