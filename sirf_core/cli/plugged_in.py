"""Commands that plug-ins register."""

from __future__ import annotations

import click

from sirf_core.errors import SirfError
from sirf_core.plugins import Plugin, load


def load_command(plugin: Plugin) -> click.Command:
    """One that cannot load fails only when it is run, and does not take ``--help`` with it."""
    try:
        command: click.Command = load(plugin)
    except SirfError as error:
        return _broken(plugin.name, error)
    return command


def _broken(name: str, error: SirfError) -> click.Command:
    def fail() -> None:
        raise error

    settings = {"ignore_unknown_options": True, "allow_extra_args": True}
    return click.Command(name, settings, fail, help="(cannot be loaded)")
