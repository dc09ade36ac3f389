"""Where the finding aid is. Every command asks, so this imports little."""

from __future__ import annotations

import os


def aid_path() -> str:
    if not (home := os.environ.get("SIRF_HOME")):
        from platformdirs import user_data_dir

        home = user_data_dir("sirf-storage")
    return os.path.join(home, "finding-aid.sqlite")
