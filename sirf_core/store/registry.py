"""Finds the back end for a location. Plug-ins are imported on first use."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from sirf_core.errors import NotFound, Refused, SirfError
from sirf_core.plugins import load, plugins

if TYPE_CHECKING:
    from sirf_core.config.values import NamedLocation

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):")


def connect(location: str | os.PathLike[str]) -> Any:
    """Return the store for a location, without creating anything there.

    A plain path is a folder unless a plug-in recognises it as something else.
    """
    if isinstance(location, str) and (found := named(location)):
        return connect_named(found)
    backend, text = _backend(location)
    return backend(text)


def _backend(location: str | os.PathLike[str]) -> tuple[Any, str]:
    """Return a store's class, and the location as that takes it."""
    text = os.fspath(location)
    if not text:
        raise Refused("the location is empty; give a path or SCHEME:ADDRESS")
    backends = plugins("sirf.backends")
    match = _SCHEME.match(text) if isinstance(location, str) else None
    if match and match[1].lower() in backends:
        scheme, address = match[1].lower(), text[match.end() :]
    elif match and not os.path.lexists(text):
        # A mistyped scheme must not quietly become a local folder.
        raise Refused(
            f"no back end is installed for '{match[1]}:' (there are: {', '.join(sorted(backends))})"
            "; for a folder of that name, start the path with ./"
        )
    else:
        address = os.path.abspath(text)
        recognisers = plugins("sirf.recognisers").items()
        scheme = next((name for name, point in recognisers if load(point)(address)), "folder")
    return load(backends[scheme]), f"{scheme}:{address}"


def is_name(text: str) -> bool:
    """An existing path wins over ``@NAME``."""
    return text.startswith("@") and "/" not in text and not os.path.lexists(text)


def named(text: str) -> NamedLocation | None:
    """Return what ``@NAME`` stands for, or None for any other location."""
    if text.startswith("@") and "/" in text and is_name(start := text.partition("/")[0]):
        if not text.removeprefix(start).strip("/"):
            return named(start)
        raise Refused(
            f"{start} stands for a whole location, so nothing can follow it; for a folder of "
            "that name, start the path with ./"
        )
    if not is_name(text):
        return None
    from sirf_core.config.reading import read_config
    from sirf_core.config.tables import perhaps
    from sirf_core.config.values import NamedLocation

    name, config = text[1:], read_config()
    if name in config.locations:
        return config.locations[name]
    for point in plugins("sirf.labels").values():
        if location := load(point)(name):
            if not location.startswith("@"):
                return NamedLocation(name=name, location=location)
            if location[1:] in config.locations:
                return config.locations[location[1:]]
    advice = f"; {perhaps(name, config.locations, '@')}" if config.locations else ""
    raise NotFound(f"{text} is neither a location in {config.path} nor a tracked label{advice}")


def connect_named(place: NamedLocation) -> Any:
    """Return the store for a location of the configuration, without its limit on bandwidth.

    One with an account of its own goes by ``@NAME``, since the same address in another account
    is another container.
    """
    try:
        backend, text = _backend(_from_its_folder(place))
        for name, setting in place.variables.items():
            if not re.fullmatch(backend.account_variables, name):
                raise Refused(
                    f"{setting.key}: a {text.partition(':')[0]} location has no use for it"
                )
        account = place.account()
        store = backend(text, account) if account else backend(text)
    except Refused as error:
        where = "" if str(error).startswith("locations.") else f"locations.{place.name}: "
        raise type(error)(f"{where}{error}") from error
    store.named = place
    if account:
        store.location = f"@{place.name}"
    return store


def _from_its_folder(place: NamedLocation) -> str:
    """A relative path must mean the same wherever a command is run."""
    scheme, address = "", place.location
    if match := _SCHEME.match(address):
        scheme, address = match[0], address[match.end() :]
        if address.startswith("/"):
            return place.location
    whole = scheme + os.path.join(place.folder, os.path.expanduser(address))
    if not scheme:
        return whole
    with suppress(Refused), connect(whole) as store:  # only its back end knows if it is a path
        if store.local_path:
            return whole
    return place.location


def configured_recipients(store: Any) -> tuple[str, ...]:
    """Return the ``encrypt_to`` of a location, also if it was spelled out and not named."""
    if store.named:
        return tuple(store.named.encrypt_to)
    from sirf_core.config.reading import read_config

    def place(of: Any) -> str:
        return (
            str(os.path.realpath(of.local_path))
            if of.local_path
            else str(of.location.partition("?")[0].rstrip("/"))
        )

    places: Iterable[NamedLocation] = ()
    with suppress(Refused):  # a command that names no location does not depend on the file
        places = read_config().locations.values()
    for named in (each for each in places if each.encrypt_to):
        with suppress(SirfError), connect_named(named) as other:
            if place(other) == place(store):
                return named.encrypt_to
    return ()


def has_scheme(text: str) -> bool:
    """Say whether a text is a location of some back end, and not the name of a file."""
    match = _SCHEME.match(text)
    return is_name(text) or bool(
        match and match[1].lower() in plugins("sirf.backends") and not os.path.lexists(text)
    )


def worker_store(location: str) -> Any:
    """Return this process's store for a location, so that batches share its connections."""
    return _store_of_process(location, os.getpid())


@cache
def _store_of_process(location: str, _pid: int) -> Any:
    return connect(location)
