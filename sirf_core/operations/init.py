"""``init``: creating an empty container."""

from __future__ import annotations

from collections.abc import Iterable

from sirf_core.container.census import ContainerInfo, describe
from sirf_core.container.opening import Location
from sirf_core.fixity.visits import writing


def init(
    location: Location, *, name: str | None = None, encrypt_to: Iterable[str] | str = ()
) -> ContainerInfo:
    """Create a container where the location is absent or empty. An existing one is left alone.

    ``name`` is what its collection is called in every copy; by default, the location's last part.
    With ``encrypt_to``, which are public keys of age, a new container is encrypted to them, and
    an existing one is refused unless it is. ``SIRF_IDENTITY`` must have the private key of one.
    """
    with writing(location, create=True, encrypt_to=encrypt_to, name=name) as writer:
        info = describe(writer.container)
        if not writer.created:
            info.notes.append("it was a container already")
        info.created = writer.created
        return info
