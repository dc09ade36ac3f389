"""Installing the fixity storlet, and proving that it runs.

A storlet belongs to the account, so the location's container need not exist.
"""

from __future__ import annotations

from sirf_core.errors import Refused, Unsupported
from sirf_core.store.registry import named
from sirf_swift.fixity import Status
from sirf_swift.store import SwiftStore

__all__ = ["Status", "deploy", "status"]


def deploy(location: str) -> Status:
    """Enable storlets for the account, install or update ours, and probe it."""
    with _store(location) as store:
        try:
            return store.storlet.deploy()
        except Unsupported as reason:
            return Status(runs=False, reason=str(reason))


def status(location: str) -> Status:
    """Have the storlet hash a known object. This changes nothing."""
    with _store(location) as store:
        return store.storlet.probe()


def _store(location: str) -> SwiftStore:
    place = named(location)
    location = place.location if place else location
    if not location.lower().startswith("swift:"):
        raise Refused("storlets run only in Swift; give a location like swift://CONTAINER")
    return SwiftStore(f"swift:{location.partition(':')[2]}", place.account() if place else None)
