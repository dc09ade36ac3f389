"""Judging one CMS signature against the operator's anchors, with nothing fetched."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count
from typing import Any, NamedTuple

from asn1crypto import cms, crl, ocsp, x509
from pyhanko.sign.ades.report import AdESFailure
from pyhanko.sign.validation import generic_cms
from pyhanko.sign.validation.errors import SignatureValidationError
from pyhanko.sign.validation.settings import KeyUsageConstraints
from pyhanko.sign.validation.status import SignatureStatus, TimestampSignatureStatus
from pyhanko_certvalidator import CertificateValidator, ValidationContext, errors
from pyhanko_certvalidator.policy_decl import (
    NO_REVOCATION,
    REQUIRE_REVINFO,
    CertRevTrustPolicy,
    FreshnessReqType,
    RevocationCheckingRule,
)
from pyhanko_certvalidator.registry import CertificateRegistry

from sirf_etsi.signatures.material import Material, answers, attribute_values, time_stamps
from sirf_etsi.signatures.outcome import (
    Reason,
    Signature,
    Unjudged,
    failed,
    indeterminate,
    indication_of,
    line,
    reason_for,
)

Digest = Callable[[str], bytes]
"""Returns the digest of what was signed, by the algorithm that it is given."""

Check = Callable[[ValidationContext], Awaitable[SignatureStatus]]

MOST_SIGNATURES = 32
_MOST_STAMPS = 4
_MOST_SEARCHES = 500
_REVOKED = ("REVOKED_NO_POE", "REVOKED_CA_NO_POE")
_CURED_BY_A_TIME_STAMP = ("REVOKED_NO_POE", "OUT_OF_BOUNDS_NO_POE", "TRY_LATER")
_UNKNOWN_ALGORITHM = indeterminate("CRYPTO_CONSTRAINTS_FAILURE", "its algorithms are not supported")
_NOT_EXAMINED = {
    "1.2.840.113549.1.9.6": "Its countersignatures were not validated.",
    "1.2.840.113549.1.9.16.2.15": "The signature policy that it names was not applied.",
    "0.4.0.1733.2.4": "Its archive time-stamps were not validated.",
    "1.2.840.113549.1.9.16.2.48": "Its archive time-stamps were not validated.",
}

_STRICT = CertRevTrustPolicy(REQUIRE_REVINFO)
# The others serve only to find faults, and never let a signature pass.
_UNCHECKED = CertRevTrustPolicy(NO_REVOCATION)
_SIGNER_ONLY = CertRevTrustPolicy(
    replace(REQUIRE_REVINFO, intermediate_ca_cert_rule=RevocationCheckingRule.NO_CHECK)
)
_OF_ANY_AGE = [
    replace(
        policy,
        freshness=timedelta(days=100 * 365),
        freshness_req_type=FreshnessReqType.MAX_DIFF_REVOCATION_VALIDATION,
    )
    for policy in (_STRICT, _SIGNER_ONLY)
]


class _Finding(NamedTuple):
    status: SignatureStatus
    reason: Reason | None


class _Registry(CertificateRegistry):
    """A few certificates that name each other as issuers make more paths than could be tried."""

    def __init__(self, certificates: Iterable[x509.Certificate]) -> None:
        super().__init__()
        self.register_multiple(certificates)
        self._searches = count()

    def find_potential_issuers(self, *args: Any, **options: Any) -> Iterator[Any]:
        if next(self._searches) > _MOST_SEARCHES:
            reason = indeterminate("NO_CERTIFICATE_CHAIN_FOUND", "there are too many paths to try")
            raise Unjudged(reason)
        return super().find_potential_issuers(*args, **options)


class Judge:
    """Serves one input. ``known`` is what it may draw on, and ``used`` is what it drew on."""

    def __init__(
        self,
        anchors: Sequence[x509.Certificate],
        crls: Sequence[crl.CertificateList],
        now: datetime,
    ) -> None:
        self._anchors, self._now = list(anchors), now
        self.known, self.used = Material(), Material()
        self.known.add(crls=crls)

    async def signature(
        self, signed: cms.SignedData, digest: Digest, existed: datetime | None = None
    ) -> Signature:
        """Judge a signature that has one signer and no content. ``existed`` is a proven time."""
        try:
            return await self._signature(signed, digest, existed)
        except Exception as error:
            return Signature.unjudged(_reason_for(error))

    async def time_stamp(self, token: cms.SignedData, digest: Digest) -> Signature:
        async def check(context: ValidationContext) -> SignatureStatus:
            found = await generic_cms.validate_tst_signed_data(token, context, digest)
            return TimestampSignatureStatus(**found)

        try:
            status, reason = await self._find(check, self._now, self._now)
        except Exception as error:
            return Signature.unjudged(_reason_for(error))
        assert isinstance(status, TimestampSignatureStatus)
        time = status.timestamp
        return _outcome(status, reason, claimed_time=time, proven_time=None if reason else time)

    async def _signature(
        self, signed: cms.SignedData, digest: Digest, existed: datetime | None
    ) -> Signature:
        signer = signed["signer_infos"][0]
        certificate = generic_cms.extract_certs_for_validation(signed).signer_cert
        algorithm = signer["digest_algorithm"]["algorithm"]
        if algorithm.native == algorithm.dotted:
            raise Unjudged(_UNKNOWN_ALGORITHM)
        raw_digest = digest(algorithm.native)
        # A certificate that states no usage allows any.
        usages = {"digital_signature", "non_repudiation"} if certificate.key_usage_value else set()

        async def check(context: ValidationContext) -> SignatureStatus:
            found = await generic_cms.cms_basic_validation(
                signed, raw_digest, context, key_usage_settings=KeyUsageConstraints(usages)
            )
            return SignatureStatus(**found)

        notes = [note for oid, note in _NOT_EXAMINED.items() if attribute_values(signer, oid)]
        for token in time_stamps(signer)[:_MOST_STAMPS]:
            stamp = await self.time_stamp(token, generic_cms.message_imprint_checker(signer))
            if stamp.proven_time:
                existed = min(stamp.proven_time, existed or stamp.proven_time)
            else:
                notes.append(f"A time-stamp on it was not relied on: {stamp.reasons[0]}")
        status, reason = await self._find(check, self._now, self._now)
        if reason and reason.code == "SIG_CRYPTO_FAILURE" and not _is_known_mechanism(signer):
            reason = _UNKNOWN_ALGORITHM
        if reason and reason.code in _CURED_BY_A_TIME_STAMP and existed and existed < self._now:
            # An issuer may forget that it revoked a certificate, once that has expired.
            then = await self._find(check, existed, min(certificate.not_valid_after, self._now))
            if not then.reason:
                notes.append(f"It was valid at its proven time, though today: {reason}")
                status, reason = then
            elif (reason.code, then.reason.code) == ("OUT_OF_BOUNDS_NO_POE", "TRY_LATER"):
                reason = indeterminate(
                    reason.code,
                    "the certificate has expired, and a trusted time-stamp shows that the "
                    "signature is older; what is missing is a revocation list or OCSP response "
                    f"issued between {existed:%Y-%m-%d} and {certificate.not_valid_after:%Y-%m-%d}",
                )
        return _outcome(
            status,
            reason,
            claimed_time=generic_cms.extract_self_reported_ts(signer),
            proven_time=existed,
            notes=tuple(notes),
        )

    async def _find(self, check: Check, moment: datetime, issued_by: datetime) -> _Finding:
        """Check as of a moment. Only data issued by ``issued_by`` can clear a certificate."""
        every_crl = list(self.known.crls.values())
        crls, ocsps = every_crl, list(self.known.ocsps.values())
        if issued_by < self._now:
            crls = [c for c in crls if c["tbs_cert_list"]["this_update"].native <= issued_by]
            ocsps = [
                r for r in ocsps if all(a["this_update"].native <= issued_by for a in answers(r))
            ]
        finding = await self._attempt(check, moment, crls, ocsps, _STRICT)
        lacks_data = finding.reason is not None and finding.reason.code == "TRY_LATER"
        # pyHanko stops at the first certificate that lacks data, and so may miss something worse.
        for policy in (_UNCHECKED, _SIGNER_ONLY) if lacks_data else ():
            worse = await self._attempt(check, moment, crls, ocsps, policy)
            if worse.reason and worse.reason.code != "TRY_LATER":
                return worse
        # Nor does it read a CRL that is old, or any once OCSP says "good", though the signer
        # chooses what to embed.
        unread = lacks_data or (not finding.reason and (ocsps or len(crls) < len(every_crl)))
        for policy in _OF_ANY_AGE if unread and every_crl else ():
            worse = await self._attempt(check, moment, every_crl, [], policy)
            if worse.reason and worse.reason.code in _REVOKED:
                return worse
        return finding

    async def _attempt(
        self,
        check: Check,
        moment: datetime,
        crls: list[crl.CertificateList],
        ocsps: list[ocsp.OCSPResponse],
        policy: CertRevTrustPolicy,
    ) -> _Finding:
        def context() -> ValidationContext:
            return ValidationContext(
                trust_roots=self._anchors,
                certificate_registry=_Registry(self.known.certificates.values()),
                allow_fetching=False,
                revinfo_policy=replace(policy, retroactive_revinfo=moment != self._now),
                crls=crls,
                ocsps=ocsps,
                moment=None if moment == self._now else moment,
            )

        status = await check(used := context())
        self._keep(status, used)
        return _Finding(status, await _reason(status, context))

    def _keep(self, status: SignatureStatus, context: ValidationContext) -> None:
        path = status.validation_path
        certificates = [status.signing_cert, *(path.iter_certs(include_root=True) if path else ())]
        self.used.add(certificates)
        for each in context.crls:
            if issuer := context.revinfo_manager.check_crl_issuer(each):
                self.used.add([issuer], [each])
        serials = {certificate.serial_number for certificate in certificates}
        for each in context.ocsps:
            if any(a["cert_id"]["serial_number"].native in serials for a in answers(each)):
                self.used.add(ocsps=[each])


async def _reason(
    status: SignatureStatus, context: Callable[[], ValidationContext]
) -> Reason | None:
    if not status.intact:
        return failed("HASH_FAILURE", "the data is not what was signed")
    if not status.valid:
        return failed("SIG_CRYPTO_FAILURE", "the signature was not made with the certificate's key")
    if status.trusted:
        if status.validation_path and status.validation_path.pkix_len:
            return None
        detail = "the certificate is itself an anchor, so nothing shows that it is not revoked"
        return indeterminate("TRY_LATER", detail)
    code = status.trust_problem_indic.standard_name if status.trust_problem_indic else "GENERIC"
    if code.startswith("CRYPTO_CONSTRAINTS"):
        return indeterminate(code, "an algorithm or a key is too weak to be relied on")
    try:  # again, since pyHanko only logs the cause
        await CertificateValidator(status.signing_cert, None, context()).async_validate_path()
    except (errors.ValidationError, errors.PathBuildingError, ValueError) as error:
        if isinstance(error, errors.InsufficientRevinfoError):
            code = "TRY_LATER"
        elif isinstance(error, errors.NotYetValidError):
            code = "OUT_OF_BOUNDS_NO_POE"
        return indeterminate(code, error)
    return indeterminate(code, "the certificate is not meant for this use")


def _reason_for(error: Exception) -> Reason:
    if not isinstance(error, SignatureValidationError):
        return reason_for(error)
    kind = failed if isinstance(error.ades_subindication, AdESFailure) else indeterminate
    return kind(error.ades_subindication.standard_name, error.failure_message)


def _is_known_mechanism(signer: cms.SignerInfo) -> bool:
    """pyHanko calls a signature forged where it merely does not know how it was made."""
    mechanism = signer["signature_algorithm"]
    with suppress(ValueError):  # which means that the mechanism names no digest
        return bool(mechanism.hash_algo == signer["digest_algorithm"]["algorithm"].native)
    return bool(mechanism["algorithm"].native != mechanism["algorithm"].dotted)


def _outcome(status: SignatureStatus, reason: Reason | None, **fields: Any) -> Signature:
    reasons = (reason,) if reason else ()
    return Signature(
        indication=indication_of(reasons),
        reasons=reasons,
        signer=line(status.signing_cert.subject.human_friendly),
        certificate_sha256=status.signing_cert.sha256.hex(),
        **fields,
    )
