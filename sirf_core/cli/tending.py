"""``sirf tend``."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.finding import say_collection
from sirf_core.cli.output import json_option, say, say_json, tell, warn
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.cli.quiet import is_quiet, quiet_option
from sirf_core.errors import Refused

if TYPE_CHECKING:
    from sirf_core.tending.outcome import Step, Trouble

_OF_A_KIND = 20


@click.command()
@click.argument("collections", metavar="[COLLECTION]...", nargs=-1)
@common.dry_run_option
@click.option(
    "--print-timer",
    metavar="[systemd|cron]",
    is_flag=False,
    flag_value="systemd",
    help="Only print what runs it every night.",
)
@click.option("--test-notify", is_flag=True, help="Only send a trial notification.")
@quiet_option
@json_option
def tend(
    collections: tuple[str, ...],
    dry_run: bool,
    print_timer: str | None,
    test_notify: bool,
    as_json: bool,
) -> int:
    """Copy, check and repair every configured collection.

    It never removes anything. The configuration is the file that SIRF_CONFIG names, or else
    ~/.config/sirf-storage/config.toml. This is a small one:

    \b
      [locations]
      box = "/srv/archive/box"
      cloud = "swift://deeds"
    \b
      [collections.deeds]
      source = "box"
      copies = ["cloud"]
      budget = "10%"
    """
    if (print_timer or test_notify) and sum(map(bool, (dry_run, print_timer, test_notify))) > 1:
        raise click.UsageError("give only one of --dry-run, --print-timer and --test-notify")
    if print_timer and print_timer not in ("systemd", "cron"):  # it is the first collection
        print_timer, collections = "systemd", (print_timer, *collections)
    if print_timer:
        return _print_timer(print_timer, collections)
    if test_notify:
        return _test_notify()
    is_chatty = not (as_json or is_quiet())
    with progress_bar() as progress:

        def show(step: Step) -> None:
            if progress:
                progress.clear()
            if is_chatty:
                tell(str(step))

        result = sirf_core.tend(collections, dry_run=dry_run, on_step=show, progress=progress)
    if as_json:
        say_json(result)
        return result.exit_code
    for collection in result.collections if is_chatty else ():
        say()
        say_collection(collection)
    if is_chatty and result.steps:
        say()
    _say_trouble([*result.incidents, *result.findings])
    for note in result.notes if is_chatty else ():
        warn(f"note: {note}")
    if is_chatty or result.findings or result.incidents:
        tell("this is only the plan; nothing was changed" if dry_run else result.verdict)
        if result.report:
            say(f"report: {result.report}")
    return result.exit_code


def _say_trouble(found: list[Trouble]) -> None:
    kinds: dict[object, list[Trouble]] = {}
    for trouble in found:
        kinds.setdefault((trouble.collection, trouble.location, trouble.status), []).append(trouble)
    for some in kinds.values():
        for trouble in some[:_OF_A_KIND]:
            tell(str(trouble), trouble.head)
        if more := some[_OF_A_KIND:]:
            tell(f"and {len(more):,} more like these, which --json lists")


def _print_timer(kind: str, collections: tuple[str, ...]) -> int:
    from sirf_core.config.reading import read_config
    from sirf_core.tending.run import chosen
    from sirf_core.tending.timers import timer

    config = read_config()
    chosen(config, collections)
    sys.stdout.write(timer(kind, os.path.abspath(sys.argv[0]), collections, config))
    return 0


def _test_notify() -> int:
    from sirf_core.config.reading import read_config
    from sirf_core.tending.notifying import Channels, Message

    config = read_config()
    channels = Channels(config.tend)
    if not channels.are_wanted:
        raise Refused(f"{config.path} has neither tend.notify nor tend.notify_command")
    message = Message("sirf tend: a trial", "Notifications reach you. Nothing is wrong.\n")
    reached, failures = channels.send(message)
    for key in reached:
        say(f"sent: {key}")
    _say_trouble([*channels.broken, *failures])
    return 1 if channels.broken or failures else 0
