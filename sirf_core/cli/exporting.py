"""The command that hands files over to other systems."""

from __future__ import annotations

from typing import Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import json_option
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.units import count


@click.command()
@common.location_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--bag", type=click.Path(), metavar="DIR", help="Write a BagIt bag.")
@click.option("--mhl", type=click.Path(), metavar="FILE", help="Write an ASC MHL hash list.")
@click.option("--checksums", type=click.Path(), metavar="FILE", help="Write a sha256sum list.")
@click.option("--digest", metavar="ALG", help="The algorithm of that list or the bag.")
@common.as_of_option
@common.jobs_option
@common.bwlimit_option
@json_option
def export(location: str, names: tuple[str, ...], as_json: bool, **options: Any) -> int:
    """Write a bag or a checksum list for another system."""
    place = common.limited(location, options.pop("bwlimit"))
    with progress_bar() as progress:
        result = sirf_core.export(place, names, progress=progress, **options)
    if "-" in (options["mhl"], options["checksums"]):
        return common.conclude(result, False)
    return common.conclude(result, as_json, f"exported {count(result.files, 'file')}")
