"""How much of a checksum list, bag or archive is accepted. docs/interchange.md lists these.

Real input is large because it names many files. So what may be repeated is limited in proportion
to the files, with some to spare, and input that is large for any other reason is refused early.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from sirf_core.errors import Refused

LINE = 1 << 20
"""Characters in one line of a list or tag file, or in one row of a table."""

COLUMNS = 16_384
"""Cells in one row: as many as a spreadsheet has."""

PATH = 8192
"""Characters in a path. Linux allows 4,096 bytes."""

PATH_DEPTH = 256
"""Folders above a file."""

DROPPED_FOLDERS = 32
"""Leading folders that may be taken off a list's paths to find its files."""

LIST_SIZE = 8 << 30
"""Bytes in one checksum list."""

LIST_ENTRIES = 50_000_000
"""Digests in one list, or files in one MHL history."""

TITLE_LINES = 10_000
"""Lines of other text above a list's first checksum."""

LINES_PER_ENTRY = 10
SPARE_LINES = 2_000_000
"""A spreadsheet may save all its 1,048,576 rows, however few are filled."""

PIPE_SECONDS = 5
"""How long a named pipe may be without a writer."""

XML_ITEM = 8 << 20
"""Bytes in one file's record in an MHL, or in any other stretch in which no element ends."""

XML_DEPTH = 32
"""Levels of elements. ASC MHL uses five."""

ELEMENTS_PER_ENTRY = 100
SPARE_ELEMENTS = 200_000

GENERATIONS = 100_000
"""Hash lists to which an ASC MHL history refers, nested histories included."""

HISTORY_DEPTH = 64
"""Hash lists that refer one to the next."""

IGNORE_PATTERNS = 10_000
"""Patterns of files that one generation ignores."""

DECLARATION = 64 << 10
"""Bytes in ``bagit.txt``."""

MANIFESTS = 64
"""Manifests in a bag, tag manifests included."""

TAG_LINES_PER_FILE = 2
TAG_BYTES_PER_FILE = 2 << 10
"""What each tag file may have for each file in the bag."""

SPARE_TAG_LINES = 500_000
SPARE_TAG_BYTES = 256 << 20
"""What all the tag files together may have beyond that."""

MEMBERS = 20_000_000
"""Members of a zip or tar file, with the folders that their paths imply."""

REPEATED_FOLDERS = 100_000
"""Members that give a name again, as appending to an archive does, beyond one for each other."""

ZIP_DIRECTORY = 4 << 30
"""Bytes in a zip file's central directory."""

TAR_HEADERS = 16 << 20
"""Bytes in the headers of one tar member, with its extended attributes and its map of holes."""

TAR_CHAIN = 16
"""Headers of one tar member. Real tools write at most four."""

DIGITS = 255
"""Digits in a row in a pax record. No file's name is longer."""

EXTENTS = 2_000_000
"""Stretches of data in all the sparse files of a tar file."""

FILE_SIZE = (1 << 63) - 1
"""Bytes in one member."""

EARLIEST, LATEST = -62_135_596_800, 253_402_300_799
"""A member's time, in seconds since 1970: the years 1 to 9999."""

CHECK_LIST = "check that it is the checksum list that you meant"
SPLIT_LIST = "split it, and add the files in parts"
UNPACK = "if it is sound, unpack it and add the folder"
MEND_BAG = "have the bag made again, or add its folder without --bag"

_T = TypeVar("_T")


def exceeded(subject: str, limit: str, step: str) -> Refused:
    """Return the refusal that names the input, the limit and what to do next."""
    return Refused(f"{subject} is over the limit of {limit}; {step}")


def in_bytes(size: int) -> str:
    """Spell a limit exactly, in the largest unit that does so."""
    for unit, scale in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if size >= scale and size % scale == 0:
            return f"{size // scale} {unit}"
    return f"{size:,} bytes"


def check_path(path: str, where: str, step: str) -> None:
    if len(path) > PATH:
        raise exceeded(f"{where}: the path {path:.60}...", f"{PATH:,} characters", step)
    if path.count("/") + path.count("\\") > PATH_DEPTH:
        raise exceeded(f"{where}: the path {path:.60}...", f"{PATH_DEPTH} folders deep", step)


def within_memory(subject: str, read: Callable[[], _T]) -> _T:
    """Return what ``read`` does, or refuse by name input that is too much for this process."""
    with suppress(MemoryError):
        return read()
    # Raised only here, when the failed call's frames have given their memory back.
    raise Refused(
        f"{subject} needs more memory than this process is allowed; "
        "allow it more, or add the files in parts"
    )
