"""The command that gives a container parity."""

from __future__ import annotations

from typing import Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import json_option
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.cli.quiet import quiet_option
from sirf_core.units import count, format_size


@click.command()
@common.location_argument
@click.argument("share", metavar="[SHARE]", required=False)
@common.yes_option
@common.dry_run_option
@common.restore_options
@common.bwlimit_option
@quiet_option
@json_option
def parity(location: str, share: str | None, yes: bool, as_json: bool, **options: Any) -> int:
    """Add parity, so that a lone copy can be mended.

    SHARE is like 5%, or none to drop the parity. Later writes keep it up. Without SHARE, whatever
    lacks parity gets it.
    """
    place, confirm = (
        common.limited(location, options.pop("bwlimit")),
        common.confirm_on_a_terminal(yes),
    )
    with progress_bar() as progress:
        result = sirf_core.parity(place, share, confirm=confirm, progress=progress, **options)
    made, erased = ("would make about", "would erase") if result.dry_run else ("made", "erased")
    none = "no new parity" if result.findings else "no parity"
    parts = [f"parity of {result.share:g}%" if result.share else none]
    if result.protected:
        size, what = format_size(result.bytes_stored), count(result.protected, "stored object")
        parts.append(f"{made} {size} for {what}")
    if result.retired:
        parts.append(f"{erased} {count(result.retired, 'old parity object')}")
    if result.unprotected:
        parts.append(f"{count(result.unprotected, 'stored object')} left without that share")
    if not (parts[1:] or result.findings):
        parts.append("nothing to do")
    return common.conclude(result, as_json, "; ".join(parts))
