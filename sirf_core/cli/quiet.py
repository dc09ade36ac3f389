"""``--quiet``: which lines are still printed, so that cron sends mail only about trouble."""

from __future__ import annotations

import click

# Most notes tell of no fault. These do, or explain a finding, even where the exit code is 0.
NOTES_OF_TROUBLE = (
    "warning: ",
    "one replica of each is bad",
    "and not mended yet",
    "is not mended yet",
    "mended from parity",
    "got no parity",
    "but this copy is not; see --encrypt-to",
    "could not be recorded",
    "could not be asked for",
    "could not be hashed",
    "so the source may ",
    "may be another folder",
    "has a fork",
    "forked; ",
    "it now holds both",
    "did not know of a reinstatement",
    "lost in the source",
    "may be short",
    "lack a hold or retention",
    "may be of a lost commit",
    "nothing was committed",
    "was passed over",
    "stopped answering",
    "no more blank cartridges",
    "would not fit here",
    "offline; --restore",
    "being restored; ",
)
# Most of what the library logs is a fault. These are not.
ROUTINE_WARNINGS = (
    "waiting for ",
    "reading the bag-info.txt",
    "was upgraded to format",
    "made the bucket",
    "reading in write order",
    "its catalog is offline, so",
    "is stored as its own files",
    "may not set the container's metadata",
)

# Not kept in click's context, which the threads that log cannot see.
_quiet = False


def is_quiet() -> bool:
    return _quiet


def shows_note(note: str) -> bool:
    return not _quiet or any(phrase in note for phrase in NOTES_OF_TROUBLE)


def shows_warning(warning: str) -> bool:
    return not _quiet or not any(phrase in warning for phrase in ROUTINE_WARNINGS)


def _set(quiet: bool) -> None:
    global _quiet
    _quiet = quiet


def _take(context: click.Context, _: click.Parameter, quiet: bool) -> None:
    _set(quiet)
    context.find_root().call_on_close(lambda: _set(False))


quiet_option = click.option(
    "--quiet",
    "-q",
    is_flag=True,
    expose_value=False,
    callback=_take,
    help="Print nothing unless there is trouble.",
)
