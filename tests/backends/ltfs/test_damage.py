"""Damaged labels and indexes are named, and never hide the newest generation in silence."""

import os
import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sirf_core.errors import Damaged, SirfError
from sirf_ltfs.format.volume import Volume
from sirf_ltfs.tape import (
    Listing,
    check_image,
    extract_image,
    generations,
    pack_image,
    unpack_image,
)
from tests.backends.ltfs.images import (
    build,
    codes,
    commit,
    contents,
    data_records,
    edit_indexes,
    index_records,
    noise,
    records,
)

HELLO = "5d41402abc4b2a76b9719d911017c592"
FIRST = {"a": noise(5000)}
SECOND = {f"d/f{number}": noise(700, number) for number in range(12)}


def cut(paths):
    os.truncate(paths[-1], paths[-1].stat().st_size // 2)


HARMS = {
    "cut": cut,
    "emptied": lambda paths: paths[0].write_bytes(b""),
    "overwritten": lambda paths: paths[0].write_bytes(noise(4096)),
    "first record gone": lambda paths: paths[0].unlink(),
    "last record gone": lambda paths: paths[-1].unlink(),
    "all gone": lambda paths: [path.unlink() for path in paths],
}


def forget_memory(image):
    for path in image.glob("attr_*"):
        path.unlink()


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("letter", "ab")
def test_one_damaged_copy_of_the_index_loses_nothing(image, harm, letter):
    HARMS[harm](index_records(build(image, FIRST, SECOND), letter))
    assert contents(image) == FIRST | SECOND
    assert "index-copy" in codes(image)
    assert codes(image, repair=True) <= {"missing-record"}
    assert contents(image) == FIRST | SECOND


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("memory", [True, False])
def test_an_older_generation_is_never_shown_as_current(image, harm, memory):
    build(image, FIRST, SECOND)
    for paths in [index_records(image, letter) for letter in "ab"]:
        HARMS[harm](paths)
    if not memory:
        forget_memory(image)
    before = records(image)
    for use in (lambda: Volume(image), lambda: commit(image, {"z": b"z"})):
        with pytest.raises(Damaged, match="newest generation that can be read is 2"):
            use()
    assert records(image) == before
    assert contents(image, 2) == FIRST

    assert "newest-index" in codes(image, repair=True)
    salvaged = contents(image)
    assert salvaged.items() >= FIRST.items()
    assert set(SECOND.values()) <= set(salvaged.values())


def test_a_tape_cut_back_to_an_older_index_is_noticed(image, tmp_path):
    older = shutil.copytree(build(image, FIRST), tmp_path / "older")
    commit(image, SECOND)
    for path in image.glob("attr_*"):
        shutil.copy(path, older)
    with pytest.raises(Damaged, match="generation 3 is missing"):
        Volume(older)


def test_an_image_copied_over_its_older_self_shows_the_newer(image, tmp_path):
    older = shutil.copytree(build(image, FIRST), tmp_path / "older")
    commit(image, SECOND)
    shutil.copytree(image, older, dirs_exist_ok=True)
    assert contents(older) == FIRST | SECOND
    commit(older, {"z": b"z"})
    assert contents(older) == FIRST | SECOND | {"z": b"z"}


def test_new_data_never_takes_the_place_of_a_lost_tail(image):
    build(image, FIRST, SECOND)
    first_lost = int(data_records(image, "d/f0")[0].name.split("_")[1])
    for path in image.glob("1_*"):
        if int(path.name.split("_")[1]) >= first_lost:
            path.unlink()
    with pytest.raises(Damaged, match="check --repair"):
        commit(image, {"z": noise(90_000)})
    check_image(image, repair=True)
    commit(image, {"z": noise(90_000)})
    assert {finding.path for finding in check_image(image).findings} - {None} == set(SECOND)


def test_an_archived_index_is_not_taken_for_one(image, tmp_path):
    build(image, FIRST, SECOND)
    index = b"".join(path.read_bytes() for path in index_records(image, "b"))
    commit(image, {"saved.xml": index.replace(b"<generationnumber>3", b"<generationnumber>9")})
    assert codes(image) == set()
    assert [one.generation for one in generations(image)] == [1, 2, 3, 4]


def test_incremental_indexes_are_reported_and_not_written_over(image):
    build(image, FIRST)
    text = index_records(image, "b")[0].read_text()
    (end,) = image.glob("1_*_E")
    at = int(end.name.split("_")[1])
    end.rename(image / f"1_{at + 3}_E")
    text = re.sub(r"<startblock>\d+", f"<startblock>{at + 1}", text, count=1)
    (image / f"1_{at + 1}_R").write_text(text.replace("ltfsindex", "ltfsincrementalindex"))
    for block in (at, at + 2):
        (image / f"1_{block}_F").touch()
    assert (contents(image), codes(image)) == (FIRST, {"incremental"})
    with pytest.raises(Damaged, match="incremental"):
        commit(image, SECOND)


@pytest.mark.parametrize("record", ["0_0_R", "0_2_R", "1_0_R", "1_2_R"])
def test_a_damaged_label_is_restored_from_its_twin(image, record):
    good = records(build(image, FIRST))[record]
    cut([image / record])
    assert (contents(image), codes(image)) == (FIRST, {"label"})
    with pytest.raises(Damaged, match="label"):
        commit(image, SECOND)
    assert codes(image, repair=True) == set()
    assert (image / record).read_bytes() == good
    assert (image / f"{record}.damaged").read_bytes() == good[: len(good) // 2]


def test_labels_that_disagree_or_are_both_lost(image):
    label = build(image) / "1_2_R"
    label.write_text(label.read_text().replace("4096", "8192"))
    with pytest.raises(Damaged, match=r"labels disagree \(block_size\)"):
        Volume(image)
    cut([label])
    cut([image / "0_2_R"])
    with pytest.raises(Damaged, match=r"partition 0 is damaged.*partition 1 is damaged"):
        Volume(image)


@pytest.mark.parametrize(
    ("pattern", "replacement", "code", "repairable"),
    [
        ("<name>b<", "<name>a<", "duplicate-name", True),
        ("<name>b<", "<name>../b<", "bad-name", True),
        ("<fileuid>3<", "<fileuid>2<", "uid", True),
        ("<highestfileuid>3", "<highestfileuid>1", "highest-uid", True),
        (r"(<previousgenerationlocation>.*<startblock>)\d+", r"\g<1>6", "pointer", True),
        (
            "<startblock>7</startblock><byteoffset>",
            "<startblock>99</startblock><byteoffset>",
            "extent",
            False,
        ),
        ("<length>5<", "<length>4<", "extent", False),
        ("(<extent>.*?</extent>)", r"\1\1", "extent", False),
        ("<bytecount>5<", "<bytecount>4<", "digest", False),
    ],
)
def test_check_finds_what_mounting_does_not(
    image, tmp_path, pattern, replacement, code, repairable
):
    build(image)
    commit(image, {"a": b"hello", "b": b"hello"}, metadata={"md5sum": HELLO.upper()})
    assert check_image(image).hashed == 2
    edit_indexes(image, pattern, replacement, "a" if code == "pointer" else "ab")
    assert code in codes(image)
    extract_image(image, tmp_path / "out" / "in")
    assert os.listdir(tmp_path / "out") == ["in"]
    assert (code not in codes(image, repair=True)) == repairable
    if repairable:
        assert list(contents(image).values()) == [b"hello"] * 2


def test_check_compares_the_two_indexes_and_reads_the_older_ones(image):
    older = index_records(build(image, FIRST), "b")
    commit(image, {"b": b"1"})
    edit_indexes(image, "<name>b<", "<name>c<", "a")
    cut(older)
    assert codes(image) == {"index-mismatch", "history"}


@pytest.fixture(scope="module")
def victims(tmp_path_factory):
    folder = tmp_path_factory.mktemp("victims")
    build(folder / "tape", FIRST, rules="size=1K/name=*.xml")
    commit(folder / "tape", {"d/b": b"hello", "c.xml": b"hello"}, metadata={"md5sum": HELLO})
    pack_image(folder / "tape", folder / "one.img")
    return folder


SPLICES = st.sampled_from(
    [b"", b"9", b"9" * 17, b"9" * 30, b"-", b"<", b"\0", b"\xff", b"c", b"&x;"]
)


def splice(data, draw):
    """Cut the data off, or change it, most often where it holds a number."""
    digits = [at for at, byte in enumerate(data) if chr(byte).isdigit()] or [0]
    at = draw(st.sampled_from(digits) | st.integers(0, len(data)))
    tail = draw(st.sampled_from([data[at:], data[at + 1 :], data[at + 40 :], b""]))
    return data[:at] + draw(SPLICES) + tail


def use_in_every_way(image, out):
    for use in (
        lambda: list(Listing(image)),
        lambda: generations(image),
        lambda: extract_image(image, out / "files"),
        lambda: pack_image(image, out / "packed"),
        lambda: unpack_image(image, out / "unpacked"),
        lambda: check_image(image, repair=True),
        lambda: commit(image, {"z": b"z"}),
    ):
        try:
            use()
        except SirfError as error:
            assert "\n" not in str(error) and image.name in str(error)


@settings(max_examples=80)
@given(st.data())
def test_altered_labels_and_indexes_never_crash(victims, tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("altered")
    image = shutil.copytree(victims / "tape", folder / "tape")
    names = sorted(path.name for path in image.iterdir() if path.stat().st_size)
    indexes = [path.name for letter in "ab" for path in index_records(image, letter)]
    for name in data.draw(st.lists(st.sampled_from(names + indexes * 8), min_size=1, max_size=3)):
        (image / name).write_bytes(splice((image / name).read_bytes(), data.draw))
    use_in_every_way(image, folder)
    shutil.rmtree(folder)


@settings(max_examples=60)
@given(st.data())
def test_altered_single_files_never_crash(victims, tmp_path_factory, data):
    folder, whole = tmp_path_factory.mktemp("altered"), (victims / "one.img").read_bytes()
    (folder / "one.img").write_bytes(whole[:-1700] + splice(whole[-1700:], data.draw))
    use_in_every_way(folder / "one.img", folder)
    shutil.rmtree(folder)
