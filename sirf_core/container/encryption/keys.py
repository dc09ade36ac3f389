"""age's public keys, called recipients, and the private ones in the file ``SIRF_IDENTITY``.

No message repeats a private key.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from sirf_core.errors import NoKey, Refused, missing_extra

VARIABLE = "SIRF_IDENTITY"
MOST_RECIPIENTS = 32
_SECRET = "AGE-SECRET-KEY-1"
_ENCRYPTED = ("age-encryption.org/", "-----BEGIN AGE ENCRYPTED FILE")
_BECH32 = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
_piped: dict[str, str] = {}


def library() -> Any:
    try:
        import cryptography  # noqa: F401
        import pyrage
    except ImportError as error:
        raise missing_extra("an encrypted container", "encrypt") from error
    return pyrage


class Identity:
    def __init__(self, text: str) -> None:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        # This checks the text, so that it need only be unpacked here.
        self.recipient = str(library().x25519.Identity.from_str(text).to_public())
        bits = "".join(f"{_BECH32.index(letter):05b}" for letter in text[len(_SECRET) :].lower())
        self.private = X25519PrivateKey.from_private_bytes(int(bits[:256], 2).to_bytes(32))
        self.public = self.private.public_key().public_bytes_raw()


def parse_recipients(given: Iterable[str] | str) -> tuple[str, ...]:
    """Return public keys once each, in order, and refuse anything that is not one."""
    found = set()
    for text in map(str.strip, [given] if isinstance(given, str) else given):
        if "AGE-SECRET-KEY" in text.upper():
            raise Refused(
                "a private key was given as a recipient; give its public key, which age-keygen -y "
                "prints, and make a new key if others may have seen this one"
            )
        pyrage = library()
        try:
            found.add(str(pyrage.x25519.Recipient.from_str(text)))
        except pyrage.RecipientError:
            raise Refused(
                f"{text!r:.80} is no recipient; give the public key itself, as age-keygen prints "
                "it: 62 characters that begin with age1 (SSH and plug-in keys are not taken)"
            ) from None
    if len(found) > MOST_RECIPIENTS:
        raise Refused(f"a container can have at most {MOST_RECIPIENTS} recipients")
    return tuple(sorted(found))


def is_given() -> bool:
    return bool(os.environ.get(VARIABLE))


def identities() -> list[Identity]:
    """Return the user's private keys. If the variable is set, there is at least one."""
    if not (path := os.environ.get(VARIABLE)):
        return []
    if "AGE-SECRET-KEY" in path.upper():
        raise NoKey(f"{VARIABLE} must name the file that holds the key, and not hold it itself")
    text, found, pyrage = _text_of(path), [], library()
    if text.startswith(_ENCRYPTED):
        raise NoKey(
            f"the key in {path} is itself encrypted; in bash, write {VARIABLE}=<(age -d FILE) "
            "before the command"
        )
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line.startswith(_SECRET):
            try:
                found.append(Identity(line))
            except pyrage.IdentityError:
                raise NoKey(f"line {number} of {path} is no valid key; is it mistyped?") from None
    if not found:
        raise NoKey(
            f"{path}, which {VARIABLE} names, holds no private key: no line begins with {_SECRET}"
        )
    return found


def _text_of(path: str) -> str:
    if path in _piped:
        return _piped[path]
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data, is_pipe = file.read(1 << 20), stat.S_ISFIFO(os.fstat(file.fileno()).st_mode)
    except OSError as error:
        raise NoKey(f"{path}, which {VARIABLE} names, cannot be read: {error.strerror}") from error
    is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))  # as PowerShell's > saves it
    text = data.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    if is_pipe:  # which can be read only once
        _piped[path] = text
    return text


def piped() -> tuple[str, str] | None:
    """Return the variable and its keys if they come through a pipe, which no child could read."""
    with suppress(Refused):  # which is told only if a container needs a key
        identities()
    text = _piped.get(os.environ.get(VARIABLE, ""))
    return None if text is None else (VARIABLE, text)


def no_key(place: str, recipients: Iterable[str]) -> NoKey:
    """Return the refusal for a container that none of the user's keys opens."""
    wanted = " or ".join(recipients)
    whose = f"the private key of {wanted}" if wanted else "its private key"
    if not is_given():
        return NoKey(f"{place} is encrypted; set {VARIABLE} to the file that holds {whose}")
    return NoKey(
        f"{place} is encrypted, and {os.environ[VARIABLE]} holds the wrong key; set {VARIABLE} to "
        f"the file that holds {whose}"
    )
