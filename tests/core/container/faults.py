"""A store that dies at a chosen call, and takes with it what was not yet durable."""

from contextlib import contextmanager, nullcontext
from copy import copy as shallow
from functools import cache

from msgspec.structs import replace

from sirf_core.catalog.lines import LineCodec
from sirf_core.errors import NotFound
from sirf_core.store import Store, chunks, open_store
from sirf_core.streams import PieceReader
from tests.sharing import EVERYTHING, TURN

MOMENTS = ("before", "half", "after")
REAL_DECODE = LineCodec.decode


def decode_each_line_once(monkeypatch):
    """The same lines are read thousands of times, which would take much of a search's time."""
    decode = cache(lambda syntax, line: REAL_DECODE(LineCodec(syntax), line))
    monkeypatch.setattr(
        LineCodec, "decode", lambda codec, line: shallow(decode(codec._syntax, line))
    )


class Crash(BaseException):
    """The process is gone: no handler runs, and no later call reaches the store."""


class FaultyStore(Store):
    """With ``careless`` it acts as the worst of servers: no lock, and overwrites in place."""

    def __init__(self, location, stop=None, moment=None, *, careless=False):
        self._inner = open_store(location)
        super().__init__(self._inner.location)
        self._stop, self._moment, self._careless = stop, moment, careless
        self.calls, self._dead, self._unsynced = 0, False, []
        self._kinds = []

    def points(self):
        """Return the calls and moments at which to stop the command that has just used this store.

        A share has every call, and every state that the store can be left in: half-way through and
        after each call that changes it. A call that changes nothing leaves the same state at any
        moment, as does the moment before the next call, so those take turns.
        """
        points = []
        for stop, (changes, has_half) in enumerate(self._kinds, 1):
            moments = MOMENTS if has_half else ("before", "after")  # "half" would act as "after"
            turn = stop + TURN + self._careless
            if not EVERYTHING and changes:
                moments = moments[1:] if turn % 3 else moments
            elif not EVERYTHING:
                moments = [moments[turn % len(moments)]]
            points += [(stop, moment) for moment in moments]
        return points

    @property
    def capabilities(self):
        found = replace(self._inner.capabilities, streams=1, local=False)
        return replace(found, locks=False) if self._careless else found

    def _die(self):
        if not self._dead and self._inner.capabilities.local and not self.capabilities.ordered:
            for key in self._unsynced:  # as after a power cut
                self._inner.put(key, b"")
        self._dead = True
        raise Crash

    def _call(self, action, half=None, *, changes=False):
        if self._dead:
            raise Crash
        self.calls += 1
        self._kinds.append((changes, bool(half)))
        if self.calls != self._stop:
            return action()
        if self._moment == "half" and half:
            return half()
        try:
            if self._moment != "before":
                action()
        finally:
            self._die()

    def _half_of(self, items):
        yield from items[: len(items) // 2]
        self._die()

    def put(self, key, source, *, atomic=False, **options):
        try:
            is_new = not self._inner.stat(key)
        except NotFound:
            is_new = True

        def whole():
            self._inner.put(key, source, atomic=atomic, **options)
            if is_new and not atomic and not self._careless:
                self._unsynced.append(key)

        def half():
            data = b"".join(chunks(source))
            if self._careless or (is_new and not atomic):
                self._inner.put(key, data[: len(data) // 2])
                self._die()
            pieces = self._half_of([data[: len(data) // 2], data[len(data) // 2 :]])
            self._inner.put(key, PieceReader(pieces), atomic=atomic, **options)

        self._call(whole, half, changes=True)

    def open(self, key, **options):
        def half():
            reader = self._inner.open(key, **options)
            cut = PieceReader(self._half_of([reader.read(1), b""]))
            cut.close = reader.close
            return cut

        return self._call(lambda: self._inner.open(key, **options), half)

    def list(self, folder=""):
        def half():
            return self._half_of([*self._inner.list(folder)])

        return self._call(lambda: iter([*self._inner.list(folder)]), half)

    def sync(self):
        def action():
            if self.capabilities.ordered:  # elsewhere durability is simulated, which is quicker
                self._inner.sync()
            self._unsynced.clear()

        self._call(action, changes=True)

    def delete(self, key):
        self._unsynced = [other for other in self._unsynced if other != key]
        self._call(lambda: self._inner.delete(key), changes=True)

    @contextmanager
    def lock(self):
        self._call(lambda: None)
        with nullcontext() if self._careless else self._inner.lock():
            yield

    def describe(self):
        return self._call(self._inner.describe)

    def create(self):
        self._call(self._inner.create, changes=True)

    def stat(self, key):
        return self._call(lambda: self._inner.stat(key))

    def get_metadata(self, key):
        return self._call(lambda: self._inner.get_metadata(key))

    def set_metadata(self, key, metadata):
        self._call(lambda: self._inner.set_metadata(key, metadata), changes=True)

    def restore(self, key, **options):
        self._call(lambda: self._inner.restore(key, **options), changes=True)

    def protection(self, key):
        if self._dead:
            raise Crash
        return self._inner.protection(key)  # which is no point of its own: most stores ask nobody

    def protect(self, key, wanted):
        return self._call(lambda: self._inner.protect(key, wanted), changes=True)

    def lift_holds(self, key):
        self._call(lambda: self._inner.lift_holds(key), changes=True)

    def close(self):
        self._inner.close()

    @property
    def is_durable(self):
        return not self._unsynced
