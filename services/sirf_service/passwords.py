"""Argon2id hashes of passwords."""

from __future__ import annotations

import unicodedata

from sirf_core.errors import Refused, missing_extra

try:
    import argon2
except ImportError as error:
    raise missing_extra("an account of a service", "service") from error

LONGEST = 1024
# OWASP's setting. The library's own takes 64 MiB a login, which a streaming service cannot spare.
_HASHER = argon2.PasswordHasher(time_cost=2, memory_cost=19 << 10, parallelism=1)
_MOST_KIB = 128 << 10


def hashed(password: str) -> str:
    if not password:
        raise Refused("the password is empty")
    if len(password) > LONGEST:
        raise Refused(f"the password is longer than {LONGEST} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in password):
        raise Refused("the password holds a control character, or is not UTF-8")
    return _HASHER.hash(_normal(password))


def matches(password_hash: str, password: str) -> bool:
    try:
        return _HASHER.verify(password_hash, _normal(password))
    except (argon2.exceptions.VerificationError, argon2.exceptions.InvalidHashError):
        return False


def is_usable(password_hash: str) -> bool:
    """Say whether this is an Argon2 hash that a login can afford to check."""
    try:
        parameters = argon2.extract_parameters(password_hash)
    except argon2.exceptions.InvalidHashError:
        return False
    return password_hash.isascii() and parameters.memory_cost <= _MOST_KIB


def _normal(password: str) -> str:
    """Keyboards differ in how they spell an accent, and RFC 7617 settles on this form."""
    return unicodedata.normalize("NFC", password)
