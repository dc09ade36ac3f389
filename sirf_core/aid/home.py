"""Where the finding aid is. Every command asks, so this imports little."""

from __future__ import annotations

import os
import sys


def aid_path() -> str:
    return os.path.join(os.environ.get("SIRF_HOME") or _data_folder(), "finding-aid.sqlite")


def aid_exists() -> bool:
    return os.path.exists(aid_path())


def _data_folder() -> str:
    if sys.platform == "linux" and "XDG_DATA_HOME" not in os.environ:
        # What platformdirs answers, without the tenth of a short command that it takes to import.
        return os.path.expanduser("~/.local/share/sirf-storage")
    from platformdirs import user_data_dir

    return user_data_dir("sirf-storage")
