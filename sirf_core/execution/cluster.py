"""A Dask cluster as the executor of ``verify`` and ``copy``."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

from sirf_core.errors import Refused, Unreachable, missing_extra
from sirf_core.store.retry import timeout


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """Connect to a running scheduler. It gives the batch of a worker that dies to another."""
    try:
        from distributed import Client
    except ImportError as error:
        raise missing_extra("working on a cluster", "dask") from error
    try:
        client = Client(address, timeout=min(timeout(), 20), set_as_default=False)
    except OSError as error:
        raise Unreachable(f"the Dask scheduler at {address} does not answer") from error
    except ValueError as error:
        raise Refused(f"'{address}' is not the address of a Dask scheduler: {error}") from error
    with client:
        if not client.nthreads():
            raise Unreachable(f"the Dask scheduler at {address} has no workers")
        # Not pure: a batch that looks like an earlier one must still read the bytes again.
        executor, done = client.get_executor(pure=False), threading.Event()
        threading.Thread(target=_watch, args=(client, executor, done), daemon=True).start()
        try:
            yield executor
        finally:
            done.set()


def _watch(client: Any, executor: Executor, done: threading.Event) -> None:
    """Give up on a cluster that stays without workers, for which Dask would wait for ever."""
    last_seen = time.monotonic()
    with suppress(Exception):  # a scheduler that is gone fails the batches by itself
        while not done.wait(0.5):
            if client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > timeout():
                logging.getLogger("sirf").warning("the cluster has no workers left")
                executor.shutdown(wait=False)
                return
