"""``export``: leaving for another system, as a bag or as a list of checksums."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence
from functools import partial

from sirf_core import digests, durability
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.past import as_it_stood
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.versions import as_list
from sirf_core.errors import Refused, from_os_error
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Workers
from sirf_core.fixity.hashing import Method, Unit, check_batch, unit_size
from sirf_core.fixity.visits import reading
from sirf_core.model import names as naming
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.reports import checksum_lists
from sirf_core.reports.withholding import WITHHELD
from sirf_core.results import Finding, Result
from sirf_core.transfer.bag_info import GivenFields, checked_fields
from sirf_core.transfer.bagging import Bag, write_bag
from sirf_core.transfer.choice import chosen_versions
from sirf_core.transfer.restoring import GetResult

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
    bag_info: GivenFields = (),
    internal_notes: bool = True,
    as_of: str | None = None,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> GetResult:
    """Write the latest versions as a bag, or their digests as a list (``-`` is standard output).

    Nothing is overwritten. A digest that the catalog lacks is computed from checked bytes.

    A ``bag`` that ends in ``.zip``, ``.tar``, ``.tar.gz`` or ``.tgz`` is one file, which is whole
    and durable or else absent. ``bag_info`` are further fields, as a mapping or as pairs. Without
    ``internal_notes`` nothing tells of people, hosts, holds, reasons, comments or other files.
    """
    targets = [os.fspath(target) for target in (bag, mhl, checksums) if target is not None]
    if len(targets) != 1:
        raise Refused("give one of --bag, --mhl and --checksums")
    target, result = targets[0], GetResult()
    if not target:
        raise Refused("the path to export to is empty")
    if (info := checked_fields(bag_info)) and not bag:
        raise Refused("only a bag has bag-info fields; give --bag, or drop --bag-info")
    allowed = _BAG_ALGORITHMS if bag else checksum_lists.MHL_ALGORITHMS if mhl else None
    algorithm = digests.parse_algorithms(digest or ("xxh64" if mhl else digests.DEFAULT))[0]
    if allowed and algorithm not in allowed:
        raise Refused(f"that form cannot hold {algorithm}; choose from {', '.join(allowed)}")
    if os.path.lexists(target) and not (bag and os.path.isdir(target) and not os.listdir(target)):
        raise Refused(f"{target} is already there; choose a new name")
    wanted, moment = as_list(names), times.parse_moment(as_of)
    with reading(location, result.findings, indexed=True, plain=True) as container:
        container.require_bytes()
        if container.description.span_number:
            result.notes.append("this is part of a set of tapes, and only its own files are given")
        entries = chosen_versions(
            as_it_stood(container, moment, result, wanted), wanted, None, result
        )
        try:
            if bag:
                contents = Bag(container, wanted, entries, algorithm, info, internal_notes)
                write_bag(contents, target, result, jobs, progress)
                return result
            files = _with_digest(container, entries, algorithm, result, jobs, progress)
            if mhl:
                files = EntryMap(entry for entry in files if _fits_xml(entry, result))
                host = os.uname().nodename if internal_notes else WITHHELD
                lines = checksum_lists.mhl_lines(files, algorithm, host)
            else:
                lines = checksum_lists.sum_lines(files, algorithm)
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
    lacking = [number for number, entry in files.numbered() if algorithm not in entry.digests]
    size = sum(files.at(number).size or 0 for number in lacking)
    units: Iterable[Unit] = ((files.at(n), []) for n in in_reading_order(store, files, lacking))
    with Workers([container], len(lacking), size, jobs=jobs) as workers:
        work = partial(check_batch, store, Method(add=(algorithm,)))
        meter = Meter(progress, "hashing", size, len(lacking))
        for _, checked in workers.map(work, workers.batches(units, unit_size), meter, unit_size):
            if checked.error:
                raise checked.error
            container.notice(checked.findings)
            result.findings += checked.findings
            for entry in checked.entries:
                files.put(entry)
    return EntryMap(entry for entry in files if algorithm in entry.digests)
