"""``sirf serve etsi``."""

from __future__ import annotations

import re
import warnings
from contextlib import closing
from pathlib import Path

import click

from sirf_core.errors import Refused, missing_extra
from sirf_core.units import parse_duration, parse_size
from sirf_service.options import Settings, serving_options

_FILE = click.Path(readable=False, path_type=Path)


@click.command()
@click.argument("location", metavar="LOC")
@click.option("--tsa", required=True, metavar="URL", help="The time-stamp authority.")
@click.option(
    "--trust",
    type=_FILE,
    metavar="CA.pem",
    multiple=True,
    help="Trust these certificates for time-stamps and signatures.",
)
@click.option(
    "--crl", type=_FILE, metavar="FILE", multiple=True, help="A revocation list for signatures."
)
@click.option(
    "--stamp-every",
    default="2s",
    metavar="TIME",
    help="The pause between time-stamps (default 2s).",
)
@click.option(
    "--low-space", default="1GiB", metavar="SIZE", help="Warn clients below this (default 1GiB)."
)
@serving_options
def etsi(
    location: str,
    tsa: str,
    trust: tuple[Path, ...],
    crl: tuple[Path, ...],
    stamp_every: str,
    low_space: str,
    settings: Settings,
) -> None:
    """Serve a container as an ETSI TS 119 512 preservation service.

    SOAP is at /soap, and JSON at POST /OPERATION. The container is made if there is none.
    """
    warnings.filterwarnings("ignore", module="pyhanko")  # which are for its makers, not for users
    try:
        from sirf_etsi.app import make_app
        from sirf_etsi.call import Options
        from sirf_etsi.service import Service
    except ImportError as error:
        raise missing_extra("sirf serve etsi", "etsi") from error
    from sirf_service.serving import serve

    if not re.match("https?://[^/]", tsa):
        raise Refused("--tsa must be a URL like https://HOST/PATH")
    options = Options(
        location=location,
        tsa=tsa,
        trust=trust,
        crls=crl,
        stamp_every=parse_duration(stamp_every),
        low_space=parse_size(low_space),
    )
    serve(make_app(lambda: closing(Service(options))), settings)
