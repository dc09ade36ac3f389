"""Real processes, killed at random moments and racing each other."""

import os
import random
import signal
import subprocess
import time

import pytest

import sirf_core
from sirf_core.errors import NotFound
from tests.boxes import both_stores, content, flip, names, noise, write
from tests.support import SIRF, sirf, tree

pytestmark = pytest.mark.slow


def start(*arguments, **env):
    command = [SIRF, *map(str, arguments)]
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, env={**os.environ, **env}, text=True, **pipes)


def killed_until_done(arguments, chance, check):
    """Kill a command at later and later random moments until a run ends by itself."""
    kills = 0
    while True:
        process = start(*arguments, SIRF_CHECKPOINT="0.05")
        try:
            _, errors = process.communicate(timeout=chance.uniform(0.1, 0.25) * 1.45**kills)
        except subprocess.TimeoutExpired:
            process.kill()
            process.communicate()
            kills += 1
            check()
        else:
            assert process.returncode == 0, errors
            return kills


@pytest.mark.parametrize("box", ["folder", "tape", "swift"], indirect=True)
def test_sigkill_at_random_moments(box, tmp_path, record_property):
    chance, other = random.Random(7), tmp_path / "other"
    source = write(
        tmp_path / "in", {f"{n}": noise(chance.choice([50, 900_000]), n) for n in range(24)}
    )
    sirf_core.add(other, write(tmp_path / "more", {f"{n}": noise(200_000, n) for n in range(12)}))
    known_bad, seen = set(), set()

    def check():
        try:
            result = sirf_core.verify(box, record=False)
        except NotFound:
            assert not seen
            return
        assert {finding.name for finding in result.findings} <= known_bad
        now = {entry.version_id for entry in sirf_core.ls(box, versions=True, removed=True)}
        assert now >= seen
        seen.update(now)

    kills = killed_until_done(["add", box, source], chance, check)
    kills += killed_until_done(["copy", other, box], chance, check)
    kills += killed_until_done(["rm", box, "more/3", "--reason", "r", "--yes"], chance, check)
    for name in ("more/1", "more/2"):
        flip(box, name)
        known_bad.add(name)
    kills += killed_until_done(["repair", box, "--from", other], chance, check)
    known_bad.clear()
    kills += killed_until_done(["finalize", box, "--yes"], chance, check)
    record_property("kills", kills)
    assert kills
    sirf_core.gc(box, delete=True, grace="0")
    check()
    assert len(names(box, versions=True)) == 24 + 11
    sirf_core.get(box, "in", to=tmp_path / "out")
    assert tree(tmp_path / "out/in") == tree(source)


@both_stores
@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_keeps_what_was_stored(box, source, sign):
    """The last input is a sparse file so large that the run is sure to be still at it."""
    with open(source / "z", "wb") as endless:
        endless.truncate(20 << 30)
    process = start("add", box, source, "--jobs", "1", "--digest", "sha256,md5,sha512")
    folder, deadline = source.parent / "box", time.monotonic() + 60
    while (
        sum(
            path.stat().st_size
            for path in list(folder.glob("[0-9]*_R")) + list(folder.glob("0*-*"))
        )
        < 8 << 20
    ):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)
    process.send_signal(sign)
    assert "interrupted; what was committed is safe" in process.communicate()[1]
    assert process.returncode == 130
    assert sirf_core.verify(box).ok == 3
    (source / "z").unlink()
    assert sirf_core.add(box, source, digests="sha256,md5,sha512").files == 0


def test_worker_processes_end_with_their_parent(box, tmp_path):
    source = write(tmp_path / "in", {f"{n}": "x" for n in range(6000)})
    process, deadline = start("add", box, source, "--jobs", "2"), time.monotonic() + 60
    while not os.path.isdir(box) or len(os.listdir(box)) < 50:
        assert time.monotonic() < deadline
        time.sleep(0.005)
    process.kill()
    process.communicate(timeout=30)  # which also waits for the workers to let go of the pipes
    sirf("add", box, source, timeout=120)
    assert len(names(box, versions=True)) == 6000


@pytest.mark.parametrize("box", ["folder", "tape", "swift", "cdmi", "s3"], indirect=True)
def test_four_writers_at_once_lose_nothing(box, tmp_path):
    """The first round also races to create the container."""
    stored = set()
    for turn in range(2):
        processes = []
        for writer in range(4):
            files = {
                "shared": f"{turn} by {writer}",
                **{f"{turn}-{writer}-{n}": f"{turn}{writer}{n}" for n in range(4)},
            }
            processes.append(start("add", box, write(tmp_path / f"{turn}{writer}/in", files)))
            stored |= {(f"in/{name}", text.encode()) for name, text in files.items()}
        for process in processes:
            errors = process.communicate()[1]
            assert process.returncode == 0, errors
    listed = [entry for entry in sirf_core.ls(box, versions=True) if entry.kind == "file"]
    assert [entry.version for entry in listed if entry.name == "in/shared"] == [*range(1, 9)]
    assert {(e.name, content(box, e.name, e.version)) for e in listed} == stored
    assert sirf_core.verify(box).findings == []
    assert not sirf_core.recover(box).catalog_rebuilt
