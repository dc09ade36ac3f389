"""Locking, and mending what is locked, offline or bad in one replica, stopped at every call."""

import shutil
from contextlib import suppress

import pytest

import sirf_core
from sirf_core.errors import Refused
from sirf_core.store import open_store
from tests import cloud
from tests.boxes import content, entry, write
from tests.core.container.faults import Crash, FaultyStore, decode_each_line_once

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("pack", [False, True])]

FILES = {"a": b"alpha, at some length", "b": b"bravo, at some length"}


class Place:
    def __init__(self, root, pack):
        self.folder, self.other, self._saved = root / "box", root / "other", root / "saved"
        self.box = f"cloud:{self.folder}"
        sirf_core.add(self.other, write(root / "docs", FILES))
        sirf_core.copy(self.other, self.box, pack=pack)

    def stops(self, command):
        """Yield after each way of cutting a command off, always from the same start."""
        shutil.copytree(self.folder, self._saved)
        with FaultyStore(self.box) as counting:
            assert command(counting).exit_code == 0
        for stop, moment in counting.points():
            shutil.rmtree(self.folder)
            shutil.copytree(self._saved, self.folder)
            with FaultyStore(self.box, stop, moment) as faulty, suppress(Crash):
                command(faulty)
            yield stop, moment

    def protection(self, name):
        with open_store(self.box) as store:
            return store.protection(entry(self.box, name).key)

    def rot(self, name):
        target = entry(self.box, name)
        data = bytearray((self.folder / target.key).read_bytes())
        data[target.offset or 0] ^= 1
        (self.folder / target.key).write_bytes(data)

    def is_whole(self):
        files = {name: content(self.box, f"docs/{name}") for name in FILES}
        return files == FILES and not sirf_core.verify(self.box, record=False).findings


@pytest.fixture
def place(in_memory, pack, monkeypatch):
    cloud.install(monkeypatch)
    decode_each_line_once(monkeypatch)
    monkeypatch.setenv("SIRF_HOME", str(in_memory / "home"))
    return Place(in_memory, pack)


def test_a_bad_replica_stays_known_until_it_is_replaced(place):
    target = entry(place.box, "docs/a")
    with cloud.changing(place.folder) as traits:
        traits.flaws[target.key] = (target.offset or 0) + 3
    while not sirf_core.verify(place.box).findings:
        pass
    for point in place.stops(sirf_core.repair):
        is_known = any(e.condition for e in sirf_core.ls(place.box, own=True))
        key = entry(place.box, "docs/a").key
        assert is_known or key not in cloud.Traits(place.folder).flaws, point
        assert content(place.box, "docs/a") == FILES["a"], point
        assert sirf_core.repair(place.box).exit_code == 0, point
        assert entry(place.box, "docs/a").key not in cloud.Traits(place.folder).flaws, point
        assert place.is_whole(), point


def test_a_locked_file_is_locked_at_every_moment_of_its_mending(place):
    sirf_core.retain(place.box, "docs", "2090-01-01", lock=True)
    place.rot("docs/a")
    for point in place.stops(lambda store: sirf_core.repair(store, place.other)):
        assert all(place.protection(f"docs/{name}").until for name in FILES), point
        assert sirf_core.repair(place.box, place.other).exit_code == 0, point
        assert place.protection("docs/a").until and place.is_whole(), point


def test_the_catalog_never_shows_a_hold_that_the_store_was_to_have_and_lacks(place):
    def hold(store):
        return sirf_core.hold(store, "docs/a", "case", lock=True)

    for point in place.stops(hold):
        assert place.protection("docs/a") or not entry(place.box, "docs/a").holds, point
        assert hold(place.box).locked == 1, point


def test_the_store_lets_go_only_after_the_catalog(place):
    def release(store):
        return sirf_core.release(store, "docs/a", "case", lock=True)

    sirf_core.hold(place.box, "docs/a", "case", lock=True)
    for point in place.stops(release):
        assert place.protection("docs/a") or not entry(place.box, "docs/a").active_holds, point
        assert release(place.box).exit_code == 0, point
        assert not place.protection("docs/a"), point


def test_what_is_offline_is_mended_and_then_removed(place):
    def repair(store):
        return sirf_core.repair(store, place.other, restore="bulk", wait=True)

    place.rot("docs/a")
    sirf_core.verify(place.box)
    with cloud.changing(place.folder) as traits:
        traits.cold = [entry(place.box, "docs/a").key]
    for point in place.stops(repair):
        assert repair(place.box).exit_code == 0, point
        sirf_core.gc(place.box, delete=True, grace="0", restore="bulk", wait=True)
        assert sirf_core.gc(place.box).leftovers == [] and place.is_whole(), point


def test_a_release_frees_the_damaged_object_that_was_held_too(place):
    sirf_core.hold(place.box, "docs/a", "case", lock=True)
    place.rot("docs/a")
    assert sirf_core.repair(place.box, place.other).exit_code == 0
    (left,) = sirf_core.gc(place.box, delete=True, grace="0").leftovers
    assert left.status == "kept" and place.protection("docs/a").holds
    assert sirf_core.release(place.box, "docs/a", "case", lock=True).findings == []
    (left,) = sirf_core.gc(place.box, delete=True, grace="0").leftovers
    assert left.status == "removed" and place.is_whole()
    assert not place.protection("docs/a") and not place.protection("docs/b")


def test_what_was_mended_twice_leaves_nothing_to_adopt(place):
    sirf_core.hold(place.box, "docs/a", "case", lock=True)
    for _ in range(3):
        place.rot("docs/a")
        sirf_core.repair(place.box, place.other)
    assert sirf_core.recover(place.box, adopt=True).from_objects == 0


def test_a_finalized_container_can_have_its_retention_enforced(place):
    sirf_core.retain(place.box, "docs/a", "2090-01-01")
    sirf_core.finalize(place.box)
    assert sirf_core.retain(place.box, "docs/a", "2090-01-01", lock=True).locked == 1
    with pytest.raises(Refused, match="finalized"):
        sirf_core.retain(place.box, "docs/a", "2095-01-01", lock=True)
    with pytest.raises(Refused, match="finalized"):
        sirf_core.hold(place.box, "docs/a", "case", lock=True)
    assert str(place.protection("docs/a")) == "retained until 2090-01-01T23:59:59Z"
