"""How operations open containers: every visit also keeps the finding aid current."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from sirf_core.aid.home import aid_path
from sirf_core.container.container import Container
from sirf_core.container.opening import Location, open_container, store_at
from sirf_core.errors import NotFound, SirfError
from sirf_core.results import Finding
from sirf_core.store import Store

if TYPE_CHECKING:
    from sirf_core.container.writer import Writer

_log = logging.getLogger("sirf")


@contextmanager
def reading(location: Location, findings: list[Finding] | None = None) -> Iterator[Container]:
    """Open a container as far as it can be read, adding what is wrong with it to ``findings``."""
    with store_at(location) as store, closing(_open(store)) as container:
        alert = tell_aid(container)
        if findings is not None:
            for number, fault in enumerate(container.faults):
                advice = "; sirf recover rebuilds it" * (number == 0)
                findings.append(
                    Finding(fault.name, fault.version_id, fault.status, fault.detail + advice)
                )
            if alert:
                findings.append(Finding(container.name, None, "damaged", alert))
        elif alert:
            _log.warning("%s: %s", container.name, alert)
        yield container


@contextmanager
def writing(location: Location, **options: Any) -> Iterator[Writer]:
    """Open a container for writing. ``options`` are those of ``open_writer``."""
    from sirf_core.container.writer import open_writer

    with store_at(location) as store, open_writer(store, **options) as writer:
        if alert := tell_aid(writer.container):
            _log.warning("%s: %s", writer.container.name, alert)
        yield writer
        writer.finish()
        tell_aid(writer.container)


def _open(store: Store) -> Container:
    try:
        return open_container(store)
    except NotFound:
        if os.path.exists(aid_path()):
            from sirf_core.aid import database, tracking

            with suppress(SirfError), database.connect() as db:
                if label := tracking.note_absence(db, store.location.removeprefix("folder:")):
                    _log.warning("the finding aid had the container %s here", label)
        raise


def tell_aid(
    container: Container,
    *,
    enter: bool = False,
    good: Iterable[str] = (),
    failed: Mapping[str, str] | None = None,
) -> str | None:
    """Update the finding aid if it tracks this container, and return any suspicion it raises.

    Trouble with the aid is only a warning: it is a cache, and must never stand in the way.
    """
    if not enter and not os.path.exists(aid_path()):
        return None
    from sirf_core.aid import database, tracking

    try:
        with database.connect(create=enter) as db:
            row = tracking.enter(db, container) if enter else tracking.tracked(db, container)
            if row is None:
                return None
            if alert := tracking.update(db, row, container):
                return f"{alert} (if that is as it should be, run sirf track --accept on it)"
            tracking.note_checks(db, row["id"], good, failed or {})
    except SirfError as error:
        _log.warning("%s", error)
    return None
