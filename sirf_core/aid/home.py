"""Where the finding aid is. Every command asks, so this imports little."""

from __future__ import annotations

import os
import sys
from contextlib import suppress


def aid_path() -> str:
    return os.path.join(os.environ.get("SIRF_HOME") or _data_folder(), "finding-aid.sqlite")


def aid_exists() -> bool:
    return os.path.exists(aid_path())


def make_home() -> None:
    """Create the finding aid's folder for this user alone. One that is there stays as it is."""
    os.makedirs(os.path.dirname(aid_path()), 0o700, exist_ok=True)


def make_aid() -> None:
    """The same for its file, which SQLite would let others read."""
    make_home()
    # Never open one that is there: closing it would drop the locks that SQLite holds on it.
    with suppress(FileExistsError):
        os.close(os.open(os.path.realpath(aid_path()), os.O_CREAT | os.O_EXCL, 0o600))


def make_private() -> None:
    """Keep the finding aid from other users, as it is to hold what an encrypted container hides."""
    with suppress(OSError):
        if os.stat(aid_path()).st_mode & 0o077:
            os.chmod(aid_path(), 0o600)


def _data_folder() -> str:
    if sys.platform == "linux" and "XDG_DATA_HOME" not in os.environ:
        # What platformdirs answers, without the tenth of a short command that it takes to import.
        return os.path.expanduser("~/.local/share/sirf-storage")
    from platformdirs import user_data_dir

    return user_data_dir("sirf-storage")
