"""The ``log`` command."""

from __future__ import annotations

import sys
from collections import Counter

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import json_option, say, say_json, say_table
from sirf_core.errors import Refused
from sirf_core.units import some_of


@click.command()
@common.location_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--premis", is_flag=True, help="Print PREMIS 3 XML.")
@click.option("--escidoc", is_flag=True, help="Print the eSciDoc version history of one NAME.")
@click.option("--points", is_flag=True, help="Only the times that --as-of can restore.")
@json_option
def log(
    location: str, names: tuple[str, ...], premis: bool, escidoc: bool, points: bool, as_json: bool
) -> int:
    """Show the history of a container, or of a file's versions."""
    if premis and (as_json or points):
        raise Refused("--premis goes with neither --json nor --points")
    if escidoc and (premis or as_json or points):
        raise Refused("--escidoc goes with none of --premis, --json and --points")
    if escidoc and len(names) != 1:
        raise Refused("--escidoc needs the name of one file or composite")
    history = sirf_core.log(location, names, links=premis or (as_json and not points))
    if premis:
        sirf_core.write_premis(history, sys.stdout.buffer)
    elif escidoc:
        sirf_core.write_escidoc(history, sys.stdout.buffer, names[0])
    elif as_json:
        for item in history.points if points else history.events:
            say_json(item)
    elif points:
        _say_points(history)
    else:
        if history.versions:
            rows = [
                (e.name, f"v{e.version}", e.created or "", e.version_id, _remarks(e))
                for e in history.versions
            ]
            say_table([("NAME", "VERSION", "ADDED", "IDENTIFIER", "COMMENT"), *rows])
            say()
        events = [_event_row(event, history.container) for event in history.events]
        say_table([("TIME", "COPY", "EVENT", "OUTCOME", "BY", "DETAIL"), *events])
        if history.points and not names:
            say()
            _say_points(history)
    return common.conclude(history, False)


def _say_points(history: sirf_core.History) -> None:
    seconds = Counter(point.time[:19] for point in history.points)
    rows = []
    for point in history.points:
        doubts = (
            "did not finish" * (not point.finished),
            "absences not noted" * (not point.noted_absences),
        )
        time = point.time if seconds[point.time[:19]] > 1 else point.time[:19] + "Z"
        rows.append((time, some_of(point.names), ", ".join(filter(None, doubts))))
    say_table([("RESTORE WITH --as-of", "ADDED", ""), *rows])


def _remarks(entry: sirf_core.Entry) -> str:
    gone = entry.removed and f"removed by {entry.removed.agent}: {entry.removed.reason}"
    kind = "the composite" if entry.role == "manifest" else None
    moved = entry.moved_from and f"moved from {entry.moved_from}"
    left = "left the source" if entry.has_left else None
    return "; ".join(filter(None, (kind, moved, left, entry.message, gone or entry.protection())))


def _event_row(event: sirf_core.LogEvent, here: str) -> tuple[str, ...]:
    versions = ",".join(f"v{n}" for n in sorted({link.version for link in event.objects}))
    return (
        event.time[:19] + "Z",
        "this" if event.container == here else "…" + event.container[-8:],
        f"{event.type} {versions}".strip(),
        event.outcome,
        event.agents[0].id if event.agents else "",
        event.detail,
    )
