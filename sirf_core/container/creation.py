"""Opening a container for writing, and making one where there is none."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress

from sirf_core.container import layout, own_objects
from sirf_core.container.container import name_of
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.indexed import open_indexed
from sirf_core.container.magic import Magic, is_torn, read_magic, write_magic
from sirf_core.container.opening import no_container, open_container
from sirf_core.container.records import Change
from sirf_core.container.unlocking import encrypting, recipients_of
from sirf_core.container.writer import Writer, committing, exclusive
from sirf_core.errors import CatalogError, NotFound, Refused
from sirf_core.model import names
from sirf_core.model.events import new_event
from sirf_core.model.identifiers import new_identifier
from sirf_core.model.states import State
from sirf_core.store import Store


@contextmanager
def open_writer(
    store: Store,
    *,
    states: Collection[State] = (State.ACTIVE,),
    create: bool = False,
    like: Description | None = None,
    name: str | None = None,
    alone: bool = False,
    indexed: bool = False,
) -> Iterator[Writer]:
    """Lock and open a sound container for writing.

    With ``create``, one is made where the location is absent or empty. It joins the collection
    of ``like``, or starts one called ``name``. ``indexed`` is for work that may leave the catalog
    as it is.
    """
    if create or not alone:  # a removal brings nothing that a wrong recipient could read
        store = encrypting(store)
    # Looked at before locking too, so that a place that is refused is not even given a lock file.
    unclaimed = is_unclaimed(store, create)
    if unclaimed:
        store.create()
    with ExitStack() as stack:
        stack.enter_context(exclusive(store))
        if unclaimed and is_unclaimed(store, create):
            write_magic(store, new_magic(store))
        indexed = indexed and not store.capabilities.sequential
        container = (open_indexed if indexed else open_container)(store)
        stack.callback(container.close)
        container.require_sound()
        container.require_catalog()
        if create and container.state is State.INITIALIZING and not container.catalog_size:
            states = (*states, State.INITIALIZING)
        container.require_state(states)
        writer = stack.enter_context(committing(container, states, alone=alone))
        if container.state is State.INITIALIZING:
            _initialize(writer, like, name)
        if not container.catalog_size:
            writer.finish()
            container.catalog_size = container.store.stat(container.magic.catalog_key).size
        yield writer


def new_magic(store: Store) -> Magic:
    return Magic.new(layout.catalog_key(store)).encrypted_to(recipients_of(store))


def is_unclaimed(store: Store, create: bool) -> bool:
    """Say whether a container has yet to be started here, and refuse if none may be."""
    if is_claimed(store):
        return False
    if not create:
        raise no_container(store)
    occupants = filter(layout.is_occupant, store.list())
    occupant = next((key for key in occupants if key != layout.MAGIC or not is_torn(store)), None)
    if occupant is None:
        return True
    if is_claimed(store):  # by another writer, just now
        return False
    raise Refused(
        f"{name_of(store)} holds other things (such as {occupant}) and is "
        "not a SIRF container; choose an empty or new location"
    )


def is_claimed(store: Store) -> bool:
    with suppress(NotFound, CatalogError):
        store.describe()
        if read_magic(store):
            return True
    return bool(layout.list_records(store))


def _initialize(writer: Writer, like: Description | None, name: str | None) -> None:
    container, store = writer.container, writer.store
    if store.capabilities.root_metadata and not store.get_metadata(None).get("sirfcatalogid"):
        write_magic(store, container.magic)  # an earlier run stopped between its two forms
    container_id = new_identifier()
    event = new_event("creation", f"created the container on {container.medium.kind}")
    entries = [
        own_objects.store_readme(store),
        own_objects.store_provenance(store, event, container_id),
    ]
    if writer.lease and container.catch_up():
        return  # another writer made it meanwhile
    description = container.description
    description.begin(container_id, container.medium.identifier, container.magic.catalog_key)
    description.recipients = container.magic.recipients
    description.refer("provenance", entries[1].version_id)
    default = os.path.basename(store.location.partition("?")[0].rstrip("/")).lstrip("@")
    description.storage.collection_name = names.readable(name or default)
    if like:
        description.join_collection(like)
    writer.creating = True
    writer.commit(Change(event, EntryMap(entries), new=True), described=True)
    writer.creating, writer.created = False, True
