"""Serving a mount from a process of its own, which outlives the command that started it.

That process tells its starter how things went in JSON lines, and falls silent once it is ready.
"""

from __future__ import annotations

import json
import logging
import os
import subprocess
import sys
from collections.abc import Callable
from importlib import import_module

from sirf_core import errors

_log = logging.getLogger("sirf")


def serve_in_background(
    serve: Callable[..., None], *arguments: object, piped: tuple[str, str] | None = None
) -> int:
    """Call ``serve(*arguments, ready)`` in a new process, and return its id once it is ready.

    The arguments must be JSON values. Its errors and warnings until then come out here.
    ``piped`` is an environment variable, and the text of the file that it is to name there.
    """
    call = json.dumps([serve.__module__, serve.__name__, arguments])
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "sirf_core.fuse.background", call],
        env=os.environ | {piped[0]: "/dev/stdin"} if piped else None,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as starter:
        lines = (
            starter.communicate(piped[1].encode() if piped else b"")[0]
            .decode(errors="replace")
            .splitlines()
        )
    said = [line for line in lines if not line.startswith('["')]
    for kind, value in (json.loads(line) for line in lines if line.startswith('["')):
        if kind == "ready":
            return int(value)
        if kind != "warning":
            raise getattr(errors, kind, errors.SirfError)("; ".join([*said[-1:], value]))
        _log.warning("%s", value)
    raise errors.Unreachable(f"the mount failed: {said[-1] if said else 'no reason was given'}")


def _tell(kind: str, value: object) -> None:
    print(json.dumps([kind, value]), flush=True)


class _ToStarter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell("warning", record.getMessage())


def _ready() -> None:
    os.chdir("/")  # so that the folder it was started in can be unmounted
    _tell("ready", os.getpid())
    with open(os.devnull, "wb") as nowhere:
        for fd in (1, 2):
            os.dup2(nowhere.fileno(), fd)


if __name__ == "__main__" and os.fork() == 0:
    os.setsid()
    _log.addHandler(_ToStarter())
    logging.getLogger().addHandler(logging.NullHandler())
    module, function, given = json.loads(sys.argv[1])
    try:
        getattr(import_module(module), function)(*given, _ready)
    except errors.SirfError as error:
        _tell(type(error).__name__, str(error))
