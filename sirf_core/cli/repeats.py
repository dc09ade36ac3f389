"""An option that takes one value, and is given two, must not silently lose the first."""

from __future__ import annotations

from contextlib import suppress
from copy import copy

import click

# They change only how the work is done, so an alias may set one and a person overrule it.
_LAST_COUNTS = {"jobs", "bwlimit", "scheduler"}


def refuse_repeats(command: click.Command, arguments: list[str], parent: click.Context) -> None:
    while isinstance(command, click.Group):
        if not arguments or not (inner := command.get_command(parent, arguments[0])):
            return
        command, arguments = inner, arguments[1:]
    collecting, single = copy(command), []
    collecting.params = list(map(copy, command.params))
    for option in collecting.params:
        if isinstance(option, click.Option) and not (option.is_flag or option.multiple):
            option.multiple = True
            single.append(option)
    given = {}
    with suppress(click.UsageError):  # which the command itself is about to report
        given = collecting.make_parser(click.Context(collecting)).parse_args(list(arguments))[0]
    for option in single:
        values = given.get(option.name or "")
        if isinstance(values, list) and len(set(values)) > 1 and option.name not in _LAST_COUNTS:
            raise click.UsageError(
                f"{option.opts[0]} takes one value, but was given '{values[0]}' and "
                f"'{next(v for v in values if v != values[0])}'"
            )
