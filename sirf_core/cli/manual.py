"""The command that shows and installs the manual pages."""

from __future__ import annotations

import os
import sys

import click

from sirf_core.cli.output import tell, warn
from sirf_core.cli.suggestions import require_known
from sirf_core.units import count


@click.command()
@click.argument("words", metavar="[COMMAND]... | --install [DIR]", nargs=-1)
@click.option("--install", is_flag=True, help="Write every page to DIR/man1, for man to find.")
@click.pass_context
def man(context: click.Context, words: tuple[str, ...], install: bool) -> None:
    """Show a command's manual page, or install all the pages.

    To a pipe or a file it writes the page's source. After --install, man sirf and man sirf-verify
    work. By default DIR is share/man beside the folder on your PATH that holds sirf, or else
    ~/.local/share/man.
    """
    from sirf_core.cli import roff

    root = context.find_root()
    assert isinstance(root.command, click.Group)
    if install:
        if words[1:]:
            raise click.UsageError("--install takes one folder, and writes every page")
        pages = {roff.page_name(each): roff.page(each) for each in roff.contexts(root)}
        _install(pages, os.path.abspath(words[0]) if words else _default_folder())
        return
    by_name = {roff.page_name(each): each for each in roff.contexts(root)}
    name = "-".join(words)
    found = by_name.get(name or "sirf") or by_name.get(f"sirf-{name}")
    if found is None:
        require_known(root.command, words, root)
        raise click.UsageError(f"there is no page for '{' '.join(words)}'")
    if not sys.stdout.isatty():
        sys.stdout.write(roff.page(found))
    elif not _show(roff.page_name(found), roff.page(found)):
        click.echo(found.get_help())


def _show(name: str, page: str) -> bool:
    """Return False where the system has no ``man`` that works."""
    import signal
    import subprocess
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        with open(path := os.path.join(folder, f"{name}.1"), "w", encoding="ascii") as file:
            file.write(page)
        before = signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the pager's
        try:
            return subprocess.run(["man", path]).returncode <= 0
        except OSError:
            return False
        finally:
            signal.signal(signal.SIGINT, before)


def _default_folder() -> str:
    """``man`` looks in ``../share/man`` of each folder on the PATH.

    The link that pipx makes is not followed, since only the link's folder is on the PATH.
    """
    programs = os.path.dirname(os.path.abspath(sys.argv[0]))
    prefix = os.path.dirname(programs)
    if programs in map(os.path.abspath, os.get_exec_path()) and os.access(prefix, os.W_OK):
        return os.path.join(prefix, "share", "man")
    return os.path.expanduser("~/.local/share/man")


def _install(pages: dict[str, str], folder: str) -> None:
    import shlex

    if os.path.basename(folder) == "man1":
        folder = os.path.dirname(folder)
    os.makedirs(section := os.path.join(folder, "man1"), exist_ok=True)
    for name, page in pages.items():
        with open(os.path.join(section, f"{name}.1"), "w", encoding="ascii") as file:
            file.write(page)
    tell(f"installed {count(len(pages), 'manual page')} in {section}", section)
    if not _man_finds(os.path.join(section, "sirf.1")):
        setting = f'export MANPATH={shlex.quote(folder)}:"$MANPATH"'
        warn(f"note: man does not look there yet; put this in your profile: {setting}", setting)


def _man_finds(path: str) -> bool:
    import subprocess

    try:
        found = subprocess.run(["man", "-w", "sirf"], capture_output=True).stdout
        return os.path.samefile(found.strip(), path)
    except OSError:
        return False
