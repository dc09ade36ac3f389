"""The ``sirf users`` and ``sirf serve`` commands."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import click

from sirf_core.cli.output import json_option, say_json, say_table, tell
from sirf_core.cli.plugged_in import load_command
from sirf_core.errors import Refused
from sirf_core.plugins import plugins
from sirf_core.units import count

if TYPE_CHECKING:
    from sirf_service.users import User

F = TypeVar("F", bound=Callable[..., object])

_PATH = click.Path(readable=False)
_file_argument = click.argument("file", type=_PATH)


class _Services(click.Group):
    """Imports a service only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(plugins("sirf.services"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if not (point := plugins("sirf.services").get(cmd_name)):
            return None
        command = load_command(point)
        command.short_help = command.get_short_help_str(1000)  # or else click cuts it off
        return command


@click.group(cls=_Services)
def serve() -> None:
    """Offer a container to other programs over the network."""


@click.group()
def users() -> None:
    """Keep the accounts of the services."""


def _account_options(command: F) -> F:
    for option in (
        json_option,
        click.option(
            "--sip-cert",
            multiple=True,
            type=_PATH,
            metavar="FILE",
            help="A certificate with which the user signs packages.",
        ),
        click.option(
            "--ssh-key", multiple=True, type=_PATH, metavar="FILE", help="A public key for SFTP."
        ),
        click.option("--contract", multiple=True, metavar="ID", help="A contract of the user."),
        click.option(
            "--password-stdin",
            is_flag=True,
            help="The password is the first line of standard input.",
        ),
        click.argument("name"),
        _file_argument,
    ):
        command = option(command)
    return command


@users.command()
@_account_options
def add(
    file: str,
    name: str,
    password_stdin: bool,
    contract: tuple[str, ...],
    ssh_key: tuple[str, ...],
    sip_cert: tuple[str, ...],
    as_json: bool,
) -> None:
    """Add an account to a users file.

    FILE is created if there is none, and only its owner can read it. Without --password-stdin,
    the password is asked for on the terminal. --contract, --ssh-key and --sip-cert may be repeated.
    """
    from sirf_service.users import add_user

    password = _first_line() if password_stdin else _asked()
    user = add_user(file, name, password, contracts=contract, ssh_keys=ssh_key, sip_certs=sip_cert)
    _conclude("added", user, as_json)


@users.command()
@_account_options
@click.option("--password", "ask", is_flag=True, help="Ask for a new password on the terminal.")
@click.option(
    "--clear",
    multiple=True,
    type=click.Choice(["contracts", "ssh-keys", "sip-certs"]),
    metavar="KIND",
    help="Remove all contracts, ssh-keys or sip-certs.",
)
def change(
    file: str,
    name: str,
    password_stdin: bool,
    contract: tuple[str, ...],
    ssh_key: tuple[str, ...],
    sip_cert: tuple[str, ...],
    as_json: bool,
    ask: bool,
    clear: tuple[str, ...],
) -> None:
    """Change an account's password, contracts, keys or certificates.

    What you give replaces all that the account had of that kind, and the rest stays. A running
    service follows the change from its next request.
    """
    from sirf_service.users import change_user

    user = change_user(
        file,
        name,
        password=_first_line() if password_stdin else _asked() if ask else None,
        contracts=contract if contract or "contracts" in clear else None,
        ssh_keys=ssh_key if ssh_key or "ssh-keys" in clear else None,
        sip_certs=sip_cert if sip_cert or "sip-certs" in clear else None,
    )
    _conclude("changed", user, as_json)


@users.command()
@_file_argument
@click.argument("name")
def remove(file: str, name: str) -> None:
    """Remove an account.

    What the user stored stays in the container, and belongs to any later account of that name.
    """
    from sirf_service.users import remove_user

    remove_user(file, name)
    tell(f"removed user {name}")


@users.command("list")
@_file_argument
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each account.")
def list_(file: str, as_json: bool) -> None:
    """List the accounts, without their passwords."""
    from sirf_service.users import list_users

    found = list_users(file)
    if as_json:
        for user in found:
            say_json(_public(user))
    else:
        say_table(
            (
                user.name,
                count(len(user.ssh_keys), "SSH key"),
                count(len(user.sip_certs), "certificate"),
                ", ".join(user.contracts) or "no contract",
            )
            for user in found
        )


def _first_line() -> str:
    line = sys.stdin.buffer.readline(1 << 16) if sys.stdin else b""
    return line.decode(errors="surrogateescape").removesuffix("\n").removesuffix("\r")


def _asked() -> str:
    if not (sys.stdin and sys.stdin.isatty()):
        raise Refused("there is no terminal on which to ask for a password; use --password-stdin")
    return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))


def _public(user: User) -> dict[str, object]:
    return {key: getattr(user, key) for key in ("name", "contracts", "ssh_keys", "sip_certs")}


def _conclude(verb: str, user: User, as_json: bool) -> None:
    if as_json:
        say_json(_public(user))
    else:
        tell(f"{verb} user {user.name}")
