"""``init``: creating an empty container."""

from __future__ import annotations

from sirf_core.container.census import ContainerInfo, describe
from sirf_core.container.opening import Location
from sirf_core.fixity.visits import writing


def init(location: Location, *, name: str | None = None) -> ContainerInfo:
    """Create a container where the location is absent or empty. An existing one is left alone.

    ``name`` is what its collection is called in every copy; by default, the location's last part.
    """
    with writing(location, create=True, name=name) as writer:
        info = describe(writer.container)
        if not writer.created:
            info.notes.append("it was a container already")
        info.created = writer.created
        return info
