"""Whether a sound token deserves belief. Importing this needs the ``evidence`` extra.

Nothing is fetched: no certificate, no revocation list, and not the system's own anchors.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

from asn1crypto import pem, x509
from pyhanko_certvalidator import ValidationContext
from pyhanko_certvalidator.authority import CertTrustAnchor
from pyhanko_certvalidator.errors import ValidationError
from pyhanko_certvalidator.path import ValidationPath
from pyhanko_certvalidator.validate import validate_path

from sirf_core.errors import Damaged, Refused, from_os_error
from sirf_core.evidence import algorithms
from sirf_core.evidence.signatures import Signed, parsing
from sirf_core.model import times

_LARGEST_FILE = 16 << 20
_CLOCK_ERROR = timedelta(minutes=5)
# A record can hold certificates that all name each other, and so have no end of paths.
_MOST_STEPS, _MOST_PATHS = 64, 8


def read_anchors(paths: Iterable[str | os.PathLike[str]]) -> list[bytes]:
    """Return the certificates in PEM or DER files. A file without any raises ``Refused``."""
    anchors = []
    for path in [os.fspath(each) for each in paths]:
        try:
            with open(path, "rb") as file:
                content = file.read(_LARGEST_FILE)
        except OSError as error:
            raise from_os_error(error, path) from error
        try:
            with parsing(path):
                found = [content]
                if pem.detect(content):
                    blocks = pem.unarmor(content, multiple=True)
                    found = [body for kind, _, body in blocks if kind == "CERTIFICATE"]
                for encoded in found or [b""]:
                    _load(encoded)
        except Damaged:
            raise Refused(f"{path} is not a file of certificates in PEM or DER form") from None
        anchors += found
    return anchors


def _load(encoded: bytes) -> tuple[str, Any]:
    certificate = x509.Certificate.load(encoded, strict=True)
    return certificate.subject.hashable, certificate


def _by_subject(certificates: Iterable[bytes]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for encoded in dict.fromkeys(certificates):
        with suppress(Damaged), parsing("a certificate"):
            subject, certificate = _load(encoded)
            found.setdefault(subject, []).append(certificate)
    return found


class Trust:
    """``others`` are certificates that may link a signer to an anchor, and count for no more."""

    def __init__(self, anchors: list[bytes], others: Iterable[bytes], now: datetime) -> None:
        self._pinned, self._now = set(anchors), now
        self._anchors, self._others = _by_subject(anchors), _by_subject(others)

    def doubt(
        self, token: Signed, renewed: datetime | None, rehashed: datetime | None
    ) -> str | None:
        """Return why a token cannot be relied on, or None if it can.

        Its signature had to hold until it was ``renewed``, and its chain's digest until the data
        was ``rehashed``. Where that has not happened, they must hold now.
        """
        until = max(renewed or self._now, token.time)
        if token.time > self._now + _CLOCK_ERROR:
            return f"its time, {times.stamp(token.time)}, is in the future by this machine's clock"
        if token.expires < until:
            ending = f"renewed only at {times.stamp(renewed)}" if renewed else "not renewed"
            return f"its certificate expired at {times.stamp(token.expires)}, and it was {ending}"
        for algorithm, end in (
            (token.signed_with, until),
            (token.algorithm, rehashed or self._now),
        ):
            if algorithm in algorithms.broken_by(end):
                year = algorithms.BROKEN[algorithm].year
                return f"it still rested on {algorithm} after that was broken in {year}"
        if not self._pinned:
            return "no certificate was given to trust; name the authority's CA with --trust"
        if token.certificate in self._pinned:
            return None
        # The validator runs an event loop of its own, which a caller's thread may have already.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(self._path_doubt, token, until).result()

    def _path_doubt(self, token: Signed, moment: datetime) -> str | None:
        doubt = f"its signer ({token.signer}) does not lead to a trusted certificate"
        try:
            for path in islice(self._paths(x509.Certificate.load(token.certificate)), _MOST_PATHS):
                context = ValidationContext(
                    trust_roots=[path.trust_anchor],
                    moment=moment,
                    allow_fetching=False,
                    weak_hash_algos={"md2", *algorithms.broken_by(moment)},
                )
                try:
                    validate_path(context, path)
                except ValidationError as error:
                    cause = " ".join(str(error).split())
                    doubt = f"its certificate does not hold at {times.stamp(moment)}: {cause}"
                else:
                    return None
        except Exception:  # what the validator raises at a malformed certificate has no bound
            return "a certificate on the way from its signer is not well formed"
        return doubt

    def _paths(self, signer: Any) -> Iterator[ValidationPath]:
        """Yield the ways by name from an anchor to the signer, shortest first and unverified."""
        waiting, steps = deque([[signer]]), 0
        while waiting:
            way = waiting.popleft()
            issuer = way[0].issuer.hashable
            for anchor in self._anchors.get(issuer, ()):
                yield ValidationPath(CertTrustAnchor(anchor), way[:-1], signer)
            for above in self._others.get(issuer, ())[: _MOST_STEPS - steps]:
                if not any(above is below for below in way):
                    waiting.append([above, *way])
                    steps += 1
