"""Starts, serves and ends a mount."""

from __future__ import annotations

import errno
import logging
import os
import shutil
import subprocess
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

from sirf_core import errors
from sirf_core.errors import Refused, SirfError, Unreachable, missing_extra
from sirf_core.fuse.background import serve_in_background
from sirf_ltfs.format import locks
from sirf_ltfs.format.label import CREATOR
from sirf_ltfs.recognise import attribute, folders_in, is_image

if TYPE_CHECKING:
    from sirf_ltfs.format.volume import Volume
    from sirf_ltfs.mount.drive import Drive
    from sirf_ltfs.mount.tree import Tree

SYNC_EVERY = 300
"""Seconds between the indexes that a mount writes unasked, if anything has changed."""
_LATE = 0.2

_log = logging.getLogger("sirf")


def mount_image(
    image: str | os.PathLike[str],
    at: str | os.PathLike[str],
    *,
    read_only: bool = False,
    generation: int | None = None,
    imitate: Sequence[str] = (),
    foreground: bool = False,
) -> int | None:
    """Mount an image on an empty folder, and return the serving process's id once it is ready.

    A folder of images is mounted as a library. ``imitate`` names habits of other vendors and
    faults of drives. With ``foreground`` this process serves it, in its main thread, until it
    is unmounted.
    """
    if not find_spec("pyfuse3"):
        raise missing_extra("mounting an image", "fuse")
    paths = os.path.realpath(image), os.path.realpath(at)
    if foreground:
        serve(*paths, read_only, generation, imitate, ready=lambda: None)
        return None
    return serve_in_background(serve, *paths, read_only, generation, list(imitate))


def serve(
    image: str,
    at: str,
    read_only: bool,
    generation: int | None,
    imitate: Sequence[str],
    ready: Callable[[], None],
) -> None:
    """Serve a mount until it is unmounted or signalled, then write its index."""
    from sirf_core.fuse import session
    from sirf_ltfs.mount.drive import Drive
    from sirf_ltfs.mount.library import Library
    from sirf_ltfs.mount.operations import Operations

    drive = Drive(imitate)
    # The mount locks are let go last, so that whoever waited for one finds the image free.
    with ExitStack() as last, ExitStack() as stack:
        paths = _volumes(image)
        opened = {name: _open(path, read_only, generation, stack) for name, path in paths.items()}
        session.require_mount_point(at, image)
        trees = {name: _tree(*opened[name], at, drive, stack, last) for name in paths}
        writable = any(tree.has_writer for tree in trees.values())
        with session.mounted(Operations(Library(trees)), at, f"ltfs:{image}", writable=writable):
            try:
                session.run(ready, *(partial(_sync_now_and_then, tree) for tree in trees.values()))
            finally:
                for tree in trees.values():
                    tree.sync()


def _volumes(image: str) -> dict[str, str]:
    """Return the images of a library by their folders' names, or the lone image."""
    paths = {} if is_image(image) else {name: f"{image}/{name}" for name in folders_in(image)}
    return {name: path for name, path in paths.items() if is_image(path)} or {"": image}


def _open(
    image: str, read_only: bool, generation: int | None, stack: ExitStack
) -> tuple[Volume, bool]:
    """Return a volume, and whether it is locked for writing."""
    from sirf_ltfs.format.volume import Volume

    volume = stack.enter_context(Volume(image, generation))
    if read_only or generation is not None or volume.tape.read_only():
        return volume, False
    stack.enter_context(locks.writing(image, wait=False))
    if volume.tape.changed(thorough=True):
        volume = stack.enter_context(Volume(image))
    return volume, True


def _tree(
    volume: Volume, is_ours: bool, at: str, drive: Drive, stack: ExitStack, last: ExitStack
) -> Tree:
    from sirf_ltfs.format.writer import Writer
    from sirf_ltfs.mount.tree import Tree

    writer = None
    if is_ours and not (volume.locked and volume.survey.findings):
        writer = stack.enter_context(closing(Writer(volume)))
        writer.recover()
        last.enter_context(locks.mounted(volume.path, at))
    return Tree(volume, writer, drive)


async def _sync_now_and_then(tree: Tree) -> None:
    import trio

    due = trio.current_time() + SYNC_EVERY
    while True:
        await trio.sleep(_LATE if "late-sync" in tree.drive.habits else SYNC_EVERY)
        if tree.sync_is_due or trio.current_time() >= due:
            due = trio.current_time() + SYNC_EVERY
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
        if attribute(point, "softwareProduct") != CREATOR.split()[0]:
            raise Refused(f"another LTFS mounted {point}; use umount, and wait for it to end")
        for name in _volumes(image) if writable else ():
            os.setxattr(os.path.join(point, name), "user.ltfs.sync", b"1")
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
    for path in _volumes(image).values():
        locks.await_unmount(path)
    if lost:
        raise Unreachable(
            f"the process that served {point} had died, so changes since its last index are lost; "
            f"run sirf tape check {image}"
        )
