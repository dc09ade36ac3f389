"""Builds, inspects and damages tape images for tests."""

import hashlib
import os
import random
import re
import tarfile
from pathlib import Path

from sirf_core.store import open_store
from sirf_ltfs.format.index import Folder
from sirf_ltfs.format.volume import Volume
from sirf_ltfs.tape import check_image, format_image
from tests.support import shared


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def sample(name, folder):
    """Unpack one of the images that the reference implementation wrote."""
    with tarfile.open(shared(f"data/ltfs/{name}.tar.gz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / name


def commit(image, files, **options):
    """Add one generation to an image."""
    with open_store(f"ltfs-image:{image}") as store, store.lock():
        for name, data in files.items():
            store.put(name, data, **options)
        store.sync()


def build(image, *generations, **options):
    """Format an image with small blocks, and commit each of these sets of files."""
    format_image(image, **{"block_size": 4096, **options})
    for files in generations:
        commit(image, files)
    return image


def plain(image, files, algorithm="md5", **options):
    """Make an image of plain files, each with a digest unless ``algorithm`` is None."""
    build(image, **options)
    with open_store(f"ltfs-image:{image}") as store, store.lock():
        for name, data in files.items():
            digest = algorithm and {f"{algorithm}sum": hashlib.new(algorithm, data).hexdigest()}
            store.put(name, data, metadata=digest, atomic=True)
        store.sync()
    return image


def contents(image, generation=None):
    with Volume(image, generation) as volume:
        return {
            path: b"".join(volume.stream(node))
            for path, node in volume.index.root.walk()
            if not isinstance(node, Folder)
        }


def generation(image):
    with Volume(image) as volume:
        return volume.index.head.generation


def codes(image, **options):
    return {finding.code for finding in check_image(image, **options).findings}


def records(image):
    """Return what is on the tape, leaving out the cartridge's memory."""
    return {path.name: path.read_bytes() for path in image.glob("[01]_*")}


def everything(image):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in image.iterdir()}


def index_records(image, letter):
    """Return the files that hold a partition's last index."""
    with Volume(image) as volume:
        number = volume.survey.numbers[letter]
        return [image / f"{number}_{block}_R" for block in volume.survey.last[letter].blocks]


def data_records(image, name):
    """Return the files that hold a file's bytes."""
    with Volume(image) as volume:
        return [
            image / f"{volume.survey.numbers[extent.partition]}_{block}_R"
            for extent in volume.index.root.find(name).extents
            for block in extent.blocks(volume.label.block_size)
        ]


def edit_indexes(image, pattern, replacement, letters="ab"):
    """Replace the first match in last indexes that each fit in one record."""
    for (path,) in [index_records(image, letter) for letter in letters]:
        text, found = re.subn(pattern, replacement, path.read_text(), count=1)
        assert found
        path.write_text(text)


def xattrs(path):
    return {name: os.getxattr(path, name) for name in os.listxattr(path)}


def odd_tree(root):
    """Make a folder with every kind of name, content and attribute that LTFS can hold."""
    (root / "sub" / "empty folder").mkdir(parents=True)
    names = [
        "a:b",
        "100%",
        "a%3Ab",
        " ",
        "<&>\"'",
        "ctl\x01:é %",
        "line\r\nend\t",
        "日本語😀",
        "x" * 255,
    ]
    for number, name in enumerate(names):
        (root / name).write_bytes(noise(number * 700, number))
    (root / "sub" / "big").write_bytes(noise(1_200_000))
    with open(root / "sparse", "wb") as file:
        file.seek(300_000)
        file.write(b"middle")
        file.truncate(700_000)
    for name, target in [("link", "sub/big"), ("colon", "a:b"), ("dangling", "../no:such/file")]:
        (root / name).symlink_to(target)
    values = [b"", b"  ", b"a\r\nb", bytes(range(256)), "e\u0301".encode(), b"<&>]]>", b"m" * 2000]
    for number, value in enumerate(values):
        os.setxattr(root / "sub" / "big", f"user.key:{number}%", value)
    os.setxattr(root / "sub", "user.kind", b"folder")
    os.utime(root / "100%", ns=(0, -123_456_789))
    return root


def view(root, times=True):
    """Return what LTFS keeps of a folder: content, attributes and modification times."""
    found = {}
    for path in Path(root).rglob("*"):
        if path.is_symlink():
            kept = [os.readlink(path)]
        else:
            kept = [None if path.is_dir() else path.read_bytes(), xattrs(path)]
        found[str(path.relative_to(root))] = [*kept, times and path.lstat().st_mtime_ns]
    return found
