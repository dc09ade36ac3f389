"""Running pyfuse3 operations until they are unmounted or signalled."""

from __future__ import annotations

import errno
import logging
import os
import signal
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import pyfuse3
import trio

from sirf_core.durability import is_within
from sirf_core.errors import Full, Refused, SirfError, Unsupported, from_os_error

P = ParamSpec("P")
T = TypeVar("T")


def handler(method: Callable[P, T]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Turn errors into error numbers. One that escaped would end the mount."""

    @wraps(method)
    async def handle(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return method(*args, **kwargs)
        except OSError as error:
            raise pyfuse3.FUSEError(error.errno or errno.EIO) from None
        except SirfError as error:
            logging.getLogger("sirf").warning("%s", error)
            code = errno.ENOSPC if isinstance(error, Full) else errno.EIO
            raise pyfuse3.FUSEError(code) from None

    return handle


def require_mount_point(at: str, source: str | None) -> None:
    """Make the folder if need be. Refuse one that is in use, or is inside what it would show."""
    if source and is_within(at, source):
        raise Refused(f"{at} is inside {source}; mount it elsewhere")
    try:
        os.makedirs(at, exist_ok=True)
        if os.listdir(at) or os.path.ismount(at):
            raise Refused(f"{at} is in use; mount on an empty folder")
    except OSError as error:
        raise from_os_error(error, at) from error


@contextmanager
def mounted(
    operations: pyfuse3.Operations, at: str, name: str, *, writable: bool
) -> Iterator[None]:
    escaped = name.replace("\\", "\\\\").replace(",", "\\,")
    options = {"default_permissions", f"fsname={escaped}", "rw" if writable else "ro"}
    try:
        pyfuse3.init(operations, at, options)
    except RuntimeError as error:
        raise Unsupported(
            f"{at} could not be mounted; FUSE needs /dev/fuse and the fuse3 package"
        ) from error
    try:
        yield
    finally:
        pyfuse3.close()


def run(ready: Callable[[], None], *tasks: Callable[[], Awaitable[None]]) -> None:
    """Answer requests one at a time, beside these tasks, until unmounted or signalled."""

    async def serve() -> None:
        async def stop_on_signal() -> None:
            with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
                ready()
                await anext(signals)
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            for task in (*tasks, stop_on_signal):
                nursery.start_soon(task)
            await pyfuse3.main(max_tasks=1)
            nursery.cancel_scope.cancel()

    trio.run(serve)
