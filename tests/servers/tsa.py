"""A real time-stamp authority on loopback: ``openssl ts -reply`` behind HTTP, with a throwaway CA.

python -m tests.servers.tsa [--port PORT] [--folder FOLDER] [--days DAYS]
"""

import argparse
import shutil
import subprocess
import tempfile
import threading
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from tests.support import need

CONFIG = """\
[tsa]
default_tsa = authority

[authority]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.key
signer_digest = sha256
ess_cert_id_alg = sha256
default_policy = 2.999.1
digests = sha224, sha256, sha384, sha512, sha3-224, sha3-256, sha3-384, sha3-512
"""
STAMPING = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.TIME_STAMPING])


def new_key():
    return ec.generate_private_key(ec.SECP256R1())


def certify(name, key, start, end, issuer=None, *, usage=None, critical=True):
    """Return a CA's certificate, or with ``usage`` a signer's. ``issuer`` is (certificate, key)."""
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    above, above_key = (issuer[0].subject, issuer[1]) if issuer else (subject, key)
    is_ca = usage is None
    may = x509.KeyUsage(not is_ca, not is_ca, False, False, False, is_ca, is_ca, False, False)
    builder = (
        x509.CertificateBuilder(
            above, subject, key.public_key(), x509.random_serial_number(), start, end
        )
        .add_extension(x509.BasicConstraints(is_ca, None), critical=True)
        .add_extension(may, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(above_key.public_key()), False
        )
    )
    if usage:
        builder = builder.add_extension(usage, critical)
    return builder.sign(above_key, hashes.SHA256())


def pem(certificate):
    return certificate.public_bytes(serialization.Encoding.PEM)


class Authority:
    """Its certificate ends in ``days``. A folder that was used before keeps its keys.

    ``ca`` is the PEM file to trust, and ``requests`` counts what was asked. After ``stop()``
    connections are refused, and ``start()`` serves the same ``url`` again.
    """

    def __init__(self, folder, days=3650, port=0):
        need(shutil.which("openssl"), "openssl is not installed")
        self.folder = Path(folder).resolve()
        self.ca = self.folder / "ca.pem"
        self.port = port
        self.requests = 0
        self._server = None
        self._lock = threading.Lock()
        if not (self.folder / "tsa.cnf").exists():
            self._create(days)

    def _create(self, days):
        self.folder.mkdir(parents=True, exist_ok=True)
        now, ca_key, key = datetime.now(UTC), new_key(), new_key()
        start, end = now - timedelta(days=1), now + timedelta(days=days)
        ca = certify("Throwaway CA", ca_key, start, end + timedelta(days=3650))
        own = certify("Throwaway TSA", key, start, end, (ca, ca_key), usage=STAMPING)
        self.ca.write_bytes(pem(ca))
        (self.folder / "tsa.pem").write_bytes(pem(own))
        (self.folder / "tsa.key").touch(0o600)
        (self.folder / "tsa.key").write_bytes(
            key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
        )
        (self.folder / "serial").write_text("01\n")
        (self.folder / "tsa.cnf").write_text(CONFIG)

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    def reply(self, query):
        """Return OpenSSL's answer to a request."""
        with self._lock:  # the serial number is a file
            self.requests += 1
            (self.folder / "query.tsq").write_bytes(query)
            command = ["openssl", "ts", "-reply", "-config", "tsa.cnf", "-queryfile", "query.tsq"]
            return subprocess.run(command, cwd=self.folder, capture_output=True, check=True).stdout

    def respond(self, headers, query):
        """Return the status, headers and body. Tests of a faulty authority replace this."""
        if headers["Content-Type"] != "application/timestamp-query":
            return 415, {}, b""
        return 200, {"Content-Type": "application/timestamp-reply"}, self.reply(query)

    def start(self):
        if self._server is None:
            self._server = ThreadingHTTPServer(("127.0.0.1", self.port), _Handler)
            self._server.authority = self
            self.port = self._server.server_port
            threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def stop(self):
        if self._server is not None:
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        query = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, headers, body = self.server.authority.respond(self.headers, query)
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass


def main():
    parser = argparse.ArgumentParser(description="Run a time-stamp authority to try things on.")
    parser.add_argument("--port", type=int, default=0, help="by default, any free one")
    parser.add_argument("--folder", help="where to keep the keys; by default they are discarded")
    parser.add_argument("--days", type=float, default=3650, help="the life of a new certificate")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        Authority(options.folder or scratch, options.days, options.port) as authority,
        suppress(KeyboardInterrupt),
    ):
        print(f"--tsa {authority.url}\n--trust {authority.ca}", flush=True)
        threading.Event().wait()


if __name__ == "__main__":
    main()
