"""The installed command on real Swift."""

import random
import subprocess
import threading
from pathlib import Path

import pytest

from tests.memory import peak_memory, sparse_file
from tests.servers import fault_proxy as faults
from tests.support import SIRF, shared, sirf, sirf_json, sirf_lines, tree

pytestmark = pytest.mark.slow

SWIFT = str(Path(SIRF).with_name("swift"))
SEGMENTED = "?segment_above=6M&segment_size=3M"


@pytest.fixture(scope="module")
def material(tmp_path_factory):
    """A small file, a large one, and one that ``SEGMENTED`` splits."""
    folder = tmp_path_factory.mktemp("material") / "in"
    folder.mkdir()
    for name, size in [("café.txt", 100), ("plain.bin", 5 << 20), ("split.bin", 7 << 20)]:
        (folder / name).write_bytes(random.Random(name).randbytes(size))
    return folder


def keys(location):
    return {entry["name"]: entry["key"] for entry in sirf_lines("ls", location)}


def findings(result):
    return {finding["name"]: finding["status"] for finding in result["findings"]}


def stock(*args):
    return subprocess.run([SWIFT, *args], capture_output=True, check=True).stdout


def test_the_corpus_goes_from_tape_through_swift_and_back(corpus, swift_location, tmp_path):
    tape = f"ltfs-image:{tmp_path}/tape"
    sirf("add", tape, corpus)
    sirf("copy", tape, swift_location)
    sirf("copy", swift_location, tmp_path / "folder")
    sirf("get", tmp_path / "folder", "--to", tmp_path / "out")
    assert tree(tmp_path / "out/corpus") == tree(corpus)

    def identities(location):
        names = ("name", "version", "version_id", "logical_id", "parent_id", "digests")
        return [[entry[name] for name in names] for entry in sirf_lines("ls", location)]

    assert identities(tape) == identities(swift_location) == identities(tmp_path / "folder")


def test_the_stock_client_sees_metadata_and_bytes(material, swift_location, box):
    sirf("add", swift_location + SEGMENTED, material)
    assert b"Sirfcatalogid: catalog.json" in stock("stat", box)
    for entry in sirf_lines("ls", swift_location, "in/*"):
        shown = stock("stat", box, entry["key"]).decode()
        assert f"Sha256Sum: {entry['digests']['sha256']}" in shown
        assert f"Sirf-Logical-Id: {entry['logical_id']}" in shown
        assert f"Sirf-Name: {entry['name']}" in shown
        assert ("X-Static-Large-Object: True" in shown) == (entry["name"] == "in/split.bin")
        downloaded = stock("download", box, entry["key"], "-o", "-")
        assert downloaded == (material.parent / entry["name"]).read_bytes()


def test_a_container_laid_out_by_opensirf(swift, swift_location, box, tmp_path):
    theirs = shared("data/sirf/opensirf-container-full")
    magic = {"containerSpecification": "1.0", "sirfLevel": "1", "sirfCatalogId": "catalog.json"}
    swift.request("PUT", box, headers={f"X-Container-Meta-{k}": v for k, v in magic.items()})
    for path in theirs.iterdir():
        if path.name != "magic.json":
            swift.request("PUT", f"{box}/{path.name}", data=path.read_bytes()).raise_for_status()
    before = swift.names(box)
    assert sirf_lines("ls", swift_location, "--versions") == sirf_lines("ls", theirs, "--versions")
    result = sirf_json("verify", swift_location, "--where", "server", code=None)
    assert (result["ok"], result["damaged"], result["missing"]) == (5, 0, 0)
    assert result["methods"]["storlet"]
    assert findings(result) == findings(sirf_json("verify", theirs, code=None))
    assert swift.names(box) == before


def test_each_object_is_checked_the_way_that_pays(material, swift_location, swift, box, tmp_path):
    sirf("add", tmp_path / "source", material)
    copied = sirf_json("copy", tmp_path / "source", swift_location + SEGMENTED)
    assert copied["bytes_read_back"] < 100_000
    result = sirf_json("verify", swift_location, "--itemize")
    methods = {item["name"]: item["method"] for item in result["objects"]}
    assert methods == {"in/café.txt": "read", "in/plain.bin": "storlet", "in/split.bin": "storlet"}
    assert result["bytes_transferred"] < 100_000
    record = swift.request("GET", f"{box}/{swift.names(box, 'log/')[-1]}").text
    assert "fixity check" in record
    assert "sirf_fixity.py storlet" in record

    result = sirf_json("verify", swift_location, "--where", "server")
    assert result["methods"] == {"read": 0, "storlet": 3}
    result = sirf_json("verify", swift_location, "--where", "client")
    assert result["methods"] == {"read": 3, "storlet": 0}
    assert result["bytes_transferred"] > 12 << 20


def test_a_digest_is_added_and_a_budget_goes_round(material, swift_location, tmp_path):
    sirf("add", swift_location, material)
    assert sirf_json("verify", swift_location, "--add-digest", "sha512")["methods"]["storlet"] == 2
    sirf("add", tmp_path / "folder", material, "--digest", "sha256,sha512")
    ours, expected = (sirf_lines("ls", place) for place in (swift_location, tmp_path / "folder"))
    assert [entry["digests"] for entry in ours] == [entry["digests"] for entry in expected]
    nights = [sirf_json("verify", swift_location, "--budget", "1", "--itemize") for _ in range(3)]
    checked = [item["name"] for night in nights for item in night["objects"]]
    assert sorted(checked) == [f"in/{path.name}" for path in sorted(material.iterdir())]


@pytest.mark.parametrize("where", ["server", "client"])
def test_damage_is_reported_by_name(material, swift_location, swift, box, where):
    sirf("add", swift_location + SEGMENTED, material)
    segment = swift.names(box, ".sirf-segments/")[1]
    swift.flip_byte(box, keys(swift_location)["in/plain.bin"], 1 << 20)
    swift.request("DELETE", f"{box}/{segment}").raise_for_status()
    result = sirf_json("verify", swift_location, "--where", where, code=1)
    assert findings(result) == {"in/plain.bin": "damaged", "in/split.bin": "damaged"}
    assert segment in result["findings"][1]["detail"]
    assert result["ok"] == 1


def test_a_byte_flipped_in_a_segment(material, swift_location, swift, box):
    sirf("add", swift_location + SEGMENTED, material / "split.bin")
    swift.flip_byte(box, swift.names(box, ".sirf-segments/")[1])
    assert findings(sirf_json("verify", swift_location, code=1)) == {"split.bin": "damaged"}


def test_a_garbled_reply_is_not_a_verdict(material, swift_location, proxy):
    sirf("add", swift_location, material / "plain.bin")
    garble = faults.edit(lambda answer: setattr(answer, "body", answer.body[:-20]))
    proxy.inject(garble, f"{keys(swift_location)['plain.bin']}?algorithms", times=faults.ALWAYS)
    result = sirf_json("verify", swift_location, "--where", "server", code=3)
    assert findings(result) == {"plain.bin": "unchecked"}
    assert sirf_json("verify", swift_location)["methods"] == {"read": 1, "storlet": 0}


def falls_back(location, cause):
    done = sirf("verify", location)
    assert "1 by read" in done.stdout
    assert "fell back to downloading" in done.stderr
    assert cause in done.stderr
    done = sirf("verify", location, "--where", "server", code=3)
    assert cause in done.stdout + done.stderr


def test_without_the_account_enabled_or_the_storlet_deployed(material, swift, set_env):
    account = swift.spare_account()
    set_env(account)
    sirf("add", "swift://box", material / "plain.bin")
    falls_back("swift://box", "not enabled")
    swift.request("POST", "", env=account, headers={"X-Account-Meta-Storlet-Enabled": "True"})
    falls_back("swift://box", "not deployed")


def test_without_the_middleware(material, start_swift):
    server = start_swift(storlets=False)
    sirf("add", "swift://box", material / "plain.bin")
    falls_back("swift://box", "no Storlets middleware")
    assert "no Storlets middleware" in sirf("storlet", "deploy", "swift://box", code=3).stdout
    # Without /info only the probe can tell, for Swift accepts the storlet and answers 200.
    with faults.FaultProxy(server.url) as proxy:
        proxy.inject(faults.status(404), "/info", times=faults.ALWAYS)
        env = {"ST_AUTH": f"{proxy.url}/auth/v1.0"}
        done = sirf("storlet", "deploy", "swift://box", env=env, code=3)
    assert "middleware is absent" in done.stdout


def test_a_restart_in_mid_copy_loses_nothing(material, start_swift, tmp_path):
    """The restart voids the token too."""
    server = start_swift(storlets=False)
    sirf("add", tmp_path / "source", material)
    restarted = threading.Event()

    def crash(exchange):
        server.restart()
        restarted.set()

    with faults.FaultProxy(server.url) as proxy:
        proxy.inject(crash, "PUT", ".sirf-segments", after=1)
        proxy.inject(faults.hang_up, "PUT", keys(tmp_path / "source")["in/plain.bin"])
        env = {"ST_AUTH": f"{proxy.url}/auth/v1.0", "SIRF_RETRIES": "9"}
        sirf("copy", tmp_path / "source", "swift://box" + SEGMENTED, env=env)
        assert restarted.is_set()
        assert proxy.spent
        assert proxy.count("/auth/") == 2
    sirf("get", "swift://box", "--to", tmp_path / "out")
    assert tree(tmp_path / "out/in") == tree(material)


def test_a_wrong_password_gives_one_line(swift_location):
    done = sirf("ls", swift_location, env={"ST_KEY": "hunter2"}, code=3)
    assert done.stdout == ""
    assert done.stderr.count("\n") == 1
    assert "check ST_USER and ST_KEY" in done.stderr
    assert "hunter2" not in done.stderr


def test_a_gibibyte_goes_in_little_memory_and_is_verified_in_place(start_swift, tmp_path):
    server = start_swift()
    sirf("storlet", "deploy", "swift://box")
    (tmp_path / "in").mkdir()
    for number, mebibytes in enumerate([96] * 4 + [160] * 4):
        sparse_file(tmp_path / f"in/{number}", mebibytes << 20)
    assert peak_memory("add", "swift://box?segment_above=100M", tmp_path / "in") < 200e6
    with faults.FaultProxy(server.url) as proxy:
        result = sirf_json("verify", "swift://box", env={"ST_AUTH": f"{proxy.url}/auth/v1.0"})
    assert (result["ok"], result["methods"]["storlet"]) == (8, 8)
    assert 0 < result["bytes_transferred"] <= proxy.delivered < 2**30 / 1000
