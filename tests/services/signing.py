"""CAdES and PAdES signatures for tests, made by ``openssl cms`` and pyHanko under a throwaway CA.

ca = CertificateAuthority(tmp_path / "ca")
alice = ca.issue("Alice")
validator = SignatureValidator([ca.anchor], [ca.crl_file()])
validator.validate(io.BytesIO(cades(alice, b"a deed")))
"""

import asyncio
import hashlib
import io
import shutil
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import asn1crypto.cms
import asn1crypto.crl
import asn1crypto.keys
import asn1crypto.ocsp
import asn1crypto.x509
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509 import ocsp
from cryptography.x509.oid import AuthorityInformationAccessOID, ExtendedKeyUsageOID, NameOID
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.writer import PageObject, PdfFileWriter
from pyhanko.sign import fields, signers, timestamps
from pyhanko.sign.validation import DocumentSecurityStore
from pyhanko_certvalidator.registry import SimpleCertificateStore

from tests.support import need

_RESERVED = 12_000  # for a signature in a PDF, which spares pyHanko a trial run


def days(number):
    """Return the time that is so many days from now."""
    return datetime.now(UTC).replace(microsecond=0) + timedelta(days=number)


class Signer(NamedTuple):
    certificate: x509.Certificate
    key: object
    file: Path
    """The key and the certificate, as PEM."""
    chain: tuple = ()
    """The certificates between this one and the root."""


class CertificateAuthority:
    """``anchor`` is the PEM file to trust. Certificates name ``url`` for CRLs, OCSP and issuers."""

    def __init__(self, folder, name="Throwaway CA", above=None, url="http://127.0.0.1:1"):
        self.folder, self.url, self._revoked = Path(folder), url, {}
        self.folder.mkdir(parents=True, exist_ok=True)
        self.own = None
        self.own = (above or self).issue(name, -3650, 3650, usage="ca")
        self._chain = (self.own.certificate, *self.own.chain) if above else ()
        self.anchor = self.folder / "anchor.pem"
        self.anchor.write_bytes(self.own.certificate.public_bytes(Encoding.PEM))

    def issue(self, name, start=-365, end=365, usage="signing", key=None):
        """Certify a new key from day ``start`` to day ``end``, for signing, stamping or less."""
        key = key or ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
        issuer, issuer_key = (self.own[0].subject, self.own.key) if self.own else (subject, key)
        signs, is_ca = usage in ("signing", "stamping"), usage == "ca"
        url = x509.UniformResourceIdentifier(self.url)
        ways = (AuthorityInformationAccessOID.OCSP, AuthorityInformationAccessOID.CA_ISSUERS)
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), days(start), days(end)
        )
        for extension, critical in (
            (x509.BasicConstraints(is_ca, None), True),
            (x509.KeyUsage(signs or is_ca, signs, 0, 0, usage == "less", is_ca, is_ca, 0, 0), True),
            (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
            (x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), False),
            (x509.CRLDistributionPoints([x509.DistributionPoint([url], None, None, None)]), False),
            (x509.AuthorityInformationAccess(x509.AccessDescription(w, url) for w in ways), False),
        ):
            builder = builder.add_extension(extension, critical)
        if usage == "stamping":
            purposes = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.TIME_STAMPING])
            builder = builder.add_extension(purposes, True)
        certificate = builder.sign(issuer_key, hashes.SHA256())
        file = self.folder / f"{certificate.serial_number:x}.pem"
        file.write_bytes(
            key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
            + certificate.public_bytes(Encoding.PEM)
        )
        return Signer(certificate, key, file, self._chain if self.own else ())

    def revoke(self, signer, day=-1):
        self._revoked[signer.certificate.serial_number] = days(day)

    def crl(self, start=-0.001, end=7):
        """Return a DER CRL of what has been revoked so far."""
        revoked = [x509.RevokedCertificateBuilder(*each).build() for each in self._revoked.items()]
        builder = x509.CertificateRevocationListBuilder(
            self.own.certificate.subject, days(start), days(end), [], revoked
        )
        return builder.sign(self.own.key, hashes.SHA256()).public_bytes(Encoding.DER)

    def crl_file(self, **period):
        """Write the CRL, always to the same file."""
        (path := self.folder / "ca.crl").write_bytes(self.crl(**period))
        return path

    def ocsp(self, signer, start=-0.001, end=7):
        """Return a DER OCSP response."""
        revoked = self._revoked.get(signer.certificate.serial_number)
        status = ocsp.OCSPCertStatus.REVOKED if revoked else ocsp.OCSPCertStatus.GOOD
        about = (signer.certificate, self.own.certificate, hashes.SHA256())
        builder = (
            ocsp.OCSPResponseBuilder()
            .add_response(*about, status, days(start), days(end), revoked, None)
            .responder_id(ocsp.OCSPResponderEncoding.NAME, self.own.certificate)
        )
        return builder.sign(self.own.key, hashes.SHA256()).public_bytes(Encoding.DER)

    def time_stamper(self, day=0):
        """Return an authority in this process, for ``pades``, whose clock stands at that day."""
        signer = self.issue(
            "Throwaway TSA", usage="stamping", key=rsa.generate_private_key(65537, 2048)
        )
        return timestamps.DummyTimeStamper(*_for_pyhanko(signer), fixed_dt=days(day))


def cades(signer, data, *, detached=False, also=(), options=()):
    """Return OpenSSL's DER signature. ``also`` are more signers, and ``options`` are OpenSSL's."""
    need(shutil.which("openssl"), "openssl is not installed")
    command = ["openssl", "cms", "-sign", "-cades", "-binary", "-outform", "DER", *options]
    for each in (signer, *also):
        command += ["-signer", each.file]
    if signer.chain:
        chain = signer.file.with_suffix(".chain")
        chain.write_bytes(b"".join(each.public_bytes(Encoding.PEM) for each in signer.chain))
        command += ["-certfile", chain]
    command += [] if detached else ["-nodetach"]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def cades_with(signature, *, crls=(), ocsps=(), time_stamper=None):
    """Return a CAdES signature with revocation data or a time-stamp added."""
    whole = asn1crypto.cms.ContentInfo.load(signature)
    signed, choice = whole["content"], asn1crypto.cms.RevocationInfoChoice
    others = [
        {
            "other_rev_info_format": "ocsp_response",
            "other_rev_info": asn1crypto.ocsp.OCSPResponse.load(each),
        }
        for each in ocsps
    ]
    signed["crls"] = [
        *(choice("crl", asn1crypto.crl.CertificateList.load(each)) for each in crls),
        *(choice("other", each) for each in others),
    ]
    if time_stamper:
        signer = signed["signer_infos"][0]
        digest = hashlib.sha256(signer["signature"].native).digest()
        token = asyncio.run(time_stamper.async_timestamp(digest, "sha256"))
        signer["unsigned_attrs"] = [{"type": "signature_time_stamp_token", "values": [token]}]
    return whole.dump()


def pdf(text=b"A deed"):
    """Return an unsigned PDF of one page, in which the text can be found as it is."""
    writer = PdfFileWriter(stream_xrefs=False)
    content = writer.add_object(generic.StreamObject(stream_data=b"BT (%s) Tj ET" % text))
    writer.insert_page(PageObject(content, (0, 0, 595, 842)))
    writer.write(output := io.BytesIO())
    return output.getvalue()


def pades(signer, document=None, *, field="Signature", time_stamper=None, **metadata):
    """Return a PDF with one more signature. ``metadata`` is for ``PdfSignatureMetadata``."""
    chain = SimpleCertificateStore.from_certs(map(_certificate, signer.chain))
    return signers.sign_pdf(
        IncrementalPdfFileWriter(io.BytesIO(document or pdf()), strict=False),
        signers.PdfSignatureMetadata(field, subfilter=fields.SigSeedSubFilter.PADES, **metadata),
        signers.SimpleSigner(*_for_pyhanko(signer), chain),
        time_stamper,
        bytes_reserved=_RESERVED,
    ).getvalue()


def pades_with(document, *, crls=(), ocsps=(), time_stamper=None):
    """Return a signed PDF with revocation data in its security store, or a time-stamp on it."""
    stream = io.BytesIO(document)
    if crls or ocsps:
        DocumentSecurityStore.add_dss(
            stream,
            None,
            crls=map(asn1crypto.crl.CertificateList.load, crls),
            ocsps=[asn1crypto.ocsp.OCSPResponse.load(each) for each in ocsps],
        )
    if time_stamper:
        writer = IncrementalPdfFileWriter(stream)
        stream = signers.PdfTimeStamper(time_stamper).timestamp_pdf(
            writer, "sha256", bytes_reserved=_RESERVED
        )
    return stream.getvalue()


def with_another_page_text(document, text=b"Another deed"):
    """Return a PDF whose page was rewritten by an update, which leaves the signed bytes alone."""
    writer = IncrementalPdfFileWriter(io.BytesIO(document))
    content = writer.add_object(generic.StreamObject(stream_data=b"BT (%s) Tj ET" % text))
    writer.add_stream_to_page(0, content)
    writer.write(output := io.BytesIO())
    return output.getvalue()


def _certificate(certificate):
    return asn1crypto.x509.Certificate.load(certificate.public_bytes(Encoding.DER))


def _for_pyhanko(signer):
    key = signer.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
    return _certificate(signer.certificate), asn1crypto.keys.PrivateKeyInfo.load(key)
