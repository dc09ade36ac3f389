"""Time and memory against the number of objects: python -m benchmarks.scale [OBJECTS...]

Everything is written beneath TMPDIR, so that chooses the file system.
"""

import argparse
import os
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.measure import Figure, make_tree, remove, run

PLACES = {"folder": "box", "tape": "ltfs-image:box", "swift": "swift://box-{objects}"}


def link_tree(folder: Path, files: int) -> None:
    """Give 200 files so many names, which spares the disk a block and an inode for each."""
    make_tree(folder, 200, 100)
    originals = sorted((folder / "0000").iterdir())
    for number in range(200, files):
        path = f"{folder}/{number // 200:04}"
        if number % 200 == 0:
            os.mkdir(path)
        os.link(originals[number % 200], f"{path}/file-{number:07}.bin")


def measure(folder: Path, objects: int, options: argparse.Namespace) -> dict[str, Figure]:
    box, pack = PLACES[options.store].format(objects=objects), " --pack" if options.pack else ""
    figures = {}

    def time(work: str, command: str) -> None:
        os.sync()
        figures[work] = run(command, folder)
        print(objects, command, figures[work], file=sys.stderr, flush=True)

    if options.links:
        link_tree(folder / "files", objects)
    else:
        make_tree(folder / "files", objects, 100)
    time("`add`", f"sirf add {box} files{pack}")
    time("`add`, unchanged", f"sirf add {box} files{pack}")
    time("`verify`", f"sirf verify {box}")
    time("`ls`, which makes the index", f"sirf ls {box}")
    time("`ls` again", f"sirf ls {box}")
    if options.store == "folder" and not options.pack:
        time("`cp -r` of the files, synced", "cp -r files plain && sync -f plain")
    # On ext4 a mass deletion would slow whatever is measured next.
    is_cramped = folder.is_relative_to("/dev/shm")
    if is_cramped:
        remove(folder / "files", folder / "plain")
    time("`copy`", f"sirf copy {box} copy{pack}")
    size = (folder / "copy/catalog.json").stat().st_size
    print(f"The catalog takes {size / objects:.0f} bytes an object.", file=sys.stderr)
    if is_cramped:
        remove(folder)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("objects", nargs="*", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--store", choices=PLACES, default="folder")
    parser.add_argument("--pack", action="store_true")
    parser.add_argument("--links", action="store_true", help="the source files are hard links")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sirf-scale-")))
        if options.store == "swift":
            from tests.servers.swift_server import SwiftServer

            os.environ.update(stack.enter_context(SwiftServer(storlets=False)).env)
        runs = [measure(folder / str(n), n, options) for n in options.objects]
        sizes = " | ".join(f"{n:,} objects" for n in options.objects)
        print(f"| Work | {sizes} | Ratio | Outside the kernel | Peak memory |")
        print("| --- " * (len(runs) + 4) + "|")
        for work, last in runs[-1].items():
            times = " | ".join(f"{figures[work].seconds:.1f} s" for figures in runs)
            first = runs[0][work]
            ratios = last.seconds / first.seconds, last.user_seconds / max(first.user_seconds, 0.01)
            shown = " | ".join(f"{ratio:.1f}" for ratio in ratios)
            print(f"| {work} | {times} | {shown} | {last.mebibytes:.0f} MiB |", flush=True)


if __name__ == "__main__":
    main()
