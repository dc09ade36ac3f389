"""A Dask cluster as the executor of ``verify`` and ``copy``."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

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
        yield client.get_executor(pure=False)
