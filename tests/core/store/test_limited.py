import pytest

import sirf_core
from sirf_core.container.encryption.layer import EncryptedStore
from sirf_core.errors import Refused
from sirf_core.store import Store, limited
from sirf_core.store.forwarding import ForwardingStore
from tests.boxes import content, every_store, noise, write
from tests.support import sirf

RATE, SIZE = 100_000, 3_000_000


class Clock:
    """Time that passes only by sleeping."""

    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(limited, "time", clock := Clock())
    return clock


@every_store
@pytest.mark.parametrize("size", [SIZE, 2 * SIZE], ids=["held in memory", "streamed"])
def test_storing_checking_and_restoring_take_the_time_that_the_limit_gives(
    box, tmp_path, clock, size
):
    source = write(tmp_path / "d", {"f": noise(size)})
    for work in (
        lambda store: sirf_core.add(store, source, jobs=1),
        lambda store: sirf_core.verify(store, where="client", jobs=1),
        lambda store: sirf_core.get(store, to=tmp_path / "out", jobs=1),
    ):
        before = clock.now
        with sirf_core.limit_bandwidth(box, RATE) as store:
            assert work(store).exit_code == 0
        assert size / RATE <= clock.now - before <= size / RATE + 1
    assert (tmp_path / "out/d/f").read_bytes() == content(box, "d/f") == noise(size)


def test_many_small_files_do_not_escape_it_through_worker_processes(in_memory, clock):
    source = write(in_memory / "d", {f"{n}": bytes(3000) for n in range(1000)})
    with sirf_core.limit_bandwidth(in_memory / "box", RATE) as store:
        assert sirf_core.add(store, source, jobs=2).files == 1000
    assert clock.now >= SIZE / RATE


def test_idle_time_buys_no_burst(box, tmp_path, clock):
    sirf_core.add(box, write(tmp_path / "d", {"f": bytes(SIZE)}))
    with sirf_core.limit_bandwidth(box, RATE) as store:
        clock.now = 1000
        assert content(store, "d/f") == bytes(SIZE)
    assert clock.now >= 1000 + SIZE / RATE - 0.25


def test_every_call_of_a_store_is_passed_on_or_goes_through_one_that_is():
    calls = {name for name, value in vars(Store).items() if callable(value) and name[0] != "_"}
    calls -= {*vars(ForwardingStore), "open_seekable"}
    assert calls - vars(limited.LimitedStore).keys() == {"read_ahead"}
    assert calls - vars(EncryptedStore).keys() == {"hash"}


@pytest.mark.parametrize("rate", ["0", "10", "fast", "-1M", ""])
def test_a_doubtful_rate_is_refused(box, rate):
    with pytest.raises(Refused, match="write it like"):
        sirf_core.limit_bandwidth(box, rate)


def test_a_limit_is_not_silently_lost_on_a_cluster(box, source):
    from concurrent.futures import ThreadPoolExecutor

    sirf_core.add(box, source)
    with (
        sirf_core.limit_bandwidth(box, "1M") as store,
        ThreadPoolExecutor() as pool,
        pytest.raises(Refused, match="bandwidth limit"),
    ):
        sirf_core.verify(store, executor=pool)


def test_the_commands_take_it(box, source, tmp_path):
    copy = tmp_path / "copy"
    for command in (
        ("add", box, source),
        ("copy", box, copy),
        ("verify", copy),
        ("repair", box, "--from", copy),
        ("get", copy, "--to", tmp_path / "out"),
        ("cat", copy, "docs/a.txt"),
        ("export", copy, "--bag", tmp_path / "bag"),
    ):
        assert "less than 1K" in sirf(*command, "--bwlimit", "5", code=2).stderr
        sirf(*command, "--bwlimit", "10M/s")
    assert (tmp_path / "out/docs/a.txt").read_text() == "alpha"
