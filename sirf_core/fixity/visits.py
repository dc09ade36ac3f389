"""How operations open containers: every visit learns from the finding aid, and tells it."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from sirf_core.aid.home import aid_exists
from sirf_core.aid.rows import place_of
from sirf_core.container.cold import Restorer
from sirf_core.container.container import Container, name_of
from sirf_core.container.indexed import open_indexed, read_from_store
from sirf_core.container.opening import Location, open_container, store_at
from sirf_core.container.unlocking import doubt_about_recipients, encrypting
from sirf_core.errors import CatalogError, NotFound, Offline, Refused, SirfError
from sirf_core.fixity.health import consult_aid, last_seen, tell_aid, tell_of_reading
from sirf_core.fixity.media import open_as_plain, watching
from sirf_core.fixity.named_tapes import require_its_tape
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store import Medium, Store

if TYPE_CHECKING:
    from sirf_core.container.writer import Writer

_log = logging.getLogger("sirf")


@contextmanager
def reading(
    location: Location,
    findings: list[Finding] | None = None,
    *,
    fresh: bool = False,
    indexed: bool = False,
    plain: bool = False,
    restorer: Restorer | None = None,
) -> Iterator[Container]:
    """Open a container as far as it can be read, adding what is wrong with it to ``findings``.

    ``indexed`` is for work that does not judge the catalog, and erases nothing on its word.
    With ``plain``, a tape that holds files and no container is opened as if it were one.
    """
    with (
        store_at(location) as store,
        watching(store),
        closing(_open_any(store, fresh, indexed, plain, restorer or Restorer())) as container,
    ):
        require_its_tape(store, container)
        if container.catalog_is_offline and not fresh:
            message = "%s: its catalog is offline, so this is what the commit records hold"
            _log.warning(message, container.name)
        if doubt := doubt_about_recipients(container.store):
            _log.warning("%s", doubt)
        cartridge = container.medium.cartridge
        if not cartridge or cartridge.is_present:  # a saved index may be years old
            consult_aid(container)
        if findings is not None:
            faults = list(container.faults)
            if faults:
                faults[0] = replace(
                    faults[0], detail=f"{faults[0].detail}; sirf recover rebuilds it"
                )
            if container.alert:
                faults.append(Finding(container.name, None, "damaged", container.alert))
            findings += faults
        elif container.alert:
            _log.warning("%s: %s", container.name, container.alert)
        opened_as = container.mark
        try:
            yield container
        finally:
            if container.news:
                tell_of_reading(container, opened_as)


@contextmanager
def writing(
    location: Location,
    *,
    create: bool = False,
    encrypt_to: Iterable[str] | str = (),
    **options: Any,
) -> Iterator[Writer]:
    """Open a container for writing. ``options`` are those of ``open_writer``."""
    from sirf_core.container.creation import open_writer

    with store_at(location) as store, watching(store), _telling_of_faults(store):
        if create:
            refuse_to_replace(store)
        with open_writer(
            encrypting(store, encrypt_to) if encrypt_to else store, create=create, **options
        ) as writer:
            container = writer.container
            require_its_tape(store, container)
            consult_aid(container)
            if container.index and any(container.contents.hurt()):  # mending may follow
                read_from_store(container)
            if container.alert:
                _require_its_recipients(container)
                _log.warning("%s: %s", container.name, container.alert)
            try:
                yield writer
                writer.finish()
            except SirfError:
                with suppress(SirfError):
                    writer.finish()
                if writer.is_durable:  # or else a crash would look like a rollback
                    tell_aid(container)
                raise
            tell_aid(container)


def _require_its_recipients(container: Container) -> None:
    """Someone may have put a container that they can read in the place of an encrypted one."""
    copy, now = last_seen(place_of(container)), " ".join(container.magic.recipients)
    if copy and not copy.is_emptied and copy.recipients not in ("", now):
        raise Refused(
            f"{container.name} is not encrypted as the tracked container there was, so nothing is "
            f"written to it: {container.alert}"
        )


@contextmanager
def _telling_of_faults(store: Store) -> Iterator[None]:
    """A writer is refused before it has a container to tell the finding aid of."""
    try:
        yield
    except CatalogError:
        if aid_exists():
            with suppress(SirfError), reading(store, []):
                pass
        raise


@contextmanager
def visiting(
    location: Location, dry_run: bool, states: Collection[State] = (State.ACTIVE,), **options: Any
) -> Iterator[tuple[Container, Writer | None]]:
    """Open a container for writing, or for a dry run with the same refusals and no writer."""
    if not dry_run:
        with writing(location, states=states, **options) as writer:
            yield writer.container, writer
        return
    with reading(location) as container:
        container.require_sound()
        container.require_state(states)
        yield container, None


@contextmanager
def looking_ahead(store: Store) -> Iterator[Container]:
    """Open a destination without writing. One that has yet to be made is empty."""
    from sirf_core.container.creation import is_unclaimed, new_magic

    store = encrypting(store)
    with watching(store):
        refuse_to_replace(store)
        try:
            container = open_container(store)
        except NotFound:
            try:
                medium = store.describe()
                is_unclaimed(store, create=True)  # which refuses a place that holds other things
            except NotFound:
                medium = Medium(kind="")
            container = Container(store, medium, new_magic(store))
        with closing(container):
            container.require_sound()
            if container.catalog_size:
                consult_aid(container)
            yield container


def refuse_to_replace(store: Store) -> None:
    """Never make a container where a tracked one belongs: its disk may just not be mounted."""
    if not aid_exists():
        return
    from sirf_core.aid import tracking
    from sirf_core.aid.database import open_aid
    from sirf_core.container.creation import is_claimed

    if store.named and store.capabilities.sequential and not is_claimed(store):
        require_its_tape(store, None)
    copy = None
    with suppress(SirfError), open_aid() as aid:
        copy = tracking.expected_at(aid, store)
    if copy and copy.state != State.DESTROYED.name and not is_claimed(store):
        raise Refused(
            f"the tracked container {copy.label} is not at {name_of(store)}; check that its disk "
            f"is mounted, or if it is gone for good, run sirf untrack {name_of(store)}"
        )


def _open_any(
    store: Store, fresh: bool, indexed: bool, plain: bool, restorer: Restorer
) -> Container:
    try:
        return _open_warm(store, fresh, indexed, restorer)
    except NotFound:
        with suppress(NotFound):
            if plain and (container := open_as_plain(store)):
                return container
        raise


def _open_warm(store: Store, fresh: bool, indexed: bool, restorer: Restorer) -> Container:
    try:
        container = _open(store, fresh, indexed)
    except Offline as error:
        if restorer.is_wanted and restorer.bring_own_account(store):
            return _open(store, fresh, indexed)
        advice = "; ".join(restorer.notes()) or "sirf verify --restore TIER asks for what is needed"
        raise type(error)(f"{name_of(store)} cannot be opened: {error}; {advice}") from error
    key = container.magic.catalog_key
    if fresh and container.catalog_is_offline and restorer.bring_if_offline(store, [key]):
        container.close()
        return _open(store, fresh, indexed)
    return container


def _open(store: Store, fresh: bool, indexed: bool) -> Container:
    try:
        return (open_indexed if indexed else open_container)(store, fresh=fresh)
    except NotFound:
        if aid_exists():
            from sirf_core.aid import tracking
            from sirf_core.aid.database import open_aid

            with suppress(SirfError), open_aid() as aid:
                if copy := tracking.note_absence(aid, store):
                    _log.warning("the finding aid had the container %s here", copy.label)
        raise
