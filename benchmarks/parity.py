"""What parity adds to ``add``, against par2 alone: python -m benchmarks.parity [MEBIBYTES]

It exits with 1 if parity adds more time than ``par2 create`` takes, or if memory grows with the
size of an object. Everything is written beneath TMPDIR, which needs five times the given size.
"""

import argparse
import os
import tempfile
from itertools import repeat
from pathlib import Path

from benchmarks.measure import Side, alternate, evict, make_tree, remove, run

FILES = 4
MOST_MEMORY = 160
"""In MiB, for an object of any size."""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mebibytes", nargs="?", type=int, default=1024)
    parser.add_argument("--runs", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="sirf-benchmark-") as scratch:
        is_quick = compare_times(Path(scratch), options.mebibytes, options.runs)
        is_lean = compare_memory(Path(scratch), options.mebibytes)
    return 0 if is_quick and is_lean else 1


def compare_times(folder: Path, mebibytes: int, runs: int) -> bool:
    """Both sides use the same par2. ``add`` leaves nothing that it stores in the cache, so its
    parity is made from the disk, and par2 alone is timed both from there and from the cache."""
    make_tree(folder / "files", FILES, (mebibytes << 20) // FILES)

    def clear() -> None:
        remove(folder / "box", folder / "out")
        (folder / "out").mkdir()

    def clear_the_cache_too() -> None:
        clear()
        evict(folder / "files")

    create = "par2 create -q -q -r5 -B files out/files.par2 files/*/*"
    sides = {
        "`sirf add`": Side("sirf add box files", clear),
        "`sirf add --parity 5%`": Side("sirf add box files --parity 5%", clear),
        "`par2 create -r5`, from the disk": Side(create, clear_the_cache_too),
        "`par2 create -r5`, from the cache": Side(create, clear),
    }
    plain, ours, cold, warm = figures = alternate([*sides.values()], folder, runs)
    remove(folder / "box", folder / "files")
    print(f"{FILES} files, {mebibytes:,} MiB in all; the median of {runs} runs\n")
    print("| Command | Time | Memory |\n| --- | --- | --- |")
    for name, figure in zip(sides, figures, strict=True):
        print(f"| {name} | {figure.seconds:.2f} s | {figure.mebibytes:.0f} MiB |")
    added = ours.seconds - plain.seconds
    print(
        f"\nParity adds {added / cold.seconds:.2f} of the time that par2 takes alone from the "
        f"disk, and {added / warm.seconds:.2f} of its time from the cache.\n"
    )
    return added <= cold.seconds


def compare_memory(folder: Path, mebibytes: int) -> bool:
    """par2 takes more memory as a group fills up, and no more once an object has several."""
    print("| One object of | `add --parity 5%` | `repair` |\n| --- | --- | --- |")
    peaks = []
    for size in (mebibytes // 4, 2 * mebibytes):
        with (folder / "object").open("wb") as file:
            file.writelines(repeat(os.urandom(1 << 20), size))
        adding = run("sirf add box object --parity 5%", folder)
        (folder / "object").unlink()
        (stored,) = (path for path in (folder / "box").iterdir() if len(path.name) == 36)
        with stored.open("r+b") as file:
            file.write(b"rot")
        mending = run("sirf repair box", folder)
        remove(folder / "box")
        print(f"| {size:,} MiB | {adding.mebibytes:.0f} MiB | {mending.mebibytes:.0f} MiB |")
        peaks.append(max(adding.mebibytes, mending.mebibytes))
    return max(peaks) <= MOST_MEMORY


if __name__ == "__main__":
    raise SystemExit(main())
