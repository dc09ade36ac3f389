"""Encrypted add against restic backup: python -m benchmarks.encryption

Everything is written beneath TMPDIR. It needs restic on PATH.
"""

import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

from pyrage import x25519

from benchmarks.measure import Side, alternate, evict, make_tree, remove, run

RUNS = 3


def main() -> None:
    if not shutil.which("restic"):
        raise SystemExit("restic is not installed")
    print("| Files | `add` | `restic backup` | Ratio | Memory of `add` | of `get` | of a check |")
    print("| --- " * 7 + "|")
    for files, mebibytes in ((8, 256), (1, 4096)):
        with tempfile.TemporaryDirectory(prefix="sirf-encryption-") as scratch:
            compare(Path(scratch), files, mebibytes)


def compare(folder: Path, files: int, mebibytes: int) -> None:
    (folder / "key").write_text(f"{(identity := x25519.Identity.generate())}\n")
    os.environ.update(SIRF_IDENTITY="key", RESTIC_PASSWORD="benchmark", RESTIC_REPOSITORY="repo")
    make_tree(folder / "files", files, mebibytes << 20)

    def new_repository() -> None:
        remove(folder / "repo")
        run("restic init --no-cache", folder)

    add = f"sirf add box files --encrypt-to {identity.to_public()}"
    sides = [
        Side(add, partial(remove, folder / "box")),
        Side("restic backup --no-cache files", new_repository),
    ]
    ours, theirs = alternate(sides, folder, RUNS)
    remove(folder / "repo")
    evict(folder / "box")
    get, check = (
        run("sirf get box --to back", folder),
        run("SIRF_IDENTITY= sirf verify box", folder),
    )
    run("diff -r files back/files", folder)
    print(
        f"| {files} \N{MULTIPLICATION SIGN} {mebibytes:,} MiB | {ours.seconds:.1f} s "
        f"| {theirs.seconds:.1f} s | {ours.seconds / theirs.seconds:.2f} | "
        + " | ".join(f"{figure.mebibytes:.0f} MiB" for figure in (ours, get, check)),
        "|",
        flush=True,
    )


if __name__ == "__main__":
    main()
