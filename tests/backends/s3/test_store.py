import subprocess
import sys
import uuid
from io import BytesIO

import pytest
import trustme

from sirf_core.errors import Conflict, Offline, Refused, Unreachable
from sirf_core.store import ABSENT, open_store
from sirf_core.store.contract import read
from tests.servers.fault_proxy import FaultProxy
from tests.servers.fault_suite import DATA, LARGE, Failing, leftovers


@pytest.fixture
def bucket(s3_location):
    return s3_location.split("/")[2]


@pytest.fixture
def store(s3_location):
    with open_store(s3_location) as store:
        store.create()
        yield store


@pytest.fixture
def on_swift(swift, set_env):
    set_env(swift.s3_env)
    return f"s3://bucket-{uuid.uuid4().hex[:12]}/box"


def test_moto_swaps_large_objects_too(store):
    with store.lock():
        assert store.capabilities.swaps
        store.put("a", BytesIO(LARGE), expect=ABSENT)
        tag = store.stat("a").tag
        store.put("a", b"newer", expect=tag)
        for key, stale in [("a", ABSENT), ("a", tag), ("absent", tag)]:
            with pytest.raises(Conflict):
                store.put(key, BytesIO(LARGE), expect=stale)
    assert read(store, "a") == b"newer"


def test_swifts_s3_does_not_swap_and_takes_parts(on_swift):
    with open_store(f"{on_swift}?part_size=5M") as store:
        store.create()
        with store.lock():
            assert not store.capabilities.swaps
            store.put("a", BytesIO(LARGE), expect='"ignored"', metadata={"long": "x" * 300})
            with pytest.raises(EOFError):
                store.put("a", Failing(LARGE[::-1], EOFError()))
        assert store.stat("a").tag.endswith('-3"')
        assert read(store, "a") == LARGE
        assert leftovers(store) == []


def test_a_wrong_secret(on_swift, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
    with open_store(on_swift) as store, pytest.raises(Unreachable) as raised:
        store.describe()
    assert "check AWS_ACCESS_KEY_ID" in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_an_archived_object_is_offline_until_restored(store, s3, s3_location, bucket):
    with open_store(f"{s3_location}?storage_class=glacier") as cold:
        cold.put("small", DATA)
        cold.put("large", LARGE)
        cold.put("catalog.json", b"{}", atomic=True)
        cold.put("work/lease", b"{}")
    for key, data in [("small", DATA), ("large", LARGE)]:
        assert store.stat(key).size == len(data)
        with pytest.raises(Offline, match="archive storage class"):
            read(store, key)
    assert read(store, "catalog.json") == read(store, "work/lease") == b"{}"
    s3.client().restore_object(Bucket=bucket, Key="box/small", RestoreRequest={"Days": 1})
    assert read(store, "small") == DATA


def test_an_unknown_storage_class(store, s3_location):
    with open_store(f"{s3_location}?storage_class=COLDEST") as odd, pytest.raises(Refused):
        odd.put("a", DATA)


def test_a_versioned_bucket_does_not_erase(store, s3, s3_location, bucket):
    with store.lock():
        assert store.capabilities.erases
    client = s3.client()
    client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    with open_store(s3_location) as versioned, versioned.lock():
        assert not versioned.capabilities.erases
    assert (
        client.list_object_versions(Bucket=bucket).keys().isdisjoint({"Versions", "DeleteMarkers"})
    )


def test_a_prefix_keeps_to_itself(store, s3, bucket):
    client = s3.client()
    client.put_object(Bucket=bucket, Key="box/")
    client.put_object(Bucket=bucket, Key="box2/a")
    client.create_multipart_upload(Bucket=bucket, Key="box2/b")
    assert list(store.list()) == leftovers(store, remove=True) == []


def test_metadata_given_with_a_put_is_kept(store):
    store.put("a", LARGE, metadata={"sirf-name": "x" * 3000, "sha256sum": "ab"})
    assert store.get_metadata("a") == {"sha256sum": "ab"}


def test_a_stored_web_page_is_an_object(store, s3, bucket):
    s3.client().put_object(Bucket=bucket, Key="box/a", Body=b"<html/>", ContentType="text/html")
    assert read(store, "a") == b"<html/>"


def test_a_bucket_is_made_in_the_region(s3, s3_location, bucket, monkeypatch):
    monkeypatch.setenv("AWS_DEFAULT_REGION", "eu-north-1")
    with open_store(s3_location) as store:
        store.create()
    assert s3.client().get_bucket_location(Bucket=bucket)["LocationConstraint"] == "eu-north-1"


def test_a_time_out_of_zero_means_none(s3_location, monkeypatch):
    monkeypatch.setenv("SIRF_TIMEOUT", "0")
    with open_store(s3_location) as store:
        store.create()
        assert store.describe().kind == "s3"


def test_a_ca_bundle(s3, s3_location, monkeypatch, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with FaultProxy(s3.url, authority) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        with open_store(s3_location) as store, pytest.raises(Unreachable, match="AWS_CA_BUNDLE"):
            store.create()
        monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "ca.pem"))
        with open_store(s3_location) as store:
            store.create()
            store.put("a", LARGE)
            assert read(store, "a") == LARGE


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("AWS_SECRET_ACCESS_KEY", "", "needs credentials"),
        ("AWS_SESSION_TOKEN", "hunter2\nx", "AWS_SESSION_TOKEN"),
        ("AWS_PROFILE", "absent", "absent"),
        ("AWS_ENDPOINT_URL", "hunter2", "AWS_ENDPOINT_URL"),
        ("AWS_ENDPOINT_URL", "http://user:hunter2@127.0.0.1", "AWS_ENDPOINT_URL"),
    ],
)
def test_bad_settings_are_named_but_not_echoed(s3_location, monkeypatch, name, value, words):
    monkeypatch.setenv(name, value)
    with open_store(s3_location) as store, pytest.raises(Refused, match=words) as raised:
        store.describe()
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    "location",
    [
        "s3:",
        "s3:///box",
        "s3://key:hunter2@bucket/box",
        "s3://key:hunter2/more@bucket/box",
        "s3://bucket/box?secret=hunter2",
        "s3://bucket/../box",
        "s3://a bucket",
        "s3://bucket?part_size=1M",
        "s3://bucket?storage_class=a%0Ab",
    ],
)
def test_bad_locations_are_refused(location):
    with pytest.raises(Refused) as raised:
        open_store(location)
    assert "hunter2" not in str(raised.value)


def test_without_its_extra(s3_location):
    hidden = "import sys; sys.modules['boto3'] = None; from sirf_core.cli import main; main()"
    command = [sys.executable, "-c", hidden, "info", s3_location]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "pip install '.[s3]'" in done.stderr
