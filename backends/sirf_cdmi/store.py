"""A store in a container on a CDMI server."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress

from msgspec.structs import replace

from sirf_cdmi import retention, scratch
from sirf_cdmi.address import encode, parent, parse
from sirf_cdmi.client import Client, settable
from sirf_cdmi.discovery import Fields, capabilities_at, is_true
from sirf_cdmi.download import Download, size_of, stat
from sirf_cdmi.listing import children
from sirf_cdmi.probe import run_checks
from sirf_cdmi.transport import STREAMS, Forbidden, Rejected
from sirf_cdmi.upload import Upload
from sirf_core.errors import Damaged, NotFound, Refused, Unsupported
from sirf_core.store import (
    Capabilities,
    Leftover,
    Medium,
    Protection,
    Readable,
    Reader,
    Stat,
    Store,
    check_key,
)


class CdmiStore(Store):
    """Probes the server before the first value it writes, and refuses one that is unsafe.

    Only a write shows whether a server keeps metadata, so until then ``capabilities`` says that
    it does. On a server that overwrites in place, a replacement that breaks off for good leaves
    part of the new value; with ``atomic``, all of it is then in a spare that ``sweep`` shows.
    """

    capabilities = Capabilities(streams=STREAMS, root_metadata=True, object_metadata=True)
    account_variables = r"CDMI_(USER|PASSWORD|AUTH|TOKEN|TOKEN_HEADER|CA_BUNDLE|CLIENT_(CERT|KEY))"

    def __init__(self, location: str, account: Mapping[str, str] | None = None) -> None:
        address = parse(location)
        super().__init__(address.location)
        self._client, self._root = Client(address, account), address.path
        self._preparing = threading.Lock()
        self._probed = False
        self._containers: set[str] = set()

    def describe(self) -> Medium:
        if not self._client.has_container(self._root):
            raise NotFound(f"{self.location}: the server has no such container")
        metadata: Fields = {}
        with suppress(Refused):
            metadata = self._client.metadata(self._root, "cdmi_") if self._may_protect else {}
        faults, read_only = [], None
        if protection := retention.in_force(metadata):
            read_only = f"the server has it {protection}, so its catalog cannot be written again"
        if date := retention.deletion_date(metadata):
            faults.append(
                f"the server is to delete all of it at {date} (cdmi_retention_autodelete); have "
                "that switched off, or copy it elsewhere"
            )
        return Medium(
            kind="cdmi", read_only=read_only or next(iter(faults), None), faults=(*faults,)
        )

    @property
    def _may_protect(self) -> bool:
        offer = self._client.offer
        names = ("security_immutability", "data_retention", "data_holds", "data_autodelete")
        sets = (offer.system, offer.container, offer.dataobject)
        return any(is_true(some.get(f"cdmi_{name}")) for some in sets for name in names)

    def create(self) -> None:
        if self._client.make_container(self._root):
            self._client.ask_for_hashes(self._root)
        self._prepare(self._root)

    def _prepare(self, container: str) -> None:
        with self._preparing:
            if not self._probed:
                if why := self.describe().read_only:
                    raise Refused(f"{self.location} cannot be written: {why}")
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

        client, keeps_metadata = self._client, self.capabilities.object_metadata
        replacing, before = client.has_value(path), dict[str, object]()
        with suppress(NotFound, Refused):
            before = settable(client.metadata(path)) if replacing and keeps_metadata else {}

        def annotate() -> None:
            if not keeps_metadata or not (metadata or before):
                return
            for _ in client.glances(for_a_new_name=not replacing):
                with suppress(NotFound):
                    present = client.metadata_if_shown(path)
                    break
            else:
                return  # which the check of the value reports
            # Some servers drop all metadata with the old value, the access rules too.
            if present is not None and (lost := {n: before[n] for n in before.keys() - present}):
                with suppress(Refused):
                    client.update_metadata(path, lost, present)
                    present |= lost
            self._annotate(path, metadata or {}, present if replacing else present or {})

        Upload(client, path, annotate, replacing=replacing).run(source, size, atomic=atomic)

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
                self._annotate(path, metadata, self._client.metadata_if_shown(path))
        elif self.capabilities.object_metadata:
            # Sized first, because an update of an absent object would create an empty one.
            before = size_of(self._client, path).size
            self._annotate(path, metadata, self._client.metadata_if_shown(path))
            if size_of(self._client, path).size != before:
                raise Damaged(f"{self._client.name(path)}: an update of metadata changed its size")

    def _annotate(self, path: str, metadata: Mapping[str, str], present: Fields | None) -> None:
        """Metadata that the server does not show could be wiped, so then none is added."""
        if present is None:
            return
        items = self._fitting(metadata, present)
        try:
            if items:
                self._client.update_metadata(path, items, present)
        except Forbidden:
            pass  # the account may not set the access rules, which must go along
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

    def protection(self, key: str) -> Protection:
        with suppress(NotFound):
            if self._may_protect:
                return retention.in_force(self._client.metadata(self._path(key), "cdmi_"))
        return Protection()

    def protect(self, key: str, wanted: Protection) -> Protection:
        client, path = self._client, self._path(key)
        self._prepare(self._root)
        described = client.fields(path, "capabilitiesURI", "metadata")
        offer = client.offer
        own = capabilities_at(client.transport, offer.root, offer.version, described)
        for is_wanted, name in ((wanted.until, "retention"), (wanted.holds, "holds")):
            is_offered = is_true((own or offer.dataobject).get(f"cdmi_data_{name}"))
            if is_wanted and not (is_offered and self.capabilities.object_metadata):
                raise Unsupported(
                    f"{self.location}: this server does not offer {name} (cdmi_data_{name}), so "
                    "nothing was changed; leave out --lock"
                )
        present = described.get("metadata")
        if not isinstance(present, dict):
            raise Refused(f"{client.name(path)}: the server does not show its metadata")
        items = retention.items_for(wanted, present)
        if retention.deletion_date(client.metadata(self._root, "cdmi_") | present | items):
            raise Refused(f"{client.name(path)}: the server would delete it when that ends")
        if items:
            client.update_metadata(path, items, present)
        after = self.protection(key)
        if (after.until or "") < (wanted.until or "") or not set(wanted.holds) <= set(after.holds):
            raise Refused(f"{client.name(path)}: the server does not say that it enforces this")
        return after

    def lift_holds(self, key: str) -> None:
        raise Refused("CDMI has no way to lift a hold; ask the server's operator")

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
