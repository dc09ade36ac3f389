"""Mounts tape images for tests, through our own mount or the reference implementation's."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support import SIRF, need


def need_fuse():
    need(
        find_spec("pyfuse3") and shutil.which("fusermount3") and os.access("/dev/fuse", os.W_OK),
        "mounting needs /dev/fuse, the packages fuse3, libfuse3-dev and pkg-config, "
        "and pip install '.[fuse]'",
    )


def need_reference():
    if not all(map(shutil.which, ("ltfs", "ltfsck", "mkltfs"))):
        pytest.skip("the reference implementation (ltfs, ltfsck, mkltfs) is not on PATH")


class Mount:
    """A mount and the process that serves it. It can be used as the path of its root."""

    def __init__(self, path, process):
        self.path, self.process = path, process

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def __truediv__(self, name):
        return self.path / name

    def ask(self, attribute, name=""):
        return os.getxattr(self.path / name, f"user.ltfs.{attribute}").decode()

    def kill(self):
        """End the process as a crash would, with no last index."""
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()


@contextmanager
def serving(command, at):
    """Run a command that mounts something at ``at``, and on leaving wait until it has ended."""
    at = Path(at).resolve()
    at.mkdir(parents=True, exist_ok=True)
    log = at.with_name(f"{at.name}.log")
    with log.open("wb") as output:
        process = subprocess.Popen([*map(str, command)], stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 60
        while f" {at} " not in Path("/proc/self/mountinfo").read_text().replace("\\040", " "):
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.01)
        yield Mount(at, process)
    finally:
        subprocess.run(["fusermount3", "-uz", at], capture_output=True)
        try:
            process.wait(30)
        finally:
            process.kill()
    assert "Traceback" not in log.read_text(errors="replace"), log.read_text(errors="replace")


def mounted(image, at, *options):
    """Mount an image with ``sirf tape mount``, formatting it first if it is absent."""
    from sirf_ltfs.conventions import RULES
    from sirf_ltfs.tape import format_image

    need_fuse()
    if not os.path.exists(image):
        format_image(image, rules=RULES)
    return serving([SIRF, "tape", "mount", "--foreground", *options, image, at], at)


def reference_mounted(image, at, *options):
    need_reference()
    backend = "file" if os.path.isdir(image) else "itdtimg"
    settings = ",".join([f"tape_backend={backend}", f"devname={image}", *options])
    return serving(["ltfs", "-f", "-o", settings, at], at)


def reference_format(image, *options, serial="REF001", megabytes=None):
    need_reference()
    image.mkdir(exist_ok=True)
    if megabytes:
        (image / "filedebug_tc_conf.xml").write_text(
            '<?xml version="1.0" encoding="UTF-8"?>\n<filedebug_cartridge_config>'
            f"<capacity_mb>{megabytes}</capacity_mb></filedebug_cartridge_config>\n"
        )
    command = ["mkltfs", "-e", "file", "-d", image, "-s", serial, *options]
    subprocess.run(command, check=True, capture_output=True)
    # It makes records that only root can read.
    for path in image.iterdir():
        path.chmod(0o644)
    return image
