"""The commands that prove when data existed."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.evidence_check import check
from sirf_core.cli.output import json_option
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.cli.quiet import quiet_option
from sirf_core.errors import Refused
from sirf_core.units import count

if TYPE_CHECKING:
    from sirf_core.evidence.outcome import EvidenceResult

_tsa_option = click.option(
    "--tsa", required=True, metavar="URL", help="The time-stamp authority (RFC 3161)."
)


@click.group()
def evidence() -> None:
    """Prove when data existed, with time-stamps."""


evidence.add_command(check)


def _tokens(result: EvidenceResult) -> list[str]:
    return [
        f"{item.time} ({item.digest}) by {item.authority}, valid until {item.expires[:10]}"
        for item in result.time_stamps
    ]


@evidence.command()
@common.location_argument
@_tsa_option
@quiet_option
@json_option
def stamp(location: str, tsa: str, as_json: bool) -> int:
    """Time-stamp every version that has no evidence yet, and the log."""
    with progress_bar() as progress:
        result = sirf_core.stamp(location, tsa=tsa, progress=progress)
    done = f"stamped {count(result.files, 'file')} and the log"
    summary = done if result.time_stamps else "nothing new to stamp"
    return common.conclude(result, as_json, summary, *_tokens(result))


@evidence.command()
@common.location_argument
@_tsa_option
@click.option("--digest", metavar="ALG", help="Read all files again, and hash them with this.")
@common.bwlimit_option
@quiet_option
@json_option
def renew(location: str, tsa: str, digest: str | None, bwlimit: str | None, as_json: bool) -> int:
    """Renew the evidence, before a certificate expires or a digest weakens."""
    place = common.limited(location, bwlimit)
    with progress_bar() as progress:
        result = sirf_core.renew(place, tsa=tsa, digest=digest, progress=progress)
    done = f"renewed {count(result.renewed, 'stamp')}"
    if digest:
        done = f"rehashed {count(result.files, 'file')} and the log"
    summary = done if result.time_stamps else "nothing was renewed"
    return common.conclude(result, as_json, summary, *_tokens(result))


@evidence.command()
@common.location_argument
@click.argument("name")
@click.option(
    "--to",
    required=True,
    type=click.Path(dir_okay=False, allow_dash=True),
    metavar="FILE.ers",
    help="The new file, or - for standard output.",
)
@common.version_option
@json_option
def export(location: str, name: str, to: str, version: int | None, as_json: bool) -> int:
    """Write a file's evidence record (RFC 4998)."""
    if to != "-":
        result = sirf_core.export_evidence(location, name, to=to, version=version)
        return common.conclude(result, as_json, f"wrote {to}", *_tokens(result))
    if as_json:
        raise Refused("--json and --to - would both use standard output; give a file")
    result = sirf_core.export_evidence(location, name, to=sys.stdout.buffer, version=version)
    return common.conclude(result, False)
