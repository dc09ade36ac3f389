"""What a service and a bucket really do. Only a writer may find out, since that takes writing."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from msgspec import Struct

from sirf_core.errors import Conflict, Refused, SirfError
from sirf_core.store.remote.parts import Part
from sirf_s3.bucket import Bucket, Declined
from sirf_s3.upload import content, differs

PREFIX = ".sirf-probe-"
ARCHIVABLE = {"Tagging": "sirf-archive=yes"}


class Behaviour(Struct, frozen=True, kw_only=True):
    swaps: bool = False
    erases: bool = False
    tags: bool = False
    etags_are_md5: bool = False


def probe(bucket: Bucket, prefix: str, settings: Mapping[str, str], *, retains: bool) -> Behaviour:
    """``settings`` go with every put. With ``retains`` no trial object could be removed again."""
    name, empty, written = f"{prefix}{PREFIX}{os.urandom(8).hex()}", Part.of(b""), []

    def put(**request: str) -> Any:
        return bucket.ask("put_object", "ETag", Key=name, **content(empty), **settings, **request)

    def outcome(**request: str) -> type[SirfError] | None:
        try:
            written.append(put(**request))
        except SirfError as error:
            return type(error)
        return None

    with suppress(Declined, Refused):
        written.append(put(**ARCHIVABLE))
    if not (tags := bool(written)):
        written.append(put())
    swaps = (
        not retains
        and outcome(IfMatch=f'"{"0" * 32}"') is Conflict
        and outcome(IfNoneMatch="*") is Conflict
        and outcome(IfMatch=written[0]["ETag"]) is None
    )
    versions = {reply["VersionId"] for reply in written if "VersionId" in reply}
    # A bucket whose versioning is suspended still has the versions from before.
    status = (bucket.setting("get_bucket_versioning") or {}).get("Status")
    was_versioned = status in ("Enabled", "Suspended")
    _remove(bucket, name, versions or ({"null"} if was_versioned else ()))
    return Behaviour(
        swaps=swaps,
        erases=not was_versioned and versions <= {"null"},
        tags=tags,
        etags_are_md5=not differs(written[0], empty),
    )


def _remove(bucket: Bucket, name: str, versions: Collection[str]) -> None:
    """What cannot be removed now is hidden, and left to ``sweep``."""
    with suppress(SirfError):
        for version in versions:
            bucket.call("delete_object", Key=name, VersionId=version)
        if versions:
            return
    with suppress(SirfError):
        bucket.call("delete_object", Key=name)
