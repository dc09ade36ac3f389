"""Commands that check containers and mend them."""

from __future__ import annotations

from typing import Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import json_option, say
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.units import format_size


@click.command()
@common.location_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option(
    "--where",
    type=click.Choice(["auto", "server", "client"]),
    default="auto",
    help="Hash by storlet, by download, or whichever pays.",
)
@click.option("--budget", metavar="LIMIT", help="Oldest checks first, up to 500G, 2h or 10%.")
@click.option("--add-digest", "add_digests", multiple=True, metavar="ALG", help="Add an algorithm.")
@click.option("--record/--no-record", default=None, help="Keep the result in the container.")
@click.option("--itemize", is_flag=True, help="List every object and how it was checked.")
@common.report_option
@common.jobs_option
@common.scheduler_option
@json_option
def verify(
    location: str, names: tuple[str, ...], scheduler: str | None, as_json: bool, **options: Any
) -> int:
    """Check the fixity of objects, catalog and commit records."""
    with progress_bar() as progress, common.cluster(scheduler) as executor:
        result = sirf_core.verify(location, names, executor=executor, progress=progress, **options)
    for item in () if as_json else result.objects or ():
        say(f"{item.status:9} {item.method or '':7} {item.name}")
    methods = ", ".join(
        f"{number:,} by {name}" for name, number in result.methods.items() if number
    )
    summary = (
        f"{result.ok:,} ok, {result.damaged:,} damaged, {result.missing:,} missing, "
        f"{result.unchecked:,} not checked"
        + f", {result.deferred:,} left to later runs" * bool(result.deferred)
        + f" ({methods or 'no files'}; {format_size(result.bytes_transferred)} transferred)"
        + f"; {result.digests_added:,} gained a digest" * bool(result.digests_added)
    )
    return common.conclude(result, as_json, summary, on_stdout=True)
