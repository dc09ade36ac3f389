"""Commands that look into containers and take things out."""

from __future__ import annotations

import sys
from typing import Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import is_narrow, json_option, say, say_json, say_table
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.errors import Refused
from sirf_core.units import count, format_size


@click.command()
@common.location_argument
@click.argument("patterns", metavar="[PATTERN]...", nargs=-1)
@click.option("--versions", is_flag=True, help="Every version, not only the latest.")
@click.option("--all", "own", is_flag=True, help="The container's own objects too.")
@click.option("--removed", is_flag=True, help="Tombstones too.")
@common.as_of_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV for a spreadsheet.")
@json_option
def ls(
    location: str, patterns: tuple[str, ...], as_csv: bool, as_json: bool, **options: Any
) -> None:
    """List what a container holds."""
    from sirf_core.model import times
    from sirf_core.reports import listings

    if as_csv and as_json:
        raise Refused("choose one of --csv and --json")
    entries = sirf_core.ls(location, patterns, **options)
    if as_csv:
        listings.write_csv(entries, sys.stdout.buffer)
        return
    narrow = is_narrow()
    for entry in entries:
        if as_json:
            say_json(listings.as_row(entry))
            continue
        size = (
            entry.kind if entry.kind != "file" else "" if entry.size is None else f"{entry.size:,}"
        )
        when = entry.created if entry.mtime_ns is None else times.from_nanoseconds(entry.mtime_ns)
        name = entry.name + {"folder": "/", "link": f" -> {entry.target}"}.get(entry.kind, "")
        if entry.removed:
            name += "  (removed)"
        elif entry.condition:
            name += f"  ({entry.condition})"
        elif entry.has_left:
            name += "  (left the source)"
        if narrow:
            size = (
                format_size(entry.size) if entry.kind == "file" and entry.size is not None else size
            )
            say(f"{size:>10}  {when or '':10.10}  v{entry.version:<2} {name}")
        else:
            say(f"{size:>15}  {when or '':20}  v{entry.version:<3} {name}")


@click.command()
@common.location_argument
@json_option
def info(location: str, as_json: bool) -> int:
    """Describe a container."""
    found = sirf_core.info(location)
    rows = {
        "Location": found.location,
        "Identifier": found.identifier,
        "Collection": found.collection,
        "Place in set": found.span_number,
        "State": found.state,
        "Specification": found.specification,
        "Format": f"sirf-storage {found.format}" if found.format else "written by other software",
        "Encrypted to": ", ".join(found.recipients),
        "Medium": f"{found.medium} {found.label or ''}",
        "Free": found.free_bytes and format_size(found.free_bytes),
        "Latest versions": str(sirf_core.Counts(found.files, found.folders, found.links)),
        "All versions": f"{count(found.versions, 'file')} ({format_size(found.bytes)})",
        "Composites": found.composites,
        "Packs": found.packs,
        "Parity": found.parity and f"{found.parity:g}% ({format_size(found.parity_bytes)})",
        "Removed": found.removed_by_kind,
        "Known damage": found.damaged and count(found.damaged, "object"),
        "Written off": found.written_off and count(found.written_off, "object"),
        "Commits": found.commits,
        "Catalog": found.catalog_behind
        and f"{count(found.catalog_behind, 'commit')} behind; sirf catalog brings it up to date",
        "Oldest check": found.oldest_check,
    }
    if not as_json:
        say_table((label, str(value)) for label, value in rows.items() if value)
    return common.conclude(found, as_json)


@click.command()
@common.location_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option(
    "--to", required=True, type=click.Path(file_okay=False), metavar="DIR", help="Where to."
)
@common.version_option
@common.as_of_option
@click.option("--composite", is_flag=True, help="NAME is a bag or composite: just its parts.")
@click.option("--overwrite", is_flag=True, help="Replace files that are in the way.")
@click.option("--keep-damaged", is_flag=True, help="Keep a damaged file as NAME.damaged.")
@common.restore_options
@common.jobs_option
@common.bwlimit_option
@json_option
def get(location: str, names: tuple[str, ...], as_json: bool, **options: Any) -> int:
    """Restore files, checking their digests."""
    place = common.limited(location, options.pop("bwlimit"))
    with progress_bar() as progress:
        result = sirf_core.get(place, names, progress=progress, **options)
    what = common.things(result.files, result.folders, result.links, result.bytes_restored)
    there = f"; {result.already_there_by_kind} already there" if result.already_there else ""
    lines = [f"restored {what}{there}"]
    if result.remaining:
        lines.append(
            f"not complete: {result.remaining:,} more on other tapes; run the same command on each"
        )
    for number, pull in enumerate(result.cartridges):
        lines.append(f"{'then' if number else 'next'}: {common.cartridge(pull)}")
    return common.conclude(result, as_json, *lines)


@click.command()
@common.location_argument
@click.argument("name")
@common.version_option
@common.bwlimit_option
def cat(location: str, name: str, version: int | None, bwlimit: str | None) -> None:
    """Write one file to standard output, checking its digest."""
    for piece in sirf_core.cat(common.limited(location, bwlimit), name, version=version):
        sys.stdout.buffer.write(piece)


@click.command()
@common.location_argument
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False))
@click.option("--foreground", "-f", is_flag=True, help="Stay running until it is unmounted.")
@common.as_of_option
def mount(location: str, folder: str, **options: Any) -> None:
    """Show a container as a read-only folder."""
    sirf_core.mount(location, folder, **options)
