"""``sirf serve dps``."""

from __future__ import annotations

import shlex
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from sirf_core.cli.output import NumberOption
from sirf_core.errors import Refused, missing_extra
from sirf_core.units import parse_size
from sirf_dps.access import AccessOptions, access_options
from sirf_dps.ingest.rules import Rules
from sirf_service.options import Settings, file_option, parsed_option, serving_options, time_option
from sirf_service.settings import Address

_FOLDER = click.Path(file_okay=False, path_type=Path)


def _words(command: str) -> tuple[str, ...]:
    if not (words := shlex.split(command)):
        raise Refused("the command is empty")
    return tuple(words)


_OPTIONS = (
    click.option(
        "--work", type=_FOLDER, metavar="DIR", required=True, help="For the homes and the keys."
    ),
    click.option("--adopt", metavar="ID", help="Move for good to the copy that has this id."),
    click.option(
        "--lost-aips",
        cls=NumberOption,
        type=click.IntRange(0),
        default=0,
        metavar="N",
        help="With --adopt: go on though it lacks exactly N accepted AIPs.",
    ),
    parsed_option(
        "--sftp",
        "HOST:PORT",
        Address.parse,
        "Where SFTP listens (default 127.0.0.1:2222).",
        default="127.0.0.1:2222",
    ),
    file_option("--sftp-log", "Log SFTP here (default: sftp.log in --work)."),
    click.option("--schemas", type=_FOLDER, metavar="DIR", help="The METS and PREMIS schemas."),
    parsed_option("--virus-check", "COMMAND", _words, "Scans a folder, as clamscan -r does."),
    parsed_option("--format-check", "COMMAND", _words, "Validates the format of one file."),
    parsed_option("--jhove", "COMMAND", _words, "Runs JHOVE, to validate formats."),
    time_option("--check-time", "The time for one run of those (default 6h)."),
    parsed_option(
        "--max-unpacked", "SIZE", parse_size, "The largest SIP, unpacked (default 100GiB)."
    ),
    parsed_option("--max-files", "N", int, "Files and folders in a SIP (default 100000)."),
    parsed_option("--max-mets", "SIZE", parse_size, "The largest mets.xml (default 100MiB)."),
    time_option("--settle-time", "The pause before an upload is taken (default 1s)."),
    time_option("--keep-reports", "How long a report stays in a home (default 20d)."),
    time_option("--keep-rejected", "How long a rejected SIP stays (default 10d)."),
)


def _own_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        option(command)
    return command


@click.command()
@click.argument("location", metavar="LOC")
@_own_options
@access_options
@serving_options
def dps(
    location: str,
    work: Path,
    adopt: str | None,
    lost_aips: int,
    sftp: Address,
    sftp_log: Path | None,
    access: AccessOptions,
    settings: Settings,
    **given: Any,
) -> None:
    """Serve a container by the interfaces of the Finnish Digital Preservation Service.

    SIPs come in by SFTP, and REST is under /api/2.0/. A work folder serves one container,
    which is made at its first start if there is none.
    """
    rules = Rules(**{name: value for name, value in given.items() if value is not None})
    warnings.filterwarnings("ignore", module="asyncssh")  # which are for its makers, not for users
    try:
        from sirf_dps.binding import Move
        from sirf_dps.service import run
    except ImportError as error:
        raise missing_extra("sirf serve dps", "dps") from error

    run(
        location,
        work=work,
        move=Move(adopt, lost_aips),
        sftp=sftp,
        sftp_log=sftp_log,
        rules=rules,
        access=access,
        settings=settings,
    )
