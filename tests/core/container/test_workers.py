"""How much work is taken on at a time."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from sirf_core.execution.progress import Meter
from sirf_core.execution.workers import Workers


@pytest.mark.parametrize(("entries", "most"), [(10, 17), (10_000, 3), (100_000, 1)])
def test_the_larger_the_batches_the_fewer_are_under_way(entries, most):
    taken, done, under_way = [], 0, set()

    def batches():
        for number in range(40):
            taken.append(number)
            yield [number] * entries

    with ThreadPoolExecutor(2) as pool, Workers([], 0, 0, jobs=8, executor=pool) as workers:
        for _ in workers.map(lambda *_: None, batches(), Meter(), lambda _: 0):
            under_way.add(len(taken) - done)
            done += 1
    assert (done, max(under_way)) == (40, most)
