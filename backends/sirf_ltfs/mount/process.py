"""Starts, serves and ends a mount."""

from __future__ import annotations

import errno
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from importlib.util import find_spec
from typing import TYPE_CHECKING

from sirf_core import errors
from sirf_core.errors import Refused, SirfError, Unreachable, Unsupported, missing_extra
from sirf_ltfs.format import locks
from sirf_ltfs.format.label import CREATOR
from sirf_ltfs.format.tape import os_errors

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
    command = [sys.executable, "-P", "-m", __package__, json.dumps([*paths, read_only, generation])]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, cwd="/"
    ) as starter:
        lines = starter.communicate()[0].decode(errors="replace").splitlines()
    said = [line for line in lines if not line.startswith("[")]
    for kind, value in (json.loads(line) for line in lines if line.startswith("[")):
        if kind == "ready":
            return int(value)
        if kind != "warning":
            raise getattr(errors, kind)("; ".join([*said[-1:], value]))
        _log.warning("%s", value)
    raise Unreachable(f"{paths[0]} could not be mounted: {said[-1] if said else 'no reason given'}")


def serve(
    image: str, at: str, read_only: bool, generation: int | None, ready: Callable[[], None]
) -> None:
    """Serve a mount until it is unmounted or signalled, then write its index."""
    import pyfuse3
    import trio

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
        _check_mount_point(image, at)
        if not read_only and not (volume.locked and volume.survey.findings):
            writer = stack.enter_context(closing(Writer(volume)))
            writer.recover()
            last.enter_context(locks.mounted(image, at))
        tree = Tree(volume, writer)
        source = image.replace("\\", "\\\\").replace(",", "\\,")
        options = {"default_permissions", f"fsname=ltfs:{source}", "rw" if writer else "ro"}
        try:
            pyfuse3.init(Operations(tree), at, options)
        except RuntimeError as error:
            raise Unsupported(
                f"{at} could not be mounted; FUSE needs /dev/fuse and the fuse3 package"
            ) from error
        try:
            trio.run(_run, tree, ready)
        finally:
            try:
                tree.sync()
            finally:
                pyfuse3.close()


def _check_mount_point(image: str, at: str) -> None:
    if f"{at}/".startswith(f"{image}/"):
        raise Refused(f"{at} is inside the image; mount it elsewhere")
    with os_errors(at):
        os.makedirs(at, exist_ok=True)
        if os.listdir(at) or at in locks.mounts():
            raise Refused(f"{at} is in use; mount the image on an empty folder")


async def _run(tree: Tree, ready: Callable[[], None]) -> None:
    import pyfuse3
    import trio

    async def sync_now_and_then() -> None:
        while True:
            await trio.sleep(SYNC_EVERY)
            try:
                tree.sync()
            except SirfError as error:
                _log.warning("%s", error)

    async def stop_on_signal() -> None:
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
            ready()
            await anext(signals)
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(sync_now_and_then)
        nursery.start_soon(stop_on_signal)
        await pyfuse3.main(max_tasks=1)
        nursery.cancel_scope.cancel()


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
