"""A real Dask scheduler and two worker processes, against real Swift."""

import os
import subprocess
import sys
from concurrent.futures import CancelledError, Executor, Future
from contextlib import ExitStack
from importlib.util import find_spec

import pytest

import sirf_core
from sirf_core.errors import Unreachable
from sirf_core.execution.cluster import dask_executor
from tests.boxes import flip, noise, write
from tests.servers.swift_server import free_ports
from tests.support import need, sirf, sirf_json, tree

pytestmark = pytest.mark.slow

FILES = 100


@pytest.fixture
def cluster(swift_location, tmp_path):
    """The scheduler's address, and a function that starts a worker with these variables."""
    need(find_spec("distributed"), "cluster tests need the dask extra")
    from distributed import Client

    address, workers = f"tcp://127.0.0.1:{free_ports(1)[0]}", []
    with ExitStack() as stack:

        def run(role, *arguments, env=os.environ):
            options = [
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options, *arguments]
            log = stack.enter_context((tmp_path / "dask.log").open("a"))
            process = stack.enter_context(
                subprocess.Popen(command, stderr=log, cwd=tmp_path, env=env)
            )
            stack.callback(process.kill)
            return process

        run("scheduler", "--port", address.rpartition(":")[2])
        client = stack.enter_context(Client(address, timeout=60, set_as_default=False))

        def add_workers(number, **env):
            workers.extend(
                run("worker", address, "--no-nanny", "--nthreads", "2", env={**os.environ, **env})
                for _ in range(number)
            )
            client.wait_for_workers(sum(worker.poll() is None for worker in workers), 60)
            return workers[-number:]

        yield address, add_workers, client


def test_a_job_survives_the_death_of_a_worker(cluster, swift_location, tmp_path):
    address, add_workers, client = cluster
    box = tmp_path / "box"
    source = write(tmp_path / "in", {f"{n}": noise(20_000, n) for n in range(FILES)})
    sirf_core.add(box, source)
    assert "no workers" in sirf("verify", box, "--scheduler", address, code=3).stderr
    victim, _ = add_workers(2)
    busy = []

    def kill_one(progress):
        if victim.poll() is None:
            busy.extend(tasks for tasks in client.processing().values() if tasks)
            victim.kill()
            victim.wait()

    with dask_executor(address) as executor:
        result = sirf_core.copy(box, swift_location, executor=executor, progress=kill_one)
    assert (result.files, result.findings, len(busy)) == (FILES, [], 2)
    sirf_core.get(swift_location, to=tmp_path / "out")
    assert tree(tmp_path / "out/in") == tree(source)

    flip(swift_location, "in/7")
    result = sirf_json("verify", swift_location, "--scheduler", address, code=1)
    assert (result["ok"], [finding["name"] for finding in result["findings"]]) == (
        FILES - 1,
        ["in/7"],
    )
    assert (
        "one stream"
        in sirf("copy", box, f"ltfs-image:{tmp_path}/t", "--scheduler", address, code=2).stderr
    )


def test_a_worker_with_another_account_is_not_believed(cluster, swift, swift_location, source, box):
    address, add_workers, _ = cluster
    other = swift.spare_account()
    sirf("init", swift_location, env=other)
    sirf_core.add(box, source)
    add_workers(1, **other)
    for command in (["copy", box, swift_location], ["verify", swift_location]):
        assert "not the same container" in sirf(*command, "--scheduler", address, code=3).stderr
    assert sirf_core.verify(swift_location).findings == []


def test_a_job_gives_up_when_the_last_worker_has_gone(
    cluster, swift_location, tmp_path, monkeypatch
):
    address, add_workers, _ = cluster
    source = write(tmp_path / "in", {f"{n}": noise(100, n) for n in range(40)})
    sirf_core.add(tmp_path / "box", source)
    (only,) = add_workers(1)

    def kill_it(_):
        monkeypatch.setenv("SIRF_TIMEOUT", "2")
        only.kill()

    with dask_executor(address) as executor, pytest.raises(Unreachable, match="a worker failed"):
        sirf_core.copy(tmp_path / "box", swift_location, executor=executor, progress=kill_it)
    monkeypatch.delenv("SIRF_TIMEOUT")
    assert 0 < sirf_core.verify(swift_location).ok < 40


def test_an_executor_that_loses_its_work(box, source):
    class Lost(Executor):
        def submit(self, *_):
            future = Future()
            future.set_exception(CancelledError("scheduler-connection-lost"))
            return future

    sirf_core.add(box, source)
    with pytest.raises(Unreachable, match="scheduler-connection-lost"):
        sirf_core.verify(box, executor=Lost())


def test_a_scheduler_that_is_not_there(box, source):
    sirf_core.add(box, source)
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    assert (
        "does not answer"
        in sirf("verify", box, "--scheduler", address, code=3, env={"SIRF_TIMEOUT": "1"}).stderr
    )
