"""The ``sirf cdmi`` commands."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from sirf_core.cli.output import json_option, say, say_json, say_table

if TYPE_CHECKING:
    from sirf_cdmi.probe import Report


@click.group()
def cdmi() -> None:
    """Examine CDMI servers."""


@cdmi.command()
@click.argument("url")
@click.option("--read-only", is_flag=True, help="Show what the server offers, and write nothing.")
@json_option
def probe(url: str, read_only: bool, as_json: bool) -> int:
    """Show what a server offers and what it really does.

    URL is a cdmi+https:// location, or the same without "cdmi+". A few small objects are written
    to a scratch container there, or in the nearest container above it, and removed again.
    Exits with 1 if the server cannot keep data safely.
    """
    from sirf_cdmi.probe import probe as run

    report = run(url, write=not read_only)
    if as_json:
        say_json(report)
    else:
        _show(report)
    return 1 if report.usable is False else 0


def _show(report: Report) -> None:
    import textwrap

    offer = report.offer
    rows = [("Location", report.location), ("Root", offer.root), ("CDMI version", offer.version)]
    say_table([*rows, ("Software", offer.software or "not named")])
    groups = {"system": offer.system, "containers": offer.container, "objects": offer.dataobject}
    for title, capabilities in groups.items():
        say()
        say(f"Offers for {title}:")
        offers = filter(None, (_offer(*item) for item in sorted(capabilities.items())))
        for line in textwrap.wrap(
            ", ".join(offers) or "nothing", 78, break_on_hyphens=False, break_long_words=False
        ):
            say(f"  {line}")
    if report.checks:
        say()
        say("Really does:")
        say_table(
            (f"  {c.name}", "yes" if c.passed else "FAILS" if c.essential else "no", c.detail)
            for c in report.checks
        )
        say()
        say(f"This server {'can' if report.usable else 'cannot'} keep a container safely.")


def _offer(name: str, value: object) -> str | None:
    text = "|".join(map(str, value)) if isinstance(value, list) else str(value)
    return {"true": name, "false": None}.get(text.lower(), f"{name}={text}")
