"""The dated page of one run."""

from __future__ import annotations

import itertools
import os

from sirf_core.aid.home import aid_path
from sirf_core.errors import from_os_error
from sirf_core.reports.page import Group, write_page
from sirf_core.reports.status_report import copy_rows
from sirf_core.tending.notifying import in_turn
from sirf_core.tending.outcome import TendResult, Trouble
from sirf_core.units import format_size


def write_tend_report(folder: str | None, result: TendResult, collections: str) -> str:
    """Return the path of the page. No earlier one is replaced."""
    path = _new_path(folder or os.path.join(os.path.dirname(aid_path()), "reports"), result.started)
    level, verdict = "good", "All is well"
    summary = "No copy needs attention."
    if result.findings:
        level = "bad" if result.exit_code == 1 else "unsure"
        verdict, summary = "Something needs a person", f"{result.verdict}."
    elif result.incidents:
        summary = "Nothing is left to do, but the run has something to tell."

    def files(action: str) -> str:
        return f"{sum(step.files for step in result.steps if step.action == action):,}"

    write_page(
        path,
        title=f"Tending {collections}",
        level=level,
        verdict=verdict,
        summary=summary,
        figures=[
            ("Files", f"{sum(c.objects for c in result.collections):,}"),
            ("Size", format_size(sum(c.bytes for c in result.collections))),
            ("Copied", files("copy")),
            ("Checked", files("verify")),
            ("Mended", files("repair")),
        ],
        groups=[
            Group("Needs a person", "Each line says what is wrong.", _rows(result.findings)),
            Group(
                "For your information",
                "Nothing needs to be done, but a medium that is often damaged may be failing.",
                _rows(result.incidents),
            ),
        ],
        steps=[(f"@{step.location}", step.detail) for step in result.steps],
        tally=None,
        copies=[row for collection in result.collections for row in copy_rows(collection)],
        method=f"This is the run of sirf tend that started at {result.started}.",
    )
    return path


def _rows(found: list[Trouble]) -> list[tuple[str, str]]:
    return [(trouble.head.removesuffix(":"), trouble.detail) for trouble in in_turn(found)]


def _new_path(folder: str, started: str) -> str:
    stem = os.path.join(os.path.abspath(folder), f"tend-{started.replace(':', '')}")
    try:
        os.makedirs(folder, exist_ok=True)
        for number in itertools.count(1):
            path = f"{stem}{f'-{number}' if number > 1 else ''}.html"
            try:
                open(path, "xb").close()
                break
            except FileExistsError:
                continue
    except OSError as error:
        raise from_os_error(error, folder) from error
    return path
