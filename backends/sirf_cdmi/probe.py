"""Finds out what a server really does, in a scratch container that is removed afterwards."""

from __future__ import annotations

import hashlib
import random
from collections.abc import Callable, Iterator
from contextlib import closing, suppress

from msgspec import Struct

from sirf_cdmi import scratch
from sirf_cdmi.address import lineage, parse
from sirf_cdmi.client import HASHES, Client, NoContainers
from sirf_cdmi.discovery import Offer
from sirf_cdmi.download import Download
from sirf_cdmi.listing import children
from sirf_cdmi.transport import Forbidden, Rejected
from sirf_core.errors import NotFound, Offline, SirfError, Unreachable
from sirf_core.store.registry import named
from sirf_core.store.retry import retry

# Every byte value, both line ends, and sequences that are not UTF-8.
_BINARY = bytes(range(256)) + b"\r\n\n\r" + random.Random(0).randbytes(4096)
_SHORTER = _BINARY[300:0:-1]
_ITEMS = {"sirf_probeOne": "caf%C3%A9/a%20b", "sirf_probeTwo": "2"}


class Check(Struct, frozen=True, kw_only=True):
    name: str
    passed: bool
    essential: bool
    """A server that fails an essential check is not given data."""
    detail: str


class Report(Struct, frozen=True, kw_only=True):
    location: str
    offer: Offer
    checks: list[Check]
    usable: bool | None
    """None if nothing was tried."""


def probe(location: str, *, write: bool = True) -> Report:
    """Report what the server of a location offers and, if ``write``, what it does.

    The location need not exist: the trials then run in the nearest container above it.
    """
    known = named(location)
    client = Client(parse(known.location), known.account()) if known else Client(parse(location))
    with closing(client.transport):
        offer, checks = client.offer, []
        if write:
            places = lineage(client.address.path)
            place = next(
                path for path in places if path == offer.root or client.has_container(path)
            )
            checks = run_checks(client, place, thorough=True)
    usable = all(check.passed for check in checks if check.essential) if write else None
    return Report(location=client.address.location, offer=offer, checks=checks, usable=usable)


def run_checks(client: Client, container: str, *, thorough: bool = False) -> list[Check]:
    """Try the server inside ``container``. Unless ``thorough``, try only what a writer must know.

    A server that cannot be reached, or that lets us write nothing, raises instead of failing.
    """
    trials = _Trials(client, container + scratch.probe_name())
    essential = [trials.round_trip, trials.empty_object, trials.overwrite, trials.listing]
    essential += [trials.delete]
    optional = [trials.object_metadata, trials.container_metadata]
    if thorough:
        optional += [trials.ranges, trials.paging, trials.server_hash, trials.broken_overwrite]
    checks: list[Check] = []
    try:
        client.make_container(trials.folder)
    except NoContainers:
        detail = "it does not let this account make a container here, and a SIRF container has some"
        return [Check(name="containers", passed=False, essential=True, detail=detail)]
    try:
        trials.write("a", _BINARY)
        for trial in essential + optional:
            checks.append(_judge(trial, essential=trial in essential))
            if not thorough and checks[-1].essential and not checks[-1].passed:
                break
    finally:
        with suppress(SirfError):
            scratch.remove(client, trials.folder)
    return checks


class _Failed(Exception):
    pass


def _judge(trial: Callable[[], str], *, essential: bool) -> Check:
    name = trial.__name__.replace("_", " ")
    try:
        return Check(name=name, passed=True, essential=essential, detail=trial())
    except _Failed as fault:
        detail = str(fault)
    except (Rejected, Forbidden, NotFound, Unreachable) as error:
        if essential and isinstance(error, Unreachable):
            raise
        detail = str(error).partition(": ")[2].partition(";")[0] or "the trial object vanished"
    return Check(name=name, passed=False, essential=essential, detail=detail)


class _Trials:
    """Each trial returns what it saw, or raises ``_Failed`` with what went wrong."""

    def __init__(self, client: Client, folder: str) -> None:
        self._client, self.folder = client, folder

    def write(self, name: str, data: bytes) -> None:
        retry(lambda: self._client.put_value(self.folder + name, data))

    def _read(self, name: str) -> bytes | None:
        path = self.folder + name
        with suppress(NotFound), closing(Download(self._client, path, compare=False)) as reader:
            return reader.read(4 * len(_BINARY))
        return None

    def _settled(
        self, name: str, stale: Callable[[bytes | None], bool], is_new: bool = False
    ) -> bytes | None:
        for _ in self._client.glances(for_a_new_name=is_new):
            if not stale(found := self._read(name)):
                break
        return found

    def _fresh(self, name: str) -> bytes:
        if (found := self._settled(name, lambda found: found is None, is_new=True)) is None:
            raise _Failed("an object that it acknowledged was not there afterwards")
        return found

    def round_trip(self) -> str:
        if (found := self._fresh("a")) != _BINARY:
            raise _Failed(
                f"binary data came back changed ({len(_BINARY)} bytes sent, {len(found)} read)"
            )
        return "binary data comes back as it was sent"

    def empty_object(self) -> str:
        self.write("b", b"")
        if found := self._fresh("b"):
            raise _Failed(f"an empty object came back with {len(found)} bytes")
        return "an empty object stays empty"

    def overwrite(self) -> str:
        old = self._read("a")
        self.write("a", _SHORTER)
        found = self._settled("a", lambda found: found in (old, None))
        if found == old:
            raise _Failed("it acknowledged an overwrite but kept the old value")
        if found != _SHORTER:
            raise _Failed("an overwritten object held neither the old value nor the new")
        return "a new value replaces the old"

    def listing(self) -> str:
        glances = self._client.glances()
        if not any({"a", "b"} <= set(children(self._client, self.folder)) for _ in glances):
            raise _Failed("stored objects are left out of the container's listing")
        return "stored objects are listed"

    def delete(self) -> str:
        self._client.delete(self.folder + "b")
        if self._settled("b", lambda found: found is not None) is not None:
            raise _Failed("it acknowledged a deletion but kept the object")
        return "a deleted object is gone"

    def object_metadata(self) -> str:
        return self._metadata(self.folder + "c", "c")

    def container_metadata(self) -> str:
        return self._metadata(self.folder, "d")

    def _metadata(self, path: str, witness: str) -> str:
        self.write(witness, _BINARY)
        before, sent = self._fresh(witness), dict[str, str]()
        for name, value in _ITEMS.items():
            self._client.update_metadata(path, {name: value}, sent)
            sent[name] = value
        if (after := self._read(witness)) != before:
            raise _Failed(f"an update of metadata {'changes' if after else 'empties'} the value")
        if not self._client.metadata(path).items() >= _ITEMS.items():
            raise _Failed("it acknowledged metadata but did not keep it")
        return "kept, and the data is unharmed"

    def ranges(self) -> str:
        self.write("e", b"0123456789")
        self._fresh("e")

        def ask() -> tuple[int, bytes]:
            with self._client.get(self.folder + "e", {"Range": "bytes=2-4"}) as reply:
                return reply.check().status, reply.read(100)

        if retry(ask) != (206, b"234"):
            raise _Failed("a part of an object is read by reading all that comes before it")
        return "a part of an object can be read alone"

    def paging(self) -> str:
        page = self._client.fields(self.folder, "childrenrange", "children:1-1").get("children")
        if not isinstance(page, list) or len(page) != 1:
            raise _Failed("a listing always comes whole")
        return "a listing can be read in pages"

    def server_hash(self) -> str:
        name = self._client.hash_name
        if not name:
            raise _Failed("no SHA256 or SHA160 is offered, or hash=off was given")
        self._client.ask_for_hashes(self.folder)
        self.write("f", _BINARY)
        self._fresh("f")
        if not (claimed := self._client.server_hash(self.folder + "f")):
            raise _Failed(f"{name} is offered but not provided")
        if claimed != hashlib.new(HASHES[name], _BINARY).hexdigest():
            raise _Failed("cdmi_hash is wrong; add ?hash=off to the location")
        return f"cdmi_hash holds the right {name}"

    def broken_overwrite(self) -> str:
        self.write("g", b"old")
        self._fresh("g")
        with suppress(_Failed):
            self._client.put_value(self.folder + "g", _BreaksOff())
        try:
            kept = self._settled("g", lambda found: found == b"old") == b"old"
        except Offline:
            kept = False
        if not kept:
            raise _Failed("it writes in place: an overwrite that breaks off loses the old value")
        return "an overwrite that breaks off leaves the old value"


class _BreaksOff:
    def __len__(self) -> int:
        return 2 * len(_BINARY)

    def __iter__(self) -> Iterator[bytes]:
        yield _BINARY
        raise _Failed
