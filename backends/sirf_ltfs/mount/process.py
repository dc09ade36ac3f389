"""Starts, serves and ends a mount."""

from __future__ import annotations

import errno
import logging
import os
import shutil
import subprocess
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

from sirf_core import errors
from sirf_core.errors import Refused, SirfError, Unreachable, missing_extra
from sirf_core.fuse.background import serve_in_background
from sirf_ltfs.format import locks
from sirf_ltfs.format.label import CREATOR

if TYPE_CHECKING:
    from sirf_ltfs.mount.tree import Tree

SYNC_EVERY = 300
"""Seconds between the indexes that a mount writes unasked, if anything has changed."""

_log = logging.getLogger("sirf")


def mount_image(
    image: str | os.PathLike[str],
    at: str | os.PathLike[str],
    *,
    read_only: bool = False,
    generation: int | None = None,
    foreground: bool = False,
) -> int | None:
    """Mount an image on an empty folder, and return the serving process's id once it is ready.

    With ``foreground`` this process serves it, in its main thread, until it is unmounted.
    """
    if not find_spec("pyfuse3"):
        raise missing_extra("mounting an image", "fuse")
    paths = os.path.realpath(image), os.path.realpath(at)
    if foreground:
        serve(*paths, read_only, generation, ready=lambda: None)
        return None
    return serve_in_background(serve, *paths, read_only, generation)


def serve(
    image: str, at: str, read_only: bool, generation: int | None, ready: Callable[[], None]
) -> None:
    """Serve a mount until it is unmounted or signalled, then write its index."""
    from sirf_core.fuse import session
    from sirf_ltfs.format.volume import Volume
    from sirf_ltfs.format.writer import Writer
    from sirf_ltfs.mount.operations import Operations
    from sirf_ltfs.mount.tree import Tree

    # The mount lock is let go last, so that whoever waited for it finds the image free.
    with ExitStack() as last, ExitStack() as stack:
        volume = stack.enter_context(Volume(image, generation))
        writer = None
        if not (read_only or generation is not None or volume.tape.read_only()):
            stack.enter_context(locks.writing(image, wait=False))
            if volume.tape.changed(thorough=True):
                volume = stack.enter_context(Volume(image))
        else:
            read_only = True
        session.require_mount_point(at, image)
        if not read_only and not (volume.locked and volume.survey.findings):
            writer = stack.enter_context(closing(Writer(volume)))
            writer.recover()
            last.enter_context(locks.mounted(image, at))
        tree = Tree(volume, writer)
        with session.mounted(Operations(tree), at, f"ltfs:{image}", writable=writer is not None):
            try:
                session.run(ready, partial(_sync_now_and_then, tree))
            finally:
                tree.sync()


async def _sync_now_and_then(tree: Tree) -> None:
    import trio

    while True:
        await trio.sleep(SYNC_EVERY)
        try:
            tree.sync()
        except SirfError as error:
            _log.warning("%s", error)


def unmount_image(at: str | os.PathLike[str]) -> None:
    """Unmount an image. When this returns, everything written to it is indexed and durable."""
    point = os.path.realpath(at)
    if point not in (mounts := locks.mounts()):
        raise Refused(f"no tape image is mounted at {point}")
    image, writable = mounts[point]
    lost = False
    try:
        if os.getxattr(point, "user.ltfs.softwareProduct") != CREATOR.split()[0].encode():
            raise Refused(f"another LTFS mounted {point}; use umount, and wait for it to end")
        if writable:
            os.setxattr(point, "user.ltfs.sync", b"1")
    except OSError as error:
        if error.errno not in (errno.ENOTCONN, errno.ECONNABORTED):
            raise errors.from_os_error(error, f"the index of {point}") from error
        lost = writable
    program = shutil.which("fusermount3") or "umount"
    command = [program, point] if program == "umount" else [program, "-u", point]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        why = done.stderr.strip().rpartition(": ")[2]
        raise Refused(f"{point} cannot be unmounted: {why}; close what is using it and try again")
    locks.await_unmount(image)
    if lost:
        raise Unreachable(
            f"the process that served {point} had died, so changes since its last index are lost; "
            f"run sirf tape check {image}"
        )
