"""S3's Object Lock: a retention and a legal hold on the versions of an object."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from typing import Any

from msgspec.structs import replace

from sirf_core.errors import NotFound, Refused, Unsupported
from sirf_core.model import times
from sirf_core.store import Protection
from sirf_s3.bucket import Bucket, Declined, Denied

MODES = ("governance", "compliance")


class ObjectLock:
    def __init__(self, bucket: Bucket, mode: str) -> None:
        """``mode`` is one of ``MODES``, or empty for the bucket's own, or else the milder."""
        self._bucket, self._mode = bucket, mode

    @cached_property
    def _configuration(self) -> Any:
        """None if the account may not see it."""
        absent = ("ObjectLockConfigurationNotFoundError", "NoSuchObjectLockConfiguration")
        found = self._bucket.setting("get_object_lock_configuration", *absent)
        return found and found.get("ObjectLockConfiguration", {})

    @property
    def _is_off(self) -> bool:
        found = self._configuration
        return found is not None and found.get("ObjectLockEnabled") != "Enabled"

    @property
    def default_mode(self) -> str:
        """The mode in which the bucket retains every new object, if it does."""
        rule = (self._configuration or {}).get("Rule", {})
        return str(rule.get("DefaultRetention", {}).get("Mode", "")).lower()

    def of(self, key: str) -> Protection:
        """Earlier versions count, since a program may put another over one that is locked."""
        found = [] if self._is_off else [protection for _, protection in self._versions(key)]
        longest = max(found, key=lambda protection: protection.until or "", default=Protection())
        return replace(longest, holds=max((protection.holds for protection in found), default=()))

    def _versions(self, key: str) -> Iterator[tuple[dict[str, str], Protection]]:
        versions: list[dict[str, str]] = [{}]
        # Where even the bucket's setting is not shown, nothing suggests that it has locks.
        with suppress(Declined, Denied, NotFound, Unsupported):
            if self._configuration:
                markers = {"KeyMarker": "NextKeyMarker", "VersionIdMarker": "NextVersionIdMarker"}
                pages = self._bucket.pages("list_object_versions", markers, Prefix=key)
                listed = (version for page in pages for version in page.get("Versions", ()))
                versions += [
                    {"VersionId": v["VersionId"]}
                    for v in listed
                    if v["Key"] == key and not v["IsLatest"]
                ]
        for version in versions:
            with suppress(NotFound):
                yield version, self._of(key, **version)

    def _of(self, key: str, **version: str) -> Protection:
        found = self._bucket.ask("head_object", "ETag", Key=key, **version)
        end = found.get("ObjectLockRetainUntilDate")
        until = times.stamp(end) if end and times.stamp(end) >= times.now() else None
        return Protection(
            until=until,
            holds=("Legal Hold",) if found.get("ObjectLockLegalHoldStatus") == "ON" else (),
            mode=found.get("ObjectLockMode", "").lower() if until else "",
        )

    def add(self, key: str, wanted: Protection) -> Protection:
        if self._is_off:
            raise Unsupported(
                f"{self._bucket.subject()} does not have Object Lock, so nothing was changed; "
                "switch it on, or leave out --lock"
            )
        before = self._of(key)
        if wanted.until:
            chosen = wanted.mode or self._mode or self.default_mode or MODES[0]
            mode = MODES[1] if MODES[1] in (before.mode, chosen) else MODES[0]
            until = max(wanted.until, before.until or "")
            if (until, mode) != (before.until, before.mode):
                retention = {"Mode": mode.upper(), "RetainUntilDate": datetime.fromisoformat(until)}
                try:
                    self._change("put_object_retention", key, Retention=retention)
                except Denied as error:
                    if before.mode in ("", mode):
                        raise
                    raise Refused(
                        f"{self._bucket.subject(key)}: the service will not change a retention in "
                        f"{before.mode} mode to {mode}"
                    ) from error
        if wanted.holds and not before.holds:
            self._change("put_object_legal_hold", key, LegalHold={"Status": "ON"})
        after = self._of(key)
        if (after.until or "") < (wanted.until or "") or (wanted.holds and not after.holds):
            raise Refused(
                f"{self._bucket.subject(key)} does not show the lock that was set; the account "
                "needs s3:GetObjectRetention and s3:GetObjectLegalHold"
            )
        return after

    def lift_hold(self, key: str) -> None:
        for version, protection in list(self._versions(key)):
            if protection.holds:
                self._change("put_object_legal_hold", key, LegalHold={"Status": "OFF"}, **version)
        if self.of(key).holds:
            raise Refused(f"{self._bucket.subject(key)} still shows its legal hold")

    def _change(self, operation: str, key: str, **request: Any) -> None:
        try:
            self._bucket.ask(operation, None, Key=key, **request)
        except Declined as error:
            raise Refused(str(error)) from error
