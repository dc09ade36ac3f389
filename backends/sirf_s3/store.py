"""A store under a prefix of an S3 bucket."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from msgspec.structs import replace

from sirf_core.errors import (
    Conflict,
    NotFound,
    Refused,
    SirfError,
    Transient,
    Unreachable,
    missing_extra,
)
from sirf_core.store import (
    ABSENT,
    Capabilities,
    Leftover,
    Medium,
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
    from sirf_s3.bucket import Bucket, NoSuchUpload, PastTheEnd, headers_of
    from sirf_s3.upload import Upload
except ImportError as error:
    raise missing_extra("S3", "s3") from error

_FORM = "s3://BUCKET/PREFIX"
_OPTIONS = {"part_size": "8M", "storage_class": "", "streams": "8"}
_SMALLEST_PART, _LARGEST_PART, _PARTS = 5 << 20, 5 << 30, 10_000
_METADATA_ROOM = 1800
_PROBE = ".sirf-probe-"


class S3Store(Store):
    """``swaps`` and ``erases`` are known only once ``lock`` has tried the service."""

    def __init__(self, location: str) -> None:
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
        self._bucket = Bucket(address.name, 3 * self.capabilities.streams + 1)
        self._sender = PartSender(part_size, self.capabilities.streams)
        self._ranges = RangeFetcher(self.capabilities.streams)
        self._probed = False

    def describe(self) -> Medium:
        self._bucket.ask("list_objects_v2", "IsTruncated", Prefix=self._prefix, MaxKeys=1)
        return Medium(kind="s3")

    def create(self) -> None:
        try:
            self.describe()
        except NotFound:
            request = {}
            if self._bucket.region not in (None, "us-east-1", "aws-global", "auto"):
                request["CreateBucketConfiguration"] = {"LocationConstraint": self._bucket.region}
            with suppress(Conflict):
                self._bucket.ask("create_bucket", None, **request)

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
        name, limits = self._name(key), self._limits
        settings: dict[str, Any] = {"Metadata": _fitting(metadata or {})}
        # Whatever is needed to open the container must never go offline.
        if self._storage_class and not atomic and "/" not in key:
            settings["StorageClass"] = self._storage_class
        conditions = {}
        if expect is not None and self.capabilities.swaps:
            conditions = {"IfNoneMatch": "*"} if expect == ABSENT else {"IfMatch": expect}
            # A single request is the only kind that the probe has shown to honour them.
            limits = replace(limits, unsplit=limits.largest)
        upload = Upload(self._bucket, name, settings, conditions)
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
                reply = self._bucket.call("get_object", "ETag", **request)
            except PastTheEnd:
                return None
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
        with suppress(NotFound):
            for page in self._objects(self._prefix + folder, **request):
                names = [item["Key"] for item in page.get("Contents", ())]
                for name in names + [item["Prefix"] for item in page.get("CommonPrefixes", ())]:
                    key = name.removeprefix(self._prefix)
                    if key != folder and not key.startswith(_PROBE):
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
        if not self._probed:
            self._probe()
            self._probed = True
        return nullcontext()

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        with suppress(NotFound):
            for leftover, operation, request in [*self._uploads(), *self._probes()]:
                if leftover.modified < before:
                    if remove:
                        with suppress(NoSuchUpload):
                            self._bucket.ask(operation, None, **request)
                    yield leftover

    def close(self) -> None:
        self._ranges.close()
        self._bucket.close()

    def _probe(self) -> None:
        """Learn whether the service really honours conditions, and whether it keeps versions."""
        name = f"{self._prefix}{_PROBE}{os.urandom(8).hex()}"
        written = [self._bucket.ask("put_object", "ETag", Key=name, Body=b"")]

        def outcome(**condition: str) -> type[SirfError] | None:
            try:
                written.append(self._bucket.call("put_object", "ETag", Key=name, **condition))
            except SirfError as error:
                return type(error)
            return None

        swaps = (
            outcome(IfMatch=f'"{"0" * 32}"') is Conflict
            and outcome(IfNoneMatch="*") is Conflict
            and outcome(IfMatch=written[0]["ETag"]) is None
        )
        versions = {reply.get("VersionId", "null") for reply in written} - {"null"}
        self.capabilities = replace(self.capabilities, swaps=swaps, erases=not versions)
        # What cannot be removed now is left to ``sweep``.
        with suppress(SirfError):
            for which in [{"VersionId": version} for version in versions] or [{}]:
                self._bucket.call("delete_object", Key=name, **which)

    def _uploads(self) -> Iterator[tuple[Leftover, str, dict[str, str]]]:
        markers = {"KeyMarker": "NextKeyMarker", "UploadIdMarker": "NextUploadIdMarker"}
        for page in self._bucket.pages("list_multipart_uploads", markers, Prefix=self._prefix):
            for found in page.get("Uploads", ()):
                upload = {"Key": found["Key"], "UploadId": found["UploadId"]}
                with suppress(NoSuchUpload):
                    pages = self._bucket.pages(
                        "list_parts", {"PartNumberMarker": "NextPartNumberMarker"}, **upload
                    )
                    parts = [part for listed in pages for part in listed.get("Parts", ())]
                    last = max([found["Initiated"], *(part["LastModified"] for part in parts)])
                    leftover = Leftover(
                        name=f"{found['Key'].removeprefix(self._prefix)} (unfinished upload)",
                        size=sum(part["Size"] for part in parts),
                        modified=last.timestamp(),
                    )
                    yield leftover, "abort_multipart_upload", upload

    def _probes(self) -> Iterator[tuple[Leftover, str, dict[str, str]]]:
        for page in self._objects(self._prefix + _PROBE):
            for found in page.get("Contents", ()):
                name, modified = found["Key"].removeprefix(self._prefix), found["LastModified"]
                leftover = Leftover(name=name, size=found["Size"], modified=modified.timestamp())
                yield leftover, "delete_object", {"Key": found["Key"]}

    def _objects(self, prefix: str, **request: str) -> Iterator[Any]:
        markers = {"ContinuationToken": "NextContinuationToken"}
        return self._bucket.pages(
            "list_objects_v2", markers, Prefix=prefix, Delimiter="/", **request
        )

    def _head(self, key: str) -> Any:
        return self._bucket.ask("head_object", "ETag", Key=self._name(key))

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


def _fitting(metadata: Mapping[str, str]) -> dict[str, str]:
    """S3 takes 2 KB in all, and a service built on Swift only 256 bytes in each value."""
    kept, room = {}, _METADATA_ROOM
    for name, value in metadata.items():
        if len(value) <= 256 and len(name + value) <= room:
            kept[name] = value
            room -= len(name + value)
    return kept
