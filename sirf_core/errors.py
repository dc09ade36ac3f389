"""The error family, split by what the caller can do next.

A message is one line that names the object, the cause and, where there is one, the next step.
It never holds a secret. ``exit_code`` is what the command line exits with.
"""

import errno


class SirfError(Exception):
    """Base of every error raised on purpose."""

    exit_code = 2


class Refused(SirfError):
    """The request is wrong or not allowed. Nothing was changed."""


class Unsupported(Refused):
    """This store or installation cannot do what was asked."""


class Conflict(Refused):
    """Another writer got there first."""


class NoKey(Refused):
    """A container is encrypted, and the user has given no key that opens it."""


class NotFound(SirfError):
    """There is no such container, name or stored object."""


class UnknownVersion(NotFound):
    """The name exists, but not in that version."""


class Removed(NotFound):
    """The object was disposed of, and only its tombstone is left."""


class Damaged(SirfError):
    """Stored bytes are not what was written."""

    exit_code = 1


class CatalogError(Damaged):
    """A catalog, magic object or commit record is missing, malformed or altered."""


class Unreachable(SirfError):
    """The store gave no usable answer. This says nothing about the state of its data."""

    exit_code = 3


class Transient(Unreachable):
    """A failure that the same request may not meet again."""


class Offline(Unreachable):
    """The object exists, but must be recalled before it can be read."""


class Restoring(Offline):
    """The object is being recalled, and will be readable without anyone asking again."""


class Full(SirfError):
    """The medium has no room left."""

    exit_code = 4


class NoScratch(Unreachable):
    """This machine has no room for the work. The store itself may have plenty."""

    @classmethod
    def of(cls, error: OSError) -> "NoScratch":
        import tempfile

        return cls(
            f"scratch space in {tempfile.gettempdir()}: {error.strerror or error}; make room "
            "there, or set TMPDIR to a larger folder"
        )


def from_os_error(error: OSError, subject: str) -> SirfError:
    """Return the member of the family that an operating-system error on ``subject`` means."""
    message = f"{subject}: {error.strerror or error}"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return Full(f"{message}; make room and run the command again")
    if error.errno in (errno.ENOENT, errno.ENOTDIR):
        return NotFound(message)
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.EEXIST, errno.EISDIR):
        return Refused(message)
    return Unreachable(message)


def from_read_error(error: OSError, subject: str) -> SirfError:
    """Like ``from_os_error``, for one stored object: a fault of the medium there is damage."""
    # The last two are how ext4 and XFS report a corrupt inode and a failed checksum.
    if errno.errorcode.get(error.errno or 0) in ("EIO", "EISDIR", "ESPIPE", "EUCLEAN", "EBADMSG"):
        return Damaged(f"{subject} cannot be read: {error.strerror}")
    return from_os_error(error, subject)


def missing_extra(what: str, extra: str) -> Unsupported:
    """Return the error for a feature whose optional dependency is not installed."""
    return Unsupported(
        f"{what} needs the '{extra}' extra. In a checkout of sirf-storage, run pip install "
        f"'.[{extra}]' with the pip of sirf's virtual environment, or pipx install --force "
        f"'.[{extra}]' if pipx installed it"
    )
