"""Validating CAdES and PAdES signatures against the operator's anchors, for the goal pds.

Nothing is fetched: no URL in a certificate, a CRL or a signature is ever followed.
"""

from __future__ import annotations

import asyncio
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

from sirf_core.errors import Refused, from_os_error, missing_extra
from sirf_etsi.signatures.outcome import (
    Format,
    Indication,
    Reason,
    Signature,
    Validation,
    failed,
    indication_of,
    reason_for,
)

try:
    from asn1crypto import crl, pem, x509
    from cryptography.x509 import InvalidVersion, load_der_x509_certificate, load_der_x509_crl

    from sirf_etsi.signatures.cades import SIGNED_DATA, judge_cades
    from sirf_etsi.signatures.judge import Judge
    from sirf_etsi.signatures.pades import judge_pades
except ImportError as error:
    raise missing_extra("validating signatures", "etsi") from error

__all__ = ["Indication", "Reason", "Signature", "SignatureValidator", "Validation", "recognise"]

UNSIGNED = failed("FORMAT_FAILURE", "there is no CAdES or PAdES signature")


def recognise(start: bytes) -> Format | None:
    """Tell the format by the first 32 bytes. Every PDF is "pades", since they do not show more."""
    if start.startswith(b"%PDF-"):
        return "pades"
    if start[:1] == b"\x30" and start[1:]:
        header = 2 + max(start[1] - 0x80, 0)
        if start.startswith(SIGNED_DATA, header):
            return "cades"
    return None


class SignatureValidator:
    """Trusts only the ``anchors``, and never the system's own. Threads may share one.

    The files are PEM, with any number of items, or DER. The CRLs are read for each validation, so
    that the operator can renew them while a service runs. A file that is of no use raises.
    """

    def __init__(self, anchors: Sequence[Path], crls: Sequence[Path] = ()) -> None:
        self._anchors = [anchor.dump() for anchor in _read(anchors, x509.Certificate)]
        self._crls = list(crls)
        _read(crls, crl.CertificateList)

    def validate(self, signed: BinaryIO, detached: BinaryIO | None = None) -> Validation:
        """Judge every signature in ``signed``. ``detached`` is what a detached CAdES one signs.

        Bad input gives a verdict, never an error. Without current revocation data for every
        certificate below the anchor, nothing passes. A stream is read from its start, through a
        scratch file if it cannot seek. This blocks, so call it from a thread with no event loop.
        """
        now = datetime.now(UTC)
        anchors = [x509.Certificate.load(anchor) for anchor in self._anchors]
        judge = Judge(anchors, _read(self._crls, crl.CertificateList), now)
        signatures: list[Signature] = []
        reasons = []
        with ExitStack() as scratch:
            signed = _seekable(signed, scratch)
            kind = recognise(signed.read(32))
            try:
                if kind == "cades":
                    data = None if detached is None else _seekable(detached, scratch)
                    signatures = asyncio.run(judge_cades(judge, signed, data))
                elif kind == "pades":
                    signatures = asyncio.run(judge_pades(judge, signed))
                if all(signature.is_time_stamp for signature in signatures):
                    reasons.append(UNSIGNED)
            except Exception as error:
                reasons.append(reason_for(error))
        reasons += [reason for signature in signatures for reason in signature.reasons]
        return Validation(
            indication=indication_of(reasons),
            reasons=tuple(dict.fromkeys(reasons)),
            format=kind,
            time=now,
            signatures=tuple(signatures),
            validation_data=judge.used.as_cms(),
        )


def _seekable(stream: BinaryIO, scratch: ExitStack) -> BinaryIO:
    if not stream.seekable():
        copy = scratch.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, copy)
        stream = copy
    stream.seek(0)
    return stream


def _read(paths: Sequence[Path], kind: Any) -> list[Any]:
    what, label, parse = {
        x509.Certificate: ("certificate", "CERTIFICATE", load_der_x509_certificate),
        crl.CertificateList: ("CRL", "X509 CRL", load_der_x509_crl),
    }[kind]
    found: list[Any] = []
    for path in paths:
        try:
            data = Path(path).read_bytes()
            blocks = pem.unarmor(data, multiple=True) if pem.detect(data) else [(label, {}, data)]
            items = [der for name, _, der in blocks if name == label]
            for der in items or [b""]:
                parse(der)  # asn1crypto would find a fault only when it came to it
        except OSError as error:
            raise from_os_error(error, str(path)) from error
        except (ValueError, InvalidVersion) as error:
            raise Refused(f"{path} holds no {what} in PEM or DER") from error
        found += map(kind.load, items)
    return found
