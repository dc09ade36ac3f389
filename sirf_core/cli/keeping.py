"""Commands for retention and disposal."""

from __future__ import annotations

from typing import Any

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import NumberOption, json_option
from sirf_core.errors import Refused
from sirf_core.units import count

names_argument = click.argument("names", metavar="NAME...", nargs=-1, required=True)
one_version = click.option(
    "--version", cls=NumberOption, type=click.IntRange(1), metavar="N", help="Only this one."
)


@click.command()
@common.location_argument
@names_argument
@click.option("--until", metavar="DATE", help="Through this day (YYYY-MM-DD), or 'forever'.")
@click.option("--for", "period", metavar="PERIOD", help="From now, such as 10y, 6mo or 90d.")
@click.option("--forever", is_flag=True, help="Without end.")
@click.option("--lock", is_flag=True, help="Have the store enforce it too.")
@one_version
@common.yes_option
@json_option
def retain(location: str, names: tuple[str, ...], as_json: bool, **options: Any) -> int:
    """Block removal until a date. It can only be lengthened."""
    given = list(
        filter(None, (options["until"], options["period"], options["forever"] and "forever"))
    )
    if len(given) != 1:
        raise Refused("give one of --until, --for and --forever")
    confirm = common.confirm_on_a_terminal(options["yes"])
    result = sirf_core.retain(
        location, names, given[0], version=options["version"], lock=options["lock"], confirm=confirm
    )
    return common.conclude(result, as_json, _policy_summary(result, "retained", "locked"))


def _policy_summary(result: sirf_core.PolicyResult, verb: str, of_the_store: str) -> str:
    summary = f"{verb} {result.changed_by_kind}"
    if result.locked:
        summary += f"; the store {of_the_store} {count(result.locked, 'stored object')}"
    return summary


@click.command()
@common.location_argument
@names_argument
@click.option("--id", required=True, help="The hold's name, such as a case number.")
@click.option("--release", is_flag=True, help="Release the hold.")
@click.option("--lock", is_flag=True, help="Place or lift the store's own hold too.")
@click.option("--reason", default="", help="Why, for the log.")
@one_version
@json_option
def hold(
    location: str, names: tuple[str, ...], release: bool, as_json: bool, **options: Any
) -> int:
    """Block removal until the hold is released."""
    result = (sirf_core.release if release else sirf_core.hold)(location, names, **options)
    verbs = ("released", "unlocked") if release else ("held", "locked")
    return common.conclude(result, as_json, _policy_summary(result, *verbs))


@click.command()
@common.location_argument
@names_argument
@click.option("--reason", required=True, help="Why, for the tombstone.")
@one_version
@click.option("--break-composites", is_flag=True, help="Allow removing a part of a bag.")
@common.dry_run_option
@common.yes_option
@json_option
def rm(location: str, names: tuple[str, ...], yes: bool, as_json: bool, **options: Any) -> int:
    """Remove all versions of a name, leaving tombstones."""
    result = sirf_core.rm(location, names, confirm=None if yes else common.confirm, **options)
    if options["dry_run"] and not as_json:
        common.say_removals(result.removals, dry_run=True)
    verb = "would remove" if options["dry_run"] else "removed"
    return common.conclude(result, as_json, f"{verb} {result.changed_by_kind}")


@click.command()
@common.location_argument
@names_argument
@click.option(
    "--from",
    "source",
    required=True,
    type=common.LOCATION,
    metavar="LOC",
    help="A copy that has them.",
)
@click.option("--reason", default="no reason was given", help="Why, for the log.")
@one_version
@json_option
def reinstate(location: str, names: tuple[str, ...], as_json: bool, **options: Any) -> int:
    """Undo a removal, with the bytes from another copy."""
    result = sirf_core.reinstate(location, names, **options)
    return common.conclude(result, as_json, f"reinstated {result.changed_by_kind}")


@click.command()
@common.location_argument
@click.option("--lock", is_flag=True, help="Lock a tape's volume against every program too.")
@common.yes_option
@json_option
def finalize(location: str, lock: bool, yes: bool, as_json: bool) -> int:
    """Close a container, so that nothing can be added."""
    result = sirf_core.finalize(location, lock=lock, confirm=None if yes else common.confirm)
    return common.conclude(result, as_json, f"finalized {location}")


@click.command()
@common.location_argument
@click.option("--reason", default="no reason was given", help="Why, for the tombstones.")
@common.yes_option
@json_option
def destroy(location: str, reason: str, yes: bool, as_json: bool) -> int:
    """Remove everything in a container but its history."""
    result = sirf_core.destroy(location, reason, confirm=None if yes else common.confirm)
    return common.conclude(result, as_json, f"destroyed {result.changed_by_kind}")
