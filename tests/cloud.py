"""A folder that acts like a cloud: it has replicas, an archive class and locks.

The real servers are too slow to be stopped at every call, or to live through a model's stories.
"""

import json
import os
import random
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

from sirf_core import plugins
from sirf_core.errors import Offline
from sirf_core.store import Capabilities, Protection, registry
from sirf_folder.store import FolderStore


def install(monkeypatch, seed=0):
    """Make ``cloud:PATH`` a location."""

    def with_cloud(group):
        found = plugins.plugins(group)
        ours = plugins.Plugin(group, "cloud", f"{__name__}:CloudStore")
        return found | {"cloud": ours} if group == "sirf.backends" else found

    monkeypatch.setattr(registry, "plugins", with_cloud)
    monkeypatch.setattr(CloudStore, "chance", random.Random(seed))
    monkeypatch.setattr(CloudStore, "met", set())
    monkeypatch.setattr(CloudStore, "restored", [])


class Traits:
    """What sets the objects of one folder apart, kept where a container takes no notice of it."""

    def __init__(self, folder):
        self._path = Path(folder) / ".snapshot/traits.json"
        saved = json.loads(self._path.read_text()) if self._path.exists() else ({}, [], {})
        self.flaws, self.cold, self.locks = saved
        """By key, the place of a byte that one replica has wrong; offline keys; locks by key."""

    def save(self):
        self._path.parent.mkdir(exist_ok=True)
        self._path.write_text(json.dumps([self.flaws, self.cold, self.locks]))

    def forget(self, key):
        self.flaws.pop(key, None)
        self.locks.pop(key, None)
        self.cold = [other for other in self.cold if other != key]


@contextmanager
def changing(folder):
    traits = Traits(folder)
    yield traits
    traits.save()


class CloudStore(FolderStore):
    capabilities = Capabilities(locks=True, replicas=3)
    chance = random.Random(0)
    is_kind = False
    """Nothing is offline, and every read is from a good replica."""
    met: ClassVar = set()
    """The paths whose wrong byte has been given out."""
    restored: ClassVar = []

    def __init__(self, location):
        super().__init__(location)
        self.location = f"cloud:{self._root}"

    def open(self, key, *, offset=0, length=None, fresh=False):
        reader = super().open(key, offset=offset, length=length, fresh=fresh)
        traits = Traits(self._root)
        if self.is_kind:
            return reader
        if key in traits.cold:
            reader.close()
            raise Offline(f"{key} is offline")
        if key in traits.flaws and self.chance.random() < 0.4:
            return _Flawed(reader, traits.flaws[key] - offset, self._path(key))
        return reader

    def read_ahead(self, keys, *, fresh=False):
        return ()

    def put(self, key, source, **options):
        assert not self.protection(key), "a locked object was replaced"
        super().put(key, source, **options)
        self._forget(key)

    def delete(self, key):
        assert not self.protection(key), "a locked object was deleted"
        super().delete(key)
        self._forget(key)

    def _forget(self, key):
        traits = Traits(self._root)
        if key in (*traits.flaws, *traits.cold, *traits.locks):
            traits.forget(key)
            traits.save()

    def restore(self, key, *, tier, days):
        with changing(self._root) as traits:
            assert key in traits.cold, "a restore was paid for in vain"
            traits.cold.remove(key)
        self.restored.append(key)

    def protection(self, key):
        until, holds = Traits(self._root).locks.get(key, (None, ()))
        is_there = os.path.exists(self._path(key))
        return Protection(until=until, holds=tuple(holds)) if is_there else Protection()

    def protect(self, key, wanted):
        self.stat(key)
        now = self.protection(key)
        until = max(now.until or "", wanted.until or "") or None
        with changing(self._root) as traits:
            traits.locks[key] = until, sorted({*now.holds, *wanted.holds})
        return self.protection(key)

    def lift_holds(self, key):
        with changing(self._root) as traits:
            traits.locks[key] = self.protection(key).until, []


class _Flawed:
    def __init__(self, reader, place, path):
        self._reader, self._place, self._path = reader, place, path
        self.close = reader.close

    def read(self, size):
        data = bytearray(self._reader.read(size))
        if 0 <= self._place < len(data):
            data[self._place] ^= 1
            CloudStore.met.add(self._path)
        self._place -= len(data)
        return bytes(data)
