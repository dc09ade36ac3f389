"""Manual pages, made from the commands themselves so that the two cannot differ."""

from __future__ import annotations

import inspect
import os
import re
import time
from collections.abc import Iterable, Iterator

import click

from sirf_core._version import __version__

EXIT_CODES = {
    "0": "All is well, and whatever was written is durable.",
    "1": "There are findings: something is damaged or missing, or some inputs failed.",
    "2": "The usage was wrong, the request was refused, or a container or name is unknown.",
    "3": "The store could not be reached, or something was not checked.",
    "4": "Work remains for another medium: this one is full, or the rest is on other tapes.",
    "130": "The command was interrupted. What was committed stays, and the same command "
    "finishes the job.",
}
ENVIRONMENT = {
    "SIRF_AGENT": "Who the log says is acting. The default is your login and host.",
    "SIRF_CONFIG": "The configuration file. The default is ~/.config/sirf-storage/config.toml.",
    "SIRF_HOME": "The folder of the finding aid. The default is ~/.local/share/sirf-storage.",
    "SIRF_IDENTITY": "The file that holds your private keys, for encrypted containers.",
    "SIRF_CACHE_SIZE": "The room for the indexes of large containers, or 0 for none. The default "
    "is 2G.",
    "SIRF_CHECKPOINT": "The seconds between the commits of a long job. The default is 60, or 900 "
    "on tape.",
    "SIRF_TIMEOUT": "The seconds that a server may be silent, or a tape may take to write its "
    "index. The default is 60, or 1800 on tape.",
    "SIRF_RETRIES": "How many more times to try after a temporary failure. The default is 6.",
    "TMPDIR": "The folder for scratch files.",
    "OS_*, ST_*": "The login for Swift, as for the swift command.",
    "AWS_*": "The login, region and endpoint for S3, as for the aws command.",
    "CDMI_*": "The login for a CDMI server: CDMI_USER and CDMI_PASSWORD, or CDMI_TOKEN.",
}
# Typesetting would turn these into dashes and curly marks, which a shell does not take.
_LITERAL = {"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq", "`": r"\(ga", "~": r"\(ti"}


def contexts(context: click.Context) -> Iterator[click.Context]:
    """Yield a command's context, and that of each command beneath it that is not hidden."""
    yield context
    for inner in _beneath(context):
        yield from contexts(inner)


def _beneath(context: click.Context) -> Iterator[click.Context]:
    group = context.command
    if isinstance(group, click.Group):
        for name in group.list_commands(context):
            if (command := group.get_command(context, name)) and not command.hidden:
                yield click.Context(command, context, name, **command.context_settings)


def page_name(context: click.Context) -> str:
    return f"{page_name(context.parent)}-{context.info_name}" if context.parent else "sirf"


def page(context: click.Context) -> str:
    """Return a command's page, in ASCII. ``SOURCE_DATE_EPOCH`` sets its date."""
    return "".join(f"{line}\n" for line in _lines(context))


def _lines(context: click.Context) -> Iterator[str]:
    command, name = context.command, page_name(context)
    epoch = os.environ.get("SOURCE_DATE_EPOCH", "")
    date = time.strftime("%Y-%m-%d", time.gmtime(int(epoch) if epoch.isdecimal() else None))
    yield f'.TH "{_text(name.upper())}" 1 {date} "sirf\\-storage {__version__}" "sirf manual"'
    yield from (".nh", ".ad l", ".SH NAME")
    summary = _summary(command).removesuffix(".")
    if summary[1:2].islower():
        summary = summary[0].lower() + summary[1:]
    yield f"{_text(name)} \\- {_text(summary)}"
    yield from (".SH SYNOPSIS", f"\\fB{_text(context.command_path)}\\fR")
    yield _text(" ".join(filter(None, command.collect_usage_pieces(context))))
    yield ".SH DESCRIPTION"
    yield from _paragraphs(f"{command.help or summary}".partition("\f")[0])
    yield from _paragraphs(command.epilog or "")
    options = (p for p in command.get_params(context) if isinstance(p, click.Option))
    yield from _list("OPTIONS", filter(None, (p.get_help_record(context) for p in options)))
    inner = list(_beneath(context))
    yield from _list("COMMANDS", ((f"{page_name(c)}(1)", _summary(c.command)) for c in inner))
    yield from _list("EXIT STATUS", EXIT_CODES.items())
    yield from _list("ENVIRONMENT", ENVIRONMENT.items())
    yield ".SH SEE ALSO"
    above = context.parent
    while above:
        yield f".BR {_text(page_name(above))} (1){',' if above.parent else '.'}"
        above = above.parent
    yield "The whole manual is in the docs folder of the sirf\\-storage source."


def _summary(command: click.Command) -> str:
    return command.get_short_help_str(1000)


def _paragraphs(text: str) -> Iterator[str]:
    for paragraph in filter(None, inspect.cleandoc(text).split("\n\n")):
        first, *rest = paragraph.strip("\n").split("\n")
        yield ".PP"
        if first.strip() == "\b":  # which is how click marks lines that must stay as they are
            yield from (".nf", *map(_text, rest), ".fi")
        else:
            yield _text(" ".join(paragraph.split()))


def _list(heading: str, items: Iterable[tuple[str, str]]) -> Iterator[str]:
    for number, (term, meaning) in enumerate(items):
        if not number:
            yield f".SH {heading}"
        yield from (".TP", f"\\fB{_text(term)}\\fR", _text(" ".join(meaning.split())) or r"\&")


def _text(text: str) -> str:
    text = re.sub(r"[-\\'\"`~]|[^ -~]", _escape, text)
    return f"\\&{text}" if text.startswith(".") else text


def _escape(match: re.Match[str]) -> str:
    character = match[0]
    return _LITERAL.get(character) or (" " if character < "\xa0" else f"\\[u{ord(character):04X}]")
