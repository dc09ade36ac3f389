"""What providers and their buckets' settings do. A relay before moto adds one rule at a time."""

import re

import pytest

import sirf_core
from sirf_core.errors import NotFound, Refused
from sirf_core.model.identifiers import new_identifier
from sirf_core.store import open_store
from tests.backends.s3.object_lock_suite import ObjectLockSuite
from tests.boxes import content, entry, write
from tests.servers import fault_proxy as faults
from tests.servers.fault_suite import LARGE, leftovers
from tests.support import sirf

pytestmark = pytest.mark.slow


@pytest.fixture
def bucket(s3_location):
    return s3_location.split("/")[2]


@pytest.fixture
def client(s3):
    return s3.client()


@pytest.fixture
def proxy(s3, s3_location, monkeypatch):
    with faults.FaultProxy(s3.url) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        yield proxy


@pytest.fixture
def material(tmp_path):
    return write(tmp_path / "docs", {"large": LARGE, "small": "s"})


def refusing(status, code, when):
    refuse = faults.status(status, {}, f"<Error><Code>{code}</Code></Error>".encode())
    return lambda exchange: (refuse if when(exchange) else faults.relay)(exchange)


def works(box, material):
    sirf_core.add(box, material)
    assert sirf_core.verify(box).findings == []
    assert content(box, "docs/large") == LARGE


class TestObjectLock(ObjectLockSuite):
    pass


def test_every_put_has_an_md5_as_object_lock_requires(s3_location, proxy, material):
    rule = refusing(400, "InvalidRequest", lambda exchange: "content-md5" not in exchange.sent)
    proxy.inject(rule, "PUT", "/box/", times=faults.ALWAYS)
    works(s3_location, material)


def test_a_policy_that_demands_encryption(s3_location, proxy, material):
    def is_plain(exchange):
        begins = "partNumber" not in exchange.path and "uploadId" not in exchange.path
        return begins and exchange.sent.get("x-amz-server-side-encryption") != "AES256"

    for method in ("PUT", "POST"):
        proxy.inject(refusing(403, "AccessDenied", is_plain), method, "/box/", times=faults.ALWAYS)
    with pytest.raises(Refused):
        sirf_core.add(s3_location, material)
    works(f"{s3_location}?encryption=aes256", material)


@pytest.mark.parametrize("status", [403, 501])
def test_an_account_or_service_without_tags(s3_location, proxy, material, status):
    rule = refusing(status, "No", lambda exchange: "x-amz-tagging" in exchange.sent)
    proxy.inject(rule, "/box/", times=faults.ALWAYS)
    works(s3_location, material)


def test_an_etag_that_only_looks_like_an_md5(s3_location, proxy, tmp_path):
    def reverse(answer):
        if "etag" in answer.headers:
            answer.headers["etag"] = answer.headers["etag"][::-1]

    proxy.inject(faults.edit(reverse), times=faults.ALWAYS)
    sirf_core.add(s3_location, write(tmp_path / "docs", {"small": "s"}))
    assert content(s3_location, "docs/small") == b"s"


def test_an_account_that_may_list_only_its_prefix(s3_location, proxy, material, client, bucket):
    def hide_absence(answer):
        answer.status = 403 if answer.status == 404 else answer.status
        answer.body = re.sub(b"NoSuchKey", b"AccessDenied", answer.body)

    client.create_bucket(Bucket=bucket)
    for method in ("GET", "HEAD"):
        proxy.inject(faults.edit(hide_absence), f"{method} /{bucket}/box/", times=faults.ALWAYS)
    works(s3_location, material)
    client.delete_object(Bucket=bucket, Key=f"box/{entry(s3_location, 'docs/small').key}")
    assert sirf_core.verify(s3_location).missing == 1
    proxy.heal()
    proxy.inject(faults.status(403), "HEAD", times=faults.ALWAYS)
    with open_store(s3_location) as store:
        with pytest.raises(Refused):
            store.stat("catalog.json")
        with pytest.raises(NotFound):
            store.stat("catalog")


def test_suspended_versioning_keeps_the_bytes_and_rm_says_so(s3_location, source, client, bucket):
    client.create_bucket(Bucket=bucket)
    client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    sirf_core.add(s3_location, source)
    client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    assert "erases nothing" in sirf_core.rm(s3_location, "docs/a.txt", "test").notes[0]


def test_only_our_own_uploads_are_aborted(s3_location, source, client, bucket):
    sirf_core.add(s3_location, source)
    theirs = ["box/film.mov", f"box/inner/{new_identifier()}"]
    for key in (*theirs, f"box/{new_identifier()}", "box/catalog.json"):
        client.create_multipart_upload(Bucket=bucket, Key=key)
    assert len(sirf_core.gc(s3_location, delete=True, grace="0").leftovers) == 2
    left = client.list_multipart_uploads(Bucket=bucket)["Uploads"]
    assert sorted(upload["Key"] for upload in left) == theirs


def test_no_version_of_a_probe_stays(s3_location, proxy, client, bucket):
    client.create_bucket(Bucket=bucket)
    client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    proxy.inject(faults.status(403), "DELETE", "versionId")
    with open_store(s3_location) as store, store.lock():
        assert "Contents" not in client.list_objects_v2(Bucket=bucket)
        assert leftovers(store, remove=True)
    assert not client.list_object_versions(Bucket=bucket).keys() & {"Versions", "DeleteMarkers"}


def test_a_new_bucket_is_announced_with_its_region(s3_location, source, client, bucket):
    done = sirf("add", s3_location, source, env={"AWS_REGION": "eu-north-1"})
    assert f"made the bucket {bucket} in the region eu-north-1" in done.stderr
    assert client.get_bucket_location(Bucket=bucket)["LocationConstraint"] == "eu-north-1"


@pytest.mark.parametrize("option", ["encryption=rot13", "encryption=aes256&kms_key=k", "lock=yes"])
def test_bad_options_are_refused(option):
    with pytest.raises(Refused, match=option.partition("=")[0]):
        open_store(f"s3://bucket/box?{option}")
