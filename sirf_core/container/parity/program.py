"""Running the ``par2`` program, which writes only in a private scratch folder."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from sirf_core.errors import NoScratch, Unsupported, missing_extra

SET = "_.par2"
"""The name of the PAR2 file in a scratch folder. No member's name begins like it."""
_MEMORY = "-m128"
"""In MiB. With less, a full group at the usual share would be read twice."""
_PREFIX = "sirf-parity-"


class Failed(Unsupported):
    """``par2`` is there, and did not do what it was asked."""


def find() -> str | None:
    """pipx installs it beside the running Python, and does not put that on ``PATH``."""
    import shutil

    return shutil.which("par2", path=os.path.dirname(sys.executable)) or shutil.which("par2")


def require() -> str:
    if not (program := find()):
        raise missing_extra(
            "parity is made with the program par2, which was not found. It", "parity"
        )
    return program


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a folder that only this user can enter. Trouble with it is ``NoScratch``."""
    import fcntl
    import tempfile

    try:
        _remove_abandoned(Path(tempfile.gettempdir()))
        with tempfile.TemporaryDirectory(prefix=_PREFIX) as folder, _opened(folder) as handle:
            fcntl.flock(handle, fcntl.LOCK_EX)
            yield Path(folder)
    except OSError as error:
        raise NoScratch.of(error) from error


def _remove_abandoned(parent: Path) -> None:
    """A run that was killed has left copies of files, which must not outlive their removal."""
    import fcntl
    import shutil

    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError), _opened(folder) as handle:
            # One that is empty may be about to be locked.
            if os.fstat(handle).st_uid == os.getuid() and os.listdir(handle):
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(folder)


@contextmanager
def _opened(folder: str | Path) -> Iterator[int]:
    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        yield handle
    finally:
        os.close(handle)


def create(source: Path, names: Sequence[str], slice_size: int, slices: int, folder: Path) -> Path:
    """Return a file in ``folder`` that describes these files, and has their recovery slices."""
    options = (f"-B{source.resolve()}", f"-s{slice_size}", f"-c{slices}", "-n1")
    _run(source, "create", *options, "--", str(folder.resolve() / SET), *names)
    made = sorted(folder.glob("_.vol*.par2"))
    if len(made) != 1:
        raise Failed(f"par2 made {len(made)} recovery files where one was asked for")
    return made[0]


def repair(folder: Path) -> None:
    """Mend the files of a folder from the ``SET`` in it."""
    _run(folder, "repair", "--", SET)


def _run(folder: Path, action: str, *arguments: str) -> None:
    import subprocess

    program = require()
    try:
        done = subprocess.run(
            [os.path.abspath(program), action, "-q", _MEMORY, *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
    except OSError as error:
        raise Failed(f"{program} cannot be run: {error.strerror or error}") from error
    if done.returncode:
        said = (done.stderr.strip() or done.stdout.strip()).decode(errors="replace").splitlines()
        last = "".join(filter(str.isprintable, said[-1]))[:200] if said else "it gave no reason"
        raise Failed(f"{program} {action} ended with {done.returncode}: {last}")
