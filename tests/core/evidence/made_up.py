"""Tokens and records with any time, key or fault, which a real authority would not give."""

import hashlib
from datetime import UTC, datetime

from asn1crypto import cms, tsp, x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from sirf_core.evidence.records import ArchiveTimeStamp, encode_chains
from sirf_core.evidence.tree import Tree
from tests.servers.tsa import STAMPING, certify, new_key, pem


def year(number):
    return datetime(number, 1, 1, tzinfo=UTC)


def digest_of(data, algorithm="sha256"):
    return hashlib.new(algorithm, data).digest()


class Ca:
    def __init__(self, name="Root", start=2000, end=2200, issuer=None):
        self.key = new_key()
        above = issuer and (issuer.certificate, issuer.key)
        self.certificate = certify(name, self.key, year(start), year(end), above)

    def saved(self, path):
        path.write_bytes(pem(self.certificate))
        return path


class Signer(Ca):
    def __init__(self, issuer, start=2000, end=2100, *, key=None, usage=STAMPING, critical=True):
        self.key = key or new_key()
        above, period = (issuer.certificate, issuer.key), (year(start), year(end))
        self.certificate = certify("TSA", self.key, *period, above, usage=usage, critical=critical)

    def token(self, digest, time, algorithm="sha256", *, nonce=None, carrying=None, **signing):
        imprint = {"hash_algorithm": {"algorithm": algorithm}, "hashed_message": digest}
        facts = {"version": "v1", "policy": "2.999.1", "serial_number": 1, "nonce": nonce}
        info = tsp.TSTInfo({**facts, "message_imprint": imprint, "gen_time": time})
        content = {
            "version": "v3",
            "digest_algorithms": [{"algorithm": signing.get("signed_with", "sha256")}],
            "encap_content_info": {"content_type": "tst_info", "content": info},
            "certificates": [_loaded(each) for each in ([self] if carrying is None else carrying)],
            "signer_infos": [self._signer_info(info.dump(), **signing)],
        }
        return cms.ContentInfo({"content_type": "signed_data", "content": content}).dump()

    def _signer_info(self, content, signed_with="sha256", pss=False):
        own = _loaded(self)
        attributes = cms.CMSAttributes(
            [
                {"type": "content_type", "values": ["tst_info"]},
                {"type": "message_digest", "values": [digest_of(content, signed_with)]},
                {
                    "type": "signing_certificate_v2",
                    "values": [{"certs": [{"cert_hash": own.sha256}]}],
                },
            ]
        )
        hashing = getattr(hashes, signed_with.upper())()
        if pss:
            named = {"algorithm": signed_with}
            mask = {"algorithm": "mgf1", "parameters": named}
            options = {"hash_algorithm": named, "mask_gen_algorithm": mask, "salt_length": 32}
            method = {"algorithm": "rsassa_pss", "parameters": options}
            scheme = [padding.PSS(padding.MGF1(hashing), 32), hashing]
        elif isinstance(self.key, rsa.RSAPrivateKey):
            method, scheme = {"algorithm": "rsassa_pkcs1v15"}, [padding.PKCS1v15(), hashing]
        elif isinstance(self.key, ed25519.Ed25519PrivateKey):
            method, scheme = {"algorithm": "ed25519"}, []
        else:
            method, scheme = {"algorithm": f"{signed_with}_ecdsa"}, [ec.ECDSA(hashing)]
        issued = {"issuer": own.issuer, "serial_number": own.serial_number}
        return {
            "version": "v1",
            "sid": {"issuer_and_serial_number": issued},
            "digest_algorithm": {"algorithm": signed_with},
            "signed_attrs": attributes,
            "signature_algorithm": method,
            "signature": self.key.sign(attributes.dump(), *scheme),
        }

    def at(self, time, **options):
        """Return a source of tokens for ``begun``, ``renewed`` and ``rehashed``."""
        moment = year(time) if isinstance(time, int) else time
        return lambda algorithm, digest: self.token(digest, moment, algorithm, **options)


def _loaded(holder):
    return x509.Certificate.load(holder.certificate.public_bytes(Encoding.DER))


def _stamp(source, algorithm, leaf):
    """The leaf is the second of five, so that its tree has several levels."""
    others = [digest_of(bytes([number]), algorithm) for number in range(4)]
    tree = Tree(algorithm, b"".join([others[0], leaf, *others[1:]]))
    return ArchiveTimeStamp(algorithm, tree.reduced(1), source(algorithm, tree.root))


def begun(data, source, algorithm="sha256"):
    return [[_stamp(source, algorithm, digest_of(data, algorithm))]]


def renewed(chains, source):
    last = chains[-1][-1]
    stamp = _stamp(source, last.algorithm, digest_of(last.token, last.algorithm))
    return [*chains[:-1], [*chains[-1], stamp]]


def rehashed(chains, data, source, algorithm="sha512"):
    joined = digest_of(data, algorithm) + digest_of(encode_chains(chains), algorithm)
    return [*chains, [_stamp(source, algorithm, digest_of(joined, algorithm))]]


def left_open(element):
    """Return a DER element of 256 bytes or more in BER, with an indefinite length."""
    assert element[1] == 0x82
    return element[:1] + b"\x80" + element[4:] + b"\0\0"
