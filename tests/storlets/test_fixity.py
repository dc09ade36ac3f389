"""The storlet by itself, on the Storlets engine's own file objects."""

import ast
import hashlib
import json
import os
import sys
import time
from pathlib import Path
from unittest import mock

import pytest

import sirf_fixity

files = pytest.importorskip("storlets.agent.daemon.files")
DATA = bytes(range(256)) * 10_000


@pytest.fixture
def run(tmp_path):
    def run(read=None, **params):
        (tmp_path / "in").write_bytes(DATA)
        source = files.StorletInputFile({}, os.open(tmp_path / "in", os.O_RDONLY))
        source.read = read or source.read
        outputs = [os.open(tmp_path / name, os.O_WRONLY | os.O_CREAT) for name in ("meta", "out")]
        reply = files.StorletOutputFile(*outputs)
        sirf_fixity.Fixity(mock.Mock())([source], [reply], params)
        assert source.closed
        assert reply.closed
        return json.loads((tmp_path / "meta").read_text()), (tmp_path / "out").read_bytes()

    return run


def test_the_record(run):
    metadata, body = run(algorithms="sha256,md5", nonce="n1")
    record = json.loads(body)
    assert metadata["Sirf-Fixity"] == record["nonce"] == "n1"
    assert (record["format"], record["size"]) == ("sirf-fixity/1", len(DATA))
    assert record["digests"] == {n: hashlib.new(n, DATA).hexdigest() for n in ("sha256", "md5")}
    assert "sha512" in record["available"]
    assert "shake_128" not in record["available"]


@pytest.mark.parametrize(
    "options",
    [
        {"algorithms": "sha256,unknown"},
        {"algorithms": "shake_128"},
        {"read": mock.Mock(side_effect=[b"start", OSError(5, "Input/output error")])},
    ],
)
def test_a_failure_gives_no_digest(run, options):
    record = json.loads(run(**options)[1])
    assert record["error"]
    assert record.keys().isdisjoint({"size", "digests"})


@pytest.mark.parametrize("hung", [False, True])
def test_a_slow_read_is_padded_unless_it_hangs(run, monkeypatch, hung):
    monkeypatch.setattr(sirf_fixity, "_PADDING_SECONDS", 0.001)
    if hung:
        monkeypatch.setattr(sirf_fixity, "_STALLED_SECONDS", 0)
    _, body = run(read=lambda size: time.sleep(0.3) or b"")
    assert body.startswith(b"{" if hung else b" " * 16384)
    assert json.loads(body)["size"] == 0


def test_it_needs_only_the_standard_library_of_python_3_9():
    tree = ast.parse(Path(sirf_fixity.__file__).read_text(), feature_version=(3, 9))
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module)
    assert imported
    assert {name.partition(".")[0] for name in imported} <= sys.stdlib_module_names
