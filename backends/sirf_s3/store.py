"""A store under a prefix of an S3 bucket."""

from __future__ import annotations

import logging
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

from msgspec.structs import replace

from sirf_core.errors import (
    Conflict,
    NotFound,
    Offline,
    Refused,
    Restoring,
    Transient,
    Unreachable,
    missing_extra,
)
from sirf_core.store import (
    ABSENT,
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
from sirf_core.store.remote.address import Address
from sirf_core.store.remote.parallel import RangeFetcher
from sirf_core.store.remote.parts import Limits, Part, PartSender, Pieces

try:
    from sirf_s3 import debris, login, probe
    from sirf_s3.bucket import Bucket, Denied, PastTheEnd, headers_of
    from sirf_s3.object_lock import MODES, ObjectLock
    from sirf_s3.upload import Upload
except ImportError as error:
    raise missing_extra("S3", "s3") from error

_FORM = "s3://BUCKET/PREFIX"
_OPTIONS = {
    "part_size": "8M",
    "storage_class": "",
    "streams": "8",
    "encryption": "",
    "kms_key": "",
    "lock": "",
}
_ENCRYPTION = {"aes256": "AES256", "kms": "aws:kms", "aws:kms": "aws:kms"}
_SMALLEST_PART, _LARGEST_PART, _PARTS = 5 << 20, 5 << 30, 10_000
_METADATA_ROOM = 1800


class S3Store(Store):
    """``swaps`` and ``erases`` are known only once a writer has tried the service."""

    account_variables = login.OWN_VARIABLES

    def __init__(self, location: str, account: Mapping[str, str] | None = None) -> None:
        address = Address(location, _FORM, _OPTIONS)
        super().__init__(address.location)
        if not re.fullmatch(r"[\w.-]{1,255}", address.name, re.ASCII):
            raise Refused(f"{address.shown}: a bucket's name has letters, digits, dots and hyphens")
        self._prefix = address.path and f"{check_key(address.path)}/"
        self._storage_class = address.options["storage_class"].upper()
        if not re.fullmatch(r"[\w-]*", self._storage_class, re.ASCII):
            raise Refused(f"{address.shown}: that is not the name of a storage class")
        part_size = min(address.size("part_size", _SMALLEST_PART), _LARGEST_PART)
        self._limits = Limits(usual=part_size, largest=_LARGEST_PART, count=_PARTS)
        self.capabilities = Capabilities(streams=address.streams())
        self._bucket = Bucket(address.name, 3 * self.capabilities.streams + 1, account)
        self._sender = PartSender(part_size, self.capabilities.streams)
        self._ranges = RangeFetcher(self.capabilities.streams)
        self._encryption = _encryption(address)
        self._lock_mode = address.options["lock"].lower()
        if self._lock_mode not in ("", *MODES):
            raise Refused(f"{address.shown}: lock must be {' or '.join(MODES)}")
        self._locks = ObjectLock(self._bucket, self._lock_mode)
        self._probing = threading.Lock()
        self._probed: probe.Behaviour | None = None

    def describe(self) -> Medium:
        self._bucket.ask("list_objects_v2", "IsTruncated", Prefix=self._prefix, MaxKeys=1)
        return Medium(kind="s3")

    def create(self) -> None:
        try:
            self.describe()
        except NotFound:
            request: dict[str, Any] = (
                {"ObjectLockEnabledForBucket": True} if self._lock_mode else {}
            )
            region = self._bucket.region
            if region in (None, "aws-global"):
                region = "us-east-1"
            if region not in ("us-east-1", "auto"):
                request["CreateBucketConfiguration"] = {"LocationConstraint": region}
            with suppress(Conflict):
                self._bucket.ask("create_bucket", None, **request)
                message = "made the bucket %s in the region %s"
                logging.getLogger("sirf").warning(message, self._bucket.name, region)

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
        name, limits, service = self._name(key), self._limits, self._behaviour()
        settings: dict[str, Any] = {"Metadata": _fitting(metadata or {}), **self._encryption}
        # Whatever is needed to open the container must never go offline.
        if not atomic and "/" not in key:
            settings |= probe.ARCHIVABLE if service.tags else {}
            settings |= {"StorageClass": self._storage_class} if self._storage_class else {}
        conditions = {}
        if expect is not None and self.capabilities.swaps:
            conditions = {"IfNoneMatch": "*"} if expect == ABSENT else {"IfMatch": expect}
            # A single request is the only kind that the probe has shown to honour them.
            limits = replace(limits, unsplit=limits.largest)
        upload = Upload(
            self._bucket, name, settings, conditions, etags_are_md5=service.etags_are_md5
        )
        if isinstance(source, bytes) and len(source) <= max(limits.usual, limits.unsplit):
            upload.whole(Part.of(source))
        else:
            self._sender.put(upload, Pieces(source, size, self._bucket.subject(name)), limits)

    def open(
        self, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        name = self._name(key)

        def get(span: str | None) -> _Download | None:
            request = {"Key": name, "Range": span} if span else {"Key": name}
            try:
                with self._telling_absence(name):
                    reply = self._bucket.call("get_object", "ETag", **request)
            except PastTheEnd:
                return None
            except Offline as error:
                if 'ongoing-request="true"' in self._head(key).get("Restore", ""):
                    raise Restoring(f"{error}, and is being restored") from error
                raise
            return _Download(self._bucket, name, reply)

        return self._ranges.open(get, self._bucket.subject(name), offset, length)

    def stat(self, key: str) -> Stat:
        found = self._head(key)
        if "ContentLength" not in found:
            raise Unreachable(f"{self._bucket.subject(self._name(key))}: S3 did not give its size")
        modified = found["LastModified"].timestamp() if "LastModified" in found else None
        return Stat(size=found["ContentLength"], modified=modified, tag=found["ETag"])

    def list(self, folder: str = "") -> Iterator[str]:
        return self._keys(folder)

    def list_from(self, folder: str, start: str) -> Iterator[str]:
        listed = self._keys(folder, StartAfter=self._prefix + start[:-1])
        return (key for key in listed if key >= start)

    def _keys(self, folder: str, **request: str) -> Iterator[str]:
        markers = {"ContinuationToken": "NextContinuationToken"}
        where = {"Prefix": self._prefix + folder, "Delimiter": "/", **request}
        with suppress(NotFound):
            for page in self._bucket.pages("list_objects_v2", markers, **where):
                names = [item["Key"] for item in page.get("Contents", ())]
                for name in names + [item["Prefix"] for item in page.get("CommonPrefixes", ())]:
                    key = name.removeprefix(self._prefix)
                    if key != folder and not key.startswith(probe.PREFIX):
                        yield key

    def delete(self, key: str) -> None:
        with suppress(NotFound):
            self._bucket.ask("delete_object", Key=self._name(key))

    def get_metadata(self, key: str | None) -> dict[str, str]:
        """S3 fixes an object's metadata when it is put, so ``set_metadata`` adds none."""
        found = {} if key is None else self._head(key).get("Metadata", {})
        return {name.lower(): value for name, value in found.items()}

    def lock(self) -> AbstractContextManager[object]:
        """S3 has no lock. But only a writer asks for one, and only a writer may probe."""
        self._behaviour()
        return nullcontext()

    def _behaviour(self) -> probe.Behaviour:
        with self._probing:
            if self._probed is None:
                retains = bool(self._locks.default_mode)
                found = probe.probe(self._bucket, self._prefix, self._encryption, retains=retains)
                self.capabilities = replace(
                    self.capabilities, swaps=found.swaps, erases=found.erases
                )
                self._probed = found
            return self._probed

    def restore(self, key: str, *, tier: str, days: int) -> None:
        request: dict[str, Any] = {"Days": days, "GlacierJobParameters": {"Tier": tier.title()}}
        if self._head(key).get("ArchiveStatus"):  # Intelligent-Tiering brings it back for good
            del request["Days"]
        with suppress(Restoring):
            self._bucket.ask("restore_object", None, Key=self._name(key), RestoreRequest=request)

    def protection(self, key: str) -> Protection:
        return self._locks.of(self._name(key))

    def protect(self, key: str, wanted: Protection) -> Protection:
        return self._locks.add(self._name(key), wanted)

    def lift_holds(self, key: str) -> None:
        self._locks.lift_hold(self._name(key))

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        return debris.sweep(self._bucket, self._prefix, before, remove=remove)

    def close(self) -> None:
        self._ranges.close()
        self._bucket.close()

    def _head(self, key: str) -> Any:
        with self._telling_absence(name := self._name(key)):
            return self._bucket.ask("head_object", "ETag", Key=name)

    @contextmanager
    def _telling_absence(self, name: str) -> Iterator[None]:
        """S3 says 403 of an absent key to an account that may list only some prefixes."""
        try:
            yield
        except Denied as error:
            page = None
            with suppress(Denied):
                page = self._bucket.ask("list_objects_v2", "IsTruncated", Prefix=name, MaxKeys=1)
            listed = [item["Key"] for item in page.get("Contents", ())] if page else []
            if page is None or name in listed or (page["IsTruncated"] and not listed):
                raise
            raise NotFound(f"{self._bucket.subject(name)} does not exist") from error

    def _name(self, key: str) -> str:
        return self._prefix + check_key(key)


class _Download:
    def __init__(self, bucket: Bucket, name: str, reply: Mapping[str, Any]) -> None:
        self._bucket, self._subject, self._body = bucket, bucket.subject(name), reply["Body"]
        self.headers = headers_of(reply)

    def read(self, size: int, /) -> bytes:
        with self._bucket.errors(self._subject):
            data: bytes = self._body.read(size)
        # Without a stated length, the end of the connection would pass for that of the object.
        if not data and self.headers.keys().isdisjoint(("content-length", "transfer-encoding")):
            raise Transient(f"{self._subject}: the reply may have been cut short")
        return data

    def close(self) -> None:
        self._body.close()


def _encryption(address: Address) -> dict[str, str]:
    kind, key = address.options["encryption"].lower(), address.options["kms_key"]
    kind = kind or ("kms" if key else "")
    if kind and (kind not in _ENCRYPTION or (key and kind == "aes256")):
        raise Refused(f"{address.shown}: encryption is aes256 or kms, and only kms takes a kms_key")
    if not (key.isascii() and key.isprintable()):
        raise Refused(f"{address.shown}: that is not the name of a key")
    settings = {"ServerSideEncryption": _ENCRYPTION.get(kind, ""), "SSEKMSKeyId": key}
    return {name: value for name, value in settings.items() if value}


def _fitting(metadata: Mapping[str, str]) -> dict[str, str]:
    """S3 takes 2 KB in all, and a service built on Swift only 256 bytes in each value."""
    kept, room = {}, _METADATA_ROOM
    for name, value in metadata.items():
        if len(value) <= 256 and len(name + value) <= room:
            kept[name] = value
            room -= len(name + value)
    return kept
