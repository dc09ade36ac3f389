"""Tells a plain path that is a tape from one that is a folder. Runs for every plain path."""

import errno
import os
import sys
import time
from contextlib import suppress

from sirf_core.durability import mount_table

USER = "" if sys.platform == "darwin" else "user."
"""What the system puts before the name of an LTFS extended attribute."""

UNFINISHED = ".ltfs-formatting"
"""A file that is in an image only until its formatting is complete."""

_SIGNS = ("0_0_R", "1_0_R", "0_2_R", "1_2_R", UNFINISHED)
_ABSENT = (
    *("ENODATA", "ENOATTR", "ENOTSUP", "EOPNOTSUPP", "ENOSYS", "EINVAL", "EACCES", "EPERM"),
    *("ENOENT", "ENOTDIR", "ELOOP", "ENAMETOOLONG"),
)


def attribute(file: str | int, name: str) -> str:
    """Return a virtual attribute, or nothing if there is none. Any other trouble is raised."""
    if sys.platform == "linux":
        getxattr = os.getxattr
    else:
        from xattr import getxattr
    for pause in (0.01, 0.1, 1, 3, 0):
        try:
            return getxattr(file, f"{USER}ltfs.{name}").decode(errors="replace").strip(" \0\n")
        except OSError as error:
            if errno.errorcode.get(error.errno or 0) in _ABSENT:
                break
            if error.errno not in (errno.EAGAIN, errno.EBUSY) or not pause:
                raise
            time.sleep(pause)
    return ""


def volume_root(path: str) -> str | None:
    """Return the root of the LTFS volume that holds ``path``, which need not exist.

    That is its highest ancestor with the same UUID: a library mounts many volumes as one.
    """
    at, root, uuid = os.path.realpath(path), None, ""
    while True:
        if (found := attribute(at, "volumeUUID")) and uuid in ("", found):
            root, uuid = at, found
        elif root:
            return root
        if at == "/" or os.path.ismount(at):
            return root
        at = os.path.dirname(at)


def folders_in(path: str) -> list[str]:
    with suppress(OSError), os.scandir(path) as found:
        return sorted(item.name for item in found if item.is_dir(follow_symlinks=False))
    return []


def _is_under_fuse(path: str) -> bool:
    if sys.platform != "linux":
        return True
    kinds = {point: kind for point, kind, _, _ in mount_table()}
    at = os.path.realpath(path)
    while at not in kinds and at != "/":
        at = os.path.dirname(at)
    return kinds.get(at, "").startswith("fuse")


def is_mounted(path: str) -> bool:
    """Say whether ``path`` is a library, or is on a mounted tape, at its root or below."""
    try:
        if (root := volume_root(path)) is None:
            return _is_a_library(path)
    except OSError as error:
        # A tape that is in trouble must not be written to as if it were a folder.
        if error.errno != errno.ENOTCONN:
            return _is_under_fuse(path)
        whole = f"{os.path.realpath(path)}/"
        points = (point for point, _, source, _ in mount_table() if source.startswith("ltfs"))
        return any(whole.startswith(f"{point}/") for point in points)
    # A copy of a tape on some disk may have kept the attribute.
    return (os.path.ismount(root) or _is_under_fuse(root)) and not is_image(path)


def _is_a_library(path: str) -> bool:
    if not os.path.ismount(path) or os.path.lexists(f"{path}/magic.json"):
        return False
    first = folders_in(path)[:1] if _is_under_fuse(path) else []
    return any(attribute(f"{path}/{name}", "volumeUUID") for name in first)


def is_index(path: str) -> bool:
    """Say whether ``path`` is an index that was saved as a file."""
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            start = file.read(4096).replace(b"\0", b"")  # which leaves ASCII of UTF-16
            return b"<ltfsindex" in start and not start.startswith(b"VOL1")
    return False


def is_image(path: str) -> bool:
    """Say whether ``path`` is a tape image in either form, even a damaged one."""
    if not os.path.isfile(path):
        return any(os.path.lexists(os.path.join(path, name)) for name in _SIGNS)
    try:
        with open(path, "rb") as file:
            return file.read(4) == b"VOL1"
    except OSError:
        return False
