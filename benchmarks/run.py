"""Ours beside the peers, in one run: python -m benchmarks.run [--runs N] [GROUP...]"""

import argparse
import os
import shutil
import tempfile
from functools import partial
from itertools import count
from pathlib import Path

from benchmarks.measure import Side, alternate, evict, make_tree, remove, run

SETS = {"small": (20_000, 4096), "large": (8, 256 << 20), "few": (2000, 4096)}
BAG = "bagit.py --quiet --processes 2"
RCLONE = "rclone --config /dev/null"
HASH_ON_ALL_CORES = """python -c "
import hashlib, multiprocessing, os, sys
def digest(path):
    with open(path, 'rb') as file:
        return hashlib.file_digest(file, 'sha256').digest()
paths = [f'{folder}/{name}' for folder, _, names in os.walk(sys.argv[1]) for name in names]
multiprocessing.get_context('fork').Pool().map(digest, paths)" """
# The reference writes its last index after the unmount returns, so wait for its process.
THROUGH_LTFS = (
    "ltfs -f -o tape_backend=file,devname=$PWD/peer mnt 2>/dev/null & "
    "until mountpoint -q mnt; do kill -0 $! || exit 1; sleep 0.01; done; "
    "cp -r {} mnt/ && umount mnt && wait && sync -f peer"
)


class Bench:
    def __init__(self, folder: Path, runs: int) -> None:
        self.folder, self.runs = folder, runs
        self._numbers = count()

    def data(self, name: str) -> str:
        if not (self.folder / name).exists():
            make_tree(self.folder / name, *SETS[name])
        return name

    def clear(self, name: str) -> None:
        """Free a name for the next run.

        Small trees are only moved aside: for a while after a mass deletion, ext4 creates files
        several times more slowly, which would be charged to whichever side came next.
        """
        path = self.folder / name
        if path.exists() and sum(len(files) for _, _, files in os.walk(path)) > 10_000:
            path.rename(self.folder / f"old-{next(self._numbers)}")
        remove(path)

    def chill(self, name: str) -> None:
        """Make a folder as a check or a restore finds it: on the disk alone."""
        self.clear("out")
        evict(self.folder / name)

    def row(self, work: str, target: float, ours: Side, peer: Side, *limit: Side) -> None:
        mine, theirs, *bound = alternate([ours, peer, *limit], self.folder, self.runs)
        ratio = mine.seconds / theirs.seconds
        cells = (
            work,
            f"{mine.seconds:.2f} s, {mine.mebibytes:.0f} MiB",
            f"{theirs.seconds:.2f} s, {theirs.mebibytes:.0f} MiB",
            f"{bound[0].seconds:.2f} s" if bound else "",
            f"{ratio:.2f}",
            f"{target} " + ("met" if ratio <= target else "**missed**"),
        )
        print("| " + " | ".join(cells) + " |", flush=True)

    def folders(self) -> None:
        for name, add, verify, get in (("small", 0.6, 0.35, 0.7), ("large", 0.65, 1.0, 0.35)):
            data = self.data(name)
            self.row(
                f"add to a folder, {name}",
                add,
                Side(f"sirf add box {data}", partial(self.clear, "box")),
                Side(
                    f"cp -r {data} bag && {BAG} --sha256 bag && sync -f bag",
                    partial(self.clear, "bag"),
                ),
                Side(f"cp -r {data} copy && sync -f copy", partial(self.clear, "copy")),
            )
            self.row(
                f"verify, {name}, cold",
                verify,
                Side("sirf verify box", partial(self.chill, "box")),
                Side(f"{BAG} --validate bag", partial(self.chill, "bag")),
                Side(HASH_ON_ALL_CORES + data, partial(self.chill, data)),
            )
            if not shutil.which("rclone"):
                print(f"| get, {name}, cold | not run: rclone is not on PATH | | | | |")
                continue
            self.row(
                f"get, {name}, cold",
                get,
                Side("sirf get box --to out", partial(self.chill, "box")),
                Side(f"{RCLONE} copy {data} out && sync -f out", partial(self.chill, data)),
            )

    def tape(self) -> None:
        if not shutil.which("ltfs"):
            print("| add to a tape image | not run: the reference LTFS is not on PATH | | | | |")
            return
        from tests.backends.ltfs.mounts import reference_format

        def blank_tape() -> None:
            self.clear("peer")
            reference_format(self.folder / "peer", megabytes=100_000)

        (self.folder / "mnt").mkdir(exist_ok=True)
        for name in ("small", "large"):
            ours = Side(f"sirf add ltfs-image:tape {self.data(name)}", partial(self.clear, "tape"))
            peer = Side(THROUGH_LTFS.format(name), blank_tape)
            self.row(f"add to a tape image, {name}", 0.8, ours, peer)

    def swift(self) -> None:
        from tests.servers.swift_server import SwiftServer

        def empty(name: str) -> None:
            run(f"swift delete {name} || true", self.folder)
            remove(self.folder / "down")

        def warm() -> None:
            remove(self.folder / "down")

        download = "swift download -q peer -D down"
        with SwiftServer() as server:
            os.environ.update(server.env)
            run("sirf storlet deploy swift://ours", self.folder)
            for name in ("large", "few"):
                run(f"sirf add {name}-box {self.data(name)}", self.folder)
            self.row(
                "copy to Swift, large",
                0.7,
                Side("sirf copy large-box swift://ours", partial(empty, "ours")),
                Side(f"swift upload -q peer large && {download}", partial(empty, "peer")),
            )
            self.row(
                "verify by storlet, large",
                0.4,
                Side("sirf verify swift://ours"),
                Side(download, warm),
            )
            self.row(
                "copy `--pack` to Swift, 2,000 small",
                0.1,
                Side("sirf copy --pack few-box swift://ours", partial(empty, "ours")),
                Side("swift upload -q peer few", partial(empty, "peer")),
            )

    def start(self) -> None:
        run(f"sirf add tiny {Path(__file__).parent.parent / 'fixtures/collection'}", self.folder)
        commands = ("python -c pass", "sirf --help", "sirf info tiny")
        python, *ours = alternate(
            [Side(command) for command in commands], self.folder, self.runs * 3
        )
        for command, figure in zip(commands[1:], ours, strict=True):
            more = figure.seconds - python.seconds
            cells = (f"{figure.seconds:.3f} s", f"{python.seconds:.3f} s", "", f"+{more:.3f} s")
            verdict = "met" if more <= 0.15 else "**missed**"
            print(
                f"| `{command.removesuffix(' tiny')}` | {' | '.join(cells)} | +0.15 s {verdict} |"
            )


def main() -> None:
    groups = ["start", "folders", "tape", "swift"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(groups))
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.groups) - set(groups):
        parser.error(f"there is no group {unknown.pop()}")
    print(f"{os.cpu_count()} cores; medians of {options.runs} runs\n")
    print("| Work | Ours | Peer | Limit | Ours / peer | Target |\n" + "| --- " * 6 + "|")
    with tempfile.TemporaryDirectory(prefix="sirf-bench-") as folder:
        bench = Bench(Path(folder), options.runs)
        for group in options.groups or groups:
            getattr(bench, group)()


if __name__ == "__main__":
    main()
