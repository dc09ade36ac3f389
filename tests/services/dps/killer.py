"""Kills ingest before each of its changes to the disk in turn, and restarts it after each.

It is run as a program with one thread, so that it can fork. It leaves a folder for each kill.
"""

import itertools
import os
import shutil
import signal
import sys
import traceback
from pathlib import Path

from tests.services.dps.desk import Desk

CHANGES = ("fsync", "replace", "rename", "link", "unlink", "rmdir", "mkdir", "utime")


def die_before(step):
    steps = itertools.count()

    def counted(change):
        def call(*args, **options):
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return change(*args, **options)

        return call

    for name in CHANGES:
        setattr(os, name, counted(getattr(os, name)))


def ingest(folder, users, step=None):
    """Return the exit code of a process that ingests what there is."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    try:
        os.environ["SIRF_HOME"] = str(folder / "home")
        desk = Desk(folder, users, virus_check=("true",))
        if step is not None:
            die_before(step)
        desk.queue.work()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def main(start, users, out):
    for step in itertools.count():
        folder = shutil.copytree(start, out / str(step))
        if (code := ingest(folder, users, step)) != -signal.SIGKILL:
            return code
        # A client takes each report as soon as it sees it.
        home = folder / "work/homes/anna"
        for report in list(home.glob("*/*/*/*-ingest-report.*")):
            os.renames(report, folder / "fetched" / report.relative_to(home))
        if code := ingest(folder, users):
            return code
    return None


if __name__ == "__main__":
    import sirf_core

    for public in sirf_core.__all__:  # or else every child would import them
        getattr(sirf_core, public)
    sys.exit(main(*map(Path, sys.argv[1:])))
