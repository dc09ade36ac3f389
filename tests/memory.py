"""Measures the installed command's peak memory."""

import subprocess
import sys

from tests.support import SIRF

# A child starts with its parent's peak, so a small process must stand between it and pytest.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


def peak_memory(*args):
    """Run ``sirf``, which must succeed, and return the most bytes that it held."""
    command = [sys.executable, "-c", _MEASURE, SIRF, *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout)


def sparse_file(path, size):
    with open(path, "wb") as file:
        file.write(path.name.encode())
        file.truncate(size)
