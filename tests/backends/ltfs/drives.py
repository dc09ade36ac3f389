"""The same tests on our own mount and the reference implementation's, and what the tape did."""

import ctypes
import hashlib
import os
import re
import struct
from contextlib import contextmanager

import pytest

from sirf_ltfs.tape import format_image
from tests.backends.ltfs.mounts import mounted, reference_format, reference_mounted

BLOCK = 128 << 10
_IN_ACCESS = 1


class Ours:
    SMALL, FILE = 12, 1 << 20
    """The ``megabytes`` of a cartridge that takes ten to fifteen files, and their size."""

    @staticmethod
    def format(image, serial, megabytes=1000):
        format_image(
            image, serial=serial, block_size=BLOCK, capacity=megabytes << 20, overwrite=True
        )
        return image

    @staticmethod
    def mount(image):
        return mounted(image, image.with_name("drive"), "--imitate", "keep-cache")


class Reference:
    SMALL, FILE = 60, 4 << 20

    @staticmethod
    def format(image, serial, megabytes=1000):
        return reference_format(
            image, "-b", str(BLOCK), "-f", serial=serial, megabytes=4 * megabytes
        )

    @staticmethod
    def mount(image):
        return reference_mounted(image, image.with_name("drive"))


either_ltfs = pytest.mark.parametrize("ltfs", [Ours, Reference], ids=["ours", "reference"])


def write_plain(root, files, algorithm="sha1"):
    """Write files in this order as another program would, each with a digest in capitals."""
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        with open(root / name, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if algorithm:
            digest = hashlib.new(algorithm, data).hexdigest().upper()
            os.setxattr(root / name, f"user.ltfs.hash.{algorithm}sum", digest.encode())


def force(mount, **errors):
    for kind, value in errors.items():
        os.setxattr(mount, f"user.ltfs.vendor.IBM.forceError{kind.title()}", b"%d" % value)


@contextmanager
def blocks_read(image):
    """Yield a list that ends up with the data partition's records, as the kernel saw them read."""
    libc, blocks = ctypes.CDLL(None), []
    fd = libc.inotify_init1(os.O_NONBLOCK)
    assert libc.inotify_add_watch(fd, os.fsencode(image), _IN_ACCESS) >= 0
    with open(fd, "rb") as events:
        yield blocks
        data, at = events.read() or b"", 0
    while at < len(data):
        size = struct.unpack_from("iIII", data, at)[3]
        if match := re.match(rb"1_(\d+)_R", data[at + 16 : at + 16 + size]):
            blocks.append(int(match[1]))
        at += 16 + size
