"""Through the installed command, as a user would."""

import filecmp
import os
import random
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import ROOT, SIRF, sirf, sirf_json, sirf_lines, tree

pytestmark = pytest.mark.slow


@pytest.fixture
def papers(tmp_path):
    folder = tmp_path / "papers"
    (folder / "café").mkdir(parents=True)
    (folder / "café" / "a b?.txt").write_text("a letter")
    (folder / "empty").touch()
    (folder / "scan.bin").write_bytes(random.Random(2).randbytes(5 * 2**20))
    return folder


def restored(location, target):
    sirf("get", location, "--to", target)
    return tree(target / "papers")


@pytest.mark.parametrize("mode", ["2.0", "cdmi-proxy"])
def test_files_come_back_and_damage_is_found(start_cdmi, papers, tmp_path, mode):
    server = start_cdmi(mode, secure=mode == "2.0")
    location = server.location()
    sirf("add", location, papers)
    assert restored(location, tmp_path / "out") == tree(papers)
    keys = {entry["name"]: entry["key"] for entry in sirf_lines("ls", location)}
    server.file(location, keys["papers/café/a b?.txt"]).write_text("a lettre")
    server.tree.remove(server.node(location, keys["papers/empty"]))
    report = sirf_json("verify", location, code=1)
    assert (report["damaged"], report["missing"], report["unchecked"]) == (1, 1, 0)
    assert not report["methods"].get("storlet")


def test_either_form_of_the_magic_object_opens_the_container(cdmi, cdmi_location, papers):
    sirf("add", cdmi_location, papers / "empty")
    container = cdmi.node(cdmi_location)
    metadata, container.metadata = container.metadata, {}
    assert [entry["name"] for entry in sirf_lines("ls", cdmi_location)] == ["empty"]
    container.metadata = metadata
    assert metadata["sirfCatalogId"] == "catalog.json"
    cdmi.tree.remove(container.children["magic.json"])
    assert [entry["name"] for entry in sirf_lines("ls", cdmi_location)] == ["empty"]


def test_the_reference_server_gets_no_user_data(start_cdmi, papers):
    server = start_cdmi("snia")
    done = sirf("add", server.location("box"), papers, code=2)
    assert "binary data came back changed" in done.stderr
    written = {seen.target for seen in server.requests if seen.method == "PUT"}
    assert all(target.startswith("/box/sirf-probe-") for target in written - {"/box/"})


def test_faults_lose_nothing_and_are_not_taken_for_damage(cdmi, cdmi_location, papers):
    sirf("add", cdmi_location, papers / "empty")
    for fault, code in [(403, 2), ("html", 3)]:
        cdmi.inject(fault, "PUT", r"/log/")
        assert sirf("add", cdmi_location, papers, code=code).stderr.count("\n") == 1
        cdmi.faults.clear()
    sirf("add", cdmi_location, papers)
    keys = {entry["name"]: entry["key"] for entry in sirf_lines("ls", cdmi_location)}
    assert len(keys) == 6
    for name, fault in [("empty", 403), ("papers/empty", "html"), ("papers/scan.bin", 503)]:
        cdmi.inject(fault, "GET", keys[name] + "$")
    report = sirf_json("verify", cdmi_location, code=3)
    assert [report[count] for count in ("ok", "damaged", "missing", "unchecked")] == [1, 0, 0, 3]


def test_a_catalog_torn_in_place_loses_nothing(start_cdmi, papers, tmp_path):
    server = start_cdmi("onedata")
    location = server.location()
    sirf("init", location)
    server.inject("cut request", "PUT", r"/catalog\.json$")
    sirf("add", location, papers, code=3)
    server.faults.clear()
    assert restored(location, tmp_path / "out") == tree(papers)
    sirf("add", location, papers)
    sirf("verify", location)


def test_four_processes_start_one_container(start_cdmi, tmp_path, monkeypatch):
    monkeypatch.delenv("SIRF_RETRIES")
    location = start_cdmi("onedata").location()
    files = [tmp_path / f"file{n}" for n in range(4)]
    for file in files:
        file.write_text(file.name)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda file: sirf("add", location, file), files))
    assert [entry["name"] for entry in sirf_lines("ls", location)] == [f.name for f in files]
    sirf("verify", location)


def peak_megabytes(*args):
    """Measured from a small process, as a child starts out with its parent's peak."""
    measure = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output([sys.executable, "-c", measure, SIRF, *args])) / 1000


def test_a_gibibyte_goes_each_way_in_bounded_memory(start_cdmi, tmp_path):
    server = start_cdmi("cdmi-proxy")
    location, source, copy = server.location(), tmp_path / "film", tmp_path / "out" / "film"
    with source.open("wb") as file:
        for offset in range(0, 2**30, 2**26):
            os.pwrite(file.fileno(), str(offset).encode(), offset)
        file.truncate(2**30)
    try:
        assert peak_megabytes("add", location, source) < 200
        assert peak_megabytes("get", location, "--to", copy.parent) < 200
        assert filecmp.cmp(source, copy, shallow=False)
    finally:
        copy.unlink(missing_ok=True)
        if container := server.node(location):
            server.tree.remove(container)


def test_probe(start_cdmi):
    server = start_cdmi("cdmi-proxy")
    shown = sirf("cdmi", "probe", server.origin).stdout
    assert "cdmi_modify_metadata" in shown
    assert "cdmi_snapshot" not in shown
    assert "an update of metadata empties the value" in shown
    report = sirf_json("cdmi", "probe", start_cdmi("snia").location(), code=1)
    failed = [c["name"] for c in report["checks"] if c["essential"] and not c["passed"]]
    assert (report["usable"], failed) == (False, ["round trip", "overwrite"])
    assert "write it like" in sirf("cdmi", "probe", "a-folder", code=2).stderr


def test_the_server_for_trying_prints_commands_that_work(tmp_path):
    command = [sys.executable, "-m", "tests.servers.cdmi", "--mode", "2.0", "--tls"]
    env = {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True) as server:
        try:
            exported = {}
            for line in server.stdout:
                verb, *words = shlex.split(line, comments=True) or [None]
                if verb == "export":
                    exported.update([words[0].split("=", 1)])
                elif verb == "sirf" and words[0] == "add":
                    break
            sirf(*words, env=exported, cwd=ROOT)
            stored = sirf("cat", words[1], "README.md", env=exported).stdout
            assert stored == (ROOT / "README.md").read_text()
        finally:
            server.terminate()
    assert (server.returncode, list(tmp_path.iterdir())) == (0, [])
