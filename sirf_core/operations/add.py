"""``add``: storing files and folders."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import closing

from sirf_core.container.changes import Confirm, ask_if_very_long
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.records import Change
from sirf_core.digests import DEFAULT, parse_algorithms
from sirf_core.errors import Refused
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity.visits import writing
from sirf_core.intake import formats
from sirf_core.intake.file_tree import checked_name
from sirf_core.intake.ingest import AddResult, Ingest
from sirf_core.intake.ingest_batch import Settings
from sirf_core.intake.metadata import Describer, Metadata
from sirf_core.intake.source import Source, StreamSource
from sirf_core.intake.supplied import Supplied
from sirf_core.intake.tape import open_source
from sirf_core.model import times
from sirf_core.model.events import new_event
from sirf_core.store import Readable
from sirf_core.units import some_of

PathName = str | os.PathLike[str]


def add(
    location: Location,
    paths: PathName | Iterable[PathName],
    *,
    name: str | None = None,
    digests: Iterable[str] | str = DEFAULT,
    exclude: Sequence[str] = (),
    metadata: Metadata | None = None,
    pack: bool = False,
    identify: bool = False,
    follow_links: bool = False,
    allow_changing: bool = False,
    rehash: bool = False,
    bag: bool = False,
    composite: bool = False,
    checksums: PathName | Iterable[PathName] | None = None,
    checksums_algorithm: str | None = None,
    checksums_encoding: str | None = None,
    defer_catalog: bool = False,
    confirm: Confirm | None = None,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> AddResult:
    """Store files and trees, each under its last path part, creating the container if need be.

    A path may be a tape's location. What lies on a tape is read in the tape's order, and held
    against the digests that the tape has.

    On return everything counted as stored is durable. An input that fails becomes a finding and
    the rest is stored, except that ``bag``, ``composite`` and ``checksums`` commit all or nothing.
    ``confirm`` is asked about a retention of over 25 years. ``defer_catalog`` leaves the catalog
    for ``update_catalog`` or a later command to write.
    """
    given, lists = _several(paths), [os.fspath(path) for path in _several(checksums)]
    settings = _settings(digests, pack=pack, identify=identify, rehash=rehash)
    result, exclude = AddResult(), [exclude] if isinstance(exclude, str) else exclude
    if (bag or composite) and len(given) != 1:
        raise Refused("a bag or composite is one folder; add them one at a time")
    if bag and (exclude or lists):
        raise Refused("a bag is stored whole and has its own checksums; drop the other option")
    if not lists and (checksums_algorithm or checksums_encoding):
        raise Refused("an algorithm or encoding for checksums needs a checksum list")
    supplied: Supplied | None = None
    if bag:
        from sirf_core.intake.bag import open_bag

        source, supplied = open_bag(os.fspath(given[0]), name, result, follow_links=follow_links)
    else:
        if composite and os.path.lexists(given[0]) and not os.path.isdir(given[0]):
            raise Refused(f"{os.fspath(given[0])} is not a folder, so it cannot be a composite")
        source = open_source(
            [os.path.join(given[0], "")] if composite else given,
            name=name,
            exclude=exclude,
            follow_links=follow_links,
            allow_changing=allow_changing,
        )
    with closing(source):
        if lists:
            from sirf_core.intake.matching import supplied_by_lists

            roots = {os.path.basename(os.path.abspath(path)): path for path in given}
            supplied, result.unlisted = supplied_by_lists(
                lists,
                source,
                dict(zip(source.tops, roots.values(), strict=True)),
                result,
                algorithm=checksums_algorithm,
                encoding=checksums_encoding,
                exclude=exclude,
            )
        describer = Describer(metadata, source.tops)
        if metadata and metadata.retain:
            ask_if_very_long(confirm, some_of(source.tops), times.retention_end(metadata.retain))
        if result.findings:
            result.notes.append("nothing was committed")
            return result
        with writing(location, create=True, indexed=defer_catalog) as writer:
            writer.deferring = defer_catalog and not writer.created
            ingest = Ingest(writer, source, settings, describer, result)
            if not (supplied or composite):
                return _add_what_works(ingest, jobs, progress)
            ingest.parts = EntryMap() if bag or composite else None
            message = (metadata and metadata.message) or None
            return _add_all_or_nothing(ingest, source.tops[0], supplied, message, jobs, progress)


def add_stream(
    location: Location,
    stream: Readable,
    name: str,
    *,
    digests: Iterable[str] | str = DEFAULT,
    metadata: Metadata | None = None,
    defer_catalog: bool = False,
    progress: OnProgress | None = None,
) -> AddResult:
    """Store what a binary stream holds as the file ``name``."""
    source: Source = StreamSource(stream, checked_name(name))
    settings, describer = _settings(digests), Describer(metadata, source.tops)
    result = AddResult()
    with writing(location, create=True, indexed=defer_catalog) as writer:
        writer.deferring = defer_catalog and not writer.created
        return _add_what_works(Ingest(writer, source, settings, describer, result), 1, progress)


def _several(paths: PathName | Iterable[PathName] | None) -> list[PathName]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths or ())


def _settings(digests: Iterable[str] | str, **flags: bool) -> Settings:
    settings = Settings(algorithms=parse_algorithms(digests) or (DEFAULT,), **flags)
    if settings.identify:
        formats.require_identifier()
    return settings


def _add_what_works(ingest: Ingest, jobs: int | None, progress: OnProgress | None) -> AddResult:
    ingest.plan()
    ingest.transfer(whole=False, width=jobs, progress=progress)
    ingest.commit()
    ingest.mend()
    return ingest.result


def _add_all_or_nothing(
    ingest: Ingest,
    top: str,
    supplied: Supplied | None,
    message: str | None,
    jobs: int | None,
    progress: OnProgress | None,
) -> AddResult:
    result, parts = ingest.result, ingest.parts

    def is_whole() -> bool:
        # Under a checksum list, only the files that it lists must all succeed.
        vital = (
            f
            for f in result.findings
            if parts is not None or (supplied and f.name in supplied.digests)
        )
        return not result.remaining and not any(vital)

    ingest.plan(supplied.attach if supplied else None)
    if is_whole():
        ingest.transfer(whole=True, width=jobs, progress=progress)
    if is_whole() and supplied and supplied.objection:
        result.findings.append(supplied.objection)
    if not is_whole():
        ingest.abandon()
        return result
    changes = [Change(new_event("validation", supplied.detail), EntryMap())] if supplied else []
    if parts is not None:
        changes += ingest.add_manifest(top, supplied.packaging if supplied else None, message)
    ingest.commit_whole(changes)
    ingest.mend()
    return result
