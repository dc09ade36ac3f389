"""Making SIPs. Run as a module, it makes one from a folder."""

import argparse
import hashlib
import io
import tarfile
import uuid
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import escape, quoteattr

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7

CONTRACT = "urn:uuid:0b5e1f0c-7d0a-4a55-9c5e-3f6f1d1c2a01"
FILES = {"data/letter.txt": b"Dear archive,\n", "data/empty.txt": b""}


class Signer:
    """A key with a self-signed certificate, which is valid for some ``days`` from today."""

    def __init__(self, name="Trial signer", *, key=None, days=(-1, 365)):
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        start, end = (datetime.now(UTC) + timedelta(days=day) for day in days)
        self.certificate = x509.CertificateBuilder(
            subject, subject, self.key.public_key(), x509.random_serial_number(), start, end
        ).sign(self.key, hashes.SHA256())

    @classmethod
    def load(cls, certificate, key):
        signer = cls(key=serialization.load_pem_private_key(Path(key).read_bytes(), None))
        signer.certificate = x509.load_pem_x509_certificate(Path(certificate).read_bytes())
        return signer

    def save(self, certificate, key=None):
        Path(certificate).write_bytes(self.certificate.public_bytes(Encoding.PEM))
        if key:
            form, plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            Path(key).touch(0o600)
            Path(key).write_bytes(self.key.private_bytes(Encoding.PEM, form, plain))
        return certificate

    def sign_text(self, text):
        builder = pkcs7.PKCS7SignatureBuilder().set_data(text)
        builder = builder.add_signer(self.certificate, self.key, hashes.SHA256())
        return builder.sign(Encoding.SMIME, [pkcs7.PKCS7Options.DetachedSignature])

    def sign(self, mets, algorithm="sha1"):
        """Return the ``signature.sig`` of a METS document."""
        digest = hashlib.new(algorithm, mets).hexdigest()
        return self.sign_text(f"mets.xml:{algorithm}:{digest}".encode())


def _digest(data, algorithm):
    name = algorithm.lower().replace("-", "")
    with data.open("rb") if isinstance(data, Path) else io.BytesIO(data) as stream:
        return hashlib.file_digest(stream, name).hexdigest()


def _technical(number, data, algorithm, format_name):
    return f"""
<mets:techMD ID="tech-{number}" CREATED="2026-03-17T09:00:00">
 <mets:mdWrap MDTYPE="PREMIS:OBJECT" MDTYPEVERSION="2.3"><mets:xmlData>
  <premis:object xsi:type="premis:file">
   <premis:objectIdentifier><premis:objectIdentifierType>local</premis:objectIdentifierType>
    <premis:objectIdentifierValue>object-{number}</premis:objectIdentifierValue>
   </premis:objectIdentifier>
   <premis:objectCharacteristics><premis:compositionLevel>0</premis:compositionLevel>
    <premis:fixity><premis:messageDigestAlgorithm>{algorithm}</premis:messageDigestAlgorithm>
     <premis:messageDigest>{_digest(data, algorithm)}</premis:messageDigest></premis:fixity>
    <premis:format><premis:formatDesignation>
     <premis:formatName>{format_name}</premis:formatName>
    </premis:formatDesignation></premis:format>
   </premis:objectCharacteristics>
  </premis:object>
 </mets:xmlData></mets:mdWrap>
</mets:techMD>"""


def mets_of(
    files=FILES,
    *,
    objid="package-1",
    contract=CONTRACT,
    title="A letter",
    status="submission",
    algorithm="MD5",
    format_name="text/plain",
):
    """Return a METS document that lists ``files``, which maps paths to bytes or to a ``Path``."""
    technical = "".join(
        _technical(number, data, algorithm, format_name)
        for number, data in enumerate(files.values())
    )
    listed = "".join(
        f'\n<mets:file ID="file-{number}" ADMID="tech-{number}"><mets:FLocat LOCTYPE="URL" '
        f'xlink:type="simple" xlink:href="file://{quote(path, errors="surrogateescape")}"/>'
        "</mets:file>"
        for number, path in enumerate(files)
    )
    pointers = "".join(f'<mets:fptr FILEID="file-{number}"/>' for number in range(len(files)))
    changed = ' LASTMODDATE="2026-04-01T10:00:00"' if status == "update" else ""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<mets:mets xmlns:mets="http://www.loc.gov/METS/" xmlns:premis="info:lc/xmlns/premis-v2"
 xmlns:fi="http://digitalpreservation.fi/schemas/mets/fi-extensions"
 xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xlink="http://www.w3.org/1999/xlink"
 xmlns:dc="http://purl.org/dc/elements/1.1/"
 PROFILE="http://digitalpreservation.fi/mets-profiles/cultural-heritage"
 OBJID={quoteattr(objid)} fi:CATALOG="1.7.1" fi:CONTRACTID={quoteattr(contract)}>
<mets:metsHdr CREATEDATE="2026-03-17T09:00:00"{changed} RECORDSTATUS="{status}">
 <mets:agent ROLE="CREATOR" TYPE="ORGANIZATION"><mets:name>Trial archive</mets:name></mets:agent>
</mets:metsHdr>
<mets:dmdSec ID="description" CREATED="2026-03-17T09:00:00">
 <mets:mdWrap MDTYPE="DC" MDTYPEVERSION="1.1"><mets:xmlData>
  <dc:title>{escape(title)}</dc:title>
 </mets:xmlData></mets:mdWrap>
</mets:dmdSec>
<mets:amdSec>{technical}
<mets:digiprovMD ID="event" CREATED="2026-03-17T09:00:00">
 <mets:mdWrap MDTYPE="PREMIS:EVENT" MDTYPEVERSION="2.3"><mets:xmlData><premis:event>
  <premis:eventIdentifier><premis:eventIdentifierType>local</premis:eventIdentifierType>
   <premis:eventIdentifierValue>event-1</premis:eventIdentifierValue></premis:eventIdentifier>
  <premis:eventType>creation</premis:eventType>
  <premis:eventDateTime>2026-03-17T09:00:00+02:00</premis:eventDateTime>
 </premis:event></mets:xmlData></mets:mdWrap>
</mets:digiprovMD>
</mets:amdSec>
<mets:fileSec><mets:fileGrp>{listed}
</mets:fileGrp></mets:fileSec>
<mets:structMap><mets:div TYPE="directory" DMDID="description" ADMID="event">{pointers}</mets:div>
</mets:structMap>
</mets:mets>
""".encode()


def contents(signer, files=FILES, *, mets=None, **described):
    """Return all the files of a sound SIP by path. ``described`` goes to ``mets_of``."""
    mets = mets or mets_of(files, **described)
    return {**files, "mets.xml": mets, "signature.sig": signer.sign(mets)}


def pack(path, members):
    """Write a ZIP or a TAR, as the name says, and return its path."""
    if ".zip" in path.suffixes:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as zipped:
            for name, data in members.items():
                if isinstance(data, Path):
                    zipped.write(data, name)
                else:
                    zipped.writestr(name, data)
        return path
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w", dereference=True) as tar:
        for name, data in members.items():
            if isinstance(data, Path):
                tar.add(data, name)
            else:
                header = tarfile.TarInfo(name)
                header.size = len(data)
                tar.addfile(header, io.BytesIO(data))
    return path


def from_folder(path, folder, signer, **described):
    found = sorted(file for file in folder.rglob("*") if file.is_file())
    files = {f"data/{file.relative_to(folder)}": file for file in found}
    described = {"title": folder.name, "format_name": "application/octet-stream", **described}
    return pack(path, contents(signer, files, **described))


def main():
    parser = argparse.ArgumentParser(description="Make a signed SIP of a folder, to try things.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("sip", type=Path, help="the .tar or .zip to write")
    parser.add_argument("--cert", required=True, help="the signer's certificate, as PEM")
    parser.add_argument("--key", required=True, help="its private key")
    parser.add_argument("--contract", default=CONTRACT)
    parser.add_argument("--objid", default=str(uuid.uuid4()))
    given = parser.parse_args()
    if not given.folder.is_dir():
        parser.error(f"{given.folder} is not a folder")
    signer = Signer.load(given.cert, given.key)
    from_folder(given.sip, given.folder, signer, contract=given.contract, objid=given.objid)


if __name__ == "__main__":
    main()
