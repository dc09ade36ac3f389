"""Retention that S3 enforces. A subclass supplies an unused ``bucket`` name and a ``client``."""

from datetime import UTC, datetime

import pytest
from botocore.exceptions import ClientError

import sirf_core
from sirf_core.errors import Refused, Unsupported
from tests.boxes import content, entry, names, snapshot
from tests.support import sirf, sirf_json

END = datetime(2090, 1, 1, 23, 59, 59, tzinfo=UTC)


class ObjectLockSuite:
    @pytest.fixture
    def box(self, bucket, source):
        sirf_core.add(f"s3://{bucket}/box?lock=governance", source)
        return f"s3://{bucket}/box"

    @pytest.fixture
    def place(self, box, bucket):
        return lambda name: {"Bucket": bucket, "Key": f"box/{entry(box, name).key}"}

    def test_retain_locks_the_object(self, box, client, place):
        done = sirf("retain", box, "docs/a.txt", "--until", "2090-01-01", "--lock")
        assert "the store locked 1 stored object" in done.stdout
        head = client.head_object(**place("docs/a.txt"))
        assert (head["ObjectLockMode"], head["ObjectLockRetainUntilDate"]) == ("GOVERNANCE", END)
        with pytest.raises(ClientError):
            client.delete_object(**place("docs/a.txt"), VersionId=head["VersionId"])
        assert "ObjectLockMode" not in client.head_object(**place("docs/b.txt"))

    def test_nothing_is_locked_unasked_or_ever_weakened(self, box, client, place):
        sirf_core.retain(box, "docs/a.txt", "2080-01-01")
        assert "ObjectLockMode" not in client.head_object(**place("docs/a.txt"))
        assert sirf_core.retain(
            f"{box}?lock=compliance", "docs/a.txt", "2080-01-01", lock=True
        ).locked
        result = sirf_core.retain(f"{box}?lock=governance", "docs/a.txt", "forever", lock=True)
        head = client.head_object(**place("docs/a.txt"))
        assert (head["ObjectLockMode"], head["ObjectLockRetainUntilDate"].year) == (
            "COMPLIANCE",
            2099,
        )
        assert any("ends at 2099-12-31" in note for note in result.notes)

    def test_no_lock_is_longer_than_was_asked_or_than_a_service_can_keep(self, box, client, place):
        sirf_core.retain(box, "docs/a.txt", "forever")
        sirf_core.retain(box, "docs", "2090-01-01", lock=True)
        assert client.head_object(**place("docs/a.txt"))["ObjectLockRetainUntilDate"] == END
        assert "still ends sooner" in sirf_core.retain(box, "docs/b.txt", "2095-01-01").notes[0]
        assert sirf_core.retain(box, "docs/b.txt", "2150-01-01", lock=True).findings == []
        assert client.head_object(**place("docs/b.txt"))["ObjectLockRetainUntilDate"].year == 2099

    def test_a_composites_manifest_is_held_with_it(self, box, client, bucket, source):
        key = sirf_core.add(box, source, name="whole", composite=True).composite
        for change, status in ((sirf_core.hold, "ON"), (sirf_core.release, "OFF")):
            assert change(box, "whole", "case", lock=True).locked == 4
            head = client.head_object(Bucket=bucket, Key=f"box/{key}")
            assert head["ObjectLockLegalHoldStatus"] == status

    def test_a_hold_is_lifted_with_the_last_release(self, box, client, place):
        for case in ("one", "two"):
            sirf("hold", box, "docs/a.txt", "--id", case, "--lock")
        release = ("hold", box, "docs/a.txt", "--release", "--id")
        assert sirf_json(*release, "one", "--lock")["locked"] == 0
        assert "the store still holds 1 object" in sirf(*release, "two").stderr
        assert client.head_object(**place("docs/a.txt"))["ObjectLockLegalHoldStatus"] == "ON"
        with pytest.raises(Refused, match="the store refuses"):
            sirf_core.rm(box, "docs/a.txt", "test")
        assert sirf_json(*release, "two", "--lock")["locked"] == 1
        assert sirf_core.rm(box, "docs/a.txt", "test").changed == 1

    def test_a_lock_that_the_catalog_does_not_know_stops_every_removal(
        self, box, client, place, tmp_path
    ):
        sirf_core.copy(box, tmp_path / "copy")
        sirf_core.rm(tmp_path / "copy", "docs/a.txt", "test")
        retention = {"Mode": "GOVERNANCE", "RetainUntilDate": END}
        client.put_object_retention(**place("docs/a.txt"), Retention=retention)
        before = snapshot(box)
        for flags in (["--yes"], ["--dry-run"]):
            done = sirf("rm", box, "docs", "--reason", "test", *flags, code=2)
            assert "the store refuses, since it is retained until 2090-01-01" in done.stderr
        sirf("destroy", box, "--yes", code=2)
        assert snapshot(box) == before
        assert sirf_core.copy(tmp_path / "copy", box, removals=True).exit_code == 1
        assert content(box, "docs/a.txt") == b"alpha"

    def test_a_mended_object_is_locked_again(self, box, client, place, tmp_path):
        sirf_core.copy(box, tmp_path / "copy")
        client.put_object(**place("docs/a.txt"), Body=b"rotten")
        retention = {"Mode": "GOVERNANCE", "RetainUntilDate": END}
        client.put_object_retention(**place("docs/a.txt"), Retention=retention)
        assert sirf_core.repair(box, tmp_path / "copy").exit_code == 0
        assert content(box, "docs/a.txt") == b"alpha"
        assert client.head_object(**place("docs/a.txt"))["ObjectLockRetainUntilDate"] == END

    @pytest.mark.parametrize("fate", ["overwritten", "hidden"])
    def test_a_lock_beneath_another_programs_version_counts(
        self, box, client, place, tmp_path, fate
    ):
        sirf_core.copy(box, tmp_path / "copy")
        sirf_core.hold(box, "docs/a.txt", "case", lock=True)
        held = place("docs/a.txt")
        version = {"VersionId": client.head_object(**held)["VersionId"]}
        client.put_object(**held, Body=b"other") if fate == "overwritten" else client.delete_object(
            **held
        )
        assert sirf_core.repair(box, tmp_path / "copy").exit_code == 0
        assert client.head_object(**place("docs/a.txt"))["ObjectLockLegalHoldStatus"] == "ON"
        assert sirf_core.release(box, "docs/a.txt", "case", lock=True).locked == 2
        assert client.head_object(**held, **version)["ObjectLockLegalHoldStatus"] == "OFF"

    def test_a_bucket_that_retains_everything_can_be_used(self, bucket, client, source):
        client.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
        rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}
        client.put_object_lock_configuration(
            Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
        )
        box = f"s3://{bucket}/box"
        sirf("add", box, source)
        sirf("verify", box)
        assert "the store refuses" in sirf("rm", box, "docs", "--reason", "x", "-y", code=2).stderr
        sirf("gc", box, "--delete", "--grace", "0")
        assert len(names(box)) == 3

    def test_a_bucket_without_object_lock_is_refused(self, bucket, source):
        sirf_core.add(box := f"s3://{bucket}/box", source)
        with pytest.raises(Unsupported, match="does not have Object Lock"):
            sirf_core.hold(box, "docs", "case", lock=True)
        assert not entry(box, "docs/a.txt").holds
