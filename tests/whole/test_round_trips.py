"""Real material through every medium and back, by the installed command."""

import shutil
from itertools import pairwise

import pytest

from tests.backends.ltfs.images import data_records
from tests.boxes import entry, noise, write
from tests.memory import peak_memory, sparse_file
from tests.support import sirf, sirf_json, sirf_lines, tree

pytestmark = pytest.mark.slow


def test_the_corpus_goes_to_tape_and_comes_back(corpus, tmp_path):
    box, tape = tmp_path / "box", tmp_path / "tape"
    assert sirf_json("add", box, corpus)["files"] == 206
    sirf("copy", box, f"ltfs-image:{tape}")
    assert sirf_json("verify", tape)["ok"] == 206
    sirf("get", tape, "--to", tmp_path / "out")
    assert tree(tmp_path / "out/corpus") == tree(corpus)

    victims = [row for row in sirf_lines("ls", box) if row["size"] > 100_000][:3]
    for location, file_of in (
        (box, lambda key: box / key),
        (tape, lambda key: data_records(tape, key)[0]),
    ):
        flipped, shortened, removed = (file_of(row["key"]) for row in victims)
        data = flipped.read_bytes()
        flipped.write_bytes(bytes([data[0] ^ 1]) + data[1:])
        shortened.write_bytes(shortened.read_bytes()[:-1])
        removed.unlink()
        result = sirf_json("verify", location, code=1)
        assert [finding["name"] for finding in result["findings"]] == [
            row["name"] for row in victims
        ]
        assert result["ok"] == 203


def test_the_corpus_crosses_every_store(
    corpus, tmp_path, swift_location, cdmi_location, s3_location
):
    first, last = tmp_path / "first", tmp_path / "last"
    source = shutil.copytree(corpus, tmp_path / "corpus")
    sirf("add", first, source)
    sirf("add", first, write(source, {"README.md": "a second version"}), "-m", "rewritten")
    sirf("hold", first, "corpus/README.md", "--id", "case")
    route = [first, f"ltfs-image:{tmp_path}/tape", swift_location, cdmi_location, s3_location, last]
    for here, there in pairwise(route):
        assert sirf_json("copy", here, there)["files"] == 207
    assert sirf_lines("ls", last, "--versions") == sirf_lines("ls", first, "--versions")
    history = sirf_lines("log", last)
    earlier = sirf_lines("log", first)
    assert history[: len(earlier)] == earlier
    assert len({event["container"] for event in history}) == len(route)
    sirf("verify", last)
    sirf("get", last, "--to", tmp_path / "out")
    assert tree(tmp_path / "out/corpus") == tree(source)
    assert (
        sirf("cat", last, "corpus/README.md", "--version", "1", text=False).stdout
        == (corpus / "README.md").read_bytes()
    )


def test_a_2_gib_file_takes_little_memory(tmp_path, request):
    request.addfinalizer(lambda: shutil.rmtree(tmp_path))
    box, tape = tmp_path / "box", f"ltfs-image:{tmp_path}/tape"
    sparse_file(tmp_path / "film", 2 << 30)
    for command in (
        ["add", box, tmp_path / "film"],
        ["copy", box, tape],
        ["get", tape, "--to", tmp_path / "out"],
    ):
        assert peak_memory(*command) < 150e6
    assert (tmp_path / "out/film").stat().st_size == entry(tape, "film").size == 2 << 30


@pytest.mark.parametrize("box", ["swift"], indirect=True)
def test_the_storlet_checks_a_whole_pack_in_one_call(box, tmp_path):
    sirf(
        "add",
        box,
        write(tmp_path / "in", {f"{n}": noise(100_000, n) for n in range(200)}),
        "--pack",
    )
    result = sirf_json("verify", box, "--where", "server")
    assert result["methods"] == {"read": 0, "storlet": 200}
    assert result["bytes_transferred"] < 200_000
