"""Putting the layer of encryption between a container and its store, where it belongs."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice

from sirf_core.catalog.binding import from_tree
from sirf_core.catalog.sealed import read_head
from sirf_core.container import layout
from sirf_core.container.container import name_of
from sirf_core.container.description import Description
from sirf_core.container.encryption import keys
from sirf_core.container.records import Record
from sirf_core.errors import Damaged, NoKey, NotFound, Offline, Refused
from sirf_core.model.identifiers import GENERATED
from sirf_core.model.sirf import Catalog
from sirf_core.store import Store
from sirf_core.store.registry import configured_recipients
from sirf_core.streams import CHUNK, read_up_to

AGE = b"age-encryption.org/"


def beneath(store: Store) -> Store:
    """Return the store that has the bytes as they are on the medium."""
    return store.age_layer.raw if store.age_layer else store


def recipients_of(store: Store) -> tuple[str, ...]:
    return store.age_layer.recipients if store.age_layer else ()


def can_open(recipients: tuple[str, ...]) -> bool:
    return any(identity.recipient in recipients for identity in keys.identities())


def _configured(store: Store) -> tuple[str, ...]:
    return keys.parse_recipients(configured_recipients(store))


def doubt_about_recipients(store: Store) -> str | None:
    """Say so if a container was opened as ``@NAME``, and is not encrypted as that should be."""
    if (
        store.named
        and store.named.encrypt_to
        and set(store.named.encrypt_to) != set(recipients_of(store))
    ):
        how = "has other recipients than" if store.age_layer else "is not encrypted, against what"
        return f"{name_of(store)} {how} the configuration asks for"
    return None


def encrypting(store: Store, encrypt_to: Iterable[str] | str = ()) -> Store:
    """Return a store in which a container must have these recipients, or those that the
    configuration gives it. A new one gets them. Nothing is read or written yet."""
    configured = _configured(store)
    wanted = keys.parse_recipients(encrypt_to or configured)
    if not wanted or (store.age_layer and not encrypt_to):
        return store
    if configured and wanted != configured:
        raise Refused(f"the configuration gives {name_of(store)} other recipients than these")
    if not can_open(wanted):
        given = f"the key in {keys.VARIABLE} is that of none of these recipients"
        raise NoKey(
            f"{given if keys.is_given() else f'{keys.VARIABLE} is not set'}; to show that what "
            f"goes to {name_of(store)} can be opened again, set it to the file that holds the "
            f"private key of {' or '.join(wanted)}"
        )
    return _layer(store, wanted, pinned=True)


def unlocked(store: Store, recipients: tuple[str, ...]) -> Store:
    """Return the store through which a container that has these recipients is used."""
    if recipients == recipients_of(store):
        return store
    if store.age_layer and store.age_layer.pinned:
        is_so = f"is encrypted to {' and '.join(recipients)}" if recipients else "is not encrypted"
        raise Refused(
            f"{name_of(store)} {is_so}, which is not what was asked for; a container keeps the "
            "recipients that it was made with, so copy it to a new one"
        )
    if not recipients:
        raise Refused(f"{name_of(store)} no longer holds the encrypted container that it did")
    if not can_open(recipients):
        raise keys.no_key(name_of(store), recipients)
    return _layer(store, recipients)


def _layer(store: Store, recipients: tuple[str, ...], *, pinned: bool = False) -> Store:
    keys.library()
    from sirf_core.container.encryption.layer import EncryptedStore

    return EncryptedStore(beneath(store), recipients, pinned=pinned)


def recorded_recipients(store: Store, stated: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Return a container's recipients without relying on its magic object, which ``stated`` these.

    Raises ``NoKey`` if it is encrypted and the user cannot open it.
    """
    raw = beneath(store)
    if not (witnesses := encrypted_witnesses(raw)):
        return stated
    opening = _those_that_open(raw, witnesses)
    for key in witnesses if opening else ():
        with suppress(NotFound, Damaged, Offline):
            if (
                description := _description_in(_layer(raw, opening), key)
            ) and description.recipients:
                return description.recipients
    for hint in (stated, recipients_of(store), _configured(store)):
        if can_open(hint) and (opening or hint is stated):
            return hint
    if not opening:
        raise keys.no_key(name_of(store), stated)
    message = "%s: every list of its recipients is lost, so only your own keys are known"
    logging.getLogger("sirf").warning(message, name_of(store))
    return opening


def encrypted_witnesses(raw: Store) -> list[str]:
    """Return a few age files of an encrypted container, its first records first. A clear one has
    none, although its files may be age files, and its catalog may be another container's."""
    from sirf_core.container.encryption import sums

    records = _listed(layout.list_records, raw)
    found = list(_age_files(raw, dict.fromkeys(records[:2] + records[-2:])))
    if records and not found and not _listed(sums.list_files, raw):
        return []
    found += _age_files(raw, layout.CATALOGS)
    found += _age_files(raw, _some_objects(raw, "provenance-"))
    if found or _listed(sums.list_files, raw):
        found += _age_files(raw, _some_objects(raw, "0"))
    return found


def _some_objects(raw: Store, start: str) -> list[str]:
    """The place may be no container at all, so little of it is listed."""
    listed = _listed(lambda store: islice(store.list_from("", start), 1000), raw)
    return [key for key in listed if key.startswith(start) and GENERATED.fullmatch(key)][:4]


def _listed(listing: Callable[[Store], Iterable[str]], raw: Store) -> list[str]:
    try:
        return list(listing(raw))
    except (Damaged, Refused):
        return []


def _age_files(raw: Store, candidates: Iterable[str]) -> Iterator[str]:
    for key in candidates:
        with (
            suppress(NotFound, Damaged, Offline, Refused),
            closing(raw.open(key, length=len(AGE))) as reader,
        ):
            if read_up_to(reader, len(AGE)) == AGE:
                yield key


def _description_in(layer: Store, key: str) -> Description | None:
    if key in layout.CATALOGS:
        with closing(layer.open(key, fresh=True)) as reader:
            return Description(read_head(read_up_to(reader, CHUNK).partition(b"\n")[0] + b"\n"))
    if not layout.RECORD.fullmatch(key):
        return None
    with closing(Record.fetch(layer, key)) as record:
        tree = record.header.description
        return Description(from_tree(Catalog, tree)) if tree else None


def _those_that_open(raw: Store, witnesses: list[str]) -> tuple[str, ...]:
    """Return the recipients of those of the user's keys that open any of these objects."""
    found = set()
    for identity in keys.identities():
        from sirf_core.container.encryption.age import Cipher  # which needs the extra

        for key in witnesses:
            with suppress(NotFound, Damaged, Offline):
                Cipher((), [identity]).open(lambda key=key, **o: raw.open(key, **o), 0, 0).close()
                found.add(identity.recipient)
    return tuple(sorted(found))
