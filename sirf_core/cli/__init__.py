"""The ``sirf`` command. It only parses and prints."""

import gc


def main() -> None:
    gc.set_threshold(100_000)  # entries come by the million, and hold no cycles
    from sirf_core.cli.app import run

    try:
        run()
    finally:
        gc.freeze()  # which spares the search for cycles on the way out
