"""``sirf storlet``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from sirf_core.cli.output import json_option, say_json, say_table, tell

if TYPE_CHECKING:
    from sirf_swift.storlet import Status


@click.group()
def storlet() -> None:
    """Manage the storlet that checks fixity inside Swift."""


@storlet.command()
@click.argument("location", metavar="LOC")
@json_option
def deploy(location: str, as_json: bool) -> int:
    """Install or update the storlet.

    This enables storlets for LOC's whole account, and ends by proving that the storlet runs.
    """
    from sirf_swift.storlet import deploy

    return _report(deploy(location), as_json)


@storlet.command()
@click.argument("location", metavar="LOC")
@json_option
def status(location: str, as_json: bool) -> int:
    """Prove that the storlet runs, or say why not.

    This changes nothing, and exits with 3 if it does not run.
    """
    from sirf_swift.storlet import status

    return _report(status(location), as_json)


def _report(found: Status, as_json: bool) -> int:
    if as_json:
        say_json(found)
    elif found.runs:
        tell("The fixity storlet runs: it has just hashed a known object correctly.")
        code = "up to date" if found.current else "not this release's; run sirf storlet deploy"
        say_table(
            [
                ("Agent", found.agent or ""),
                ("Code", code),
                ("Runs on", f"the {found.runs_on}"),
                ("Algorithms", ", ".join(found.algorithms)),
            ]
        )
    else:
        tell(f"The fixity storlet does not run: {found.reason}")
    return 0 if found.runs else 3
