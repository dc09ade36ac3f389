"""Stamping a large container: python -m benchmarks.evidence [OBJECTS]
Stamping an old one that is kept open: python -m benchmarks.evidence --stamps [NUMBER...]

Everything is written beneath TMPDIR.
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import sirf_core
from benchmarks.measure import run
from benchmarks.scale import link_tree
from sirf_core.evidence import stamps
from tests.servers.tsa import Authority

TIMED = 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("objects", nargs="?", type=int, default=1_000_000)
    parser.add_argument("--stamps", nargs="*", type=int, help="by default, 100 and 10,000")
    options = parser.parse_args()
    if options.stamps is None:
        many_objects(options.objects)
    else:
        many_stamps(sorted(options.stamps or [100, 10_000]))


def many_stamps(numbers: list[int]) -> None:
    """Each stamp covers one object. Times are medians, and a round includes the authority's."""
    with (
        tempfile.TemporaryDirectory(prefix="sirf-evidence-") as scratch,
        Authority(Path(scratch, "tsa")) as tsa,
        mock.patch.dict(os.environ, SIRF_HOME=f"{scratch}/home", SIRF_CONFIG=os.devnull),
    ):
        sirf_core.init(location := f"{scratch}/box")
        print("| Stamps | A round of stamping | Retrieving evidence |")
        print("| --- " * 3 + "|")
        with sirf_core.keep_open(location) as box:
            stored: list[str] = []

            def add() -> None:
                with box.commit() as commit:
                    stored.append(commit.add(f"in/{len(stored)}", os.urandom(1024)).version_id)

            for _ in range(TIMED):  # the oldest, which are the ones that are retrieved
                add()
                box.stamp(tsa.url)
            # The stamps in between are never read, so they share a token to save time.
            token = stamps.request_token(tsa.url, "sha256", bytes(32))
            for number in numbers:
                with mock.patch.object(stamps, "request_token", lambda *_: token):
                    while len(stored) < number:
                        add()
                        box.stamp(tsa.url)
                rounds, retrievals = [], []
                for oldest in stored[:TIMED]:
                    add()
                    rounds.append(seconds(box.stamp, tsa.url))
                    retrievals.append(seconds(box.evidence, oldest))
                shown = (f"{statistics.median(t) * 1000:.1f} ms" for t in (rounds, retrievals))
                print(f"| {number:,} | {' | '.join(shown)} |", flush=True)


def seconds(call: Callable[[str], object], argument: str) -> float:
    start = time.perf_counter()
    if not call(argument):
        raise SystemExit(f"{call.__name__} did nothing")
    return time.perf_counter() - start


def many_objects(objects: int) -> None:
    """Times are also given as shares of a full verify."""
    with (
        tempfile.TemporaryDirectory(prefix="sirf-evidence-") as scratch,
        Authority(Path(scratch, "tsa")) as tsa,
    ):
        folder, url = Path(scratch), f"--tsa {tsa.url}"
        link_tree(folder / "files", objects)
        run("sirf add box files --pack", folder)
        verify = run("sirf verify box --no-record", folder)
        run("sirf info box", folder)  # which makes the index
        name = "files/0000/file-0000007.bin"
        print(
            f"| Work on {objects:,} files | Time | Of a `verify` | Peak memory | Tokens | Stored |"
        )
        print("| --- " * 6 + "|")
        for work, command in {
            "`stamp`": f"sirf evidence stamp box {url}",
            "`stamp`, with nothing new": f"sirf evidence stamp box {url}",
            "`renew`": f"sirf evidence renew box {url}",
            "`export` of one file": f"sirf evidence export box {name} --to one.ers",
            "`renew --digest sha512`": f"sirf evidence renew box {url} --digest sha512",
        }.items():
            tokens, size = tsa.requests, stamps_size(folder)
            figure = run(command, folder)
            print(
                f"| {work} | {figure.seconds:.1f} s | {figure.seconds / verify.seconds:.2f} "
                f"| {figure.mebibytes:.0f} MiB | {tsa.requests - tokens} "
                f"| {(stamps_size(folder) - size) / 1e6:.1f} MB |",
                flush=True,
            )
        run(f"sirf evidence check one.ers {name} --trust {tsa.ca}", folder)


def stamps_size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.glob("box/evidence-*"))


if __name__ == "__main__":
    main()
