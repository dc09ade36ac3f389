"""Stamping a large container: python -m benchmarks.evidence [OBJECTS]

Everything is written beneath TMPDIR. Times are also given as shares of a full verify.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.measure import run
from benchmarks.scale import link_tree
from tests.servers.tsa import Authority


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("objects", nargs="?", type=int, default=1_000_000)
    objects = parser.parse_args().objects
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
