"""Commands that put things into containers."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import json_option, say, tell, warn
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.cli.quiet import is_quiet, quiet_option
from sirf_core.errors import Refused
from sirf_core.units import count, format_size

if TYPE_CHECKING:
    from sirf_core import Metadata
    from sirf_core.results import WriteResult


@click.command()
@common.location_argument
@click.option("--name", help="What the collection is called, in every copy.")
@common.encrypt_option
@json_option
def init(location: str, as_json: bool, **options: Any) -> int:
    """Create an empty container."""
    result = sirf_core.init(location, **options)
    lines = [f"container {result.identifier} at {result.location}"]
    return common.conclude(result, as_json, *lines, *_creation(result.created, location))


def _creation(created: bool, location: str, *, dry_run: bool = False) -> list[str]:
    """A mistyped location, or a disk that is not mounted, shows only by this."""
    verb = "would create" if dry_run else "created"
    return [f"{verb} a new container at {location}"] if created else []


def _conclude(result: WriteResult, as_json: bool, parts: list[str], creation: list[str]) -> int:
    for line in creation if is_quiet() and not as_json else ():
        tell(line)
    return common.conclude(result, as_json, "; ".join(parts), *creation)


def _parity(result: WriteResult, dry_run: bool) -> list[str]:
    size = f"{'about ' * dry_run}{format_size(result.parity_bytes)}"
    return [f"{size} of parity"] if result.parity_bytes else []


@click.command()
@common.location_argument
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=common.LOCATION)
@click.option("--name", help="Store the one PATH, or standard input (-), under this name.")
@click.option(
    "--digest",
    "digests",
    multiple=True,
    metavar="ALG,...",
    help="sha256 (default), sha512, sha1, md5, blake2b, xxh64, xxh3, xxh128.",
)
@common.exclude_options
@click.option("--files-from", multiple=True, metavar="FILE", help="Take only these parts of PATH.")
@click.option("--follow-links", is_flag=True, help="Store what links lead to, not the links.")
@click.option("--allow-changing", is_flag=True, help="Keep files that change while being read.")
@click.option("--rehash", is_flag=True, help="Read files even if they look unchanged.")
@common.pack_option
@common.parity_option
@common.encrypt_option
@click.option("--bag", is_flag=True, help="PATH is a BagIt bag: a folder, zip or tar.")
@click.option("--composite", is_flag=True, help="Record the folder as one composite object.")
@click.option(
    "--checksums", multiple=True, type=click.Path(), metavar="FILE", help="Check against this list."
)
@click.option("--checksums-algorithm", metavar="ALG", help="Its algorithm, if it does not say.")
@click.option("--checksums-encoding", metavar="NAME", help="Its code page, such as cp1252.")
@click.option("--identify", is_flag=True, help="Record each file's PRONOM format.")
@click.option("--identifier", multiple=True, metavar="TYPE=VALUE", help="An ARK, DOI or the like.")
@click.option("--related", multiple=True, metavar="ROLE=TARGET", help="A related object or URL.")
@click.option("--extension", multiple=True, metavar="[ORG:]KEY=VALUE", help="Metadata of your own.")
@click.option("--packaging", metavar="FORMAT", help="The packaging format.")
@click.option("--media-type", metavar="TYPE", help="The media type, in place of a guess.")
@click.option("--message", "-m", help="A comment on the new versions.")
@click.option("--retain", metavar="WHEN", help="Retain until a date, for a period, or forever.")
@click.option("--parent", metavar="VERSION_ID", help="Refuse unless this is the latest version.")
@click.option("--defer-catalog", is_flag=True, help="Commit, and leave the catalog for later.")
@common.dry_run_option
@click.option("--verbose", "-v", "itemize", is_flag=True, help="List each change.")
@common.yes_option
@common.jobs_option
@common.bwlimit_option
@quiet_option
@json_option
def add(location: str, paths: tuple[str, ...], yes: bool, as_json: bool, **options: Any) -> int:
    """Store files and folders in a container.

    Each PATH is stored under its last part, so x/photos becomes photos. A file that has changed
    becomes a new version, and nothing is ever removed. The container is created if LOC is absent
    or empty.
    """
    metadata = _metadata(options)
    place = common.limited(location, options.pop("bwlimit"))
    with progress_bar() as progress:
        if "-" in paths:
            name, digests, parity = (options.pop(key) for key in ("name", "digests", "parity"))
            defer_catalog, encrypt_to = options.pop("defer_catalog"), options.pop("encrypt_to")
            if len(paths) > 1 or not name:
                raise Refused("standard input is added alone, and needs --name")
            if other := next((option for option, value in options.items() if value), None):
                other = "verbose" if other == "itemize" else other
                raise Refused(f"--{other.replace('_', '-')} does not apply to standard input")
            result = sirf_core.add_stream(
                place,
                sys.stdin.buffer,
                name,
                digests=digests,
                metadata=metadata,
                parity=parity,
                defer_catalog=defer_catalog,
                encrypt_to=encrypt_to,
                progress=progress,
            )
        else:
            confirm = common.confirm_on_a_terminal(yes)
            result = sirf_core.add(
                place, paths, metadata=metadata, confirm=confirm, progress=progress, **options
            )
    is_listed = not as_json and (options["itemize"] or not is_quiet())
    for change in (is_listed and result.changes) or ():
        name = change.name + "/" * (change.kind == "folder")
        say(f"{change.status}: {f'{change.moved_from} -> ' if change.moved_from else ''}{name}")
    what = common.things(result.files, result.folders, result.links, result.bytes_stored)
    parts = [f"{'would add' if result.dry_run else 'added'} {what}"]
    if result.new_versions:
        parts.append(count(result.new_versions, "new version"))
    parts += common.counted(
        (result.moved, "moved"),
        (result.gone_by_kind, "gone from the source"),
        (result.mended, "to mend" if result.dry_run else "mended"),
        (result.updated_by_kind, "with new metadata"),
        (result.unchanged_by_kind, "unchanged"),
    )
    parts += _parity(result, result.dry_run)
    for name in () if as_json else result.unlisted:
        warn(f"not in the checksum list: {name}", name)
    creation = _creation(result.created, location, dry_run=result.dry_run)
    code = _conclude(result, as_json, parts, creation)
    if result.remaining:
        verb = "would" if result.dry_run else "did"
        warn(f"the medium is full: {count(result.remaining, 'object')} {verb} not fit")
    return code


def _metadata(options: dict[str, Any]) -> Metadata:
    """Take the metadata options out of ``options``."""
    extensions = []
    for key, value in _pairs(options.pop("extension"), "--extension KEY=VALUE"):
        organization, _, key = key.rpartition(":")
        extensions.append(sirf_core.Extension(organization or "local", key, value))
    identifiers = _pairs(options.pop("identifier"), "--identifier TYPE=VALUE")
    relations = _pairs(options.pop("related"), "--related ROLE=TARGET")
    plain = ("packaging", "media_type", "message", "retain", "parent")
    return sirf_core.Metadata(
        identifiers=[sirf_core.Identifier(*pair) for pair in identifiers],
        relations=[sirf_core.Relation(*pair) for pair in relations],
        extensions=extensions,
        **{name: options.pop(name) for name in plain},
    )


def _pairs(texts: tuple[str, ...], form: str) -> list[tuple[str, str]]:
    for text in texts:
        if "=" not in text:
            raise Refused(f"'{text}' has no '='; write {form}")
    return [text.partition("=")[::2] for text in texts]


@click.command()
@click.argument("source", metavar="SRC", type=common.LOCATION)
@click.argument("destination", metavar="DST", type=common.LOCATION)
@common.pack_option
@common.parity_option
@common.encrypt_option
@click.option("--span", is_flag=True, help="Write what fits; go on with the next tape.")
@click.option("--set", "span_set", metavar="NAME", help="Span a further set of tapes.")
@click.option("--removals", is_flag=True, help="Remove from DST what was removed from SRC.")
@click.option("--merge", is_flag=True, help="Join another collection, even where names clash.")
@common.yes_option
@common.dry_run_option
@common.restore_options
@common.jobs_option
@common.bwlimit_option
@common.scheduler_option
@quiet_option
@json_option
def copy(
    source: str, destination: str, scheduler: str | None, yes: bool, as_json: bool, **options: Any
) -> int:
    """Bring DST up to date with SRC, checked and read back.

    DST gets every version and all the history that it lacks, and is created if it is absent or
    empty. SRC is only read. Nothing is removed from DST without --removals.
    """
    rate = options.pop("bwlimit")
    with progress_bar() as progress, common.cluster(scheduler) as executor:
        result = sirf_core.copy(
            common.limited(source, rate),
            common.limited(destination, rate),
            confirm=common.confirm_on_a_terminal(yes),
            executor=executor,
            progress=progress,
            **options,
        )
    dry_run = options["dry_run"]
    verb = "would copy" if dry_run else "copied"
    what = common.things(result.files, result.folders, result.links, result.bytes_stored)
    stamps = f" and {count(result.stamps, 'time-stamp')}" if result.stamps else ""
    parts = [f"{verb} {what}{stamps}"]
    parts += common.counted(
        (result.already_there, "already there"),
        (result.moved, "moved"),
        (result.mended, "to mend" if dry_run else "mended"),
        (result.updated_by_kind, "with new metadata"),
        (result.removed_by_kind, "to remove" if dry_run else "removed"),
    )
    parts += _parity(result, dry_run)
    if result.cartridges:
        parts.append(f"on {', '.join(result.cartridges)}")
    elif result.span_number:
        parts.append(f"tape {result.span_number} of its set")
    if not (as_json or is_quiet()):
        common.say_removals(result.removals, dry_run)
    if result.tapes_needed is not None:
        parts.append(f"{count(result.tapes_needed, 'tape')} needed")
    creation = _creation(result.created, destination, dry_run=dry_run)
    code = _conclude(result, as_json, parts, creation)
    if result.remaining:
        step = "run the same command with the next one" if options["span"] else "see --span"
        warn(f"the medium is full: {count(result.remaining, 'object')} left; {step}")
    return code


@click.command()
@common.location_argument
@json_option
def catalog(location: str, as_json: bool) -> int:
    """Bring a catalog that lags behind its commits up to date."""
    result = sirf_core.update_catalog(location)
    taken = f"the catalog took in {count(result.commits, 'commit')}, and is up to date"
    return common.conclude(
        result, as_json, taken if result.commits else "the catalog is up to date"
    )
