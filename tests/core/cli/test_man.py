import os
import re
import shutil
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from sirf_core.cli import roff
from sirf_core.cli.app import sirf as root
from tests.support import ROOT, SIRF


def man(*args):
    return CliRunner().invoke(root, ["man", *map(str, args)], prog_name="sirf")


def contexts(command=root):
    return list(roff.contexts(click.Context(command, info_name="sirf")))


def typeset(source):
    if not shutil.which("groff"):
        pytest.skip("groff is not installed")
    command = ["groff", "-man", "-ww", "-Tutf8", "-rLL=78n", "-P-cbou"]
    done = subprocess.run(command, input=source, capture_output=True, encoding="utf-8")
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_every_command_has_a_page_that_groff_finds_no_fault_with(tmp_path):
    assert man("--install", tmp_path).exit_code == 0
    pages = {path.name: path.read_text("ascii") for path in (tmp_path / "man1").iterdir()}
    assert {"sirf.1", "sirf-verify.1", "sirf-tape.1", "sirf-tape-check.1"} <= pages.keys()
    assert {"sirf-storlet-deploy.1", "sirf-cdmi-probe.1"} <= pages.keys()
    assert len(pages) == len(contexts())
    for context in contexts():
        text = typeset(pages[f"{roff.page_name(context)}.1"])
        assert max(map(len, text.splitlines())) <= 80
        options = [o for p in context.command.params for o in p.opts if o.startswith("-")]
        for wanted in (context.command_path, "EXIT STATUS", "SIRF_HOME", *options):
            assert wanted in text, (context.command_path, wanted)


def test_the_pages_have_the_exit_codes_and_settings_of_the_reference():
    reference = (ROOT / "docs/commands.md").read_text()
    assert re.findall(r"^\| (\d+) \|", reference, re.MULTILINE) == list(roff.EXIT_CODES)
    settings = re.findall(r"^\| `([A-Z_]+)` \|", reference.split("## Settings")[1], re.MULTILINE)
    assert settings == [name for name in roff.ENVIRONMENT if "*" not in name]


def test_help_that_looks_like_markup_is_shown_as_written():
    text = ".so a\\fB 'b' \"c\" --d ~/é"
    page = roff.page(contexts(click.Command("sirf", help=f"Odd.\n\n{text}"))[0])
    assert text in typeset(page)


def test_one_page_by_any_of_its_names(monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    assert man().stdout.startswith('.TH "SIRF" 1 1970-01-02 ')
    for words in (["tape", "check"], ["tape-check"], ["sirf-tape-check"]):
        assert man(*words).stdout.startswith(r'.TH "SIRF\-TAPE\-CHECK" 1 ')
    assert "Did you mean 'sirf verify'?" in man("verfy").stderr
    assert man("verify", "box").exit_code == man("--install", "a", "b").exit_code == 2


def test_a_folder_that_man_does_not_search_gets_advice(tmp_path):
    done = man("--install", tmp_path / "man1")
    assert (tmp_path / "man1/sirf.1").exists()
    assert f'export MANPATH={tmp_path}:"$MANPATH"' in done.stderr


@pytest.mark.parametrize(("on_path", "prefix"), [(True, "prefix"), (False, "home/.local")])
def test_where_the_pages_go_by_default(tmp_path, monkeypatch, on_path, prefix):
    link = tmp_path / "prefix/bin/sirf"
    link.parent.mkdir(parents=True)
    link.symlink_to(SIRF)  # as pipx does
    monkeypatch.setattr(sys, "argv", [str(link)])
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("PATH", f"{link.parent}:" * on_path + os.environ["PATH"])
    man("--install")
    assert (tmp_path / prefix / "share/man/man1/sirf-verify.1").exists()
