"""Converts between the directory and single-file forms of an image, record for record."""

from __future__ import annotations

import os
from contextlib import closing, suppress

from sirf_core import durability
from sirf_core.errors import Conflict, Damaged, Refused
from sirf_ltfs.format import cartridge, erasures, locks
from sirf_ltfs.format.blank import blank_tape, recording
from sirf_ltfs.format.single_file import single_file
from sirf_ltfs.format.survey import Survey
from sirf_ltfs.format.tape import Tape, os_errors
from sirf_ltfs.format.volume import open_tape


def pack_image(
    path: str | os.PathLike[str], to: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a consistent image as one file, which appears only when it is whole and durable."""
    target = os.path.abspath(to)
    if os.path.isdir(target) or (os.path.lexists(target) and not overwrite):
        how = "name a file" if os.path.isdir(target) else "--force replaces it"
        raise Refused(f"{target} exists; {how}")
    scratch = f"{os.path.dirname(target)}/.packing-{os.urandom(6).hex()}"
    with closing(open_tape(os.path.abspath(path))) as tape, tape.steady(), os_errors(target):
        survey = Survey(tape)
        if f"{os.path.realpath(target)}/".startswith(f"{os.path.realpath(tape.path)}/"):
            raise Refused(f"{target} is part of the image; name a file elsewhere")
        lock = survey.newest().lock
        if survey.findings and locks.is_being_written(tape.path):
            raise Refused(f"{tape.path} is mounted or being written; unmount it, or wait")
        if survey.findings:
            raise Damaged(f"{tape.path}: {survey.findings[0]}; run sirf tape check --repair first")
        heads = {survey.numbers[letter]: found.head for letter, found in survey.last.items()}
        items = _items(tape) | cartridge.state(tape, heads, lock)
        durability.make_folders(os.path.dirname(target))
        try:
            with open(scratch, "xb", buffering=0) as file:
                pieces = single_file(tape, items, tape.capacity(survey.label.uuid))
                durability.write_all(file.fileno(), pieces)
                os.fsync(file.fileno())
            if os.path.isfile(target):
                erasures.announce(erasures.identity_at(target)[0], survey.label.uuid)
            os.replace(scratch, target)
        except Damaged as error:
            raise Damaged(f"{tape.path}: {error}; a damaged image cannot be packed") from error
        finally:
            with suppress(FileNotFoundError):
                os.unlink(scratch)
        durability.sync_folder(os.path.dirname(target))


def unpack_image(path: str | os.PathLike[str], to: str | os.PathLike[str]) -> None:
    """Write a single-file image as a directory image, at an absent path or in an empty folder."""
    source = open_tape(os.path.abspath(path))
    try:
        if os.path.isdir(source.path):
            raise Refused(f"{source.path} is a directory image already")
        uuid = Survey(source).label.uuid
        with blank_tape(os.path.abspath(to)) as tape:
            for number, partition in enumerate(source.partitions):
                with recording(tape, number, 1 << 62) as appender:
                    for block in range(partition.end):
                        if partition.is_mark(block):
                            appender.mark()
                            continue
                        for piece in source.stream(number, [block], 1 << 20):
                            appender.write(piece)
                        appender.end_record()
            tape.set_capacity(uuid, source.capacity(uuid))
            tape.set_attributes(_items(source))
    except Conflict as error:
        raise Refused(f"{os.fspath(to)} is a tape image already; name a new folder") from error
    finally:
        source.close()


def _items(tape: Tape) -> cartridge.Items:
    wanted = [(0, number) for number in cartridge.KNOWN] + [(1, cartridge.COHERENCY)]
    return {key: item for key in wanted if (item := tape.attribute(*key))}
