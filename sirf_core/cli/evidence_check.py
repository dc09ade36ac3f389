"""The command that judges an evidence record."""

from __future__ import annotations

import click

import sirf_core
from sirf_core.cli import common
from sirf_core.cli.output import json_option

_FILE = click.Path(readable=False)


@click.command()
@click.argument("record", metavar="FILE.ers", type=_FILE)
@click.argument("data", metavar="DATA...", nargs=-1, required=True, type=_FILE)
@click.option(
    "--trust",
    multiple=True,
    type=_FILE,
    metavar="CA.pem",
    help="Certificates to trust, in PEM or DER.",
)
@json_option
def check(record: str, data: tuple[str, ...], trust: tuple[str, ...], as_json: bool) -> int:
    """Judge anyone's evidence record against its data, offline.

    The record is in ASN.1 (RFC 4998) or XML (RFC 6283). It exits with 0 if the record is valid
    and trusted, 1 if it is invalid, and 3 if it is sound but trust is undecided. Revocation is
    never looked up.
    """
    result = sirf_core.check_evidence(record, data, trust=trust)
    lines = {
        "valid": [f"valid: the data existed at {result.existed_at}"],
        "invalid": [f"invalid: {result.why}"],
        "undecided": [
            f"undecided: the record is sound and says that the data existed at "
            f"{result.existed_at}, but that is not proven",
            result.why,
        ],
    }[result.verdict]
    if result.verdict == "undecided" and result.proven_at:
        lines.append(f"later time-stamps do prove that it existed at {result.proven_at}")
    for chain in result.chains if result.existed_at else ():
        lines += [
            f"{item.time} ({chain.digest}) by {item.authority}, valid until {item.expires[:10]}"
            + ("" if item.trusted else ", not trusted")
            for item in chain.time_stamps
        ]
    return common.conclude(result, as_json, *lines)
