"""Who we are to a server, and whom we trust, from the environment."""

from __future__ import annotations

import os
import re
import ssl
from base64 import b64encode
from collections.abc import Mapping

from requests import PreparedRequest
from requests.auth import AuthBase, HTTPDigestAuth

from sirf_core.errors import Refused, Unsupported

_BUNDLES = ("CDMI_CA_BUNDLE", "REQUESTS_CA_BUNDLE")


def variables(own: Mapping[str, str] | None) -> Mapping[str, str]:
    """Return the environment, or a login that takes from it only whom to trust."""
    if not own:
        return os.environ
    return {**{name: os.environ[name] for name in _BUNDLES if name in os.environ}, **own}


class _Header(AuthBase):
    def __init__(self, name: str, value: str) -> None:
        self._name, self._value = name, value

    def __call__(self, request: PreparedRequest) -> PreparedRequest:
        request.headers[self._name] = self._value
        return request


# An empty name and password draw a challenge even from a server that lets strangers read.
NOBODY = _Header("Authorization", "Basic Og==")


class _Digest(HTTPDigestAuth):
    def build_digest_header(self, method: str, url: str) -> str:
        header: str | None
        try:
            header = super().build_digest_header(method, url)  # type: ignore[no-untyped-call]
        except (KeyError, UnicodeError):
            header = None
        if not header or not header.isascii():
            raise Unsupported(
                "the server's Digest challenge cannot be answered: it is malformed, names an "
                "unknown algorithm, or CDMI_USER is not ASCII"
            )
        return header


class Credentials:
    """``auth`` signs a request. With a password it is None until ``learn`` has seen a reply."""

    def __init__(self, env: Mapping[str, str]) -> None:
        self._user = env.get("CDMI_USER", "")
        self._password = env.get("CDMI_PASSWORD", "")
        self._scheme = env.get("CDMI_AUTH", "").lower()
        token = env.get("CDMI_TOKEN", "").strip()
        if self._scheme not in ("", "basic", "digest"):
            raise Refused("CDMI_AUTH must be basic or digest, or unset to follow the server")
        if self._password and not self._user:
            raise Refused("CDMI_PASSWORD is set without CDMI_USER; set both")
        if token and self._user:
            raise Refused("both CDMI_TOKEN and CDMI_USER are set; unset one of them")
        self.auth: AuthBase | None = None
        self.advice = "set CDMI_USER and CDMI_PASSWORD, or CDMI_TOKEN"
        if token:
            self.auth, self.advice = _token(token, env), "check CDMI_TOKEN, which may have expired"
        elif self._user:
            self.advice = "check CDMI_USER and CDMI_PASSWORD"
            if self._scheme:
                self.auth = self._for(self._scheme)

    @property
    def undecided(self) -> bool:
        return bool(self._user) and self.auth is None

    def learn(self, challenge: str) -> None:
        """Choose how to send the password, given a reply's ``WWW-Authenticate`` or ``""``."""
        if self._user and not self._scheme and not isinstance(self.auth, _Digest):
            if re.search(r"(?:^|,)\s*digest\s", challenge, re.IGNORECASE):
                self.auth = self._for("digest")
            elif self.auth is None:
                self.auth = self._for("basic")

    def _for(self, scheme: str) -> AuthBase:
        if scheme == "digest":
            return _Digest(self._user, self._password)
        pair = os.fsencode(f"{self._user}:{self._password}")
        return _Header("Authorization", f"Basic {b64encode(pair).decode()}")


def _token(token: str, env: Mapping[str, str]) -> AuthBase:
    header = env.get("CDMI_TOKEN_HEADER") or "X-Auth-Token"
    if not re.fullmatch(r"[\w-]+", header, re.ASCII):
        raise Refused("CDMI_TOKEN_HEADER must be a header's name, such as Authorization")
    if not (token.isascii() and token.isprintable()):
        raise Refused("CDMI_TOKEN must be one line of ASCII")
    if header.lower() == "authorization" and " " not in token:
        token = f"Bearer {token}"
    return _Header(header, token)


def authorities(env: Mapping[str, str]) -> str | bool:
    """Return the file or folder of trusted certificates, or True for the usual ones."""
    for name in _BUNDLES:
        if path := env.get(name):
            try:
                if not os.path.isdir(path):
                    ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
            except OSError as error:
                raise Refused(f"{name}: {path} is not a readable PEM certificate file") from error
            return path
    return True


def client_certificate(env: Mapping[str, str]) -> tuple[str, str] | None:
    """Return the paths of the client's certificate and key."""
    certificate, key = env.get("CDMI_CLIENT_CERT"), env.get("CDMI_CLIENT_KEY")
    if not certificate:
        if key:
            raise Refused("CDMI_CLIENT_KEY is set without CDMI_CLIENT_CERT; set both")
        return None
    pair = certificate, key or certificate
    try:
        # The empty password keeps OpenSSL from prompting on the terminal.
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(*pair, password="")
    except OSError as error:
        raise Refused(
            f"CDMI_CLIENT_CERT: {certificate} must be a readable PEM certificate, with its "
            "unencrypted key in the same file or in CDMI_CLIENT_KEY"
        ) from error
    return pair
