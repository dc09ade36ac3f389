"""Looking at parity past the product: with a search for its packets, and with Debian's par2."""

import os
import re
import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

import sirf_core
from sirf_core.container.parity import program, scheme
from tests.boxes import entry, replace, snapshot, stored
from tests.sharing import has_its_turn
from tests.support import need

STOCK = "/usr/bin/par2"
_FILE_NAME = re.compile(rb"PAR 2\.0\0FileDesc.{56}([!-~]+?)(?:\0|PAR2\0PKT|$)", re.DOTALL)


@pytest.fixture
def quick_par2(monkeypatch):
    """The extra's command starts a Python before its program, which adds up over many runs."""
    (package,) = find_spec("par2").submodule_search_locations
    monkeypatch.setattr(program, "find", lambda: f"{package}/binaries/par2")


@pytest.fixture
def small_groups(quick_par2, monkeypatch):
    """Groups are of 1 MiB or 20 objects, and can lose at least 2 KiB."""
    monkeypatch.setattr(scheme, "GROUP_BYTES", 1 << 20)
    monkeypatch.setattr(scheme, "GROUP_MEMBERS", 20)
    monkeypatch.setattr(scheme, "LEAST", 2 << 10)


def in_turn(*cases):
    """Return the third of some cases that this run takes."""
    return [case for number, case in enumerate(cases) if has_its_turn(number)]


def names_in(data):
    return {name.decode() for name in _FILE_NAME.findall(data)}


def groups_in(objects):
    """Return the names that each PAR2 file among some stored objects gives."""
    return {key: names_in(data) for key, data in objects.items() if key.endswith(".par2")}


def covered_in(objects):
    return {name.partition("@")[0] for names in groups_in(objects).values() for name in names}


def groups(box):
    return groups_in(snapshot(box))


def in_use(box):
    """Return the stored objects that should have parity."""
    entries = sirf_core.ls(box, versions=True, own=True)
    return {e.key for e in entries if e.has_bytes and e.size and e.role in ("content", "manifest")}


def check_all_is_covered(box):
    """Each object has parity, and no parity is of an object that has gone."""
    assert covered_in(snapshot(box)) == in_use(box)


def stock_repair(folder, *arguments):
    need(os.access(STOCK, os.X_OK), "Debian's par2 is not installed")
    done = subprocess.run([STOCK, "repair", "-q", *arguments], cwd=folder, capture_output=True)
    return done.returncode == 0


def stock_repair_all(folder):
    failed = [path for path in Path(folder).glob("*.par2") if not stock_repair(folder, path.name)]
    return not failed


def spoil(box, name, start, length):
    """Invert a stretch of a file's stored object."""
    spoil_key(box, entry(box, name).key, start, length)


def spoil_key(box, key, start, length):
    data = bytearray(stored(box, key))
    data[start : start + length] = bytes(byte ^ 0xFF for byte in data[start : start + length])
    replace(box, key, bytes(data))
