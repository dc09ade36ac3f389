"""What a command that does not exist was probably meant to be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import click

# What other programs call the same thing, which no likeness of spelling would find.
_ALSO_CALLED = {
    "add": ("put", "ingest", "import", "store", "backup"),
    "check": ("verify", "fsck"),
    "copy": ("cp", "sync", "replicate"),
    "extract": ("get", "restore"),
    "find": ("search",),
    "get": ("restore", "extract"),
    "init": ("create", "new"),
    "log": ("history",),
    "ls": ("list", "dir"),
    "man": ("help",),
    "repair": ("fix", "mend"),
    "rm": ("remove", "delete", "del"),
    "verify": ("check", "fsck", "fixity", "scrub"),
}


def require_known(group: click.Group, words: Sequence[str], context: click.Context) -> None:
    """Refuse words that name no command or sub-command, and say which are close."""
    if not words or words[0].startswith("-"):
        return
    command = group.get_command(context, words[0])
    if command is None:
        message = f"No such command '{words[0]}'."
        if close := [f"'{context.command_path} {c}'" for c in _close(group, words[0], context)]:
            message += f" Did you mean {' or '.join(close)}?"
        raise click.UsageError(message, context)
    if isinstance(command, click.Group):
        require_known(command, words[1:], click.Context(command, context, words[0]))


def _close(group: click.Group, word: str, context: click.Context) -> list[str]:
    from difflib import get_close_matches

    word, names = word.lower(), group.list_commands(context)
    meant = [name for name in names if word == name or word in _ALSO_CALLED.get(name, ())]
    return (
        meant
        or list(_within_groups(group, word, context))
        or [name for name in names if len(word) > 1 and name.startswith(word)]
        or get_close_matches(word, names, 2, 0.75)
        or [name for name in names if sorted(name) == sorted(word)]
        or get_close_matches(word, names, 2, 0.65)
    )


def _within_groups(group: click.Group, word: str, context: click.Context) -> Iterator[str]:
    for name in group.list_commands(context):
        inner = group.get_command(context, name)
        if isinstance(inner, click.Group) and word in inner.list_commands(context):
            yield f"{name} {word}"
