"""``mount``: any container as a read-only folder."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from importlib.util import find_spec

from sirf_core.container.encryption import keys
from sirf_core.container.opening import Location, store_at
from sirf_core.container.past import as_it_stood
from sirf_core.errors import missing_extra
from sirf_core.fixity.health import tell_of_reading
from sirf_core.fixity.visits import reading
from sirf_core.fuse.background import serve_in_background
from sirf_core.model import times
from sirf_core.results import Finding, Result


def mount(
    location: Location,
    at: str | os.PathLike[str],
    *,
    foreground: bool = False,
    as_of: str | None = None,
) -> int | None:
    """Show a container as it is now, until the folder is unmounted with ``fusermount3 -u``.

    Returns the serving process's id once the mount is ready. With ``foreground`` this process
    serves it, in its main thread. ``as_of`` is as for ``get``.
    """
    if not find_spec("pyfuse3"):
        raise missing_extra("mounting a container", "fuse")
    moment = times.parse_moment(as_of)
    with store_at(location) as store:
        if foreground:
            serve(store, os.path.realpath(at), moment, lambda: None)
            return None
        return serve_in_background(
            serve, store.location, os.path.realpath(at), moment, piped=keys.piped()
        )


def serve(location: Location, at: str, moment: str | None, ready: Callable[[], None]) -> None:
    from sirf_core.fuse import session
    from sirf_core.fuse.operations import Operations
    from sirf_core.fuse.view import View

    with reading(location) as container:
        container.require_readable()
        if container.faults:
            logging.getLogger("sirf").warning("%s", container.fault_message())
        session.require_mount_point(at, container.medium.path)

        opened_as, past = container.mark, Result()
        view = as_it_stood(container, moment, past)
        for line in (*past.notes, *(f"{f.name}: {f.detail}" for f in past.findings)):
            logging.getLogger("sirf").warning("%s", line)

        def tell(finding: Finding) -> None:
            container.notice([finding])
            tell_of_reading(container, opened_as)  # now, since a mount may stay for weeks

        operations = Operations(container.store, View(view), tell)
        with session.mounted(operations, at, f"sirf:{container.description.id}", writable=False):
            session.run(ready)
