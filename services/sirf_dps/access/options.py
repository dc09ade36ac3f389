"""What an operator decides about search and dissemination."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click

from sirf_core.errors import Refused
from sirf_service.options import file_option, time_option

R = TypeVar("R")


@dataclass(frozen=True, kw_only=True)
class AccessOptions:
    """Each is named like its option. Times are in seconds."""

    dip_cert: Path | None = None
    dip_key: Path | None = None
    keep_dips: float = 10 * 24 * 3600
    search_time: float = 5
    """Half of the time after which the national service's client gives up."""
    rebuild_index: bool = False

    def __post_init__(self) -> None:
        if self.dip_key and not self.dip_cert:
            raise Refused("--dip-key needs --dip-cert")
        for name, seconds in (("--keep-dips", self.keep_dips), ("--search-time", self.search_time)):
            if seconds <= 0:
                raise Refused(f"{name} must be more than 0")


_OPTIONS = (
    file_option("--dip-cert", "Sign DIPs with this PEM certificate (default: a self-signed one)."),
    file_option("--dip-key", "Its private key, if that is a separate file."),
    time_option("--keep-dips", "How long a DIP stays (default 10d)."),
    time_option("--search-time", "Refuse a search that takes longer (default 5s)."),
    click.option("--rebuild-index", is_flag=True, help="Make the search index anew."),
)


def access_options(command: Callable[..., R]) -> Callable[..., R]:
    """Add the options, and hand the command one keyword argument, ``access``, in their place."""

    @wraps(command)
    def with_access(*args: Any, **given: Any) -> R:
        ours = {field.name: given.pop(field.name) for field in fields(AccessOptions)}
        access = AccessOptions(**{name: v for name, v in ours.items() if v is not None})
        return command(*args, access=access, **given)

    for option in reversed(_OPTIONS):
        option(with_access)
    return with_access
