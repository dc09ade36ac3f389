"""Commands of the finding aid."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import NumberOption, json_option, say, say_json, say_table, tell, warn
from sirf_core.cli.quiet import is_quiet, quiet_option
from sirf_core.units import count, format_size

if TYPE_CHECKING:
    from sirf_core.aid.search import Holder
    from sirf_core.aid.status import CollectionStatus, CopyStatus, Shortfall

_EXAMPLES = 3


@click.command()
@common.location_argument
@click.option("--label", help="What it is called on the shelf; a tape's serial by default.")
@click.option("--site", help="Where it is kept.")
@click.option("--interval", metavar="TIME", help="Time between checks, such as 90d (default 1y).")
@click.option("--accept", is_flag=True, help="Take a swapped or rolled-back one as it now is.")
@json_option
def track(location: str, as_json: bool, **options: Any) -> int:
    """Enter a container or a plain tape in the finding aid.

    LOC may also be a tape's saved index. From then on, find and status know what it holds.
    """
    result = sirf_core.track(location, **options)
    summary = f"tracking {result.label}: {count(result.objects, 'file')} of {result.collection}"
    return common.conclude(result, as_json, summary)


@click.command()
@click.argument("which", metavar="LOC|LABEL", type=common.LOCATION)
def untrack(which: str) -> None:
    """Take a container out of the finding aid."""
    sirf_core.untrack(which)


@click.command()
@click.argument("query", metavar="QUERY...", nargs=-1, required=True)
@click.option(
    "--by",
    type=click.Choice(["name", "digest", "identifier", "format", "date", "metadata"]),
    help="Search only this field; metadata is extensions and bag-info.",
)
@click.option("--cartridges", is_flag=True, help="List the fewest tapes that hold the files.")
@json_option
def find(query: tuple[str, ...], by: Any, cartridges: bool, as_json: bool) -> int:
    """Search all tracked containers, and say which hold each hit."""
    if cartridges:
        return _say_cartridges(sirf_core.cartridges(query, by=by), as_json)
    hit = None
    for hit in sirf_core.find(query, by=by):
        if as_json:
            say_json(hit)
        else:
            what = format_size(hit.size or 0) if hit.kind == "file" else hit.kind
            head, places = f"{hit.name}  v{hit.version}  {what}", list(map(_where, hit.copies))
            tell(f"{head}  on {', '.join(places)}", head, *places, *(f"on {p}" for p in places))
    if hit is None:
        warn("nothing matches")
    return 0


def _say_cartridges(result: sirf_core.CartridgesResult, as_json: bool) -> int:
    groups = [(common.cartridge(pull), pull.names) for pull in result.cartridges]
    if result.elsewhere:
        groups.append(("on no cartridge, but on a disk or server:", result.elsewhere))
    for heading, names in () if as_json else groups:
        tell(heading)
        for name in names:
            say(f"  {name}")
    summary = f"{count(len(result.cartridges), 'cartridge')} to pull"
    return common.conclude(result, as_json, summary, on_stdout=True)


def _where(holder: Holder) -> str:
    facts = (
        holder.medium,
        holder.site,
        "offline" if holder.online is False else "",
        holder.condition,
    )
    return f"{holder.label} ({', '.join(filter(None, facts))})"


@click.command()
@click.option(
    "--copies", cls=NumberOption, type=click.IntRange(1), metavar="N", help="Copies required."
)
@click.option("--all", "every", is_flag=True, help="List every file that has too few copies.")
@common.report_option
@quiet_option
@json_option
def status(copies: int | None, every: bool, report: str | None, as_json: bool) -> int:
    """Show each collection's copies, checks and shortfalls.

    It answers from the finding aid, and reads no container. It exits with 1 if a file has too few
    verified copies, or if a copy needs attention.
    """
    result = sirf_core.status(copies=copies, report=report)
    for collection in () if as_json else result.collections:
        if is_quiet():
            if every:
                _say_short(collection, result.required_copies, None)
            continue
        say_collection(collection)
        _say_short(collection, result.required_copies, None if every else _EXAMPLES)
        say()
    return common.conclude(result, as_json, on_stdout=True)


def say_collection(collection: CollectionStatus) -> None:
    say(f"{collection.name}: {count(collection.objects, 'file')}, {format_size(collection.bytes)}")
    heading = ("  COPY", "MEDIUM", "SITE", "FILES", "OLDEST CHECK", "STATE")
    say_table([heading, *map(_copy_row, collection.copies)])


def _say_short(collection: CollectionStatus, required: int, most: int | None) -> None:
    """Those with the fewest copies come first."""
    groups: dict[int, list[Shortfall]] = {}
    for item in collection.short:
        groups.setdefault(item.verified_copies, []).append(item)
    for number, items in sorted(groups.items()):
        has = f"  {number} of {count(required, 'copy', 'copies')}"
        shown = items if most is None or len(items) <= most + 1 else items[:most]
        for item in shown:
            say(f"{has}: {item.name} v{item.version}")
        if more := len(items) - len(shown):
            say(f"{has}: {count(more, 'more file')}, which --all lists")


def _copy_row(copy: CopyStatus) -> tuple[str, ...]:
    medium = copy.medium + (f" {copy.span_number} of a set" if copy.span_number else "")
    oldest = (copy.oldest_check or "never")[:10]
    return f"  {copy.label}", medium, copy.site, f"{copy.objects:,}", oldest, copy.summary
