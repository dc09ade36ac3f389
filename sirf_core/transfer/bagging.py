"""Writing a BagIt bag, as a folder or as one zip or tar file."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import IO

from msgspec import Struct
from msgspec.structs import replace

from sirf_core import digests, durability
from sirf_core._version import __version__
from sirf_core.catalog import compact
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import history_of
from sirf_core.execution.progress import OnProgress
from sirf_core.model import names as naming
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.reports import checksum_lists, listings
from sirf_core.reports.premis import write_premis
from sirf_core.reports.withholding import Withholding
from sirf_core.results import Result
from sirf_core.streams import chunks, scratch_file
from sirf_core.transfer import long_paths
from sirf_core.transfer.bag_archives import Form, form_of
from sirf_core.transfer.bag_info import Fields, info_lines
from sirf_core.transfer.bag_payload import Payload
from sirf_core.transfer.restoring import GetResult, require_outside, write_out
from sirf_core.transfer.whole_file import WholeFile
from sirf_core.units import count

_OTHER_ARCHIVE = re.compile(r"(?i)\.(7z|rar|gz|bz2|tbz2?|xz|txz|zst)\Z")
_PutTag = Callable[[str, int, Iterable[bytes]], None]
"""Takes a tag file's name, size and bytes."""


class Bag(Struct, frozen=True):
    container: Container
    wanted: Sequence[str]
    """What was asked for, whose history goes with it."""
    entries: EntryMap
    algorithm: str
    info: Fields
    internal_notes: bool

    def payload(self) -> Iterable[Entry]:
        return (entry for entry in self.entries if entry.kind != "link")


def write_bag(
    bag: Bag, target: str, result: GetResult, jobs: int | None, progress: OnProgress | None
) -> None:
    """Nothing passes for a bag unless it has every file. An archive is then not made at all."""
    if form := form_of(target):
        _write_archive(bag, target, form, result, progress)
    else:
        _write_folder(bag, target, result, jobs, progress)


def _write_folder(
    bag: Bag, folder: str, result: GetResult, jobs: int | None, progress: OnProgress | None
) -> None:
    def put(name: str, size: int, pieces: Iterable[bytes]) -> None:
        durability.write_new_file(os.path.join(folder, name), pieces)

    data = os.path.join(folder, "data")
    write_out(bag.container, bag.payload(), data, result, jobs=jobs, progress=progress)
    # A file that is offline or could not be read is only unchecked, but it is not there.
    if _has_failed(result) or result.files < sum(entry.kind == "file" for entry in bag.entries):
        result.notes.append(f"{folder} holds what could be restored, but was not made a bag")
        return
    files = EntryMap(_hashed(e, data, bag.algorithm) for e in bag.entries if e.kind == "file")
    durability.make_folders(os.path.abspath(os.path.join(folder, "metadata")))
    _write_tags(bag, files, put, result)
    if _OTHER_ARCHIVE.search(folder):
        result.notes.append(f"{folder} is a folder; for one file, end it in .zip, .tar or .tar.gz")


def _write_archive(
    bag: Bag, target: str, form: Form, result: GetResult, progress: OnProgress | None
) -> None:
    def put(name: str, size: int, pieces: Iterable[bytes]) -> None:
        archive.add(Entry("", "", f"{form.top}/{name}", size=size), pieces)

    require_outside(bag.container, target)
    with closing(WholeFile(target)) as whole, closing(form.start(whole.file)) as archive:
        for folder in ("", "/data", "/metadata"):
            archive.add(Entry("", "", form.top + folder, "folder"))
        payload = Payload(bag.container, bag.payload(), archive, f"{form.top}/data", result)
        if _has_failed(result) or not payload.write(bag.algorithm, progress):
            result.notes.append(f"{target} was not written, since the bag would not be whole")
            return
        _write_tags(bag, payload.files, put, result)
        archive.finish()
        whole.publish()


def _has_failed(result: Result) -> bool:
    return any(finding.status != "unchecked" for finding in result.findings)


def _write_tags(bag: Bag, files: EntryMap, put: _PutTag, result: Result) -> None:
    """``bagit.txt`` comes last, so only a whole bag passes for one."""
    container, algorithm = bag.container, bag.algorithm
    version = _bag_version((entry.name for entry in files), result)
    history = history_of(container, bag.wanted, links=True)
    result.notes += [f"the history lacks {f.name}: {f.detail}" for f in history.findings]
    entries: Iterable[Entry] = bag.entries
    if not bag.internal_notes:
        withholding = Withholding(container, bag.entries)
        history, entries = withholding.history(history), map(withholding.entry, entries)
    info = [
        *bag.info,
        ("Bag-Software-Agent", f"sirf-storage {__version__}"),
        ("Bagging-Date", times.now()[:10]),
        ("External-Identifier", f"urn:uuid:{container.description.id}"),
        ("Payload-Oxum", f"{sum(entry.size or 0 for entry in files)}.{len(files)}"),
    ]
    manifest = checksum_lists.manifest_lines(files, algorithm, percent=version == "1.0")
    rows = (compact.encode(listings.as_row(entry)) + b"\n" for entry in entries)
    tags: dict[str, Callable[[IO[bytes]], None]] = {
        f"manifest-{algorithm}.txt": partial(_write_lines, manifest),
        "bag-info.txt": partial(_write_lines, info_lines(info)),
        "metadata/premis.xml": partial(write_premis, history),
        "metadata/entries.jsonl": partial(_write_lines, rows),
    }
    declaration = f"BagIt-Version: {version}\nTag-File-Character-Encoding: UTF-8\n".encode()
    listed = f"{digests.digest(declaration, [algorithm])[algorithm]}  bagit.txt\n".encode()
    for name, render in tags.items():
        with scratch_file() as file:  # since a tar needs the size first
            render(file)
            file.seek(0)
            found = digests.hash_stream(file, algorithm)
            file.seek(0)
            put(name, found.size, chunks(file))
        listed += f"{found.digests[algorithm]}  {name}\n".encode()
    put(f"tagmanifest-{algorithm}.txt", len(listed), [listed])
    put("bagit.txt", len(declaration), [declaration])
    if links := sum(entry.kind == "link" for entry in bag.entries):
        result.notes.append(
            f"a bag cannot hold links; metadata/entries.jsonl records {count(links, 'link')}"
        )


def _write_lines(lines: Iterable[bytes], file: IO[bytes]) -> None:
    for line in lines:  # writelines would keep them all in memory
        file.write(line)


def _bag_version(names: Iterable[str], result: Result) -> str:
    """Version 1.0 escapes the percent sign, which bagit-python does not undo. Version 0.97 does
    not escape it, and is as good unless a name looks like an escape itself."""
    percent = [name for name in names if "%" in name]
    if percent and not any(re.search("%(0A|0D)", name, re.IGNORECASE) for name in percent):
        result.notes.append("the bag is version 0.97, in which more tools read a % in a name")
        return "0.97"
    return "1.0"


def _hashed(entry: Entry, data: str, algorithm: str) -> Entry:
    if algorithm in entry.digests and entry.size is not None:
        return entry
    path = os.fsencode(data) + b"/" + naming.to_bytes(entry.name)
    with open(long_paths.call(os.open, path, os.O_RDONLY), "rb", 0) as file:
        found = digests.hash_stream(file, algorithm)
    return replace(entry, size=found.size, digests=entry.digests | found.digests)
