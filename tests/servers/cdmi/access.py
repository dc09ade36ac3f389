"""Who may come in: passwords, tokens and certificates."""

import base64
import hashlib
import os
import ssl
from urllib.request import parse_http_list, parse_keqv_list

USER, PASSWORD, TOKEN = "archivist", "open-sesame", "a-trial-token"
_REALM = "cdmi"


class Gate:
    def __init__(self, scheme):
        self.scheme, self.password = scheme, PASSWORD
        self.strangers_may_read = False
        self.renew_nonce()

    def renew_nonce(self):
        self._nonce = os.urandom(8).hex()

    @property
    def environment(self):
        return {
            None: {},
            "token": {"CDMI_TOKEN": TOKEN},
            "bearer": {"CDMI_TOKEN": TOKEN, "CDMI_TOKEN_HEADER": "Authorization"},
        }.get(self.scheme, {"CDMI_USER": USER, "CDMI_PASSWORD": self.password})

    @property
    def challenge(self):
        if self.scheme == "digest":
            return f'Digest realm="{_REALM}", nonce="{self._nonce}", qop="auth"'
        return f'{self.scheme} realm="{_REALM}"'

    def admits(self, method, target, headers):
        given = headers.get("Authorization", "")
        if self.strangers_may_read and method == "GET" and not given:
            return True
        if self.scheme == "basic":
            return given == "Basic " + base64.b64encode(f"{USER}:{self.password}".encode()).decode()
        if self.scheme == "digest":
            return given.startswith("Digest ") and self._digest_holds(method, target, given[7:])
        if self.scheme == "token":
            return headers.get("X-Auth-Token") == TOKEN
        return self.scheme is None or given == f"Bearer {TOKEN}"

    def _digest_holds(self, method, target, given):
        def md5(*parts):
            return hashlib.md5(":".join(map(str, parts)).encode()).hexdigest()

        said = parse_keqv_list(parse_http_list(given))
        secret, request = md5(USER, _REALM, self.password), md5(method, target)
        right = md5(secret, self._nonce, said.get("nc"), said.get("cnonce"), "auth", request)
        return said.get("response") == right


def tls(folder, *, client_certificate):
    """Return a server's TLS context, and the variables that let a client in."""
    import trustme

    authority = trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    files = {"CDMI_CA_BUNDLE": ("ca.pem", authority.cert_pem)}
    if client_certificate:
        authority.configure_trust(context)
        context.verify_mode = ssl.CERT_REQUIRED
        client = authority.issue_cert("client.example")
        files["CDMI_CLIENT_CERT"] = "client.pem", client.cert_chain_pems[0]
        files["CDMI_CLIENT_KEY"] = "client.key", client.private_key_pem
    for name, blob in files.values():
        blob.write_to_path(folder / name)
    return context, {variable: str(folder / name) for variable, (name, _) in files.items()}
