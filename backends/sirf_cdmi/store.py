"""A store in a container on a CDMI server."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress

from msgspec.structs import replace

from sirf_cdmi import scratch
from sirf_cdmi.address import encode, parent, parse
from sirf_cdmi.client import Client
from sirf_cdmi.discovery import Fields
from sirf_cdmi.download import Download, size_of, stat
from sirf_cdmi.listing import children
from sirf_cdmi.probe import run_checks
from sirf_cdmi.transport import STREAMS, Rejected
from sirf_cdmi.upload import Upload
from sirf_core.errors import Damaged, NotFound, Refused, Unsupported
from sirf_core.store import Capabilities, Leftover, Medium, Readable, Reader, Stat, Store, check_key


class CdmiStore(Store):
    """Probes the server before the first value it writes, and refuses one that is unsafe.

    Only a write shows whether a server keeps metadata, so until then ``capabilities`` says that
    it does. On a server that overwrites in place, a replacement that breaks off for good leaves
    part of the new value; with ``atomic``, all of it is then in a spare that ``sweep`` shows.
    """

    capabilities = Capabilities(streams=STREAMS, root_metadata=True, object_metadata=True)

    def __init__(self, location: str) -> None:
        address = parse(location)
        super().__init__(address.location)
        self._client, self._root = Client(address), address.path
        self._preparing = threading.Lock()
        self._probed = False
        self._containers: set[str] = set()

    def describe(self) -> Medium:
        if not self._client.has_container(self._root):
            raise NotFound(f"{self.location}: the server has no such container")
        return Medium(kind="cdmi")

    def create(self) -> None:
        if self._client.make_container(self._root):
            self._client.ask_for_hashes(self._root)
        self._prepare(self._root)

    def _prepare(self, container: str) -> None:
        with self._preparing:
            if not self._probed:
                self.describe()
                self._probe()
                self._probed = True
                self._containers.add(self._root)
            if container not in self._containers:
                self._client.make_container(container)
                self._containers.add(container)

    def _probe(self) -> None:
        checks = run_checks(self._client, self._root)
        for check in checks:
            if check.essential and not check.passed:
                raise Unsupported(
                    f"{self.location}: this server cannot keep data safely, so none was sent. "
                    f"In a trial ({check.name}), {check.detail}; 'sirf cdmi probe' shows more"
                )
        passed = {check.name for check in checks if check.passed}
        self.capabilities = replace(
            self.capabilities,
            object_metadata="object metadata" in passed,
            root_metadata="container metadata" in passed,
        )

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
        path = self._path(key)
        self._prepare(parent(path))

        def annotate(replacing: bool) -> None:
            if metadata and self.capabilities.object_metadata:
                self._annotate(path, metadata, self._client.metadata(path) if replacing else {})

        Upload(self._client, path, annotate).run(source, size, atomic=atomic)

    def open(
        self, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        return Download(self._client, self._path(key), offset, length)

    def stat(self, key: str) -> Stat:
        return stat(self._client, self._path(key))

    def list(self, folder: str = "") -> Iterator[str]:
        try:
            names = children(self._client, parent(self._path(folder + "x")))
        except NotFound:
            return
        yield from (folder + name for name in names if folder or scratch.made_at(name) is None)

    def delete(self, key: str) -> None:
        path = self._path(key)
        # A server that overlooks the missing slash would delete a container with all it holds.
        if not self._client.is_container(path):
            self._client.delete(path)

    def get_metadata(self, key: str | None) -> dict[str, str]:
        found = self._client.metadata(self._root if key is None else self._path(key))
        return {
            name.lower().replace("_", "-"): value
            for name, value in found.items()
            if isinstance(value, str) and not name.startswith("cdmi_")
        }

    def set_metadata(self, key: str | None, metadata: Mapping[str, str]) -> None:
        path = self._root if key is None else self._path(key)
        self._prepare(self._root)
        if key is None:
            if self.capabilities.root_metadata:
                self._annotate(path, metadata, self._client.metadata(path))
        elif self.capabilities.object_metadata:
            # Sized first, because an update of an absent object would create an empty one.
            before = size_of(self._client, path).size
            self._annotate(path, metadata, self._client.metadata(path))
            if size_of(self._client, path).size != before:
                raise Damaged(f"{self._client.name(path)}: an update of metadata changed its size")

    def _annotate(self, path: str, metadata: Mapping[str, str], present: Fields) -> None:
        items = self._fitting(metadata, present)
        try:
            if items:
                self._client.update_metadata(path, items, present)
        except Rejected:
            # The server has a limit that it did not announce.
            for name, value in items.items():
                with suppress(Rejected):
                    self._client.update_metadata(path, {name: value}, present)
                    present = {**present, name: value}

    def _fitting(self, metadata: Mapping[str, str], present: Fields) -> dict[str, str]:
        """Return the items that are new and within the server's limits, as it is to name them."""
        limit = self._client.offer.limit
        sizes = {n: len(n) + len(str(v)) for n, v in present.items() if not n.startswith("cdmi_")}
        items = {}
        for given, value in metadata.items():
            # Some servers take a hyphen in a query for a range.
            name = given.replace("-", "_")
            grown = sizes | {name: len(name) + len(value)}
            if (
                present.get(name) != value
                and not name.startswith("cdmi_")
                and grown[name] <= limit("cdmi_metadata_maxsize", 4096)
                and len(grown) <= limit("cdmi_metadata_maxitems", 1024)
                and sum(grown.values()) <= limit("cdmi_metadata_maxtotalsize", 1 << 16)
            ):
                items[name], sizes = value, grown
        return items

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        try:
            names = children(self._client, self._root)
        except NotFound:
            return
        for name in names:
            if (made := scratch.made_at(name)) is None:
                continue
            path = self._root + name
            try:
                parts = [stat(self._client, part) for part in scratch.contents(self._client, path)]
            except NotFound:
                continue
            changed = max([made, *(part.modified or 0 for part in parts)])
            if changed < before:
                if remove:
                    scratch.remove(self._client, path)
                yield Leftover(name=name, size=sum(part.size for part in parts), modified=changed)

    def close(self) -> None:
        self._client.transport.close()

    def _path(self, key: str) -> str:
        # Names such as cdmi_objectid lead to objects anywhere on the server.
        if any(name.startswith("cdmi_") for name in check_key(key).split("/")) or "?" in key:
            raise Refused(f"{key!r} is not a usable name on a CDMI server")
        return self._root + encode(key)
