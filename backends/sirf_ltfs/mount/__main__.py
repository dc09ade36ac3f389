"""The process behind a background mount. It tells its starter how things went, in JSON lines."""

import json
import logging
import os
import sys

from sirf_core.errors import SirfError
from sirf_ltfs.mount.process import serve


def _tell(kind: str, value: object) -> None:
    print(json.dumps([kind, value]), flush=True)


class _ToStarter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell("warning", record.getMessage())


def _ready() -> None:
    _tell("ready", os.getpid())
    with open(os.devnull, "wb") as nowhere:
        for fd in (1, 2):
            os.dup2(nowhere.fileno(), fd)


if __name__ == "__main__" and os.fork() == 0:
    os.setsid()
    logging.getLogger("sirf").addHandler(_ToStarter())
    image, at, read_only, generation = json.loads(sys.argv[1])
    try:
        serve(image, at, read_only, generation, _ready)
    except SirfError as error:
        _tell(type(error).__name__, str(error))
