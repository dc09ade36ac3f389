"""What a person reads: the counts, the layout on a terminal, suggestions and ``--quiet``."""

import json
import logging
import re

import click
import pytest
from click.testing import CliRunner

import sirf_core
from sirf_core.budget import doubt_about
from sirf_core.cli import app, layout, quiet, roff
from sirf_core.errors import missing_extra
from tests.boxes import lose, write
from tests.support import ROOT


def run(*args, code=0, answer=None):
    handler, log = app._ToStandardError(logging.WARNING), logging.getLogger("sirf")
    log.addHandler(handler)
    try:
        done = CliRunner().invoke(
            app.sirf, list(map(str, args)), answer, prog_name="sirf", standalone_mode=False
        )
    finally:
        log.removeHandler(handler)
    if done.exception:
        raise done.exception
    assert (done.return_value or 0) == code, done.output
    return done.output


@pytest.fixture(autouse=True)
def here(in_memory, monkeypatch):
    monkeypatch.chdir(in_memory)
    monkeypatch.setenv("SIRF_HOME", str(in_memory / "home"))
    write(in_memory / "docs", {"a.txt": "alpha", "b.txt": "bravo", "sub/c.txt": "carol"})
    return in_memory


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(layout, "terminal_width", lambda stream: 80)


def details(box):
    return [event.detail for event in sirf_core.log(box).events]


def test_the_same_files_are_the_same_numbers_in_the_same_words(here):
    (here / "docs/link").symlink_to("a.txt")
    what = "3 files, 2 folders, 1 link"
    assert run("add", "box", "docs").startswith(f"added {what} (15 B)\n")
    assert run("add", "box", "docs") == f"added 0 files (0 B); {what} unchanged\n"
    assert run("copy", "box", "two", "--dry-run").startswith(f"would copy {what} (15 B)\n")
    assert run("copy", "box", "two").startswith(f"copied {what} (15 B)\n")
    assert run("get", "box", "--to", "out") == f"restored {what} (15 B)\n"
    assert run("get", "box", "--to", "out").endswith("; 3 files, 1 link already there\n")
    assert run("diff", "box", "two").startswith(f"{what} the same; 0 differences\n")
    assert f"Latest versions  {what}\n" in run("info", "box")
    assert run("track", "box") == "tracking box: 3 files of box\n"
    assert run("status").startswith("box: 3 files, 15 B\n")
    assert run("verify", "box").startswith("3 files ok, 0 damaged")
    assert re.fullmatch(r"3 files and \d own objects ok, by read", details("box")[-1])
    assert run("hold", "box", "docs", "--id", "x") == f"held {what}\n"
    assert details("box")[-1] == f"placed hold x ({what})"
    assert f"{what} with new metadata" in run("copy", "box", "two")
    assert run("hold", "box", "docs", "--id", "x", "--release") == f"released {what}\n"
    run("copy", "box", "two")

    asked = run("rm", "box", "docs", "--reason", "why", answer="y\n")
    assert asked.startswith(f"Remove {what} (15 B) from ")
    assert asked.endswith(f"removed {what}\n")
    assert details("box")[-1] == f"removed {what}: why"
    assert re.search(f"Removed +{what}\n", run("info", "box"))
    assert f"note: {what} removed from the source" in run("copy", "box", "two")
    assert f"{what} to remove" in run("copy", "box", "two", "--removals", "--dry-run")
    assert run("reinstate", "box", "docs", "--from", "two") == f"reinstated {what}\n"
    assert run("destroy", "two", "--yes") == f"destroyed {what}\n"
    retained = json.loads(run("retain", "box", "docs", "--for", "1d", "--json"))
    assert retained["changed"] == 6
    assert list(retained["changed_by_kind"].values()) == [3, 2, 1, 0, 0]
    assert not re.search(r"\bentr(y|ies)\b", " ".join(details("box") + details("two")))


def test_versions_of_one_file_are_not_taken_for_other_files(here):
    for text in ("one", "other", "and another"):
        sirf_core.add("box", [write(here / "docs", {"a.txt": text})])
    said = run("rm", "box", "docs/a.txt", "--reason", "why", answer="y\n")
    assert said.startswith("Remove 3 files including 2 earlier versions (docs/a.txt, 19 B) from ")


def test_status_gives_examples_for_each_number_of_copies(here):
    for folder in ("old", "new"):
        sirf_core.add("box", [write(here / folder, {str(n): f"{folder}{n}" for n in range(6)})])
        if folder == "old":
            sirf_core.copy("box", "two")
    run("track", "box"), run("track", "two")
    lines = run("status", "--copies", 3, "--report", "r.html", code=1).splitlines()
    assert lines[4:12] == [
        *(f"  1 of 3 copies: new/{n} v1" for n in range(3)),
        "  1 of 3 copies: 3 more files, which --all lists",
        *(f"  2 of 3 copies: old/{n} v1" for n in range(3)),
        "  2 of 3 copies: 3 more files, which --all lists",
    ]
    assert run("status", "--copies", 3, "--all", code=1).count(" v1\n") == 12
    assert "Version 1 has 2 verified copies." in (here / "r.html").read_text()
    assert re.fullmatch(r"short: box: 12 .*\n", run("status", "--copies", 3, "-q", code=1))


def test_a_terminal_gets_the_same_words_within_80_columns(request, monkeypatch):
    monkeypatch.setenv("SIRF_AGENT", "an.archivist@reading-room.example.org")
    sirf_core.add("box", ["docs"])
    sirf_core.copy("box", "two")
    run("track", "two", "--site", "The strong room beneath the north wing of the old library")
    commands = [("log", "two"), ("log", "two", "docs/a.txt"), ("status",), ("find", "a.txt")]
    piped = [run(*command) for command in commands]
    assert len(piped[0].split("\n\n")[0].splitlines()) == 1 + len(details("two"))
    request.getfixturevalue("terminal")
    for command, wide in zip(commands, piped, strict=True):
        narrow = run(*command)
        assert max(map(len, narrow.splitlines())) <= 80 < max(map(len, wide.splitlines()))
        assert narrow.split() == wide.split()
    assert re.fullmatch(r" +5 B  [-\d]{10}  v1  docs/a.txt\n", run("ls", "box", "docs/a.txt"))


@pytest.mark.parametrize(
    "whole", ["1,204 files", "10.9 MiB", "scans/box 7/a letter.tif", "'reading room'", "x" * 50]
)
def test_wrapping_breaks_no_number_or_name(whole):
    for before in range(1, 40):
        assert whole in "\n".join(layout.wrapped(f"{'-' * before} {whole}, and so on", 40))


def test_a_finding_keeps_its_name_in_one_piece(here, terminal):
    name = "docs/" + "a name with  spaces " * 5 + "and no ending"
    write(here, {name: "x"})
    sirf_core.add("box", ["docs"])
    lose("box", name)
    assert f"missing: {name}:\n" in run("verify", "box", code=1)


def test_columns_line_up_with_wide_characters():
    assert list(layout.table([("日本", "a"), ("abcde", "b")], None)) == ["日本   a", "abcde  b"]


def test_all_help_fits_80_columns_and_no_summary_is_cut():
    for context in roff.contexts(click.Context(app.sirf, info_name="sirf", terminal_width=78)):
        text = context.get_help()
        assert max(map(len, text.splitlines())) <= 80, context.command_path
        assert "x>=" not in text and "<=x" not in text, context.command_path
        assert not re.search(r"[a-z,]\.\.\.$", text, re.MULTILINE), context.command_path


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("verfy box", "verify"),
        ("tape chek", "tape check"),
        ("storlet deplyo", "storlet deploy"),
        ("restore", "get"),
        ("probe", "cdmi probe"),
        ("LS", "ls"),
    ],
)
def test_a_mistyped_command_gets_a_suggestion(typed, meant):
    with pytest.raises(click.UsageError, match=f"Did you mean 'sirf {meant}'\\?$"):
        run(*typed.split())


def test_a_small_bare_budget_works_and_is_explained():
    sirf_core.add("box", ["docs"])
    said = run("verify", "box", "--budget", "10")
    assert said.startswith("2 files ok")
    assert "taken as 10 bytes; write 10% for a share, 10G for a size or 10h for a time" in said
    assert "write 10% for a share, 500G" in doubt_about("500")
    assert not any(map(doubt_about, ("10B", "10%", "1/30", "10000", "")))


def test_quiet_prints_only_creation_trouble_and_mending(here):
    assert run("add", "box", "docs", "-q") == "created a new container at box\n"
    tape = "ltfs-image:tape"
    assert run("copy", "box", tape, "--quiet") == f"created a new container at {tape}\n"
    run("track", "box")
    write(here / "docs", {"new.txt": "new"})
    for command in (
        ("add", "box", "docs"),
        ("copy", "box", tape),
        ("verify", tape),
        ("verify", "box", "--budget", "1"),
        ("repair", "box", "--from", tape),
        ("status",),
    ):
        assert run(*command, "-q") == ""
    assert json.loads(run("verify", tape, "-q", "--json"))["ok"] == 4
    lose("box", "docs/a.txt")
    assert re.fullmatch(r"missing: docs/a.txt: .*\n", run("verify", "box", "-q", code=1))
    assert "not mended yet" in run("verify", "box", "docs/b.txt", "-q")
    assert re.fullmatch(r"repaired: docs/a.txt: .*\n", run("repair", "box", "--from", tape, "-q"))
    assert run("info", "box")
    assert not quiet.is_quiet()


def test_quiet_knows_messages_by_words_that_they_still_have():
    paths = [p for top in ("sirf_core", "backends") for p in (ROOT / top).rglob("*.py")]
    source = "".join(path.read_text() for path in paths if path.name != "quiet.py")
    joined = re.sub(r'"\n\s*f?"', "", source)
    for phrase in (*quiet.NOTES_OF_TROUBLE, *quiet.ROUTINE_WARNINGS):
        assert phrase in joined


def test_a_missing_extra_is_installed_from_a_checkout():
    advice = str(missing_extra("S3", "s3"))
    assert "pip install '.[s3]'" in advice
    assert "pipx install --force '.[s3]'" in advice
    assert "sirf-storage[" not in advice
