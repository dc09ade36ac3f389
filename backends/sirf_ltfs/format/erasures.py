"""Telling whoever keeps track of tapes that a volume is about to be erased.

A back end knows nothing of the finding aid, which listens through an entry point.
"""

from __future__ import annotations

import logging
import os
from contextlib import closing, suppress

from sirf_core.errors import SirfError
from sirf_core.plugins import load, plugins
from sirf_ltfs.format.survey import Survey
from sirf_ltfs.format.volume import open_tape


def identity_at(path: str | os.PathLike[str]) -> tuple[str | None, str]:
    """Return an image's volume and serial, as far as its labels can be read."""
    with suppress(SirfError), closing(open_tape(os.path.abspath(path))) as tape, tape.steady():
        survey = Survey(tape)
        return survey.label.uuid, survey.serial
    return None, ""


def announce(volume: str | None, successor: str) -> None:
    """Call it before the first byte goes, so that a crash cannot leave a lost copy counted."""
    for point in plugins("sirf.erasures").values() if volume not in (None, successor) else ():
        try:
            load(point)(volume, successor)
        except SirfError as error:
            message = "the volume that is erased may still be counted as a copy: %s"
            logging.getLogger("sirf").warning(message, error)
