"""Real Ceph RGW, through both of its interfaces. One file, so that one server is started."""

import uuid

import pytest

import sirf_core
from sirf_core.errors import Damaged, Refused
from sirf_core.store import open_store
from sirf_core.store.contract import StoreContract, read
from tests.backends.s3.object_lock_suite import ObjectLockSuite
from tests.boxes import content, entry, flip, noise, write
from tests.servers.ceph_server import KMS_KEY, CephServer, missing
from tests.servers.fault_suite import LARGE, leftovers
from tests.support import need, sirf, sirf_json, tree

pytestmark = pytest.mark.slow

SEGMENTS = ".sirf-segments/"
FORMS = {"swift": "swift://{}?segment_above=4M&segment_size=4M", "s3": "s3://{}/box?part_size=5M"}


@pytest.fixture(scope="module")
def ceph():
    need(missing() is None, missing())
    with CephServer() as server:
        yield server


@pytest.fixture
def name(ceph, set_env):
    set_env(ceph.env | ceph.s3_env)
    return f"box-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def store(name):
    with open_store(FORMS["swift"].format(name)) as store:
        store.create()
        store.put("a", LARGE)
        yield store


def stored_names(ceph, name, prefix=""):
    return [item["name"] for item in ceph.swift().get_container(name, prefix=prefix)[1]]


class TestSwift(StoreContract):
    @pytest.fixture
    def location(self, name):
        return f"swift://{name}"


class TestSwiftSegmented(StoreContract):
    many = 20

    @pytest.fixture
    def location(self, name):
        return f"swift://{name}?segment_above=1K&segment_size=1M"


class TestS3(StoreContract):
    @pytest.fixture
    def location(self, name):
        return f"s3://{name}/box"


class TestObjectLock(ObjectLockSuite):
    @pytest.fixture
    def bucket(self, name):
        return name

    @pytest.fixture
    def client(self, ceph):
        return ceph.client()


@pytest.mark.parametrize("interface", FORMS)
def test_a_round_trip_with_segments_packs_removal_and_repair(ceph, name, interface, tmp_path):
    box, origin = FORMS[interface].format(name), tmp_path / "origin"
    files = {"large": LARGE, "doomed": LARGE[::-1], "café": "é", "empty": b""}
    source = write(tmp_path / "docs", files | {f"small/{n}": noise(500, n) for n in range(5)})
    sirf("add", origin, source)
    sirf("copy", origin, box, "--pack")
    doomed = entry(box, "docs/doomed").key
    assert sirf_json("gc", box, "--delete", "--grace", "0")["leftovers"] == []
    sirf("rm", box, "docs/doomed", "docs/small/1", "--reason", "test", "--yes")
    assert not [key for key in stored_names(ceph, name) if doomed in key]
    flip(box, "docs/large")
    flip(box, "docs/small/2")
    assert sirf_json("verify", box, code=1)["damaged"] == 2
    sirf("repair", box, "--from", origin)
    sirf("gc", box, "--delete", "--grace", "0")
    assert sirf_json("verify", box)["ok"] == 7
    sirf("get", box, "--to", tmp_path / "out")
    wanted = {k: v for k, v in tree(source).items() if k not in ("doomed", "small/1")}
    assert tree(tmp_path / "out/docs") == wanted
    assert len(stored_names(ceph, name, SEGMENTS)) == (3 if interface == "swift" else 0)


def test_only_the_segments_of_a_dead_upload_are_swept(ceph, name, store):
    dead, foreign = f"{SEGMENTS}a/{'0' * 16}/000001", f"{SEGMENTS}somebody/else"
    for key in (dead, foreign):
        ceph.swift().put_object(name, key, b"x")
    store.set_metadata("a", {"sirf-size": "1"})
    assert [item.name for item in leftovers(store, remove=True)] == [dead]
    assert read(store, "a") == LARGE


def test_segments_that_nothing_accounts_for_are_kept(ceph, name, store):
    ceph.swift().post_object(name, "a", {"X-Object-Meta-Colour": "blue"})
    assert "sirf-segments" not in store.get_metadata("a")
    assert leftovers(store, remove=True) == []
    assert read(store, "a") == LARGE
    store.delete("a")
    assert len(leftovers(store, remove=True)) == 3


@pytest.mark.parametrize("which", [0, 2])
@pytest.mark.parametrize("fate", ["lost", "replaced"])
def test_a_bad_segment_is_damage(ceph, name, tmp_path, which, fate, monkeypatch):
    monkeypatch.setenv("SIRF_TIMEOUT", "3")  # Ceph falls silent at a bad segment after the first
    box = FORMS["swift"].format(name)
    sirf_core.add(box, write(tmp_path / "docs", {"large": LARGE}))
    segment = stored_names(ceph, name, SEGMENTS)[which]
    if fate == "lost":
        ceph.swift().delete_object(name, segment)
    else:
        ceph.swift().put_object(name, segment, b"other")
    with pytest.raises(Damaged, match="segment" if which else None):
        content(box, "docs/large")
    assert sirf_core.add(box, tmp_path / "docs").mended == 1
    assert content(box, "docs/large") == LARGE
    assert len(stored_names(ceph, name, SEGMENTS)) == 3


def test_the_segments_of_a_file_whose_manifest_is_gone_are_kept(ceph, name, tmp_path):
    box, dead = FORMS["swift"].format(name), f"{SEGMENTS}other/{'0' * 16}/000001"
    sirf_core.add(box, write(tmp_path / "docs", {"large": LARGE}))
    ceph.swift().delete_object(name, entry(box, "docs/large").key)
    ceph.swift().put_object(name, dead, b"x")
    left = sirf_core.gc(box, delete=True, grace="0").leftovers
    assert [item.status for item in left] == ["removed", "kept", "kept", "kept"]
    segments = stored_names(ceph, name, SEGMENTS)
    assert b"".join(ceph.swift().get_object(name, key)[1] for key in segments) == LARGE
    assert sirf_core.add(box, tmp_path / "docs").mended == 1
    assert len(sirf_core.gc(box, delete=True, grace="0").leftovers) == 3
    assert content(box, "docs/large") == LARGE


def test_a_lost_first_segment_does_not_cost_the_others(ceph, name, store):
    ceph.swift().delete_object(name, stored_names(ceph, name, SEGMENTS)[0])
    assert leftovers(store, remove=True) == []


def test_a_short_name_is_refused_with_the_reason(name):
    with pytest.raises(Refused, match="at least three characters"):
        sirf_core.init("swift://ab")


def test_encryption_under_a_managed_key(ceph, name, tmp_path):
    box = f"s3://{name}/box?part_size=5M&kms_key={KMS_KEY}"
    sirf_core.add(box, write(tmp_path / "docs", {"large": LARGE, "small": "s"}))
    assert sirf_core.verify(f"s3://{name}/box", record=False).findings == []
    for key in (entry(box, "docs/large").key, entry(box, "docs/small").key, "catalog.json"):
        assert ceph.client().head_object(Bucket=name, Key=f"box/{key}")["SSEKMSKeyId"] == KMS_KEY
