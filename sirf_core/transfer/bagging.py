"""The tag files that make a restored folder a BagIt bag."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from sirf_core import digests, durability
from sirf_core._version import __version__
from sirf_core.catalog import compact
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import history_of
from sirf_core.model import names as naming
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.reports import checksum_lists, listings
from sirf_core.reports.premis import write_premis
from sirf_core.results import Result
from sirf_core.transfer.restoring import GetResult
from sirf_core.units import count


def finish_bag(
    container: Container,
    wanted: Sequence[str],
    entries: EntryMap,
    folder: str,
    algorithm: str,
    result: GetResult,
) -> None:
    """Write the tag files. ``bagit.txt`` comes last, so only a whole bag passes for one."""
    if any(finding.status != "unchecked" for finding in result.findings):
        result.notes.append(f"{folder} holds what could be restored, but was not made a bag")
        return
    files = EntryMap(_hashed(e, folder, algorithm) for e in entries if e.kind == "file")
    version = _bag_version((entry.name for entry in files), result)
    history = history_of(container, wanted, links=True)
    result.notes += [f"the history lacks {f.name}: {f.detail}" for f in history.findings]
    write_premis(history, premis := io.BytesIO())
    declaration = f"BagIt-Version: {version}\nTag-File-Character-Encoding: UTF-8\n".encode()
    info = {
        "Bag-Software-Agent": f"sirf-storage {__version__}",
        "Bagging-Date": times.now()[:10],
        "External-Identifier": f"urn:uuid:{container.description.id}",
        "Payload-Oxum": f"{sum(entry.size or 0 for entry in files)}.{len(files)}",
    }
    tags: dict[str, Iterable[bytes]] = {
        f"manifest-{algorithm}.txt": checksum_lists.manifest_lines(
            files, algorithm, percent=version == "1.0"
        ),
        "bag-info.txt": [f"{label}: {value}\n".encode() for label, value in info.items()],
        "metadata/premis.xml": [premis.getvalue()],
        "metadata/entries.jsonl": (compact.encode(listings.as_row(e)) + b"\n" for e in entries),
    }
    durability.make_folders(os.path.abspath(os.path.join(folder, "metadata")))
    lines = [f"{digests.digest(declaration, [algorithm])[algorithm]}  bagit.txt\n".encode()]
    for name, pieces in tags.items():
        durability.write_new_file(os.path.join(folder, name), pieces)
        value = _hash_file(os.path.join(folder, name), algorithm).digests[algorithm]
        lines.append(f"{value}  {name}\n".encode())
    durability.write_new_file(os.path.join(folder, f"tagmanifest-{algorithm}.txt"), lines)
    durability.write_new_file(os.path.join(folder, "bagit.txt"), [declaration])
    if links := sum(entry.kind == "link" for entry in entries):
        result.notes.append(
            f"a bag cannot hold links; metadata/entries.jsonl records {count(links, 'link')}"
        )


def _bag_version(names: Iterable[str], result: Result) -> str:
    """Version 1.0 escapes the percent sign, which bagit-python does not undo. Version 0.97 does
    not escape it, and is as good unless a name looks like an escape itself."""
    percent = [name for name in names if "%" in name]
    if percent and not any(re.search("%(0A|0D)", name, re.IGNORECASE) for name in percent):
        result.notes.append("the bag is version 0.97, in which more tools read a % in a name")
        return "0.97"
    return "1.0"


def _hashed(entry: Entry, folder: str, algorithm: str) -> Entry:
    if algorithm in entry.digests and entry.size is not None:
        return entry
    found = _hash_file(os.fsencode(folder) + b"/data/" + naming.to_bytes(entry.name), algorithm)
    return replace(entry, size=found.size, digests=entry.digests | found.digests)


def _hash_file(path: str | bytes, algorithm: str) -> digests.HashingReader:
    with open(path, "rb", 0) as file:
        return digests.hash_stream(file, algorithm)
