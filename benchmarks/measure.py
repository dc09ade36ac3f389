"""Timing whole processes, ours and a peer's in turn."""

import os
import random
import shutil
import statistics
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

# A child inherits its parent's peak memory, so a small process stands between.
_WATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1], shell=True, check=True, stdout=subprocess.DEVNULL)
seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
print(seconds, used.ru_maxrss / 1024, used.ru_utime)
"""


@dataclass
class Figure:
    seconds: float
    mebibytes: float
    """The peak of the largest single process."""
    user_seconds: float = 0
    """Processor time outside the kernel, which leaves out the file system's work."""


@dataclass
class Side:
    command: str
    prepare: Callable[[], object] = lambda: None


def run(command: str, folder: Path) -> Figure:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {**os.environ, "PATH": path, "SIRF_HOME": str(folder / "home")}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    done = subprocess.run(
        [sys.executable, "-S", "-c", _WATCH, command],
        cwd=folder,
        env=env,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stderr}")
    return Figure(*map(float, done.stdout.split()))


def alternate(sides: list[Side], folder: Path, runs: int) -> list[Figure]:
    """Return each side's median time and highest peak. Every run starts with nothing to flush."""
    figures: list[list[Figure]] = [[] for _ in sides]
    for _ in range(runs):
        for side, found in zip(sides, figures, strict=True):
            side.prepare()
            os.sync()
            found.append(run(side.command, folder))
    return [
        Figure(statistics.median(f.seconds for f in found), max(f.mebibytes for f in found))
        for found in figures
    ]


def make_tree(folder: Path, files: int, size: int) -> None:
    """Write files of random bytes, 200 to a folder."""
    chance = random.Random(files)
    for number in range(files):
        path = folder / f"{number // 200:04}" / f"file-{number:07}.bin"
        if number % 200 == 0:
            path.parent.mkdir(parents=True)
        with path.open("wb") as file:
            for start in range(0, size, 1 << 24):
                file.write(chance.randbytes(min(size - start, 1 << 24)))


def evict(*paths: Path) -> None:
    """Have the kernel forget the data of every file beneath these folders."""
    os.sync()
    for path in paths:
        for folder, _, names in os.walk(path):
            for name in names:
                fd = os.open(f"{folder}/{name}", os.O_RDONLY)
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
                os.close(fd)


def remove(*paths: Path) -> None:
    for path in paths:
        shutil.rmtree(path, ignore_errors=True)
