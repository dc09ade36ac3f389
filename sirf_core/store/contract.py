"""The contract suite that every store must pass. It needs pytest.

Subclass ``StoreContract`` in a test module, and give it a ``location`` fixture that names a place
where nothing is stored yet.
"""

from __future__ import annotations

import hashlib
import pickle
import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import pytest

from sirf_core.errors import Conflict, NotFound, Refused, Unsupported
from sirf_core.store import ABSENT, Store, chunks, open_store

_DATA = random.Random(0).randbytes(3 * 2**20 + 17)
_METADATA = {"sirf-name": "caf%C3%A9/a%20b.txt", "sha256sum": "ab" * 32}


class _SourceFailed(Exception):
    pass


class _Trickle:
    """A stream that cannot seek, returns less than it is asked for, and may fail."""

    def __init__(self, data: bytes, fail_at: int | None = None) -> None:
        self._data, self._fail_at, self._done = data, fail_at, 0

    def read(self, size: int, /) -> bytes:
        if self._fail_at is not None and self._done >= self._fail_at:
            raise _SourceFailed
        piece = self._data[self._done : self._done + min(size, 70_001)]
        self._done += len(piece)
        return piece


def read(store: Store, key: str, **options: Any) -> bytes:
    """Return a whole object, or a range of it."""
    with closing(store.open(key, **options)) as reader:
        return b"".join(chunks(reader))


class StoreContract:
    many = 60
    """How many objects the listing test stores. Raise it above the server's page size."""

    @pytest.fixture
    def store(self, location: str) -> Iterator[Store]:
        with open_store(location) as store:
            store.create()
            with store.lock():
                yield store

    def test_reading_an_unused_place_finds_nothing(self, location: str) -> None:
        with open_store(location) as store:
            assert list(store.list()) == []
            with pytest.raises(NotFound):
                read(store, "a")

    def test_a_listing_can_start_at_any_key(self, store: Store) -> None:
        for key in ("a", "in/10", "in/20", "in/20-x", "in/30", "z"):
            store.put(key, b"x")
        assert sorted(store.list_from("in/", "in/20")) == ["in/20", "in/20-x", "in/30"]
        assert list(store.list_from("in/", "in/4")) == []

    def test_reading_ahead_changes_no_answer(self, store: Store) -> None:
        store.put("a", b"old")
        assert set(store.read_ahead(["a", "absent", "../a"], fresh=True)) <= {"a"}
        store.put("a", b"new")
        assert read(store, "a") == b"new"

    def test_create_keeps_what_is_there(self, location: str) -> None:
        with open_store(location) as store:
            store.create()
            assert list(store.list()) == []
            with store.lock():
                store.put("a", b"kept")
                store.sync()
        with open_store(location) as store:
            store.create()
            assert read(store, "a") == b"kept"

    @pytest.mark.parametrize("size", [0, 1, 4096, len(_DATA)])
    @pytest.mark.parametrize("form", ["bytes", "sized", "unsized", "atomic"])
    def test_bytes_come_back(self, store: Store, size: int, form: str) -> None:
        data = _DATA[:size]
        source = data if form == "bytes" else _Trickle(data)
        store.put("a", source, size=None if form == "unsized" else size, atomic=form == "atomic")
        assert read(store, "a") == data
        assert read(store, "a", fresh=True) == data
        assert store.stat("a").size == size

    def test_reads_never_exceed_the_size_asked_for(self, store: Store) -> None:
        store.put("a", _DATA[:5000])
        with closing(store.open("a")) as reader:
            pieces = list(chunks(reader, 700))
        assert max(map(len, pieces)) <= 700
        assert b"".join(pieces) == _DATA[:5000]

    def test_ranges(self, store: Store) -> None:
        store.put("a", _DATA)
        end = len(_DATA)
        for offset, length in [(0, 1), (5, 0), (600_000, 2**20), (end - 3, 10), (end + 9, 4)]:
            assert read(store, "a", offset=offset, length=length) == _DATA[offset:][:length]
        assert read(store, "a", offset=end - 5) == _DATA[-5:]

    @pytest.mark.parametrize("atomic", [False, True])
    def test_put_replaces(self, store: Store, atomic: bool) -> None:
        store.put("a", b"the longer, older value")
        store.put("a", b"new", atomic=atomic)
        assert read(store, "a", fresh=True) == b"new"
        assert list(store.list()) == ["a"]

    @pytest.mark.parametrize("size", [None, len(_DATA)])
    @pytest.mark.parametrize("fail_at", [0, 2**21, len(_DATA)])
    def test_a_failed_put_changes_nothing(
        self, store: Store, size: int | None, fail_at: int
    ) -> None:
        store.put("old", b"kept")
        for key in ("old", "new"):
            with pytest.raises(_SourceFailed):
                store.put(key, _Trickle(_DATA, fail_at), size=size)
        assert read(store, "old", fresh=True) == b"kept"
        assert list(store.list()) == ["old"]

    def test_absent_objects(self, store: Store) -> None:
        for key in ("a", "log/a"):
            with pytest.raises(NotFound):
                read(store, key)
            with pytest.raises(NotFound):
                store.stat(key)
            store.delete(key)

    def test_delete(self, store: Store) -> None:
        store.put("a", b"1")
        store.put("ab", b"2")
        store.delete("a")
        assert list(store.list()) == ["ab"]
        with pytest.raises(NotFound):
            read(store, "a", fresh=True)

    def test_listing_is_by_folder(self, store: Store) -> None:
        for key in ("a", "log-a", "log/1.jsonl", "log/2.jsonl"):
            store.put(key, b"x")
        assert sorted(store.list()) == ["a", "log-a", "log/"]
        assert sorted(store.list("log/")) == ["log/1.jsonl", "log/2.jsonl"]
        assert list(store.list("absent/")) == []

    def test_many_objects_at_once(self, store: Store) -> None:
        wanted = {f"k{n:05}": b"x" * (n % 50) for n in range(self.many)}
        with ThreadPoolExecutor(store.capabilities.streams) as pool:
            list(pool.map(store.put, wanted, wanted.values()))
        assert sorted(store.list()) == list(wanted)
        for key in list(wanted)[:: self.many // 20]:
            assert read(store, key) == wanted[key]

    @pytest.mark.parametrize("key", ["", "..", "../a", "/etc/a", "a/../../b", "a//b", "a\0b"])
    def test_keys_cannot_leave_the_store(self, store: Store, key: str) -> None:
        with pytest.raises(Refused):
            store.put(key, b"x")
        with pytest.raises(Refused):
            store.open(key)
        with pytest.raises(Refused):
            store.stat(key)
        with pytest.raises(Refused):
            store.delete(key)

    def test_synced_work_is_seen_by_the_next_user(self, location: str) -> None:
        with open_store(location) as store:
            store.create()
            with store.lock():
                store.put("log/a", _DATA)
                store.put("gone", b"x")
                store.sync()
                store.delete("gone")
                store.sync()
            travelled = pickle.dumps(store)
        with open_store(location) as store:
            assert list(store.list()) == ["log/"]
        with pickle.loads(travelled) as store:
            assert read(store, "log/a") == _DATA

    def test_object_metadata(self, store: Store) -> None:
        store.put("a", b"data", metadata=_METADATA)
        store.set_metadata("a", {"sirf-size": "4", "sirf-long": "x" * 100_000})
        assert read(store, "a", fresh=True) == b"data"
        found = store.get_metadata("a")
        assert found.get("sirf-long", "x" * 100_000) == "x" * 100_000
        if store.capabilities.object_metadata:
            assert found.items() >= {**_METADATA, "sirf-size": "4"}.items()

    def test_root_metadata(self, store: Store) -> None:
        store.put("a", b"data")
        store.set_metadata(None, {"sirfLevel": "1"})
        store.set_metadata(None, {"sirfCatalogId": "catalog.json"})
        assert read(store, "a") == b"data"
        if store.capabilities.root_metadata:
            wanted = {"sirflevel": "1", "sirfcatalogid": "catalog.json"}
            assert store.get_metadata(None).items() >= wanted.items()

    def test_expect(self, store: Store) -> None:
        store.put("a", b"1", atomic=True, expect=ABSENT)
        tag = store.stat("a").tag
        store.put("a", b"22", atomic=True, expect=tag)
        if store.capabilities.swaps:
            for stale in (ABSENT, tag):
                with pytest.raises(Conflict):
                    store.put("a", b"333", atomic=True, expect=stale)
        assert read(store, "a", fresh=True) == b"22"

    def test_hash_is_right_or_unsupported(self, store: Store) -> None:
        store.put("a", _DATA)
        try:
            found = store.hash("a", ["sha256", "md5"])
        except Unsupported as reason:
            assert str(reason)
        else:
            assert found.size == len(_DATA)
            for name in ("sha256", "md5"):
                assert found.digests[name] == hashlib.new(name, _DATA).hexdigest()

    def test_a_new_object_is_unprotected(self, store: Store) -> None:
        store.put("a", b"data")
        assert not store.protection("a")
        assert not store.protection("absent")

    def test_positions_follow_write_order(self, store: Store) -> None:
        for key in "cab":
            store.put(key, _DATA[:9000])
        store.sync()
        positions = [store.stat(key).position for key in "cab"]
        if store.capabilities.sequential:
            assert positions == sorted(position for position in positions if position)
            assert store.capabilities.streams == 1

    def test_description_covers_the_cost_of_a_put(self, store: Store) -> None:
        before = store.describe()
        assert before.kind
        assert before.read_only is None
        if before.space is not None:
            assert 0 < before.space.free <= before.space.capacity
            assert before.space.cost(len(_DATA)) >= len(_DATA)

    def test_sweep_spares_objects(self, store: Store) -> None:
        store.put("a", _DATA)
        store.sync()
        assert list(store.sweep(time.time() + 3600, remove=True)) == []
        assert read(store, "a", fresh=True) == _DATA
