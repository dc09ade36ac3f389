"""Time the ingest of one large SIP against ``tar x`` and ``sirf add``, and watch its memory.

It exits with 1 if the service needs 300 MB or more, or over twice their time.
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.measure import make_tree, remove, run
from sirf_core.units import count, format_size, parse_size
from tests.servers.dps_server import DpsServer
from tests.services.dps import sips
from tests.services.dps.desk import eventually, reports_in

MOST_MEMORY, MOST_RATIO = 300e6, 2


def by_hand(sip: Path, folder: Path) -> float:
    folder.mkdir()
    os.sync()
    seconds = run(f"mkdir sip && tar xf '{sip}' -C sip && sirf add box sip", folder).seconds
    remove(folder)
    return seconds


def by_service(sip: Path, folder: Path, signer: sips.Signer) -> tuple[float, float, int]:
    """Return the seconds of the upload, those from its end to the report, and the peak memory."""
    server = DpsServer(folder)
    server.add_user("anna", signer)
    with server:
        began = time.perf_counter()
        server.sftp("anna", f'put "{sip}" transfer/sip.tar.part').check_returncode()
        upload = time.perf_counter() - began
        os.sync()
        began = time.perf_counter()
        server.sftp("anna", "rename transfer/sip.tar.part transfer/sip.tar").check_returncode()
        (report,) = eventually(lambda: reports_in(server.home("anna")), patience=3600)
        ingest = time.perf_counter() - began
        if report.verdict != "accepted":
            raise SystemExit(f"the SIP was rejected: {report.events('failure')}")
        memory = server.peak_memory()
    remove(folder)
    return upload, ingest, memory


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=parse_size, default="2GiB", help="of the whole SIP")
    parser.add_argument("--files", type=int, default=64)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", help="where to work; it needs room for the SIP three times")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="sirf-dps-", dir=given.folder) as scratch:
        folder, signer = Path(scratch).absolute(), sips.Signer()
        make_tree(folder / "data", given.files, given.size // given.files)
        sip = sips.from_folder(folder / "sip.tar", folder / "data", signer)
        remove(folder / "data")
        rounds = [
            (by_hand(sip, folder / "hand"), *by_service(sip, folder / "service", signer))
            for _ in range(given.runs)
        ]
    hand, upload, ingest, _ = map(statistics.median, zip(*rounds, strict=True))
    memory, ratio = max(figures[-1] for figures in rounds), ingest / hand
    print(f"A TAR of {format_size(given.size)} in {count(given.files, 'file')}, with MD5 checksums")
    print(f"tar x and sirf add      {hand:7.1f} s")
    print(f"upload by sftp          {upload:7.1f} s")
    print(f"from upload to report   {ingest:7.1f} s, {ratio:.2f} times (at most {MOST_RATIO})")
    print(f"the service's peak      {memory / 1e6:7.0f} MB (under {MOST_MEMORY / 1e6:.0f})")
    return int(memory >= MOST_MEMORY or ratio > MOST_RATIO)


if __name__ == "__main__":
    raise SystemExit(main())
