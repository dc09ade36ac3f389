"""Arguments and endings that the built-in commands share."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import click

from sirf_core.cli import layout
from sirf_core.cli.output import NumberOption, say, say_json, tell, warn
from sirf_core.cli.quiet import is_quiet, shows_note
from sirf_core.errors import Refused
from sirf_core.text import shown
from sirf_core.units import count, format_size

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from sirf_core.model.counts import Counts
    from sirf_core.results import Named, Pull, Result
    from sirf_core.store import Store

F = TypeVar("F", bound=Callable[..., object])

_SAME_CAUSE = 10

# A Path completes as a file name in the shell, and leaves every other location as it is.
LOCATION = click.Path(readable=False)

location_argument = click.argument("location", metavar="LOC", type=LOCATION)
jobs_option = click.option(
    "--jobs",
    "-j",
    cls=NumberOption,
    type=click.IntRange(1, 256),
    metavar="N",
    help="How many transfers run at once.",
)
version_option = click.option(
    "--version",
    cls=NumberOption,
    type=click.IntRange(1),
    metavar="N",
    help="This version, not the latest.",
)
as_of_option = click.option(
    "--as-of", metavar="TIME", help="The tree as it stood then, such as 2026-03-17, or now."
)
parity_option = click.option(
    "--parity", metavar="SHARE", help="Keep parity, like 5%, so that this copy can mend itself."
)
pack_option = click.option("--pack", is_flag=True, help="Put small files into plain tars.")
encrypt_option = click.option(
    "--encrypt-to",
    multiple=True,
    metavar="RECIPIENT",
    help="Encrypt a new container to this age key.",
)
dry_run_option = click.option("--dry-run", is_flag=True, help="Show the plan and change nothing.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask for confirmation.")
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Do the work on this Dask cluster."
)
report_option = click.option(
    "--report", type=click.Path(dir_okay=False), metavar="FILE", help="Write an HTML report too."
)
bwlimit_option = click.option(
    "--bwlimit", metavar="RATE", help="At most so many bytes a second, such as 10M."
)


def exclude_options(command: F) -> F:
    listed = click.option(
        "--exclude-from", multiple=True, metavar="FILE", help="A file of such patterns, one a line."
    )
    one = click.option(
        "--exclude", multiple=True, metavar="PATTERN", help="Leave out what matches."
    )
    return one(listed(command))


def restore_options(command: F) -> F:
    """The options of commands that may meet objects in cold storage."""
    tiers = click.Choice(["bulk", "standard", "expedited"], case_sensitive=False)
    for option in (
        click.option("--wait", is_flag=True, help="Wait for objects that are being restored."),
        click.option(
            "--restore-days",
            cls=NumberOption,
            type=click.IntRange(1),
            default=7,
            metavar="N",
            help="How long they stay readable (default 7).",
        ),
        click.option(
            "--restore",
            type=tiers,
            metavar="TIER",
            help="Ask for offline objects: bulk, standard or expedited. It may cost money.",
        ),
    ):
        command = option(command)
    return command


def limited(location: str, rate: str | None) -> str | Store:
    """Return a location under ``--bwlimit``, open until the command ends."""
    if rate is None:
        return location
    from sirf_core.store.opening import limit_bandwidth

    return click.get_current_context().with_resource(limit_bandwidth(location, rate))


def conclude(result: Result, as_json: bool, *summary: str, on_stdout: bool = False) -> int:
    """Print a result and return the exit code. ``on_stdout`` is for findings that are the point.

    Under ``--quiet`` there is no summary, and only those notes that tell of trouble.
    """
    if as_json:
        say_json(result)
    report, causes = tell if on_stdout else warn, Counter[str]()
    for finding in () if as_json else result.findings:
        head = f"{finding.status.replace('unchecked', 'not checked')}: {finding.name}:"
        if finding.status != "unchecked":
            report(f"{head} {finding.detail}", head)
            continue
        causes[finding.detail] += 1
        if causes[finding.detail] <= _SAME_CAUSE:
            report(f"{head} {finding.detail}", head)
    for cause, number in causes.items():
        if number > _SAME_CAUSE:
            report(f"not checked: {number - _SAME_CAUSE:,} more, which --json lists: {cause}")
    for line in () if as_json or is_quiet() else summary:
        tell(line)
    for note in filter(shows_note, result.notes):
        warn(f"note: {note}")
    return result.exit_code


def things(files: int, folders: int, links: int, size: int) -> str:
    from sirf_core.model.counts import Counts

    return f"{Counts(files, folders, links)} ({format_size(size)})"


def cartridge(pull: Pull) -> str:
    facts = filter(None, (pull.span_number and f"tape {pull.span_number} of its set", pull.site))
    about = f" ({text})" if (text := ", ".join(map(str, facts))) else ""
    return f"{pull.label}{about}: {count(pull.files, 'file')}, {format_size(pull.bytes)}"


def confirm(question: str) -> bool:
    """Ask on standard error. No answer at all is a refusal that says how to give one."""
    lines = layout.wrapped(f"{shown(question)} [y/N]", layout.terminal_width(sys.stderr))
    sys.stderr.write("\n".join(lines) + " ")
    sys.stderr.flush()
    answer = sys.stdin.readline() if sys.stdin else ""
    if not answer:
        sys.stderr.write("\n")
        raise Refused("no answer came, so nothing was changed; --yes answers the question")
    return answer.strip().lower() in ("y", "yes")


def confirm_on_a_terminal(yes: bool) -> Callable[[str], bool] | None:
    """For a question that scripts, which were never asked it, must not meet."""
    return confirm if not yes and sys.stdin and sys.stdin.isatty() else None


def counted(*parts: tuple[int | Counts | None, str]) -> list[str]:
    """Return ``3 files unchanged`` and the like, where there are any. A number is of files."""
    return [f"{count(n, 'file') if isinstance(n, int) else n} {what}" for n, what in parts if n]


def say_removals(removals: Iterable[Named], dry_run: bool) -> None:
    for item in removals:
        kind = "" if item.kind == "file" else f" ({item.kind})"
        say(f"{'would remove' if dry_run else 'removed'}: {item.name} v{item.version}{kind}")


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
    else:
        from sirf_core.execution.cluster import dask_executor

        with dask_executor(address) as executor:
            yield executor
