"""The command group, and the one place where errors become messages and exit codes."""

from __future__ import annotations

import io
import logging
import os
import signal
import sys
import time
from importlib import import_module

import click
from click.exceptions import NoArgsIsHelpError

from sirf_core._version import __version__
from sirf_core.cli import layout
from sirf_core.cli.output import warn
from sirf_core.cli.plugged_in import load_command
from sirf_core.cli.quiet import shows_warning
from sirf_core.cli.repeats import refuse_repeats
from sirf_core.cli.suggestions import require_known
from sirf_core.errors import SirfError, from_os_error
from sirf_core.plugins import plugins

_BUILT_IN = {
    "storing": ("init", "add", "copy", "catalog"),
    "retrieving": ("ls", "info", "get", "cat", "mount"),
    "exporting": ("export",),
    "checking": ("verify", "repair", "recover", "diff", "gc", "validate"),
    "parity": ("parity",),
    "history": ("log",),
    "keeping": ("retain", "hold", "rm", "reinstate", "finalize", "destroy"),
    "finding": ("track", "untrack", "find", "status"),
    "evidence": ("evidence",),
    "tending": ("tend",),
    "completion": ("completion",),
    "manual": ("man",),
}
_MODULE_OF = {name: module for module, names in _BUILT_IN.items() for name in names}


class _Commands(click.Group):
    """Imports a command only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_MODULE_OF, *sorted(plugins("sirf.commands").keys() - _MODULE_OF.keys())]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None = None
        if cmd_name in _MODULE_OF:
            command = getattr(import_module(f"sirf_core.cli.{_MODULE_OF[cmd_name]}"), cmd_name)
        elif point := plugins("sirf.commands").get(cmd_name):
            command = load_command(point)
        if command:
            _keep_summaries_whole(command)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not ctx.resilient_parsing:
            require_known(self, args, ctx)
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            refuse_repeats(command, rest, ctx)
        return name, command, rest


def _keep_summaries_whole(command: click.Command) -> None:
    """In a list of commands, click cuts off a summary that it derives, and wraps a given one."""
    command.short_help = command.get_short_help_str(1000)
    for inner in command.commands.values() if isinstance(command, click.Group) else ():
        _keep_summaries_whole(inner)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sirf")
def sirf() -> None:
    """Keep SIRF preservation containers on tape, in clouds and in folders.

    \b
    A location (LOC) is one of:
      PATH                    a folder, or an existing LTFS mount or image
      ltfs:PATH               a mounted tape
      ltfs-image:PATH         a tape image
      swift://CONTAINER       OpenStack Swift
      cdmi+https://HOST/PATH  a CDMI server
      s3://BUCKET/PREFIX      S3
      @NAME                   a configured location, or a tracked label

    \b
    Exit codes: 0 all is well; 1 findings; 2 wrong usage or refused;
    3 unreachable or not checked; 4 work remains for another medium.

    For more about a command, run sirf COMMAND --help or sirf man COMMAND.
    """


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if shows_warning(message := record.getMessage()):
            warn(message)


def _show(error: click.ClickException) -> None:
    if (width := layout.terminal_width(sys.stderr)) is None or type(error) is NoArgsIsHelpError:
        error.show()
        return
    error.show(text := io.StringIO())
    for line in text.getvalue().splitlines():
        sys.stderr.write("\n".join(layout.wrapped(line, width)) + "\n")


def _interrupt(*_: object) -> None:
    """Wind down, and end at once if asked again: a kill loses nothing that was committed."""
    asked_at = time.monotonic()

    def again(*_: object) -> None:
        if time.monotonic() > asked_at + 1:  # or else it is the same signal, sent to the group too
            os._exit(130)

    def explain(*_: object) -> None:
        os.write(2, b"sirf: committing what is done; Ctrl-C again ends at once, which is safe\n")

    signal.signal(signal.SIGALRM, explain)
    signal.alarm(3)
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is _interrupt:
            signal.signal(number, again)
    if retry := sys.modules.get("sirf_core.store.retry"):  # or else nothing is being tried
        retry.interrupted.set()
    raise KeyboardInterrupt


def run() -> None:
    """Run the command line and exit. A command exits with the number it returns."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger("sirf").addHandler(_ToStandardError(logging.WARNING))
    # Libraries log requests, which may hold secrets, to the handler of last resort.
    logging.getLogger().addHandler(logging.NullHandler())
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    try:
        code = sirf.main(prog_name="sirf", standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        _show(error)
        code = 2
    except (click.Abort, KeyboardInterrupt):
        warn("interrupted; what was committed is safe, and the same command finishes the job")
        code = 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 128 + signal.SIGPIPE
    except (SirfError, OSError) as error:
        if isinstance(error, OSError):
            error = from_os_error(error, str(error.filename or "input or output"))
        warn(str(error))
        code = error.exit_code
    signal.alarm(0)
    sys.exit(code or 0)
