"""Commands that check containers and mend them."""

from __future__ import annotations

from typing import Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import json_option, say, say_json, say_table, tell
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.cli.quiet import quiet_option
from sirf_core.units import count, format_size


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
@click.option("--itemize", is_flag=True, help="List every file and how it was checked.")
@common.report_option
@common.restore_options
@common.jobs_option
@common.bwlimit_option
@common.scheduler_option
@quiet_option
@json_option
def verify(
    location: str, names: tuple[str, ...], scheduler: str | None, as_json: bool, **options: Any
) -> int:
    """Check that every stored file still has its bytes.

    It reads each version, or only those of each NAME, and compares its digest with the catalog.
    Without names it also checks the catalog against the commit records.
    """
    from sirf_core.budget import doubt_about

    place = common.limited(location, options.pop("bwlimit"))
    with progress_bar() as progress, common.cluster(scheduler) as executor:
        result = sirf_core.verify(place, names, executor=executor, progress=progress, **options)
    if doubt := doubt_about(options["budget"] or ""):
        result.notes.append(doubt)
    for item in () if as_json else result.objects or ():
        say(f"{item.status:9} {item.method or '':7} {item.name}")
    methods = ", ".join(
        f"{number:,} by {name}" for name, number in result.methods.items() if number
    )
    what = "encrypted object" if result.ciphertext else "file"
    summary = (
        f"{count(result.ok, what)} ok, {result.damaged:,} damaged, {result.missing:,} missing, "
        f"{result.unchecked:,} not checked"
    )
    if result.deferred:
        summary += f", {result.deferred:,} left to later runs"
    summary += f" ({methods or 'no files'}; {format_size(result.bytes_transferred)} transferred)"
    if result.within_reach or result.beyond_reach:
        summary += f"; parity can mend {result.within_reach:,} of them"
    if result.digests_added:
        summary += f"; {count(result.digests_added, 'file')} gained a digest"
    return common.conclude(result, as_json, summary, on_stdout=True)


@click.command()
@common.location_argument
@click.argument("more", metavar="", nargs=-1, type=common.LOCATION)
@click.option(
    "--from",
    "sources",
    multiple=True,
    type=common.LOCATION,
    metavar="LOC...",
    help="Other copies, best first. By default, those that are configured or tracked.",
)
@click.option("--known", is_flag=True, help="Mend only damage that was found earlier.")
@common.dry_run_option
@common.restore_options
@common.jobs_option
@common.bwlimit_option
@quiet_option
@json_option
def repair(
    location: str, sources: tuple[str, ...], more: tuple[str, ...], as_json: bool, **options: Any
) -> int:
    """Replace damaged and missing objects from parity and other copies."""
    rate = options.pop("bwlimit")
    place, *others = (common.limited(each, rate) for each in (location, *sources, *more))
    with progress_bar() as progress:
        result = sirf_core.repair(place, others, progress=progress, **options)
    verb = "would repair" if result.dry_run else "repaired"
    for item in () if as_json else result.repaired:
        head = f"{verb}: {item.name}:"
        tell(f"{head} {item.was}, from {item.source}", head, item.source)
    mended, left = len(result.repaired), len(result.findings)
    what = "encrypted object" if result.ciphertext else "file"
    summary = f"{count(result.ok, what)} ok; {verb} {mended:,}; {left:,} left"
    return common.conclude(result, as_json, summary, on_stdout=True)


@click.command()
@common.location_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--adopt", is_flag=True, help="Enter leftovers of interrupted runs too.")
@click.option("--write-off", is_flag=True, help="Accept the loss of own objects, and of each NAME.")
@common.dry_run_option
@json_option
def recover(location: str, names: tuple[str, ...], as_json: bool, **options: bool) -> int:
    """Rebuild a lost or damaged catalog and magic object."""
    result = sirf_core.recover(location, names, **options)
    rebuilt, wrote = ("would rebuild", "would write") if result.dry_run else ("rebuilt", "wrote")
    lines = [f"{'plan' if result.dry_run else 'done'}: {step}" for step in result.steps]
    if result.magic_rebuilt:
        lines.append(f"{rebuilt} the magic object")
    if result.catalog_rebuilt:
        lines.append(
            f"{rebuilt} the catalog: {count(result.from_records, 'version')} from "
            f"records, {result.from_catalog:,} from the old catalog, "
            f"{result.from_objects:,} from stored objects"
        )
    if result.written_off:
        lines.append(f"{wrote} off {count(result.written_off, 'object')}")
    lines = lines or ["the catalog and magic object are sound; nothing was changed"]
    return common.conclude(result, as_json, *lines, on_stdout=True)


@click.command()
@click.argument("a", metavar="LOC", type=common.LOCATION)
@click.argument("b", metavar="LOC|PATH", type=common.LOCATION)
@click.option("--source", is_flag=True, help="PATH is a source, even if it is a container.")
@click.option("--name", help="The name that PATH was added under.")
@common.exclude_options
@click.option("--follow-links", is_flag=True, help="Compare what links lead to.")
@common.jobs_option
@json_option
def diff(a: str, b: str, source: bool, as_json: bool, **options: Any) -> int:
    """Compare two copies, or a source with what is stored.

    Against a source it exits with 0 only if all of that is stored and good.
    """
    from sirf_core.operations.diff import is_container

    given = any(value for name, value in options.items() if name != "jobs")
    if not (source or given) and is_container(b):
        result = sirf_core.diff(a, b)
        summary = f"{result.same_by_kind} the same; {count(len(result.findings), 'difference')}"
        caveat = "these are two containers, so only their catalogs were read; see sirf verify"
        return common.conclude(result, as_json, summary, caveat, on_stdout=True)
    with progress_bar() as progress:
        result = sirf_core.diff_source(a, b, progress=progress, **options)
    summary = f"{count(result.same, 'file')} stored and good"
    if result.findings:
        summary += f", but {count(len(result.findings), 'finding')}: keep {b}"
    else:
        summary += f": that is all of {b}"
    return common.conclude(result, as_json, summary, on_stdout=True)


@click.command()
@common.location_argument
@click.option("--delete", is_flag=True, help="Remove them, not only list them.")
@click.option("--grace", default="1d", metavar="TIME", help="Spare what is newer (default 1d).")
@common.dry_run_option
@common.restore_options
@json_option
def gc(location: str, delete: bool, dry_run: bool, as_json: bool, **options: Any) -> int:
    """List or remove the leftovers of interrupted runs."""
    result = sirf_core.gc(location, delete=delete, dry_run=dry_run, **options)
    if not as_json:
        say_table(
            (item.status, format_size(item.size), item.key, item.detail)
            for item in result.leftovers
        )
    status = "removed" if delete and not dry_run else "removable"
    sizes = [item.size for item in result.leftovers if item.status == status]
    summary = f"{count(len(sizes), 'leftover')} {status} ({format_size(sum(sizes))})"
    return common.conclude(result, as_json, summary)


@click.command()
@common.location_argument
@json_option
def validate(location: str, as_json: bool) -> int:
    """Check any SIRF container or catalog against the standard."""
    result = sirf_core.validate(location)
    if as_json:
        say_json(result)
        return result.exit_code
    for item in result.findings:
        assert isinstance(item, sirf_core.Violation)
        tell(
            f"{item.status} {item.code} (clause {item.clause}): {item.name}: {item.detail}",
            item.name,
        )
    totals = ((result.objects, "object"), (result.errors, "error"), (result.warnings, "warning"))
    tell(", ".join(count(*total) for total in totals) + "; sirf verify checks the bytes")
    return result.exit_code
