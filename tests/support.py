"""Helpers that tests of every part share."""

import json
import os
import pty
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from tests.fork_server import ForkServer
from tests.sharing import EVERYTHING

ROOT = Path(__file__).resolve().parent.parent
SIRF = str(Path(sys.executable).with_name("sirf"))

_forks = ForkServer(SIRF)
_started_afresh = set()


def shared(relative):
    """Return a path in the folder of outside test data, or skip where there is none."""
    path = Path(os.environ.get("SIRF_SHARED", ROOT.parent / "shared")) / relative
    if not path.exists():
        pytest.skip(f"outside test data is absent: {relative} (set SIRF_SHARED)")
    return path


def need(available, what):
    """Skip a test of a real server or mount that cannot run here. In CI that is a failure."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(what)


def sirf(*args, code=0, env=None, **options):
    """Run the installed command, and check its exit code (any, for None).

    Each subcommand is started afresh the first time, which shows that it imports what it needs.
    After that it is forked, where that makes no difference.
    """
    options.setdefault("text", True)
    args, env = [*map(str, args)], {**os.environ, **(env or {})}
    if not EVERYTHING and tuple(args[:1]) in _started_afresh and _forks.can_run(env, options):
        done = _forks.run(args, env, **options)
    else:
        done = subprocess.run([SIRF, *args], capture_output=True, env=env, **options)
        _started_afresh.add(tuple(args[:1]))
    assert "Traceback" not in str(done.stderr), done.stderr
    assert code is None or done.returncode == code, (done.returncode, done.stdout, done.stderr)
    return done


def on_a_terminal(*args, answer, **options):
    """Run a command whose standard input is a terminal, on which an answer has been typed."""
    ours, theirs = pty.openpty()
    try:
        os.write(ours, f"{answer}\n".encode())
        return sirf(*args, stdin=theirs, **options)
    finally:
        os.close(ours)
        os.close(theirs)


def sirf_json(*args, **options):
    """Run a command that prints one JSON object."""
    return json.loads(sirf(*args, "--json", **options).stdout)


def sirf_lines(*args, **options):
    """Run a command that prints one JSON object a line."""
    lines = sirf(*args, "--json", **options).stdout.split("\n")
    return [json.loads(line) for line in lines if line]


def tree(root):
    """Return everything that a restore must bring back, by relative name."""
    found = {}
    for path in Path(root).rglob("*"):
        seen = path.lstat()
        if stat.S_ISLNK(seen.st_mode):
            content = os.readlink(path)
        else:
            content = path.read_bytes() if stat.S_ISREG(seen.st_mode) else None
        found[str(path.relative_to(root))] = (seen.st_mode, seen.st_mtime_ns, content)
    return found
