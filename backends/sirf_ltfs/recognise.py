"""Tells a plain path that is a tape from one that is a folder. Runs for every plain path."""

import os
import sys

USER = "" if sys.platform == "darwin" else "user."
"""What the system puts before the name of an LTFS extended attribute."""

UNFINISHED = ".ltfs-formatting"
"""A file that is in an image only until its formatting is complete."""

_SIGNS = ("0_0_R", "1_0_R", "0_2_R", "1_2_R", UNFINISHED)


def mount_point(path: str) -> str | None:
    """Return the root of the LTFS mount that holds ``path``, which need not exist."""
    root = os.path.realpath(path)
    while not os.path.ismount(root) and root != "/":
        root = os.path.dirname(root)
    if sys.platform == "linux":
        getxattr = os.getxattr
    else:
        from xattr import getxattr
    try:
        getxattr(root, f"{USER}ltfs.volumeUUID")
    except OSError:
        return None
    return root


def is_mounted(path: str) -> bool:
    """Say whether ``path`` is on a mounted tape, at its root or below."""
    return mount_point(path) is not None and not is_image(path)


def is_image(path: str) -> bool:
    """Say whether ``path`` is a tape image in either form, even a damaged one."""
    if not os.path.isfile(path):
        return any(os.path.lexists(os.path.join(path, name)) for name in _SIGNS)
    try:
        with open(path, "rb") as file:
            return file.read(4) == b"VOL1"
    except OSError:
        return False
