import gc
import os
import signal
import tarfile
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite(
    "sirf_core.store.contract",
    "tests.support",
    "tests.boxes",
    "tests.servers.fault_suite",
    "tests.backends.s3.object_lock_suite",
)

from tests.boxes import REMOTE, noise, write  # noqa: E402
from tests.sharing import EVERYTHING, TURN  # noqa: E402
from tests.support import shared  # noqa: E402

pytest_plugins = [f"tests.servers.{name}_fixtures" for name in ("swift", "s3", "cdmi", "tsa")]
pytest_plugins += ["tests.encrypting"]

LONGEST = (
    "tests/whole/test_against_a_model.py",
    "tests/whole/test_a_month_of_tending.py",
    "tests/whole/test_kills_and_races.py",
    "tests/whole/test_round_trips.py",
    "tests/whole/test_cluster.py",
    "tests/backends/swift/test_replicas.py",
    "tests/backends/ceph/",
    "tests/core/container/test_faults",
    "tests/core/encryption/test_faults",
)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# No test may pick up the credentials or the proxies of whoever runs it.
for name in list(os.environ):
    if name.startswith(("AWS_", "OS_", "ST_", "CDMI_", "SIRF_IDENTITY")) or name.lower().endswith(
        "_proxy"
    ):
        del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that runs on every store is quick on the local ones, and slow on the servers."""
    for item in items:
        if getattr(item, "callspec", None) and item.callspec.params.get("box") in REMOTE:
            item.add_marker(pytest.mark.slow)
    # A worker takes a whole file, so a long one that came last would leave the others idle.
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported here stays to the end, so the garbage collector need never look at it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_terminal_summary(terminalreporter, exitstatus):
    if exitstatus == pytest.ExitCode.TESTS_FAILED and not EVERYTHING:
        terminalreporter.write_line(f"SIRF_TEST_TURN={TURN} gives the same faults and stories.")


@pytest.fixture(autouse=True)
def private_finding_aid(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("SIRF_HOME", str(tmp_path_factory.mktemp("home")))
    monkeypatch.setenv("SIRF_CONFIG", os.devnull)


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """The folder of 206 real files. Tests must not change it."""
    target = tmp_path_factory.mktemp("corpus")
    with tarfile.open(shared("data/corpus/format-corpus.tar.gz")) as archive:
        archive.extractall(target, filter="tar")
    return target / "corpus"


@pytest.fixture
def box(request, tmp_path):
    """An unused location: a folder, unless the test is given a kind of store as a parameter."""
    kind = getattr(request, "param", "folder")
    if kind in ("folder", "tape"):
        return {"folder": "", "tape": "ltfs-image:"}[kind] + str(tmp_path / "box")
    return request.getfixturevalue(f"{kind}_location")


@pytest.fixture
def in_memory(tmp_path):
    """A folder where syncing costs nothing, if there is one."""
    if not os.access("/dev/shm", os.W_OK):
        yield tmp_path
        return
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        yield Path(folder)


@pytest.fixture
def source(tmp_path):
    """A folder called ``docs`` with three files."""
    return write(tmp_path / "docs", {"a.txt": "alpha", "b.txt": "bravo!", "sub/c.bin": noise(3000)})
