"""What killed writers leave in a bucket: unfinished uploads and trial objects."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

from sirf_core.errors import NotFound, Unsupported
from sirf_core.model.identifiers import GENERATED
from sirf_core.store import Leftover
from sirf_s3 import probe
from sirf_s3.bucket import Bucket, Declined, Denied, NoSuchUpload

# An upload says nothing of who began it, so its key must.
_OURS = re.compile(rf"{GENERATED.pattern}|catalog\.(?:json|xml)|log/[0-9]+-[0-9a-f]{{64}}\.jsonl")
_A_PROBE = re.compile(re.escape(probe.PREFIX) + "[0-9a-f]{16}")
_Found = Iterator[tuple[Leftover, dict[str, str]]]


def sweep(bucket: Bucket, prefix: str, before: float, *, remove: bool) -> Iterator[Leftover]:
    with suppress(NotFound):
        for leftover, request in list(_uploads(bucket, prefix)):
            if leftover.modified < before:
                with suppress(NoSuchUpload):
                    if remove:
                        bucket.ask("abort_multipart_upload", None, **request)
                yield leftover
        for leftover, request in list(_probes(bucket, prefix)):
            if leftover.modified < before:
                with suppress(Denied):  # as it is while Object Lock retains it
                    if remove:
                        bucket.ask("delete_object", None, **request)
                    yield leftover


def _uploads(bucket: Bucket, prefix: str) -> _Found:
    markers = {"KeyMarker": "NextKeyMarker", "UploadIdMarker": "NextUploadIdMarker"}
    for page in bucket.pages("list_multipart_uploads", markers, Prefix=prefix):
        for found in page.get("Uploads", ()):
            key = found["Key"].removeprefix(prefix)
            if not _OURS.fullmatch(key):
                continue
            upload = {"Key": found["Key"], "UploadId": found["UploadId"]}
            with suppress(NoSuchUpload):
                pages = bucket.pages(
                    "list_parts", {"PartNumberMarker": "NextPartNumberMarker"}, **upload
                )
                parts = [part for listed in pages for part in listed.get("Parts", ())]
                last = max([found["Initiated"], *(part["LastModified"] for part in parts)])
                size = sum(part["Size"] for part in parts)
                name = f"{key} (unfinished upload)"
                yield Leftover(name=name, size=size, modified=last.timestamp()), upload


def _probes(bucket: Bucket, prefix: str) -> _Found:
    where = {"Prefix": prefix + probe.PREFIX}
    try:
        markers = {"KeyMarker": "NextKeyMarker", "VersionIdMarker": "NextVersionIdMarker"}
        pages = list(bucket.pages("list_object_versions", markers, **where))
    except (Declined, Denied, Unsupported):
        markers = {"ContinuationToken": "NextContinuationToken"}
        pages = list(bucket.pages("list_objects_v2", markers, **where))
    kinds = ("Versions", "DeleteMarkers", "Contents")
    for found in (found for page in pages for kind in kinds for found in page.get(kind, ())):
        if _A_PROBE.fullmatch(name := found["Key"].removeprefix(prefix)):
            request = {item: found[item] for item in ("Key", "VersionId") if item in found}
            modified = found["LastModified"].timestamp()
            yield Leftover(name=name, size=found.get("Size", 0), modified=modified), request
