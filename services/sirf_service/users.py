"""The accounts of the services, and the file that holds them.

Each change is all or nothing, is safe beside other writers, and leaves the file private (0600).
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import msgspec

from sirf_core.errors import NotFound, Refused, from_os_error
from sirf_service.private_file import rewriting

File = str | os.PathLike[str]

# A name is safe as the name of a folder, and has no colon, which would end it in HTTP Basic.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@+-]{0,63}")
_CONTRACT = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@+:-]{0,199}")


class User(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    password_hash: str
    contracts: tuple[str, ...] = ()
    ssh_keys: tuple[str, ...] = ()
    """Public keys, each as a line of OpenSSH."""
    sip_certs: tuple[str, ...] = ()
    """The certificates, as PEM, with which this user signs packages."""

    def __repr__(self) -> str:
        return f"User({self.name!r})"


class _Contents(msgspec.Struct, forbid_unknown_fields=True):
    users: list[User]


def add_user(
    file: File,
    name: str,
    password: str,
    *,
    contracts: Sequence[str] = (),
    ssh_keys: Sequence[File] = (),
    sip_certs: Sequence[File] = (),
) -> User:
    """Add an account, and create the file if there is none. A name that is taken is refused."""
    user = User(name, **_fields(password, contracts, ssh_keys, sip_certs))
    with _editing(file, create=True) as users:
        if name in users:
            raise Refused(f"{file} already has a user '{name}'; sirf users change alters one")
        users[name] = _valid(user)
    return user


def change_user(
    file: File,
    name: str,
    *,
    password: str | None = None,
    contracts: Sequence[str] | None = None,
    ssh_keys: Sequence[File] | None = None,
    sip_certs: Sequence[File] | None = None,
) -> User:
    """Replace what is given, and keep the rest. An empty list removes all of its kind."""
    changes = _fields(password, contracts, ssh_keys, sip_certs)
    if not changes:
        raise Refused("nothing to change was given")
    with _editing(file) as users:
        users[name] = _valid(msgspec.structs.replace(_named(users, name, file), **changes))
    return users[name]


def remove_user(file: File, name: str) -> None:
    """Remove an account. What the user stored is not touched."""
    with _editing(file) as users:
        del users[_named(users, name, file).name]


def list_users(file: File) -> list[User]:
    """Return the accounts in the order of their names."""
    try:
        with open(file, "rb") as stream:
            data = stream.read()
    except FileNotFoundError as error:
        raise NotFound(f"there is no users file {file}; sirf users add creates one") from error
    except OSError as error:
        raise from_os_error(error, str(file)) from error
    try:
        users = msgspec.json.decode(data, type=_Contents).users if data else []
        if len({_valid(user).name for user in users}) < len(users):
            raise Refused("it has two users of one name")
    except (msgspec.DecodeError, UnicodeDecodeError, Refused) as error:
        raise Refused(f"{file} is not a sound users file: {error}") from error
    return sorted(users, key=lambda user: user.name)


class Accounts:
    """A running service's view of a users file, which follows every change to it."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._known: tuple[object, dict[str, User]] = (None, {})

    def current(self) -> dict[str, User]:
        """Return the users by name. A file that has become unusable raises, and admits nobody."""
        try:
            seen = os.stat(self._file)
            mark = (seen.st_ino, seen.st_size, seen.st_mtime_ns, seen.st_ctime_ns)
        except OSError:
            mark = None  # and reading it gives the reason
        if mark is None or mark != self._known[0]:
            self._known = (mark, {user.name: user for user in list_users(self._file)})
        return self._known[1]


@contextmanager
def _editing(file: File, create: bool = False) -> Iterator[dict[str, User]]:
    with rewriting(file) as replace:
        found = [] if create and not os.path.exists(file) else list_users(file)
        users = {user.name: user for user in found}
        yield users
        replace(msgspec.json.format(msgspec.json.encode(_Contents([*users.values()]))) + b"\n")


def _named(users: dict[str, User], name: str, file: File) -> User:
    if name not in users:
        raise NotFound(f"{file} has no user '{name}'; sirf users list shows those that it has")
    return users[name]


def _fields(
    password: str | None,
    contracts: Sequence[str] | None,
    ssh_keys: Sequence[File] | None,
    sip_certs: Sequence[File] | None,
) -> dict[str, Any]:
    from sirf_service import keys, passwords

    fields: dict[str, Any] = {}
    if contracts is not None:
        fields["contracts"] = _distinct([contracts])
    if ssh_keys is not None:
        fields["ssh_keys"] = _distinct(map(keys.ssh_keys_in, ssh_keys))
    if sip_certs is not None:
        fields["sip_certs"] = _distinct(map(keys.certificates_in, sip_certs))
    if password is not None:
        fields["password_hash"] = passwords.hashed(password)
    return fields


def _distinct(lists: Iterable[Sequence[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(item for items in lists for item in items))


def _valid(user: User) -> User:
    from sirf_service.passwords import is_usable

    if not _NAME.fullmatch(user.name):
        raise Refused(
            f"'{user.name}' cannot be a user's name; begin with a letter or a digit, and use up "
            "to 64 of A-Z a-z 0-9 . _ @ + -"
        )
    for contract in user.contracts:
        if not _CONTRACT.fullmatch(contract):
            raise Refused(
                f"'{contract}' cannot name a contract; begin with a letter or a digit, and use up "
                "to 200 of A-Z a-z 0-9 . _ @ + : -"
            )
    if not is_usable(user.password_hash):
        raise Refused(f"the password of '{user.name}' is not an Argon2 hash of up to 128 MiB")
    return user
