"""``export``: leaving for another system, as a bag or as a list of checksums."""

from __future__ import annotations

import io
import os
import re
import sys
from collections.abc import Iterable, Sequence
from functools import partial

from msgspec.structs import replace

from sirf_core import digests, durability
from sirf_core._version import __version__
from sirf_core.catalog import compact
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.errors import Refused, from_os_error
from sirf_core.model import names as naming
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.operations.access import reading
from sirf_core.operations.fixity import Method, Unit, check_batch, unit_size
from sirf_core.operations.get import GetResult, chosen_versions, restore
from sirf_core.operations.history import history_of
from sirf_core.operations.jobs import in_reading_order
from sirf_core.operations.progress import Meter, OnProgress
from sirf_core.operations.workers import Workers
from sirf_core.reports import checksum_lists, listings
from sirf_core.reports.premis import write_premis
from sirf_core.results import Finding, Result
from sirf_core.units import count

PathName = str | os.PathLike[str]
_BAG_ALGORITHMS = ("sha256", "sha512", "sha1", "md5")


def export(
    location: Location,
    names: Sequence[str] | str = (),
    *,
    bag: PathName | None = None,
    mhl: PathName | None = None,
    checksums: PathName | None = None,
    digest: str | None = None,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> GetResult:
    """Write the latest versions as a bag, or their digests as a list (``-`` is standard output).

    Nothing is overwritten. A digest that the catalog lacks is computed from checked bytes.
    """
    targets = [os.fspath(target) for target in (bag, mhl, checksums) if target is not None]
    if len(targets) != 1:
        raise Refused("give one of --bag, --mhl and --checksums")
    target, result = targets[0], GetResult()
    allowed = _BAG_ALGORITHMS if bag else checksum_lists.MHL_ALGORITHMS if mhl else None
    algorithm = digests.parse_algorithms(digest or ("xxh64" if mhl else digests.DEFAULT))[0]
    if allowed and algorithm not in allowed:
        raise Refused(f"that form cannot hold {algorithm}; choose from {', '.join(allowed)}")
    if os.path.lexists(target) and not (bag and os.path.isdir(target) and not os.listdir(target)):
        raise Refused(f"{target} is already there; choose a new name")
    wanted = [names] if isinstance(names, str) else names
    with reading(location, result.findings) as container:
        container.require_readable()
        entries = chosen_versions(container, wanted, None, result)
        try:
            if bag:
                payload = EntryMap(entry for entry in entries if entry.kind != "link")
                data = os.path.join(target, "data")
                restore(container, payload, data, result, jobs=jobs, progress=progress)
                _finish_bag(container, wanted, entries, target, algorithm, result)
                return result
            files = _with_digest(container, entries, algorithm, result, jobs, progress)
            if mhl:
                files = EntryMap(entry for entry in files if _fits_xml(entry, result))
            lines = (checksum_lists.mhl_lines if mhl else checksum_lists.sum_lines)(
                files, algorithm
            )
            if target == "-":
                sys.stdout.buffer.writelines(lines)
            else:
                durability.write_new_file(target, lines)
            result.files = len(files)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise from_os_error(error, target) from error
    return result


def _fits_xml(entry: Entry, result: Result) -> bool:
    if unfit := naming.NOT_XML.search(entry.name):
        detail = "XML cannot hold its name; --checksums can"
        result.findings.append(Finding(entry.name, entry.version_id, "failed", detail))
    return not unfit


def _with_digest(
    container: Container,
    entries: EntryMap,
    algorithm: str,
    result: Result,
    jobs: int | None,
    progress: OnProgress | None,
) -> EntryMap:
    store, files = container.store, EntryMap(entry for entry in entries if entry.kind == "file")
    lacking = [entry.version_id for entry in files if algorithm not in entry.digests]
    size = sum(files[key].size or 0 for key in lacking)
    units: Iterable[Unit] = ((files[key], []) for key in in_reading_order(store, files, lacking))
    with Workers([container], len(lacking), size, jobs=jobs) as workers:
        work = partial(check_batch, store, Method(add=(algorithm,)))
        meter = Meter(progress, "hashing", size, len(lacking))
        for _, checked in workers.map(work, workers.batches(units, unit_size), meter, unit_size):
            if checked.error:
                raise checked.error
            result.findings += checked.findings
            for entry in checked.entries:
                files.put(entry)
    return EntryMap(entry for entry in files if algorithm in entry.digests)


def _finish_bag(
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
