"""The command that hands files over to other systems."""

from __future__ import annotations

from typing import Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import json_option
from sirf_core.cli.progress_bar import progress_bar


def _fields(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> list[tuple[str, str]]:
    for text in given:
        if "=" not in text:
            raise click.BadParameter(f"'{text}' has no =; write it like Bag-Count='1 of 2'")
    return [(key, value) for key, _sign, value in (text.partition("=") for text in given)]


@click.command()
@common.location_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option(
    "--bag",
    type=click.Path(),
    metavar="PATH",
    help="Write a BagIt bag: a folder, or a .zip, .tar, .tar.gz or .tgz file.",
)
@click.option("--mhl", type=click.Path(), metavar="FILE", help="Write an ASC MHL hash list.")
@click.option("--checksums", type=click.Path(), metavar="FILE", help="Write a sha256sum list.")
@click.option("--digest", metavar="ALG", help="The algorithm of that list or the bag.")
@click.option(
    "--bag-info",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_fields,
    help="A field for the bag's bag-info.txt; may be repeated.",
)
@click.option(
    "--no-internal-notes",
    is_flag=True,
    help="Leave out holds, reasons, comments, logins, hosts and other files' names.",
)
@common.as_of_option
@common.jobs_option
@common.bwlimit_option
@json_option
def export(location: str, names: tuple[str, ...], as_json: bool, **options: Any) -> int:
    """Write a bag or a checksum list for another system."""
    place = common.limited(location, options.pop("bwlimit"))
    options["internal_notes"] = not options.pop("no_internal_notes")
    with progress_bar() as progress:
        result = sirf_core.export(place, names, progress=progress, **options)
    if "-" in (options["mhl"], options["checksums"]):
        return common.conclude(result, False)
    counts = sirf_core.Counts(result.files, result.folders, result.links)
    return common.conclude(result, as_json, f"exported {counts}")
