"""The store interface: named byte streams and small metadata, with no knowledge of catalogs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from typing import IO, TYPE_CHECKING, Any, Self

from msgspec import Struct

from sirf_core.errors import Refused, Unsupported
from sirf_core.store.cartridges import Cartridge, PlainFiles
from sirf_core.store.registry import worker_store
from sirf_core.streams import Readable, spool
from sirf_core.streams import Reader as Reader

if TYPE_CHECKING:
    from sirf_core.config.values import NamedLocation

ABSENT = ""
"""The ``expect`` value of a put that must not replace anything."""


class Capabilities(Struct, frozen=True, kw_only=True):
    """How a store differs from others. Callers test these, never the store's type."""

    streams: int = 1
    """How many calls may usefully run at once. Above 1, every method is thread-safe."""
    sequential: bool = False
    """Seeking is costly: one stream, reads in ``Stat.position`` order, no unasked writes."""
    local: bool = False
    """Calls are bound by this machine's processor, so worker processes pay off."""
    ordered: bool = False
    """A change never becomes durable before an earlier one, so only the last needs a sync."""
    erases: bool = True
    """``delete`` frees the space and leaves the bytes unreadable."""
    locks: bool = False
    """``lock`` keeps other writers out."""
    swaps: bool = False
    """``put`` honours ``expect``."""
    root_metadata: bool = False
    """The store as a whole can carry metadata."""
    object_metadata: bool = False
    """Each object can carry metadata."""
    remote_hash_from: int | None = None
    """The object size from which ``hash`` beats a download; None if there is no ``hash``."""
    prefers_xml: bool = False
    """The medium's own records are XML, so documents written for it should be too."""
    travels: bool = True
    """Another process can work with a pickled copy."""
    mounted: bool = False
    """Its ``plain_files`` are the very files that lie at its path."""
    replicas: int = 1
    """How many copies a read may come from. Above 1, a good read does not vouch for the others."""


class Stat(Struct, frozen=True, kw_only=True):
    size: int
    modified: float | None = None
    """Seconds since the epoch."""
    position: tuple[int, ...] | None = None
    """Sorts objects in the order they lie on a sequential medium."""
    tag: str | None = None
    """Changes whenever the object does; the ``expect`` value for replacing it."""


class Space(Struct, frozen=True, kw_only=True):
    """Room for objects, in bytes, after what the medium needs for its own records."""

    free: int
    capacity: int
    """What ``free`` would be if the medium were empty."""
    block: int = 1
    per_object: int = 0

    def cost(self, size: int) -> int:
        """Return at least what an object of ``size`` bytes takes from ``free``."""
        return self.per_object + -(-size // self.block) * self.block


class Medium(Struct, frozen=True, kw_only=True):
    """What a store is kept on, as of now."""

    kind: str
    """A word for people: ``folder``, ``tape``, ``swift``."""
    identifier: str | None = None
    """A lasting name that the medium itself carries, such as a volume's serial and UUID."""
    label: str | None = None
    """What is written on the outside, such as a cartridge's serial."""
    read_only: str | None = None
    """Why nothing can be written, if that is known beforehand."""
    space: Space | None = None
    path: str | None = None
    """The local file or folder that holds the store, if one does."""
    faults: tuple[str, ...] = ()
    """Damage to the medium's own records that it can still be read around."""
    cartridge: Cartridge | None = None
    """For a removable volume."""


class RemoteHash(Struct, frozen=True, kw_only=True):
    size: int
    digests: dict[str, str]
    """Lower-case hex by algorithm name, as ``hashlib`` spells it."""
    transferred: int
    """Bytes that crossed the network."""
    method: str
    agent: str
    """The program that did the hashing."""


class Leftover(Struct, frozen=True, kw_only=True):
    """Debris of an interrupted put that ``list`` does not show."""

    name: str
    size: int
    modified: float
    of: str | None = None
    """The key whose bytes it may hold. A store that gives this has ``sweep_except``."""


class Protection(Struct, frozen=True, kw_only=True):
    """What the store itself holds against erasing an object, whoever asks."""

    until: str | None = None
    """The end of a retention, as ``2040-12-31T23:59:59Z``."""
    holds: tuple[str, ...] = ()
    mode: str = ""
    """The store's own word for how strict the retention is, if it has several."""

    def __bool__(self) -> bool:
        return bool(self.until or self.holds)

    def __str__(self) -> str:
        retention = [f"retained until {self.until}"] if self.until else []
        holds = [f"under the hold {', '.join(self.holds)}"] if self.holds else []
        return " and ".join(retention + holds)


class Encryption(ABC):
    """What the layer that encrypts a container offers beside being a store. No back end has one."""

    raw: Store
    """The store beneath, which has the ciphertext."""
    recipients: tuple[str, ...]
    pinned: bool
    """The user named the recipients, so a container with others is refused."""

    @abstractmethod
    def expect_deletion(self, keys: Collection[str]) -> None:
        """Put on record that these objects may go, so that a check does not miss them."""

    @abstractmethod
    def expect_change(self, keys: Collection[str]) -> None:
        """Put on record that these objects may be written again, and so get other ciphertext."""

    @abstractmethod
    def make_sums_whole(self) -> None:
        """Put on record, with the next sync, that nothing is lacking for lost sums any more."""

    @abstractmethod
    def take_notes(self) -> Sequence[Any]:
        """In a worker, return what it has stored, for the ``add_notes`` of the one who commits."""

    @abstractmethod
    def add_notes(self, notes: Iterable[Any]) -> None: ...


class Store(ABC):
    """A flat or shallow space of named byte streams.

    A key is a relative path with ``/`` between its parts. Keys that are written hold only
    ``A-Z a-z 0-9 . _ -`` in each part, and no part starts with a dot or ``cdmi``. Keys that are
    read come from catalogs and may hold anything: pass them through ``check_key``.

    Every failure is a ``SirfError``. ``NotFound`` means that the store said "absent" and nothing
    else does. Constructing a store, and every reading method, changes nothing on the medium.
    """

    capabilities: Capabilities
    local_path: str | None = None
    """The file or folder on this machine that holds the store, or will once it is made."""
    account_variables = ""
    """A pattern for the environment variables that a configured location may set for itself. If
    it sets any, they are the constructor's second argument, and no other login may be used."""
    named: NamedLocation | None = None
    """What the configuration says of it, if it was opened as ``@NAME``."""
    age_layer: Encryption | None = None
    """Set only by that layer. The name leaves ``encryption`` free for a back end's own option."""
    has_parity = False
    """Set by the container, whose parity needs whatever is left of a damaged object."""

    def __init__(self, location: str) -> None:
        """``location`` is ``SCHEME:ADDRESS``, holds no secret, and reopens this store."""
        self.location = location

    @abstractmethod
    def describe(self) -> Medium:
        """Describe the medium. Raises ``NotFound`` if ``create`` has yet to make it."""

    @abstractmethod
    def create(self) -> None:
        """Make the place if it is absent, and refuse one that cannot keep data safely.

        Whatever the place already holds is left alone. Several callers may race.
        """

    @abstractmethod
    def put(
        self,
        key: str,
        source: bytes | Readable,
        *,
        size: int | None = None,
        metadata: Mapping[str, str] | None = None,
        atomic: bool = False,
        expect: str | None = None,
    ) -> None:
        """Store ``source`` under ``key``, replacing what is there, in bounded memory.

        A stream is read once, to its end, before the object is completed. ``size`` is its exact
        length if known. An error from the stream comes out unchanged. A put that raises leaves
        the old object or none. If the process dies, a key that was new may hold part of the data
        unless ``atomic`` is set. ``Transient`` asks the caller to try again with a fresh stream.

        ``metadata`` is as for ``set_metadata``. Where the store swaps, ``expect`` is ``ABSENT`` or
        a ``Stat.tag``, and ``Conflict`` is raised if it no longer holds; elsewhere it is ignored.
        """

    @abstractmethod
    def open(
        self, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        """Stream an object, or the part of a range that it has. The caller closes the reader.

        A transfer that breaks off raises, and never looks like the object's end. ``fresh`` asks
        for the newest copy on the medium itself, past caches and stale replicas.
        """

    @abstractmethod
    def stat(self, key: str) -> Stat:
        """Describe the newest copy of an object. Raises ``NotFound``."""

    @abstractmethod
    def list(self, folder: str = "") -> Iterator[str]:
        """Yield the keys directly in ``folder`` (``""`` or ``"a/"``), in any order.

        A folder within it is yielded with a trailing ``/``. Things that others put there are
        included, the store's own working files are not. An absent folder, or an absent store,
        is empty. A listing may lag behind writes.
        """

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove an object. An absent one is no error."""

    def open_seekable(self, key: str, *, fresh: bool = False) -> IO[bytes]:
        """Return an object as a file that later puts do not change. The caller closes it."""
        with closing(self.open(key, fresh=fresh)) as reader:
            return spool(reader)

    def list_from(self, folder: str, start: str) -> Iterator[str]:
        """Yield the keys that ``list`` does, leaving out those that sort before ``start``."""
        return (key for key in self.list(folder) if key >= start)

    def read_ahead(self, keys: Sequence[str], *, fresh: bool = False) -> Collection[str]:
        """Start reading small objects that are about to be opened. This never raises.

        Return the keys for which that was done. With ``fresh`` they are being read from the
        medium itself, so opening them now without ``fresh`` is as good as with it.
        """
        return ()

    def get_metadata(self, key: str | None) -> dict[str, str]:
        """Return an object's metadata, or the store's own for None, with names in lower case."""
        return {}

    def set_metadata(self, key: str | None, metadata: Mapping[str, str]) -> None:  # noqa: B027
        """Add these items to an object's metadata, or to the store's own for None.

        Names hold ASCII letters, digits and hyphens; values are printable ASCII without spaces.
        An item named like ``sha256sum`` is a hex digest of the object. Items come most important
        first. One that does not fit is left out whole, never cut. The bytes stay as they are.
        """

    def sync(self) -> None:  # noqa: B027
        """Make every finished change durable, those made by unpickled copies included."""

    def lock(self) -> AbstractContextManager[object]:
        """Keep other writers out, waiting for them or raising ``Conflict``. Not re-entrant.

        Changes are made only under the lock. Once it is held, reads see all earlier writers'
        work. It ends with the process.
        """
        return nullcontext()

    def hash(self, key: str, algorithms: Sequence[str]) -> RemoteHash:
        """Hash all of an object's bytes now, where they are.

        Raises ``Unsupported`` with the reason if that cannot be done here, ``Unreachable`` for a
        missing or garbled reply, and ``NotFound`` or ``Damaged`` only on the store's own word.
        """
        raise Unsupported(f"{self.location} cannot hash objects where they are stored")

    def restore(self, key: str, *, tier: str, days: int) -> None:
        """Ask for an offline object to be readable for some days. This may cost money.

        ``tier`` is ``bulk``, ``standard`` or ``expedited``. A restore under way is no error.
        """
        raise Unsupported(f"{self.location} cannot be asked to restore objects")

    def protection(self, key: str) -> Protection:
        """Return what is in force on an object now, or on earlier versions that the store keeps."""
        return Protection()

    def protect(self, key: str, wanted: Protection) -> Protection:
        """Add to an object's protection, and return what the store then says it enforces.

        Nothing is ever weakened. Raises ``Unsupported`` if no object here can be protected so.
        """
        raise Unsupported(f"{self.location} cannot enforce a retention or a hold itself")

    def lift_holds(self, key: str) -> None:
        """Take the store's own holds off an object."""
        raise Unsupported(f"{self.location} cannot lift a hold of its own")

    def plain_files(self) -> PlainFiles | None:
        """Return the volume as a file system, if it is one that other programs fill too."""
        return None

    def cartridges(self) -> Mapping[str, Store]:
        """If this location is a library, return its volumes by name. None is loaded for that."""
        return {}

    def lock_volume(self) -> None:
        """Have the medium itself refuse every later write.

        The caller does not hold ``lock``.
        """
        raise Unsupported(f"{self.location} is no volume that can be locked")

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        """Yield the store's own debris last changed before that time, removing it if asked."""
        return iter(())

    def sweep_except(self, before: float, keys: Collection[str]) -> Iterator[Leftover]:
        """Remove and yield the debris that ``sweep`` would, apart from that ``of`` these keys."""
        return iter(())

    def close(self) -> None:  # noqa: B027
        """Release connections and files. This does not sync."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel as a location, so that a worker connects with credentials of its own."""
        return worker_store, (self.location,), {"has_parity": True} if self.has_parity else None


def check_key(key: str) -> str:
    """Return ``key``, or refuse one that could name something outside the store."""
    if "/" in key:
        unsafe = not {"", ".", ".."}.isdisjoint(key.split("/"))
    else:
        unsafe = key in ("", ".", "..")
    if unsafe or not key.isprintable():
        raise Refused(f"{key!r} is not a usable name for a stored object")
    return key
