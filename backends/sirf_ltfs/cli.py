"""``sirf tape``: parses and prints. The work is done by the calls in ``sirf_ltfs.tape``."""

from __future__ import annotations

from typing import Any

import click

from sirf_core.cli.output import (
    NumberOption,
    is_narrow,
    json_option,
    say,
    say_json,
    say_table,
    tell,
    warn,
)
from sirf_core.cli.progress_bar import progress_bar
from sirf_core.units import count, format_size, parse_size


def _path_of(context: click.Context, _: click.Parameter, image: str) -> str:
    if context.resilient_parsing or not image.startswith("@"):
        return image
    from sirf_core.store.registry import connect

    with connect(image) as store:
        if not store.local_path:
            raise click.BadParameter(f"{image} is not a tape image")
        return str(store.local_path)


_PATH = click.Path(readable=False)
_image = click.argument("image", type=_PATH, callback=_path_of)
_generation = click.option(
    "--generation",
    cls=NumberOption,
    type=click.IntRange(0),
    metavar="N",
    help="Use this older generation.",
)


@click.group()
def tape() -> None:
    """Format, list, check, mount and convert LTFS tape images."""


@tape.command("format")
@_image
@click.option(
    "--serial", metavar="TEXT", help="Six capitals or digits.  [default: as before, or random]"
)
@click.option("--name", help="The volume's name.  [default: the serial]")
@click.option("--block-size", default="512K", show_default=True, metavar="SIZE", help="4K to 4M.")
@click.option(
    "--capacity", default="18TB", show_default=True, metavar="SIZE", help="Room for file data."
)
@click.option(
    "--rules",
    help="Files to keep on the index partition too, like 'size=1M/name=*.xml:*.json', or 'none'."
    "  [default: a container's catalog and magic object]",
)
@click.option("--force", is_flag=True, help="Erase the volume that is there.")
@json_option
def format_(
    image: str,
    serial: str | None,
    name: str | None,
    block_size: str,
    capacity: str,
    rules: str | None,
    force: bool,
    as_json: bool,
) -> None:
    """Make an empty LTFS volume in the new or empty folder IMAGE."""
    from sirf_ltfs.conventions import RULES
    from sirf_ltfs.format.blank import format_image

    size = parse_size(capacity)
    made = format_image(
        image,
        serial=serial,
        name=name,
        block_size=parse_size(block_size),
        capacity=size,
        rules=RULES if rules is None else None if rules == "none" else rules,
        overwrite=force,
    )
    if as_json:
        say_json(made)
    else:
        tell(f"formatted {image}: serial {made.serial}, {format_size(size)}, volume {made.uuid}")


@tape.command()
@_image
@click.argument("names", nargs=-1, metavar="[PATH]...")
@_generation
@click.option("--generations", "history", is_flag=True, help="List the indexes, not the files.")
@json_option
def ls(
    image: str, names: tuple[str, ...], generation: int | None, history: bool, as_json: bool
) -> int:
    """List the files in IMAGE.

    IMAGE may also be an index that was saved as an XML file.
    """
    from sirf_ltfs.format.listing import Listing, generations

    if history:
        rows = [("GENERATION", "WRITTEN (UTC)", "AT", "COMMENT")]
        for one in generations(image):
            if as_json:
                say_json(one)
            rows.append((str(one.generation), _time(one.written), one.location, one.comment))
        if not as_json:
            say_table(rows)
        return 0
    listing = Listing(image, names, generation=generation)
    narrow = is_narrow()
    for entry in listing:
        if as_json:
            say_json(entry)
            continue
        size = format_size(entry.size) if entry.kind == "file" else entry.kind
        place = f"{entry.partition}:{entry.startblock}" if entry.partition else "-"
        end = "/" if entry.kind == "folder" else f" -> {entry.target}" if entry.target else ""
        end += "  (unfinished)" if entry.unfinished else ""
        when = entry.modified[:10] if narrow else _time(entry.modified)
        say(f"{size:>10}  {when}  {place:<{8 if narrow else 10}} {entry.name}{end}")
    return 1 if listing.damage else 0


def _time(exact: str) -> str:
    return exact[:19].replace("T", " ")


@tape.command()
@_image
@click.option("--repair", is_flag=True, help="Make the volume consistent, keeping orphan data.")
@json_option
def check(image: str, repair: bool, as_json: bool) -> int:
    """Check the labels, indexes, extents and stored digests of IMAGE."""
    from sirf_ltfs.format.check import check_image
    from sirf_ltfs.format.repair import REPAIRABLE

    with progress_bar() as progress:
        report = check_image(image, repair=repair, progress=progress)
    if as_json:
        say_json(report)
        return 1 if report.findings else 0
    for finding in report.repaired:
        tell(f"found: {finding}")
    for action in report.actions:
        tell(f"repair: {action}")
    for finding in report.findings:
        tell(f"{finding.code}: {finding}")
    verdict = count(len(report.findings), "finding") if report.findings else "consistent"
    tell(
        f"{report.serial or image}, generation {report.generation}: {verdict}; "
        f"{count(report.files, 'file')}, {report.hashed:,} compared with a stored digest"
    )
    if not repair and any(finding.code in REPAIRABLE for finding in report.findings):
        warn("sirf tape check --repair makes the volume consistent, and keeps orphan data")
    return 1 if report.findings else 0


@tape.command()
@_image
@click.argument("names", nargs=-1, metavar="[PATH]...")
@click.option("--to", required=True, type=_PATH, metavar="DIR", help="The folder to fill.")
@_generation
@click.option("--overwrite", is_flag=True, help="Replace files that are there.")
@json_option
def extract(
    image: str,
    names: tuple[str, ...],
    to: str,
    generation: int | None,
    overwrite: bool,
    as_json: bool,
) -> int:
    """Copy files out of IMAGE, with their times and extended attributes."""
    from sirf_ltfs.format.extract import extract_image

    with progress_bar() as progress:
        report = extract_image(
            image, to, names, generation=generation, overwrite=overwrite, progress=progress
        )
    if as_json:
        say_json(report)
        return 1 if report.findings else 0
    for finding in report.findings:
        if finding.path is not None:
            warn(str(finding))
    if report.attributes_refused:
        warn(f"{to} did not take {count(report.attributes_refused, 'extended attribute')}")
    amount = f"{count(report.files, 'file')} ({format_size(report.size)})"
    tell(f"extracted {amount} of generation {report.generation} to {to}")
    return 1 if report.findings else 0


@tape.command()
@_image
@click.argument("file", type=_PATH)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def pack(image: str, file: str, force: bool) -> None:
    """Write IMAGE as the single file FILE.

    Such a file can be read, but not changed.
    """
    from sirf_ltfs.format.convert import pack_image

    pack_image(image, file, overwrite=force)
    tell(f"packed {image} into {file}")


@tape.command()
@click.argument("file", type=_PATH)
@_image
def unpack(file: str, image: str) -> None:
    """Turn the single-file image FILE into the folder IMAGE.

    Unlike the file, the folder can be written to.
    """
    from sirf_ltfs.format.convert import unpack_image

    unpack_image(file, image)
    tell(f"unpacked {file} into {image}")


@tape.command()
@_image
@click.argument("folder", metavar="DIR", type=_PATH)
@click.option("--read-only", is_flag=True, help="Change nothing, and let others write.")
@_generation
@click.option(
    "--imitate", multiple=True, metavar="HABIT", help="Behave as another LTFS or a bad drive does."
)
@click.option("-f", "--foreground", is_flag=True, help="Stay until it is unmounted.")
def mount(image: str, folder: str, foreground: bool, **options: Any) -> None:
    """Mount IMAGE on the empty folder DIR.

    If IMAGE is a folder of images, it is mounted as a library.
    """
    from sirf_ltfs.mount.process import mount_image

    mount_image(image, folder, foreground=foreground, **options)
    if not foreground:
        tell(f"mounted {image} at {folder}; finish with: sirf tape unmount {folder}")


@tape.command()
@click.argument("folder", metavar="DIR", type=_PATH)
def unmount(folder: str) -> None:
    """Unmount the image at DIR, and wait until its index is written."""
    from sirf_ltfs.mount.process import unmount_image

    unmount_image(folder)
    tell(f"unmounted {folder}")
