"""Says why a connection failed."""

from __future__ import annotations

import ssl

from sirf_core.errors import Refused, SirfError, Transient, Unreachable
from sirf_core.store.retry import timeout


def broken(error: BaseException, subject: str, bundle_variable: str) -> SirfError:
    """Name the root cause only: the messages of the layers above it may quote a header."""
    while not isinstance(error, ssl.SSLError | TimeoutError) and (
        cause := error.__cause__ or error.__context__
    ):
        if isinstance(cause, SirfError):  # an earlier failure, which this request was looking into
            break
        error = cause
    if isinstance(error, ssl.SSLCertVerificationError):
        return Unreachable(
            f"{subject}: its certificate is not trusted ({error.verify_message}); "
            f"set {bundle_variable} to the right CA bundle"
        )
    if isinstance(error, FileNotFoundError) or getattr(error, "library", "") in ("X509", "PEM"):
        return Refused(f"{bundle_variable} does not name a file of certificates in PEM form")
    if isinstance(error, ssl.SSLError) and "PEM lib" in str(error):
        return Refused("the client certificate or its key is not a file in PEM form")
    if isinstance(error, TimeoutError):
        return Transient(f"{subject}: no answer for {timeout():g} s")
    return Transient(f"{subject}: {getattr(error, 'strerror', None) or 'the connection broke off'}")
