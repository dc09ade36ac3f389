"""One put to S3, as a single request or in parts. The service checks each against its MD5."""

from __future__ import annotations

import base64
import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sirf_core.errors import Conflict, NotFound, Transient
from sirf_core.store.remote.parts import Part
from sirf_core.store.retry import retry
from sirf_s3.bucket import Bucket, NoSuchUpload


class Upload:
    """``settings`` describe the object, and ``conditions`` say what it may replace."""

    def __init__(
        self,
        bucket: Bucket,
        key: str,
        settings: Mapping[str, Any],
        conditions: Mapping[str, str],
        *,
        etags_are_md5: bool,
    ) -> None:
        self._bucket, self._key, self._etags_are_md5 = bucket, key, etags_are_md5
        self._settings, self._conditions = settings, conditions
        self._upload: dict[str, str] = {}
        self._tags: dict[int, str] = {}
        self._md5s: dict[int, str] = {}

    def whole(self, part: Part) -> None:
        tries = 0

        def attempt() -> None:
            nonlocal tries
            tries += 1
            request = {**self._settings, **self._conditions, **content(part)}
            reply = self._bucket.call("put_object", "ETag", Key=self._key, **request)
            if self._etags_are_md5 and differs(reply, part):
                self._bucket.call("delete_object", Key=self._key)
                raise self._changed()

        try:
            retry(attempt)
        except (Conflict, NotFound) as error:
            if not self._conditions:
                raise
            # An earlier try may have worked, with only its answer lost.
            if tries == 1 or not self._is_stored(part.md5):
                subject = self._bucket.subject(self._key)
                raise Conflict(f"{subject} was changed by another writer") from error

    def begin(self) -> None:
        request = {"Key": self._key, **self._settings}
        started = self._bucket.ask("create_multipart_upload", "UploadId", **request)
        self._upload = {"Key": self._key, "UploadId": started["UploadId"]}

    def send(self, part: Part) -> None:
        def attempt() -> str:
            request = {"PartNumber": part.number, **self._upload, **content(part)}
            reply = self._bucket.call("upload_part", "ETag", **request)
            if self._etags_are_md5 and differs(reply, part):
                raise self._changed()
            return str(reply["ETag"])

        self._tags[part.number] = retry(attempt)
        self._md5s[part.number] = part.md5

    def finish(self) -> None:
        parts = [{"PartNumber": n, "ETag": tag} for n, tag in sorted(self._tags.items())]
        request = {"MultipartUpload": {"Parts": parts}, **self._upload, **self._conditions}
        try:
            self._bucket.ask("complete_multipart_upload", "ETag", **request)
        except NoSuchUpload:
            joined = bytes.fromhex("".join(md5 for _, md5 in sorted(self._md5s.items())))
            digest = hashlib.md5(joined, usedforsecurity=False).hexdigest()
            if not self._is_stored(f"{digest}-{len(parts)}"):
                raise

    def abort(self) -> None:
        if self._upload:
            self._bucket.call("abort_multipart_upload", **self._upload)

    def _is_stored(self, tag: str) -> bool:
        with suppress(NotFound):
            return _tag(self._bucket.ask("head_object", "ETag", Key=self._key)) == tag
        return False

    def _changed(self) -> Transient:
        return Transient(f"{self._bucket.subject(self._key)} was changed on its way to S3")


def content(part: Part) -> dict[str, Any]:
    md5 = base64.b64encode(bytes.fromhex(part.md5)).decode()
    return {"ContentMD5": md5, "ContentLength": part.size, "Body": part.rewound()}


def _tag(reply: Mapping[str, Any]) -> str:
    return str(reply["ETag"]).strip('"').lower()


def differs(reply: Mapping[str, Any], part: Part) -> bool:
    """Catch a service that ignores Content-MD5. Under a managed key, an ETag is not an MD5."""
    plain = reply.get("ServerSideEncryption", "AES256") == "AES256"
    return plain and bool(re.fullmatch("[0-9a-f]{32}", _tag(reply))) and _tag(reply) != part.md5
