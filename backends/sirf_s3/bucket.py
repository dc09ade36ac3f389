"""Requests to one S3 bucket, and what their answers mean."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import urllib3
from botocore import exceptions
from botocore.parsers import ResponseParserError

from sirf_core.errors import (
    Conflict,
    Full,
    NotFound,
    Offline,
    Refused,
    Restoring,
    SirfError,
    Transient,
    Unreachable,
    Unsupported,
)
from sirf_core.store.remote.network import broken
from sirf_core.store.retry import retry
from sirf_s3.login import connect

_PASSING = {
    "BadDigest",
    "ConditionalRequestConflict",
    "IncompleteBody",
    "InternalError",
    "OperationAborted",
    "RequestTimeout",
    "SlowDown",
    "XAmzContentSHA256Mismatch",
}
_BAD_LOGIN = {"ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch"}
_NO_ROOM = {"QuotaExceeded", "XMinioAdminBucketQuotaExceeded", "XMinioStorageFull"}


class Declined(Unreachable):
    """An answer that has no meaning of its own here. ``code`` is S3's name for it."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


class NoSuchUpload(Unreachable):
    """A multipart upload has been completed or aborted."""


class Denied(Refused):
    """The account may not do this."""


class PastTheEnd(Unreachable):
    """A range starts after the object has ended."""


class Bucket:
    """Thread-safe. It connects on first use, with boto3's usual settings."""

    def __init__(
        self, name: str, connections: int, account: Mapping[str, str] | None = None
    ) -> None:
        self.name, self._account = name, account
        self._connections = connections
        self._lock = threading.Lock()
        self._made: Any = None

    @property
    def region(self) -> str | None:
        region: str | None = self._client.meta.region_name
        return region

    def subject(self, key: str = "") -> str:
        return f"s3://{self.name}/{key}".rstrip("/")

    def call(self, operation: str, proof: str | None = None, **request: Any) -> Any:
        """Try once. ``proof`` names a member that every real answer has."""
        subject = self.subject(request.get("Key") or request.get("Prefix", ""))
        with self.errors(subject):
            reply = getattr(self._client, operation)(Bucket=self.name, **request)
        if _is_web_page(reply) or (proof and proof not in reply):
            if "Body" in reply:
                reply["Body"].close()
            raise _not_s3(subject)
        return reply

    def ask(self, operation: str, proof: str | None = None, **request: Any) -> Any:
        """Like ``call``, with retries."""
        return retry(lambda: self.call(operation, proof, **request))

    def setting(self, operation: str, *absent: str) -> Any:
        """Return one of the bucket's settings: empty if it has none, and None if it is not told."""
        try:
            return self.ask(operation)
        except Declined as error:
            return {} if error.code in absent else None
        except Unsupported:
            return {}
        except (Denied, NotFound):
            return None

    def pages(self, operation: str, markers: Mapping[str, str], **request: Any) -> Iterator[Any]:
        """Yield every page. ``markers`` maps members of a request to those of the page before."""
        following: dict[str, Any] = {}
        while True:
            try:
                page = self.ask(operation, "IsTruncated", **request, **following)
            except NotFound as error:
                if following:  # which must not pass for the end
                    raise Unreachable(
                        f"{self.subject()}: the server breaks off a listing"
                    ) from error
                raise
            yield page
            if not page["IsTruncated"]:
                return
            previous = following
            following = {ours: page[theirs] for ours, theirs in markers.items() if theirs in page}
            if not following or following == previous:
                raise Unreachable(f"{self.subject()}: the server breaks off a listing")

    @contextmanager
    def errors(self, subject: str) -> Iterator[None]:
        try:
            yield
        except exceptions.ClientError as error:
            raise _answered(error.response, subject) from error
        except ResponseParserError as error:
            raise _not_s3(subject) from error
        except (
            exceptions.ConnectionError,
            exceptions.HTTPClientError,
            exceptions.IncompleteReadError,
            urllib3.exceptions.HTTPError,
        ) as error:
            raise broken(error, f"{subject}: {self._server()}", "AWS_CA_BUNDLE") from error
        except (exceptions.NoCredentialsError, exceptions.PartialCredentialsError) as error:
            raise Refused(
                "S3 needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                "or AWS_PROFILE"
            ) from error
        except exceptions.BotoCoreError as error:
            raise Refused(f"{subject}: {str(error).splitlines()[0]}") from error

    def close(self) -> None:
        with self._lock:
            made, self._made = self._made, None
        if made is not None:
            made.close()

    @property
    def _client(self) -> Any:
        with self._lock:
            if self._made is None:
                self._made = connect(self._connections, self._account)
            return self._made

    def _server(self) -> str:
        return str(urlsplit(self._client.meta.endpoint_url).netloc)


def headers_of(reply: Mapping[str, Any]) -> Mapping[str, str]:
    headers: Mapping[str, str] = reply.get("ResponseMetadata", {}).get("HTTPHeaders", {})
    return headers


def _is_web_page(reply: Mapping[str, Any]) -> bool:
    """Tell a gateway's or a login page's HTML from an object that happens to be HTML."""
    headers = headers_of(reply)
    return headers.get("content-type", "").startswith("text/html") and not any(
        name.startswith(("x-amz", "x-goog")) for name in headers
    )


def _not_s3(subject: str) -> SirfError:
    return Transient(f"{subject}: something other than S3 answered; check AWS_ENDPOINT_URL")


def _answered(reply: Mapping[str, Any], subject: str) -> SirfError:
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    code = str(reply.get("Error", {}).get("Code") or status)
    said = f"{subject}: S3 answered {status}" + (f" {code}" if code != str(status) else "")
    if code == "NoSuchUpload":
        return NoSuchUpload(f"{subject}: its upload was aborted; run the command again")
    if status == 404 and _is_web_page(reply):
        return _not_s3(subject)
    # The answer to a HEAD has no body, and so no code.
    if code in ("NoSuchKey", "NoSuchBucket", "NoSuchVersion", "404"):
        return NotFound(f"{subject} does not exist")
    if code == "InvalidObjectState":
        return Offline(f"{subject} is offline in an archive storage class")
    if code == "RestoreAlreadyInProgress":
        return Restoring(f"{subject} is being restored")
    if status == 412:
        return Conflict(f"{subject} was changed by another writer")
    if status == 416:
        return PastTheEnd(said)
    if status == 501:
        return Unsupported(f"{said}: this service lacks a feature that was asked for")
    if status == 507 or code in _NO_ROOM:
        return Full(f"{said}; make room and run the command again")
    if code in _PASSING or status in (408, 429) or status >= 500:
        return Transient(said)
    if status == 401 or code in _BAD_LOGIN:
        return Unreachable(f"{said}; check AWS_ACCESS_KEY_ID and its secret, or AWS_PROFILE")
    if status == 403:
        return Denied(f"{said}; check the credentials and the bucket's policy")
    if code in ("InvalidStorageClass", "InvalidBucketName", "BucketAlreadyExists"):
        return Refused(f"{said}; correct the location")
    if code == "BucketAlreadyOwnedByYou":
        return Conflict(said)
    message = " ".join(str(reply.get("Error", {}).get("Message") or "").split())[:200]
    return Declined(f"{said} ({message})" if message else said, code)
