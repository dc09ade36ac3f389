"""How much of the dearest searches one run takes on.

SIRF_TEST_ALL=1 runs every fault point at every moment, tells every story, and starts every command
afresh. Otherwise a run takes a share. SIRF_TEST_TURN=N says which, and three turns in a row take
everything between them.
"""

import os

EVERYTHING = os.environ.get("SIRF_TEST_ALL", "") not in ("", "0")
TURN = int(os.environ.get("SIRF_TEST_TURN") or 0)


def has_its_turn(number):
    """Of any three numbers in a row, one has."""
    return EVERYTHING or (number + TURN) % 3 == 0
