"""Histories that the ascmhl library writes. Its command checks for updates, and is never run."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import sirf_core
from sirf_core.errors import Refused
from tests.boxes import found, write
from tests.support import need

SEALER = """
import json, sys
from ascmhl.commands import create
from click.testing import CliRunner

for line in sys.stdin:
    done = CliRunner().invoke(create, json.loads(line))
    print(json.dumps([done.exit_code, f"{done.output} {done.exception!r}"]), flush=True)
"""


@pytest.fixture(scope="module")
def seal():
    """The library needs an older click than we do, so it runs in the Python of its command."""
    need(command := shutil.which("ascmhl"), "ascmhl is not installed")
    python = Path(command).resolve().with_name("python")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, "-c", SEALER], **pipes) as sealer:

        def create(*arguments):
            print(json.dumps([*map(str, arguments)]), file=sealer.stdin, flush=True)
            code, output = json.loads(sealer.stdout.readline())
            assert code == 0, output

        yield create


@pytest.fixture
def day(tmp_path, seal):
    """A sealed folder that holds a card with a history of its own."""
    files = {"notes.txt": "n", "A001/Clips/é.mov": "1", "A001/Clips/2.mov": "2", "A001/twin": "2"}
    folder = write(tmp_path / "day", files)
    (folder / "A001/Empty").mkdir()
    seal(folder / "A001")
    seal(folder)
    return folder


@pytest.fixture
def add(box, day):
    return lambda listing=day: sirf_core.add(box, day, checksums=listing)


@pytest.mark.parametrize("algorithm", ["md5", "c4", "xxh64", "xxh3"])
def test_a_nested_history_is_clean(algorithm, day, add, seal):
    seal(day, "-h", algorithm)
    result = add()
    assert (result.findings, result.unlisted, result.notes) == ([], [], [])


@pytest.mark.parametrize("card", ["A001", "later/B001"])
def test_generations_after_the_parent_was_sealed_are_read(card, day, add, seal):
    seal(write(day / card, {"late.mov": "good"}))
    write(day / card, {"late.mov": "rot!"})
    assert found(add()) == [(f"day/{card}/late.mov", "damaged")]
    write(day / card, {"late.mov": "good"})
    result = add()
    assert (result.findings, result.unlisted) == ([], [])


def test_a_generation_that_its_chain_leaves_out_is_read(day, add, seal):
    chain = (day / "ascmhl/ascmhl_chain.xml").read_bytes()
    seal(write(day, {"late.mov": "good"}))
    write(day, {"late.mov": "rot!", "ascmhl/ascmhl_chain.xml": chain})
    assert found(add()) == [("day/late.mov", "damaged")]


def test_a_folder_of_cards_with_no_history_of_its_own(day, add):
    shutil.rmtree(day / "ascmhl")
    result = add()
    assert (result.findings, result.unlisted) == ([], ["day/notes.txt"])


@pytest.mark.parametrize(
    ("gone", "sealed", "pattern"),
    [("notes.txt", ".", "*.txt"), ("A001/twin", "A001", "twin"), ("A001", ".", "A001")],
)
def test_what_a_later_generation_ignores_may_be_absent(gone, sealed, pattern, day, add, seal):
    shutil.rmtree(day / gone) if gone == "A001" else (day / gone).unlink()
    assert {status for _, status in found(add())} == {"missing"}
    seal(day / sealed, "-i", pattern)
    assert add().findings == []


def test_an_ignored_file_that_is_there_is_still_checked(day, add, seal):
    seal(write(day, {"notes.txt": "rot"}), "-i", "*.txt")
    assert found(add()) == [("day/notes.txt", "damaged")]


def test_renames_and_generations_of_single_files(day, add, seal):
    (day / "notes.txt").rename(day / "report.txt")
    seal(day, "-dr")
    seal(write(day, {"one more": "m"}), "-sf", day / "one more")
    result = add()
    assert (result.findings, result.unlisted) == ([], [])


def test_a_card_that_was_renamed(day, add, seal):
    (day / "A001").rename(day / "B001")
    seal(day, "-dr")
    result = add()
    assert (result.findings, result.unlisted) == ([], [])


def test_a_folder_hash_shows_a_clip_that_went_with_its_record(box, tmp_path, seal):
    seal(card := write(tmp_path / "card", {"Clips/1.mov": "1", "Clips/2.mov": "2"}))
    (generation,) = card.glob("ascmhl/*.mhl")
    text = generation.read_text()
    generation.write_text(re.sub(r"(?s)<hash>\s*<path[^>]*>Clips/2.mov.*?</hash>", "", text))
    (card / "Clips/2.mov").unlink()
    assert found(sirf_core.add(box, card, checksums=generation)) == [("card/Clips", "damaged")]
    generation.write_text(text.replace("Clips/2.mov", "Clips/3.mov"))
    write(card, {"Clips/3.mov": "2"})
    assert found(sirf_core.add(box, card, checksums=generation)) == [("card/Clips", "damaged")]


def test_an_empty_folder_that_is_gone_and_a_file_that_came_later(day, add):
    (day / "A001/Empty").rmdir()
    assert found(add()) == [("day/A001/Empty", "missing")]
    write(day, {"A001/Empty/new": ""})
    result = add()
    assert (result.findings, result.unlisted) == ([], ["day/A001/Empty/new"])


def test_a_nested_generation_that_was_changed_is_noticed_without_its_chain(day, add):
    (day / "A001/ascmhl/ascmhl_chain.xml").unlink()
    with max(day.glob("A001/ascmhl/*.mhl")).open("a") as generation:
        generation.write("\n")
    with pytest.raises(Refused, match="has been changed"):
        add()
