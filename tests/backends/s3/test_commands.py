"""The installed command on S3."""

import pytest

from tests.memory import peak_memory, sparse_file
from tests.servers import fault_proxy as faults
from tests.servers.fault_suite import DATA, LARGE
from tests.support import sirf, sirf_json, sirf_lines, tree

pytestmark = pytest.mark.slow


@pytest.fixture
def material(tmp_path):
    (tmp_path / "in").mkdir()
    for name, data in [("empty", b""), ("café", DATA), ("large", LARGE)]:
        (tmp_path / "in" / name).write_bytes(data)
    return tmp_path / "in"


def test_a_copy_over_a_bad_network_loses_nothing(material, s3, s3_location, tmp_path):
    sirf("add", tmp_path / "source", material)
    with faults.FaultProxy(s3.url) as proxy:
        env = {"AWS_ENDPOINT_URL": proxy.url}
        proxy.inject(faults.web_page(), "GET", "list-type", after=1)
        proxy.inject(faults.status(503), "PUT", "partNumber")
        proxy.inject(faults.lose_reply, "PUT", "catalog.json")
        proxy.inject(faults.cut_short, "GET", sirf_lines("ls", tmp_path / "source")[-1]["key"])
        sirf("copy", tmp_path / "source", s3_location, env=env)
        assert proxy.spent
        for status, code in [(401, 3), (403, 2)]:
            proxy.inject(faults.status(status))
            done = sirf("ls", s3_location, env=env, code=code)
            assert done.stderr.count("\n") == 1
            assert str(status) in done.stderr
    sirf("get", s3_location, "--to", tmp_path / "out")
    assert tree(tmp_path / "out/in") == tree(material)


def test_an_archived_object_is_not_checked_and_not_missing(material, s3_location):
    sirf("add", s3_location, material / "café")
    sirf("add", f"{s3_location}?storage_class=GLACIER", material / "large")
    result = sirf_json("verify", s3_location, code=3)
    assert (result["ok"], result["missing"], result["damaged"]) == (1, 0, 0)
    (finding,) = result["findings"]
    assert (finding["name"], finding["status"]) == ("large", "unchecked")
    assert "offline" in finding["detail"]


def test_a_gibibyte_goes_each_way_in_little_memory(start_swift, set_env, tmp_path):
    # On Swift's S3 interface, because moto keeps several copies of an object in memory.
    set_env(start_swift(storlets=False).s3_env)
    sparse_file(tmp_path / "large", 2**30)
    assert peak_memory("add", "s3://bucket/box", tmp_path / "large") < 200e6
    assert peak_memory("cat", "s3://bucket/box", "large") < 200e6
