"""Time and memory against the number of objects: python -m benchmarks.scale [OBJECTS]"""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import Figure, make_tree, run

WORK = {
    "`add`": "sirf add box files",
    "`add`, unchanged": "sirf add box files",
    "`verify`": "sirf verify box",
    "`ls`, which makes the index": "sirf ls box",
    "`ls` again": "sirf ls box",
    "`copy`": "sirf copy box copy",
    "`add` of one more": "sirf add box one-more",
    "`cp -r` of the files, synced": "cp -r files plain && sync -f plain",
}


def measure(folder: Path, objects: int) -> list[Figure]:
    make_tree(folder / "files", objects, 100)
    (folder / "one-more").write_text("one more")
    figures = []
    for command in WORK.values():
        os.sync()
        figures.append(run(command, folder))
        print(objects, command, figures[-1], file=sys.stderr)
    return figures


def main() -> None:
    most = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    with tempfile.TemporaryDirectory(prefix="sirf-scale-") as folder:
        few, many = (measure(Path(folder, str(n)), n) for n in (most // 10, most))
        print(f"| Work | {most // 10:,} objects | {most:,} objects | Ratio | Peak memory |")
        print("| --- " * 5 + "|")
        for work, a, b in zip(WORK, few, many, strict=True):
            times = f"{a.seconds:.2f} s | {b.seconds:.2f} s | {b.seconds / a.seconds:.1f}"
            print(f"| {work} | {times} | {b.mebibytes:.0f} MiB |")
        size = Path(folder, str(most), "box/catalog.json").stat().st_size
        print(f"\nThe catalog takes {size / most:.0f} bytes an object.", flush=True)


if __name__ == "__main__":
    main()
