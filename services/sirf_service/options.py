"""The options that every ``sirf serve`` command has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click

from sirf_core.errors import Refused
from sirf_core.units import parse_duration, parse_size
from sirf_service.settings import Address, Limits
from sirf_service.settings import Settings as Settings

R = TypeVar("R")


def parsed_option(
    name: str, metavar: str, parse: Callable[[str], object], text: str, **more: Any
) -> Any:
    def convert(value: str) -> object:
        try:
            return parse(value)
        except Refused as error:
            raise ValueError(error) from error  # which click reports under the option's name

    return click.option(name, type=convert, metavar=metavar, help=text, **more)


def file_option(name: str, text: str, required: bool = False) -> Any:
    path = click.Path(readable=False, path_type=Path)
    return click.option(name, type=path, metavar="FILE", required=required, help=text)


def _ip_address(text: str) -> str:
    from ipaddress import ip_address

    return str(ip_address(text))


def time_option(name: str, text: str) -> Any:
    return parsed_option(name, "TIME", parse_duration, text)


def _number(name: str, text: str) -> Any:
    return click.option(name, type=int, metavar="N", help=text)


_OPTIONS = (
    parsed_option(
        "--listen",
        "HOST:PORT",
        Address.parse,
        "Where to listen (default 127.0.0.1:8080).",
        default="127.0.0.1:8080",
    ),
    file_option("--users", "The accounts, as sirf users wrote them.", required=True),
    file_option("--tls-cert", "Serve HTTPS with this PEM certificate."),
    file_option("--tls-key", "Its private key, if that is a separate file."),
    click.option("--allow-plain-http", is_flag=True, help="Serve other machines without TLS."),
    parsed_option(
        "--trusted-proxy",
        "ADDRESS",
        _ip_address,
        "Believe this proxy's X-Forwarded-For header.",
        multiple=True,
    ),
    file_option("--access-log", "Log each request here; - is standard output."),
    parsed_option("--max-body", "SIZE", parse_size, "The largest request (default 2GiB)."),
    time_option("--header-time", "The time to send the headers (default 10s)."),
    time_option("--body-time", "The time to send the body (default 1h)."),
    time_option("--idle-time", "How long a transfer may stall (default 30s)."),
    _number("--max-connections", "Connections served at once (default 512)."),
    _number("--max-failed-logins", "Failures before a lockout (default 10)."),
    time_option("--lockout-time", "How long a lockout lasts (default 5min)."),
    time_option("--stop-time", "The time to finish on a stop (default 60s)."),
)


def serving_options(command: Callable[..., R]) -> Callable[..., R]:
    """Add the options, and hand the command one keyword argument, ``settings``, in their place.

    The command is not called if the ``service`` extra is missing, or if the address, the
    certificate or the users file is of no use.
    """

    @wraps(command)
    def with_settings(*args: Any, **given: Any) -> R:
        from sirf_service.serving import check

        limits = {field.name: given.pop(field.name) for field in fields(Limits)}
        given["trusted_proxies"] = given.pop("trusted_proxy")
        given["limits"] = Limits(**{name: v for name, v in limits.items() if v is not None})
        settings = Settings(**{field.name: given.pop(field.name) for field in fields(Settings)})
        check(settings)
        return command(*args, settings=settings, **given)

    for option in reversed(_OPTIONS):
        option(with_settings)
    return with_settings
